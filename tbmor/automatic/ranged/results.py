"""Holding a tolerance for a model's results, through the scales of its outputs. Collective.

Each value of the parameters has full scales of its own, and the surrogate's responses at that value
show what its results ask of the outputs. Between those values the same shares of the outputs' full
scales are taken to serve.

Those scales are set before the search, which may then drive the outputs further, to where a formula
is steeper. So a verdict is confirmed only after a review of the results with all that is known.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from tbmor.analysis.worst_case.closed_loop import steps_to_corners, steps_to_extremes
from tbmor.analysis.worst_case.responses import rows_of_inputs, rows_of_outputs
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.analysis.worst_case.signals import parameter_groups
from tbmor.automatic.measure import HOPELESS
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.feedback import closed_responses
from tbmor.automatic.ranged.training import RangeTraining
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.ranges import ErrorScales, ForResults
from tbmor.systems.result_errors import (
    bound_on_singular,
    bounds_on_results,
    full_scales_of_results,
    output_limits,
    singular_results,
)
from tbmor.systems.system import BilinearSystem

_CLOSED_RANDOM = 4  # random signals that are replayed with the loop closed, beside the steps
_CLOSED_WORST = 2  # and worst ones
_LEAST_LEFT = 0.1  # of a scale, after the error of the full model itself has been taken off


class Review(NamedTuple):
    """What the results add to a verdict.

    Attributes:
        error: The largest error of any result, as a share of its scale.
        singular: By name, the error of each result whose slope has no bound.
    """

    error: float
    singular: dict[str, float]


class _Responses(NamedTuple):
    """The surrogate's, at one value of the parameters.

    Attributes:
        y: A row of outputs for each segment of each of the ``signals``.
        errors: Of each output, the largest that the last search has found at this value.
    """

    signals: list[WorstInput]
    y: Array
    errors: Array

    @property
    def u(self) -> Array:
        return rows_of_inputs(self.signals)


def scales_for_results(context: Context, earlier: RangeTraining, asked: ErrorScales) -> ErrorScales:
    """Scales for the outputs' errors, such that the results' errors meet those ``asked`` too."""
    model = earlier.surrogate.model
    if not model.results:
        return asked
    factors = []
    limits = []
    overspent = np.zeros(len(model.results), bool)
    for responses in _responses(context, earlier):
        y = responses.y
        if not np.isfinite(y).all():  # no verdict passes its review while the surrogate does this
            continue
        allowed, too_little = _scales_of_results(context, model, responses, asked)
        overspent |= too_little
        limits.append(output_limits(model, responses.u, y, allowed))
        sizes = np.minimum(np.abs(y).max(axis=0), np.ptp(y.real, axis=0))
        factors.append(limits[-1] / sizes.clip(TINY))
    if not limits:
        return asked
    # With a relative tolerance, the factors give each value of the parameters its own limits, an
    # absolute tolerance included. The caps then only stop a scale from exceeding them all. Without
    # one the factors are not used, and the value that asks the most sets the caps.
    caps = np.max(limits, axis=0) if asked.relative else np.min(limits, axis=0)
    names = tuple(compress(model.results, overspent))
    found = ForResults(np.min(factors, axis=0).clip(max=1), caps, names)
    return asked._replace(for_results=context.team.broadcast(found))


def review(context: Context, training: RangeTraining) -> Review:
    """The results' errors, over all values that the outputs have now been seen to take."""
    model = training.surrogate.model
    if not model.results:
        return Review(0.0, {})
    groups = _responses(context, training)
    if not all(np.isfinite(responses.y).all() for responses in groups):
        return Review(HOPELESS, {})

    def judged(responses: _Responses) -> tuple[Array, Array]:
        """Each result's error over its scale, and whether it is singular."""
        u = responses.u
        errors = bounds_on_results(model, u, responses.y, responses.errors)
        singular = singular_results(model, u, responses.y)
        for k in np.flatnonzero(singular).tolist():
            errors[k] = bound_on_singular(model, k, u, responses.y, responses.errors)
        scales, _ = _scales_of_results(context, model, responses, training.scope.box.scales)
        with np.errstate(over="ignore"):
            return errors / scales, singular

    by_group, singular_by_group = zip(*context.team.map(judged, groups), strict=True)
    shares = np.fmin(np.max(by_group, axis=0), HOPELESS)
    marked = zip(model.results, shares.tolist(), np.any(singular_by_group, axis=0), strict=True)
    singular = {name: share for name, share, is_singular in marked if is_singular}
    return Review(float(shares.max()), singular)


def _scales_of_results(
    context: Context, model: BilinearSystem, responses: _Responses, asked: ErrorScales
) -> tuple[Array, Array]:
    """What the full model's own error leaves of them, and for which that is too little."""
    goal = context.plan.goal
    whole = asked.of_results(full_scales_of_results(model, responses.u, responses.y))
    if not (goal.modelling_error and goal.tolerance):
        return whole, np.zeros(len(whole), bool)
    left = whole - np.array(goal.modelling_error.outputs[-len(model.results) :]) / goal.tolerance
    too_little = left < _LEAST_LEFT * whole
    return np.where(too_little, whole, left), too_little


def _responses(context: Context, training: RangeTraining) -> list[_Responses]:
    """To the random signals, to those of the last search, and to steps towards the extremes."""
    model = training.surrogate.model
    box = training.scope.box
    rates = training.scope.rates
    random = training.experiments.random
    assert random is not None  # or the promise has been refused
    drawn = [WorstInput(random.schedule, u) for u in random.u]
    searched, errors = _last_search(training)
    if model.laws.sources:  # those signals open the loop, which may give far larger scales
        signals = steps_to_corners(model, box, rates)
        signals += drawn[:_CLOSED_RANDOM] + searched[:_CLOSED_WORST]
        y = np.concatenate(closed_responses(context, model, signals))
        return [_Responses(signals, y, box.scales.gain * errors.max(axis=0, initial=0.0))]

    parameters = np.array([signal.u.max(axis=0) for signal in drawn + searched])
    groups = parameter_groups(parameters[:, None], box)

    def of_group(k: int) -> _Responses:
        of_drawn, of_searched = np.split(groups == k, [len(drawn)])
        known = [drawn[i] for i in np.flatnonzero(of_drawn)]
        further = steps_to_extremes(model, box, rates, parameters[groups == k][0])
        further += [searched[i] for i in np.flatnonzero(of_searched)]
        y = [
            *random.y.swapaxes(0, 1)[of_drawn],
            rows_of_outputs(training.observed.operators, further),
        ]
        own_outputs = np.concatenate([part[:, : model.p] for part in y])
        return _Responses(known + further, own_outputs, errors[of_searched].max(axis=0, initial=0))

    return context.team.map(of_group, np.unique(groups).tolist())


def _last_search(training: RangeTraining) -> tuple[list[WorstInput], Array]:
    """Its signals with the worst first, and their errors by signal and output."""
    p = training.surrogate.model.p
    schedule, findings = training.lessons.schedule, training.lessons.findings
    if findings is None or schedule is None:
        return [], np.zeros((0, p))
    return [WorstInput(schedule, u) for u in findings.u], findings.errors[:, :p]
