"""Time responses: with a given step, or with steps that follow their errors."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tbmor.analysis.integration.integrator import Integrator
from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.spread import operators_of, stepping_demand
from tbmor.analysis.integration.stepper import Inputs
from tbmor.analysis.simulation.inputs import InputTable, checked_times, signal_of, table_of
from tbmor.analysis.simulation.marching import Course, Record, Stepping, march
from tbmor.analysis.simulation.time_grids import Steps, steps_for, time_grid
from tbmor.engines import open_engine
from tbmor.engines.engine import Engine
from tbmor.engines.scaling.units import in_good_units
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError, ReductionWarning
from tbmor.hints import Communicator, InputSignal
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.relaxation import own_states, relaxation_times, with_internal_states
from tbmor.systems.system import BilinearSystem

Signal = Callable[[float], Any]

_COPIES = 4  # of the states that are kept, while they are joined and shared
_FLOOR = 1e-10  # of an output's peak, below which its error is no longer relative to itself


@dataclass(frozen=True)
class Trajectory:
    """A response in time. Several scenarios are a further, first axis of y, x and u.

    Attributes:
        t: The times.
        y: The outputs, with a row for each time. It is NaN from where a response blew up. From
            :func:`simulate` they are the model's ``delivered_ports``, so its results come last.
        steps: For each interval of t, the steps that the control of the error chose.
        x: The states, if they were asked for.
        u: All channels, also those that laws compute and that outputs feed back.
    """

    t: Array
    y: Array
    steps: Steps | None = None
    x: Array | None = None
    u: Array | None = None


def simulate(
    system: BilinearSystem,
    u: InputSignal = 1.0,
    *,
    end: float | None = None,
    step: float | None = None,
    times: ArrayLike | None = None,
    states: bool = False,
    comm: Communicator | None = None,
) -> Trajectory:
    """Compute the response in time, from the model's initial state.

    Args:
        system: A full or a reduced model.
        u: A function that returns the inputs at a time, or constants, which give a step. With
            ``times`` it can also be an array with a row for each time, or its columns by name; the
            inputs are linear between the rows. A further, first axis holds scenarios, which a small
            model with a ``step`` takes all at once.
        end: The final time. Give either this or ``times``.
        step: A fixed time step, which is shortened to divide each interval. By default the steps
            follow their errors, and with ``end`` the outputs come at 1,001 times.
        times: The times at which the outputs come.
        states: Whether to keep the states too.
        comm: The ranks that share the work. By default this process does it alone.

    Returns:
        The times, with the outputs at each.

    Warns:
        ReductionWarning: If an input leaves a reduced model's range, or is too fast for it.

    Example:
        >>> lag = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]])
        >>> tbmor.simulate(lag, 1.0, times=[0, 1, 2]).y[:, 0].round(2)  # 1 − exp(−t)
        array([0.  , 0.63, 0.86])
        >>> tbmor.simulate(lag, np.sin, end=10, step=0.1).y.shape
        (101, 1)
    """
    if (end is None) == (times is None):
        raise InputError("give either the end or the times")
    if end is not None:
        grid = time_grid(system, end, step)
        steps = None
    else:
        grid = checked_times(times)
        steps = steps_for(system, grid, step)
        u = u if callable(u) else table_of(system, u, grid)
    with open_engine(system, comm) as engine:
        response = respond(engine, u, grid, controlled=step is None, steps=steps, states=states)
    if engine.team.rank == 0:
        for message in engine.monitor.warnings:
            warnings.warn(message, ReductionWarning, stacklevel=2)
    return as_delivered(system, response)


def as_delivered(system: BilinearSystem, response: Trajectory) -> Trajectory:
    """A response of :func:`respond`, which has the rows of C, as its user is to see it."""
    assert response.u is not None
    return replace(response, y=system.delivered(response.u, response.y))


def respond(
    engine: Engine,
    u: Signal | Any,
    times: Array,
    *,
    controlled: bool = False,
    like: Trajectory | None = None,
    steps: Steps | None = None,
    states: bool = False,
) -> Trajectory:
    """Simulate on one solver group of the engine. Collective.

    Args:
        engine: Holds the model. Its monitor gets the warnings.
        u: As for :func:`simulate`, or an :class:`InputTable`.
        times: At which the outputs come.
        controlled: Whether the steps follow their errors.
        like: A response whose steps this one repeats, so that the two differ by the models alone.
        steps: Of each interval. By default each is one step, and the times are evenly spaced.
        states: Whether to keep x too.
    """
    if relaxation_times(engine.system):
        with _with_internal_states(engine) as wider:
            options: dict[str, Any] = {"controlled": controlled, "like": like, "steps": steps}
            found = respond(wider, u, times, states=states, **options)
        return found if found.x is None else replace(found, x=own_states(engine.system, found.x))
    if states and 8 * len(times) * engine.system.n > engine.free_bytes() / _COPIES:
        raise InputError(f"{len(times):,} states do not fit the memory; ask for a longer --step")
    signal = signal_of(engine.system, u)
    course = _course(times, steps, controlled, like)

    def run(group: Workspace) -> list[Record]:
        integrator = Integrator(operators_of(group))
        with np.errstate(all="ignore"):
            return [
                march(integrator, each, course, engine.monitor, states=states)
                for each in _runs_of(signal, integrator, course)
            ]

    with in_good_units(engine) as (scaled, _):
        records = scaled.solo(run, stepping_demand(1))
    for message in next((record.warnings for record in records if record.warnings), []):
        engine.monitor.warn(message)
    several = isinstance(u, InputTable) and u.has_scenarios

    def joined(parts: list[Any]) -> Array:
        by_scenario = np.concatenate(parts, axis=1).swapaxes(0, 1)
        return by_scenario if several else by_scenario[0]

    dtype = None if engine.space.real else complex
    chose_steps = course.stepping is not Stepping.FIXED and not several
    return Trajectory(
        t=times,
        y=np.asarray(joined([record.y for record in records]), dtype),
        steps=records[0].steps if chose_steps else None,
        x=joined([record.x for record in records]) * scaled.units if states else None,
        u=joined([record.u for record in records]),
    )


@contextmanager
def _with_internal_states(engine: Engine) -> Iterator[Engine]:
    """An engine for the model without Prony terms. Internal states have their states' units."""
    with engine.variant(with_internal_states(engine.system)) as wider:
        wider.units = np.repeat(engine.units, wider.system.n // engine.system.n)
        yield wider


def _course(times: Array, steps: Steps | None, controlled: bool, like: Trajectory | None) -> Course:
    interval = float(times[1] - times[0])
    even = [[interval]] * (len(times) - 1)
    if like and like.steps:  # which end early if that response blew up
        return Course(times, like.steps + even[len(like.steps) :], Stepping.REPEATED)
    return Course(times, steps or even, Stepping.CONTROLLED if controlled else Stepping.FIXED)


def _runs_of(signal: Inputs, integrator: Integrator, course: Course) -> list[Inputs]:
    """A small model without feedback takes all scenarios at once, if their steps are the same."""
    together = (
        isinstance(integrator.operators, Local)
        and course.stepping is not Stepping.CONTROLLED
        and not integrator.system.laws.sources
    )
    if together or not isinstance(signal, InputTable):
        return [signal]
    scenarios = range(signal.values.shape[1])
    return [InputTable(signal.times, signal.values[:, [i]]) for i in scenarios]


def output_error(full: Trajectory, reduced: Trajectory) -> Array:
    """‖y − ŷ‖ / ‖y‖ at each time, with ‖y‖ no less than 1e-10 of its peak."""
    sizes = np.linalg.norm(full.y, axis=1)
    floor = max(_FLOOR * np.nanmax(sizes), TINY)
    errors = np.linalg.norm(full.y - reduced.y, axis=1) / np.maximum(sizes, floor)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
