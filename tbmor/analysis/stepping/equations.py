"""A system's terms as the stepper needs them: dense on one rank, or spread over a team."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from tbmor.engines.recycling import RecyclingSolver
from tbmor.engines.team import hermitian
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, dense, entries

DENSE_STATES = 100  # up to here LAPACK beats the overhead of a sparse solver
_DENSE_FILL = 0.25  # and so it does for a matrix this full, at any size
_SINGULAR = "the matrix of a time step is singular; try another --step"

Product = Callable[[Array, Array], Array]  # (weights, x) to Σ weights[i] · terms[i] · x
Solution = Callable[[Array, Array, Array | None], Array]  # as RecyclingSolver.solve


class Equations(Protocol):
    """States are vectors of the rows that :meth:`own` picks."""

    def own(self, state: Array) -> Array: ...

    def product(self, terms: Sequence[Term]) -> Product: ...

    def solution(self, terms: Sequence[Term]) -> Solution: ...

    def peak(self, state: Array) -> float:
        """The largest modulus over all ranks."""


def equations_of(space: Workspace) -> Equations:
    """Collective."""
    n, stored = space.system.n, max(entries(space.block(t)).size for t in space.system.K)
    full = space.team.sum(np.array([float(stored)]))[0] >= _DENSE_FILL * n**2
    return _Dense(space) if DENSE_STATES and (n <= DENSE_STATES or full) else _Spread(space)


def whole_matrix(space: Workspace, t: Term) -> Array:
    """A term of a small model, dense on every rank. Collective."""
    parts = space.team.allgather(space.block(t))
    matrix = dense(sp.vstack(parts) if len(parts) > 1 else parts[0])
    return hermitian(matrix) if t in space.system.C.terms else matrix


class _Spread(NamedTuple):
    space: Workspace

    def own(self, state: Array) -> Array:
        return self.space.own(state)

    def product(self, terms: Sequence[Term]) -> Product:
        return lambda w, x: self.space.combine(zip(w, terms, strict=True), x[:, None])[:, 0]

    def solution(self, terms: Sequence[Term]) -> Solution:
        solver = RecyclingSolver(self.space, terms)
        return lambda weights, b, before: solver.solve(weights, b, before, _SINGULAR)

    def peak(self, state: Array) -> float:
        mine = np.abs(state).max(initial=0)
        return float(self.space.team.max(np.array([mine if mine == mine else np.inf]))[0])


class _Dense(NamedTuple):
    """Every rank holds all of the matrices, and calls LAPACK with nothing in between."""

    space: Workspace

    def own(self, state: Array) -> Array:
        return state

    def _stack(self, terms: Sequence[Term]) -> Array:
        return np.array([whole_matrix(self.space, t) for t in terms])

    def product(self, terms: Sequence[Term]) -> Product:
        stack = self._stack(terms)
        flat, count = stack.reshape(-1, stack.shape[2]), len(terms)
        if count == 1:
            return lambda weights, x: weights[0] * flat.dot(x)
        return lambda weights, x: weights.dot(flat.dot(x).reshape(count, -1))

    def solution(self, terms: Sequence[Term]) -> Solution:
        n, tally = self.space.system.n, self.space.tally
        flat = self._stack(terms).swapaxes(1, 2).reshape(len(terms), -1)  # in LAPACK's order
        lapack = {
            kind: la.get_lapack_funcs(("getrf", "getrs"), dtype=dtype)
            for kind, dtype in (("f", float), ("c", complex))
        }
        held, lu, pivots = b"", np.zeros(0), np.zeros(0)

        def solve(weights: Array, b: Array, before: Array | None) -> Array:
            nonlocal held, lu, pivots
            if (key := weights.tobytes()) != held:
                matrix = weights.dot(flat).reshape(n, n).T
                lu, pivots, zero_pivot = lapack[matrix.dtype.kind][0](matrix, 1)
                if zero_pivot:
                    raise SingularError(_SINGULAR)
                held, tally.factorisations = key, tally.factorisations + 1
            kind = "c" if b.dtype.kind == "c" else lu.dtype.kind
            return lapack[kind][1](lu, pivots, b)[0]

        return solve

    def peak(self, state: Array) -> float:
        return abs(state).max()
