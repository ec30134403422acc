"""Steps on the full and the reduced model, from the first instant to rest. Collective.

Both models take the same time steps, which grow with the time. So only the reduction shows in their
difference.
"""

from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.operators import Operators
from tbmor.analysis.integration.spread import CACHE_BYTES, operators_of, stepping_demand
from tbmor.analysis.rates.study import Rates
from tbmor.analysis.stability.poles import undelayed_poles
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.gauge import extents
from tbmor.analysis.worst_case.mapped import comparable_dynamics
from tbmor.analysis.worst_case.responses import closed_responses
from tbmor.analysis.worst_case.schedule import Schedule, step_schedule
from tbmor.analysis.worst_case.steps import SPACING, channel_steps, relative_step_errors
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.engines.engine import Engine
from tbmor.engines.workspace import Workspace
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem


class CornerSteps(NamedTuple):
    """Steps with the bilinear inputs and the parameters at one corner, in the outputs' units."""

    u: Array  # the inputs of the step that is shown ...
    full: Array  # ... and the two models' outputs, by segment
    reduced: Array
    gaps: Array  # by segment and output: the largest error that the other inputs can make then
    extents: Array  # of the full model's outputs, for the same inputs


def errors_by_channel(engine: Engine, rom: BilinearSystem, rates: Rates) -> Array:
    """For a linear model: the error of each step response over its peak, by output and input. A
    last column is for the response to the initial state.
    """
    poles = engine.team.first(lambda: undelayed_poles(rom))
    schedule = step_schedule(rom, rates, poles, SPACING, SearchTuning())

    def compare(space: Workspace) -> Array:
        models = comparable_dynamics(operators_of(space), Local(rom, CACHE_BYTES), schedule)
        full, reduced = map(channel_steps, models)
        rows = space.team.norms(space.ports(space.system.C, 1.0))
        return relative_step_errors(full, reduced, rows)

    return engine.solo(compare, stepping_demand(1))


def steps_at_corners(
    engine: Engine, rom: BilinearSystem, box: InputRange, corners: Array, schedule: Schedule
) -> list[CornerSteps]:
    """For each row of ``corners``, which also says which separate input is on."""

    def work(space: Workspace, i: int) -> CornerSteps:
        return _steps_at(operators_of(space), Local(rom, CACHE_BYTES), box, corners[i], schedule)

    engine.release()
    found = engine.deal(work, stepping_demand(len(corners)), what="steps")
    engine.release()
    return found


def _steps_at(
    full: Operators, reduced: Operators, box: InputRange, corner: Array, schedule: Schedule
) -> CornerSteps:
    system = reduced.system
    linear = box.varying & ~box.is_parameter & ~bilinear_inputs(system) & system.given
    linear &= (corner != 0) | ~box.naming
    low = np.where(linear, box.low, corner)
    high = np.where(linear, box.high, corner)
    superposes = system.real and not system.laws.sources and system.laws.linear_in(linear)
    if superposes:  # the middle, and each linear input at its high end
        rows = np.where(np.eye(system.m, dtype=bool)[linear], high, (low + high) / 2)
        rows = np.vstack([(low + high) / 2, rows])
    else:
        rows = np.array([low, high])
    u = np.repeat(rows[:, None], len(schedule), axis=1)

    reference = Dynamics(full, schedule)
    y = closed_responses(reference, u)
    reduced_y = closed_responses(Dynamics(reduced, schedule), u)
    start = reference.initial_outputs(u)
    with np.errstate(all="ignore"):
        if superposes:
            return _superposed(high, y, reduced_y, start[0])
        gaps = _finite(abs(reduced_y - y)).max(axis=1)
        return CornerSteps(high, y[:, 1], reduced_y[:, 1], gaps, extents(y, start).max(axis=0))


def _superposed(high: Array, y: Array, reduced_y: Array, start: Array) -> CornerSteps:
    """The worst that an input which acts linearly can do by some time is the total variation of
    its step response until then. So these steps give the worst of all signals at this corner.
    """
    error = reduced_y - y
    gaps = _finite(abs(error[:, 0]) + _variation(error))
    envelope = np.stack([y[:, 0] + _variation(y), y[:, 0] - _variation(y)], axis=1)
    reached = extents(envelope, np.array([start, start])).max(axis=0)
    return CornerSteps(high, _all_high(y), _all_high(reduced_y), gaps, reached)


def _variation(y: Array) -> Array:
    """By segment and output: summed over the steps of the inputs away from the middle."""
    steps = y[:, 1:] - y[:, :1]
    return abs(np.diff(steps, axis=0, prepend=0)).cumsum(axis=0).sum(axis=1)


def _all_high(y: Array) -> Array:
    return y[:, 0] + (y[:, 1:] - y[:, :1]).sum(axis=1)


def _finite(errors: Array) -> Array:
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
