"""The search for a small projection of the intermediate model. It runs on one rank."""

import math
from collections.abc import Iterator

import numpy as np

from tbmor.automatic import starts
from tbmor.automatic.polish import objective, polish
from tbmor.automatic.target import Candidate, Target
from tbmor.systems.matrices import Array

_FLOPS = 7e10  # for the descent of one search; counted and not timed, so that results repeat
_RESTART = 20  # evaluations between fresh coordinates
_INSTABILITY = math.log(100)  # a stable candidate wins unless its error is this much larger
_STEP = 0.9  # from one order tried to the next


def search(target: Target, limit: int, aim: float | None) -> Candidate:
    """The smallest projection found with errors below ``aim``, else the best of order ``limit``."""
    limit = min(limit, target.system.n)
    if aim is None:
        return best_of_order(target, limit, None, _FLOPS)
    best = target.candidate(starts.greedy(target, limit, aim))
    if _meets(best, aim) and not best.unstable:
        return _shrunk(target, best, aim)
    for order in _growing(best.order, limit):
        if _meets(best, aim) and order > 2 * best.order + 4:
            break  # most likely the full model is unstable too
        other = best_of_order(target, order, aim, _FLOPS / (1 if order == limit else 4))
        best = min(best, other, key=lambda candidate: _rank(candidate, aim))
        if _meets(best, aim) and not best.unstable:
            return _shrunk(target, best, aim)
    return best


def _shrunk(target: Target, best: Candidate, aim: float) -> Candidate:
    """Lower the order while the aim is met: by bisection with compression, then by descent."""
    low = 0
    while best.order > low / _STEP + 1:
        order = (max(low, best.order // 2) + best.order) // 2
        good = (c for c in starts.reweighted(target, order) if _meets(c, aim) and not c.unstable)
        if smaller := next(good, None):
            best = smaller
        else:
            low = order
    for _ in range(2):
        order = int(_STEP * best.order)
        smaller = best_of_order(target, order, aim, _FLOPS / 2) if order else None
        if smaller is None or not _meets(smaller, aim) or smaller.unstable:
            break
        best = smaller
    return best


def best_of_order(target: Target, order: int, aim: float | None, flops: float) -> Candidate:
    """Improve the best one-sided start, and turn to two-sided ones if that ends unstable."""
    if order >= target.system.n:
        return target.candidate(np.eye(order, dtype=float if target.real else complex))
    level = aim is not None
    found = list(starts.reweighted(target, order))
    if (V := starts.greedy(target, order, None)).shape[1] == order:
        found.append(target.candidate(V))
    start = min(found, key=lambda candidate: objective(candidate, level=level)[0])
    found = [start, *_descent(target, start, aim, flops)]
    if found[-1].unstable:
        pairs = [
            starts.balanced(target, order),
            (found[-1].V, starts.stabilising(target, found[-1].V)),
        ]
        for V, W in pairs:
            if W is not None:
                found += [start := target.candidate(V, W), *_descent(target, start, aim, flops / 2)]
    return min(found, key=lambda candidate: _rank(candidate, aim))


def quick_errors(target: Target, order: int) -> Array:
    """What plain compression reaches at this order: a few times the search's errors."""
    return target.candidate(starts.compressed(target)[:, :order]).misfit.largest


def quick_order(target: Target, aim: float) -> int:
    """About the order at which plain compression reaches ``aim``."""
    V = starts.compressed(target)
    low, high = 1, V.shape[1]
    while high > 1.1 * low + 1:
        middle = (low + high) // 2
        low, high = (
            (low, middle) if _meets(target.candidate(V[:, :middle]), aim) else (middle, high)
        )
    return high


def _descent(
    target: Target, start: Candidate, aim: float | None, flops: float
) -> Iterator[Candidate]:
    r, system = start.order, target.system
    entries = 0 if start.misfit.E2 is None else start.misfit.E2.size
    cost = 6 * len(target.grid) * r**3 + (24 * r + 300) * entries + 3e6 * len(target.grid)
    cost += 6 * system.n**2 * r * (len(system.K) + sum(map(len, system.N)))
    left, value = int(np.clip(flops / cost, 8, 10 * _RESTART)), np.inf
    while left > 0 and not (aim and _meets(start, aim)):
        start = polish(target, start, min(left, _RESTART), level=aim is not None)
        yield start
        left, before, value = left - _RESTART, value, objective(start, level=aim is not None)[0]
        if value > before - 0.01:
            break


def _growing(order: int, limit: int) -> Iterator[int]:
    while order < limit:
        yield order
        order = math.ceil(order / _STEP)
    yield limit


def _meets(candidate: Candidate, aim: float) -> bool:
    return bool(candidate.misfit.largest.max() <= aim)


def _rank(candidate: Candidate, aim: float | None) -> tuple[float, ...]:
    """Lower is better: meeting the aim comes first, then stability, then size or accuracy."""
    if aim and _meets(candidate, aim):
        return (0, candidate.unstable, candidate.order)
    return (1, objective(candidate, level=aim is not None)[0] + _INSTABILITY * candidate.unstable)
