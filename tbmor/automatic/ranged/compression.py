"""The search for a small projection of the surrogate over a range. Collective."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from tbmor.analysis.field import Field
from tbmor.analysis.stability.constant_inputs import least_stable
from tbmor.automatic.measure import Candidate, Projection
from tbmor.automatic.orders import best_of, lowest
from tbmor.automatic.projections import project
from tbmor.automatic.ranged import gramians, monitoring
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.experiments import training_error
from tbmor.automatic.ranged.families import families_for, ingredients_of
from tbmor.automatic.ranged.training import RangeTraining
from tbmor.systems.system import BilinearSystem

_CLEARLY_MISSED = 2.0  # times the aim: the dearer experiments cannot change such a failure


def compress(
    context: Context, training: RangeTraining, aim: float | None
) -> tuple[Candidate, RangeTraining]:
    """The smallest candidate found within the ``aim``; without an aim, the best of the order
    limit. The training set gains the Gramians, and what was learnt of the order.
    """
    if training.gramians is not None:
        return _smallest(context, training, aim)
    training = replace(training, gramians=gramians.for_search(context, training))
    if training.surrogate.field is None or not training.in_time:
        return _smallest(context, training, aim)
    return _smallest_for_field(context, training, aim)


def _smallest_for_field(
    context: Context, training: RangeTraining, aim: float | None
) -> tuple[Candidate, RangeTraining]:
    """Add the field's Gramian, with the weights of its states raised where the errors gather. Each
    round of weights takes its errors from other signals. Later attempts on this surrogate keep the
    last weights.
    """
    without_field = training.gramians
    field = training.surrogate.field
    random = training.experiments.random
    assert without_field is not None and field is not None and random is not None

    def smallest_with(field: Field, training: RangeTraining) -> tuple[Candidate, RangeTraining]:
        with_field = gramians.with_field(context, training, without_field, field)
        return _smallest(context, replace(training, gramians=with_field), aim)

    candidate, training = smallest_with(field, training)
    rounds = context.tuning.reweightings
    for i in range(rounds):
        rows = np.array_split(np.arange(len(random.u)), rounds)[i]
        field = monitoring.with_worst_states_weighted(context, training, candidate, field, rows)
        candidate, training = smallest_with(field, training)
    return candidate, training


def _smallest(
    context: Context, training: RangeTraining, aim: float | None
) -> tuple[Candidate, RangeTraining]:
    """Go through the families until one gives a good candidate.

    With parameters or resonances the first good one may not be the best. A further family is then
    searched too, if it is good at one order less. So it is after a candidate that is the whole
    surrogate, which is all that is left of a family that has broken down.
    """
    ingredients = ingredients_of(context, training)
    # Failed orders are skipped: they would fit the known worst signals, and fail on new ones.
    lowest_order = max(ingredients.pinned.shape[1] + 1, training.lessons.least_order)
    trial = _Trial(context, training, aim, lowest_order)
    compare_all = training.scope.box.parametric or training.convergence.resonances > 0
    best: Candidate | None = None
    for family in families_for(context, training):
        is_smaller = best is not None and best.order < training.surrogate.model.n
        if best is not None and is_smaller and trial.is_good(best) and not compare_all:
            break
        projection = context.team.first(partial(family, ingredients))
        if best is None:
            best = trial.smallest_of(projection)
            continue
        found = trial.rival_of(best, projection)
        if found is not None:
            best = best_of([best, found], aim or 0.0, trial.is_unstable)
    assert best is not None
    return best, replace(training, lessons=training.lessons._replace(order=best.order))


class _Trial:
    """Tries projections of one surrogate against one aim."""

    def __init__(
        self, context: Context, training: RangeTraining, aim: float | None, lowest_order: int
    ) -> None:
        self._context = context
        self._training = training
        self._aim = aim
        self._limit = min(context.plan.goal.order_limit, training.surrogate.model.n)
        self._lowest_order = min(lowest_order, self._limit)
        self._has_unstable_pole = cache(self._look_for_unstable_pole)

    def smallest_of(self, family: Projection) -> Candidate:
        start = self._training.lessons.order or self._training.surrogate.model.n // 2
        return self._lowest_of(family, start, self._limit)

    def rival_of(self, best: Candidate, family: Projection) -> Candidate | None:
        """A candidate of another family, unless that cannot beat a good one."""
        if self._aim is None or not self.is_good(best):
            return self.smallest_of(family)
        below = best.order - 1
        if below < self._lowest_order or not self._candidate(family, below).meets(self._aim):
            return None
        return self._lowest_of(family, below, below)

    def is_good(self, candidate: Candidate) -> bool:
        """Without an aim, a candidate is good unless it is off by its full scale."""
        return candidate.meets(self._aim or 1.0) and not self.is_unstable(candidate)

    def is_unstable(self, candidate: Candidate) -> bool:
        training = self._training
        if training.scope.instability:  # as the full model is, so it counts against none
            return False
        if training.surrogate.dissipative and candidate.projection.one_sided:
            return False
        return self._has_unstable_pole(candidate.rom)

    def _look_for_unstable_pole(self, rom: BilinearSystem) -> bool:
        scope = self._training.scope
        stability = least_stable(rom, scope.suspect_inputs, scope.rates.band, self._context.team)
        return stability.stable is False

    def _lowest_of(self, family: Projection, start: int, highest: int) -> Candidate:
        if self._aim is None:
            return self._candidate(family, highest)
        # A two-sided family breaks down for good where its Gramians hold only noise.
        return lowest(
            partial(self._candidate, family),
            range(self._lowest_order, highest + 1),
            start,
            self._aim,
            self._context.tuning.order_step,
            patient=family.one_sided,
        )

    def _candidate(self, family: Projection, order: int) -> Candidate:
        self._context.poll(order)
        training = self._training
        projection = family.leading(order)
        rom = project(training.observed.model, projection.left, projection.V)
        enough = np.inf if self._aim is None else _CLEARLY_MISSED * self._aim
        error = training_error(self._context, training, rom, training.lessons.margin, enough)
        return Candidate(projection, rom, np.array([error]))
