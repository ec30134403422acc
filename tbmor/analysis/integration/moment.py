"""Where a model stands in time, with as much of its past as its delays reach back to."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.operators import Rows
from tbmor.analysis.integration.tableaux import Stage, Tableau
from tbmor.systems.matrices import Array


class Moment:
    """The ends of the recent steps, oldest first. A step leaves it as it is and makes a new one,
    so that a caller can try several steps from the same moment.

    Attributes:
        t: The last of the times.
        state: The last of the states.
    """

    __slots__ = ("state", "states", "t", "times")

    def __init__(self, times: tuple[float, ...], states: tuple[Stage, ...]) -> None:
        self.times = times
        self.states = states
        self.t = times[-1]
        self.state = states[-1]

    def followed_by(self, t: float, state: Stage, memory: float) -> "Moment":
        """The next moment, which remembers this much time."""
        if not memory:
            return Moment((t,), (state,))
        oldest = max(bisect_left(self.times, t - memory) - 1, 0)
        return Moment((*self.times[oldest:], t), (*self.states[oldest:], state))

    def rows(self, rows: Rows) -> "Moment":
        """For some of the signals."""
        return Moment(self.times, tuple([x[rows] for x in state] for state in self.states))

    def with_rows(self, rows: Array, other: "Moment") -> "Moment":
        """With some signals replaced by those of a moment at the same times."""

        def merged(own: Array, new: Array) -> Array:
            result = own.astype(np.result_type(own, new))
            result[rows] = new
            return result

        pairs = zip(self.states, other.states, strict=True)
        return Moment(self.times, tuple(list(map(merged, own, new)) for own, new in pairs))


class Share(NamedTuple):
    """A part of an interpolated value: weight · (a derivative of the state at one of the times)."""

    position: int
    derivative: int
    weight: float


def interpolation(
    times: Sequence[float], t: float, power: int, degree: int, tableau: Tableau
) -> list[Share]:
    """The derivative of x of this ``power`` at the time t, from the states at the ``times``.

    Before the time 0, x is constant. Between two steps it is linear, which serves a method of
    order two; for a higher order it is Hermite's cubic, where the slopes are known.
    """
    if t <= 0:
        return [Share(0, 0, 1.0)] if power == 0 else []
    newer = min(bisect_left(times, t), len(times) - 1)
    if newer == 0:
        return [Share(0, power, 1.0)]
    older = newer - 1
    h = times[newer] - times[older]
    z = min((t - times[older]) / h, 1.0)
    knows_slopes = power < degree and times[older] > 0
    if tableau.order <= 2 or not knows_slopes:
        return [Share(older, power, 1 - z), Share(newer, power, z)]
    rise = z * z * (3 - 2 * z)
    return [
        Share(older, power, 1 - rise),
        Share(newer, power, rise),
        Share(older, power + 1, h * z * (1 - z) ** 2),
        Share(newer, power + 1, -h * z * z * (1 - z)),
    ]
