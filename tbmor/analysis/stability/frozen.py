"""A model with its inputs held: K(s) − Σ u_j N_j(s), its poles, and how far G1 and G2 carry."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from tbmor.analysis.frequency.channels import FLOOR
from tbmor.analysis.stability.dissipativity import dissipative
from tbmor.analysis.stability.poles import (
    Band,
    Stability,
    grows,
    poles_by_projection,
    undelayed_poles,
    verdict_on,
)
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.team import Team
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array, dense
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

CORNERS = 64  # all of six inputs; with more inputs, a random choice
_INNER = 8  # points; the rightmost pole is nearly always at a corner
_SUSPECTS = 4  # inputs at which the dear search for delay poles runs; and corners for each climb
_POWER_STEPS = 8  # give the size of a dominant eigenvalue
_BESIDE = 1e-6  # of its size: how far from a pole inverse iteration starts
_OUTWEIGHS = 30.0  # times another response: then that is lost in the full scale
_FINEST = 0.1  # of the input that changes the response by its own size
_PROBES = 12  # frequencies at which the third level is compared with the first


def frozen(system: BilinearSystem, u: Array) -> BilinearSystem:
    """The linear system whose K(s) is K(s) − Σ u_j N_j(s)."""
    K = [t.times(factor) for factor, t in system.frozen_terms(u.tolist()) if factor]
    return BilinearSystem(K, system.B, system.C)


def coupled_inputs(system: BilinearSystem, box: InputRange) -> Array:
    """Those that vary in time and act through N."""
    return box.varying & ~box.held & bilinear_inputs(system)


def drives(system: BilinearSystem, box: InputRange, u: Array) -> Array:
    """As columns, what a frozen response is applied to: u, and each linear input's whole swing.

    Of separate inputs, u says which one is on.
    """
    linear = box.varying & ~box.held & ~bilinear_inputs(system)
    low, high = (
        system.laws.complete(np.where(np.eye(system.m, dtype=bool)[linear], end, u))
        for end in (box.low, np.where(box.separate, u, box.high))
    )
    return np.column_stack([system.laws.complete(u), (high - low).T])


def probes(system: BilinearSystem, box: InputRange, corners: int = CORNERS) -> Array:
    """The inputs at which poles are computed."""
    generator, among = np.random.default_rng(0), bilinear_inputs(system)
    inner = box.inner(min(_INNER, corners) * bool((among & box.varying).any()), generator)
    return np.vstack([box.corners(corners, generator, among), inner])


def least_stable(
    system: BilinearSystem, inputs: Array, band: Band | None = None, team: Team | None = None
) -> Stability:
    """The verdict on a small model at that one of the inputs which has the rightmost pole."""
    team = team or Team()
    if system.structure == "time-delay":
        suspicion = team.map(lambda u: _rightmost(system, u).real, inputs)
        inputs = inputs[np.argsort(suspicion)[-_SUSPECTS:]]
    verdicts = team.map(lambda u: replace(verdict_on(frozen(system, u), band), input=u), inputs)
    return max(verdicts, key=lambda x: (x.stable is False, x.poles.real.max(initial=-np.inf)))


def stability_over(
    system: BilinearSystem, box: InputRange, band: Band | None = None, team: Team | None = None
) -> Stability:
    """The verdict on a small model for constant inputs in the range. Collective over a ``team``."""
    team = team or Team()
    if team.first(lambda: dissipative(system, box)):  # a proof, so poles are only for the report
        return replace(least_stable(system, probes(system, box, 2), band, team), stable=True)
    inputs, count = probes(system, box), np.count_nonzero(box.varying & bilinear_inputs(system))
    if 2**count <= CORNERS:
        return least_stable(system, inputs, band, team)
    summits = team.map(lambda u: climb(system, box, u)[1], inputs[: CORNERS // _SUSPECTS])
    verdict = least_stable(system, np.unique(summits, axis=0), band, team)
    caveat = f"the least stable of 2^{count} corners was searched for, which is no proof"
    return replace(verdict, caveat="; ".join(filter(None, [verdict.caveat, caveat])))


def climb(system: BilinearSystem, box: InputRange, u: Array) -> tuple[complex, Array]:
    """A small model's rightmost pole, with its delays set to zero, and the inputs at which it is
    furthest right: from u, each step goes to the corner that the pole's gradient points to.
    """
    pole, ones = _rightmost(system, u), np.cos(np.arange(system.n) ** 2)
    while np.isfinite(pole):
        s, held = pole + _BESIDE * (abs(pole) or 1), frozen(system, u)
        factors = la.lu_factor(dense(held.K(s)), check_finite=False)
        v, w = (la.lu_solve(factors, ones + 0j, side, check_finite=False) for side in (0, 1))
        slopes = np.array([w @ np.ravel(N_j(s) @ v) if N_j else 0 for N_j in system.N])
        slopes = (slopes / (w @ np.ravel(held.K(s, 1) @ v))).real
        slopes = slopes @ system.laws.jacobian(u) if system.laws else slopes
        corner = np.where(slopes > 0, box.high, np.where(slopes < 0, box.low, u))
        if (corner == u).all() or not (further := _rightmost(system, corner)).real > pole.real:
            break
        pole, u = further, corner
    return pole, u


def _rightmost(system: BilinearSystem, u: Array) -> complex:
    poles = undelayed_poles(frozen(system, u))
    return complex(poles[np.argmax(poles.real)]) if len(poles) else complex(-np.inf)


def unstable_pole_near(engine: Engine, guess: complex, u: Array, band: Band) -> complex | None:
    """The large model's own pole at the input u, if it has an unstable one there. Collective."""

    def search(space: Workspace, _: int) -> Array:
        return poles_by_projection(space, 1, guess + 1e3 * _BESIDE * abs(guess), u)

    try:
        (poles,) = engine.deal(search, Demand(1), what="poles")
    except SingularError:
        poles = np.array([guess])
    if not len(poles) or not grows(poles[0], band):
        return None
    return complex(poles[0].real, poles[0].imag * (abs(poles[0].imag) > _BESIDE * abs(poles[0])))


def as_felt(system: BilinearSystem, box: InputRange, omega: float) -> InputRange:
    """The box with what a small model says of the sizes at which its inputs act."""
    return _with_sizes(system, replace(box, finest=_finest_inputs(system, box, omega)), omega)


def _finest_inputs(system: BilinearSystem, box: InputRange, omega: float) -> Array:
    """For a small model, the power of ten below which each input does not act through N."""
    finest = box.amplitude.copy()
    factors = la.lu_factor(dense(frozen(system, box.smallest).K(omega)), check_finite=False)
    for j in np.flatnonzero(list(map(bool, system.N))):
        x, N = np.cos(np.arange(system.n) ** 2), system.N[j](omega)
        with np.errstate(all="ignore"):
            for _ in range(_POWER_STEPS):
                x = la.lu_solve(factors, N @ (x / np.linalg.norm(x)), check_finite=False)
            finest[j] = np.fmin(finest[j], 10 ** np.floor(np.log10(_FINEST / np.linalg.norm(x))))
    return finest


def one_at_a_time(box: InputRange, u: Array) -> Array:
    """The rows of u with the separate inputs on in turn."""
    return np.where(box.separate, box.high * box.turns(len(u)), u)


def _with_sizes(system: BilinearSystem, box: InputRange, omega: float) -> InputRange:
    """The box with each separate input so large that, in a small model, it outweighs the initial
    state and the parameters' loads, which cannot be switched off. Those then get their own turn.
    """
    if not np.any(box.separate):
        return box
    X = np.linalg.lstsq(dense(frozen(system, box.smallest).K(omega)), dense(system.B(omega)), None)[
        0
    ]
    held = system.laws.complete(box.amplitude * box.held)
    others = la.norm(X @ held) + sum(map(la.norm, system.initial.values()))
    X = X @ system.laws.jacobian(held) if system.laws else X
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(
            10 ** np.ceil(np.log10(_OUTWEIGHS * others / la.norm(X, axis=0))), posinf=1
        )
    return replace(
        box, high=np.where(box.separate & (sizes > 0), sizes, box.high), loaded=bool(others)
    )


def small_signal_limit(system: BilinearSystem, band: tuple[float, float], accuracy: float) -> float:
    """About the size of input at which a small model's third level is ``accuracy`` of its first,
    in some output.
    """
    ratio = 0.0
    with np.errstate(all="ignore"):
        for s in 1j * np.geomspace(*band, _PROBES):
            factors, C = la.lu_factor(dense(system.K(s)), check_finite=False), dense(system.C(s))
            X = la.lu_solve(factors, dense(system.B(s)), check_finite=False)
            Zh = la.lu_solve(factors, C.T, 1, check_finite=False).T
            second = [la.lu_solve(factors, N(s) @ X, check_finite=False) for N in system.N if N]
            third = sum(np.abs(Zh @ N(s) @ np.array(second)).sum(axis=0) for N in system.N if N)
            first = np.maximum(np.abs(C @ X).max(axis=1), FLOOR * la.norm(C, axis=1) * la.norm(X))
            ratio = np.fmax(ratio, np.fmax.reduce(np.max(third, axis=1) / first))
        return float(np.sqrt(accuracy / np.float64(ratio)))
