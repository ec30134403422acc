import numpy as np
import pytest
import reference
import scipy.linalg as la
from scipy.special import lambertw
from support import gap

import tbmor
from tbmor.analysis.frequency.response import Response
from tbmor.analysis.stability.constant_inputs import stability_over
from tbmor.analysis.stability.dissipativity import dissipative
from tbmor.engines import open_engine
from tbmor.systems.admissible import range_of

POINTS = [0.5 + 1j, 0.3 - 2j, 1.5]


@pytest.mark.parametrize("orders", [None, [2, 0, 1]])
@pytest.mark.parametrize("scalings", [None, [[1j, 2], [0.5, -1]]], ids=["regular", "modified"])
def test_transfer_functions(scalings, orders, comm):
    system = reference.general_system(n=9)
    found = tbmor.transfer_function(
        system, POINTS, scalings=scalings, derivatives=orders, comm=comm
    )
    assert gap(found, reference.G(system, POINTS, scalings, orders)) < 1e-9
    assert gap(found, reference.G(system, POINTS[::-1], scalings, orders)) > 1e-2


def test_the_feedthrough_enters_g1_only():
    system = reference.structured("first-order")
    assert gap(tbmor.transfer_function(system, 1j), reference.G(system, [1j]) + system.D) < 1e-12
    assert (
        gap(
            tbmor.transfer_function(system, 1j, derivatives=[1]),
            reference.G(system, [1j], None, [1]),
        )
        < 1e-9
    )


@pytest.mark.parametrize("real", [True, False])
def test_errors_on_a_grid_and_their_cost(real, comm):
    system, rom = (reference.general_system(n=n, real=real) for n in (14, 5))
    result = tbmor.validate(system, rom, band=(0.5, 4), grid=3, comm=comm)
    omegas = result.errors.omegas
    assert len(omegas) == (3 if real else 6)

    def error(*points):
        G = reference.G(system, 1j * np.array(points))
        return la.norm(reference.G(rom, 1j * np.array(points)) - G, 2) / la.norm(G, 2)

    assert gap(result.errors.G1, [error(w) for w in omegas]) < 1e-10
    assert gap(result.errors.G2, [[error(v, w) for w in omegas] for v in omegas]) < 1e-10
    with open_engine(system, comm) as engine:
        response = Response.of(engine, omegas)
        assert (
            np.array([response.G2(i)[0] for i in range(len(omegas))]).shape[:2]
            == (len(omegas),) * 2
        )
        assert engine.tally().factorisations == len(omegas)


def nearest_gaps(found, expected):
    return np.abs(np.asarray(found)[:, None] - np.asarray(expected)).min(axis=1)


def delay_system(a, b, tau):
    """Decoupled equations x' = a x + b x(t − τ), mixed by a similarity, and their poles."""
    n = len(a)
    T = np.eye(n) + 0.3 * np.random.default_rng(0).random((n, n))
    A, Ad = (T @ np.diag(x) @ la.inv(T) for x in (a, b))
    poles = [
        x + lambertw(y * tau * np.exp(-x * tau), k) / tau
        for x, y in zip(a, b, strict=True)
        for k in range(-9, 10)
    ]
    return tbmor.time_delay(A=A, Ad=Ad, delays=tau, B=np.ones((n, 1)), C=np.ones((1, n))), np.array(
        poles
    )


@pytest.mark.parametrize(("gain", "stable"), [(-1.5, True), (-1.65, False)])
def test_the_stability_of_a_delay_system_turns_at_half_pi(gain, stable):
    system, poles = delay_system([0.0, -3], [gain, 1], 1.0)
    result = tbmor.stability(system)
    assert result.stable is stable and "infinitely many" in result.caveat
    assert result.poles[0].real == pytest.approx(poles.real.max(), abs=1e-9)


@pytest.mark.parametrize(("damping", "stable"), [(0.01, True), (0, True), (-0.01, False)])
def test_the_stability_of_an_oscillator(damping, stable):
    system = tbmor.second_order(M=[[2.0]], D=[[damping]], K=[[50.0]], B=[[1.0]], Cp=[[1.0]])
    assert tbmor.stability(system).stable is stable
    assert nearest_gaps(tbmor.stability(system).poles, np.roots([2, damping, 50])).max() < 1e-12


def test_infinite_poles_are_left_out_and_general_terms_give_no_verdict():
    system = tbmor.first_order(E=np.diag([1.0, 0]), A=[[-2.0, 1], [1, 1]], B=np.eye(2), C=np.eye(2))
    result = tbmor.stability(system)
    assert result.poles == pytest.approx([-3]) and "singular" in result.caveat
    assert tbmor.stability(reference.general_system(n=4)).stable is None


@pytest.mark.parametrize("structure", reference.STRUCTURES[:3])
def test_dominant_poles(structure, comm):
    if structure == "time-delay":
        system, poles = delay_system(-np.linspace(1, 4, 12), np.linspace(0.5, -0.5, 12), 0.7)
    else:
        system = reference.structured(structure, n=20)
        K = [system.K(0, k) / max(k, 1) for k in range(3)]
        zero, one = np.zeros((20, 20)), np.eye(20)
        poles = la.eigvals(np.block([[zero, one], [-K[0], -K[1]]]), la.block_diag(one, K[2]))
    found = tbmor.dominant_poles(system, 4, comm=comm)
    assert np.abs(found) == pytest.approx(np.sort(np.abs(poles))[:4], rel=1e-6)
    assert nearest_gaps(found, poles[np.isfinite(poles)]).max() < 1e-6


@pytest.mark.parametrize(("modulus", "stable"), [(5.0, True), (-5.0, False)])
def test_the_stability_of_an_oscillator_with_a_prony_term(modulus, stable):
    """K(s) = s² + 50 + modulus · sτ / (1 + sτ), with τ = 0.1."""
    one = np.eye(1)
    K = [tbmor.term(one, power=2), tbmor.term(50 * one), tbmor.term(modulus * one, relaxation=0.1)]
    result = tbmor.stability(tbmor.BilinearSystem(K, one, one))
    assert result.stable is stable
    assert nearest_gaps(np.roots([0.1, 1, 5 + 0.1 * modulus, 50]), result.poles).max() < 1e-6


def test_a_verdict_over_a_range_says_that_it_is_for_constant_inputs():
    """Sixty sprays, each on one cell, in coordinates that make their terms dense."""
    Q = la.qr(np.random.default_rng(0).standard_normal((80, 70)), mode="economic")[0]
    sprays = [-np.outer(row, row) for row in Q[:60]]
    system = tbmor.first_order(A=-np.eye(70), B=Q[:60].T, C=Q[:1], N=sprays)
    assert dissipative(system, range_of(system, [(0, 1e6)]))
    assert not dissipative(system, range_of(system, [(-2, 1)]))
    result = stability_over(system, range_of(system, [(0, 1e6)]))
    assert result.stable and "for constant inputs" in result.caveat
