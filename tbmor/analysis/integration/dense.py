"""LAPACK's factors of small matrices, with as little Python around them as can be."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, dense, times

Solve = Callable[[Array, bool], Array]  # for rows of loads, with the matrix or its plain transpose

_OVERWRITE = True  # passed by position, since LAPACK's wrappers are slow to read keywords


def transposes(terms: Sequence[Term]) -> Array:
    """The stack of a small model's transposed matrices, which are in LAPACK's order."""
    return np.array([dense(t.matrix).T for t in terms])


def assembled(stack: Array, weights: Array) -> Array:
    """For each row of weights, the weighted sum of some :func:`transposes`, by one product."""
    flat = stack.reshape(len(stack), -1)
    if weights.dtype.kind == "c" and flat.dtype.kind != "c":
        sums = np.ascontiguousarray(times(flat.T, weights.T).T)
    else:
        sums = weights.dot(flat)
    return sums.reshape(len(weights), *stack.shape[1:])


def factored(stack: Array, weights: Array) -> Solve:
    """For the weighted sum of some :func:`transposes`. A singular one gives infinite answers."""
    return by_lu(assembled(stack, weights[None])[0])[0]


def by_lu(transpose: Array) -> tuple[Solve, bool]:
    """Factor a matrix, overwriting its transpose. Also tells whether it is regular."""
    if transpose.dtype.kind == "c":
        lu, pivots, zero_pivot = lapack.zgetrf(transpose.T, _OVERWRITE)
        return partial(_solve_complex, lu, pivots), not zero_pivot
    lu, pivots, zero_pivot = lapack.dgetrf(transpose.T, _OVERWRITE)
    return partial(_solve_real, lu, pivots), not zero_pivot


def by_cholesky(matrix: Array) -> Solve | None:
    """Factor a real symmetric matrix, overwriting it. None if it is not positive definite."""
    factor, indefinite = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    return None if indefinite else partial(_solve_definite, factor)


def in_parts(solve: Solve, b: Array, transpose: bool) -> Array:
    """Solve for complex loads with real factors."""
    parts = solve(np.vstack([b.real, b.imag]), transpose)
    return parts[: len(b)] + 1j * parts[len(b) :]


def _solve_complex(lu: Array, pivots: Array, b: Array, transpose: bool) -> Array:
    return lapack.zgetrs(lu, pivots, b.T, transpose)[0].T


def _solve_real(lu: Array, pivots: Array, b: Array, transpose: bool) -> Array:
    if b.dtype.kind == "c":
        return in_parts(partial(_solve_real, lu, pivots), b, transpose)
    return lapack.dgetrs(lu, pivots, b.T, transpose)[0].T


def _solve_definite(factor: Array, b: Array, transpose: bool) -> Array:
    if b.dtype.kind == "c":
        return in_parts(partial(_solve_definite, factor), b, transpose)
    if len(b) > 1:
        return lapack.dpotrs(factor, b.T, lower=True)[0].T
    half = blas.dtrsv(factor, b[0], lower=True)  # for one load, this takes half of dpotrs's time
    return blas.dtrsv(factor, half, lower=True, trans=1)[None]
