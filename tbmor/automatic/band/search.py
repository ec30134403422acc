"""The search for a small projection of the surrogate that matches G1 and G2. Collective."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg as la

from tbmor.analysis.frequency.channels import TINY
from tbmor.automatic.band.descent import descend
from tbmor.automatic.band.gradient import objective
from tbmor.automatic.band.misfit import Misfit, Reference
from tbmor.automatic.measure import Candidate, Projection
from tbmor.automatic.orders import Family, best_of, lowest
from tbmor.automatic.points import side_by_side
from tbmor.automatic.projections import balancing, leading_directions
from tbmor.engines.tsqr import gram_factor
from tbmor.systems.matrices import Array

_REWEIGHTINGS = 6  # the errors have levelled out by then
_LEAST_BLAME = 1e-4  # or a column that one round gets exactly right is dropped by the next
_FLOPS = 7e10  # for one descent: a few seconds, but counted so that results repeat
_OVERHEAD = (3e6, 300)  # Python's at one frequency, and at one entry of G2, in BLAS's operations
_EVALUATIONS = (8, 20, 200)  # the fewest that give L-BFGS a curvature; between restarts; the most
_STEP = 0.9  # from one order tried to the next; after a failure half a step is tried


def smallest(
    reference: Reference,
    limit: int,
    aim: float,
    two_sided: Sequence[bool],
    unstable: Callable[[Candidate], bool],
) -> Candidate:
    """The smallest projection found with errors below ``aim``, or else the best of order
    ``limit``. The starts are a weighted POD and balanced truncation, as the choices of
    ``two_sided`` allow, and descent improves them.
    """
    system, low = reference.system, reference.pinned.shape[1]
    one_sided = cache(lambda order: reweighted(reference, order, aim))
    families = [_balanced(reference) if choice else one_sided for choice in two_sided]

    def value(candidate: Candidate) -> float:
        return math.exp(objective(reference.misfit(candidate.rom).frobenius, level=bool(aim))[0])

    def good(candidate: Candidate) -> bool:
        return candidate.errors.max() <= aim and not unstable(candidate)

    def of_order(order: int, flops: float) -> Candidate:
        if order >= system.n:
            return reference.candidate(np.eye(order, dtype=reference.pinned.dtype))
        found = [family(order) for family in families]
        found += [_descended(reference, start, aim, flops / len(found), value) for start in found]
        return best_of(found[::-1], aim, unstable, value)

    limit = min(limit, system.n)
    if not aim:
        return of_order(limit, _FLOPS)
    best = best_of(
        [
            lowest(x, range(min(low + 1, limit), limit + 1), system.n // 2, aim, 1 / _STEP)
            for x in families
        ],
        aim,
        unstable,
        value,
    )
    order = best.order
    while not good(best):
        best = best_of([best, of_order(order, _FLOPS / 4)], aim, unstable, value)
        if order == limit or (best.errors.max() <= aim and order > 2 * best.order):
            break  # in the second case the full model is most likely unstable too
        order = min(math.ceil(order / _STEP ** (1 if best.errors.max() <= aim else 4)), limit)
    step = _STEP
    while good(best) and (order := int(step * best.order)) > low and not reference.poll(order):
        smaller, halved = of_order(order, _FLOPS / 2), step != _STEP
        if good(smaller):
            best = smaller
        else:
            step = math.sqrt(_STEP)
        if halved or (best is not smaller and int(step * best.order) == order):
            break
    return best


def _descended(
    reference: Reference, start: Candidate, aim: float, flops: float, value: Callable[..., float]
) -> Candidate:
    """Rounds of descent, each in fresh coordinates, while they gain a per cent."""
    r, system, (fewest, restart, most) = start.order, reference.system, _EVALUATIONS
    terms, pairs = sum(map(len, (system.K, *system.N))), len(reference.pairs)
    entries = pairs**2 * system.p * system.m * sum(map(bool, system.N))
    cost = len(reference.points) * (6 * r**3 + _OVERHEAD[0]) + 6 * system.n**2 * r * terms
    affordable, before = flops / (cost + (24 * r + _OVERHEAD[1]) * entries), np.inf
    for left in range(int(np.clip(affordable, fewest, most)) * (affordable > 1), 0, -restart):
        if start.errors.max() <= aim or reference.poll(r) or (now := value(start)) > 0.99 * before:
            break
        start, before = descend(reference, start, min(left, restart), bool(aim)), now
    return start


def compressed(reference: Reference, order: int, weights: list[Array] | None = None) -> Array:
    """The leading directions of all X and Z, with a weight for each column at each frequency."""
    stacks = zip(reference.weighted(reference.sampled), weights or (1, 1), strict=True)

    def factor(side: tuple[Array, Any]) -> Array:
        scales = side[1] / np.linalg.norm(side[0], axis=(1, 2)).clip(TINY)[:, None]
        return gram_factor(side_by_side(side[0] * scales[:, None, :]), reference.real)

    factors = reference.team.map(factor, list(stacks))
    return reference.team.first(lambda: leading_directions(reference.pinned, *factors)[:, :order])


def reweighted(reference: Reference, order: int, aim: float = 0.0) -> Candidate:
    """The best of some compressions whose weights follow the errors of the one before, as in
    C. L. Lawson's method for best approximation (thesis, UCLA, 1961).

    Each input and output has its own weight, so a column that no output sees soon costs nothing.
    """
    weights = [np.ones(stack.shape[::2]) for stack in (reference.sampled.X, reference.sampled.Z)]
    found: list[tuple[float, Candidate]] = []
    for _ in range(_REWEIGHTINGS):
        reference.poll(order)
        V = compressed(reference, order, weights)
        misfit = reference.misfit(rom := reference.project(V, V))
        candidate = Candidate(Projection(V), rom, misfit.largest)
        if candidate.errors.max() <= aim:
            return candidate
        found.append((objective(misfit.frobenius, level=bool(aim))[0], candidate))
        if min(x for x, _ in found[-2:]) > min(x for x, _ in found):
            break
        # Without a common aim G1 counts half, so only its largest errors are to compete with G2's.
        blames = _blame(misfit, 0.5 if aim or reference.system.linear else 1.0)
        weights = [w * np.sqrt(e.clip(_LEAST_BLAME)) for w, e in zip(weights, blames, strict=True)]
    return min(found, key=lambda pair: pair[0])[1]


def _blame(misfit: Misfit, power: float) -> Iterator[Array]:
    """For X and for Z, by frequency and column: their errors, as shares of the largest; those of
    G1 to this ``power``.
    """
    reference, pairs = misfit.reference, misfit.reference.pairs
    E1, second = np.nan_to_num(np.abs(misfit.E1), posinf=0), []
    if misfit.E2 is not None:
        E2, m = np.nan_to_num(np.abs(misfit.E2), posinf=0), E1.shape[2]
        inputs = E2.max(axis=(0, 1)).reshape(E2.shape[2], E2.shape[3] // m, m).max(axis=1)
        second = [reference.joined(inputs)[pairs], reference.team.max(E2.max((2, 3), initial=0))]
    for side in (0, 1):
        blame = reference.joined(E1.max(axis=side + 1))
        blame = (blame / blame.max(initial=TINY)) ** power
        if second:
            nearest = np.interp(range(len(blame)), pairs, range(len(pairs))).round().astype(int)
            blame = np.maximum(blame, second[side][nearest] / second[side].max(initial=TINY))
        yield blame


def _balanced(reference: Reference) -> Family:
    """Balanced truncation with Gramians that are sums over the grid, weighted for the relative
    error (Willcox and Peraire, AIAA J. 40, 2002).
    """

    def bases() -> tuple[Array, Array]:
        K, omegas = reference.system.K, reference.points.omegas
        widths = np.gradient(omegas) if len(omegas) > 1 else np.ones(1)
        slopes = np.abs(reference.points.weights(K, 1)) * widths[:, None]
        mass = int(np.argmax((slopes * [la.norm(t.matrix, 1) for t in K]).max(axis=0)))
        P, Q = (
            gram_factor(side_by_side(x * np.sqrt(slopes[:, mass])[:, None, None]), reference.real)
            for x in reference.weighted(reference.sampled)
        )
        return balancing(reference.pinned, P, Q, K.terms[mass].matrix)

    V, W = reference.team.first(bases)
    return cache(lambda order: reference.candidate(V[:, :order], W[:, :order]))
