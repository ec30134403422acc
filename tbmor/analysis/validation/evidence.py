"""How far signals have taken the full model's outputs, which gives their full scales."""

from typing import NamedTuple

import numpy as np

from tbmor.analysis.worst_case.gauge import Gauge, Sizes
from tbmor.analysis.worst_case.signals import parameter_groups
from tbmor.systems.matrices import Array


class Evidence(NamedTuple):
    """The first rows are those of the steps at the corners."""

    parameters: Array  # a row of inputs for each signal, of which the parameters count
    extents: Array

    def sizes(self, gauge: Gauge) -> Sizes:
        return gauge.sizes(self.parameters[:, None], self.extents)

    def scales(self, gauge: Gauge) -> Array:
        return gauge.scales(self.sizes(gauge))

    def covers(self, gauge: Gauge, u: Array) -> bool:
        """Whether a signal has the parameters of some row."""
        return bool(self._rows_like(gauge, u).any())

    def full_scales_of(self, gauge: Gauge, u: Array) -> Array:
        """For a signal that is covered."""
        return gauge.full_scales(self.sizes(gauge))[np.flatnonzero(self._rows_like(gauge, u))[0]]

    def _rows_like(self, gauge: Gauge, u: Array) -> Array:
        rows = np.vstack([self.parameters, u.max(axis=0)])
        groups = parameter_groups(rows[:, None], gauge.box)
        return groups[:-1] == groups[-1]

    def with_signals(self, u: Array, reached: Array) -> "Evidence":
        return Evidence(np.r_[self.parameters, u.max(axis=1)], np.r_[self.extents, reached])
