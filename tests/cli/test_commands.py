import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import reference
from support import ENVIRONMENT, MPIEXEC, ROOT, cli, gap, model_gap, report

import tbmor
from tbmor.cli.jobfile import read_job

pytestmark = pytest.mark.usefixtures("here")
SMALL = "run --example heated-rod --size 60 --method stt --points 4"


def test_run_in_an_empty_folder():
    result = cli("run", ranks=2)
    assert "heated rod" in result.stdout.splitlines()[0]
    assert "\r" not in result.stdout and "\033" not in result.stdout and not result.stderr
    assert sorted(os.listdir("tbmor-output")) == ["report.json", "rom.h5"]
    content = report()
    assert (
        content["method"] == "auto"
        and content["estimate"]["reached"]
        and content["stability"]["stable"]
    )
    assert {"petsc", "numpy", "tbmor"} <= content["versions"].keys()
    assert content["phases"]["solves"]["peak_bytes_sum"] > 0


@pytest.mark.parametrize("launcher", [[], [MPIEXEC, "-n", "1"]])
def test_a_terminal_gets_a_bar_unless_a_launcher_may_feign_it(launcher):
    primary, secondary = pty.openpty()
    command = [*launcher, sys.executable, "-m", "tbmor", *SMALL.split()]
    subprocess.run(
        command, stdin=subprocess.DEVNULL, stdout=secondary, env=ENVIRONMENT, timeout=60, check=True
    )
    expected = b": 4/4, in" if launcher else b"[" + b"#" * 30 + b"] 4/4"
    assert expected in os.read(primary, 10_000)


def test_job_files_with_chains_relative_paths_and_overriding_flags():
    system = reference.structured("second-order", n=20, p=2)
    tbmor.save(system, "job/model.h5")
    chain = 'points = ["0.5+1i", "2j"]\nscalings = [[0.3, 1]]\nderivatives = [1, 0]\n'
    text = f"""[Model]\nFILE = "model.h5"\n[output]\ndirectory = "result"
        [[reduction.right]]\n{chain}direction = [1, 0.5]
        [[reduction.left]]\n{chain}direction = [1, "-1 + 2i"]"""
    Path("job/job.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    cli("run job/job.toml", ranks=2)
    content = report("job/result")
    chains = {
        side: [tbmor.Chain(**c) for c in content["chains"][side]] for side in ("right", "left")
    }
    assert chains["left"][0].direction[1] == -1 + 2j and content["two_sided"]
    assert model_gap("job/result/rom.h5", tbmor.reduce(system, **chains)) < 1e-8
    cli("run job/job.toml --method sft --band 1 2 --points 1 --output other")
    assert (report("other")["method"], report("other")["order"]) == ("sft", 4)


def test_the_default_job_file():
    Path("tbmor.toml").write_text(
        '[model]\nexample = "mass-spring"\nsize = 50\n[reduction]\nmethod = "stt"\npoints = 2'
    )
    cli("run")
    assert (report()["model"]["n"], report()["method"], report()["order"]) == (50, "stt", 8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[reduction]\ntolerence = 1e-3",
            "unknown key 'tolerence'; the nearest known one is 'tolerance'",
        ),
        ("[redution]\norder = 3", "nearest known one is 'reduction'"),
        ("order = 3", r"belongs under \[reduction\]"),
        ("[reduction]\norder = 'many'", "order: 'many' is not a number"),
        ("[reduction]\ntwo_sided = 1", "true or false"),
        ("[[reduction.right]]\npoint = [1]", "nearest known one is 'points'"),
        ("[[reduction.right]]\npoints = ['__import__(\"os\")']", "is not a number"),
        ("[[reduction.right]]\npoints = [1, 2]\nscalings = []", "1 vectors in scalings"),
        ('[model]\nfile = "C:\\models"', "line 2.*single quotes"),
    ],
)
def test_bad_job_files(text, message):
    Path("job.toml").write_text(text)
    with pytest.raises(tbmor.InputError, match=message):
        read_job(Path("job.toml"))


def test_the_shipped_job_files_are_valid():
    jobs = [read_job(path) for path in (ROOT / "jobs").glob("*.toml")]
    assert len(jobs) == 4 and all(job["model"]["example"] for job in jobs)


def test_validate_and_what_a_new_run_outdates():
    cli(SMALL, ranks=2)
    result = cli("validate tbmor-output --grid 9 --band 0.1 10 --end 2", ranks=3)
    found = report(name="validation.json")
    scenario = tbmor.examples.scenario_of(tbmor.example("heated-rod"))
    expected = tbmor.validate(
        tbmor.example("heated-rod", 60),
        tbmor.load("tbmor-output/rom.h5"),
        band=(0.1, 10),
        grid=9,
        u=scenario.u,
        end=2,
        step=0.01,
    )
    for key in ("err_G1", "err_G2", "err_sim"):
        assert found[key] == pytest.approx(getattr(expected, key), rel=1e-5)
    assert found["stable"] is True and not result.stderr
    assert gap(found["dominant_poles"]["reduced"][0], found["dominant_poles"]["full"][0]) < 1e-2
    assert all(
        Path(f"tbmor-output/{name}.png").stat().st_size > 5000 for name in ("G1", "G2", "time")
    )
    cli(SMALL, "--seed", 1)
    assert sorted(os.listdir("tbmor-output")) == ["report.json", "rom.h5"]


def test_validate_a_linear_model_that_has_changed():
    x = reference.matrices() | {"N": None}
    tbmor.save(tbmor.first_order(**x), "model.mat")
    cli("run --model model.mat")
    tbmor.save(tbmor.first_order(**x | {"B": 2 * x["B"]}), "model.mat")
    assert "differs" in cli("validate --grid 5", status=3).stderr
    found = report(name="validation.json")
    assert found["err_G2"] is None and found["err_sim"] is None
    assert found["err_G1"] == pytest.approx(0.5, rel=1e-2)


@pytest.mark.parametrize("flags", [["--engine", "serial"], ["--ranks-per-solve", "2"]])
def test_simulate_a_table(flags):
    system = reference.structured("second-order")
    tbmor.save(system, "model.h5")
    Path("u.csv").write_text("Test 1\nt;u1;u2\n0;0;1\n2;0,5;1\n")
    cli(
        "simulate model.h5 --input u.csv --step 0.1 --output y.csv",
        *flags,
        ranks=1 if "serial" in flags else 2,
    )
    expected = tbmor.simulate(system, lambda t: [t / 4, 1], end=2, step=0.1)
    assert (
        gap(np.loadtxt("y.csv", delimiter=",", skiprows=1), np.c_[expected.t, expected.y]) < 1e-10
    )


def test_info_and_convert():
    cli("convert --example mass-spring --size 8 chain.mat")
    cli("convert chain.mat chain", ranks=2)
    text = cli("info chain", ranks=2).stdout
    for words in (
        "second-order",
        "8 states, 2 inputs and 2 outputs",
        "s^2*M + s*D + K, symmetric",
        "K: 8x8, 22 nonzeros",
    ):
        assert text.count(words) == 1
    assert model_gap("chain", tbmor.example("mass-spring", 8)) < 1e-13


@pytest.mark.parametrize(
    ("method", "words"), [("mtx --points 3", "180 right and 0 left"), ("auto", "6 at a time")]
)
def test_a_dry_run_plans_and_writes_nothing(method, words):
    text = cli(f"run --example heated-rod --dry-run --method {method}", ranks=2).stdout
    assert "2 of 1 rank(s)" in text and words in text and "estimated memory" in text
    assert not os.listdir()


def test_petsc_options_pass_through_and_help_comes_once():
    assert "MatCholFctrNum" in cli(SMALL, "-log_view", ranks=2).stdout
    assert cli("run --help", ranks=2).stdout.count("usage:") == 1
