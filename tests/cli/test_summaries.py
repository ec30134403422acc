"""The closing summaries give the verdict first, in the user's names and units."""

import json
import re
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from support import in_process, report

import tbmor
from tbmor.cli.summaries.wording import beside
from tbmor.systems.notation import FrequencyUnit

RANGED = "run --model rod.h5 --input-range=P=0:10,h=0:2"
QUICK = "validate --grid 4 --sweeps 0"


def rod(outputs=("near [K]", "far [K]")):
    n = 30
    A = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * 20
    B = np.column_stack([20 * np.eye(n)[2], np.zeros(n)])
    N = [None, -sp.diags(np.linspace(0, 1, n) ** 2)]
    system = tbmor.first_order(A=A, B=B, C=np.eye(n)[[8, 20]], N=N)
    return system.replace(inputs=["P [kW]", "h"], outputs=outputs)


def summary(said):
    """The verdict and the rows by label, each joined into one line."""
    block = said.partition("\n\n")[2].partition("\nwarning:")[0].replace("\nDetails:", "")
    verdict, *rest = re.split(r"\n  (\w[\w ]*): ", block)
    texts = [" ".join(text.split()) for text in rest]
    return " ".join(verdict.split()), dict(zip(texts[::2], texts[1::2], strict=True))


def numbers(text, unit):
    return [float(x) for x in re.findall(rf"([\d.e+-]+){unit}", text)]


def cycle(peak):
    Path("cycle.csv").write_text(f"t,P,h\n0,0,0\n1,{peak},2\n4,{peak},0\n5,0,1\n")
    return f"{QUICK} --input cycle.csv --step 0.05"


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """The folder of a run to 0.05 K, and what that has said."""
    folder = tmp_path_factory.mktemp("run")
    with chdir(folder):
        tbmor.save(rod(), "rod.h5")
        return folder, in_process(f"{RANGED} --absolute-tolerance 0.05")


@pytest.fixture
def reduced(first_run, here):
    """The same, with a copy of its results here."""
    folder, said = first_run
    shutil.copytree(folder / "tbmor-output", "tbmor-output")
    return said


def test_both_verdicts_come_first_in_the_users_terms(reduced):
    verdict, rows = summary(reduced)
    assert verdict.startswith("The tolerance is reached") and "within 0.05 K" in verdict
    assert rows["input ranges"] == "P 0 to 10 kW, h 0 to 2"
    (error,) = numbers(rows["largest error"], " K")
    assert error == pytest.approx(report()["estimate"]["err_absolute"], rel=0.05)
    assert "constant" in rows["stability"]
    assert "work" not in rows and not Path("tbmor-output/history.png").exists()

    verdict, rows = summary(in_process(f"{QUICK} --verbose"))
    found = report(name="validation.json")
    assert verdict.startswith("The tolerance is held")
    errors = [found["err_outputs"][name] for name in ("near", "far")]
    assert numbers(rows["largest errors"], " K") == pytest.approx(errors, rel=0.05)
    parts = [numbers(rows[test], " times")[0] for test in ("sines", "steps", "worst input")]
    assert numbers(verdict, " times") == [max(parts)] and max(parts) <= 1

    assert found["err_G1"] is None and not Path("tbmor-output/G1.png").exists()
    verdict, rows = summary(in_process(f"{QUICK} --no-simulation --small-signal"))
    assert verdict.startswith("The tolerance is held for sines on top of constant inputs only")
    assert "promises nothing" in rows["small signals"]
    assert report(name="validation.json")["err_G2"] > 0 and Path("tbmor-output/G1.png").exists()


def test_a_load_cycle_gives_each_outputs_error_and_counts_only_within_the_range(reduced):
    _, rows = summary(in_process(cycle(10)))
    times = np.linspace(0, 5, 101)
    u = np.column_stack([np.interp(times, [0, 1, 4, 5], x) for x in ([0, 10, 10, 0], [0, 2, 0, 1])])
    models = (rod(), tbmor.load("tbmor-output/rom.h5"))
    full, small = (tbmor.simulate(model, u, times=times, step=0.05).y for model in models)
    errors = abs(full - small).max(axis=0)
    printed = re.findall(r"(near|far) runs .*? error is (\S+) K", rows["your input"])
    assert {name: float(x) for name, x in printed} == pytest.approx(
        {"near": errors[0], "far": errors[1]}, rel=0.05
    )
    assert "cycle.csv" in rows["tested with"] and Path("tbmor-output/time.png").exists()

    verdict, rows = summary(in_process(cycle(1e5)))
    assert max(report(name="validation.json")["err_sim_outputs"].values()) > 0.05
    assert verdict.startswith("The tolerance is held")
    assert "does not cover" in rows["your input"] and "outside its range" in rows["your input"]


def test_a_wrong_model_is_not_held_even_under_the_load_cycle_alone(reduced):
    rom = tbmor.load("tbmor-output/rom.h5")
    tbmor.save(rom.replace(C=1.1 * rom.C(0).real), "wrong.h5")
    Path("wrong.h5").replace("tbmor-output/rom.h5")
    verdict, rows = summary(in_process(cycle(10), "--verbose", status=3))
    assert verdict.startswith("The tolerance is NOT held") and numbers(verdict, " times")[0] > 1
    worst = max(report(name="validation.json")["err_sim_outputs"].values())
    assert numbers(rows["your input"], " times") == pytest.approx([worst / 0.05], rel=0.05)


def test_a_miss_names_its_cause_and_each_outputs_own_tolerance(here):
    tbmor.save(rod(["near [K]", "far [W]"]), "rod.h5")
    verdict, rows = summary(in_process(f"{RANGED} --absolute-tolerance 1e-4,2 --order 2", status=3))
    assert verdict.startswith("The tolerance is NOT reached") and "order limit" in verdict
    assert "0.0001 K for near, 2 W for far" in verdict
    assert "any output" not in rows["largest error"] and "next" not in rows


def test_a_verdict_on_an_unstable_model_names_the_time_that_it_covers(here):
    system = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]], N=[[[1.0]]], inputs=["gain"])
    tbmor.save(system, "growing.h5")
    said = in_process("run --model growing.h5 --input-range=0:2 --band 0.1 10", status=3)
    assert summary(said)[0].endswith("the full model is unstable for gain = 2.")
    verdict, rows = summary(in_process(f"{QUICK} --poles 0"))
    assert verdict.startswith("The tolerance is held for a short time only, up to t = ")
    assert "settle" not in rows["tested with"]
    assert "UNSTABLE, with a pole at 1 1/s, for gain = 2" in rows["stability"]


def test_frequencies_come_back_in_hertz_if_they_were_given_so(here):
    omega = 2 * np.pi * np.array([5.0, 40.0])
    M, K, D = np.eye(2), np.diag(omega**2), np.diag(2 * 0.02 * omega)
    system = tbmor.second_order(M=M, D=D, K=K, B=np.ones((2, 1)), Cp=np.ones((1, 2)))
    tbmor.save(system, "two.h5")
    said = in_process("run --model two.h5 --band 1Hz 0.1kHz --verbose")
    said_again = in_process("validate --grid 3 --verbose")
    for text in (said, said_again):
        assert "rad/s" not in text
        assert summary(text)[1]["least stable pole"] == "5 Hz with 2% damping"
        assert "sines from 1 to 100 Hz" in summary(text)[0]
    assert "Hz" not in in_process("validate --grid 3 --band 10 100 --verbose")


def test_without_a_tolerance_a_faded_channel_does_not_pass_for_the_whole_error(here):
    tbmor.save(rod(), "rod.h5")
    in_process("run --model rod.h5 --band 0.1 100 --order 8")
    verdict, _ = summary(in_process("validate --grid 6 --no-simulation"))
    found = report(name="validation.json")
    of_whole, of_channel = numbers(verdict, "%")
    assert of_whole == pytest.approx(100 * max(found["err_G1"], found["err_G2"]), rel=0.06)
    assert of_channel == pytest.approx(100 * found["err_channel"], rel=0.06)


def test_a_pole_is_written_by_its_frequency_and_damping():
    assert FrequencyUnit.RADIANS.pole(-3 - 4j) == "5 rad/s with 60% damping"
    assert FrequencyUnit.HERTZ.pole(-0.25 + 0j) == "-0.25 1/s"


@pytest.mark.parametrize(
    ("value", "limit", "text"),
    [
        (0.0876, 0.1, "0.088"),
        (0.1004, 0.1, "0.1004"),
        (0.127, 0.129, "0.127"),
        (1234, None, "1200"),
    ],
)
def test_rounding_never_moves_an_error_across_its_tolerance(value, limit, text):
    assert beside(value, limit) == text


def test_validate_repeats_what_the_run_has_found_in_the_full_model(reduced):
    changed = report()
    changed["estimate"] |= {"reached": False, "inherent": True, "reason": "it is pumped"}
    changed["modelling_error"] = {
        "outputs": [0, 1e-4],
        "field": 0,
        "cause": "patches",
        "remedy": "",
    }
    Path("tbmor-output/report.json").write_text(json.dumps(changed))
    verdict, rows = summary(in_process(f"{QUICK} --poles 0"))
    assert verdict.startswith("The tolerance is held in these tests only")
    assert "did NOT reach" in verdict and verdict.endswith("it is pumped.")
    assert rows["modelling"].endswith("0 K in near, 0.0001 K in far")


def test_info_names_the_ranges_that_a_model_was_made_for(reduced):
    said = " ".join(in_process("info tbmor-output/rom.h5").split())
    assert "for any rate and P 0 to 10 kW, h 0 to 2; absolute tolerance asked for: 0.05" in said


def test_without_simulation_results_are_excepted_and_an_input_is_refused(here):
    lag = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]], outputs=["T"])
    tbmor.save(tbmor.with_results(lag, {"twice": "2 * T"}), "lag.h5")
    in_process("run --model lag.h5 --input-range=0:1 --band 0.1 10")
    verdict, _ = summary(in_process(f"{QUICK} --poles 0 --no-simulation"))
    assert "every output (except twice," in verdict
    assert "--no-simulation skips" in in_process(f"{QUICK} --no-simulation --input step", status=2)
