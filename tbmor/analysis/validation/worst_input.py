"""The worst input that a validation has found, with what it does to both models."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.validation.replays import Replay
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.systems.matrices import Array


class Worst(NamedTuple):
    """The worst input that has been found, up to the time of its largest error."""

    replay: Replay
    scales: Array  # of the outputs' errors, at this signal's parameters
    full_scales: Array  # of the outputs, at the same parameters
    modelling: Array | float = 0.0  # each output's modelling error, which counts on top
    replayed: float | None = None  # the error under the reduction's own worst input
    searched: Sequence[WorstInput] = ()  # all the signals that the search has ended with
    stand_in: int | None = None  # the order of the stand-in, if the search has run on one

    @property
    def errors(self) -> Array:
        """By segment and output."""
        with np.errstate(all="ignore"):
            return (self.replay.gaps + self.modelling) / self.scales

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def segment(self) -> int:
        return int(np.argmax(self.errors.max(axis=1)))

    @property
    def output(self) -> int:
        return int(np.argmax(self.errors.max(axis=0)))

    @property
    def time(self) -> float:
        return float(self.replay.signal.schedule.edges[self.segment + 1])

    @property
    def table(self) -> Array:
        """Rows (t, u)."""
        schedule, u = self.replay.signal
        return schedule.table(u, self.segment)
