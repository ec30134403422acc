"""Time responses: with a given step, or with steps that follow their errors."""

import cmath
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbmor import limits
from tbmor.analysis.stepping.control import Controller, inputs_of
from tbmor.analysis.stepping.equations import equations_of
from tbmor.analysis.stepping.stepper import SDIRK2, SDIRK4, Inputs, Stepper
from tbmor.engines import open_engine
from tbmor.engines.engine import Engine
from tbmor.engines.monitor import Monitor
from tbmor.engines.planning import Demand
from tbmor.engines.scaling.units import in_good_units
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError, ReductionWarning
from tbmor.systems.coefficients import Monomial
from tbmor.systems.matrices import Array, widen
from tbmor.systems.system import BilinearSystem

Signal = Callable[[float], Any]

DEFAULT_STEPS = 1000
BLOW_UP = 1e150
_SCOUTING_STEPS = 20  # find the full scales well enough to set the tolerances by them
_ROWS_PER_RANK = 250_000  # a time step is mostly solves, which gain little from being shared
_REPORTS = 100  # of progress and of a blow-up, at least; each costs as much as a small model's step


@dataclass(frozen=True)
class Trajectory:
    """Times t and outputs y, a row a time. y is NaN from where an unstable response blew up.

    ``steps`` holds, for each interval of t, the steps that the control of the error chose.
    """

    t: Array
    y: Array
    steps: list[list[float]] | None = None


def simulate(
    system: BilinearSystem,
    u: Signal | Any = 1.0,
    *,
    end: float,
    step: float | None = None,
    comm: Any = None,
) -> Trajectory:
    """The response from the system's initial state, or from rest, up to the time ``end``.

    ``u`` is a callable that returns the m inputs at a time, or constants for a step. A ``step``
    is shortened to divide ``end``. Without one, the outputs come at 1,001 times, and the steps
    between those follow their errors. Collective over ``comm``, if given.
    """
    times = time_grid(system, end, step)
    with open_engine(system, comm) as engine:
        response = respond(engine, u, times, controlled=step is None)
    for message in engine.monitor.warnings if engine.team.rank == 0 else ():
        warnings.warn(message, ReductionWarning, stacklevel=2)
    return response


def stepping(count: int) -> Demand:
    """What so many simulations ask of an engine."""
    return Demand(count, 64, rows_per_rank=_ROWS_PER_RANK)


def obstacle(system: BilinearSystem) -> str:
    """Why the system has no form in the time domain, if it has none."""
    for label, t in system.terms():
        c = t.coefficient
        if not isinstance(c, Monomial) or not c.integral or (label == "B" and c.power):
            return (
                f"the term {t} of {label}(s) cannot be simulated: that needs whole powers of s, "
                "and none in B(s)"
            )
    return ""


def longest_step(system: BilinearSystem) -> float:
    """The shortest delay of a state. A longer step would need the state within itself."""
    delays = (t.monomial().delay for label, t in system.terms() if label != "B")
    return min(filter(None, delays), default=math.inf)


def time_grid(system: BilinearSystem, end: float, step: float | None) -> Array:
    """Equal steps from 0 to ``end``. Refuses a system that has no form in the time domain."""
    if reason := obstacle(system):
        raise InputError(reason)
    for name, value in (("--end", end), ("--step", 1.0 if step is None else step)):
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive time, not {value}")
    longest = longest_step(system)
    step = step or min(end / DEFAULT_STEPS, longest)
    if step > longest:
        raise InputError(f"--step {step:g} is longer than the shortest delay, {longest:g}")
    if end / step > limits.STEPS:
        raise InputError(
            f"--end and --step give {end / step:.3g} steps; the limit is {limits.STEPS:,}"
        )
    return np.linspace(0, end, math.ceil(end / step * (1 - 1e-12)) + 1)


def respond(
    engine: Engine,
    u: Signal | Any,
    times: Array,
    *,
    controlled: bool = False,
    like: Trajectory | None = None,
) -> Trajectory:
    """Simulate on one solver group of the engine. Collective.

    The steps go from one of the ``times`` to the next; or are ``controlled`` by their errors; or
    are those of the response that this one is to be ``like``, so that the two differ by the models.
    """
    system, signal = engine.system, _checked(u if callable(u) else lambda _: u, engine.system.m)
    steps = like.steps if like else None

    def run(group: Workspace) -> tuple[Array, list[list[float]], bool]:
        stepper = Stepper(
            group.system, equations_of(group), SDIRK4 if controlled or steps else SDIRK2
        )
        control = _scouted(stepper, signal, times[-1]) if controlled else None
        taken: list[list[float]] = []

        def intervals() -> Iterator[None]:
            for i, t in enumerate(times[1:].tolist()):
                if control:
                    taken.append(list(control.cross(times[1], t)))
                elif steps:
                    _repeat(stepper, steps[i] if i < len(steps) else [times[1]], t, signal)
                else:
                    stepper.advance(times[1], t, signal)
                yield

        with np.errstate(all="ignore"):
            y = _outputs(stepper, intervals(), len(times) - 1, engine.monitor)
        return y, taken, bool(control and control.overrun)

    with in_good_units(engine) as (scaled, _):
        y, taken, overrun = scaled.solo(run, stepping(1))
    if overrun:
        engine.monitor.warn(
            "the response needs too many steps, so its error was not held to the end; "
            "smooth the input, shorten --end, or choose a --step"
        )
    if system.D is not None:
        y = y + np.array([signal(t) for t in times]) @ system.D.T
    return Trajectory(times, y if engine.space.real else y.astype(complex), taken or steps)


def _outputs(stepper: Stepper, intervals: Iterable[None], count: int, monitor: Monitor) -> Array:
    rows, every = [stepper.output()], max(count // _REPORTS, 1)
    for done, _ in enumerate(intervals, 1):
        rows.append(stepper.output())
        if done % every == 0 or done == count or stepper.system.n > _REPORTS:
            if not stepper.equations.peak(stepper.state[0]) < BLOW_UP:
                rows.pop()
                break
            monitor.progress("time steps", done, count)
    y = np.vstack([*rows, np.full((count + 1 - len(rows), len(rows[0])), np.nan)])
    y[np.logical_or.accumulate(~(np.abs(y) < BLOW_UP).all(axis=1))] = np.nan
    return y


def _scouted(stepper: Stepper, u: Inputs, end: float) -> Controller:
    """A controller that knows the full scales from a few long steps: at rest there are none."""
    h = min(end / _SCOUTING_STEPS, longest_step(stepper.system))
    y, x, inputs = np.zeros(stepper.system.p), 0.0, np.zeros(stepper.system.m)
    for _ in range(_SCOUTING_STEPS):
        stepper.advance(h, min(stepper.t + h, end), u)
        size = stepper.equations.peak(stepper.state[0])
        if x and not size < _SCOUTING_STEPS * x:  # what grows is judged by its size at the time
            break
        y, x = np.maximum(y, np.abs(stepper.output())), max(x, size)
        inputs = np.maximum(inputs, np.abs(u(stepper.t)))
    stepper.restart()
    return Controller(stepper, u, y, x, inputs)


def _repeat(stepper: Stepper, steps: list[float], end: float, u: Inputs) -> None:
    length = math.fsum(steps)
    for h, t in zip(steps, end - length + np.cumsum(steps), strict=True):
        stepper.accept(t, stepper.stages(h, u, inputs_of(stepper, u, h, length)[1:])[-1])


def output_error(full: Trajectory, reduced: Trajectory) -> Array:
    """‖y − ŷ‖ / ‖y‖ at each time, with ‖y‖ no less than 1e-10 of its peak."""
    size = np.linalg.norm(full.y, axis=1)
    size = np.maximum(size, max(1e-10 * np.nanmax(size), 1e-300))
    return np.nan_to_num(
        np.linalg.norm(full.y - reduced.y, axis=1) / size, nan=np.inf, posinf=np.inf
    )


def _checked(u: Signal, m: int) -> Inputs:
    def signal(t: float) -> Array:
        values = np.array(given := u(t))
        if values.shape != (m,) or values.dtype != float:
            values = widen(values.astype(complex).ravel())
            values = values.repeat(m) if values.size == 1 else values
        if values.size != m or not cmath.isfinite(values.dot(values)):
            raise InputError(f"the input at t = {t:g} must be {m} finite numbers, not {given!r}")
        return values

    return signal
