"""Solving a small model for its highest derivative, also where its leading matrix is singular.

A pole at infinity, or far above the band, is an algebraic unknown x₂. Taking that for the
derivative of a state which nothing else uses, x = V₁ ξ₁ + V₂ ξ₂′, makes the leading matrix regular
if the index is one, and keeps the model bilinear. The outputs then hold ξ′, as an acceleration
does. A second-order model with massless unknowns is first brought to first order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.engines.scaling.units import find_units
from tbmor.engines.serial import SerialWorkspace
from tbmor.errors import InputError
from tbmor.systems.admissible import known_bounds
from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import TINY, Array, dense
from tbmor.systems.operating_points import operating_point
from tbmor.systems.system import BilinearSystem

LARGEST = 2_000  # states; the matrices become dense
_SINGULAR = 1e13  # a condition number, in units that even out the rows and the columns
_NEGLIGIBLE = 1e-6  # of a term: what it may have on the algebraic unknowns where it needs none
# A pole is at infinity if it is this much faster than the band's top. To take it so costs the
# inverse of that as a relative error there.
_ABOVE_BAND = 1e6
# Without a band: if its share of the leading matrix is this small at the typical pole.
_MASSLESS = 1e-12


class Explicit(NamedTuple):
    """A model with a regular leading matrix."""

    system: BilinearSystem
    degree: int  # of K(s)
    states: int  # of (x, x′, …) only so many count; the rest stand for algebraic unknowns


class _Split(NamedTuple):
    """Orthonormal bases of the unknowns that have a leading term, and of those that have none."""

    slow: Array
    fast: Array

    @property
    def fast_count(self) -> int:
        return self.fast.shape[1]


class _Part(NamedTuple):
    """A matrix, and the power of s that it takes in place of its term's own."""

    power: int
    matrix: Array


def explicit(system: BilinearSystem, form: str, *, delays: bool) -> Explicit:
    """The model without its poles at infinity.

    Args:
        system: A small model.
        form: What it is to be written as, for the message.
        delays: Whether that form can express delays.

    Raises:
        InputError: if the form cannot express the model.
    """
    try:
        return _explicit(system, delays=delays)
    except InputError as error:
        raise InputError(f"{form} cannot express this model: {error}") from None


def by_power(system: BilinearSystem, u: Array) -> list[Array]:
    """The coefficients of K(s) − Σ u_j N_j(s), without its delayed terms."""
    sums = [np.zeros((system.n, system.n)) for _ in range(_degree(system) + 1)]
    for factor, t in system.frozen_terms(u):
        c = t.monomial()
        if not c.delay:
            sums[int(c.power)] += np.real(factor * c.scale) * dense(t.matrix)
    return sums


def is_singular(matrix: Array) -> bool:
    """Whether it is so to working precision, once its rows and its columns are evened out."""
    matrix = matrix / abs(matrix).max(axis=1, keepdims=True).clip(TINY)
    matrix = matrix / abs(matrix).max(axis=0, keepdims=True).clip(TINY)
    return not (np.isfinite(matrix).all() and np.linalg.cond(matrix) < _SINGULAR)


def _explicit(system: BilinearSystem, *, delays: bool) -> Explicit:
    """A model that needs no change keeps the user's coordinates and units."""
    _require_expressible(system, delays=delays)
    system = system.in_memory()
    units = find_units(SerialWorkspace(system))
    scaled = units.of(system) if units else system
    split = _split(scaled)
    if split.fast_count and _degree(scaled) == 2:
        system = scaled = _of_first_order(scaled, split)
        split = _split(scaled)
    if split.fast_count:
        system = _substituted(scaled, split)
        _require_expressible(system, delays=delays)
    if is_singular(by_power(system, operating_point(system))[-1]) or split.fast_count == system.n:
        raise InputError("its algebraic equations have an index above one, or are all it has")
    degree = _degree(system)
    return Explicit(system, degree, degree * system.n - split.fast_count)


def _degree(system: BilinearSystem) -> int:
    return int(max(t.monomial().power for t in system.K))


def _require_expressible(system: BilinearSystem, *, delays: bool) -> None:
    if system.n > LARGEST:
        raise InputError(
            f"it has {system.n:,} states, and its matrices would be dense; reduce it first"
        )
    if not system.real or (system.D is not None and np.iscomplexobj(system.D)):
        raise InputError("it is complex")
    for label, t in system.terms():
        if not isinstance(t.coefficient, Monomial) or not t.coefficient.integral:
            raise InputError(f"the term {t} of {label}(s) has no whole power of s")
    degree = _degree(system)
    if degree not in (1, 2):
        raise InputError(f"K(s) has the degree {degree}, not 1 or 2")
    for label, t in system.terms():
        c = t.monomial()
        if c.delay and not delays:
            raise InputError(f"the term {t} of {label}(s) has a delay")
        highest_power = degree - 1 if c.delay else degree
        if c.power > (0 if label == "B" else highest_power):
            raise InputError(f"the term {t} of {label}(s) needs too high a derivative")


def _split(system: BilinearSystem) -> _Split:
    """The fast unknowns are those that have no leading term anywhere in the range.

    They span the invariant subspace of K(s)⁻¹ · (its leading term) that has tiny eigenvalues.
    """
    u = operating_point(system)
    s, tiny = _rate_and_threshold(system, u)
    bounds = known_bounds(system)
    ends_of_range = np.where(np.isfinite(bounds), bounds, u)
    none_fast = _Split(np.eye(system.n), np.zeros((system.n, 0)))

    def leading_share(inputs: Array) -> Array:
        terms = [A * s**power for power, A in enumerate(by_power(system, inputs))]
        return np.linalg.solve(np.sum(terms, axis=0), terms[-1])

    try:
        _, V, count = la.schur(leading_share(u), sort=lambda x, y: np.hypot(x, y) < tiny)
        if not count:
            return none_fast
        on_fast = [la.norm(leading_share(inputs) @ V[:, :count]) for inputs in (u, *ends_of_range)]
    except (la.LinAlgError, ValueError):
        return none_fast
    if max(on_fast) > np.sqrt(tiny):
        return none_fast
    return _Split(slow=V[:, count:], fast=V[:, :count])


def _rate_and_threshold(system: BilinearSystem, u: Array) -> tuple[float, float]:
    """A real s, and the share of K(s) below which the leading term counts as absent there."""
    degree = _degree(system)
    if system.validity:
        return system.validity.band[1], _ABOVE_BAND**-degree
    sums = by_power(system, u)
    typical_pole = (la.norm(sums[0], 1) / (la.norm(sums[-1], 1) or 1)) ** (1 / degree)
    return typical_pole or 1.0, _MASSLESS


def _of_first_order(system: BilinearSystem, split: _Split) -> BilinearSystem:
    """A second-order model in the states (x, v), with v = V₁ᵀ x′ for the unknowns with a mass."""
    n, velocities = split.slow.shape

    def on_x(matrix: Array) -> Array:
        return np.pad(matrix, ((0, 0), (0, velocities)))

    def on_v(matrix: Array) -> Array:
        return np.pad(matrix, ((0, 0), (n, 0)))

    def parts_of(t: Term) -> list[_Part]:
        power = int(t.monomial().power)
        if power == 2:
            return [_Part(1, on_v(_on_slow(system, t, split)))]
        if power == 1 and t in system.C.terms and _avoids_fast(t, split):
            return [_Part(0, on_v(dense(t.matrix) @ split.slow))]
        return [_Part(power, on_x(dense(t.matrix)))]

    functions = _rebuilt(system, parts_of, velocities)
    below = ((n, 0), (0, 0))  # the further equations: V₁ᵀ x′ − v = 0
    functions["K"] += [
        Term(np.pad(on_x(split.slow.T), below), Monomial(1.0, 1)),
        Term(np.pad(on_v(np.eye(velocities)), below), Monomial(-1.0)),
    ]
    x0 = system.initial.get("x0", np.zeros(n))
    v0 = system.initial.get("v0", np.zeros(n))
    return system.replace(**functions, x0=np.concatenate([x0, v0 @ split.slow]), v0=None)


def _substituted(system: BilinearSystem, split: _Split) -> BilinearSystem:
    """A first-order model in the states (ξ₁, ξ₂), with x = V₁ ξ₁ + V₂ ξ₂′."""

    def on_first(matrix: Array) -> Array:
        return np.pad(matrix, ((0, 0), (0, split.fast_count)))

    def on_second(matrix: Array) -> Array:
        return np.pad(matrix, ((0, 0), (system.n - split.fast_count, 0)))

    def parts_of(t: Term) -> list[_Part]:
        if t.monomial().power:
            return [_Part(1, on_first(_on_slow(system, t, split)))]
        matrix = dense(t.matrix)
        slow_part = _Part(0, on_first(matrix @ split.slow))
        if t.monomial().delay and _avoids_fast(t, split):  # a delayed derivative has no form
            return [slow_part]
        return [slow_part, _Part(1, on_second(matrix @ split.fast))]

    x0 = None if system.x0 is None else np.pad(system.x0 @ split.slow, (0, split.fast_count))
    return system.replace(**_rebuilt(system, parts_of, 0), x0=x0)


def _avoids_fast(t: Term, split: _Split) -> bool:
    matrix = dense(t.matrix)
    return bool(la.norm(matrix @ split.fast) <= _NEGLIGIBLE * la.norm(matrix @ split.slow))


def _on_slow(system: BilinearSystem, t: Term, split: _Split) -> Array:
    """A term of the leading power, on the slow unknowns. An output must not see the others'."""
    if t in system.C.terms and not _avoids_fast(t, split):
        raise InputError(f"the output {t} needs the derivative of an algebraic unknown")
    return dense(t.matrix) @ split.slow


def _rebuilt(
    system: BilinearSystem, parts_of: Callable[[Term], list[_Part]], further_equations: int
) -> dict[str, Any]:
    """K, N, C and B, with each term of the first three replaced by its parts."""

    def with_zero_rows(matrix: Array, count: int) -> Array:
        return np.pad(matrix, ((0, count), (0, 0)))

    def rebuilt(F: MatrixFunction, further_rows: int) -> list[Term]:
        terms = []
        for t in F:
            c = t.monomial()
            for power, matrix in parts_of(t):
                coefficient = Monomial(c.scale, power, c.delay)
                terms.append(Term(with_zero_rows(matrix, further_rows), coefficient, t.name))
        return terms

    return {
        "K": rebuilt(system.K, further_equations),
        "N": [rebuilt(N_j, further_equations) for N_j in system.N],
        "C": rebuilt(system.C, 0),
        "B": system.B.map(lambda t: with_zero_rows(dense(t.matrix), further_equations)),
    }
