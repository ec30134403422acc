"""The segments of time over which an input is constant, and the steps within them.

The error is maximised at the end. So the segments are shortest there, and double with their
distance from it, except while a resonance could still ring at the end.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.analysis.simulation.trajectories import longest_step
from tbmor.analysis.stability.frozen import coupled_inputs
from tbmor.systems.matrices import Array, Sparse, dense
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_PER_OCTAVE = 6  # segments; the error's impulse response changes sign up to three times an octave
_DECAYS = 4.0  # time constants, after which a mode has lost all but 2% of its effect
# Of 1/ω at the band's lower end. With a still slower pole the outputs drift, and their size depends
# on how long one waits; they then count by what they reach this early.
_EARLY = 0.15
_SLOWER = 3.0  # by how much the slowest pole at other inputs may be slower than at those tried
_MOST = 5000  # steps that follow the resonances; each costs a third of a millisecond a sweep
# Radians of the fastest resonance in a step. The midpoint rule detunes it by a twelfth of their
# square, which is harmless unless a bilinear input has to drive one resonance from another.
_TURNS = (0.8, 0.45)
# Its long steps also take the damping from fast modes, which a bilinear input could then pump. So
# they stay within this many times the steps of the fastest resonance, even once that has died out.
_OUTLIVED = 4.0
ABOVE_BAND = 3.0  # times its top: a faster resonance is out of reach of a smooth switch
_RAMPED, _STAIRS = 3, 4  # switches: the longest segment that starts with a ramp; and its stairs
_ECHOES = 30  # of a delay that are followed; a longer segment takes the delay for zero
_SHORT_DELAY = 8  # a delay that fits so often into the shortest segment is taken for zero too

# A step solves for a stage X with X′ = σ (X − x), and moves x to x + w (X − x). These are the w of
# two steps of the midpoint rule, which damps nothing, and of one of the L-stable SDIRK2.
_MIDPOINT, _SDIRK2 = (2.0, 2.0), (1 + math.sqrt(2), 1.0)


@dataclass(frozen=True, eq=False)
class Schedule:
    """A switch takes the time ``ramp``. ``unfollowed`` says that ringing outlasts the segments.

    If there are ``early`` segments, only what the outputs reach in those sets their full scales.
    """

    lengths: Array
    ringing: Array  # each segment's pairs of midpoint steps, or none
    ramp: float
    unfollowed: bool = False
    early: int = 0
    stairs: bool = False  # whether the switches are resolved, and ``ramp`` is that of one stair
    stride: int = 1  # of the steps, between every so many of which a delayed state is interpolated

    @cached_property
    def relaxations(self) -> list[tuple[float, ...]]:
        """The w of each segment's steps. One as short as a switch takes two steps of SDIRK2."""
        short = (self.lengths < 1.5 * self.ramp) & (not self.stairs)
        pairs = zip(self.ringing.tolist(), short.tolist(), strict=True)
        return [_MIDPOINT * count or _SDIRK2 * (1 + twice) for count, twice in pairs]

    @cached_property
    def sigmas(self) -> Array:
        return np.array([sum(w) for w in self.relaxations]) / self.lengths

    @cached_property
    def first(self) -> list[int]:
        """The index of each segment's first step, and last the number of all steps."""
        return np.cumsum([0, *map(len, self.relaxations)]).tolist()

    @property
    def scaling_steps(self) -> int:
        return self.first[self.early or -1]

    @cached_property
    def measured(self) -> Array:
        """The steps whose outputs set the full scales. A long step of SDIRK2 may overshoot at its
        end, so only its first stage counts.
        """
        steps = np.flatnonzero(np.concatenate(self.relaxations)[: self.scaling_steps] > 1)
        return np.union1d(steps, self.scaling_steps - 1)

    @cached_property
    def edges(self) -> Array:
        """The times between the steps, from 0 to the end."""
        return np.r_[0, np.cumsum(np.concatenate(self.relaxations) / self.by_step(self.sigmas))]

    @cached_property
    def times(self) -> Array:
        """Of the stages."""
        return self.edges[:-1] + 1 / self.by_step(self.sigmas)

    @property
    def ringing_time(self) -> float:
        return float(self.lengths[self.ringing > 0].sum())

    def by_step(self, of_segments: Array) -> Array:
        return np.repeat(of_segments, np.diff(self.first), axis=0)

    @cached_property
    def smoothing(self) -> Sparse:
        """The matrix that averages the steps' outputs over the time of one switch.

        To smooth the inputs would cost a factorisation a step. For a linear model it is the same.
        """
        ends = self.edges[1:]
        oldest = np.searchsorted(ends, ends - self.ramp * (1 - 1e-6))
        k = np.repeat(np.arange(len(ends)), counts := np.arange(len(ends)) - oldest + 1)
        j = k - (np.cumsum(counts)[k] - 1 - np.arange(len(k)))
        starts = np.where(j > 0, self.edges[j], -np.inf)
        late, early = (_cosine((ends[k] - t) / self.ramp) for t in (ends[j], starts))
        return sp.csr_matrix((early - late, (k, j)))

    def ramped(self, u: Array, coupled: Array) -> tuple["Schedule", Array]:
        """A finer schedule and these signals on it, whose switches take their time.

        The ``coupled`` inputs act otherwise during a switch than the smoothed outputs show. That
        matters neither in long segments nor in ringing ones, whose inputs have little time to act.
        """
        if self.ringing[-1] or self.lengths[-1] < self.ramp or not coupled.any():
            return self, u
        short = (self.lengths < _RAMPED * self.ramp) & np.r_[
            False, np.diff(u, axis=1).any(axis=(0, 2))
        ]
        stair, rise = self.ramp / _STAIRS, _cosine((np.arange(_STAIRS + 1) + 0.5) / _STAIRS)
        pieces = [
            (i, length, z)
            for i, h in enumerate(self.lengths)
            for length, z in (
                zip([stair] * _STAIRS + [h - self.ramp], rise, strict=True)
                if short[i]
                else [(h, 1)]
            )
            if length > stair / 2
        ]
        i, lengths, z = map(np.array, zip(*pieces, strict=True))
        before = u[:, (i - 1).clip(0)]
        finer = Schedule(
            lengths, self.ringing[i], stair, early=np.count_nonzero(i < self.early), stairs=True
        )
        return finer, np.where(z[:, None] < 1, before + z[:, None] * (u[:, i] - before), u[:, i])

    def table(self, u: Array, end: float) -> Array:
        """A signal as rows (t, u) up to the ``end``, with each switch spread over half a cosine."""
        ramp, starts = self.lengths.min(), np.cumsum(self.lengths) - self.lengths
        z = np.linspace(0, 1, 9)[:, None]
        rows = [np.r_[0, u[0]][None]]
        for i in 1 + np.flatnonzero(np.diff(u, axis=0).any(axis=1)):
            rows.append(
                np.hstack([starts[i] + ramp * z, u[i - 1] + (u[i] - u[i - 1]) * _cosine(z)])
            )
        table = np.vstack(rows)
        last = [np.interp(end, table[:, 0], column) for column in table.T[1:]]
        kept = np.r_[True, np.diff(table[:, 0]) > ramp / 100] & (table[:, 0] < end - ramp / 100)
        return np.vstack([table[kept], [end, *last]])


class WorstInput(NamedTuple):
    """A signal, with a row of inputs for each segment of its schedule."""

    schedule: Schedule
    u: Array

    def as_dict(self) -> dict[str, Any]:
        """Equal segments in a row are stored once, with their count."""
        rows = np.column_stack([self.schedule.lengths, self.schedule.ringing, self.u])
        firsts = np.flatnonzero(np.r_[True, np.diff(rows, axis=0).any(axis=1)])
        counts = np.diff(np.r_[firsts, len(rows)])
        return {"ramp": self.schedule.ramp, "segments": np.column_stack([counts, rows[firsts]])}

    @classmethod
    def of(cls, content: dict[str, Any]) -> "WorstInput":
        rows = np.array(content["segments"], float)
        rows = rows[:, 1:].repeat(rows[:, 0].astype(int).clip(0, _MOST), axis=0)
        return cls(
            Schedule(rows[:, 0], rows[:, 1].astype(int).clip(0, _MOST), float(content["ramp"])),
            rows[:, 2:],
        )

    def on(self, other: Schedule) -> Array:
        """The signal at the middles of another schedule's segments, if both end together."""
        ages = np.cumsum(other.lengths[::-1]) - other.lengths[::-1] / 2
        back = np.searchsorted(np.cumsum(self.schedule.lengths[::-1])[:-1], ages)
        return self.u[::-1][back][::-1]


def _cosine(z: Array) -> Array:
    return (1 - np.cos(np.pi * z.clip(0, 1))) / 2


def schedule_for(
    system: BilinearSystem,
    box: InputRange,
    band: tuple[float, float],
    poles: Array,
    coarse: bool = False,
) -> Schedule:
    """For a small model with these poles at some of its inputs.

    An input holds for half a period of the band's top at least. The whole lasts until the band's
    lower end or the slowest pole has settled, and the resonances have rung out. An initial state
    has a transient of its own, and so has a load that is never zero: then the segments are short
    at the start too. A ``coarse`` schedule follows no resonance, and has half the segments.
    """
    ramp, delay = np.pi / band[1], longest_step(system)
    delay = delay if _SHORT_DELAY * delay > ramp else math.inf
    shortest, sides = min(ramp, delay), 1 + bool(system.initial)
    sharp = (abs(poles.imag) > 2 * abs(poles.real)) & (abs(poles.imag) < ABOVE_BAND * band[1])
    sharp, per_octave = sharp & (not coarse), _PER_OCTAVE // (1 + coarse)
    omegas, lifetimes = abs(poles.imag[sharp]), _DECAYS / (-poles.real[sharp]).clip(1e-300)
    slowest = max(band[0], (-poles.real).min() / _SLOWER if len(poles) else 0.0)
    coupled = bool(coupled_inputs(system, box).any())
    turn, least = _TURNS[coupled], coupled * omegas.max(initial=0) / _OUTLIVED
    segments: list[tuple[float, int]] = []
    t, budget, unfollowed = 0.0, _MOST / sides, False
    while (omega := omegas[lifetimes > t].max(initial=0)) or sides * t * slowest < _DECAYS:
        if omega and budget < 0:
            unfollowed, lifetimes = True, 0 * lifetimes
            if system.initial:  # long steps would damp what it sets ringing
                break
            continue
        omega = max(omega, least) if omega else 0
        rings = omega * max(t, _PER_OCTAVE * ramp) > np.pi / 2
        length = min(t / per_octave, np.pi / 2 / omega if omega else math.inf)
        length = min(length, delay) if rings or t < _ECHOES * delay else length
        length = shortest * 2 ** math.floor(math.log2(max(length / shortest, 1)))
        pairs = 2 ** math.ceil(math.log2(max(omega * length / turn / 2, 1 + (length <= ramp))))
        segments.append((length, min(pairs, _PER_OCTAVE + 2) * rings))
        t, budget = t + length, budget - 2 * segments[-1][1]
    start = segments if system.initial else []
    smallest = system.laws.complete(box.smallest)
    if not start and any((dense(term.matrix) @ smallest).any() for term in system.B):
        start = segments[:: -(-per_octave // 2)][: _PER_OCTAVE * _ECHOES]
    early = []
    if (abs(poles) < band[0]).any() and not any(rings for _, rings in segments):
        count = np.searchsorted(np.cumsum([h for h, _ in segments]), _EARLY / band[0])
        early, start = start[: count * len(start) // len(segments)] + segments[count::-2], []
    lengths, ringing = map(np.array, zip(*early, *start, *segments[::-1], strict=True))
    return Schedule(lengths, ringing, ramp, unfollowed, len(early))
