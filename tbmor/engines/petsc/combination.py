"""A linear combination of fixed matrices as one PETSc matrix, on either kind of build."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from tbmor.engines.pattern import Pattern
from tbmor.engines.petsc.matrix import COMPLEX, AijMatrix
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array, Sparse


class Combination:
    """Σ weights[i] · blocks[i] on the union of the patterns, so that only values ever change.

    A real build holds a complex P + iQ as [[P, −Q], [−Q, −P]], which maps (Re x, Im x) to
    (Re b, −Im b) and is symmetric if P and Q are. The two parts of each unknown are neighbours.
    Multigrid needs the form that is not so ``mirrored``: [[P, −Q], [Q, P]], whose transpose is the
    adjoint.
    """

    def __init__(self, team: Team, blocks: Sequence[Sparse]) -> None:
        self._team = team
        self._pattern: Pattern | None = Pattern(blocks)
        self.nonzeros = int(team.sum(np.array([float(self._pattern.union.nnz)]))[0])
        self._matrix: AijMatrix | None = None
        self.doubled = self._mirrored = False

    @property
    def matrix(self) -> AijMatrix:
        assert self._matrix is not None
        return self._matrix

    def assemble(self, weights: Sequence[complex], real: bool, mirrored: bool = True) -> bool:
        """Set the values of a combination that is ``real`` or not. True if the matrix is new."""
        assert self._pattern is not None
        values, union = self._pattern.values(weights, real), self._pattern.union
        doubled, structure = not (COMPLEX or real), (union.indices, union.indptr)
        if doubled:
            P, Q = values.real, -values.imag
            squares = np.stack([P, Q, Q, -P] if mirrored else [P, Q, -Q, P], axis=1).reshape(
                -1, 2, 2
            )
            shape = 2 * np.array(union.shape)
            block = sp.bsr_matrix((squares, *structure), tuple(shape), blocksize=(2, 2)).tocsr()
        else:
            block = self._pattern.matrix(values)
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
        self._pattern = None


def _interleaved(x: Array) -> Array:
    return np.asfortranarray(x, complex).T.view(float).T
