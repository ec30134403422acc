"""What stays the same throughout a run over a range."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.automatic.plan import Plan
from tbmor.automatic.ranged.tuning import RangeTuning
from tbmor.engines.engine import Engine
from tbmor.engines.team import Team
from tbmor.systems.ranges import InputRange


class Context(NamedTuple):
    engine: Engine  # with the full model
    plan: Plan
    poll: Callable[[int], bool]  # is told each order that is tried; see Progress.poll

    @property
    def team(self) -> Team:
        return self.engine.team

    @property
    def real(self) -> bool:
        """Whether the model is, and so its bases."""
        return self.engine.space.real

    @property
    def tuning(self) -> RangeTuning:
        return self.plan.tuning.ranged

    def sets_for(self, box: InputRange) -> int:
        """How many sets of random signals a test has."""
        return self.tuning.sets_with_parameters if box.parametric else self.tuning.sets

    def sets_on(self, schedule: Schedule, box: InputRange) -> int:
        """The same on a given schedule."""
        if not schedule.rings_long:
            return self.sets_for(box)
        tuning = self.tuning
        return tuning.ringing_sets_with_parameters if box.parametric else tuning.ringing_sets

    def generator(self, draw: int, purpose: str) -> np.random.Generator:
        """Random numbers that are the same on every rank, and new for each ``draw``."""
        return np.random.default_rng([self.plan.batches.seed, draw, *purpose.encode()])
