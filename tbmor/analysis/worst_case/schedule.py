"""The segments of time over which an input is constant.

There is one model of a switch: an input may jump, and then holds its value for the time π / top
at least. An output counts by its mean over a segment. For an input that acts linearly, that equals
a ramp of the same length.

The search maximises the error at the end. So the segments are shortest there, and double with their
distance from it, except while a resonance could still ring at the end.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tbmor.analysis.integration.tableaux import SDIRK2, SDIRK4, Tableau
from tbmor.analysis.rates.study import BELOW_SLOWEST, Rates
from tbmor.analysis.simulation.time_grids import longest_step
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.systems.matrices import TINY, Array, dense
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

ABOVE_TOP = 3.0  # times the top rate: a faster resonance is out of reach of a switch
_SETTLED = 4.0  # times 1 / rate; for a third of the slowest pole, all but 6e-6 has decayed
_SLOWER = 1e3  # by how much a small model's pole may lengthen the time to rest
_QUARTER_TURN = math.pi / 2  # radians of the fastest resonance in a segment, and in a step
_STEP_DAMPING = 1e-4  # the damping ratio that SDIRK4 adds in steps of a quarter turn
_ECHOES = 30  # of a delay that are followed; a longer segment takes the delay for zero
_SHORT_DELAY = 8  # a delay that fits so often into the shortest segment is taken for zero too
STRETCH = 32  # the most segments in a stretch; a power of two
_STRETCHES_PER_OCTAVE = 8  # a stretch is at least this many times shorter than its distance
_LONG = 100  # ringing segments, from which on it pays to cross by maps
_MOST_STEPS = 64  # in a segment


@dataclass(frozen=True, eq=False)
class Schedule:
    """Segments, from the first to the last.

    Attributes:
        lengths: Of the segments.
        ringing: The steps of SDIRK4 that a segment takes to follow a resonance; zero without one.
        hold: The shortest time for which an input holds its value.
        tableau: The method for the segments without a resonance.
        unfollowed: The frequency of a resonance that outlasts the segments, if there is one.
    """

    lengths: Array
    ringing: Array
    hold: float
    tableau: Tableau = SDIRK2
    unfollowed: float | None = None

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def edges(self) -> Array:
        """The times between the segments, from 0 to the end."""
        return np.r_[0, np.cumsum(self.lengths)]

    @property
    def ringing_time(self) -> float:
        return float(self.lengths[self.ringing > 0].sum())

    @property
    def rings_long(self) -> bool:
        return bool(np.count_nonzero(self.ringing) >= _LONG)

    @cached_property
    def stretches(self) -> list[slice]:
        """Runs of ringing segments of one length, which shorten towards the end. Any other segment
        is a stretch of its own.
        """
        stretches = []
        stop = len(self)
        while stop:
            most = min((len(self) - stop) // _STRETCHES_PER_OCTAVE, STRETCH)
            start = stop - 1
            while start and stop - start < most and self._continues_ringing(start):
                start -= 1
            stretches.append(slice(start, stop))
            stop = start
        return stretches[::-1]

    @cached_property
    def lasts(self) -> Array:
        """The last segment of each stretch."""
        return np.array([stretch.stop - 1 for stretch in self.stretches])

    def _continues_ringing(self, i: int) -> bool:
        return self.ringing[i - 1] and self.ringing[i] and self.lengths[i - 1] == self.lengths[i]

    def covers(self, other: "Schedule") -> bool:
        """Whether it can stand in for another schedule. It must last at least half as long, and
        follow each resonance as finely as the other does, for at least half as long.
        """
        if other.unfollowed and not self.unfollowed:
            return False
        if self.edges[-1] < other.edges[-1] / 2 or self.ringing_time < other.ringing_time / 2:
            return False
        # For each ringing segment of the other, this one must be as fine at the same time before
        # the end, or at half that time. The other's first half is left out, since it may hold the
        # short segments of a start, which no resonance has asked for.
        ages = other.edges[-1] - (other.edges[:-1] + other.lengths / 2)
        asked = (other.ringing > 0) & (ages < other.edges[-1] / 2)
        ages = ages[asked]
        finest = np.minimum(self._ringing_length_at(ages), self._ringing_length_at(ages / 2))
        return bool((finest <= other.lengths[asked]).all())

    def _ringing_length_at(self, ages: Array) -> Array:
        """Of the segments so long before the end; infinite for one that follows no resonance."""
        segments = (self.edges.searchsorted(self.edges[-1] - ages) - 1).clip(0)
        return np.where(self.ringing[segments] > 0, self.lengths[segments], np.inf)

    def steps_of(self, i: int, delay: float) -> tuple[Tableau, int]:
        """The method and the number of steps for a segment, in a model with this shortest delay."""
        length = self.lengths[i]
        shortest = length < 1.5 * self.hold
        if self.ringing[i]:
            tableau, count = SDIRK4, int(self.ringing[i])
        else:  # a mean over one hold needs the response within it
            tableau, count = self.tableau, self.tableau.order if shortest else 1
        if shortest and length < _SHORT_DELAY * delay:
            count = max(count, math.ceil(length / delay * (1 - 1e-9)))
        return tableau, count

    def table(self, u: Array, last: int) -> Array:
        """A signal as rows (t, u) to the end of the segment ``last``. Each switch is a ramp over
        one hold. For linear inputs, the outputs at the end are then their means over that segment.
        """
        rows = [np.r_[0, u[0]]]
        for i in range(1, last + 1):
            if (u[i] != u[i - 1]).any():
                rows.append(np.r_[self.edges[i], u[i - 1]])
                rows.append(np.r_[self.edges[i] + self.hold, u[i]])
        rows.append(np.r_[self.edges[last + 1], u[last]])
        table = np.array(rows)
        distinct = np.r_[np.diff(table[:, 0]) > self.hold / 100, True]
        return table[distinct]


class WorstInput(NamedTuple):
    """A signal, with a row of inputs for each segment of its schedule."""

    schedule: Schedule
    u: Array

    def as_dict(self) -> dict[str, Any]:
        """For report.json. Equal segments in a row are stored once, with their count."""
        rows = np.column_stack([self.schedule.lengths, self.schedule.ringing, self.u])
        firsts = np.flatnonzero(np.r_[True, np.diff(rows, axis=0).any(axis=1)])
        counts = np.diff(np.r_[firsts, len(rows)])
        return {"ramp": self.schedule.hold, "segments": np.column_stack([counts, rows[firsts]])}

    @classmethod
    def of(cls, content: dict[str, Any]) -> "WorstInput":
        """The inverse of :meth:`as_dict`. No count in a damaged report exhausts the memory."""
        stored = np.array(content["segments"], float)
        counts = stored[:, 0].astype(int).clip(0, SearchTuning.most_segments)
        rows = stored[:, 1:].repeat(counts, axis=0)
        ringing = rows[:, 1].astype(int).clip(0, _MOST_STEPS)
        return cls(Schedule(rows[:, 0], ringing, float(content["ramp"])), rows[:, 2:])

    def on(self, other: Schedule) -> Array:
        """The signal at the middles of another schedule's segments, if both end together."""
        ages = np.cumsum(other.lengths[::-1]) - other.lengths[::-1] / 2
        back = np.searchsorted(np.cumsum(self.schedule.lengths[::-1])[:-1], ages)
        return self.u[::-1][back][::-1]


class Spacing(NamedTuple):
    """How segments lengthen with their distance from an instant of interest."""

    per_octave: float  # a segment is at most this many times shorter than its distance
    growth: int = 2  # from one length to the next; each length costs factorisations


def schedule_for(
    system: BilinearSystem, box: InputRange, rates: Rates, poles: Array, tuning: SearchTuning
) -> Schedule:
    """For the search, on a small model that has these poles at some of its inputs."""
    return _ending_finely(system, box, rates, poles, Spacing(tuning.segments_per_octave), tuning)


def coarse_schedule_for(
    system: BilinearSystem, box: InputRange, rates: Rates, poles: Array, tuning: SearchTuning
) -> Schedule:
    """For random signals: with half the segments, and without following any resonance."""
    spacing = Spacing(tuning.segments_per_octave / 2)
    return _ending_finely(system, box, rates, poles.real + 0j, spacing, tuning)


def step_schedule(
    system: BilinearSystem, rates: Rates, poles: Array, spacing: Spacing, tuning: SearchTuning
) -> Schedule:
    """For the response to a step: short segments first, and then ever longer ones until rest."""
    resonances = _Resonances(poles, rates, tuning.decays)
    duration = _time_to_rest(rates, poles)
    delay = longest_step(system)
    delay = delay if _SHORT_DELAY * delay > rates.hold else math.inf
    segments: list[tuple[float, int]] = []
    unfollowed = None
    t = 0.0
    while t < duration or (resonances.fastest_after(t) and not rates.growing):
        if len(segments) >= tuning.most_segments and resonances.fastest_after(t):
            unfollowed = resonances.forget()
        segments.append(_next_segment(t, rates.hold, spacing, resonances, delay))
        t += segments[-1][0]
    lengths, ringing = np.transpose(segments)
    return Schedule(lengths, ringing.astype(int), rates.hold, unfollowed=unfollowed)


def fastest_resonance(poles: Array, rates: Rates) -> float:
    """The highest frequency of a sharp pole that a switch can reach; zero if there is none."""
    return float(_Resonances(poles, rates, decays=1.0).fastest_after(0.0))


def _ending_finely(
    system: BilinearSystem,
    box: InputRange,
    rates: Rates,
    poles: Array,
    spacing: Spacing,
    tuning: SearchTuning,
) -> Schedule:
    """The segments of a step, in reverse. An initial state has a transient of its own, and so has
    a load that is never zero: then the segments are short at the start too.
    """
    growing = step_schedule(system, rates, poles, spacing, tuning)
    order = np.arange(len(growing))
    start = order[:0]
    if system.initial:
        start = order
    elif _is_always_loaded(system, box):  # two segments of each length show its first instants
        start = order[growing.ringing == 0][:: math.ceil(spacing.per_octave / 2)]
    chosen = np.r_[start, order[::-1]]
    return Schedule(
        growing.lengths[chosen], growing.ringing[chosen], rates.hold, unfollowed=growing.unfollowed
    )


def _is_always_loaded(system: BilinearSystem, box: InputRange) -> bool:
    smallest = system.laws.complete(box.smallest)
    return any((dense(t.matrix) @ smallest).any() for t in system.B)


def _time_to_rest(rates: Rates, poles: Array) -> float:
    """The full model has told its slowest pole at two inputs; small models may show slower ones."""
    rate = rates.low if rates.slowest is None else rates.slowest / BELOW_SLOWEST
    smooth = poles[~_is_sharp(poles) & (poles.real < 0)]
    if rates.settles and len(smooth):
        rate = float(np.clip(-smooth.real.max() / BELOW_SLOWEST, rate / _SLOWER, rate))
    return _SETTLED / rate


def _is_sharp(poles: Array) -> Array:
    return abs(poles.imag) > 2 * abs(poles.real)


class _Resonances:
    """The sharp poles that a switch can reach, and for how long each of them rings."""

    def __init__(self, poles: Array, rates: Rates, decays: float) -> None:
        reached = (abs(poles.imag) < ABOVE_TOP * rates.top) & (
            abs(poles.imag) > rates.low / _SLOWER
        )
        poles = poles[_is_sharp(poles) & reached]
        poles = poles[np.argsort(-abs(poles.imag))]  # fastest first
        self._frequencies = abs(poles.imag)
        self._decay_rates = (-poles.real).clip(TINY)
        self._ends = np.maximum.accumulate(decays / self._decay_rates)

    def fastest_after(self, t: float) -> float:
        """The highest frequency that still rings so long after a switch; zero if none does."""
        index = self._ends.searchsorted(t, side="right")
        return self._frequencies[index] if index < len(self._ends) else 0.0

    def turn_after(self, t: float) -> float:
        """The radians of that frequency in a step, whose own damping is a tenth of the model's."""
        index = self._ends.searchsorted(t, side="right")
        damping = self._decay_rates[index] / self._frequencies[index]
        share = (damping / (10 * _STEP_DAMPING)) ** (1 / 5)  # a step's damping is of fifth order
        return _QUARTER_TURN * float(np.clip(share, 0.5, 1))

    def forget(self) -> float:
        """Follow none of them any further. Returns the frequency that would ring the longest."""
        longest = self._frequencies[np.argmin(self._decay_rates)]
        self._ends = np.zeros_like(self._ends)
        return float(longest)


def _next_segment(
    t: float, hold: float, spacing: Spacing, resonances: _Resonances, delay: float
) -> tuple[float, int]:
    """The length of the segment at the distance t, and its steps if a resonance rings in it."""
    frequency = resonances.fastest_after(t)
    longest = t / spacing.per_octave
    # Until a resonance has made a quarter turn, the segments are short enough for it anyway.
    rings = frequency * max(t, spacing.per_octave * hold) > _QUARTER_TURN
    if rings:
        longest = min(longest, _QUARTER_TURN / frequency)
    if rings or t < _ECHOES * delay:
        longest = min(longest, delay)
    length = hold * spacing.growth ** math.floor(math.log(max(longest / hold, 1), spacing.growth))
    if not rings:
        return length, 0
    return length, math.ceil(frequency * length / resonances.turn_after(t) * (1 - 1e-9))
