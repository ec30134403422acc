"""The tolerance over a range of inputs, against time steps that share no code with tbmor's."""

from pathlib import Path

import hard_models
import numpy as np
import pytest
import reference
import scipy.io
import scipy.linalg as la
from support import cli, gap, model_gap, refusal, report

import tbmor
from tbmor.systems.ranges import InputRange

# model, band, range, time step
MODELS = {
    "plate": lambda: (tbmor.example("cooled-plate", 144), (0.1, 1e3), (0, 100), 0.005),
    "convection": lambda: (hard_models.convection(10), (0.1, 1e2), (0, 5), 0.02),
    "complex": lambda: (
        reference.structured("first-order", n=50, real=False),
        (0.1, 30),
        (-0.5, 0.5),
        0.05,
    ),
    "chain": lambda: (tbmor.example("mass-spring", 50), (1e-2, 10), [(0, 10), (-10, 0)], 0.5),
    "rod": lambda: (tbmor.example("heated-rod", 80), (1e-2, 1e2), (-2, 0.9), 0.05),
}
PLATE = "run --example cooled-plate --size 100 --input-range=0:100 --band 0.1 1e3"


@pytest.mark.parametrize("name", MODELS)
def test_a_reported_success_is_true_in_time(name):
    system, band, pairs, h = MODELS[name]()
    result = tbmor.reduce_with_report(system, band=band, input_range=pairs, tolerance=1e-3)
    assert result.estimate.reached and result.stability.stable and result.rom.n < 0.7 * system.n
    assert result.rom.structure == system.structure and result.rom.real == system.real
    assert reference.switching_error(system, result.rom, pairs, h) < 1e-3
    segments = 20 if name == "rod" else 120  # with its history the rod is large, and its steps long
    assert reference.worst_error(system, result.rom, pairs, np.pi / band[1], segments) < 1e-3


def test_without_the_range_the_same_check_fails_and_the_run_says_so():
    system, band, pairs, h = MODELS["plate"]()
    result = tbmor.reduce_with_report(system, band=band, tolerance=1e-2)
    limit = result.input_limit
    assert reference.switching_error(system, result.rom, pairs, h) > 1e-2
    assert 0.01 < limit < 1 and reference.switching_error(system, result.rom, (0, limit), h) < 1e-2


def test_what_only_a_second_switch_excites_is_kept(comm):
    """N_2 N_1 − N_1 N_2 acts twice over on the way to the output, and no frozen response has it."""
    turn = [np.outer(np.eye(4)[i], np.eye(4)[j]) for i, j in ((1, 0), (3, 2), (2, 0), (3, 1))]
    N = [turn[0] - turn[1], turn[2] + turn[3]]
    twice = [la.block_diag(X, np.zeros((3, 3))) + la.block_diag(np.zeros((3, 3)), X) for X in N]
    system = tbmor.first_order(
        A=-np.eye(7), N=[*twice, None], B=np.outer(np.eye(7)[0], [0, 0, 1]), C=np.eye(7)[[0, 6]]
    )
    pairs = [(-2, 2), (-2, 2), (1, 1)]
    assert abs(tbmor.transfer_function(tbmor.fix(system, {0: 1, 1: 2}), 1j)[1, 0]) < 1e-15
    rom = tbmor.reduce(system, band=(0.1, 10), input_range=pairs, tolerance=1e-4, comm=comm)
    assert reference.switching_error(system, rom, pairs, 0.05) < 1e-4


def test_ten_inputs_do_not_cost_their_corners():
    n = 120
    A = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) * n**2
    parts = np.arange(n)[:, None] * 10 // n == np.arange(10)
    system = tbmor.first_order(
        A=A, N=[np.diag(-1.0 * x) for x in parts.T], B=parts, C=np.eye(n)[[30]]
    )
    result = tbmor.reduce_with_report(system, band=(1, 1e4), input_range=(0, 500), tolerance=1e-3)
    assert result.estimate.reached and result.estimate.history[-1]["factorisations"] < 64
    assert reference.switching_error(system, result.rom, (0, 500), 1e-3) < 1e-3


def test_a_model_without_a_form_in_time_is_judged_frozen_and_says_so():
    plate = tbmor.example("cooled-plate", 100).in_memory()
    system = plate.replace(K=[tbmor.term(plate.K.terms[0].matrix, power=0.7), plate.K.terms[1]])
    result = tbmor.reduce_with_report(system, band=(0.1, 1e3), input_range=(0, 50), tolerance=1e-3)
    assert result.estimate.reached and "inputs that switch" in result.estimate.caveats[0]
    held = dict(enumerate([50, 0, 20, 3]))
    G, small = (reference.G(tbmor.fix(x, held), [2j]) for x in (system, result.rom))
    assert result.rom.n < 50 and gap(small, G) < 1e-3


@pytest.mark.parametrize(("name", "pairs"), [("cooled-plate", "-5:5"), ("heated-rod", "0:2")])
def test_an_unstable_input_is_named(name, pairs, here):
    result = cli(f"run --example {name} --size 64 --input-range={pairs}", status=3, ranks=2)
    assert f"full model is unstable for u1 = {-5 if 'plate' in name else 2}," in result.stderr
    assert result.stderr.count("warning") == 1 and "NOT reached" in result.stdout


def test_run_resume_and_validate_on_any_ranks(here):
    cli(PLATE, "--engine", "serial", "--output", "whole")
    refusal(PLATE, "--wall-time", 0, ranks=2, status=75)
    assert "u1 0 to 100" in cli(PLATE, ranks=3).stdout
    assert report()["solver"]["from_checkpoints"] == 2
    assert report()["order"] == report("whole")["order"] and report()["err_range"] < 1e-3
    assert model_gap("tbmor-output/rom.h5", "whole/rom.h5") < 1e-3
    cli("validate --grid 12", ranks=2)
    assert 1e-6 < report(name="validation.json")["err_range"] < 1e-3
    assert all(
        Path(f"tbmor-output/{x}.png").stat().st_size > 5000 for x in ("range", "switching", "worst")
    )
    cli("run --example cooled-plate --size 100 --order 10")
    cli("validate --grid 12 --input-range example")
    assert report(name="validation.json")["err_range"] > 1e-2


def test_parameters_from_a_job_file(here):
    plate = tbmor.example("cooled-plate", 144).in_memory()
    cells = np.empty((1, 3), object)
    cells[0] = [-plate.K(0).real, -plate.N[0](0).real, plate.K(0, 1).real]
    scipy.io.savemat(
        "model.mat", {"sys": {"A": cells, "B": np.eye(144, 1, -50), "C": plate.C(0).real}}
    )
    Path("job.toml").write_text(
        """[model]\nfile = "model.mat"\nmap = { A = "A{1}" }
        [[model.parameters]]\nname = "film"\nrange = [1, 1e6]
        terms = [{ function = "K", matrix = "A{2}" }]
        [[model.parameters]]\nname = "density"\nrange = [0, 9]
        terms = [{ function = "K", matrix = "A{3}", power = 1 }]"""
    )
    cli("run job.toml --tolerance 1e-3", ranks=2)
    rom = tbmor.load("tbmor-output/rom.h5")
    for film, density in ((1, 0), (1e6, 9), (300, 2.5)):
        exact = tbmor.first_order(
            E=(1 + density) * cells[0, 2],
            A=cells[0, 0] - film * cells[0, 1],
            B=np.eye(144, 1, -50),
            C=plate.C(0).real,
        )
        small = tbmor.fix(rom, {"film": film, "density": density})
        assert small.m == 1 and small.linear and rom.n < 60
        assert reference.switching_error(exact, small, (0, 1), 0.02) < 1e-3
    cli("simulate tbmor-output --parameter film=300 --parameter density=2.5 --end 2 --step 0.1")
    y = np.loadtxt("response.csv", delimiter=",", skiprows=1)[:, 1:]
    assert gap(y, tbmor.simulate(exact, end=2, step=0.1).y) < 1e-3
    cli("validate --grid 5 --poles 2", ranks=2)
    assert report(name="validation.json")["err_range"] < 1e-3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0:1,0:2", "2 entries, but the model has 4 inputs"),
        ("3:1", "low end, 3, above its high end, 1"),
        ("0:inf", "finite"),
        ("0:nan", "finite"),
        ("0:1:2", "a low and a high"),
        ("wide", "not a number"),
    ],
)
def test_a_bad_range_is_refused_before_any_work(text, message, here):
    assert message in refusal(f"run --example cooled-plate --size 25 --input-range={text}")
    assert not list(here.glob("*/checkpoints"))


def test_draws_stay_in_the_box_and_cover_its_corners_and_decades():
    box = InputRange(np.array([1.0, -3, 2]), np.array([1e9, 3, 2]), np.zeros(3, bool))
    points = box.draw(200, np.random.default_rng(0))
    assert ((box.low <= points) & (points <= box.high)).all()
    assert {(a, b, 2) for a in (1, 1e9) for b in (-3, 3)} <= set(map(tuple, points))
    assert set(np.log10(points[:, 0]).astype(int)) == set(range(10))
