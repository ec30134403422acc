"""The constant matrices of a system: in memory, spread over ranks, or not yet read."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from tbmor.errors import InputError

Array: TypeAlias = npt.NDArray[Any]
Sparse: TypeAlias = Any  # a SciPy CSR or CSC matrix
Stored: TypeAlias = Any  # an Array or a Sparse
Matrix: TypeAlias = Any  # Stored, Deferred or a Piece

TINY = 1e-150  # guards a division by a size that may be zero; its square is still a normal number


@dataclass(frozen=True)
class Deferred:
    """A matrix that is read or generated on demand: ``block(rows, columns)`` returns a part."""

    shape: tuple[int, int]
    block: Callable[[range, range], Stored]


@dataclass(frozen=True)
class Piece:
    """One rank's part of a matrix. In rank order the pieces tile it, by rows or by columns."""

    shape: tuple[int, int]
    rows: range
    columns: range
    values: Sparse
    source: Any = None  # the PETSc matrix that it was copied from, for its communicator

    @property
    def spread(self) -> bool:
        return self.values.shape != self.shape

    @property
    def T(self) -> "Piece":
        return Piece(self.shape[::-1], self.columns, self.rows, self.values.T)


def as_matrix(matrix: Any, name: str) -> Matrix:
    """Return a user's matrix in double precision. The original is never changed."""
    if isinstance(matrix, Deferred | Piece):
        return matrix
    if hasattr(matrix, "getValuesCSR"):
        if not matrix.isAssembled():
            raise InputError(f"the PETSc matrix {name} is not assembled; call its assemble() first")
        return _from_petsc(matrix)
    vectors = matrix if isinstance(matrix, list | tuple) else [matrix]
    if vectors and all(map(_is_petsc_vector, vectors)):  # the columns of B, or the rows of C
        columns = _from_petsc_vectors(vectors, name)
        return columns.T if name in ("C", "Cp", "Cv", "Ca") else columns
    return _checked(matrix if sp.issparse(matrix) else _as_array(matrix, name), name)


def _as_array(rows: Any, name: str) -> Array:
    try:
        return np.asarray(rows)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None


def _checked(matrix: Stored, name: str) -> Stored:
    """A matrix of finite numbers in double precision: an array, or sparse in canonical rows."""
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers")
    if matrix.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has the shape {matrix.shape}")
    check_indices(matrix, name)
    matrix = widen(matrix)
    if sp.issparse(matrix):
        matrix = _canonical(sp.csr_matrix(matrix))
    if not np.isfinite(entries(matrix)).all():
        raise InputError(f"{name} contains a NaN or an infinite value")
    return matrix


def _canonical(matrix: Sparse) -> Sparse:
    """With sorted and distinct columns in each row. If that changes anything, it is a copy."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def widen(matrix: Stored) -> Stored:
    """Return float64 values, or complex128 ones if an imaginary part is not zero."""
    if sp.issparse(matrix):  # SciPy's own astype sorts and sums the original in place
        widened = copy.copy(matrix if matrix.format in ("csr", "csc") else matrix.tocoo())
        widened.data = widen(widened.data)
        return widened
    if matrix.dtype.kind != "c":
        return matrix.astype(float, copy=False)
    return matrix.astype(complex, copy=False) if matrix.imag.any() else matrix.real.astype(float)


def check_indices(matrix: Stored, name: str) -> None:
    """Refuse compressed storage that points outside its matrix; SciPy would crash on it."""
    if getattr(matrix, "format", None) in ("csr", "csc"):
        width = matrix.shape[matrix.format == "csr"]
        indices, indptr = matrix.indices, matrix.indptr
        outside = len(indices) and (indices.min() < 0 or indices.max() >= width)
        if outside or (np.diff(indptr) < 0).any():
            raise InputError(f"{name} has indices out of range for its size {size(matrix)}")


def entries(matrix: Stored) -> Array:
    """The stored values of a matrix in memory."""
    if not sp.issparse(matrix):
        return matrix
    return matrix.data if matrix.format in ("csr", "csc", "coo") else matrix.tocoo().data


def dense(matrix: Stored) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def times(matrix: Stored, x: Array) -> Array:
    """matrix · x, without making a complex copy of a real matrix."""
    if matrix.dtype.kind == "c" or x.dtype.kind != "c":
        return matrix @ x
    return np.ascontiguousarray(matrix @ np.ascontiguousarray(x).view(float)).view(complex)


def unstrided(block: Array) -> Array:
    """A block, or a stack of them, in which a lone column has its entries next to each other.

    A row times such a column is a dot product, and OpenBLAS 0.3.21's complex one reads beyond the
    end of a vector with gaps, which now and then ends the process.
    """
    return np.ascontiguousarray(block) if block.shape[-1] == 1 else block


def times_right(matrix: Matrix, factor: Sparse) -> Matrix:
    """matrix · factor, read or spread as the matrix is. Every rank holds all of the factor."""
    shape = (matrix.shape[0], factor.shape[1])
    if isinstance(matrix, Piece):
        return Piece(shape, matrix.rows, range(shape[1]), matrix.values @ factor, matrix.source)
    if not isinstance(matrix, Deferred):
        return matrix @ factor

    def block(rows: range, columns: range) -> Stored:
        return matrix.block(rows, range(matrix.shape[1])) @ factor[:, columns.start : columns.stop]

    return Deferred(shape, block)


def as_vector(vector: Any, name: str, n: int) -> Array | None:
    """A state of n entries, whole, or None if it is zero. One number stands for all entries.

    Collective for a PETSc vector.
    """
    if vector is None:
        return None
    if _is_petsc_vector(vector):
        vector = np.concatenate(vector.getComm().tompi4py().allgather(vector.getArray(True)))
    values = dense(as_matrix(vector if sp.issparse(vector) else np.atleast_2d(vector), name))
    if values.shape not in ((1, 1), (1, n), (n, 1)):
        raise InputError(f"mismatched sizes: {name} is {size(values)}, but there are {n} states")
    return np.broadcast_to(values.ravel(), n).copy() if values.any() else None


def whole(matrix: Matrix, name: str) -> Stored:
    """Return all of a matrix in this process's memory."""
    if isinstance(matrix, Deferred):
        return as_matrix(matrix.block(*map(range, matrix.shape)), name)
    if isinstance(matrix, Piece):
        if matrix.spread:
            raise InputError(f"{name} is spread over several ranks, but is needed whole on one")
        return as_matrix(matrix.values, name)
    return matrix


def loaded(matrix: Any, name: str) -> Stored:
    """A user's matrix in double precision, and all of it in memory."""
    return whole(as_matrix(matrix, name), name)


def identity(n: int) -> Sparse:
    return sp.identity(n, format="csr")


def size(matrix: Matrix) -> str:
    return "x".join(map(str, matrix.shape))


def _from_petsc(matrix: Any) -> Piece:
    """Copy this rank's rows of an assembled PETSc matrix. Collective."""
    if "aij" not in matrix.getType() or "baij" in matrix.getType():
        converted = matrix.convert("aij", type(matrix)())
        indptr, indices, data = converted.getValuesCSR()
        converted.destroy()
    else:
        indptr, indices, data = matrix.getValuesCSR()
    shape, rows = matrix.getSize(), range(*matrix.getOwnershipRange())
    values = sp.csr_matrix((data, indices, indptr), shape=(len(rows), shape[1]))
    return Piece(shape, rows, range(shape[1]), values, matrix)


def _is_petsc_vector(value: Any) -> bool:
    return hasattr(value, "getOwnershipRange") and hasattr(value, "getArray")


def _from_petsc_vectors(vectors: Sequence[Any], name: str) -> Piece:
    """Copy this rank's rows of assembled PETSc vectors, side by side. Collective."""
    if len({tuple(x.getOwnershipRanges()) for x in vectors}) > 1:
        raise InputError(f"the vectors of {name} differ in their sizes or their ranks' rows")
    values = sp.hstack([sp.csc_matrix(x.getArray(True)[:, None]) for x in vectors], "csr")
    rows, columns = range(*vectors[0].getOwnershipRange()), range(len(vectors))
    return Piece((vectors[0].getSize(), len(vectors)), rows, columns, values, vectors[0])
