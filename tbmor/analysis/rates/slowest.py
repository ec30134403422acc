"""The slowest poles of a large model, by a few steps of Arnoldi's method. Collective."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.analysis.rates.fastest import Fastest
from tbmor.engines.workspace import Solve, Workspace
from tbmor.errors import SingularError
from tbmor.systems.matrices import TINY, Array

STEPS = 14  # of Arnoldi's method: the poles of a rigid body, and some beyond them
_FIRST_SHIFT = 1e-10  # of K's largest term; the origin itself may be a pole
_ZERO = 1e-14  # the same, for the size below which rounding may have made a pole out of zero ...
_GAP = 100.0  # ... which it has if the next one is this much faster
_SHIFTS = 7  # that are tried, each at most that gap from the last
_NEAR = 3.0  # a pole is seen sharply from a shift that is at most this much larger
_NO_POLE = 1e5  # times the fastest rate: such a Ritz value stands for a pole at infinity


class Slowest(NamedTuple):
    """The slowest poles that the inputs and the initial state excite."""

    poles: Array  # slowest first, without those at the origin; at least one
    at_origin: bool  # whether there are such too: a rigid body, or a conserved quantity
    shift: float  # at which K_u is factored now

    @property
    def rate(self) -> float:
        return float(abs(self.poles[0]))


def slowest_poles(space: Workspace, u: Array, fastest: Fastest) -> Slowest:
    """Of K_u(s). Poles far below a shift look alike, so the shift follows them down.

    Raises:
        SingularError: if K_u(s) is singular at every shift.
    """
    shift = fastest.rate * _FIRST_SHIFT ** (1 / fastest.degree)
    zero = fastest.rate * _ZERO ** (1 / fastest.degree)
    lowest_shift = 0.0
    found = Slowest(np.array([-shift]), False, shift)
    for _ in range(_SHIFTS):
        try:
            poles = _ritz_values(space, u, shift)
        except SingularError:  # a multiple pole at the origin leaves no digits this near it
            lowest_shift = shift = _GAP * shift
            zero *= _GAP
            if shift > fastest.rate:
                raise
            found = Slowest(np.array([-shift]), True, shift)
            continue
        rigid = _count_at_origin(abs(poles), zero)
        found = Slowest(poles[rigid:], rigid > 0, shift)
        if not len(found.poles) or found.rate > _NO_POLE * fastest.rate:
            # No pole sets a time scale, so the rows have to.
            stand_in = fastest.rate if rigid else fastest.rate / _NO_POLE ** (1 / fastest.degree)
            return found._replace(poles=np.array([-stand_in]))
        if _NEAR * found.rate > shift or shift == lowest_shift:
            break
        shift = max(found.rate, shift / _GAP, lowest_shift)
    return found


def _count_at_origin(sizes: Array, zero: float) -> int:
    """Of ascending sizes: how many lie below ``zero``, up to a gap."""
    before_gap = np.r_[sizes[1:], np.inf] > _GAP * sizes
    return int(np.flatnonzero((sizes < zero) & before_gap).max(initial=-1) + 1)


def _ritz_values(space: Workspace, u: Array, shift: float) -> Array:
    """Approximate poles near the shift, smallest first.

    With K_u(shift + δ) ≈ K₀ + δ K₁ + δ² K₂, the poles are δ = 1/θ for the eigenvalues θ of

        (x, y) ↦ (−K₀⁻¹ (K₁ x + shift · K₂ y),  x / shift).

    Without a K₂ there is no y.
    """
    team = space.team
    rows = len(space.rows)
    terms = space.system.frozen_terms(u)
    curved = any(factor and t.weight(shift, 2) for factor, t in terms)

    def solved(rhs: Array) -> Array:
        return space.solve([Solve(complex(shift), rhs)], frozen=u)[0]

    def apply(vector: Array) -> Array:
        x, y = np.split(vector, [rows])
        rhs = space.apply_frozen(u, shift, x, order=1)
        if not curved:
            return -solved(rhs)
        rhs = rhs + space.apply_frozen(u, shift, y, order=2) * (shift / 2)
        return np.vstack([-solved(rhs), x / shift])

    first = solved(_mixed_load(space, shift))
    basis = np.vstack([first, np.zeros_like(first)]) if curved else first
    basis = basis / team.norms(first)
    hessenberg = np.zeros((STEPS + 1, STEPS), complex)
    for k in range(STEPS):
        new = apply(basis[:, -1:])
        length = team.norms(new)[0]
        for _ in range(2):  # Gram-Schmidt, twice
            overlap = team.inner(basis, new)
            hessenberg[: k + 1, k] += overlap[:, 0]
            new = new - basis @ overlap
        remainder = team.norms(new)[0]
        hessenberg[k + 1, k] = remainder
        if remainder <= _ZERO * length:
            break
        basis = np.hstack([basis, new / remainder])
    values = team.first(lambda: la.eigvals(hessenberg[: k + 1, : k + 1]))
    poles = shift + 1 / values[abs(values) > _ZERO * abs(values).max()]
    return poles[np.argsort(abs(poles))]


def _mixed_load(space: Workspace, s: float) -> Array:
    """A column with a part of each input's load and of the initial state; without any, noise."""
    loads = np.hstack([space.ports(space.system.B, s), space.initial_states()])
    shares = 1 + np.random.default_rng(0).random(loads.shape[1])
    load = loads @ (shares / space.team.norms(loads).clip(TINY))
    if not space.team.any(load.any()):
        load = space.own(np.cos(np.arange(space.system.n) ** 2))
    return load[:, None]
