"""Signals, and what they have been found to do to a pair of models."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.operators import Rows
from tbmor.analysis.worst_case.ascent import Trials
from tbmor.analysis.worst_case.gauge import Gauge, Sizes
from tbmor.systems.matrices import TINY, Array

_BITS = 20  # of a score that count: six digits


class Findings(NamedTuple):
    """The signals u. Every other array is by signal and output.

    Attributes:
        errors: The largest difference between the models at any time, in the output's units.
        ends: The segment in which a further sweep should raise that difference ...
        phases: ... and the factor that makes it positive there.
        extents: Of the reference's outputs; see :func:`.gauge.extents`.
        scale_sought: Whether an ascent has sought this output's full scale with this signal.
    """

    u: Array
    errors: Array
    ends: Array
    phases: Array
    extents: Array
    scale_sought: Array

    @staticmethod
    def joined(parts: Sequence["Findings"]) -> "Findings":
        return Findings(*map(np.concatenate, zip(*parts, strict=True)))

    def rows(self, which: Rows) -> "Findings":
        return Findings(*(column[which] for column in self))

    def trials(self, signals: Array, outputs: Array) -> Trials:
        """To raise the error of each of these outputs, from the signal that goes with it."""
        return Trials(
            self.u[signals], outputs, self.phases[signals, outputs], self.ends[signals, outputs]
        )

    def sizes(self, gauge: Gauge) -> Sizes:
        return gauge.sizes(self.u, self.extents)

    def scales(self, gauge: Gauge) -> Array:
        return gauge.scales(self.sizes(gauge))

    def shares(self, gauge: Gauge) -> Array:
        """The errors over their scales."""
        with np.errstate(over="ignore"):
            return _without_rounding(self.errors / self.scales(gauge))

    @property
    def peaks(self) -> Array:
        """The largest modulus that each signal gives each of the reference's outputs."""
        return self.extents[..., 0]

    def shares_of_peaks(self, gauge: Gauge) -> Array:
        """How near each signal takes each output to its peak under all signals."""
        return _without_rounding(self.peaks / self.sizes(gauge).peaks.clip(TINY))

    def furthest_first(self, gauge: Gauge) -> Array:
        """The numbers of the signals, from the one that drives all outputs together furthest."""
        return np.argsort(-self.shares_of_peaks(gauge).sum(axis=1), kind="stable")

    def worst_first(self, gauge: Gauge) -> "Findings":
        return self.rows(np.argsort(-self.shares(gauge).max(axis=1), kind="stable"))

    def without_errors(self) -> "Findings":
        """For another pair of models, these signals only show the full scales."""
        return self._replace(errors=np.zeros(self.errors.shape))


def _without_rounding(scores: Array) -> Array:
    """A symmetric model has outputs that score alike. Rounding must not choose among them, or the
    search would depend on the ranks.
    """
    mantissas, exponents = np.frexp(scores)
    return np.ldexp(np.round(mantissas * 2**_BITS), exponents - _BITS)
