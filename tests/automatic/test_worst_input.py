""" "Reached" holds for the worst input, by a dense search that shares no code with tbmor's."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import reference
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cli, gap, report

import tbmor
from tbmor.analysis.stability.dissipativity import dissipative
from tbmor.analysis.stability.frozen import frozen, stability_over
from tbmor.analysis.worst_case import search
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.operators import Dense, Spread
from tbmor.analysis.worst_case.pairs import small_pair
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput, schedule_for
from tbmor.automatic.history import History
from tbmor.automatic.ranged import verdicts
from tbmor.engines import open_engine
from tbmor.engines.planning import Demand
from tbmor.engines.serial import SerialEngine
from tbmor.engines.team import Team
from tbmor.settings import Settings

LENGTHS = np.array([1.2, 0.6, 0.3, 0.3, 0.15, 0.15, 0.15, 0.15])
SCHEDULE = Schedule(LENGTHS, 2 * (np.arange(8) % 3 == 1), 0.15)


def box_of(system, pairs):
    return Settings(input_range=pairs).box(system)


def laplacian(n):
    return np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)


def ladder(n=24):
    """Schrödinger's equation for decaying levels in a field, which a resonant drive climbs."""
    k = np.arange(n)
    X = np.diag(np.sqrt(k[1:] / 2), 1)
    A, N = np.diag(-1j * (k - 0.004 * k * k) - 0.03 * k), -1j * (X + X.T)
    return tbmor.first_order(A=A, N=[N], B=np.zeros((n, 1)), C=np.eye(1, n, 1), x0=np.eye(n)[0])


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("structure", reference.STRUCTURES[:3])
def test_the_adjoint_gives_the_exact_change_of_the_objective(structure, real, comm):
    system = reference.structured(structure, real=real).replace(x0=np.cos(np.arange(12)))
    old, new = np.random.default_rng(0).uniform(-1, 1, (2, 3, 8, 2))
    c, ends = np.eye(3), np.array([SCHEDULE.first[-1] - 1, 17, 9])

    def changes(operators):
        model, gains = Dynamics(operators, SCHEDULE), np.zeros(old.shape)
        mu, (state, past) = (
            list(model.adjoint(old, model.at_ends(c, ends), gains))[::-1],
            model.start(3),
        )
        for i in range(8):
            stages, state = model.advance(i, new, state, past)
            gains[:, i] += model.gains(i, stages, mu[i], past)
            model.accept(i, new, stages, past)
        y = model.respond(new) - model.respond(old)
        return (gains * (new - old)).sum(axis=(1, 2)), y[ends, range(3), range(3)].real

    predicted, found = changes(Dense(system.in_memory()))
    with open_engine(system, comm) as engine:
        spread = engine.solo(lambda group: changes(Spread(group)), Demand(1, rows_per_rank=1))
    assert gap(predicted, found) < 1e-12 and gap(spread, [found, found]) < 1e-10


@pytest.mark.parametrize("ringing", [False, True])
@pytest.mark.parametrize("structure", reference.STRUCTURES[:3])
def test_the_steps_against_backward_differences(structure, ringing):
    system, u = reference.structured(structure).replace(x0=np.ones(12)), np.array([0.7, -0.4])
    schedule = Schedule(np.full(200, 0.01), np.full(200, int(ringing)), 1e-3)
    y = Dynamics(Dense(system.in_memory()), schedule).respond(np.tile(u, (1, 200, 1)))[-1, 0]
    assert gap(y, reference.euler(system, [u] * 4000, schedule.times[-1] / 4000)[-1]) < 3e-3


def test_for_linear_inputs_the_search_finds_the_maximum():
    full, other = (reference.structured("first-order", seed=k).replace(N=None) for k in (0, 1))
    box, schedule = box_of(full, [(-1, 2), (0, 1)]), Schedule(LENGTHS[:5], np.zeros(5, int), 0.15)
    pair = small_pair(Team(), (full.in_memory(), other.in_memory()), box, schedule)
    every = np.reshape(list(itertools.product(*[(-1.0, 2.0), (0.0, 1.0)] * 5)), (-1, 5, 2))
    y, small = (Dynamics(Dense(x.in_memory()), schedule).respond(every)[-1] for x in (full, other))
    found = search.worst_case(pair, search.replay(pair, every[77:78]), 0.0, 2, 1)
    assert (found.errors.max(axis=0) >= abs(y - small).max(axis=0) * (1 - 1e-12)).all()
    assert (search.replay(pair, every[77:78]).errors < abs(y - small).max(axis=0)).any()


@settings(max_examples=6)
@given(
    st.sampled_from(reference.STRUCTURES[:3]),
    st.integers(1, 3),
    st.integers(1, 3),
    st.integers(0, 99),
)
def test_reached_is_true_for_random_structures_ports_and_ranges(structure, m, p, seed):
    generator = np.random.default_rng(seed)
    system = reference.structured(structure, n=30, m=m, p=p, seed=seed, real=bool(seed % 2))
    pairs = np.sort(generator.uniform(-0.25, 0.25, (m, 2))).tolist()
    result = tbmor.reduce_with_report(system, band=(0.1, 10), input_range=pairs, tolerance=1e-2)
    assert result.estimate.reached
    assert reference.worst_error(system, result.rom, pairs, np.pi / 10, 40) <= 1e-2


def test_a_resonant_drive_is_covered_and_validate_finds_a_model_that_lacks_it(here):
    system, pairs = ladder(), (-0.2, 0.2)
    tbmor.save(system, "model.h5")
    cli("run --model model.h5 --band 0.05 4 --input-range=-0.2:0.2", ranks=2)
    rom = tbmor.load("tbmor-output/rom.h5")
    assert rom.n < 20 and reference.worst_error(system, rom, pairs, np.pi / 4, 160) <= 1e-3
    few = ladder(5).replace(validity=rom.validity)
    assert reference.switching_error(system, few, pairs, 0.3) < 1e-3
    assert reference.worst_error(system, few, pairs, np.pi / 4, 160) > 1e-2
    tbmor.save(few, "tbmor-output/rom.h5")
    assert "beyond the tolerance" in cli("validate --grid 4 --poles 0", ranks=3).stderr
    found = report(name="validation.json")
    worst = found["worst_input"]
    assert found["within_tolerance"] is False and found["err_range"] >= worst["replayed"] > 0
    ends = []
    for model in ("model.h5", "tbmor-output"):
        cli(f"simulate {model} --input tbmor-output/worst-input.csv --step 0.05")
        ends.append(np.loadtxt("response.csv", delimiter=",", skiprows=1)[-1, 1:])
    assert la.norm(ends[0] - ends[1]) / worst["full_scale"] == pytest.approx(
        worst["error"], rel=0.4
    )


def test_a_large_model_is_confirmed_by_further_samples_and_says_so(comm, monkeypatch):
    monkeypatch.setattr("tbmor.automatic.ranged.verdicts._REPLAYED", 0)
    system, pairs = ladder(), (-0.2, 0.2)
    result = tbmor.reduce_with_report(system, band=(0.3, 4), input_range=pairs, comm=comm)
    assert result.estimate.reached and "validate replays it" in result.estimate.caveats[-1]
    assert reference.worst_error(system, result.rom, pairs, np.pi / 4, 160) <= 1e-3


def test_the_search_goes_on_from_the_samples_that_refuted_a_candidate(monkeypatch):
    confirm, counts = verdicts.confirm, []

    def refuting(engine, candidate, verdict, target, enriched):
        counts.append(len(target.surrogate.points))
        verdict, target = confirm(engine, candidate, verdict, target, enriched)
        return replace(verdict, errors=verdict.errors + (len(counts) == 1)), target

    monkeypatch.setattr(verdicts, "_REPLAYED", 0)
    monkeypatch.setattr(verdicts, "confirm", refuting)
    result = tbmor.reduce_with_report(ladder(), band=(0.3, 4), input_range=(-0.2, 0.2))
    assert result.estimate.reached and len(counts) == 2 and counts[1] > counts[0]


def test_a_model_in_kelvin_is_as_exact_as_one_in_degrees_of_rise():
    A, B, C = 1e3 * laplacian(60), np.eye(60, 1, -20), np.eye(1, 60, 30)
    rise = tbmor.first_order(A=A, B=B, C=C)
    kelvin = tbmor.first_order(A=A, B=np.c_[B, -A.sum(axis=1)], C=C, x0=293.0)
    options = {"band": (0.1, 100), "tolerance": 1e-3}
    rom = tbmor.reduce(kelvin, input_range=[(0, 1), (293, 293)], **options)
    assert reference.worst_error(kelvin, rom, [(0, 1), (293, 293)], np.pi / 100) <= 1e-3
    assert rom.n <= tbmor.reduce(rise, input_range=(0, 1), **options).n + 2


def test_a_conserved_quantity_is_no_instability(comm):
    """A jump process, whose probabilities add up to one; the second output is that sum."""
    up = np.eye(30, k=-1) - np.diag(np.arange(30) < 29)
    A, C = 20 * (up + up[::-1, ::-1]), np.array([np.arange(30.0), np.ones(30)])
    system = tbmor.first_order(A=A, N=[up], B=np.zeros((30, 1)), C=C, x0=np.ones(30) / 30)
    result = tbmor.reduce_with_report(system, band=(0.05, 10), input_range=(-5, 5), comm=comm)
    assert result.estimate.reached and result.stability.stable and result.rom.n < 20
    first = (x.replace(C=x.C(0).real[:1]) for x in (system, result.rom))
    assert reference.worst_error(*first, (-5, 5), np.pi / 10, steps=16) <= 1e-3


def test_the_one_unstable_corner_among_thousands_is_found():
    signs = (-1.0) ** np.arange(12)
    N = [sign * np.outer(*np.eye(12)[[j, (j + 1) % 12]]) for j, sign in enumerate(signs)]
    ring = np.roll(np.eye(12), 1, axis=1)
    system = tbmor.first_order(A=2 * ring - 2.95 * np.eye(12), N=N, B=np.eye(12), C=np.eye(12))
    box = box_of(system, (-1, 1))
    verdict = stability_over(system, box)
    assert not dissipative(system, box) and verdict.stable is False
    assert (verdict.input == signs).all() and verdict.poles[0] == pytest.approx(0.05)
    assert stability_over(system, box_of(system, (-0.9, 0.9))).stable
    assert tbmor.stability(frozen(system, signs * np.r_[-1, np.ones(11)])).stable


def test_a_narrowed_band_is_the_one_that_is_saved():
    with pytest.warns(tbmor.ReductionWarning, match="unstable at"):
        result = tbmor.reduce_with_report(tbmor.example("cooled-plate", 36), input_range=(-5, 5))
    growth = tbmor.stability(frozen(result.rom, np.full(4, -5.0))).poles[0].real
    assert result.rom.validity.band == result.settings.band and result.settings.band[0] > growth


@pytest.mark.parametrize("x0", [None, 1.0])
def test_an_input_without_a_range_counts_whatever_its_size(x0):
    n = 50
    B = np.eye(n)[[3, 44]].T * [1, 1e-6]
    rod = tbmor.first_order(A=n**2 * laplacian(n), B=B, C=np.eye(n)[[8, 35]], x0=x0)
    system = tbmor.with_parameter(rod, "film", (1, 100), K=np.diag(1.0 * (np.arange(n) > 20)))
    rom = tbmor.reduce(system, band=(1, 1e3))
    for pairs in ([(0, 1e9), (0, 0), (100, 100)], [(0, 0), (0, 1e15), (7, 7)]):
        assert reference.worst_error(system, rom, pairs, np.pi / 1e3, steps=16) <= 1e-3


def test_a_worst_input_survives_its_report():
    u = np.array([[0.0, 1], [2, 3], [2, 3], [2, 3], [2, 3], [2, 3], [4, 5], [4, 5]])
    schedule, same = WorstInput.of(WorstInput(SCHEDULE, u).as_dict())
    assert (same == u).all() and (schedule.edges == SCHEDULE.edges).all()
    assert (WorstInput(SCHEDULE, u).on(SCHEDULE) == u).all()


def test_rounds_that_look_converged_do_not_end_a_run_whose_verdict_finds_a_new_input():
    history = History(SerialEngine(tbmor.example("cooled-plate", 16)), None)

    def add(error):
        history.rounds.append(
            {"factorisations": 12, "intermediate_order": 8, "intermediate_error": error}
        )

    history.last_batch = [None]
    add(1e-13)
    assert history.stuck() == "rounding" and history.restart()
    for error in (1, 0.1, 0.01, 0.001):
        add(error)
        assert not history.stuck()
    assert [history.restart() for _ in range(3)] == [True, True, False]


def test_midpoint_steps_do_not_outgrow_a_fast_resonance_that_an_input_could_pump():
    system, poles = (
        tbmor.example("cooled-plate", 16).in_memory(),
        np.array([-1e-3 + 0.05j, -0.5 + 5j]),
    )
    schedule = schedule_for(system, box_of(system, (0, 1)), (0.01, 10), poles)
    rings = schedule.ringing > 0
    assert schedule.ringing_time > 100
    assert (5 * schedule.lengths[rings] / (2 * schedule.ringing[rings])).max() <= 2
