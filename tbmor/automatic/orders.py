"""Choosing among candidates: the smallest of a family that meets an aim, and the best of some."""

import math
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple

from tbmor.automatic.measure import Candidate
from tbmor.systems.matrices import TINY

_STRIDE = 1.25  # from one order to the next, until two enclose the aim
_BROKEN = 30.0  # times the error of a lower order; no regular candidate is so much worse
_MEANINGLESS = 1e4  # a relative error that says nothing about the orders below
_LEAST_SHARE = 0.25  # of an interval of orders, which each step of the interpolation cuts off
_INSTABILITY = 100.0  # short of the aim, a stable candidate wins unless it is this much worse

# A family, as the function that gives its candidate of each order. The error falls with the order,
# until the snapshots hold only noise. Beyond that a two-sided projection may *break down*, with
# errors of any size.
Family = Callable[[int], Candidate]


def lowest(
    family: Family, orders: range, start: int, aim: float, step: float, patient: bool = True
) -> Candidate:
    """About the smallest candidate of a family that meets the aim; or else the best one tried.

    Two orders are found that enclose the aim, and the logarithm of the error is interpolated
    between them.

    Args:
        family: Where the candidates come from.
        orders: Those that are allowed.
        start: The order to try first.
        aim: The largest error that is allowed.
        step: The result may exceed the lowest order that would do by this factor.
        patient: Whether to try still higher orders after one has broken down.
    """
    trials = _Trials(family, orders, aim)
    order = trials.below_breakdown(min(max(start, orders[0]), orders[-1]))
    if trials.meets_aim(order):
        low, high = trials.enclose_downwards(order)
    else:
        low, high = trials.enclose_upwards(order, patient=patient)
    while trials.meets_aim(high) and high > low * step + 1:
        order = trials.interpolate(low, high)
        if trials.meets_aim(order):
            high = order
        else:
            low = order
    return trials.best()


class _Trials:
    """The candidates of a family, each made when it is first asked for."""

    def __init__(self, family: Family, orders: range, aim: float) -> None:
        self._family = family
        self._orders = orders
        self._aim = aim
        self._tried: dict[int, Candidate] = {}

    def error(self, order: int) -> float:
        if order not in self._tried:
            self._tried[order] = self._family(order)
        return float(self._tried[order].errors.max())

    def meets_aim(self, order: int) -> bool:
        return self.error(order) <= self._aim

    def below_breakdown(self, order: int) -> int:
        """Halve an order that misses the aim, until that makes a meaningful error no smaller."""
        while not self.meets_aim(order) and order // 2 in self._orders:
            error = self.error(order)
            if error < _MEANINGLESS and error <= self.error(order // 2):
                break
            order //= 2
        return order

    def enclose_downwards(self, high: int) -> tuple[int, int]:
        """From an order that meets the aim: one that misses it, and the next above that meets it.
        The two are equal if even the lowest order meets it.
        """
        order = high
        while order > self._orders[0]:
            order = max(int(order / _STRIDE), self._orders[0])
            if self.meets_aim(order):
                high = order
            elif self.error(order) < _MEANINGLESS:
                break
        return max((order for order in self._tried if order < high), default=high), high

    def enclose_upwards(self, low: int, *, patient: bool) -> tuple[int, int]:
        """The same from an order that misses the aim. If none meets it, nor does the second."""
        high = low
        while high < self._orders[-1]:
            high = min(math.ceil(high * _STRIDE), self._orders[-1])
            if self.meets_aim(high):
                break
            if not patient and self.error(high) >= _BROKEN * self.error(low):
                break
            low = high
        return low, high

    def interpolate(self, low: int, high: int) -> int:
        """An order strictly between two that enclose the aim."""
        needed = math.log(self.error(low) / self._aim)
        gained = math.log(self.error(low) / max(self.error(high), TINY))
        share = min(max(needed / gained, _LEAST_SHARE), 1 - _LEAST_SHARE)
        return min(low + math.ceil((high - low) * share), high - 1)

    def best(self) -> Candidate:
        """The smallest that meets the aim, or else the most accurate."""
        order = min(sorted(self._tried), key=lambda order: max(self.error(order), self._aim))
        return self._tried[order]


class _Tier(IntEnum):
    MEETS_AIM = 0
    MEETS_AIM_BUT_UNSTABLE = 1
    MISSES_AIM = 2


class _Standing(NamedTuple):
    """Of a candidate among others. The least is the best."""

    tier: _Tier
    size: float  # the order if the aim is met, and otherwise the error

    def if_unstable(self) -> "_Standing":
        if self.tier is _Tier.MISSES_AIM:
            return _Standing(self.tier, _INSTABILITY * self.size)
        return _Standing(_Tier.MEETS_AIM_BUT_UNSTABLE, self.size)


def _largest_error(candidate: Candidate) -> float:
    return float(candidate.errors.max())


def best_of(
    candidates: Iterable[Candidate],
    aim: float,
    unstable: Callable[[Candidate], bool],
    value: Callable[[Candidate], float] = _largest_error,
) -> Candidate:
    """Meeting the aim comes first, then stability, and then a low order.

    Args:
        candidates: At least one. Of equals, the first wins.
        aim: The largest error that is allowed.
        unstable: Tells of a candidate. Poles are dear, so it is asked only of those that could win.
        value: The error by which candidates that miss the aim are compared.
    """

    def if_stable(candidate: Candidate) -> _Standing:
        if candidate.meets(aim):
            return _Standing(_Tier.MEETS_AIM, candidate.order)
        return _Standing(_Tier.MISSES_AIM, value(candidate))

    contenders = [(if_stable(candidate), candidate) for candidate in candidates]
    contenders.sort(key=lambda contender: contender[0])
    winner = contenders[0][1]
    if len(contenders) == 1:
        return winner
    to_beat = _Standing(_Tier.MISSES_AIM, math.inf)
    for standing, candidate in contenders:
        if standing >= to_beat:
            break
        if unstable(candidate):
            standing = standing.if_unstable()
        if standing < to_beat:
            winner = candidate
            to_beat = standing
    return winner
