"""Holding a tolerance for a model's results, through the scales of its outputs. Collective.

Each value of the parameters has full scales of its own, and the surrogate's responses at that value
show what its results ask of the outputs. Between those values the same shares of the outputs' full
scales are taken to serve.
"""

import numpy as np

from tbmor.analysis.worst_case.closed_loop import steps_to_corners
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.analysis.worst_case.signals import parameter_groups
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.feedback import closed_responses
from tbmor.automatic.ranged.training import RangeTraining
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.ranges import ErrorScales, ForResults
from tbmor.systems.result_errors import full_scales_of_results, output_limits

_CLOSED = 4  # random signals that are replayed with the loop closed, beside the steps
_LEAST_LEFT = 0.1  # of a scale, after the error of the full model itself has been taken off


def scales_for_results(context: Context, earlier: RangeTraining, asked: ErrorScales) -> ErrorScales:
    """Scales for the outputs' errors, such that the results' errors meet those ``asked`` too."""
    model = earlier.surrogate.model
    if not model.results:
        return asked
    goal = context.plan.goal
    reserved: Array | float = 0.0
    if goal.modelling_error and goal.tolerance:
        reserved = np.array(goal.modelling_error.outputs[-len(model.results) :]) / goal.tolerance
    factors = []
    limits = []
    overspent = False
    for u, y in _responses(context, earlier):
        whole = asked.of_results(full_scales_of_results(model, u, y))
        too_little = whole - reserved < _LEAST_LEFT * whole
        overspent |= bool(too_little.any())
        limits.append(output_limits(model, u, y, np.where(too_little, whole, whole - reserved)))
        sizes = np.minimum(np.abs(y).max(axis=0), np.ptp(y.real, axis=0))
        factors.append(limits[-1] / sizes.clip(TINY))
    if not limits:  # a surrogate that is unstable everywhere will not be the last
        return asked
    # Without a full scale to follow, the value of the parameters that asks the most decides.
    caps = np.max(limits, axis=0) if asked.relative else np.min(limits, axis=0)
    found = ForResults(np.min(factors, axis=0).clip(max=1), caps, overspent)
    return asked._replace(for_results=context.team.broadcast(found))


def _responses(context: Context, training: RangeTraining) -> list[tuple[Array, Array]]:
    """For each value of the parameters, rows of the channels and of the outputs that they give."""
    model = training.surrogate.model
    box = training.scope.box
    random = training.experiments.random
    assert random is not None  # or the promise has been refused
    if model.laws.sources:  # the random signals open the loop, which may give far larger scales
        signals = steps_to_corners(model, box, training.scope.rates)
        signals += [WorstInput(random.schedule, u) for u in random.u[:_CLOSED]]
        y = np.concatenate(closed_responses(context, model, signals))
        pairs = [(np.concatenate([signal.u for signal in signals]), y)]
    else:
        groups = parameter_groups(random.u, box)
        by_signal = random.y.swapaxes(0, 1)[..., : model.p]
        pairs = [
            (np.concatenate(random.u[groups == k]), np.concatenate(by_signal[groups == k]))
            for k in np.unique(groups)
        ]
    return [(u, y) for u, y in pairs if np.isfinite(y).all()]
