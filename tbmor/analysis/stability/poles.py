"""Poles of the linear part, the solutions of det K(s) = 0, and what they say of stability."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la

from tbmor.analysis.frequency.channels import SHIFT
from tbmor.analysis.stability.dissipativity import dissipative, hysteretic
from tbmor.engines import open_engine
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.scaling.units import find_units, in_good_units
from tbmor.engines.serial import SerialWorkspace
from tbmor.engines.tsqr import orthonormalise
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError
from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, dense
from tbmor.systems.system import BilinearSystem

DENSE_LIMIT = 2_000  # the largest order whose poles are all computed
_WELL_CONDITIONED = 1e10
_SEARCH_ROUNDS, _CONVERGED = 25, 1e-8  # a round gains about a digit on the nearest poles
_SHARP = 0.2  # a damping ratio; a broader peak shows on any grid
_DRIFT = 1e-5  # of the band's lower end: a smaller pole changes nothing in the times that it spans
_ON_AXIS = 1e-9  # of its size: how far rounding moves a simple pole
_BACKWARD_ERROR = 1e-14  # what projecting and the eigensolver change K(s) by

Band = tuple[float, float]


@dataclass(frozen=True)
class Stability:
    """``stable`` is None where poles cannot be computed. The poles come rightmost first."""

    stable: bool | None
    poles: Array
    caveat: str = ""
    input: Array | None = None  # over a range of inputs: the one at which these are the poles

    def as_dict(self) -> dict[str, Any]:
        content = {"stable": self.stable, "rightmost_poles": self.poles[:6], "caveat": self.caveat}
        return content if self.input is None else content | {"input": self.input}


def stability(system: BilinearSystem) -> Stability:
    """Whether no pole of a small model lies right of the imaginary axis, beyond rounding."""
    if system.n > DENSE_LIMIT:
        return verdict_on(system)
    space = SerialWorkspace(system)
    units = find_units(space)
    band = system.validity.band if system.validity else None
    return verdict_on(units.of(space.system) if units else space.system, band)


def grows(poles: Any, band: Band | None) -> Any:
    """Whether poles lie right of the axis by more than rounding does, and by more than a
    projection's errors move that of a conserved quantity from the origin.
    """
    return (poles.real > _ON_AXIS * abs(poles)) & (abs(poles) > _DRIFT * (band[0] if band else 0))


def verdict_on(system: BilinearSystem, band: Band | None = None) -> Stability:
    """:func:`stability` for a model in memory whose units are good, as a projection's are."""
    if system.n > DENSE_LIMIT:
        return Stability(None, np.zeros(0), f"the order exceeds {DENSE_LIMIT}")
    terms = [(c, dense(t.matrix)) for t in system.K if isinstance(c := t.coefficient, Monomial)]
    polynomial = len(terms) == len(system.K) and all(c.integral and not c.delay for c, _ in terms)
    if not polynomial and system.structure != "time-delay":
        return Stability(
            None, np.zeros(0), "K(s) is neither a polynomial nor a retarded delay form"
        )
    by_power, caveats = _by_power(terms), []
    if np.linalg.cond(by_power[-1]) > _WELL_CONDITIONED:
        caveats.append("the leading matrix is nearly singular, and infinite poles were left out")
    if polynomial:
        poles = _polynomial_poles(by_power)
    else:
        delayed = [(c.delay, c.scale * A) for c, A in terms if c.delay]
        poles = _refined(system, _collocated_poles(by_power, delayed))
        caveats.append("a delay system has infinitely many poles; the rightmost were searched for")
    poles = poles[np.argsort(-poles.real, kind="stable")]
    if hysteretic(system):
        caveat = "hysteretic damping holds for positive frequencies only, and not in time"
        return Stability(None, poles[poles.real <= 0], caveat)
    poles, stable = _without_rounding(system, poles, proven=dissipative(system))
    if not stable and not grows(poles, band).any():
        stable = True
        caveats.append(
            "a pole at the origin, as near as the band can tell, is a conserved quantity"
        )
    return Stability(stable, poles, "; ".join(caveats))


def _without_rounding(system: BilinearSystem, poles: Array, proven: bool) -> tuple[Array, bool]:
    """The poles, rightmost first, and whether only rounding has put any right of the axis.

    A multiple pole, at infinity or of a rigid body at zero, moves by a root of the rounding. Then
    K(s) is as singular half way to the axis as it is at the pole. One that came from infinity is
    dropped, and any other put on the axis.
    """
    size, poles = np.abs(poles), poles.astype(complex)
    typical = np.median(size) if len(poles) else 0.0
    norms = [la.norm(dense(t.matrix), 1) for t in system.K]
    for i in np.flatnonzero(poles.real > 0):
        if not proven and poles[i].real > _ON_AXIS * size[i]:
            s = poles[i] - poles[i].real / 2
            scale = np.abs([t.weight(s) for t in system.K]) @ norms
            if la.svdvals(dense(system.K(s)))[-1] > _BACKWARD_ERROR * scale:
                return poles[np.isfinite(poles)], False
        far = poles[i].real > _ON_AXIS * size[i] and size[i] > typical
        poles[i] = np.inf if far else 1j * poles[i].imag
    return poles[np.isfinite(poles)], True


def undelayed_poles(system: BilinearSystem) -> Array:
    """A small model's poles with its delays set to zero; none unless K is then a polynomial."""
    coefficients = [t.coefficient for t in system.K]
    if not all(isinstance(c, Monomial) and c.integral for c in coefficients):
        return np.zeros(0, complex)
    return _polynomial_poles(
        _by_power([(replace(t.monomial(), delay=0), dense(t.matrix)) for t in system.K])
    )


def resonances(poles: Array, band: tuple[float, float], real: bool) -> Array:
    """The half-power points of the lightly damped poles in the band, sharpest first."""
    poles = poles[(np.abs(poles.real) < _SHARP * np.abs(poles)) & ((poles.imag > 0) | (not real))]
    poles = poles[np.argsort(np.abs(poles.real / poles.imag))]
    widths = np.maximum(np.abs(poles.real), SHIFT * np.abs(poles))
    omegas = (poles.imag[:, None] + widths[:, None] * [-1, 1]).ravel()
    return omegas[(band[0] < np.abs(omegas)) & (np.abs(omegas) < band[1])]


def _by_power(terms: list[tuple[Monomial, Array]]) -> list[Array]:
    """The sums of the terms without a delay, for each power of s from zero."""
    zero = np.zeros(terms[0][1].shape)
    return [
        sum((c.scale * A for c, A in terms if c.power == power and not c.delay), zero)
        for power in range(int(max(c.power for c, _ in terms)) + 1)
    ]


def dominant_poles(
    system: BilinearSystem, count: int = 6, *, target: float = 0.0, comm: Any = None
) -> Array:
    """Up to ``count`` poles nearest ``target``: by SLEPc over ``comm``, or by projection.

    Finding them all in the left half-plane does not prove stability: a pole farther from the
    target may lie in the right one. Collective.
    """
    with open_engine(system, comm) as engine:
        return nearest_poles(engine, count, target)


def nearest_poles(engine: Engine, count: int, target: float) -> Array:
    with in_good_units(engine) as (scaled, _):
        if (poles := scaled.search_poles(count, target)) is not None:
            return poles
        small = engine.name == "serial" and engine.system.n <= DENSE_LIMIT
        if small and len(every := verdict_on(scaled.system).poles):
            return nearest(every, count, target)
        if engine.system.structure == "general":
            raise InputError(
                "poles are computed for first-order, second-order and delay models only"
            )
        demand = Demand(1, 16 * _SEARCH_ROUNDS * count)
        return scaled.solo(lambda group: poles_by_projection(group, count, target), demand)


def poles_by_projection(
    space: Workspace, count: int, target: complex, u: Array | None = None
) -> Array:
    """The nonlinear Arnoldi method (Voss, BIT 44, 2004): the basis grows by K(target)⁻¹ times the
    residuals of the projection's nearest poles. Only those that converge are returned.

    With inputs u, these are the poles of K − Σ u_j N_j. Collective.
    """
    system, team, s = space.system, space.team, complex(target)
    parts = [(1.0, t) for t in system.K] if u is None else system.frozen_terms(u.tolist())
    solver = space.factors(s) if u is None else space.frozen(s, u)
    V = np.zeros((len(space.rows), 0), complex)
    residuals = space.own(np.cos(np.outer(np.arange(system.n) ** 2, 1 + np.arange(count)))) + 0j

    def ritz_pairs(matrices: list[Array]) -> tuple[Array, Array]:
        K = [
            Term(A, t.coefficient).times(f) for A, (f, t) in zip(matrices, parts, strict=True) if f
        ]
        small = BilinearSystem(K, matrices[0], matrices[0])
        poles = nearest(verdict_on(small).poles, count, target)
        return poles, np.array([la.svd(small.K(pole))[2][-1].conj() for pole in poles]).T

    def weights(z: complex, order: int = 0) -> list[tuple[complex, Term]]:
        return [(f * t.weight(z, order), t) for f, t in parts]

    def size(z: complex, order: int) -> float:
        return sum(abs(w) * space.operator(t).norm for w, t in weights(z, order))

    for _ in range(_SEARCH_ROUNDS):
        V = orthonormalise(team, np.asfortranarray(np.hstack([V, solver.solve(residuals)])))[0]
        poles, Y = team.first(partial(ritz_pairs, [space.project_term(t, V, V) for _, t in parts]))
        if not len(poles):
            break
        pairs = zip(poles, Y.T, strict=True)
        residuals = np.hstack([space.combine(weights(z), V @ y[:, None]) for z, y in pairs])
        sizes = [_CONVERGED * abs(z - s) * size(z, 1) + _BACKWARD_ERROR * size(z, 0) for z in poles]
        if (converged := team.norms(residuals) <= sizes).all():
            break
    return poles[converged] if len(poles) else poles


def nearest(poles: Array, count: int, target: complex) -> Array:
    return poles[np.argsort(np.abs(poles - target), kind="stable")][:count]


def _polynomial_poles(by_power: list[Array]) -> Array:
    """The finite eigenvalues of Σ s^k by_power[k], from a scaled companion pencil."""
    degree, n = len(by_power) - 1, len(by_power[0])
    if degree == 0:
        return np.zeros(0, complex)
    norms = [la.norm(A, 1) for A in by_power]
    unit = (norms[0] / norms[-1]) ** (1 / degree) if norms[0] and norms[-1] else 1.0
    scale = max(norm * unit**k for k, norm in enumerate(norms)) or 1.0
    scaled = [A * unit**k / scale for k, A in enumerate(by_power)]
    A = np.vstack([-np.hstack(scaled[-2::-1]), np.eye((degree - 1) * n, degree * n)])
    return unit * _finite_eigenvalues(A, scaled[-1])


def _finite_eigenvalues(A: Array, leading: Array) -> Array:
    """Of the pencil (A, diag(leading, I))."""
    n = len(leading)
    if np.linalg.cond(leading) <= _WELL_CONDITIONED:
        return la.eigvals(np.vstack([la.solve(leading, A[:n]), A[n:]]))
    E = la.block_diag(leading, np.eye(len(A) - n))
    alpha, beta = la.eigvals(A, E, homogeneous_eigvals=True)
    finite = np.abs(beta) * la.norm(A, 1) > 1e-12 * np.abs(alpha) * la.norm(E, 1)
    return alpha[finite] / beta[finite]


def _collocated_poles(by_power: list[Array], delayed: list[tuple[float, Array]]) -> Array:
    """Approximate poles, from the history x(t + θ) on Chebyshev nodes θ in [−τ, 0]."""
    n, tau = len(by_power[0]), max(delay for delay, _ in delayed)
    turning = np.abs(_polynomial_poles(by_power).imag).max(initial=0)
    turning += sum(la.norm(la.lstsq(by_power[1], A)[0], 2) for _, A in delayed)
    degree = int(max(6, min(10 + tau * turning, 1500 / n)))
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)
    chebyshev = np.polynomial.chebyshev
    to_series = la.inv(chebyshev.chebvander(nodes, degree))
    derivative = chebyshev.chebvander(nodes, degree - 1) @ chebyshev.chebder(to_series) * 2 / tau
    equation = -sum(
        np.kron(chebyshev.chebvander(1 - 2 * delay / tau, degree) @ to_series, A)
        for delay, A in [(0.0, by_power[0]), *delayed]
    )
    A = np.vstack([equation, np.kron(derivative[1:], np.eye(n))])
    return _finite_eigenvalues(A, by_power[1])


def _refined(system: BilinearSystem, guesses: Array, count: int = 16) -> Array:
    """The rightmost and the smallest guesses, after Newton's method on det K(s)."""
    poles: list[complex] = []
    chosen = np.union1d(np.argsort(-guesses.real)[:count], np.argsort(np.abs(guesses))[:count])
    for guess in guesses[chosen]:
        s = complex(guess)
        try:
            for _ in range(30):
                K, slope = dense(system.K(s)), dense(system.K(s, 1))
                correction = 1 / complex(np.trace(np.linalg.solve(K, slope)))
                s -= correction
                if abs(correction) <= 1e-10 * abs(s):
                    break
            else:
                s = complex(guess)
        except np.linalg.LinAlgError:  # s is a pole to the last bit
            pass
        except (InputError, ZeroDivisionError):
            s = complex(guess)
        if all(abs(s - other) > 1e-8 * abs(s) for other in poles):
            poles.append(s)
    return np.array(poles)
