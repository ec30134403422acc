"""What the integrator needs of a model's matrices, wherever they live.

Blocks of states have a row for each signal. Weights have a column for each term, and a row for
each signal or one for all. Every transpose is the plain one, also for complex matrices.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from tbmor.engines.team import Team
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

SINGULAR_STEP = "the matrix of a time step is singular; try another --step"

Rows = Array | slice
ALL = slice(None)
Forms = Callable[[Array, Rows], Array]


class Sum(Protocol):
    """Σ weights[i] · terms[i], for terms of one shape."""

    def times(self, weights: Array, x: Array) -> Array: ...

    def transposed_times(self, weights: Array, x: Array) -> Array: ...

    def forms(self, mu: Array) -> Forms:
        """For μ by stage, signal and state: the function that takes x for some ``rows`` of those
        signals, and gives Σ_stages μᵀ · term · x by signal and term.
        """


class Factored(Protocol):
    """A sum of square terms with its weights, ready to solve with."""

    def solve(self, b: Array, near: Array | None = None) -> Array:
        """``near`` is close to the solution, and says that these weights will not come again."""

    def solve_transposed(self, b: Array) -> Array: ...


class Operators(Protocol):
    """Every method is collective over the ``team``, whose ranks share the states."""

    system: BilinearSystem
    team: Team

    def own(self, state: Array) -> Array:
        """This rank's part of a whole state."""

    def sum_of(self, terms: Sequence[Term]) -> Sum: ...

    def factoring(self, terms: Sequence[Term]) -> Callable[[Array], Factored]:
        """The function that factors the sum of these terms for any weights."""

    def peak(self, x: Array) -> float:
        """The largest modulus on any rank."""


def rows_by_weights(weights: Array) -> dict[bytes, list[int]]:
    """The signals that share a matrix, by the bytes of its weights."""
    groups: dict[bytes, list[int]] = {}
    for row, own in enumerate(np.ascontiguousarray(weights)):
        groups.setdefault(own.tobytes(), []).append(row)
    return groups
