"""A linear combination of fixed matrices as one PETSc matrix, on either kind of build."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from tbmor.engines.petsc.matrix import COMPLEX, AijMatrix
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array, Sparse

_SLAB = 2**14  # entries summed at a time, so that they stay in the cache


class Combination:
    """Σ weights[i] · blocks[i] on the union of the patterns, so that only values ever change.

    A real build holds a complex P + iQ as [[P, −Q], [−Q, −P]], which maps (Re x, Im x) to
    (Re b, −Im b) and is symmetric if P and Q are. The two parts of each unknown are neighbours.
    Multigrid needs the form that is not so ``mirrored``: [[P, −Q], [Q, P]], whose transpose is the
    adjoint.
    """

    def __init__(self, team: Team, blocks: Sequence[Sparse]) -> None:
        self._team = team
        self._pattern, self._values = _on_union_pattern(blocks)
        self.nonzeros = int(team.sum(np.array([float(self._pattern.nnz)]))[0])
        self._matrix: AijMatrix | None = None
        self.doubled = self._mirrored = False

    @property
    def matrix(self) -> AijMatrix:
        assert self._matrix is not None
        return self._matrix

    def assemble(self, weights: Sequence[complex], real: bool, mirrored: bool = True) -> bool:
        """Set the values of a combination that is ``real`` or not. True if the matrix is new."""
        values = np.empty(self._pattern.nnz, float if real else complex)
        for first in range(0, len(values), _SLAB):
            part = slice(first, first + _SLAB)
            values[part] = 0
            for weight, term in zip(weights, self._values, strict=True):
                values[part] += (weight.real if real else weight) * term[part]
        doubled, structure = not (COMPLEX or real), (self._pattern.indices, self._pattern.indptr)
        if doubled:
            P, Q = values.real, -values.imag
            squares = np.stack([P, Q, Q, -P] if mirrored else [P, Q, -Q, P], axis=1).reshape(
                -1, 2, 2
            )
            shape = 2 * np.array(self._pattern.shape)
            block = sp.bsr_matrix((squares, *structure), tuple(shape), blocksize=(2, 2)).tocsr()
        else:
            block = sp.csr_matrix((values, *structure), self._pattern.shape)
        self._mirrored = mirrored
        if self._matrix is not None and doubled == self.doubled:
            self._matrix.refill(block.data)
            return False
        self._drop_matrix()
        self._matrix, self.doubled = AijMatrix(self._team, block, block.shape[0]), doubled
        return True

    def packed(self, b: Array, transpose: bool) -> Array:
        """Right-hand sides as columns of PETSc's scalars."""
        if self.doubled:
            return _interleaved(b.conj() if self._mirrored or transpose else b)
        if not COMPLEX:
            return np.asfortranarray(np.hstack([b.real, b.imag])) if np.iscomplexobj(b) else b
        if np.iscomplexobj(b):
            return b
        half = b.shape[1] // 2  # a real matrix keeps the parts apart, so two columns travel as one
        paired = np.array(b[:, half:], complex, order="F")
        paired.imag[:, :half] = b[:, :half]
        return paired

    def packed_solutions(self, x: Array, transpose: bool) -> Array:
        """The inverse of :meth:`unpacked`."""
        if self.doubled:
            return _interleaved(x.conj() if transpose and not self._mirrored else x)
        return self.packed(x, transpose)

    def unpacked(self, x: Array, b: Array, transpose: bool) -> Array:
        """The solutions for b, from those for its packed columns."""
        if self.doubled:
            return x[0::2] + (-1j if transpose and not self._mirrored else 1j) * x[1::2]
        if x.dtype == b.dtype:
            return x
        k = b.shape[1]
        return np.vstack([x.imag.T[: k // 2], x.real.T]).T if COMPLEX else x[:, :k] + 1j * x[:, k:]

    def multiply(self, x: Array, transpose: bool) -> Array:
        if self.doubled:
            y = self.matrix.multiply(self.packed_solutions(x, transpose), transpose)
            return y[0::2] + (-1j if self._mirrored or transpose else 1j) * y[1::2]
        return self.matrix.multiply(x, transpose, paired=np.isrealobj(x))

    def _drop_matrix(self) -> None:
        if self._matrix is not None:
            self._matrix.close()
        self._matrix = None

    def close(self) -> None:
        self._drop_matrix()
        self._values = []


def _interleaved(x: Array) -> Array:
    return np.asfortranarray(x, complex).T.view(float).T


def _on_union_pattern(blocks: Sequence[Sparse]) -> tuple[Sparse, list[Array]]:
    """Return the union of the blocks' patterns, and each block's values in its order."""

    def marked(block: Sparse, values: Array) -> Sparse:
        return sp.csr_matrix((values, block.indices, block.indptr), shape=block.shape)

    marks = [marked(block, np.ones(block.nnz, bool)) for block in blocks]
    union = sum(marks[1:], marks[0])
    aligned = []
    for block, mark in zip(blocks, marks, strict=True):
        values = block.data
        if block.nnz < union.nnz:
            values = np.zeros(union.nnz, block.dtype)
            values[(union.astype(np.int8) + mark).data == 2] = block.data
        aligned.append(values)
    return union, aligned
