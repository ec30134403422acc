"""One sweep of Krotov's method, as in :mod:`.ascent`, for small models that cross by maps.

With the adjoint λ of the old signal at a segment's end, other inputs in that segment change the
objective by exactly λ · (the change of z), and by the change of the outputs if they count there.
So a move is proposed from each bilinear channel's own effect, and kept if that exact change is
a gain.

Each segment that may move costs products of its own. So the bilinear inputs move only in a
*window*: so many segments before the objective's. The search widens it for as long as that pays.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.worst_case.ascent import Moves, Swept, Trials, with_best_linear_inputs
from tbmor.analysis.worst_case.mapped import MappedDynamics
from tbmor.analysis.worst_case.maps import Map
from tbmor.systems.admissible import enclosing
from tbmor.systems.matrices import Array

# The moves that are too small to try may together forgo this share of the objective.
_FORGONE = 0.01


def mapped_sweep(
    models: Sequence[MappedDynamics], moves: Moves, trials: Trials, window: int
) -> Swept:
    """Set the linear inputs to their best values, and then the bilinear ones in the window.

    The objective is the first model's output, less the second's if there is one.
    """
    schedule = models[0].schedule
    objectives = trials.objectives_of(models)
    ways = [model.way_back(trials.u, own) for model, own in zip(models, objectives, strict=True)]
    direct_gains = sum(way.gains for way in ways)
    u = with_best_linear_inputs(models[0].system, moves, trials.u, np.asarray(direct_gains))
    least_rises = _FORGONE * abs((direct_gains * u).sum(axis=(1, 2))) / min(window, len(schedule))
    climbers = [
        _Climber(models, moves, u[row], np.asarray(direct_gains)[row], least_rises[row])
        for row in range(len(u))
    ]

    states = [model.start(len(u)) for model in models]
    outputs: list[list[Array]] = [[] for _ in models]
    for number, stretch in enumerate(schedule.stretches):
        in_window = (stretch.start <= trials.end) & (trials.end < stretch.stop + window - 1)
        seeds = [own.seeds(stretch) for own in objectives] if in_window.any() else []
        for row in np.flatnonzero(in_window):
            ends = [
                _End(way.adjoints[number][row], None if own is None else own[row])
                for way, own in zip(ways, seeds, strict=True)
            ]
            climbers[row].improve(stretch, [z[row] for z in states], ends)
        for k, model in enumerate(models):
            states[k], y = model.cross(stretch, states[k], u)
            outputs[k].append(y)
    return Swept(u, [np.concatenate(own, axis=1).swapaxes(0, 1) for own in outputs])


class _End(NamedTuple):
    """What one model's part of an objective asks of a stretch."""

    adjoint: Array  # λ at the stretch's end
    seeds: Array | None  # the weights of the outputs, by segment; None if they are all zero


class _Climber:
    """Improves the bilinear inputs of one signal u in place, a stretch at a time.

    Args:
        direct_gains: Of that signal, through B and D.
        least_rise: A move that promises less is not tried.
    """

    def __init__(
        self,
        models: Sequence[MappedDynamics],
        moves: Moves,
        u: Array,
        direct_gains: Array,
        least_rise: float,
    ) -> None:
        self._models = models
        self._moves = moves
        self._u = u
        self._direct_gains = direct_gains
        self._least_rise = least_rise
        system = models[0].system
        self._base = system.laws.complete(np.where(moves.bilinear, moves.box.low, u[0]))
        bounds = enclosing(system, moves.box)
        movable = bounds.varying & ~bounds.is_parameter
        self._channels = [j for j in models[0].maps.bilinear if movable[j]]
        is_nearer_low = self._base - bounds.low < bounds.high - self._base
        self._far_ends = np.where(is_nearer_low, bounds.high, bounds.low)

    def improve(self, stretch: slice, states: list[Array], ends: list[_End]) -> None:
        """From each model's z at the stretch's start."""
        length = self._models[0].schedule.lengths[stretch.start]
        sides = [
            _Side(model, length, z, self._u[stretch], end)
            for model, z, end in zip(self._models, states, ends, strict=True)
        ]
        slopes = [side.slopes(self._base, self._channels, self._far_ends) for side in sides]
        for k, i in enumerate(range(stretch.start, stretch.stop)):
            old = self._u[i]
            gains = self._direct_gains[i].copy()
            for side, own in zip(sides, slopes, strict=True):
                gains[self._channels] += own[k].dot(side.given(old)).real
            crossed = [side.cross(k, old) for side in sides]
            new, rises = self._moves.best(gains, old, self._moves.bilinear)
            if rises.sum() > self._least_rise:
                tried = [side.cross(k, new) for side in sides]
                if sum(each.worth for each in tried) > sum(each.worth for each in crossed):
                    self._u[i] = new
                    crossed = tried
            for side, each in zip(sides, crossed, strict=True):
                side.z = each.z


class _Crossed(NamedTuple):
    z: Array  # at the segment's end
    worth: float  # what that and the segment's outputs add to the objective


class _Side:
    """One model on its way through a stretch of one signal, which had the channels ``old``."""

    def __init__(
        self, model: MappedDynamics, length: float, z: Array, old: Array, end: _End
    ) -> None:
        self.z = z
        self._maps = model.maps
        self._length = length
        self._seeds = end.seeds
        adjoints = [end.adjoint]
        for k in range(len(old) - 1, 0, -1):
            to_state, to_outputs = self._map(old[k])
            earlier = to_state[: len(z)].dot(adjoints[-1])
            if end.seeds is not None:
                earlier = earlier + to_outputs[: len(z)].dot(end.seeds[k])
            adjoints.append(earlier)
        self._adjoints = np.array(adjoints[::-1])  # λ at the end of each segment

    def given(self, u: Array) -> Array:
        """The row (z, v) that a map takes."""
        return np.concatenate((self.z, u[self._maps.loaded]))

    def cross(self, k: int, u: Array) -> _Crossed:
        """The segment k of the stretch, with the channels u."""
        to_state, to_outputs = self._map(u)
        given = self.given(u)
        z = given.dot(to_state)
        worth = z.dot(self._adjoints[k])
        if self._seeds is not None:
            worth += given.dot(to_outputs).dot(self._seeds[k])
        return _Crossed(z, worth.real)

    def slopes(self, base: Array, channels: list[int], far_ends: Array) -> Array:
        """By segment and channel, the row that takes (z, v) to the channel's gain: the secant of
        the worth between the channels ``base`` and the same with that one at its far end.
        """
        at_base = self._worths(base)
        secants = []
        for j in channels:
            moved = base.copy()
            moved[j] = far_ends[j]
            secants.append((self._worths(moved) - at_base) / (far_ends[j] - base[j]))
        return np.stack(secants, axis=1) if secants else at_base[:, None][:, :0]

    def _worths(self, u: Array) -> Array:
        """By segment, the row that takes (z, v) to the worth of crossing with the channels u."""
        to_state, to_outputs = self._map(u)
        worths = self._adjoints @ to_state.T
        return worths if self._seeds is None else worths + self._seeds @ to_outputs.T

    def _map(self, u: Array) -> Map:
        return self._maps.of_segment(self._length, u)
