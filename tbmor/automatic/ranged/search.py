"""The search for a small projection of the surrogate over a range. Collective.

Balanced truncation with the empirical Gramians of the snapshots does nearly all of the work (Lall,
Marsden and Glavaški, Int. J. Robust Nonlinear Control 12, 2002). Descent is left out: it fits the
signals at hand, and gains nothing on others.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import scipy.linalg as la

from tbmor.analysis.channels import TINY
from tbmor.automatic.measure import Candidate
from tbmor.automatic.orders import Family, best_of, lowest
from tbmor.automatic.points import Points
from tbmor.automatic.projections import balancing, gram_factor, leading_directions, project
from tbmor.automatic.ranged.experiments import Frozen, Snapshots
from tbmor.engines.team import Team, hermitian
from tbmor.engines.tsqr import RANK_TOLERANCE
from tbmor.systems.matrices import Array, widen
from tbmor.systems.system import BilinearSystem

# Adjoint states count with this power of their rate. At one, the Hankel singular values bound each
# time scale's error alike; less favours slow modes, whose errors add up over many switches.
_EMPHASIS = 0.5
_ADJOINT_SHARE = 0.3  # in a one-sided basis
_ONE_MORE_POINT = 12  # a greedy step takes a further point for so many vectors, to bound the steps
_STEP = 1.03  # to within which the order is found
_NEIGHBOURS = 4  # spurious unstable poles come and go from one order to the next

Bases = Callable[[int], tuple[Array, Array | None]]  # V and W of an order; W is None if it is V


def smallest(
    model: BilinearSystem,
    families: Iterator[Bases],
    orders: range,
    start: int,
    aim: float,
    error: Callable[[BilinearSystem], float],
    unstable: Callable[[Candidate], bool],
    thorough: bool,
) -> Candidate:
    """The smallest stable projection found within ``aim``, or else the best of order ``limit``.

    Once a family has given a stable one, a further family is searched only if ``thorough``, and
    if it beats that at one order less.
    """

    def family_of(bases: Bases) -> Family:
        def candidate(order: int) -> Candidate:
            V, W = bases(order)
            rom = project(model, W := V if W is None else W, V)
            return Candidate(V, W, rom, errors := np.array([error(rom)]), bool(errors[0] <= aim))

        return cache(candidate)

    best, good = None, False
    for family in map(family_of, families):
        top = best.order - 1 if best and good else orders[-1]
        if good and (top < orders[0] or not family(top).met):
            continue
        start = top if good or not aim else start
        found = lowest(family, range(orders[0], top + 1), start, aim, _STEP) if aim else family(top)
        for order in range(found.order + 1, min(found.order + _NEIGHBOURS, top) + 1):
            if not found.met or not unstable(found):
                break
            found = family(order) if family(order).met else found
        best = best_of([best, found] if best else [found], aim, unstable)
        good = best.met and not unstable(best)
        if not thorough and (good or not aim and not unstable(best) and best.errors[0] < 1):
            break
    assert best is not None
    return best


def gramians(model: BilinearSystem, snapshots: Snapshots, u: Array, real: bool) -> tuple[Array, Array]:
    """Factors of the two Gramians, for a model whose inputs are about u."""
    rates, at = np.unique(snapshots.rates, return_inverse=True)
    weights = _slopes(model, rates, u)[1][at, None] ** _EMPHASIS
    return gram_factor(snapshots.states.T, real), gram_factor((snapshots.adjoints * weights).T, real)


def mass(model: BilinearSystem, band: tuple[float, float], u: Array) -> Array:
    """The matrix that pairs the Gramians: s · dK_u/ds, as a mean of its directions over the band."""
    slopes, sizes = _slopes(model, np.geomspace(*band, _ONE_MORE_POINT), u)
    terms = model.frozen_terms(u)
    means = widen((slopes / sizes[:, None]).mean(axis=0))
    return np.asarray(sum(w * t.matrix for w, (_, t) in zip(means, terms, strict=True)))


def _slopes(model: BilinearSystem, rates: Array, u: Array) -> tuple[Array, Array]:
    """The weights of the terms of s · dK_u/ds at each rate, and its size."""
    points = Points(rates, np.tile(u, (len(rates), 1)))
    factors, terms = points.frozen(model)
    slopes = factors * points.weights(terms, 1) * rates[:, None]
    return slopes, (np.abs(slopes) @ [la.norm(t.matrix, 1) for t in terms]).clip(TINY)


def balanced(pinned: Array, P: Array, Q: Array, mass: Array, team: Team) -> Bases:
    V, W = team.first(lambda: balancing(pinned, P, Q, mass))
    return lambda order: (V[:, :order], W[:, :order])


def one_sided(pinned: Array, P: Array, Q: Array, team: Team) -> Bases:
    """Proper orthogonal decomposition, which keeps a dissipative model stable."""
    P = P - pinned @ (hermitian(pinned) @ P)
    factors = P / (la.norm(P) + TINY), _ADJOINT_SHARE * Q / (la.norm(Q) + TINY)
    V = team.first(lambda: leading_directions(pinned, *factors))
    return lambda order: (V[:, :order], None)


def greedy(pinned: Array, frozen: Frozen, groups: Array, real: bool, team: Team) -> Bases:
    """Add the state of the worst frozen response, and its output's adjoint state, and repeat.

    Where a parameter pins some states, as a huge film coefficient does, only whole snapshots obey
    it: averages over several values of the parameter lock. ``groups`` numbers those values.
    """
    model, (X, Z), V = frozen.sampled.system, frozen.columns(), pinned

    def grown(errors: Array) -> Array:
        order = np.argsort(-errors.max(axis=(1, 2)), kind="stable")
        firsts = np.sort(np.unique(groups[order], return_index=True)[1])
        basis = V
        for i in order[firsts[: 1 + V.shape[1] // _ONE_MORE_POINT]]:
            output, drive = np.unravel_index(np.argmax(errors[i]), errors[i].shape)
            for column in (X[i, :, drive], Z[i, :, output]):
                for x in (column.real, column.imag) if real else (column,):
                    for _ in range(2):
                        x = x - basis @ (hermitian(basis) @ x)
                    if (rest := la.norm(x)) > RANK_TOLERANCE * la.norm(column):
                        basis = np.column_stack([basis, x / rest])
        return basis

    def bases(order: int) -> tuple[Array, None]:
        nonlocal V
        while (size := V.shape[1]) < order:
            errors = np.abs(frozen.H) / frozen.scales
            errors = frozen.errors(project(model, V, V), team) if size else errors
            if (V := team.first(lambda errors=errors: grown(errors))).shape[1] == size:  # type: ignore[misc]
                break
        return V[:, :order], None

    return bases
