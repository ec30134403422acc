"""The search for a small projection of the intermediate model. It runs on one rank."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, takewhile

import numpy as np

from tbmor.automatic.search import stabilising
from tbmor.automatic.search.target import Candidate, Target

_FLOPS = 7e10  # for a descent at the final order: a few seconds, but counted so that results repeat
_WHILE_GROWING, _WHILE_SHRINKING = _FLOPS / 4, _FLOPS / 2  # for each of several orders
_RESTART = 20  # evaluations between fresh coordinates
_EVALUATIONS = (8, 10 * _RESTART)  # fewer give L-BFGS no curvature; more gain under a per cent
_OVERDRAFT = 4  # times its budget that so short a descent may cost, to save a few states
_LEAST_GAIN = 0.01  # in the logarithm of the error, for a further round of descent
_INSTABILITY = math.log(100)  # a stable candidate wins unless its error is this much larger
_STEP = 0.9  # from one order tried to the next
_LEAP = 4  # steps at once, while the error is far from the aim
_NEIGHBOURS = 8  # spurious unstable poles come and go from one order to the next
_HOPE = 30.0  # other weights of the snapshots gain less than this on the first
_SHRINKINGS = 2  # descent gains about two steps of the order on compression


def search(target: Target, limit: int, aim: float | None) -> Candidate:
    """The smallest projection found with errors below ``aim``, else the best of order ``limit``."""
    limit, searcher = min(limit, target.system.n), _Search(target, aim)
    return searcher.of_order(limit, _FLOPS) if aim is None else searcher.smallest(limit)


def quick_order(target: Target, aim: float) -> int:
    """About the order at which a first guess reaches ``aim``."""
    return _gallop(target, target.system.n, lambda r: target.quick(r).errors.max() <= aim)


def _gallop(target: Target, high: int, suffices: Callable[[int], bool]) -> int:
    """The lowest order up to ``high`` that suffices, from below, where candidates are cheap."""
    low, order = target.pinned.shape[1], target.pinned.shape[1] + _NEIGHBOURS
    while order < high and not suffices(order):
        low, order = order, 2 * order
    return _bisect(low, min(order, high), suffices)


def _bisect(low: int, high: int, suffices: Callable[[int], bool]) -> int:
    """The lowest order above ``low`` that suffices, to within a step, given that ``high`` does."""
    while high > low / _STEP + 1:
        order = (max(low, high // 2) + high) // 2
        low, high = (low, order) if suffices(order) else (order, high)
    return high


class _Search:
    def __init__(self, target: Target, aim: float | None) -> None:
        self.target, self.aim, self.balanced = target, aim, target.balanced()

    def smallest(self, limit: int) -> Candidate:
        target, found = self.target, []
        if balanced := self.balanced:
            order = _gallop(target, limit, lambda r: self._meets(balanced(r, False)))
            found = list(self._near(order, limit))
        bound = min([limit, *(each.order for each in found if self._good(each))])
        best = self._best([target.candidate(target.greedy(bound, self.aim)), *found])
        order = best.order
        while not self._good(best):
            best = self._best(
                [best, self.of_order(order, _FLOPS if order == limit else _WHILE_GROWING)]
            )
            if order == limit or (self._meets(best) and order > 2 * best.order + _NEIGHBOURS):
                break  # in the second case the full model is most likely unstable too
            step = _STEP if self._hopeful(best) and not target.hurried else _STEP**_LEAP
            order = min(math.ceil(order / step), limit)
        return self._shrunk(best) if self._good(best) else best

    def _shrunk(self, best: Candidate) -> Candidate:
        """Lower the order while the aim is met: by bisection with compression, then by descent."""
        cost = self.target.descent_cost(best)
        descends = cost * _EVALUATIONS[0] <= _OVERDRAFT * _WHILE_SHRINKING
        tries = None if descends or cost == np.inf else 1  # reweighting costs as much as descent

        def compression_suffices(order: int) -> bool:
            nonlocal best
            hopeful = takewhile(self._hopeful, islice(self.target.compressions(order), tries))
            found = next(filter(self._good, hopeful), None)
            best = found or best
            return found is not None

        if best.W is best.V and not self.target.hurried:
            _bisect(self.target.pinned.shape[1], best.order, compression_suffices)
        for _ in range(_SHRINKINGS if descends or self.balanced else 0):
            order = int(_STEP * best.order)
            if order < max(self.target.pinned.shape[1], 1) or self.target.hurried:
                break
            if not self._good(smaller := self.of_order(order, _WHILE_SHRINKING)):
                break
            best = smaller
        return best

    def of_order(self, order: int, flops: float) -> Candidate:
        """Improve the best one-sided start, and two-sided ones if the target offers them."""
        target = self.target
        if order >= target.system.n:
            return target.candidate(np.eye(order, dtype=float if target.real else complex))
        found = list(target.compressions(order))
        if (V := target.greedy(order, None)).shape[1] == order:
            found.append(target.candidate(V))
        best = self._descend(min(found, key=self._value), flops)
        if self.balanced:
            near = [each for each in self._near(order, target.system.n) if each.order == order]
            if best.unstable and (stable := stabilising.in_lyapunov_norm(target, best.V)):
                near.append(stable)
            best = self._best([best, *(self._descend(start, flops / len(near)) for start in near)])
        return best

    def _near(self, order: int, limit: int) -> Iterator[Candidate]:
        """Balanced truncations from this order up, and their stable parts, until one is stable."""
        assert self.balanced is not None
        for r in range(order, min(order + _NEIGHBOURS, limit) + 1):
            candidate = self.balanced(r, True)
            part = stabilising.stable_part(self.target, candidate)
            yield from [candidate] if part is candidate else [candidate, part]
            if self._good(part) or not candidate.unstable:
                return

    def _descend(self, start: Candidate, flops: float) -> Candidate:
        """The best of the start and of what some rounds of descent make of it."""
        affordable, found = flops / self.target.descent_cost(start), [start]
        for left in range(int(np.clip(affordable, *_EVALUATIONS)), 0, -_RESTART):
            if self._meets(found[-1]) or affordable < 1 or self.target.hurried:
                break
            found.append(self.target.descend(found[-1], min(left, _RESTART), bool(self.aim)))
            if self._value(found[-1]) > self._value(found[-2]) - _LEAST_GAIN:
                break
        return self._best(found)

    def _value(self, candidate: Candidate) -> float:
        return self.target.value(candidate, bool(self.aim))

    def _meets(self, candidate: Candidate) -> bool:
        return self.aim is not None and candidate.errors.max() <= self.aim

    def _hopeful(self, candidate: Candidate) -> bool:
        return candidate.errors.max() <= _HOPE * (self.aim or 0)

    def _good(self, candidate: Candidate) -> bool:
        return self._meets(candidate) and not candidate.unstable

    def _best(self, candidates: Iterable[Candidate]) -> Candidate:
        """Meeting the aim comes first, then stability, then size or accuracy."""

        def rank(candidate: Candidate, unstable: bool) -> tuple[float, ...]:
            if self._meets(candidate):
                return (0, unstable, candidate.order)
            return (1, self._value(candidate) + _INSTABILITY * unstable)

        ranked = sorted(candidates, key=lambda each: rank(each, False))
        best = ranked[0]
        for each in ranked[1:]:  # poles are dear, so only those that could win have them computed
            bar = rank(best, best.unstable)
            if rank(each, False) < bar and rank(each, each.unstable) < bar:
                best = each
        return best
