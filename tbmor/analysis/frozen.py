"""A model with its inputs held: K(s) − Σ u_j N_j(s), its poles, and how far G1 and G2 carry."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from tbmor.analysis.dissipativity import dissipative
from tbmor.analysis.poles import Stability, undelayed_poles, verdict_on
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.systems.matrices import Array, dense
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

CORNERS = 64  # all of six inputs; with more inputs, a random choice
_INNER = 8  # points; the rightmost pole is nearly always at a corner
_WITH_DELAYS = 3  # inputs, the most suspect ones, at which the dear search for delay poles runs
_POWER_STEPS = 8  # give the size of a dominant eigenvalue, and a pole's place once it is near
_SHIFTS = 3
_BESIDE = 1e-3  # of its size: how far from a suspected pole the full model is factored
_FINEST = 0.1  # of the input that changes the response by its own size
_PROBES = 12  # frequencies at which the third level is compared with the first


def frozen(system: BilinearSystem, u: Array) -> BilinearSystem:
    """The linear system whose K(s) is K(s) − Σ u_j N_j(s)."""
    K = [t.times(factor) for factor, t in system.frozen_terms(u.tolist()) if factor]
    return BilinearSystem(K, system.B, system.C)


def bilinear_inputs(system: BilinearSystem) -> Array:
    return np.array([bool(N_j) for N_j in system.N])


def drives(system: BilinearSystem, box: InputRange, u: Array) -> Array:
    """As columns, what a frozen response is applied to: u, and each linear input at full size."""
    linear = box.varying & ~box.held & ~bilinear_inputs(system)
    return np.column_stack([u, np.diag(box.amplitude)[:, linear]])


def dissipative_over(system: BilinearSystem, box: InputRange) -> bool:
    """At all corners, and so, by convexity, everywhere; of very many corners, at a sample."""
    corners = box.corners(CORNERS, np.random.default_rng(0), bilinear_inputs(system))
    return all(dissipative(frozen(system, u)) for u in corners)


def probes(system: BilinearSystem, box: InputRange, corners: int = CORNERS) -> Array:
    """The inputs at which poles are computed."""
    generator, among = np.random.default_rng(0), bilinear_inputs(system)
    inner = box.inner(min(_INNER, corners) * bool((among & box.varying).any()), generator)
    return np.vstack([box.corners(corners, generator, among), inner])


def least_stable(system: BilinearSystem, inputs: Array) -> Stability:
    """The verdict on a small model at that one of the inputs which has the rightmost pole."""

    def abscissa(poles: Array) -> float:
        return poles.real.max(initial=-np.inf)

    if system.structure == "time-delay":
        suspicion = [abscissa(undelayed_poles(frozen(system, u))) for u in inputs]
        inputs = inputs[np.argsort(suspicion)[-_WITH_DELAYS:]]
    verdicts = [replace(verdict_on(frozen(system, u)), input=u) for u in inputs]
    return max(verdicts, key=lambda each: (each.stable is False, abscissa(each.poles)))


def stability_over(system: BilinearSystem, box: InputRange) -> Stability:
    """The verdict on a small model for constant inputs in the range."""
    if dissipative_over(system, box):  # a proof, so poles are only wanted for the report
        return replace(least_stable(system, probes(system, box, 2)), stable=True)
    return least_stable(system, probes(system, box))


def unstable_pole_near(space: Workspace, guess: complex, u: Array) -> complex | None:
    """The large model's own pole at the input u, by inverse iteration, if it is an unstable one.

    Collective.
    """
    x = space.own(np.cos(np.arange(space.system.n) ** 2))[:, None]
    parts, pole = space.system.frozen_terms(u), guess
    for _ in range(_SHIFTS):
        s = complex(pole + _BESIDE * abs(pole))
        try:
            solver = space.frozen(s, u)
            for _ in range(_POWER_STEPS):
                x = x / space.team.norms(x)[0]
                y = solver.solve(space.combine([(f * t.weight(s, 1), t) for f, t in parts], x))
                x, growth = y, space.team.inner(x, y)[0, 0]
        except SingularError:
            return s if s.real > 2 * _BESIDE * abs(s) else None
        before, pole = pole, s - 1 / growth
        if not np.isfinite(pole) or pole.real <= 0:
            return None
        if abs(pole - before) < 0.1 * pole.real:
            return pole if pole.real > _BESIDE**3 * abs(pole) else None
    return None


def finest_inputs(system: BilinearSystem, box: InputRange, omega: float) -> Array:
    """For a small model, the power of ten below which each input does not act through N."""
    finest = box.amplitude.copy()
    factors = la.lu_factor(dense(frozen(system, box.smallest).K(omega)), check_finite=False)
    for j in np.flatnonzero(bilinear_inputs(system)):
        x, N = np.cos(np.arange(system.n) ** 2), system.N[j](omega)
        with np.errstate(all="ignore"):
            for _ in range(_POWER_STEPS):
                x = la.lu_solve(factors, N @ (x / np.linalg.norm(x)), check_finite=False)
            finest[j] = np.fmin(finest[j], 10 ** np.floor(np.log10(_FINEST / np.linalg.norm(x))))
    return finest


def small_signal_limit(system: BilinearSystem, band: tuple[float, float], accuracy: float) -> float:
    """About the size of input at which a small model's third level is ``accuracy`` of its first."""
    ratio = 0.0
    with np.errstate(all="ignore"):
        for s in 1j * np.geomspace(*band, _PROBES):
            factors, C = la.lu_factor(dense(system.K(s)), check_finite=False), dense(system.C(s))
            X = la.lu_solve(factors, dense(system.B(s)), check_finite=False)
            Zh = la.lu_solve(factors, C.T, 1, check_finite=False).T
            second = [la.lu_solve(factors, N(s) @ X, check_finite=False) for N in system.N if N]
            third = sum(np.abs(Zh @ (N(s) @ Y)) for N in system.N if N for Y in second)
            ratio = np.fmax(ratio, np.max(third) / np.abs(C @ X).max())
        return float(np.sqrt(accuracy / np.float64(ratio)))
