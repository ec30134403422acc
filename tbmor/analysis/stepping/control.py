"""Crossing an interval in steps whose errors are small. Steps are halved and doubled, so that
factors serve many of them and the interval's end is met exactly.
"""

from collections.abc import Iterator

import numpy as np

from tbmor.analysis.stepping.feedback import OpenLoop
from tbmor.analysis.stepping.stepper import Inputs, Stepper
from tbmor.systems.matrices import Array

# A step's estimated error, as a share of the full scale. The estimate is of one order less than the
# step, so the errors of a thousand steps add up to a few of these.
_OUTPUT_TOLERANCE = 1e-6
_STATE_TOLERANCE = 1e-4  # looser: it only guards what has not yet reached an output
_NOISE = 1e-7  # no output's scale is below this share of the largest that its states could give
_INPUT_TOLERANCE = 1e-4  # places a jump of an input to this share of an interval
_HALVINGS = 24  # an algebraic state jumps with its input, however short the step
_DOUBLING_GAIN = 20.0  # a step twice as long has 16 times the estimate; the rest is a margin
_MOST_STEPS = 500_000  # after these, as for a noisy input, the error is no longer held
_HALVINGS_THEREAFTER = 3
_INSIDE = 1e-9  # of an interval: inputs at a step's ends are read this far inside it


class Controller:
    """``y``, ``x`` and ``u`` are first guesses of the full scales; they grow with the response."""

    def __init__(self, stepper: Stepper, inputs: Inputs, y: Array, x: float, u: Array) -> None:
        self._stepper, self._inputs = stepper, inputs
        self._y, self._x, self._u = y, x, u
        signs = stepper.equations.own(np.cos(np.arange(stepper.system.n) ** 2))
        self._gains = np.abs(stepper.output([signs] + [0 * signs] * len(stepper.state)))
        nodes = np.array([0, *stepper.method.nodes])
        gaps = nodes[:, None] - nodes + np.eye(len(nodes))
        self._difference = gaps[0].prod() / gaps.prod(axis=1)  # u(0) less its extrapolation
        self._level, self._count = 0, 0

    @property
    def overrun(self) -> bool:
        """Whether the steps have run out, so that the error is no longer held."""
        return self._count > _MOST_STEPS

    def cross(self, length: float, end: float) -> Iterator[float]:
        """Step through the interval of this length up to ``end``, and yield each step's length."""
        stepper, left = self._stepper, 2**_HALVINGS  # in the shortest steps
        while left:
            deepest = _HALVINGS_THEREAFTER if self.overrun else _HALVINGS
            span = min(2 ** (_HALVINGS - min(self._level, deepest)), left & -left)
            self._level = _HALVINGS + 1 - span.bit_length()
            h, forced = length / 2**self._level, self._level >= deepest
            inputs = inputs_of(stepper, self._inputs, h, length)
            error = self._input_error(inputs) / 2**self._level
            if error <= 1 or forced:
                try:
                    stages = stepper.stages(h, self._inputs, inputs[1:])
                    error = max(error, self._state_error(h, stages))
                except OpenLoop:
                    if forced:
                        raise
                    error = np.inf
            if error > 1 and not forced:
                self._level += 1
                continue
            left, self._count = left - span, self._count + 1
            stepper.accept(end - length * left / 2**_HALVINGS, stages[-1])
            self._y = np.fmax(self._y, np.abs(stepper.output()))
            self._x = max(self._x, stepper.equations.peak(stepper.state[0]))
            if error * _DOUBLING_GAIN < 1 or forced:
                self._level = max(self._level - 1, 0)
            yield h

    def _input_error(self, inputs: list[Array]) -> float:
        """Above one if the inputs are no smooth curve over the step. The stages cannot tell."""
        values = np.array(inputs)
        self._u = np.maximum(self._u, np.abs(values).max(axis=0))
        return (np.abs(self._difference @ values) / self._u.clip(1e-300)).max() / _INPUT_TOLERANCE

    def _state_error(self, h: float, stages: list[list[Array]]) -> float:
        stepper = self._stepper
        weights, degree = h * np.array(stepper.method.error), len(stepper.state) - 1
        error = [weights @ np.array([stage[k + 1] for stage in stages]) for k in range(degree)]
        error.append(0 * stepper.state[0])
        x = max(self._x, stepper.equations.peak(stages[-1][0]), 1e-300)
        y = np.fmax(self._y, np.abs(stepper.output(stages[-1])))
        y = np.maximum(y, _NOISE * x * self._gains).clip(1e-300)

        def size(error: list[Array]) -> float:
            return max(
                (np.abs(stepper.output(error)) / y).max() / _OUTPUT_TOLERANCE,
                stepper.equations.peak(error[0]) / x / _STATE_TOLERANCE,
            )

        # The embedded method damps no stiff or algebraic state, so its estimate of those stays
        # large at any step. Shampine's remedy costs a solve, and so only serves to save a step.
        found = size(error)
        return min(found, size(stepper.damped(error))) if found > 1 and degree else found


def inputs_of(stepper: Stepper, u: Inputs, h: float, interval: float) -> list[Array]:
    """The inputs at a step's start and at its nodes. A jump at either end lies outside the step."""
    inside = min(_INSIDE * interval, h / 100)
    offsets = [inside, *(node * h for node in stepper.method.nodes[:-1]), h - inside]
    return [u(stepper.t + offset) for offset in offsets]
