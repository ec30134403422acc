"""One simulation on a solver group: from interval to interval, recording as it goes. Collective."""

import math
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.control import Controller, FullScales, inputs_over_step
from tbmor.analysis.integration.feedback import OpenLoop
from tbmor.analysis.integration.integrator import Integrator
from tbmor.analysis.integration.stepper import Inputs, Stepper
from tbmor.analysis.integration.tableaux import SDIRK2, SDIRK4
from tbmor.analysis.simulation.inputs import InputTable
from tbmor.analysis.simulation.pace import too_fast
from tbmor.analysis.simulation.time_grids import Steps, longest_step, rounded
from tbmor.engines.monitor import Monitor
from tbmor.systems.admissible import excursion, known_bounds
from tbmor.systems.matrices import Array

BLOW_UP = 1e150
_SCOUTING_STEPS = 20  # find the full scales well enough to set the tolerances by them
_REPORTS = 100  # of progress and of a blow-up, at least; each costs as much as a small model's step
_SAME_TIME = 1e-9  # of an interval: a knot this near its end is at its end
_ROUNDING = 1e-15  # of a time
_OVERRUN = (
    "the response needs too many steps, so its error was not held to the end; "
    "smooth the input, shorten --end, or choose a --step"
)


class Stepping(Enum):
    """How the steps of each interval are chosen."""

    FIXED = auto()  # as given, by the method of order two
    CONTROLLED = auto()  # by their errors, by the method of order four
    REPEATED = auto()  # as a controlled simulation of another model has chosen them


class Course(NamedTuple):
    """The way of a simulation through time."""

    times: Array  # of the outputs
    steps: Steps  # controlled steps are at most this long
    stepping: Stepping


class Record(NamedTuple):
    """Arrays are by time, scenario and entry. They are NaN from where a response blew up."""

    u: Array
    y: Array
    x: Array | None
    steps: Steps
    warnings: list[str]


def march(
    integrator: Integrator, signal: Inputs, course: Course, monitor: Monitor, *, states: bool
) -> Record:
    """Simulate the scenarios of one signal. With ``states``, every rank gets all of x too."""
    return _March(integrator, signal, course).run(monitor, states)


class _March:
    """Its own time starts at zero."""

    def __init__(self, integrator: Integrator, signal: Inputs, course: Course) -> None:
        self._integrator = integrator
        self._system = integrator.system
        self._course = course
        self._start = start = float(course.times[0])
        self._ends = (course.times - start).tolist()
        self._inputs: Inputs = (lambda t: signal(start + t)) if start else signal
        self._knots = signal.knots() - start if isinstance(signal, InputTable) else np.zeros(0)
        self._fixed = course.stepping is Stepping.FIXED
        tableau = SDIRK2 if self._fixed else SDIRK4
        self._stepper = Stepper(integrator, self._inputs, tableau, course.steps[0][0])
        self._controller = None
        if course.stepping is Stepping.CONTROLLED:
            self._controller = Controller(self._stepper, self._scouted_scales())
        self._watched = bool(np.isfinite(known_bounds(self._system)).any())
        self._visited: list[tuple[float, Array]] = []  # the steps' ends, with their channels
        self._note_channels()

    def run(self, monitor: Monitor, states: bool) -> Record:
        stepper = self._stepper
        operators = self._integrator.operators
        count = len(self._ends) - 1
        report_every = 1 if self._system.n > _REPORTS else max(count // _REPORTS, 1)
        us, ys, xs, taken = [], [], [], []
        for i, end in enumerate(self._ends):
            if i:
                taken.append(self._cross(i - 1))
            state = stepper.moment.state
            x = state[0]
            if i % report_every == 0 or i == count:
                if len(x) == 1 and not operators.peak(x) < BLOW_UP:
                    break
                monitor.progress("time steps", i, count)
            us.append(self._channels_at(end))
            ys.append(stepper.outputs_of(state, us[-1]))
            if states:
                xs.append(np.hstack(operators.team.allgather(x)))
        y = _padded(ys, len(self._ends))
        lost = np.logical_or.accumulate(~(abs(y) < BLOW_UP).all(axis=-1))
        y[lost] = np.nan
        all_x = None
        if states:
            all_x = _padded(xs, len(self._ends))
            all_x[lost] = np.nan
        return Record(_padded(us, len(self._ends)), y, all_x, taken, self._warnings())

    def _channels_at(self, t: float) -> Array:
        """At the end of the last step, where an input that jumps has its value of that instant."""
        if self._fixed:
            return self._stepper.u
        laws = self._system.laws
        if not laws:
            return self._inputs(t)
        return laws.complete(np.where(laws.fed, self._stepper.u, self._inputs(t)))

    def _cross(self, interval: int) -> list[float]:
        """Returns the steps that were taken."""
        stepper = self._stepper
        end = self._ends[interval + 1]
        steps = self._course.steps[interval]
        if self._controller:
            return self._cross_controlled(self._controller, steps, end)
        if self._fixed:
            for left in reversed(range(len(steps))):
                stepper.advance(steps[0], end - left * steps[0])
                self._note_channels()
            return steps
        length = math.fsum(steps)
        for h, t in zip(steps, end - length + np.cumsum(steps), strict=True):
            stepper.accept(stepper.take(h, inputs_over_step(stepper, h, length)[1:]), t)
            self._note_channels()
        return steps

    def _cross_controlled(self, control: Controller, steps: list[float], end: float) -> list[float]:
        taken = []
        for left in reversed(range(len(steps))):
            for length, stop in self._between_knots(steps[0], end - left * steps[0]):
                for h in control.cross(length, stop):
                    taken.append(h)
                    self._note_channels()
        return taken

    def _between_knots(self, length: float, end: float) -> list[tuple[float, float]]:
        """An interval cut at a table's knots, as pairs of a length and an end. The control of the
        error only sees the inputs at a step's nodes, and would miss a pulse between those.
        """
        margin = _SAME_TIME * length + _ROUNDING * abs(end)
        first, last = self._knots.searchsorted([end - length + margin, end - margin])
        if first >= last:
            return [(length, end)]
        cuts = np.r_[end - length, self._knots[first:last], end]
        return list(zip(map(rounded, np.diff(cuts).tolist()), cuts[1:].tolist(), strict=True))

    def _note_channels(self) -> None:
        if self._watched:
            self._visited.append((self._stepper.moment.t, self._stepper.u))

    def _scouted_scales(self) -> FullScales:
        """From a few long steps, since a model at rest shows none."""
        system = self._system
        end = self._ends[-1]
        h = min(end / _SCOUTING_STEPS, longest_step(system))
        scout = Stepper(self._integrator, self._inputs, SDIRK4, h)
        scales = FullScales(np.zeros((1, system.p)), 0.0, np.zeros(system.m))
        with suppress(OpenLoop):
            for _ in range(_SCOUTING_STEPS):
                scout.advance(h, min(scout.moment.t + h, end))
                size = self._integrator.operators.peak(scout.moment.state[0])
                if scales.x and not size < _SCOUTING_STEPS * scales.x:
                    break  # what grows is judged by its size at the time
                scales.x = max(scales.x, size)
                scales.y = np.maximum(scales.y, abs(scout.outputs_of(scout.moment.state)))
                scales.u = np.maximum(scales.u, abs(self._inputs(scout.moment.t)[0]))
        return scales

    def _warnings(self) -> list[str]:
        messages = [_OVERRUN] if self._controller and self._controller.overrun else []
        if not self._visited:
            return messages
        times = self._start + np.array([t for t, _ in self._visited])
        u = np.array([channels for _, channels in self._visited])
        outside = excursion(self._system, u.reshape(-1, u.shape[2]), times.repeat(u.shape[1]))
        paces = (too_fast(self._system, times, x, self._course.times) for x in u.swapaxes(0, 1))
        fast = next(filter(None, paces), "")
        return [message for message in (*messages, outside, fast) if message]


def _padded(rows: list[Array], count: int) -> Array:
    """With NaN for the rows that a blow-up has left out."""
    return np.array(rows + [np.full_like(rows[0], np.nan)] * (count - len(rows)))
