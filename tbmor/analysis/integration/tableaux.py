"""Singly diagonally implicit Runge-Kutta methods, and a step that knows nothing of the model.

Every method here is L-stable and stiffly accurate: its last stage is the new state, so stiff and
algebraic states need no small step. See Hairer and Wanner, Solving Ordinary Differential
Equations II, section IV.6.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from tbmor.systems.matrices import Array

Stage = list[Array]  # x, x′, … at a node of a step, each with a row for each signal


@dataclass(frozen=True)
class Tableau:
    """A Butcher tableau with γ all along its diagonal.

    Attributes:
        gamma: The diagonal. Each stage solves with K(σ) at σ = 1 / (γ h).
        rows: The entries to the left of the diagonal.
        order: Of the method.
        error: The weights of the step, less those of an embedded method of one order less.
    """

    gamma: float
    rows: tuple[tuple[float, ...], ...]
    order: int
    error: tuple[float, ...] = ()

    @cached_property
    def nodes(self) -> list[float]:
        """The times of the stages, as shares of the step."""
        return [self.gamma + sum(row) for row in self.rows[:-1]] + [1.0]

    @cached_property
    def weights(self) -> list[float]:
        """With these, the stages add up to the mean over the step."""
        return [*self.rows[-1], self.gamma]


# A step of the implicit Euler method is a level of one of the paper's chains, at the point 1 / h.
EULER = Tableau(1.0, ((),), order=1)
SDIRK2 = Tableau(1 - math.sqrt(0.5), ((), (math.sqrt(0.5),)), order=2)
SDIRK4 = Tableau(
    1 / 4,
    (
        (),
        (1 / 2,),
        (17 / 50, -1 / 25),
        (371 / 1360, -137 / 2720, 15 / 544),
        (25 / 24, -49 / 48, 125 / 16, -85 / 12),
    ),
    order=4,
    error=(-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4),
)


def stages_of_step(
    tableau: Tableau,
    h: float,
    state: Sequence[Array],
    solve_stage: Callable[[int, list[Array]], Stage],
) -> list[Stage]:
    """The stages of one step of the length h. The last one is the new state.

    Stage i has the derivatives X, X′, … with X⁽ᵏ⁾ = known[k] + γ h X⁽ᵏ⁺¹⁾, where

        known[k] = state[k] + h Σ_{j<i} a_ij X_j⁽ᵏ⁺¹⁾.

    Args:
        tableau: The method.
        h: The length of the step.
        state: x, x′, …, up to one below the highest derivative.
        solve_stage: From i and ``known``, the stage that also meets the model's equation.
    """
    stages: list[Stage] = []
    for i, row in enumerate(tableau.rows):
        known = list(state)
        for j, a in enumerate(row):
            for k in range(len(known)):
                known[k] = known[k] + (a * h) * stages[j][k + 1]
        stages.append(solve_stage(i, known))
    return stages
