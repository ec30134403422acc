"""The search for a small projection of the intermediate model.

Its starts and orders are dealt to the ranks, and a lone descent is shared among them. But for
rounding, the result is the one that a single rank would find.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import islice, takewhile
from typing import Any

import numpy as np

from tbmor.automatic.search import stabilising
from tbmor.automatic.search.crew import Crew, Job
from tbmor.automatic.search.target import Candidate, Helpers, Target
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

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


Bases = tuple[Array, Array | None]  # V, and W unless it is V: what travels of a candidate


def search(
    team: Team, make_target: Callable[[], Target], limit: int, aim: float | None, dealing: bool
) -> tuple[BilinearSystem, Array, Array | None, Array]:
    """The smallest projection found with errors below ``aim``, else the best of order ``limit``:
    the model, its bases and its errors. Collective.
    """

    def lead(searcher: _Search) -> tuple[BilinearSystem, Array, Array | None, Array]:
        order = min(limit, searcher.target.system.n)
        best = searcher.of_order(order, _FLOPS) if aim is None else searcher.smallest(order)
        return best.rom, *best.bases, best.errors

    crew: Crew[_Search] = Crew(team, lambda: _Search(make_target(), aim, crew), dealing)
    return crew.led_by(lead)


def quick_order(target: Target, aim: float) -> int:
    """About the order at which a first guess reaches ``aim``."""
    return _gallop(target, target.system.n, lambda r: target.quick(r).errors.max() <= aim)


def balanced_order(target: Target, limit: int, aim: float, error: Callable[[int], float]) -> int:
    """About the lowest order at which balanced truncation has an ``error`` below ``aim``.

    Beyond some order the Gramians hold only noise, and truncations break down. So an order that
    is hopeless, after a lower one was not, is first taken to be too high.
    """
    error = cache(error)
    hopeful: list[int] = []

    def high_enough(order: int) -> bool:
        if error(order) > _HOPE * aim:
            return any(lower < order for lower in hopeful)
        hopeful.append(order)
        return error(order) <= aim

    order = _gallop(target, limit, high_enough)
    if order == limit or error(order) <= aim:
        return order
    return _gallop(target, limit, lambda r: error(r) <= aim)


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


def _bases_from(searcher: "_Search", method: Callable[..., Any], *arguments: Any) -> Bases | None:
    found = method(searcher, *arguments)
    return found.bases if found else None


def _on_target(searcher: "_Search", method: Callable[..., Any], *arguments: Any) -> Any:
    return method(searcher.target, *arguments)


class _Search:
    def __init__(self, target: Target, aim: float | None, crew: "Crew[_Search]") -> None:
        self.target, self.aim, self.balanced = target, aim, target.balanced()
        self._crew = crew
        self._found_ahead: dict[Job, Bases | None] = {}

    def _dealt(self, jobs: list[Job]) -> list[Candidate]:
        """What these methods find, each on a rank of its own if there are enough."""
        if self._crew.free == 1:
            return [x for method, *arguments in jobs if (x := method(self, *arguments))]
        found = self._crew.deal([(_bases_from, *job) for job in jobs])
        return [self.target.candidate(*bases) for bases in found if bases]

    def _ahead(self, job: Job, *likely: Job) -> Candidate | None:
        """What one job finds. Spare ranks meanwhile do those that are ``likely`` to follow."""
        if job not in self._found_ahead:
            jobs = [job, *(x for x in likely if x not in self._found_ahead)][: self._crew.free]
            if len(jobs) == 1:
                return job[0](self, *job[1:])
            found = self._crew.deal([(_bases_from, *each) for each in jobs])
            self._found_ahead |= zip(jobs, found, strict=True)
        bases = self._found_ahead[job]
        return self.target.candidate(*bases) if bases else None

    def smallest(self, limit: int) -> Candidate:
        target, found = self.target, []
        if balanced := self.balanced:
            order = balanced_order(
                target, limit, self.aim or 0, lambda r: balanced(r, False).errors.max()
            )
            found = list(self._near(order, limit))
        bound = min([limit, *(each.order for each in found if self._good(each))])
        best = self._best([target.candidate(target.greedy(bound, self.aim)), *found])
        order = best.order
        while not self._good(best):
            orders = (order, min(math.ceil(order / _STEP), limit))
            jobs = [(_Search.of_order, r, _FLOPS if r == limit else _WHILE_GROWING) for r in orders]
            best = self._best(filter(None, [best, self._ahead(*dict.fromkeys(jobs))]))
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
        jobs, order = [], best.order
        for _ in range(_SHRINKINGS if descends or self.balanced else 0):
            if (order := int(_STEP * order)) >= max(self.target.pinned.shape[1], 1):
                jobs.append((_Search.of_order, order, _WHILE_SHRINKING))
        for i in range(len(jobs)):
            smaller = None if self.target.hurried else self._ahead(*jobs[i:])
            if not smaller or not self._good(smaller):
                break
            best = smaller
        return best

    def of_order(self, order: int, flops: float) -> Candidate:
        """Improve the best one-sided start, and two-sided ones if the target offers them."""
        target = self.target
        if order >= target.system.n:
            return target.candidate(np.eye(order, dtype=float if target.real else complex))
        starts = self._dealt([(_Search._compressed, order), (_Search._greedy, order)])
        best = self._descend(min(starts, key=self._value), flops)
        if self.balanced:
            near = [each for each in self._near(order, target.system.n) if each.order == order]
            if best.unstable and (stable := stabilising.in_lyapunov_norm(target, best.V)):
                near.append(stable)
            jobs = [(_Search._descended, start.bases, flops / len(near)) for start in near]
            best = self._best([best, *self._dealt(jobs)])
        return best

    def _compressed(self, order: int) -> Candidate:
        return min(self.target.compressions(order), key=self._value)

    def _greedy(self, order: int) -> Candidate | None:
        V = self.target.greedy(order, None)
        return self.target.candidate(V) if V.shape[1] == order else None

    def _descended(self, start: Bases, flops: float) -> Candidate:
        return self._descend(self.target.candidate(*start), flops)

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
        crew = self._crew
        helpers = Helpers(crew.free, lambda jobs: crew.deal([(_on_target, *job) for job in jobs]))
        for left in range(int(np.clip(affordable, *_EVALUATIONS)), 0, -_RESTART):
            if self._meets(found[-1]) or affordable < 1 or self.target.hurried:
                break
            steps = min(left, _RESTART)
            found.append(self.target.descend(found[-1], steps, bool(self.aim), helpers))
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
