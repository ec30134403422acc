"""A system's terms and frozen solves, for many signals at once: a row of states for each."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import scipy.linalg as la

from tbmor.analysis.stepping.equations import whole_matrix
from tbmor.engines.solver import Solver
from tbmor.engines.team import Team
from tbmor.engines.workspace import Workspace
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, dense, times
from tbmor.systems.system import BilinearSystem

CACHE_BYTES = 2.5e8  # of factors: those of all corners and step lengths, for a few inputs
DENSE_STATES = 250  # up to here, dense solves beat the overhead of sparse ones
_SMALL = 100  # states, up to which a factorisation costs less than the Python around it
_SYMMETRIC = 1e-14  # of the largest entry: the rounding of a one-sided projection
_LIGHT_STATES, _LIGHT_FACTORS = 5_000, 8  # a model this small keeps so many sparse factors

Solve = Callable[[Array, bool], Array]  # of rows of loads, with the matrix or its plain transpose


def sharing(n: int, segments: int, cache_bytes: float) -> float:
    """How many signals of a small model may run together, so that the factors of their way forth
    are still there on their way back. Where factors are cheap, all.
    """
    return max(cache_bytes / (8 * n**2 * segments), 1) if n > 2 * _SMALL else np.inf


class Operators(Protocol):
    system: BilinearSystem
    team: Team  # that shares the states

    def own(self, state: Array) -> Array: ...

    def times(self, t: Term, x: Array, transpose: bool = False) -> Array: ...

    def forms(self, terms: Sequence[Term], mu: Array, x: Array) -> Array:
        """μᵀ · matrix · x for each row, with a column for each term."""

    def solver(self, weights: Array) -> Solve:
        """For the terms of K and then of N, with these weights."""


def operators_of(space: Workspace, cache_bytes: float = CACHE_BYTES) -> Operators:
    """Collective."""
    if space.system.n > DENSE_STATES:
        return Spread(space)
    return Dense(space.system.map(lambda _, t: whole_matrix(space, t)), cache_bytes)


def square_terms(system: BilinearSystem) -> list[Term]:
    return [t for F in (system.K, *system.N) for t in F]


def transposes(terms: Sequence[Term]) -> Array:
    """The stack of a small model's transposed matrices, which are in LAPACK's order."""
    return np.array([dense(t.matrix).T for t in terms])


def factored(stack: Array, weights: Array, symmetric: bool = False) -> Solve:
    """For the weighted sum of some :func:`transposes`. A ``symmetric`` one is mostly definite."""
    flat = stack.reshape(len(weights), -1)
    matrix = times(flat.T, weights[:, None]) if weights.dtype != flat.dtype else weights.dot(flat)
    matrix = matrix.reshape(stack.shape[1:]).T
    if symmetric and matrix.dtype.kind != "c":
        L, failed = la.lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
        return factored(stack, weights) if failed else partial(_by_cholesky, L)
    getrf, getrs = la.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    lu, pivots, _ = getrf(matrix, overwrite_a=True)

    def solve(b: Array, transpose: bool) -> Array:
        if b.dtype.kind == "c" != lu.dtype.kind:
            x = getrs(lu, pivots, np.vstack([b.real, b.imag]).T, int(transpose))[0].T
            return x[: len(b)] + 1j * x[len(b) :]
        return getrs(lu, pivots, b.T, int(transpose))[0].T

    return solve


def _by_cholesky(L: Array, b: Array, _: bool) -> Array:
    if b.dtype.kind == "c":
        return _by_cholesky(L, b.real, False) + 1j * _by_cholesky(L, b.imag, False)
    if len(b) > 1:
        return la.lapack.dpotrs(L, b.T, lower=True)[0].T
    return la.blas.dtrsv(L, la.blas.dtrsv(L, b[0], lower=1), lower=1, trans=1)[
        None
    ]  # in half the time


class Dense:
    """A small model, whole on this rank. It keeps the factors that it used last."""

    def __init__(self, system: BilinearSystem, cache_bytes: float = CACHE_BYTES) -> None:
        self.system, self.team = system, Team()
        self._dtype = float if system.real else complex
        terms, ports = square_terms(system), (*system.B, *system.C)
        self._stack = transposes(terms).astype(self._dtype, copy=False)
        self._places = {t: i for i, t in enumerate(terms)}
        self._transposes = dict(zip(terms, self._stack, strict=True))
        self._transposes |= {t: dense(t.matrix).T.astype(self._dtype) for t in ports}
        self._cache: dict[bytes, Solve] = {}
        self._capacity = cache_bytes / self._stack[0].nbytes
        self._symmetric = system.n > _SMALL and all(
            abs(A - A.T).max() <= _SYMMETRIC * abs(A).max() for A in self._stack
        )

    def forget(self) -> None:
        self._cache.clear()

    def own(self, state: Array) -> Array:
        return state.astype(self._dtype)

    def times(self, t: Term, x: Array, transpose: bool = False) -> Array:
        return x.dot(self._transposes[t].T if transpose else self._transposes[t])

    def forms(self, terms: Sequence[Term], mu: Array, x: Array) -> Array:
        first, last = self._places[terms[0]], self._places[terms[-1]]
        products = mu.dot(self._stack[first : last + 1].reshape(-1, self.system.n).T)
        forms = (products.reshape(len(x), -1, self.system.n) @ x[:, :, None])[:, :, 0]
        return forms[:, [self._places[t] - first for t in terms]]

    def solver(self, weights: Array) -> Solve:
        solve = self._cache.pop(key := weights.tobytes(), None)
        self._cache[key] = solve = solve or factored(self._stack, weights, self._symmetric)
        if len(self._cache) > self._capacity:
            del self._cache[next(iter(self._cache))]
        return solve


class Spread:
    """A large model on a solver group. Collective."""

    def __init__(self, space: Workspace) -> None:
        self.system, self.team, self._space = space.system, space.team, space
        self._light = space.system.n <= _LIGHT_STATES and space.team.size == 1
        self._solvers: dict[bytes, Solver] = {}
        self._capacity = _LIGHT_FACTORS if self._light and not space.accuracy else 1

    def own(self, state: Array) -> Array:
        return self._space.own(state).astype(float if self._space.real else complex)

    def times(self, t: Term, x: Array, transpose: bool = False) -> Array:
        if transpose:
            return self._space.combine([(1.0, t)], x.T.conj(), adjoint=True).T.conj()
        return self._space.combine([(1.0, t)], x.T).T

    def forms(self, terms: Sequence[Term], mu: Array, x: Array) -> Array:
        operators = map(self._space.operator, terms)
        forms = [(mu.T[A.rows] * A.multiply(x.T[A.columns])).sum(axis=0) for A in operators]
        return self.team.sum(np.array(forms).T)

    def solver(self, weights: Array) -> Solve:
        key, held = weights.tobytes(), self._solvers
        if key not in held and len(held) < self._capacity:
            held[key] = self._space.solver(square_terms(self.system), light=self._light)
        held[key] = solver = held.pop(key if key in held else next(iter(held)))
        solver.factor(weights.tolist(), "the matrix of a time step is singular")
        return lambda b, transpose: solver.solve(b.T, transpose).T
