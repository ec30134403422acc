"""Solving a small model for its highest derivative, also where its leading matrix is singular.

A pole at infinity, or far above the band, is an algebraic unknown x₂. Taking that for the
derivative of a state which nothing else uses, x = V₁ ξ₁ + V₂ ξ₂′, makes the leading matrix regular
if the index is one, and keeps the model bilinear. The outputs then hold ξ′, as an acceleration
does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.engines.scaling.units import find_units
from tbmor.engines.serial import SerialWorkspace
from tbmor.errors import InputError
from tbmor.systems.admissible import known_bounds
from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.inputs import operating_point
from tbmor.systems.matrices import Array, dense
from tbmor.systems.system import BilinearSystem

LARGEST = 2_000  # states; the matrices become dense
_SINGULAR = 1e13  # a condition number, in units that even out the rows and the columns
# A pole is at infinity if it is this much faster than the band's top, and costs the inverse of that
# there; or without a band, than the typical pole.
_FASTER = (1e6, 1e12)
_NEGLIGIBLE = 1e-6  # of a term: what it may have on the algebraic unknowns where it needs none


class Explicit(NamedTuple):
    """A model with a regular leading matrix. Of (x, x′, …) only the first ``states`` count."""

    system: BilinearSystem
    degree: int
    states: int


def explicit(system: BilinearSystem, form: str, *, delays: bool) -> Explicit:
    """The model without its poles at infinity. Refuses what the ``form`` cannot express."""
    try:
        system = _checked(system, delays)
        degree = _degree(system)
        units = find_units(SerialWorkspace(system))
        scaled = units.of(system) if units else system
        V, fast = _separated(scaled, degree)
        if fast and degree == 2:
            scaled = _of_first_order(scaled, V, fast)
            V, fast = _separated(scaled, degree := 1)
            system = scaled
        if fast:
            system = _checked(_substituted(scaled, V, fast), delays)
        if is_singular(by_power(system, operating_point(system))[-1]) or fast == system.n:
            raise InputError("its algebraic equations have an index above one, or are all it has")
    except InputError as error:
        raise InputError(f"{form} cannot express this model: {error}") from None
    return Explicit(system, degree, degree * system.n - fast)


def _degree(system: BilinearSystem) -> int:
    return int(max(t.monomial().power for t in system.K))


def _checked(system: BilinearSystem, delays: bool) -> BilinearSystem:
    if system.n > LARGEST:
        raise InputError(
            f"it has {system.n:,} states, and its matrices would be dense; reduce it first"
        )
    if not system.real or (system.D is not None and np.iscomplexobj(system.D)):
        raise InputError("it is complex")
    for label, t in system.terms():
        if not isinstance(c := t.coefficient, Monomial) or not c.integral:
            raise InputError(f"the term {t} of {label}(s) has no whole power of s")
    if (degree := _degree(system)) not in (1, 2):
        raise InputError(f"K(s) has the degree {degree}, not 1 or 2")
    for label, t in system.terms():
        c = t.monomial()
        if c.delay and not delays:
            raise InputError(f"the term {t} of {label}(s) has a delay")
        if c.power > (0 if label == "B" else degree - (c.delay > 0)):
            raise InputError(f"the term {t} of {label}(s) needs too high a derivative")
    return system.in_memory()


def by_power(system: BilinearSystem, u: Array) -> list[Array]:
    """The coefficients of K(s) − Σ u_j N_j(s), without its delayed terms."""
    sums = [np.zeros((system.n, system.n)) for _ in range(_degree(system) + 1)]
    for factor, t in system.frozen_terms(u):
        if not (c := t.monomial()).delay:
            sums[int(c.power)] += np.real(factor * c.scale) * dense(t.matrix)
    return sums


def is_singular(matrix: Array) -> bool:
    for axis in (1, 0):
        matrix = matrix / np.abs(matrix).max(axis=axis, keepdims=True).clip(1e-300)
    return not np.isfinite(matrix).all() or not np.linalg.cond(matrix) < _SINGULAR


def _separated(system: BilinearSystem, degree: int) -> tuple[Array, int]:
    """An orthogonal V whose last so many columns have no leading term, anywhere in the range."""
    u, validity = operating_point(system), system.validity
    sums, ends = by_power(system, u), np.where(np.isfinite(b := known_bounds(system)), b, u)
    typical = (la.norm(sums[0], 1) / (la.norm(sums[-1], 1) or 1)) ** (1 / degree) or 1.0
    s, level = (validity.band[1], _FASTER[0] ** -degree) if validity else (typical, 1 / _FASTER[1])

    def leading(u: Array) -> Array:
        terms = [A * s**k for k, A in enumerate(by_power(system, u))]
        return np.linalg.solve(np.sum(terms, axis=0), terms[-1])

    try:
        _, V, fast = la.schur(leading(u), sort=lambda x, y: np.hypot(x, y) < level)
        slow = any(la.norm(leading(x) @ V[:, :fast]) > np.sqrt(level) for x in (u, *ends) if fast)
    except (la.LinAlgError, ValueError):
        return np.eye(system.n), 0
    return np.roll(V, -fast, axis=1), 0 if slow else fast


def _rebuilt(
    system: BilinearSystem, parts: Callable[[Term], list[tuple[int, Array]]], pad: int
) -> dict:
    """Each term of K, N and C as its ``parts``, by their powers; with ``pad`` further equations."""

    def of(F: MatrixFunction, rows: int) -> list[Term]:
        return [
            Term(np.pad(A, ((0, rows), (0, 0))), Monomial(c.scale, power, c.delay), t.name)
            for t in F
            for c in [t.monomial()]
            for power, A in parts(t)
        ]

    B = system.B.map(lambda t: np.pad(dense(t.matrix), ((0, pad), (0, 0))))
    return {
        "K": of(system.K, pad),
        "N": [of(F, pad) for F in system.N],
        "C": of(system.C, 0),
        "B": B,
    }


def _on_slow(system: BilinearSystem, t: Term, V: Array, fast: int) -> Array:
    """A term of the leading power on the slow unknowns. An output must not see the others'."""
    slow, rest = np.split(dense(t.matrix) @ V, [system.n - fast], axis=1)
    if t in system.C.terms and la.norm(rest) > _NEGLIGIBLE * la.norm(slow):
        raise InputError(f"the output {t} needs the derivative of an algebraic unknown")
    return slow


def _of_first_order(system: BilinearSystem, V: Array, fast: int) -> BilinearSystem:
    """In the states (x, v), with v = V₁ᵀ x′ for the unknowns that have a mass."""
    n, slow = system.n, V[:, : system.n - fast]

    def parts(t: Term) -> list[tuple[int, Array]]:
        power = int(t.monomial().power)
        if power == 2:
            return [(1, np.pad(_on_slow(system, t, V, fast), ((0, 0), (n, 0))))]
        if (
            power == 1
            and t in system.C.terms
            and la.norm(t.matrix @ V[:, n - fast :]) <= _NEGLIGIBLE * la.norm(t.matrix @ slow)
        ):
            return [(0, np.pad(t.matrix @ slow, ((0, 0), (n, 0))))]
        return [(power, np.pad(dense(t.matrix), ((0, 0), (0, n - fast))))]

    terms, x0 = _rebuilt(system, parts, n - fast), system.initial
    terms["K"] += [
        Term(np.pad(slow.T, ((n, 0), (0, n - fast))), Monomial(1.0, 1)),
        Term(np.pad(np.eye(n - fast), ((n, 0), (n, 0))), Monomial(-1.0)),
    ]
    start = np.r_[x0.get("x0", np.zeros(n)), x0.get("v0", np.zeros(n)) @ slow]
    return system.replace(**terms, x0=start, v0=None)


def _substituted(system: BilinearSystem, V: Array, fast: int) -> BilinearSystem:
    slow = np.arange(system.n) < system.n - fast

    def parts(t: Term) -> list[tuple[int, Array]]:
        if t.monomial().power:
            return [(1, np.pad(_on_slow(system, t, V, fast), ((0, 0), (0, fast))))]
        A = dense(t.matrix) @ V
        needless = t.monomial().delay and la.norm(A * ~slow) <= _NEGLIGIBLE * la.norm(A)
        return [(0, A * slow), (1, A * ~slow)][: 1 if needless else 2]

    x0 = None if system.x0 is None else system.x0 @ V * slow
    return system.replace(**_rebuilt(system, parts, 0), x0=x0)
