"""Closing the loop within one stage of a step."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tbmor.errors import SingularError
from tbmor.systems.matrices import Array

_CONVERGED = 1e-11  # of each output's size; an error made at every stage must not add up
_NOISE = 1e-7  # of the largest: what an iterative solve leaves, so that no iteration gains on it
_ITERATIONS = 60

Result = TypeVar("Result")


class OpenLoop(SingularError):
    """The feedback has no solution near the last one."""


class Feedback:
    """Solves y = g(y) for the outputs that are fed back, by Broyden's method (Math. Comp. 19,
    1965). It starts from the last solution ``y``, and from the Jacobian that led there.
    """

    def __init__(self, count: int) -> None:
        self.y = np.zeros(count)
        self._inverse = np.eye(count)  # of I − g′

    def forget(self) -> None:
        """Drop the Jacobian, since g is about to be another."""
        self._inverse = np.eye(len(self.y))

    def solve(self, g: Callable[[Array], tuple[Array, Result]]) -> Result:
        """``g`` also returns a result, of which the one at the solution is passed on.

        Raises:
            OpenLoop: if the iteration does not converge.
        """
        y = self.y
        value, result = g(y)
        residual = value - y
        step = self._inverse @ residual
        for _ in range(_ITERATIONS):
            sizes = np.maximum(abs(y), abs(y + residual))
            noise = _NOISE * sizes.max()
            if (abs(residual) <= _CONVERGED * (sizes + noise)).all():
                break
            value, new_result = g(y + step)
            new_residual = value - y - step
            if not np.isfinite(new_residual).all():  # beyond where a law is defined
                step = step / 2
                continue
            largest = abs(residual).max()
            if largest <= noise and abs(new_residual).max() >= largest:
                break
            self._update(step, residual - new_residual)
            y = y + step
            residual = new_residual
            result = new_result
            step = self._inverse @ residual
        else:
            self.forget()
            raise OpenLoop(
                "the feedback has no solution within a time step; shorten --step, or see whether "
                "it runs away"
            )
        self.y = y
        return result

    def _update(self, step: Array, decrease: Array) -> None:
        """Broyden's update of the inverse, after a step has lowered the residual by so much."""
        image = self._inverse @ decrease
        overlap = step @ image
        if overlap:
            self._inverse += np.outer(step - image, step @ self._inverse) / overlap
