"""How accurate a model's outputs have to be for the sake of its results.

An error e in an output changes a result by at most e times the formula's largest slope in that
output. Interval arithmetic bounds that slope over all values that the inputs and outputs take. The
errors of several outputs add up, but under a maximum or a minimum only the largest counts.

A result such as sqrt(x) at x = 0 is *singular*: it has no such bound. A typical slope then sets the
aim, and intervals around its steepest points tell whether that was enough.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tbmor.systems.formulas import Formula, evaluated, slopes_of
from tbmor.systems.intervals import Interval, enclosure, largest_size
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.system import BilinearSystem

_NOISE = 1e-9  # of an output's size: a result that moves by less may be only its rounding
_RESOLUTION = 1e-6  # the lowest tolerance that such a result should meet
_BISECTIONS = 40  # of a passage, which leaves 1e-12 of its length


def by_output_and_result(system: BilinearSystem, values: Any, hidden: float) -> tuple[Array, Array]:
    """From a value for each of the ``delivered_ports``, one for each row of C and each result."""
    shown = np.count_nonzero(system.shown)
    rows = np.full(system.p, hidden)
    rows[system.shown] = values[:shown]
    return rows, np.asarray(values[shown:], float)


def by_row(system: BilinearSystem, errors: Array) -> Array:
    """From errors of the ``delivered_ports`` and last of a field, those of the rows of C and of the
    field. A hidden row has none.
    """
    return np.r_[by_output_and_result(system, errors[:-1], hidden=0.0)[0], errors[-1]]


def values_of_results(system: BilinearSystem, u: Array, y: Array) -> Array:
    """For rows of channels and of outputs."""
    return system.delivered(u, y)[..., np.count_nonzero(system.shown) :]


def full_scales_of_results(system: BilinearSystem, u: Array, y: Array) -> Array:
    """As for an output: the smaller of the peak and the swing over these rows. A result that is
    constant counts by its peak, or by a size against which the outputs' rounding is negligible.
    """
    values = values_of_results(system, u.real, y.real)
    values = np.where(np.isfinite(values), values, np.nan)
    peaks = np.fmax.reduce(np.abs(values), initial=0.0)
    swings = np.fmax.reduce(values, initial=-np.inf) - np.fmin.reduce(values, initial=np.inf)
    noise = _bound_over(system, u, y).of_results(_NOISE * np.abs(y).max(axis=0)[:, None])[:, 0]
    of_constant = np.maximum(peaks, noise / _RESOLUTION)
    return np.where(swings > noise, np.minimum(peaks, swings), of_constant).clip(TINY)


def output_limits(system: BilinearSystem, u: Array, y: Array, allowed: Array) -> Array:
    """For each output, an error that it may have; infinite if no result depends on it.

    Parameters
    ----------
    u, y
        Rows of channels and rows of outputs, as many of each, that span the values which occur.
    allowed
        The error that each result may have. The outputs that a result needs share it equally.
    """
    bound = _bound_over(system, u, y)
    limits = np.full(system.p, np.inf)
    for k, slopes in enumerate(bound.of_results(np.eye(system.p))):
        needed = slopes > 0
        if not needed.any():
            continue
        # An error of 1 / slope in any one output moves the result by at most one. All of them
        # together move it by the total: their count for a sum, and one for a maximum.
        unit_errors = np.zeros(system.p)
        unit_errors[needed] = 1 / slopes[needed]
        total = bound.of_results(unit_errors[:, None])[k, 0]
        limits[needed] = np.minimum(limits, allowed[k] * unit_errors / total)[needed]
    return limits


def bounds_on_results(system: BilinearSystem, u: Array, y: Array, errors: Array) -> Array:
    """How far these errors of the outputs can move each result, within the span of these rows."""
    return _bound_over(system, u, y).of_results(errors[:, None])[:, 0]


def singular_results(system: BilinearSystem, u: Array, y: Array) -> Array:
    """Marks the results for which :func:`bounds_on_results` does not hold, since they are undefined
    or may be infinitely steep within the span of these rows.
    """
    steep = np.isinf(_steepness(system, _span(system, u, y), 1)[:, 0])
    return steep | ~np.isfinite(values_of_results(system, u, y)).all(axis=0)


def bound_on_singular(system: BilinearSystem, k: int, u: Array, y: Array, errors: Array) -> float:
    """How far these errors of the outputs can move the result k, where it is steepest.

    The outputs pass from each row to the next, so they may cross a singular point that no row
    shows. Bisection finds the steepest point of each such passage. The bound is infinite if the
    errors can leave the result undefined there.
    """
    u = u.real[1:]
    start = y.real[:-1]
    end = y.real[1:]

    def steepness(a: Array, b: Array) -> Array:
        ranges = _boxes(system, u, np.minimum(a, b), np.maximum(a, b))
        return _steepness(system, ranges, len(u))[k, :, None]

    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        in_first_half = steepness(start, middle) >= steepness(middle, end)
        start = np.where(in_first_half, start, middle)
        end = np.where(in_first_half, middle, end)

    name = list(system.results)[k]
    reach = errors + np.abs(end - start)
    low, high = _boxes(system, u, end - reach, end + reach)[name]
    below, value, above = (values_of_results(system, u, end + x)[:, k] for x in (-reach, 0, reach))
    if not np.isfinite(np.r_[low, high, below, value, above]).all():
        return np.inf
    return float(np.maximum(high - value, value - low).max())


def gaps_of_results(system: BilinearSystem, u: Array, exact: Array, reduced: Array) -> Array:
    """By row and result, how far it is off with the ``reduced`` outputs. That is infinite where
    only they leave it undefined, and NaN where the ``exact`` outputs do.
    """
    with np.errstate(all="ignore"):
        values = values_of_results(system, u, exact)
        gaps = np.abs(values_of_results(system, u, reduced) - values)
    return np.where(np.isfinite(values), np.where(np.isnan(gaps), np.inf, gaps), np.nan)


def _span(system: BilinearSystem, u: Array, y: Array) -> dict[str, Interval]:
    """By name, an interval that holds the values of all these rows."""
    values = system.values_by_name(u.real, y.real)
    ranges = {name: (np.min(x), np.max(x)) for name, x in values.items()}
    for port in system.output_ports:  # so that rounding does not hide a singular point
        low, high = ranges[port.name]
        noise = _NOISE * max(abs(low), abs(high))
        ranges[port.name] = low - noise, high + noise
    return _with_formulas(system, ranges)


def _boxes(system: BilinearSystem, u: Array, low: Array, high: Array) -> dict[str, Interval]:
    """By name, an interval for each row of channels u, with outputs from ``low`` to ``high``."""
    ranges = {x.name: (u[:, j], u[:, j]) for j, x in enumerate(system.channels)}
    ranges |= {x.name: (low[:, i], high[:, i]) for i, x in enumerate(system.output_ports)}
    return _with_formulas(system, ranges)


def _with_formulas(system: BilinearSystem, ranges: Mapping[str, Interval]) -> dict[str, Interval]:
    found = dict(ranges)
    with np.errstate(all="ignore"):
        for name, formula in system.formulas_of_results.items():
            found[name] = enclosure(formula, found)
    return found


def _steepness(system: BilinearSystem, ranges: Mapping[str, Interval], count: int) -> Array:
    """By result and by each of ``count`` boxes: how far errors of one in all outputs move it."""
    bound = _ErrorBound(system, lambda slope: largest_size(slope, ranges))
    with np.errstate(all="ignore"):
        moved = bound.of_results(np.ones((system.p, count)))
    return np.where(np.isnan(moved), np.inf, moved)


def _bound_over(system: BilinearSystem, u: Array, y: Array) -> "_ErrorBound":
    """For the span of these rows. A slope that has no bound there counts with its median."""
    ranges = _span(system, u, y)
    values = system.values_by_name(u.real, y.real)

    def size_of(slope: Formula) -> float:
        with np.errstate(all="ignore"):
            bound = float(largest_size(slope, ranges))
            if np.isfinite(bound):
                return bound
            seen = np.abs(np.atleast_1d(evaluated(slope, values)))
        seen = seen[np.isfinite(seen) & (seen > 0)]
        return float(np.median(seen)) if len(seen) else 0.0

    return _ErrorBound(system, size_of)


class _ErrorBound:
    """Carries errors through the formulas. ``size_of`` gives the size of a slope's formula."""

    def __init__(self, system: BilinearSystem, size_of: Callable[[Formula], Any]) -> None:
        self._system = system
        self._formulas = system.formulas_of_results
        self._size_of = size_of

    def of_results(self, errors: Array) -> Array:
        """From errors with a row for each output, those with a row for each result."""
        known = {x.name: row for x, row in zip(self._system.output_ports, errors, strict=True)}
        for name, formula in self._formulas.items():
            known[name] = self._error(formula, known) + np.zeros(errors.shape[1])
        rows = [known[name] for name in self._system.results]
        return np.reshape(rows, (len(rows), errors.shape[1]))

    def _error(self, formula: Formula, known: Mapping[str, Array]) -> Array | float:
        if not formula.operands:
            return known.get(formula.value, 0.0)  # inputs and numbers are exact
        errors = [self._error(x, known) for x in formula.operands]
        if formula.operation in ("min", "max"):
            return np.maximum(errors[0], errors[1])
        pairs = zip(slopes_of(formula), errors, strict=True)
        return sum((self._size_of(slope) * error for slope, error in pairs if np.any(error)), 0.0)
