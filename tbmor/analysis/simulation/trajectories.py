"""Time responses: with a given step, or with steps that follow their errors."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tbmor import limits
from tbmor.analysis.simulation.inputs import InputTable, checked_times, signal_of, table_of
from tbmor.analysis.stepping.control import Controller, inputs_of
from tbmor.analysis.stepping.equations import equations_of
from tbmor.analysis.stepping.feedback import OpenLoop
from tbmor.analysis.stepping.stepper import SDIRK2, SDIRK4, Inputs, Stepper
from tbmor.engines import open_engine
from tbmor.engines.engine import Engine
from tbmor.engines.monitor import Monitor
from tbmor.engines.planning import Demand
from tbmor.engines.scaling.units import in_good_units
from tbmor.engines.team import Team
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError, ReductionWarning
from tbmor.systems.admissible import excursion
from tbmor.systems.coefficients import Monomial
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

Signal = Callable[[float], Any]

DEFAULT_STEPS = 1000
BLOW_UP = 1e150
_DIGITS = 11  # to which intervals count as equal, so that they share their factors
_COPIES = 4  # of the states that are kept, while they are joined and shared
_OVERRUN = (
    "the response needs too many steps, so its error was not held to the end; "
    "smooth the input, shorten --end, or choose a --step"
)
_SCOUTING_STEPS = 20  # find the full scales well enough to set the tolerances by them
_ROWS_PER_RANK = 250_000  # a time step is mostly solves, which gain little from being shared
_REPORTS = 100  # of progress and of a blow-up, at least; each costs as much as a small model's step


@dataclass(frozen=True)
class Trajectory:
    """Times t and outputs y, a row a time. y is NaN from where an unstable response blew up.

    ``steps`` holds, for each interval of t, the steps that the control of the error chose. ``x``
    holds the states, if they were asked for. Several scenarios are a first axis of y and x.
    """

    t: Array
    y: Array
    steps: list[list[float]] | None = None
    x: Array | None = None


def simulate(
    system: BilinearSystem,
    u: Signal | Any = 1.0,
    *,
    end: float | None = None,
    step: float | None = None,
    times: Any = None,
    states: bool = False,
    comm: Any = None,
) -> Trajectory:
    """The response from the system's initial state, or from rest, up to the time ``end``.

    ``u`` is a callable that returns the inputs at a time, or constants for a step. A ``step``
    is shortened to divide ``end``. Without one, the outputs come at 1,001 times, and the steps
    between those follow their errors.

    With ``times`` in place of ``end`` the outputs come at those, and ``u`` may be an array with a
    row for each, between which it is linear; or a table of its columns by name. A further, first
    axis holds scenarios, which a small model with a ``step`` takes all at once. ``states`` keeps
    x too. Collective over ``comm``, if given.
    """
    if (end is None) == (times is None):
        raise InputError("give either the end or the times")
    steps = None
    if end is not None:
        grid = time_grid(system, end, step)
    else:
        grid = checked_times(times)
        u, steps = u if callable(u) else table_of(system, u, grid), steps_for(system, grid, step)
    with open_engine(system, comm) as engine:
        response = respond(engine, u, grid, controlled=step is None, steps=steps, states=states)
    for message in engine.monitor.warnings if engine.team.rank == 0 else ():
        warnings.warn(message, ReductionWarning, stacklevel=2)
    return response


def steps_for(system: BilinearSystem, times: Array, step: float | None) -> list[list[float]]:
    """Equal steps in each interval, of at most ``step`` and of at most the shortest delay."""
    time_grid(system, times[-1] - times[0], step or min(times[-1] - times[0], longest_step(system)))
    lengths = [float(f"{h:.{_DIGITS}g}") for h in np.diff(times).tolist()]
    counts = (math.ceil(h / min(step or h, longest_step(system)) * (1 - 1e-9)) for h in lengths)
    return [[h / count] * count for h, count in zip(lengths, counts, strict=True)]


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


class _Run(NamedTuple):
    y: Array  # by time, and then by scenario if there are several
    x: Array | None
    steps: list[list[float]]
    warnings: list[str]


def respond(
    engine: Engine,
    u: Signal | Any,
    times: Array,
    *,
    controlled: bool = False,
    like: Trajectory | None = None,
    steps: list[list[float]] | None = None,
    states: bool = False,
) -> Trajectory:
    """Simulate on one solver group of the engine. Collective.

    The ``steps`` of each interval default to one of an even grid of ``times``. They may be
    ``controlled`` by their errors; or those of the response that this one is to be ``like``, so
    that the two differ by the models.
    """
    signal, repeated = signal_of(engine.system, u), bool(like and like.steps)
    steps = (like and like.steps) or steps or [[float(times[1] - times[0])]] * (len(times) - 1)
    several = isinstance(signal, InputTable) and signal.values.ndim > 2
    if states and 8 * len(times) * engine.system.n > engine.free_bytes() / _COPIES:
        raise InputError(f"{len(times):,} states do not fit the memory; ask for a longer --step")

    def run(group: Workspace) -> list[_Run]:
        method = SDIRK4 if controlled or repeated else SDIRK2
        stepper, signals = Stepper(group.system, equations_of(group), method), [signal]
        apart = controlled or engine.system.laws.sources or not stepper.equations.dense
        if isinstance(signal, InputTable) and several and apart:
            signals = [InputTable(signal.times, x) for x in signal.values.swapaxes(0, 1)]
        with np.errstate(all="ignore"):
            options = steps, controlled, group.team if states else None, engine.monitor
            return [_run(stepper, each, times, *options) for each in signals]

    with in_good_units(engine) as (scaled, _):
        runs = scaled.solo(run, stepping(1))
    for message in [x for each in runs for x in each.warnings][: 1 if several else None]:
        engine.monitor.warn(message)

    def joined(parts: list[Any]) -> Array:
        whole = parts[0] if parts[0].ndim > 2 or not several else np.stack(parts, axis=1)
        return np.moveaxis(whole if engine.space.real else whole.astype(complex), 0, -2)

    x = joined([each.x for each in runs]) * scaled.units if states else None
    taken = (like.steps if like else None) if several or not controlled else runs[0].steps
    return Trajectory(times, joined([each.y for each in runs]), taken, x)


def _run(
    stepper: Stepper,
    given: Inputs,
    times: Array,
    steps: list[list[float]],
    controlled: bool,
    keeping: Team | None,
    monitor: Monitor,
) -> _Run:
    """The team that is ``keeping`` the states, if any, joins their rows."""
    system, start, count = stepper.system, float(times[0]), len(times) - 1
    u, ends = (lambda t: given(start + t)) if start else given, (times - start).tolist()
    control = _scouted(stepper, u, ends[-1]) if controlled else None
    stepper.start(u(0.0), steps[0][0])
    ys, xs, taken, every = [], [], [], 1 if system.n > _REPORTS else max(count // _REPORTS, 1)
    for i, end in enumerate(ends):
        if i:
            own = steps[i - 1] if i <= len(steps) else [end - ends[i - 1]]
            taken.append(_cross(stepper, control, own, end, u))
        if i % every == 0 or i == count:
            if not stepper.equations.peak(stepper.state[0]) < BLOW_UP and stepper.u.ndim == 1:
                break
            monitor.progress("time steps", i, count)
        ys.append(stepper.output())
        if system.D is not None:
            now = np.where(system.laws.fed if system.laws else False, stepper.u, u(end))
            ys[-1] = ys[-1] + system.laws.complete(now) @ system.D.T
        if keeping:
            parts = [stepper.state[0]]
            xs.append(np.hstack(parts if stepper.equations.dense else keeping.allgather(*parts)))
    y, x = (np.array(z + z[:1] * (len(ends) - len(z))) for z in (ys, xs))
    lost = np.logical_or.accumulate(~(np.abs(y) < BLOW_UP).all(axis=-1))
    lost[len(ys) :] = True
    y[lost] = np.nan
    if keeping:
        x[lost] = np.nan
    messages = [_OVERRUN] * bool(control and control.overrun)
    if stepper.visited:
        at, channels = (np.array(z) for z in zip(*stepper.visited, strict=True))
        rows = channels.reshape(-1, system.m)
        messages.append(excursion(system, rows, start + at.repeat(len(rows) // len(at))))
    return _Run(y, x if keeping else None, taken, list(filter(None, messages)))


def _cross(
    stepper: Stepper, control: Controller | None, steps: list[float], end: float, u: Inputs
) -> list[float]:
    """An interval, and the steps that were taken."""
    if control:
        ends = end - steps[0] * np.arange(len(steps))[::-1]
        return [h for t in ends.tolist() for h in control.cross(steps[0], t)]
    if stepper.method is SDIRK2:
        for left in reversed(range(len(steps))):
            stepper.advance(steps[0], end - left * steps[0], u)
        return steps
    length = math.fsum(steps)
    for h, t in zip(steps, end - length + np.cumsum(steps), strict=True):
        stepper.accept(t, stepper.stages(h, u, inputs_of(stepper, u, h, length)[1:])[-1])
    return steps


def _scouted(stepper: Stepper, u: Inputs, end: float) -> Controller:
    """A controller that knows the full scales from a few long steps: at rest there are none."""
    h = min(end / _SCOUTING_STEPS, longest_step(stepper.system))
    y, x, inputs = np.zeros(stepper.system.p), 0.0, np.zeros(stepper.system.m)
    stepper.start(u(0.0), h)
    with suppress(OpenLoop):
        for _ in range(_SCOUTING_STEPS):
            stepper.advance(h, min(stepper.t + h, end), u)
            size = stepper.equations.peak(stepper.state[0])
            if x and not size < _SCOUTING_STEPS * x:  # what grows is judged by its size at the time
                break
            y, x = np.maximum(y, np.abs(stepper.output())), max(x, size)
            inputs = np.maximum(inputs, np.abs(u(stepper.t)))
    return Controller(stepper, u, y, x, inputs)


def output_error(full: Trajectory, reduced: Trajectory) -> Array:
    """‖y − ŷ‖ / ‖y‖ at each time, with ‖y‖ no less than 1e-10 of its peak."""
    size = np.linalg.norm(full.y, axis=1)
    size = np.maximum(size, max(1e-10 * np.nanmax(size), 1e-300))
    return np.nan_to_num(
        np.linalg.norm(full.y - reduced.y, axis=1) / size, nan=np.inf, posinf=np.inf
    )
