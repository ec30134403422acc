"""A model's terms as they act in time.

The term scale · sᵖ · exp(−τ s) · matrix stands for scale · matrix · x⁽ᵖ⁾(t − τ). So the model is

    Σ (terms of K − Σ u_j terms of N_j) = Σ terms of B · u(t − τ),    y = Σ terms of C + D u.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.operators import Operators, Sum
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array, widen

_SHORTER = 0.999  # of a step: a delay that is as long but for rounding is not shorter than it


class Tap(NamedTuple):
    """The derivative x⁽ᵖᵒʷᵉʳ⁾(t − delay)."""

    delay: float
    power: int

    def lags(self, h: float) -> bool:
        """Whether it lies before a step of the length h. A shorter delay is taken for zero."""
        return self.delay >= _SHORTER * h


class Group:
    """The terms that multiply one tap. Their weights are affine in the channels u.

    Attributes:
        constant: The weights for u = 0, as one row.
        coupling: What each channel adds to them: a row for each channel, a column for each term.
    """

    def __init__(
        self, operators: Operators, tap: Tap, members: list[tuple[int | None, Term]]
    ) -> None:
        """``members`` pairs each term with the input whose N_j it belongs to, if any."""
        self.tap = tap
        self.terms = [t for _, t in members]
        self._operators = operators
        scales = widen(np.array([t.monomial().scale for t in self.terms], complex))
        self.constant = np.zeros((1, len(members)), scales.dtype)
        self.coupling = np.zeros((operators.system.m, len(members)), scales.dtype)
        for i, (j, _) in enumerate(members):
            if j is None:
                self.constant[0, i] = scales[i]
            else:
                self.coupling[j, i] = -scales[i]
        self._varies = bool(self.coupling.any())

    @cached_property
    def sum(self) -> Sum:
        return self._operators.sum_of(self.terms)

    def weights(self, u: Array) -> Array:
        return self.constant + u.dot(self.coupling) if self._varies else self.constant


class Equations:
    """The groups of a model.

    Attributes:
        K: The groups of K − Σ u_j N_j.
        N: Those of its terms that stem from the N_j, for the derivatives in u.
        B: The groups of B, whose taps are delays of the input.
        C: The groups of C.
        degree: The highest derivative of x; at least the first.
        delayed: The taps of x that have a delay.
    """

    def __init__(self, operators: Operators) -> None:
        system = operators.system
        bilinear = [(j, t) for j, N_j in enumerate(system.N) for t in N_j]
        self.K = _groups(operators, [*_constant(system.K), *bilinear])
        self.N = _groups(operators, [*bilinear])
        self.B = _groups(operators, _constant(system.B))
        self.C = _groups(operators, _constant(system.C))
        taps = {group.tap for group in self.K + self.C}
        self.degree = max(1, *(tap.power for tap in taps))
        self.delayed = sorted(tap for tap in taps if tap.delay)

    def place(self, tap: Tap, h: float) -> int:
        """Where a stage of a step of the length h holds a tap. A stage lists the derivatives of x,
        and then the ``delayed`` taps.
        """
        if tap.delay and tap.lags(h):
            return self.degree + 1 + self.delayed.index(tap)
        return tap.power


def _constant(function: MatrixFunction) -> list[tuple[int | None, Term]]:
    return [(None, t) for t in function]


def _groups(operators: Operators, members: list[tuple[int | None, Term]]) -> list[Group]:
    by_tap: dict[Tap, list[tuple[int | None, Term]]] = {}
    for j, t in members:
        coefficient = t.monomial()
        by_tap.setdefault(Tap(coefficient.delay, int(coefficient.power)), []).append((j, t))
    return [Group(operators, tap, by_tap[tap]) for tap in sorted(by_tap)]
