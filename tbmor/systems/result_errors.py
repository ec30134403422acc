"""How accurate a model's outputs have to be for the sake of its results.

An error e in an output changes a result by at most e times the formula's largest slope in that
output. Interval arithmetic bounds that slope over all values that the inputs and outputs take. The
errors of several outputs add up, but under a maximum or a minimum only the largest counts.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tbmor.systems.formulas import Formula, evaluated, slopes_of
from tbmor.systems.intervals import enclosure, largest_size
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.system import BilinearSystem

_NOISE = 1e-9  # of an output's size: a result that moves by less may be only its rounding
_RESOLUTION = 1e-6  # the lowest tolerance that such a result should meet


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
    noise = _ErrorBound(system, u, y).of_results(_NOISE * np.abs(y).max(axis=0)[:, None])[:, 0]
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
    bound = _ErrorBound(system, u, y)
    slopes = bound.of_results(np.eye(system.p))
    shares = np.divide(1.0, slopes, out=np.zeros_like(slopes), where=slopes > 0)
    totals = np.diagonal(bound.of_results(shares.T))
    factors = np.divide(allowed, totals, out=np.full(len(totals), np.inf), where=totals > 0)
    with np.errstate(invalid="ignore"):
        limits = np.where(slopes > 0, factors[:, None] * shares, np.inf)
    return limits.min(axis=0, initial=np.inf)


class _ErrorBound:
    def __init__(self, system: BilinearSystem, u: Array, y: Array) -> None:
        self._system = system
        self._formulas = system.formulas_of_results
        self._values = system.values_by_name(u.real, y.real)
        self._ranges = {name: (np.min(x), np.max(x)) for name, x in self._values.items()}
        with np.errstate(all="ignore"):
            for name, formula in self._formulas.items():
                self._ranges[name] = enclosure(formula, self._ranges)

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
        return sum((self._largest(slope) * error for slope, error in pairs if np.any(error)), 0.0)

    def _largest(self, slope: Formula) -> float:
        """Where intervals give no bound, as for the root of x² + y², the largest slope seen."""
        with np.errstate(all="ignore"):
            bound = float(largest_size(slope, self._ranges))
            if np.isfinite(bound):
                return bound
            seen = np.abs(np.atleast_1d(evaluated(slope, self._values)))
        return float(seen[np.isfinite(seen)].max(initial=0.0))
