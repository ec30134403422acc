"""A model on its way through time, with its laws computed and its loop closed. Collective."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np

from tbmor.analysis.integration.feedback import Feedback
from tbmor.analysis.integration.integrator import Drive, Integrator, Step
from tbmor.analysis.integration.moment import Moment
from tbmor.analysis.integration.tableaux import Stage, Tableau, stages_of_step
from tbmor.errors import InputError
from tbmor.systems.matrices import Array

Inputs = Callable[[float], Array]  # the user's channels at a time, with a row for each signal

Extra = TypeVar("Extra")  # what a solve returns beside its stage

_SAME_TIME = 1e-9  # of a step
_AT_ONCE = 1e-10  # of a step: the time in which a state without mass follows the others at t = 0
_STEP_LENGTHS = 64  # whose preparations are kept


class Taken(NamedTuple):
    """A step that has been computed, and may be accepted."""

    step: Step
    stages: list[Stage]
    drives: list[Drive]  # of the stages, with all channels filled in


class Stepper:
    """With feedback it takes one signal at a time.

    Args:
        integrator: For the model.
        inputs: The signals. The channels that laws compute or outputs feed back do not count.
        h: About the length of the first step.

    Attributes:
        tableau: The method of the next step.
        moment: Where the model stands.
        u: All its channels there.
    """

    def __init__(self, integrator: Integrator, inputs: Inputs, tableau: Tableau, h: float) -> None:
        system = integrator.system
        self.integrator = integrator
        self.inputs = inputs
        self.tableau = tableau
        self._laws = system.laws
        self._has_laws = bool(system.laws)
        self._step_of = lru_cache(_STEP_LENGTHS)(integrator.step_of)
        self._step = self._step_of(tableau, h)
        self._feedback = Feedback(len(system.laws.sources))
        self._last_drive: Drive | None = None
        self._has_delayed_loads = any(group.tap.delay for group in integrator.equations.B)
        if system.laws.sources and self._has_delayed_loads:
            raise InputError("a model with both feedback and a delay in B(s) cannot be simulated")
        self._start(inputs(0.0), _AT_ONCE * h)

    def _start(self, given: Array, at_once: float) -> None:
        integrator = self.integrator
        start = integrator.start(len(given))
        self._feedback.y = self.outputs_of(start.state)[0, self._laws.sources].real

        def accelerated(u: Array) -> tuple[Stage, Array]:
            return integrator.with_highest_derivative(start.state, u, at_once), u

        if self._laws.sources:
            state, self.u = self._closed(accelerated, given)
        else:
            state, self.u = accelerated(self._with_laws(given, 0.0))
        self.moment = Moment(start.times, (state,))

    def take(self, h: float, given: Sequence[Array]) -> Taken:
        """Compute a step from the present moment, for the inputs ``given`` at its nodes."""
        if h != self._step.h or self.tableau is not self._step.tableau:
            self._step = self._step_of(self.tableau, h)
            self._last_drive = None
            self._feedback.forget()
        if self._laws.sources:
            return self._take_closed(given)
        return self._take_open(given)

    def _take_open(self, given: Sequence[Array]) -> Taken:
        """Without feedback, the channels of all stages are known beforehand."""
        step = self._step
        drives = []
        for i, node in enumerate(step.tableau.nodes):
            t = self.moment.t + node * step.h
            drives.append(self._drive(self._with_laws(given[i], t), t))
        varying = given[0].tobytes() != given[-1].tobytes()
        stages = self.integrator.varying_stages(step, self.moment, drives, brief=varying)
        return Taken(step, stages, drives)

    def _take_closed(self, given: Sequence[Array]) -> Taken:
        """With feedback, each stage finds its channels together with its state."""
        integrator = self.integrator
        step = self._step
        moment = self.moment
        drives = []

        def solve_stage(i: int, known: list[Array]) -> Stage:
            t = moment.t + step.tableau.nodes[i] * step.h
            taps = integrator.taps(step, moment, i)

            def driven(u: Array) -> tuple[Stage, Drive]:
                drive = self._drive(u, t)
                return integrator.stage(step, drive, known, taps, brief=True), drive

            stage, drive = self._closed(driven, given[i])
            drives.append(drive)
            return stage

        state = integrator.unknowns(moment.state)
        return Taken(step, stages_of_step(step.tableau, step.h, state, solve_stage), drives)

    def accept(self, taken: Taken, t: float) -> None:
        """Go to the end of a step, which is at the time t."""
        self.moment = self.integrator.after(self.moment, t, taken.stages[-1])
        self.u = taken.drives[-1].u

    def advance(self, h: float, t: float) -> Taken:
        """Take and accept a step of the length h, which ends at t."""
        start = self.moment.t
        given = []
        for node in self.tableau.nodes:
            given.append(self.inputs(t if node == 1 else start + node * h))
        taken = self.take(h, given)
        self.accept(taken, t)
        return taken

    def outputs_of(self, stage: Sequence[Array], u: Array | None = None) -> Array:
        """By signal and output. Without the channels u, only the part that C gives."""
        return self.integrator.outputs(self._step, stage, u)

    def _drive(self, u: Array, t: float) -> Drive:
        """For the present step. Inputs that stay the same keep their drive."""
        if self._has_delayed_loads:
            return self.integrator.drive(self._step, u, partial(self._earlier, t))
        if self._last_drive is None or self._last_drive.u.tobytes() != u.tobytes():
            self._last_drive = self.integrator.drive(self._step, u)
        return self._last_drive

    def _earlier(self, t: float, delay: float) -> Array | None:
        if t - delay <= _SAME_TIME * self._step.h:
            return None
        return self._laws.complete(self.inputs(t - delay))

    def _with_laws(self, given: Array, t: float) -> Array:
        """The channels at the time t, with those that laws compute."""
        if not self._has_laws:
            return given
        u = self._laws.complete(given)
        finite = np.isfinite(u).all(axis=0)
        if not finite.all():
            name = self.integrator.system.channels[int(np.argmin(finite))].name
            raise InputError(f"the law {name} = {self._laws[name]} is not finite at t = {t:g}")
        return u

    def _closed(
        self, solve: Callable[[Array], tuple[Stage, Extra]], given: Array
    ) -> tuple[Stage, Extra]:
        """``solve`` for the channels that the laws, and the stage's own outputs, complete."""
        return self._feedback.solve(partial(self._around_loop, solve, given))

    def _around_loop(
        self, solve: Callable[[Array], tuple[Stage, Extra]], given: Array, fed: Array
    ) -> tuple[Array, tuple[Stage, Extra]]:
        """The outputs that are fed back, if their channels have the values ``fed``."""
        u = given + 0.0
        u[0, self._laws.fed] = fed
        u = self._laws.complete(u)
        if not np.isfinite(u).all():  # the iteration steps back, and uses no result from here
            return np.full(len(fed), np.nan), None  # type: ignore[return-value]
        result = solve(u)
        return self.outputs_of(result[0], u)[0, self._laws.sources].real, result
