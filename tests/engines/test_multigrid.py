"""Iterative solves, on both builds."""

import warnings

import numpy as np
import pytest
from support import build, cli, gap, model_gap, report

import tbmor
from tbmor.analysis.simulation.trajectories import respond
from tbmor.engines import open_engine
from tbmor.engines.choice import why_iterative
from tbmor.engines.planning import Demand
from tbmor.engines.serial import SerialWorkspace
from tbmor.engines.workspace import Solve
from tbmor.interpolation.samples import solve_sample

ITERATIVE = tbmor.Resources(solver="iterative")


@pytest.fixture
def world(comm):
    if comm is None:
        pytest.skip("runs under mpiexec")
    return comm


@pytest.mark.parametrize("s", [3.0, 40j, 1e4j])
@pytest.mark.parametrize("adjoint", [False, True])
def test_an_unsymmetric_solve_against_a_dense_one(s, adjoint, world):
    plate = tbmor.example("cooled-plate", 144).in_memory()
    system = plate.replace(K=[*plate.K, tbmor.term(20 * (np.eye(144) - np.eye(144, k=1)))])
    b, K = np.exp(1j * np.arange(288).reshape(144, 2)), np.asarray(system.K(s))
    with open_engine(system, world, resources=ITERATIVE) as engine:
        x = engine.solo(
            lambda group: np.vstack(
                group.team.allgather(group.solve([Solve(complex(s), group.own(b), adjoint)])[0])
            ),
            Demand(1, rows_per_rank=1),
        )
        tally = engine.tally()
    assert gap(x, np.linalg.solve(K.conj().T if adjoint else K, b)) < 1e-8
    assert tally.iterations and not tally.fallbacks and not tally.analyses


def test_a_time_response(world):
    system, times = tbmor.example("cooled-block", 216), np.linspace(0, 0.1, 6)
    with open_engine(system, world, resources=ITERATIVE) as engine:
        y = respond(engine, lambda t: 1 + 90 * t, times).y
        assert engine.tally().iterations
    assert gap(y, tbmor.simulate(system, lambda t: 1 + 90 * t, end=0.1, step=0.02).y) < 1e-7


@pytest.mark.parametrize("kind", [None, "complex"])
def test_real_points_keep_the_estimate_true_on_the_axis(kind, here):
    env = build(kind) if kind else {}
    cli("run --example cooled-block --size 1000 --solver iterative", ranks=2, env=env)
    content = report()
    assert content["solver"]["iterations"] and not content["solver"]["analyses"]
    cli("validate --grid 12 --no-simulation --poles 0 --solver direct")
    found = report(name="validation.json")
    assert max(found["err_channel"], found["err_G2"]) < 1e-3


def test_what_does_not_converge_is_factored_and_said(here):
    job = "run --example cooled-plate --size 400 --method stt --points 2"
    cli(job, "--output", "direct")
    assert "MUMPS took over" in cli(job, "--solver", "iterative", "-ksp_max_it", 1, ranks=2).stdout
    assert model_gap("tbmor-output/rom.h5", "direct/rom.h5") < 1e-8


def test_auto_iterates_for_large_3d_diffusion_only():
    for name, size, iterates in (
        ("cooled-block", 40_000, True),
        ("cooled-block", 8_000, False),
        ("cooled-plate", 40_000, False),
        ("mass-spring", 40_000, False),
    ):
        assert bool(why_iterative(SerialWorkspace(tbmor.example(name, size)))) is iterates


@pytest.mark.parametrize("s", [3.0 + 0j, 40j])
def test_a_start_is_used_on_any_ranks_and_improved_on(s, world):
    plate = tbmor.example("cooled-plate", 144).in_memory()
    system = plate.replace(K=[*plate.K, tbmor.term(20 * (np.eye(144) - np.eye(144, k=1)))])
    exact, counts = solve_sample(SerialWorkspace(system), s), []
    near = exact * (1 + 1e-12 * np.cos(np.arange(144)))[:, None]
    for shared in (1, world.size):
        for start in (None, near):
            resources = tbmor.Resources(shared, solver="iterative")
            with open_engine(system, world, resources=resources) as engine:
                own = engine.space.own
                for _, block in engine.sweep(
                    lambda group, _, x: solve_sample(group, s, guess=x),
                    ["a", "b"],
                    Demand(2),
                    guess=lambda _, x=start, own=own: None if x is None else own(x).copy(),
                ):
                    assert gap(block, own(exact)) < 1e-8
                counts.append(engine.tally().iterations)
        assert 0 < counts[-1] < counts[-2] / 2


def test_real_points_give_way_to_the_axis_if_the_model_is_not_definite(monkeypatch):
    plate = tbmor.example("cooled-plate", 400).in_memory()
    unstable = plate.replace(K=[plate.K.terms[0], tbmor.term(plate.K(0).real - 9 * np.eye(400))])
    points, factors = [], SerialWorkspace.factors

    def recorded(space, s, *rest):
        points.append(s)
        return factors(space, s, *rest)

    monkeypatch.setattr(SerialWorkspace, "factors", recorded)
    for system, all_real in ((plate, True), (unstable, False)):
        points.clear()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = tbmor.reduce_with_report(system, band=(0.1, 100), tolerance=1e-3)
        assert np.isreal(points[:6]).all() and np.isreal(points).all() == all_real
        assert result.estimate.reached and result.rom.n < 40
        assert tbmor.stability(result.rom).stable is all_real
        assert tbmor.validate(system, result.rom, band=(0.1, 100), grid=15).err_G2 < 1e-3


@pytest.mark.parametrize("s", [3.0 + 0j, 40j])
def test_a_wild_complex_start_is_no_reason_to_factor(s, world):
    """The second column is real, and the third zero."""
    plate, wave = tbmor.example("cooled-plate", 144).in_memory(), np.exp(1j * np.arange(144))
    b = np.column_stack([wave, wave.real, 0 * wave])

    def solved(group):
        start = group.own(1e6 * (1 + 1j) * np.ones(b.shape))
        x = group.frozen(s, np.zeros(plate.m)).solve(group.own(b), False, start)
        return np.vstack(group.team.allgather(x))

    with open_engine(plate, world, resources=ITERATIVE) as engine:
        engine.accuracy = 1e-6
        x, tally = engine.solo(solved, Demand(1, rows_per_rank=1)), engine.tally()
    assert gap(plate.K(s) @ x, b) < 1e-5 and not tally.fallbacks
