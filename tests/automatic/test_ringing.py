"""Lightly damped structures over a range, against matrix exponentials."""

import itertools
import re
import warnings
from functools import cache

import numpy as np
import pytest
import reference
import scipy.linalg as la
from support import gap

import tbmor
from tbmor.analysis.integration.local import Local
from tbmor.analysis.rates.study import Rates
from tbmor.analysis.worst_case.dynamics import Dynamics, Objectives
from tbmor.analysis.worst_case.mapped import MappedDynamics
from tbmor.analysis.worst_case.schedule import Schedule, schedule_for
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.automatic.measure import Projection
from tbmor.automatic.projections import project
from tbmor.automatic.ranged import compression
from tbmor.settings import Settings

# Long enough for stretches of every size, and with segments in which nothing rings.
RINGING = Schedule(
    np.r_[[0.08] * 3, [0.02] * 330, [0.01] * 4], np.r_[[0] * 3, [4] * 330, [0] * 4], 0.01
)


def exact_segments(system, length):
    """For a second-order model with displacements as outputs. Held inputs u give the matrix that
    takes (x, x′, 1) at a segment's start to the same at its end, and that for the mean outputs.
    """
    n = system.n
    K, D, M = system.K(0).real, system.K(0, 1).real, system.K(0, 2).real / 2

    @cache
    def maps(u):
        stiffness = K - sum(w * N(0).real for w, N in zip(u, system.N, strict=True) if N)
        damping = D - sum(w * N(0, 1).real for w, N in zip(u, system.N, strict=True) if N)
        A = np.zeros((2 * n + 1 + system.p,) * 2)
        A[:n, n : 2 * n] = np.eye(n)
        A[n : 2 * n, : 2 * n + 1] = la.solve(M, np.c_[-stiffness, -damping, system.B(0).real @ u])
        A[2 * n + 1 :, :n] = system.C(0).real / length
        return np.vsplit(la.expm(length * A)[:, : 2 * n + 1], [2 * n + 1])

    return maps


def worst_error(system, rom, pairs, hold, segments):
    """The largest error at the end, over the full scale, by coordinate ascent over all corners."""
    corners = list(itertools.product(*pairs))
    models = [exact_segments(x, hold) for x in (system, rom)]

    def ascend(output, signs):
        signal = [corners[0]] * segments
        for _ in range(3):
            adjoints = [
                [sign * maps(signal[-1])[1][output]]
                for maps, sign in zip(models, signs, strict=False)
            ]
            for u in signal[-2:0:-1]:
                for own, maps in zip(adjoints, models, strict=False):
                    own.append(own[-1] @ maps(u)[0])
            states = [np.eye(len(own[0]))[-1] for own in adjoints]
            for i in range(segments - 1):
                tried = [
                    [maps(u)[0] @ z for maps, z in zip(models, states, strict=False)]
                    for u in corners
                ]
                worths = [
                    sum(a[-1 - i] @ z for a, z in zip(adjoints, each, strict=False))
                    for each in tried
                ]
                signal[i], states = corners[np.argmax(worths)], tried[np.argmax(worths)]
        return abs(sum(own[0] @ z for own, z in zip(adjoints, states, strict=False)))

    return max(ascend(i, (1, -1)) / ascend(i, (1,)) for i in range(system.p))


def string(n=60):
    """Its lowest mode has 1 rad/s and 2% damping. One damper holds it to the ground."""
    K = ((n + 1) / np.pi) ** 2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    places = np.eye(n)
    bare = tbmor.second_order(
        M=np.eye(n), D=0.03 * np.eye(n) + 0.01 * K, K=K, B=places[:, [n // 5]], Cp=places[[-n // 3]]
    )
    return tbmor.with_damper(bare, "c", 3 * n // 8)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("structure", reference.STRUCTURES[:2])
def test_maps_give_the_responses_and_gains_of_steps(structure, real):
    system = reference.structured(structure, real=real).replace(x0=np.ones(12)).in_memory()
    u = np.random.default_rng(0).choice([-0.3, 0.3], (3, len(RINGING), 2))
    u[1, :200] = 0.1  # whole stretches without a switch
    objectives = Objectives(np.eye(3), np.array([len(RINGING) - 1, 300, 20]))
    fine = Schedule(RINGING.lengths, np.where(RINGING.ringing, 2, 4), RINGING.hold)
    mapped = MappedDynamics(Local(system, 1e8), RINGING)
    stepped = Dynamics(Local(system, 1e8), fine)
    assert gap(mapped.respond(u), stepped.respond(u)) < 1e-5
    assert gap(mapped.direct_gains(u, objectives), stepped.direct_gains(u, objectives)) < 1e-5


def test_maps_are_the_matrix_exponentials():
    system = string(12).in_memory()
    u = np.random.default_rng(1).choice([0.0, 2.0], (len(RINGING), 2))
    by_length = {length: exact_segments(system, length) for length in set(RINGING.lengths)}
    z = np.eye(25)[-1]
    exact = []
    for length, held in zip(RINGING.lengths, u, strict=True):
        to_state, to_outputs = by_length[length](tuple(held))
        exact.append(to_outputs @ z)
        z = to_state @ z
    assert gap(MappedDynamics(Local(system, 1e8), RINGING).respond(u[None])[:, 0], exact) < 1e-6


def test_a_structure_with_a_switching_damper_stays_symmetric_and_holds_the_tolerance(comm):
    system = string()
    pairs = [(-1, 1), (0, 5)]
    result = tbmor.reduce_with_report(
        system, band=(0.3, 4), input_range=pairs, tolerance=1e-2, comm=comm
    )
    rom = result.rom
    assert result.estimate.reached and rom.n < 25
    for term in (*rom.K, *rom.N[1]):
        assert gap(term.matrix, term.matrix.T) < 1e-12
    assert worst_error(system.in_memory(), rom, pairs, np.pi / 4, 300) <= 1e-2
    modes = np.sin(np.outer(np.arange(1, 61), np.arange(1, 4)) * np.pi / 61)
    too_small = project(system.in_memory(), modes, modes)
    assert worst_error(system.in_memory(), too_small, pairs, np.pi / 4, 300) > 1e-2


@pytest.mark.parametrize(("stiffer", "pumped"), [(0.3, False), (0.4, True), (0.8, True)])
def test_a_spring_that_pumps_a_resonance_is_named_with_its_frequency(stiffer, pumped):
    """Switched at twice the frequency, a spring gains over the damping ratio ζ from about 7ζ."""
    system = tbmor.second_order(
        M=np.eye(2), D=np.diag([0.1, 9.0]), K=np.diag([1.0, 20.0]), B=np.ones((2, 1)), Cp=[[1, 1]]
    )
    system = tbmor.with_spring(system, "k", np.eye(2, 1))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = tbmor.reduce_with_report(
            system, input_range=[(-1, 1), (0, stiffer)], band=(0.1, 10)
        )
    assert result.estimate.reached != pumped
    assert any("grow without bound" in str(x.message) for x in said) == pumped
    if pumped:
        frequency = float(re.search(r"about (\S+) rad/s", result.estimate.reason)[1])
        assert frequency == pytest.approx(2 * np.sqrt(1 + stiffer / 2), rel=0.15)


def test_a_spring_that_pumps_two_modes_together_is_named():
    """It couples the modes at 1 and 1.7 rad/s, and changes the stiffness of neither."""
    coupling = np.array([[0.0, 1.0], [1.0, 0.0]])
    system = tbmor.second_order(
        M=np.eye(2), D=0.04 * np.eye(2), K=np.diag([1, 1.7**2]), B=np.ones((2, 1)), Cp=[[1, 1]]
    )
    system = tbmor.with_spring(system, "k", coupling)
    with pytest.warns(tbmor.ReductionWarning, match="switching them at about 2.7 rad/s"):
        result = tbmor.reduce_with_report(
            system, input_range=[(-1, 1), (-0.1, 0.1)], band=(0.1, 10)
        )
    assert not result.estimate.reached


# An oscillator that is damped only through a third state.
DAMPED_FROM_AFAR = np.eye(3, k=1) - np.eye(3, k=-1) - np.diag([1e-7, 1e-7, 1.0])


@pytest.fixture
def least_damped_first(monkeypatch):
    """The only family is one that leaves out the most damped state."""

    def family(ingredients):
        K = ingredients.model.K(0.0).real
        return Projection(la.eigh(K + K.T, ingredients.mass)[1])

    monkeypatch.setattr(compression, "families_for", lambda *_: [family])


def test_a_candidate_that_rings_for_ever_is_not_blamed_on_the_full_model(least_damped_first):
    system = tbmor.first_order(A=DAMPED_FROM_AFAR, B=np.eye(3, 1), C=np.eye(1, 3))
    with pytest.warns(UserWarning, match="the reduced model of order 2 rings for ever"):
        result = tbmor.reduce_with_report(system, input_range=[(-1, 1)], band=(0.1, 10), order=2)
    assert not result.estimate.inherent


def test_frozen_responses_meet_a_narrow_peak_that_only_the_candidate_has(least_damped_first):
    """The oscillator hardly shows in the output, unless it loses its damping."""
    ports = np.array([[1.0, 1e-3, 0, 0]])
    plain = tbmor.first_order(A=la.block_diag(-0.3, DAMPED_FROM_AFAR), B=ports.T, C=ports)
    prony = tbmor.term(np.diag([0.1, 0, 0, 0]), relaxation=0.5)
    system = plain.replace(K=[*plain.K, prony])
    result = tbmor.reduce_with_report(system, input_range=[(-1, 1)], band=(0.1, 10), order=3)
    full, reduced = (tbmor.transfer_function(x, 1j).item() for x in (system, result.rom))
    assert abs(full - reduced) > abs(full)
    assert result.estimate.err_range > 0.3


@pytest.mark.parametrize(
    ("poles", "covered"),
    [
        ([-0.05 + 1j], True),
        ([-0.04 + 1j], True),  # rings for a little longer
        ([-0.01 + 1j], False),  # for far longer
        ([-0.05 + 1j, -0.4 + 20j], False),  # for no longer, but far faster
    ],
)
def test_a_schedule_serves_again_only_if_it_follows_the_new_resonances(poles, covered):
    system = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]])
    box = Settings(input_range=[(-1, 1)]).box(system)
    first, second = (
        schedule_for(system, box, Rates(0.01, 100.0), np.array(x), SearchTuning())
        for x in ([-0.05 + 1j], poles)
    )
    assert first.covers(second) == covered
    assert second.covers(second)
