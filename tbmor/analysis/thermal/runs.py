"""The runs of a full heat model that a study looks at: which inputs, from which states."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tbmor.analysis.thermal.physics import EXACT, Physics, Variant
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange

# A *film input* changes the model's matrix, so each setting of those needs factorisations of its
# own. All other inputs are *loads*, whose settings are solved together.
_MOST_FILM_SETTINGS = 6
_MOST_LOAD_SETTINGS = 48
_MOST_PEAKS = 8
_RANDOM_FILM_SETTINGS = 3
_RANDOM_RUNS = 72
_FEWEST_STEP_LENGTHS = 5  # the shortest step is then 1/625 of the slowest time constant
_MOST_STEP_LENGTHS = 10
_FIRST_STEP = 0.1  # of the swing: the most that a node should move in the shortest step


class Snapshot(NamedTuple):
    """A block of states ``x``, with a row of channels in ``u`` for each of its columns."""

    u: Array
    x: Array


class Runs:
    """Runs under constant inputs from a ``box``. Every method is collective.

    Attributes:
        largest_swing: How far any node has been from its initial temperature in a steady state.
        step_lengths: How many lengths of time step lie between the part's fast and slow response.
    """

    def __init__(self, physics: Physics, box: InputRange) -> None:
        self.physics = physics
        self._box = box
        self._films = bilinear_inputs(physics.system) & physics.system.given
        self._groups = self._extreme_settings()
        self._exact_steady = [physics.steady(u, EXACT) for u in self._groups]
        self._slowest_times = list(map(physics.slowest_time, self._groups, self._exact_steady))
        self.largest_swing = abs(np.hstack(self._exact_steady) - physics.x0[:, None]).max()
        self.step_lengths = self._needed_step_lengths()

    def _needed_step_lengths(self) -> int:
        """So many that no node moves far in the first step towards the hottest corner."""
        physics = self.physics
        x0 = physics.x0[:, None]
        for count in range(_FEWEST_STEP_LENGTHS, _MOST_STEP_LENGTHS):
            steps = physics.march(self._groups[0][:1], x0, EXACT, self._slowest_times[0], count)
            if abs(next(steps) - x0).max() <= _FIRST_STEP * self.largest_swing:
                return count
        return _MOST_STEP_LENGTHS

    def extreme(self, variant: Variant, step_lengths: int) -> Iterator[Snapshot]:
        """For each extreme setting its steady state, and then two runs in time under it: one from
        the initial state, and one from the steady state of another setting.

        Every call takes the same inputs, starts and time steps, so that two variants compare
        snapshot by snapshot.
        """
        physics = self.physics
        steady_states = self._exact_steady
        if variant is not EXACT:
            steady_states = [physics.steady(u, variant) for u in self._groups]
        yield from map(Snapshot, self._groups, steady_states)
        all_steady = np.hstack(steady_states)
        generator = np.random.default_rng(0)
        for u, slowest in zip(self._groups, self._slowest_times, strict=True):
            chosen = generator.choice(all_steady.shape[1], len(u), replace=False)
            starts = np.hstack([np.tile(physics.x0[:, None], len(u)), all_steady[:, chosen]])
            twice = np.vstack([u, u])
            yield Snapshot(twice, starts)
            for x in physics.march(twice, starts, variant, slowest, step_lengths):
                yield Snapshot(twice, x)

    def fresh(self, variant: Variant) -> Iterator[Snapshot]:
        """Random runs that no choice is fitted to. Every call makes the same ones."""
        starts = np.hstack([self.physics.x0[:, None], *self._exact_steady])
        return self.random(variant, self.step_lengths, starts, np.random.default_rng(2))

    def random(
        self, variant: Variant, step_lengths: int, starts: Array, generator: np.random.Generator
    ) -> Iterator[Snapshot]:
        """Corners and inner points of the box, each from a random column of ``starts``."""
        box = self._box
        count = _RANDOM_FILM_SETTINGS if (self._films & box.varying).any() else 1
        for film_setting in box.draw(count, generator):
            u = np.where(self._films, film_setting, box.draw(_RANDOM_RUNS // count, generator))
            start = starts[:, generator.integers(starts.shape[1], size=len(u))]
            slowest = max(self._slowest_times) * generator.uniform(0.2, 1)
            for x in self.physics.march(u, start, variant, slowest, step_lengths):
                yield Snapshot(u, x)

    def _extreme_settings(self) -> list[Array]:
        """The hottest and the coldest corner, uneven ones between them, and the peaks of the laws.

        Returns:
            Groups of rows of channels. Within a group the film inputs have one value.
        """
        box = self._box
        warming = self._warming()
        hot = np.where(warming, box.high, box.low)
        cold = np.where(warming, box.low, box.high)
        generator = np.random.default_rng(0)

        def corners(among: Array, most: int) -> Array:
            """Rows that differ ``among`` these inputs: all hot, all cold, and all but one alike."""
            singles = np.eye(len(hot), dtype=bool)[among & box.varying]
            uneven = np.vstack([np.where(singles, hot, cold), np.where(singles, cold, hot)])
            rows = np.vstack([hot, cold, generator.permutation(uneven)])
            _, firsts = np.unique(np.where(among, rows, 0), axis=0, return_index=True)
            return rows[np.sort(firsts)[:most]]

        loads = corners(~self._films & self.physics.system.given, _MOST_LOAD_SETTINGS)
        film_settings = corners(self._films, _MOST_FILM_SETTINGS)
        groups = [np.where(self._films, setting, loads) for setting in film_settings]
        for peak in () if box.peaks is None else box.peaks[:_MOST_PEAKS]:
            groups += [np.where(np.isnan(peak), corner, peak)[None] for corner in (hot, cold)]
        return groups

    def _warming(self) -> Array:
        """Marks the inputs that bring more heat into the part at their high end."""
        box = self._box
        x = self.physics.steady(box.middle[None], self.physics.as_built)
        warming = np.ones(len(box.low), bool)
        for j in np.flatnonzero(box.varying & self.physics.system.given):
            ends = np.tile(box.middle, (2, 1))
            ends[:, j] = box.low[j], box.high[j]
            at_low, at_high = self.physics.total_heat(ends, np.tile(x, 2), self.physics.as_built)
            warming[j] = at_high >= at_low
        return warming
