"""Closing the loop within one stage of a step."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tbmor.errors import SingularError
from tbmor.systems.matrices import Array

_CONVERGED = 1e-11  # of each output's size; an error made at every stage must not add up
_NOISE = 1e-7  # of the largest: what an iterative solve leaves, so that no iteration gains on it
_ITERATIONS = 60

T = TypeVar("T")


class OpenLoop(SingularError):
    """The feedback has no solution near the last one."""


class Feedback:
    """Solves y = g(y) for the outputs that are fed back, by Broyden's method (Math. Comp. 19,
    1965). It starts from the last solution, and from the Jacobian that led there.
    """

    def __init__(self, count: int) -> None:
        self.y, self._inverse = np.zeros(count), np.eye(count)

    def forget(self) -> None:
        self._inverse = np.eye(len(self.y))

    def solve(self, g: Callable[[Array], tuple[Array, T]]) -> T:
        """``g`` also returns a result, of which the one at the solution is passed on."""
        y, (value, result) = self.y, g(self.y)
        residual, step = value - y, None
        for _ in range(_ITERATIONS):
            sizes = np.maximum(abs(y), abs(y + residual))
            if (abs(residual) <= _CONVERGED * (sizes + _NOISE * sizes.max())).all():
                break
            step = self._inverse @ residual if step is None else step
            value, other = g(y + step)
            newer = value - y - step
            if not np.isfinite(newer).all():  # beyond where a law is defined
                step = step / 2
                continue
            if abs(newer).max() >= abs(residual).max() <= _NOISE * sizes.max():
                break
            image = self._inverse @ (residual - newer)
            if overlap := step @ image:
                self._inverse += np.outer(step - image, step @ self._inverse) / overlap
            y, residual, result, step = y + step, newer, other, None
        else:
            self.forget()
            raise OpenLoop(
                "the feedback has no solution within a time step; shorten --step, or see whether "
                "it runs away"
            )
        self.y = y
        return result
