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
    """States are vectors of the rows that :meth:`own` picks. Dense equations also take a row of
    states, and of weights, for each of several scenarios.
    """

    @property
    def dense(self) -> bool: ...

    def own(self, state: Array) -> Array: ...

    def product(self, terms: Sequence[Term], constant: Array | None = None) -> Product:
        """If the weights are ``constant``, those that the product is given do not count."""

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
    dense: bool = False

    def own(self, state: Array) -> Array:
        return self.space.own(state)

    def product(self, terms: Sequence[Term], constant: Array | None = None) -> Product:
        def times(weights: Array, x: Array) -> Array:
            parts = zip(weights if constant is None else constant, terms, strict=True)
            return self.space.combine(parts, x[:, None])[:, 0]

        return times

    def solution(self, terms: Sequence[Term]) -> Solution:
        solver = RecyclingSolver(self.space, terms)
        return lambda weights, b, before: solver.solve(weights, b, before, _SINGULAR)

    def peak(self, state: Array) -> float:
        mine = np.abs(state).max(initial=0)
        return float(self.space.team.max(np.array([mine if mine == mine else np.inf]))[0])


class _Dense(NamedTuple):
    """Every rank holds all of the matrices, and calls LAPACK with nothing in between."""

    space: Workspace
    dense: bool = True

    def own(self, state: Array) -> Array:
        return state

    def _stack(self, terms: Sequence[Term]) -> Array:
        return np.array([whole_matrix(self.space, t) for t in terms])

    def product(self, terms: Sequence[Term], constant: Array | None = None) -> Product:
        stack = self._stack(terms)
        if constant is not None:
            transpose = np.tensordot(constant, stack, 1).T
            return lambda _, x: x.dot(transpose)
        flat, shape = stack.reshape(-1, stack.shape[2]).T, stack.shape[:2]
        return lambda w, x: (w[..., None, :] @ x.dot(flat).reshape(*x.shape[:-1], *shape))[
            ..., 0, :
        ]

    def solution(self, terms: Sequence[Term]) -> Solution:
        n, tally = self.space.system.n, self.space.tally
        flat = self._stack(terms).swapaxes(1, 2).reshape(len(terms), -1)  # in LAPACK's order
        lapack = {
            kind: la.get_lapack_funcs(("gesv", "getrs"), dtype=dtype)
            for kind, dtype in (("f", float), ("c", complex))
        }
        held, factors = b"", list[tuple[Array, Array]]()

        def fresh(matrix: Array, b: Array) -> Array:
            gesv = lapack["c" if b.dtype.kind == "c" else matrix.dtype.kind][0]
            lu, pivots, x, zero_pivot = gesv(matrix.reshape(n, n).T, b.T, 1)
            if zero_pivot:
                raise SingularError(_SINGULAR)
            tally.factorisations += 1
            factors.append((lu, pivots))
            return x.T

        def again(own: tuple[Array, Array], b: Array) -> Array:
            return lapack["c" if b.dtype.kind == "c" else own[0].dtype.kind][1](*own, b.T)[0].T

        def solve(weights: Array, b: Array, before: Array | None) -> Array:
            nonlocal held
            if b.ndim > 1 and (weights == weights[0]).all():
                weights = weights[0]
            if (key := weights.tobytes()) == held:
                return (
                    np.array([*map(again, factors, b)])
                    if weights.ndim > 1
                    else again(factors[0], b)
                )
            factors.clear()
            held, matrices = b"", weights.dot(flat)
            x = np.array([*map(fresh, matrices, b)]) if weights.ndim > 1 else fresh(matrices, b)
            held = key
            return x

        return solve

    def peak(self, state: Array) -> float:
        return abs(state).max()
