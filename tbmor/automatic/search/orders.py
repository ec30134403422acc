"""The search for a small projection of the intermediate model. It runs on one rank."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from tbmor.automatic.search import stabilising, starts
from tbmor.automatic.search.polish import objective, polish
from tbmor.automatic.search.target import Candidate, Target
from tbmor.systems.matrices import Array

_FLOPS = 7e10  # for one descent; counted and not timed, so that results repeat
_RESTART = 20  # evaluations between fresh coordinates
_INSTABILITY = math.log(100)  # a stable candidate wins unless its error is this much larger
_STEP = 0.9  # from one order tried to the next
_NEIGHBOURS = 8  # spurious unstable poles come and go from one order to the next


def search(target: Target, limit: int, aim: float | None) -> Candidate:
    """The smallest projection found with errors below ``aim``, else the best of order ``limit``."""
    limit, searcher = min(limit, target.system.n), _Search(target, aim)
    return searcher.of_order(limit, _FLOPS) if aim is None else searcher.smallest(limit)


def quick_errors(target: Target, order: int) -> Array:
    """What plain compression reaches at this order: a few times the search's errors."""
    return target.candidate(starts.compressed(target)[:, :order]).misfit.largest


def quick_order(target: Target, aim: float) -> int:
    """About the order at which plain compression reaches ``aim``."""
    V = starts.compressed(target)
    return _bisect(V.shape[1], lambda r: target.candidate(V[:, :r]).misfit.largest.max() <= aim)


def _bisect(high: int, suffices: Callable[[int], bool]) -> int:
    """The lowest order that suffices, to within a step, given that ``high`` does."""
    low = 0
    while high > low / _STEP + 1:
        order = (max(low, high // 2) + high) // 2
        low, high = (low, order) if suffices(order) else (order, high)
    return high


class _Search:
    def __init__(self, target: Target, aim: float | None) -> None:
        self.target, self.aim = target, aim
        # Where one side guarantees stability, the other is not worth the risk.
        self.balanced = (
            None if stabilising.dissipative(target.system) else stabilising.balanced(target)
        )

    def smallest(self, limit: int) -> Candidate:
        target = self.target
        best = target.candidate(starts.greedy(target, limit, self.aim))
        if balanced := self.balanced:
            order = _bisect(limit, lambda r: self._meets(balanced(r)))
            best = self._best([best, *self._near(order, limit)])
        order = best.order
        while not self._good(best):
            best = self._best([best, self.of_order(order, _FLOPS / (1 if order == limit else 4))])
            if order == limit or (self._meets(best) and order > 2 * best.order + 4):
                break  # in the second case the full model is most likely unstable too
            order = min(math.ceil(order / _STEP), limit)
        return self._shrunk(best) if self._good(best) else best

    def _shrunk(self, best: Candidate) -> Candidate:
        """Lower the order while the aim is met: by bisection with compression, then by descent."""

        def compression_suffices(order: int) -> bool:
            nonlocal best
            found = next(filter(self._good, starts.reweighted(self.target, order)), None)
            best = found or best
            return found is not None

        _bisect(best.order, compression_suffices)
        for _ in range(2):
            order = int(_STEP * best.order)
            if not order or not self._good(smaller := self.of_order(order, _FLOPS / 2)):
                break
            best = smaller
        return best

    def of_order(self, order: int, flops: float) -> Candidate:
        """Improve the best one-sided start, and two-sided ones if stability is not guaranteed."""
        target = self.target
        if order >= target.system.n:
            return target.candidate(np.eye(order, dtype=float if target.real else complex))
        found = list(starts.reweighted(target, order))
        if (V := starts.greedy(target, order, None)).shape[1] == order:
            found.append(target.candidate(V))
        best = self._descend(min(found, key=self._value), flops)
        if self.balanced:
            near = [each for each in self._near(order, target.system.n) if each.order == order]
            if best.unstable and (stable := stabilising.in_lyapunov_norm(target, best.V)):
                near.append(stable)
            best = self._best([best, *(self._descend(start, flops / len(near)) for start in near)])
        return best

    def _near(self, order: int, limit: int) -> Iterator[Candidate]:
        """Balanced truncations from this order up, and their stable parts, until one is good."""
        assert self.balanced is not None
        for r in range(order, min(order + _NEIGHBOURS, limit) + 1):
            candidate = self.balanced(r)
            part = stabilising.stable_part(self.target, candidate)
            yield from [candidate] if part is candidate else [candidate, part]
            if self._good(part):
                return

    def _descend(self, start: Candidate, flops: float) -> Candidate:
        """The best of the start and of what some rounds of descent make of it."""
        r, system, q = start.order, self.target.system, len(self.target.grid)
        entries = 0 if start.misfit.E2 is None else start.misfit.E2.size
        cost = q * (6 * r**3 + 3e6) + (24 * r + 300) * entries
        cost += 6 * system.n**2 * r * (len(system.K) + sum(map(len, system.N)))
        found = [start]
        for left in range(int(np.clip(flops / cost, 8, 10 * _RESTART)), 0, -_RESTART):
            if self._meets(found[-1]):
                break
            found.append(polish(self.target, found[-1], min(left, _RESTART), level=bool(self.aim)))
            if self._value(found[-1]) > self._value(found[-2]) - 0.01:
                break
        return self._best(found)

    def _value(self, candidate: Candidate) -> float:
        return objective(candidate, level=bool(self.aim))[0]

    def _meets(self, candidate: Candidate) -> bool:
        return self.aim is not None and candidate.misfit.largest.max() <= self.aim

    def _good(self, candidate: Candidate) -> bool:
        return self._meets(candidate) and not candidate.unstable

    def _best(self, candidates: Iterable[Candidate]) -> Candidate:
        """Meeting the aim comes first, then stability, then size or accuracy."""

        def rank(candidate: Candidate) -> tuple[float, ...]:
            if self._meets(candidate):
                return (0, candidate.unstable, candidate.order)
            return (1, self._value(candidate) + _INSTABILITY * candidate.unstable)

        return min(candidates, key=rank)
