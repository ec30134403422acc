"""The measure over a range of inputs: the largest error in time, under the worst input.

Each step of the loop has a module here:

    sampling       where the full model is solved, and what is kept of that
    preparation    a surrogate's training set, made of :mod:`.experiments`
    compression    the smallest candidate, from the :mod:`.families` of bases
    judging        the search for the worst input, against the surrogate
    confirmation   the same against the full model
"""

from collections.abc import Callable, Sequence
from functools import partial

from tbmor.automatic.measure import (
    Candidate,
    Sample,
    SampleChain,
    Surrogate,
    Verdict,
    WeightedSample,
)
from tbmor.automatic.plan import Plan
from tbmor.automatic.ranged import compression, confirmation, judging, preparation, sampling
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.families import ingredients_of, orthogonal
from tbmor.automatic.ranged.training import RangeTraining
from tbmor.engines.engine import Engine
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem


class RangeMeasure:
    """For a range of inputs. :class:`tbmor.automatic.measure.Measure` describes the methods."""

    def __init__(
        self, engine: Engine, plan: Plan, poll: Callable[[int], bool], box: InputRange
    ) -> None:
        self._context = Context(engine, plan, poll)
        self._box = box

    def first_chains(self, initial_states: Array) -> list[SampleChain]:
        return sampling.first_chains(self._context, self._box, initial_states)

    def next_chains(self, training: RangeTraining, count: int) -> list[SampleChain]:
        return sampling.next_chains(self._context, training, count)

    def weigh(
        self,
        model: BilinearSystem,
        earlier: Sequence[SampleChain],
        samples: list[Sample],
        allowed: Array,
    ) -> list[WeightedSample]:
        return sampling.weigh(self._context, self._box, model, samples, float(allowed[0]))

    def train(self, surrogate: Surrogate, earlier: RangeTraining | None) -> RangeTraining:
        return preparation.train(self._context, self._box, surrogate, earlier)

    def leading_directions(self, training: RangeTraining, size: int) -> Array:
        ingredients = ingredients_of(self._context, training)
        return self._context.team.first(partial(orthogonal, ingredients)).V[:, :size]

    def compress(
        self, training: RangeTraining, tightening: float
    ) -> tuple[Candidate, RangeTraining]:
        tolerance = self._context.plan.goal.tolerance
        aim = None if tolerance is None else tightening * self._context.tuning.aim * tolerance
        return compression.compress(self._context, training, aim)

    def judge(self, candidate: Candidate, training: RangeTraining) -> tuple[Verdict, RangeTraining]:
        return judging.judge(self._context, candidate, training)

    def confirm(
        self,
        candidate: Candidate,
        verdict: Verdict,
        training: RangeTraining,
        sample_more: Callable[[RangeTraining], Surrogate],
    ) -> tuple[Verdict, RangeTraining]:
        return confirmation.confirm(self._context, candidate, verdict, training, sample_more)
