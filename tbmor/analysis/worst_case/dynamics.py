"""A model on a schedule: its responses to many signals at once, and their adjoints.

Signals have the axes: signal, segment, channel. Responses have: segment, signal, entry. The loop
is open, so an output that is fed back is one more input; only :meth:`Dynamics.respond_closed`
closes it. Everything here is collective over the team of the model's operators.
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.adjoint import Adjoint, Gains, gains_through_B, gains_through_N
from tbmor.analysis.integration.integrator import Integrator
from tbmor.analysis.integration.moment import Moment
from tbmor.analysis.integration.operators import ALL, Operators, Rows
from tbmor.analysis.integration.stepper import Stepper
from tbmor.analysis.integration.tableaux import Tableau
from tbmor.analysis.simulation.time_grids import longest_step
from tbmor.analysis.worst_case.crossings import Crossed, Crossing, mean_of
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.errors import SingularError
from tbmor.systems.matrices import Array


class Objectives(NamedTuple):
    """For each signal, Re(weightsᵀ y) of the mean outputs y over the segment ``end``."""

    weights: Array
    end: Array

    def seed(self, i: int) -> Array | None:
        ending = self.end == i
        return self.weights * ending[:, None] if ending.any() else None

    def seeds(self, stretch: slice) -> Array | None:
        """The weights by signal and segment of a stretch; None if no objective lies in it."""
        if not ((stretch.start <= self.end) & (self.end < stretch.stop)).any():
            return None
        ending = self.end[:, None] == np.arange(stretch.start, stretch.stop)
        return self.weights[:, None] * ending[:, :, None]


class Trace(NamedTuple):
    outputs: Array  # the means, by segment, signal and output
    states: Array  # x in the last segment of each stretch, by stretch, signal and state


class Dynamics:
    """By the integrator's steps, for a model of any size. :mod:`.mapped` has a quicker way for a
    small model that rings.
    """

    def __init__(self, operators: Operators, schedule: Schedule) -> None:
        self.system = operators.system
        self.team = operators.team
        self.schedule = schedule
        self._integrator = Integrator(operators, float(schedule.lengths.max()))
        delay = longest_step(self.system)
        crossing_of = cache(self._crossing)
        self._methods = [schedule.steps_of(i, delay) for i in range(len(schedule))]
        self._crossings = [
            crossing_of(float(length), *method)
            for length, method in zip(schedule.lengths, self._methods, strict=True)
        ]

    def _crossing(self, length: float, tableau: Tableau, count: int) -> Crossing:
        step = self._integrator.step_of(tableau, length / count)
        return Crossing(self._integrator, step, count)

    # Forwards

    def start(self, count: int) -> Moment:
        return self._integrator.start(count)

    def cross(self, i: int, moment: Moment, u: Array, rows: Rows = ALL) -> Crossed:
        """Cross the segment i with some ``rows`` of signals whose laws have been computed."""
        earlier = partial(self._earlier, i, u, rows)
        return self._crossings[i].forward(moment, u[rows, i], earlier)

    def outputs(self, i: int, crossed: Crossed, u: Array) -> Array:
        """The mean outputs over the segment i, by signal."""
        return self._integrator.outputs(self._crossings[i].step, crossed.mean, u[:, i])

    def initial_outputs(self, u: Array) -> Array:
        first = self.system.laws.complete(u[:, 0])
        return self._integrator.outputs(self._crossings[0].step, self.start(len(u)).state, first)

    def segments(self, u: Array) -> Iterator[tuple[Array, Array]]:
        """The mean states and the mean outputs of each segment in turn."""
        u = self.system.laws.complete(u)
        moment = self.start(len(u))
        for i in range(len(self.schedule)):
            crossed = self.cross(i, moment, u)
            moment = crossed.moment
            yield crossed.mean[0], self.outputs(i, crossed, u)

    def trace(self, u: Array) -> Trace:
        lasts = set(self.schedule.lasts.tolist())
        outputs = []
        states = []
        for i, (x, y) in enumerate(self.segments(u)):
            outputs.append(y)
            if i in lasts:
                states.append(x)
        return Trace(np.array(outputs), np.array(states))

    def mean_states(self, u: Array) -> Array:
        return np.array([x for x, _ in self.segments(u)])

    def respond(self, u: Array) -> Array:
        """The mean outputs. They are infinite if the matrix of a step is singular."""
        try:
            with np.errstate(all="ignore"):
                return np.array([y for _, y in self.segments(u)])
        except SingularError:
            return np.full((len(self.schedule), len(u), self.system.p), np.inf)

    def respond_closed(self, u: Array) -> Array:
        """The mean outputs for one signal, with the loop closed, by segment and output. They are
        infinite from where the feedback runs away.
        """
        integrator = self._integrator
        y = np.full((len(self.schedule), self.system.p), np.inf, complex)
        with np.errstate(all="ignore"):
            try:
                stepper = Stepper(
                    integrator, lambda _: u[:1], self._methods[0][0], self.schedule.hold
                )
                for i in range(len(self.schedule)):
                    y[i] = self._cross_closed(stepper, i, u[i : i + 1])
            except SingularError:
                pass
        return y if y.imag.any() else y.real

    def _cross_closed(self, stepper: Stepper, i: int, u: Array) -> Array:
        tableau, count = self._methods[i]
        h = self.schedule.lengths[i] / count
        stepper.tableau = tableau
        outputs = []
        for _ in range(count):
            taken = stepper.take(h, [u] * len(tableau.rows))
            stepper.accept(taken, stepper.moment.t + h)
            pairs = zip(taken.stages, taken.drives, strict=True)
            outputs += [[stepper.outputs_of(stage, drive.u)] for stage, drive in pairs]
        return mean_of(outputs, [weight / count for weight in tableau.weights] * count)[0][0]

    def _earlier(self, i: int, u: Array, rows: Rows, delay: float) -> Array | None:
        source = self._source(i, delay)
        return None if source is None else u[rows, source]

    def _source(self, i: int, delay: float) -> int | None:
        """The segment whose inputs a delayed load takes in the segment i; None before the start."""
        if not delay:
            return i
        edges = self.schedule.edges
        t = (edges[i] + edges[i + 1]) / 2 - delay
        return int(edges.searchsorted(t)) - 1 if t > 0 else None

    # Backwards

    def adjoints(self, u: Array, objectives: Objectives) -> Iterator[tuple[int, Array]]:
        """Each segment's number and its adjoint states μ, by stage, signal and state; from the last
        segment to the first.
        """
        u = self.system.laws.complete(u)
        times = [0.0]
        for crossing in self._crossings:
            times += crossing.ends(times[-1])
        adjoint = Adjoint(self._integrator, times, len(u))
        for i in reversed(range(len(self.schedule))):
            yield i, self._crossings[i].backward(adjoint, u[:, i], objectives.seed(i))

    def adjoint_states(self, u: Array, objectives: Objectives) -> Array:
        """The objectives' derivatives in a load that is held over the last segment of each stretch,
        by stretch, signal and state.
        """
        lasts = set(self.schedule.lasts.tolist())
        states = [mu.sum(axis=0) for i, mu in self.adjoints(u, objectives) if i in lasts]
        return np.array(states[::-1])

    def direct_gains(self, u: Array, objectives: Objectives) -> Array:
        """The objectives' derivatives through B and D, with the axes of the signals."""
        gains = np.zeros(u.shape)
        for i, mu in self.adjoints(u, objectives):
            self.add_direct_gains(gains, i, mu, objectives)
        return gains

    def add_direct_gains(self, gains: Array, i: int, mu: Array, objectives: Objectives) -> None:
        """Add what the segment i gives to the objectives' derivatives through B and D. ``gains``
        has the axes of the signals. These derivatives do not depend on the states.
        """
        total = mu.sum(axis=0)
        for group in self._integrator.equations.B:
            source = self._source(i, group.tap.delay)
            if source is not None:
                gains[:, source] += gains_through_B(group, total)
        if self.system.D is not None:
            seed = objectives.seed(i)
            gains[:, i] += 0 if seed is None else (seed @ self.system.D).real

    def bilinear_gains(self, i: int, mu: Array) -> Gains:
        """The function that gives the derivatives through N, for the stages of the segment i."""
        return gains_through_N(self._integrator, self._crossings[i].step, mu)
