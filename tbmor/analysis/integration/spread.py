"""The operators of a large model, whose rows are spread over a solver group. Collective."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.operators import (
    SINGULAR_STEP,
    Factored,
    Forms,
    Operators,
    Rows,
    Sum,
    rows_by_weights,
)
from tbmor.engines.planning import Demand
from tbmor.engines.recycling import RecyclingSolver
from tbmor.engines.team import hermitian
from tbmor.engines.workspace import Workspace
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, Stored, dense

CACHE_BYTES = 2.5e8  # of factors: those of all corners and step lengths, for a few inputs
DENSE_STATES = 100  # up to here LAPACK beats the overhead of a sparse solver
_DENSE_FILL = 0.25  # and so it does for a matrix this full, at any size
_LOCAL_STATES = 5_000  # up to here, many sets of SuperLU's factors are quick to make and to keep
_ROWS_PER_RANK = 250_000  # a time step is mostly solves, which gain little from being shared


def stepping_demand(simulations: int) -> Demand:
    """What so many simulations ask of an engine."""
    return Demand(simulations, 64, rows_per_rank=_ROWS_PER_RANK)


def operators_of(space: Workspace, cache_bytes: float = 0.0) -> Operators:
    """The quickest operators for a model on a solver group.

    Args:
        space: The model.
        cache_bytes: For the factors of a small model, where inputs return to the same values. If
            it is not zero, a large model keeps as many factors as its group's memory allows.
    """
    system = space.system
    if _is_dense(space):
        whole = system.map(lambda _, t: whole_matrix(space, t))
    elif cache_bytes and keeps_many_factors(system.n, space.team.size):
        whole = system.map(lambda _, t: sp.csr_matrix(_gathered(space, t)))
    else:
        return Spread(space, partial(RecyclingSolver, space, many=cache_bytes > 0))
    return Local(whole, cache_bytes, space.tally)


def is_large(space: Workspace) -> bool:
    """Whether the model's factors are sparse, and dear enough to be made by its own solver."""
    return space.system.n > _LOCAL_STATES and not _is_dense(space)


def _is_dense(space: Workspace) -> bool:
    n = space.system.n
    return n <= DENSE_STATES or space.count_entries() >= _DENSE_FILL * n**2


def keeps_many_factors(n: int, ranks: int) -> bool:
    """Whether :func:`operators_of` can, for a sparse model on a group of so many ranks."""
    return n <= _LOCAL_STATES and ranks == 1


def whole_matrix(space: Workspace, t: Term) -> Array:
    """A term of a small model, dense on every rank."""
    return dense(_gathered(space, t))


def _gathered(space: Workspace, t: Term) -> Stored:
    parts = space.team.allgather(space.block(t))
    matrix = sp.vstack(parts) if len(parts) > 1 else parts[0]
    if t not in space.system.C.terms:
        return matrix
    return matrix.T.conj() if sp.issparse(matrix) else hermitian(matrix)


class StepSolver(Protocol):
    """Solves with combinations of some terms."""

    def solve_each(
        self, weights: Array, blocks: Sequence[Array], where: str, transpose: bool
    ) -> list[Array]: ...


class Spread:
    """Signals that run together should share their bilinear inputs, since they then share a solve.

    Args:
        space: The model.
        make_solver: For some terms. By default it holds the factors of one matrix at a time.
    """

    def __init__(
        self, space: Workspace, make_solver: Callable[[Sequence[Term]], StepSolver] | None = None
    ) -> None:
        self.system = space.system
        self.team = space.team
        self._space = space
        self._solver_of = cache(make_solver or partial(RecyclingSolver, space))

    def own(self, state: Array) -> Array:
        return self._space.own(state)

    def sum_of(self, terms: Sequence[Term]) -> Sum:
        return _SpreadSum(self._space, terms)

    def factoring(self, terms: Sequence[Term]) -> Callable[[Array], Factored]:
        return partial(_SpreadFactored, self._solver_of(tuple(terms)))

    def peak(self, x: Array) -> float:
        mine = np.nan_to_num(np.abs(x).max(initial=0), nan=np.inf, posinf=np.inf)
        return float(self.team.max(np.array([mine]))[0])


class _SpreadSum:
    def __init__(self, space: Workspace, terms: Sequence[Term]) -> None:
        self._space = space
        self._terms = terms

    def times(self, weights: Array, x: Array) -> Array:
        return self._combined(weights, x, adjoint=False)

    def transposed_times(self, weights: Array, x: Array) -> Array:
        return self._combined(weights, x.conj(), adjoint=True).conj()

    def _combined(self, weights: Array, x: Array, adjoint: bool) -> Array:
        def combined(own: Array, rows: Array) -> Array:
            parts = zip(own, self._terms, strict=True)
            return self._space.combine(parts, rows.T, adjoint=adjoint).T

        if (weights == weights[0]).all():
            return combined(weights[0], x)
        return np.vstack([combined(weights[i], x[i : i + 1]) for i in range(len(x))])

    def forms(self, mu: Array) -> Forms:
        return partial(self._forms, mu)

    def _forms(self, mu: Array, x: Array, rows: Rows) -> Array:
        left = mu[:, rows].reshape(-1, mu.shape[2]).T
        right = x.reshape(-1, x.shape[2]).T
        forms = []
        for t in self._terms:
            matrix = self._space.operator(t)
            forms.append((left[matrix.rows] * matrix.multiply(right[matrix.columns])).sum(axis=0))
        by_stage = np.reshape(np.transpose(forms), (*x.shape[:2], -1))
        return self._space.team.sum(by_stage.sum(axis=0))


class _SpreadFactored:
    """The factors are made when they are needed, since the next weights may replace them."""

    def __init__(self, solver: StepSolver, weights: Array) -> None:
        self._solver = solver
        self._weights = weights

    def solve(self, b: Array, near: Array | None = None) -> Array:
        if near is not None and len(b) == 1 and isinstance(self._solver, RecyclingSolver):
            return self._solver.solve_near(self._weights[0], b[0], near[0], SINGULAR_STEP)[None]
        return self._solve(b, transpose=False)

    def solve_transposed(self, b: Array) -> Array:
        return self._solve(b, transpose=True)

    def _solve(self, b: Array, transpose: bool) -> Array:
        if len(self._weights) == 1:
            return self._solver.solve_each(self._weights, [b.T], SINGULAR_STEP, transpose)[0].T
        groups = list(rows_by_weights(self._weights).values())
        weights = self._weights[[rows[0] for rows in groups]]
        blocks = [b[rows].T for rows in groups]
        solved = self._solver.solve_each(weights, blocks, SINGULAR_STEP, transpose)
        return np.hstack(solved).T[np.argsort(np.concatenate(groups))]
