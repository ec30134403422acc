"""Finding the lowest order at which a family of projections meets an aim."""

import math
from collections.abc import Callable, Iterable
from functools import cache

from tbmor.automatic.measure import Candidate

_STRIDE = 1.25  # from one order to the next, until two enclose the aim
_BROKEN = 30.0  # times the error of a lower order; no regular candidate is so much worse
_MEANINGLESS = 1e4  # a relative error that says nothing about the orders below
_INSTABILITY = 100.0  # a stable candidate wins unless its error is this much larger

Family = Callable[[int], Candidate]


def lowest(
    family: Family, orders: range, start: int, aim: float, step: float, patient: bool = True
) -> Candidate:
    """Of the ``orders``, about the lowest whose errors are within ``aim``, to within a factor
    ``step``; or else the best that was tried.

    From the ``start`` two orders are found that enclose the aim, and the logarithm of the error
    is interpolated between them. Unless ``patient``, a breakdown on the way up ends the search.
    """
    family, errors = cache(family), {}

    def suffices(order: int) -> bool:
        errors[order] = float(family(order).errors.max())
        return errors[order] <= aim

    # Beyond some order the Gramians hold only noise, and truncations break down.
    high = min(max(start, orders[0]), orders[-1])
    while not suffices(high) and (half := high // 2) in orders:
        if family(half).errors.max() >= errors[high] < _MEANINGLESS:
            break
        high = half
    if errors[low := high] <= aim:
        while low > orders[0] and not aim < errors[low] < _MEANINGLESS:
            if suffices(low := max(int(low / _STRIDE), orders[0])):
                high = low
        low = max((order for order in errors if order < high), default=high)
    else:
        while high < orders[-1] and not suffices(
            high := min(math.ceil(high * _STRIDE), orders[-1])
        ):
            if patient or errors[high] < _BROKEN * errors[low]:
                low = high
            else:
                break
    while errors[high] <= aim and high > low * step + 1:
        share = math.log(errors[low] / aim) / math.log(errors[low] / (errors[high] + 1e-300))
        order = min(low + math.ceil((high - low) * min(max(share, 0.25), 0.75)), high - 1)
        low, high = (low, order) if suffices(order) else (order, high)
    return family(min(sorted(errors), key=lambda order: max(errors[order], aim)))


def best_of(
    candidates: Iterable[Candidate],
    aim: float,
    unstable: Callable[[Candidate], bool],
    value: Callable[[Candidate], float] = lambda x: x.errors.max(),
) -> Candidate:
    """Meeting the aim comes first, then stability, then a low order or a small ``value``."""

    def rank(candidate: Candidate, is_unstable: bool) -> tuple[float, ...]:
        if candidate.errors.max() <= aim:
            return (0, is_unstable, candidate.order)
        return (1, value(candidate) * _INSTABILITY**is_unstable)

    best, *others = sorted(candidates, key=lambda each: rank(each, False))
    bar = rank(best, bool(others) and unstable(best))
    for each in others:  # poles are dear, so only those that could win have them computed
        if rank(each, False) < bar and (own := rank(each, unstable(each))) < bar:
            best, bar = each, own
    return best
