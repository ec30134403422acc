"""Responses as a user would see them: with the loop closed, if there is one."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.mapped import dynamics_of
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.systems.matrices import Array


def closed_responses(model: Dynamics, u: Array) -> Array:
    """The mean outputs by segment, signal and output. Collective over the model's team."""
    if not model.system.laws.sources:
        return model.respond(u)
    return np.stack([model.respond_closed(signal) for signal in u], axis=1)


def rows_of_inputs(signals: Sequence[WorstInput]) -> Array:
    """A row for each segment of each signal."""
    return np.concatenate([signal.u for signal in signals])


def rows_of_outputs(operators: Local, signals: Sequence[WorstInput]) -> Array:
    """A small model's mean outputs that go with :func:`rows_of_inputs`."""
    responses: list[Array] = []
    for schedule, group in groupby(signals, key=lambda signal: signal.schedule):
        u = np.array([signal.u for signal in group])
        if operators.system.laws.sources:
            dynamics = Dynamics(operators, schedule)
            responses += [dynamics.respond_closed(signal) for signal in u]
        else:
            responses += list(dynamics_of(operators, schedule).respond(u).swapaxes(0, 1))
    return np.concatenate(responses)
