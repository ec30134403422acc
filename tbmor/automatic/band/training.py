"""The training set over a band: the surrogate on a grid that resolves it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbmor.automatic.band.instability import FullModel
from tbmor.automatic.band.misfit import Misfit, Reference, paired_points
from tbmor.automatic.band.scales import BandScales
from tbmor.automatic.band.tuning import GridTuning
from tbmor.automatic.measure import Convergence, Surrogate
from tbmor.automatic.points import Sampled
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array


class Lessons(NamedTuple):
    """What verdicts have shown that the grid could not. It outlasts the surrogate."""

    full_model: FullModel = FullModel.UNTESTED  # whether it is unstable
    step_ratio: float = 1.0  # the error of a step over that on the grid, if it was larger


@dataclass(frozen=True)
class Grid:
    """The surrogate on its frequencies, and what errors against it are divided by."""

    sampled: Sampled
    scales: BandScales
    effort: float = 1.0  # multiplies the entries of G2 that are compared

    def reference(self, team: Team, tuning: GridTuning) -> Reference:
        """For many comparisons, each of which the team shares. Collective."""
        paired = paired_points(self.sampled, self.effort, tuning)
        return Reference(self.sampled, self.scales, paired, team)

    def largest_in_parts(
        self,
        other: Sampled,
        errors_of: Callable[[Misfit], Array],
        team: Team,
        tuning: GridTuning,
    ) -> Array:
        """The largest ``errors_of`` one model's misfit. Collective.

        The frequencies are taken in parts, each of which needs no more memory than an effort of
        one does.
        """
        paired = paired_points(self.sampled, self.effort, tuning)
        parts_of_a_rank = math.ceil(self.effort / team.size) if len(paired) else 1
        parts = team.size * parts_of_a_rank

        def errors_in(part: int) -> Array:
            share = slice(part, None, parts)
            reference = Reference(self.sampled, self.scales, paired, Team(), share)
            return errors_of(reference.misfit_of_sampled(other))

        return np.max(team.map(errors_in, range(parts)), axis=0)


@dataclass(frozen=True)
class BandTraining:
    surrogate: Surrogate
    grid: Grid
    poles: Array  # of the surrogate; none where they are known to be real and stable
    convergence: Convergence
    tested_error: Array  # of the surrogate before the last batch
    lessons: Lessons
    before_cut: "BandTraining | None" = None  # if short memory has just cut the surrogate
