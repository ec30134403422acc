"""Crossing an interval in steps whose errors are small. Collective.

A step is the interval's length over a power of two, its *level*. So factors serve many steps, and
the interval's end is met exactly.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tbmor.analysis.integration.feedback import OpenLoop
from tbmor.analysis.integration.stepper import Stepper, Taken
from tbmor.analysis.integration.tableaux import Stage
from tbmor.systems.matrices import TINY, Array

# A step's estimated error, as a share of the full scale. The estimate is of one order less than the
# step, so the errors of a thousand steps add up to a few of these.
_OUTPUT_TOLERANCE = 1e-6
_STATE_TOLERANCE = 1e-4  # looser: it only guards what has not yet reached an output
_NOISE = 1e-7  # no output's scale is below this share of the largest that its states could give
_INPUT_TOLERANCE = 1e-4  # places a jump of an input to this share of an interval
_DEEPEST_LEVEL = 24  # an algebraic state jumps with its input, however short the step
_DOUBLING_GAIN = 20.0  # a step twice as long has 16 times the estimate; the rest is a margin
_MOST_STEPS = 500_000  # after these, as for a noisy input, the error is no longer held ...
_LEVEL_THEREAFTER = 3  # ... and steps go no deeper than this
_INSIDE = 1e-9  # of an interval: inputs at a step's ends are read this far inside it


@dataclass
class FullScales:
    """The largest sizes so far: of each output, of any state, and of each input."""

    y: Array
    x: float
    u: Array


class Controller:
    """Steers a stepper with one signal. The ``scales`` are a first guess, and grow."""

    def __init__(self, stepper: Stepper, scales: FullScales) -> None:
        self._stepper = stepper
        self._scales = scales
        self._operators = stepper.integrator.operators
        self._level = 0
        self._steps = 0
        signs = self._operators.own(np.cos(np.arange(stepper.integrator.system.n) ** 2))[None]
        self._zero = np.zeros_like(signs)
        self._gains = abs(stepper.outputs_of(self._as_change([signs])))
        self._error_weights = np.array([stepper.tableau.error])
        # The weights that give u at a step's start, less its extrapolation from the nodes.
        nodes = np.array([0, *stepper.tableau.nodes])
        gaps = nodes[:, None] - nodes + np.eye(len(nodes))
        self._roughness = gaps[0].prod() / gaps.prod(axis=1)

    @property
    def overrun(self) -> bool:
        """Whether the steps have run out, so that the error is no longer held."""
        return self._steps > _MOST_STEPS

    def cross(self, length: float, end: float) -> Iterator[float]:
        """Step through the interval of this length up to ``end``, and yield each step's length."""
        whole = 2**_DEEPEST_LEVEL
        left = whole  # in steps of the deepest level
        while left:
            deepest = _LEVEL_THEREAFTER if self.overrun else _DEEPEST_LEVEL
            aligned = left & -left  # the longest step that keeps to its own level's grid
            span = min(whole >> min(self._level, deepest), aligned)
            self._level = _DEEPEST_LEVEL + 1 - span.bit_length()
            last_resort = self._level >= deepest
            taken, error = self._try(length, last_resort)
            if taken is None:
                self._level += 1
                continue
            left -= span
            self._accept(taken, end - length * left / whole)
            if error * _DOUBLING_GAIN < 1 or last_resort:
                self._level = max(self._level - 1, 0)
            yield taken.step.h

    def _try(self, interval: float, last_resort: bool) -> tuple[Taken | None, float]:
        """A step of the present level, unless its error is too large; and that error, as a
        multiple of what is allowed.
        """
        h = interval / 2**self._level
        given = inputs_over_step(self._stepper, h, interval)
        error = self._input_error(given) / 2**self._level
        if error > 1 and not last_resort:
            return None, error
        try:
            taken = self._stepper.take(h, given[1:])
        except OpenLoop:
            if last_resort:
                raise
            return None, np.inf
        error = max(error, self._state_error(taken))
        return (None if error > 1 and not last_resort else taken), error

    def _accept(self, taken: Taken, t: float) -> None:
        stepper = self._stepper
        stepper.accept(taken, t)
        self._steps += 1
        state = stepper.moment.state
        self._scales.y = np.fmax(self._scales.y, abs(stepper.outputs_of(state)))
        self._scales.x = max(self._scales.x, self._operators.peak(state[0]))

    def _input_error(self, given: list[Array]) -> float:
        """Above one if the inputs are no smooth curve over the step. The stages cannot tell."""
        values = np.concatenate(given)
        self._scales.u = np.maximum(self._scales.u, abs(values).max(axis=0))
        roughness = abs(self._roughness.dot(values)) / np.maximum(self._scales.u, TINY)
        return roughness.max() / _INPUT_TOLERANCE

    def _state_error(self, taken: Taken) -> float:
        """From the difference between the step and the embedded method."""
        stepper = self._stepper
        step, stages, drives = taken
        weights = step.h * self._error_weights
        difference = [
            weights.dot(np.concatenate([stage[k + 1] for stage in stages]))
            for k in range(stepper.integrator.equations.degree)
        ]
        x = max(self._scales.x, self._operators.peak(stages[-1][0]), TINY)
        y = np.fmax(self._scales.y, abs(stepper.outputs_of(stages[-1])))
        y = np.maximum(y, _NOISE * x * self._gains + TINY)

        def size(change: list[Array]) -> float:
            in_outputs = (abs(stepper.outputs_of(self._as_change(change))) / y).max()
            in_states = self._operators.peak(change[0]) / x
            return max(in_outputs / _OUTPUT_TOLERANCE, in_states / _STATE_TOLERANCE)

        error = size(difference)
        if not error > 1:
            return error
        # The embedded method damps no stiff or algebraic state, so its estimate of those stays
        # large at any step. Shampine's remedy passes the difference through an unloaded stage.
        # That costs a solve, and so only serves to save a step.
        unloaded = drives[-1]._replace(load=self._zero)
        no_taps = self._as_change(difference)[len(difference) + 1 :]
        damped = stepper.integrator.stage(step, unloaded, difference, no_taps)
        return min(error, size(stepper.integrator.unknowns(damped)))

    def _as_change(self, derivatives: list[Array]) -> Stage:
        """A stage with these first derivatives, and zero for the rest."""
        missing = len(self._stepper.moment.state) - len(derivatives)
        return derivatives + [self._zero] * missing


def inputs_over_step(stepper: Stepper, h: float, interval: float) -> list[Array]:
    """The inputs at a step's start and at its nodes. A jump at either end lies outside the step."""
    inside = min(_INSIDE * interval, h / 100)
    offsets = [inside, *(node * h for node in stepper.tableau.nodes[:-1]), h - inside]
    start = stepper.moment.t
    return [stepper.inputs(start + offset) for offset in offsets]
