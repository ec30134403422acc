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
from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.operators import ALL
from tbmor.analysis.integration.spread import Spread
from tbmor.analysis.stability.constant_inputs import stability_over
from tbmor.analysis.stability.dissipativity import dissipative
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.worst_case.dynamics import Dynamics, Objectives
from tbmor.analysis.worst_case.gauge import Gauge
from tbmor.analysis.worst_case.mapped import MappedDynamics
from tbmor.analysis.worst_case.pairs import small_pair
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput
from tbmor.analysis.worst_case.search import Search
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.automatic.ranged.tuning import RangeTuning
from tbmor.automatic.tuning import Tuning
from tbmor.engines import open_engine
from tbmor.engines.planning import Demand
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
    objectives = Objectives(np.eye(3), np.array([7, 5, 2]))

    def changes(operators):
        model = Dynamics(operators, SCHEDULE)
        adjoints = dict(model.adjoints(old, objectives))
        gains = np.zeros(old.shape)
        moment = model.start(3)
        for i in range(8):
            model.add_direct_gains(gains, i, adjoints[i], objectives)
            moment, _, stages = model.cross(i, moment, new)
            gains[:, i] += model.bilinear_gains(i, adjoints[i])(stages, ALL)
        y = model.respond(new) - model.respond(old)
        return (gains * (new - old)).sum(axis=(1, 2)), y[objectives.end, range(3), range(3)].real

    predicted, found = changes(Local(system.in_memory()))
    with open_engine(system, comm) as engine:
        spread = engine.solo(lambda group: changes(Spread(group)), Demand(1, rows_per_rank=1))
    assert gap(predicted, found) < 1e-11 and gap(spread, [found, found]) < 1e-9


@pytest.mark.parametrize("ringing", [0, 1])
@pytest.mark.parametrize("structure", reference.STRUCTURES[:3])
def test_the_steps_against_backward_differences(structure, ringing):
    system = reference.structured(structure).replace(x0=np.ones(12))
    u = np.array([0.7, -0.4])
    schedule = Schedule(np.full(100, 0.02), np.full(100, ringing), 1e-3)
    y = Dynamics(Local(system.in_memory()), schedule).respond(np.tile(u, (1, 100, 1)))[-1, 0]
    assert gap(y, reference.euler(system, [u] * 4000, 2 / 4000)[-40:].mean(axis=0)) < 3e-3


def test_for_linear_inputs_the_search_finds_the_maximum():
    systems = [reference.structured("first-order", seed=k).replace(N=None) for k in (0, 1)]
    schedule = Schedule(LENGTHS[:5], np.zeros(5, int), 0.15)
    full, other = (Dynamics(Local(x.in_memory()), schedule) for x in systems)
    gauge = Gauge(box_of(systems[0], [(-1, 2), (0, 1)]))
    search = Search(small_pair(Team(), full, other), gauge, SearchTuning())
    every = np.reshape(list(itertools.product(*[(-1.0, 2.0), (0.0, 1.0)] * 5)), (-1, 5, 2))
    largest = abs(full.respond(every) - other.respond(every))[-1].max(axis=0)
    start = search.replay(every[77:78])
    assert (search.worst_case(start).errors.max(axis=0) >= largest * (1 - 1e-12)).all()
    assert (start.errors < largest).any()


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
    assert "beyond the tolerance" in cli("validate --grid 4 --poles 0", ranks=3, status=3).stderr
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


def test_a_model_that_counts_as_large_is_confirmed_by_further_samples(comm):
    system = ladder()
    pairs = (-0.2, 0.2)
    tuning = Tuning(ranged=RangeTuning(full_ascent_states=0))
    options = {"band": (0.3, 4), "input_range": pairs, "tuning": tuning, "comm": comm}
    result = tbmor.reduce_with_report(system, **options)
    assert result.estimate.reached
    assert reference.worst_error(system, result.rom, pairs, np.pi / 4, 160) <= 1e-3


@pytest.mark.parametrize("full_ascent_states", [0, 2000], ids=["by samples", "in full"])
def test_the_confirmation_refutes_what_a_poor_surrogate_has_passed(full_ascent_states):
    """The search starts on a surrogate that has not converged at all."""
    system = tbmor.example("cooled-plate", 144)
    hasty = RangeTuning(surrogate_share=300.0, full_ascent_states=full_ascent_states)
    tuning = replace(Tuning(ranged=hasty), plan=replace(Tuning().plan, continued_chains=1))
    options = {"band": (0.1, 1e3), "input_range": (0, 100), "tuning": tuning, "batch": 4}
    result = tbmor.reduce_with_report(system, **options)
    verdicts = [entry["err_range"] for entry in result.estimate.history if "order" in entry]
    assert result.estimate.reached and verdicts[0] > 1e-3
    assert reference.worst_error(system, result.rom, (0, 100), np.pi / 1e3) <= 1e-3


def test_a_surrogate_that_has_not_converged_cannot_confirm_itself():
    tuning = Tuning(
        plan=replace(Tuning().plan, continued_chains=1),
        loop=replace(Tuning().loop, most_factorisations=8),
        ranged=RangeTuning(full_ascent_states=0, replay_share=0.0, sets=1),
    )
    options = {"band": (0.1, 1e3), "input_range": (0, 100), "tuning": tuning, "batch": 4}
    with pytest.warns(tbmor.ReductionWarning, match="limit of 8 factorisations"):
        result = tbmor.reduce_with_report(tbmor.example("cooled-plate", 100), **options)
    assert result.estimate.history[-1]["intermediate_error"] > 1e-3
    assert not result.estimate.reached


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
    with pytest.warns(tbmor.ReductionWarning, match="full model is unstable for"):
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


@pytest.mark.parametrize("power", [(0, 1), (1, 1)])
@pytest.mark.parametrize("at_corners", [True, False])
def test_an_output_that_is_wrong_only_without_its_film_is_found(at_corners, power):
    """The film takes all heat from the state that the other model lacks, unless it is off. With the
    film on, the error has the opposite sign.
    """
    systems = [
        tbmor.first_order(A=[[-1.0]], N=[None, [[-1e4]]], B=[[gain, 0]], C=[[1.0]], D=[[direct, 0]])
        for gain, direct in ((1.0, 0.0), (0.0, 0.01))
    ]
    full, other = (Dynamics(Local(x.in_memory()), SCHEDULE) for x in systems)
    gauge = Gauge(box_of(systems[0], [power, (0, 1)]))
    search = Search(small_pair(Team(), full, other), gauge, SearchTuning(sweeps=0))
    with_film = search.replay(np.ones((1, len(SCHEDULE), 2)))
    found = search.worst_case(with_film, at_corners=at_corners).errors.max()
    assert (found > 0.85) == at_corners


def test_a_review_climbs_an_error_that_the_surrogate_has_not_shown():
    """The reduced model is the whole surrogate, so the first search has no error to climb."""
    schedule = Schedule(np.full(40, 0.7), np.full(40, 2), 0.7)
    full, reduced = (Dynamics(Local(ladder(n).in_memory(), 1e7), schedule) for n in (14, 9))
    gauge = Gauge(box_of(full.system, [(-0.15, 0.15)]))
    starts = np.random.default_rng(0).choice([-0.15, 0.15], (4, 40, 1))
    against_full = Search(small_pair(Team(), full, reduced), gauge, SearchTuning())
    against_itself = Search(small_pair(Team(), reduced, reduced), gauge, SearchTuning())

    largest = against_full.worst_case(against_full.replay(starts)).errors.max()
    on_surrogate = against_itself.worst_case(against_itself.replay(starts))
    assert against_full.review(on_surrogate).errors.max() > 0.95 * largest
    after_one_sweep = against_full.review(on_surrogate, enough=0.0)
    assert after_one_sweep.errors.max() < 0.7 * largest


@pytest.mark.parametrize(("segments", "levels", "window"), [(200, 10, 16), (200, 7, 8)])
def test_an_error_that_only_a_long_drive_causes_is_found_from_a_narrow_window(
    segments, levels, window
):
    """A held input excites few levels, so its error peaks early and is no start for an ascent."""
    schedule = Schedule(np.full(segments, 0.7), np.full(segments, 2), 0.7)
    full, reduced = (
        MappedDynamics(Local(ladder(n).in_memory(), 1e7), schedule) for n in (16, levels)
    )
    gauge = Gauge(box_of(full.system, [(-0.15, 0.15)]))

    def largest_error(**tuning):
        search = Search(small_pair(Team(), full, reduced), gauge, SearchTuning(**tuning))
        return search.worst_case(search.replay(np.full((1, segments, 1), 0.15))).errors.max()

    over_all_time = largest_error(window=segments)
    assert largest_error(window=window) > 0.8 * over_all_time
    assert largest_error(window=window, least_gain_of_window=1e30, widening=2) < 0.1 * over_all_time
