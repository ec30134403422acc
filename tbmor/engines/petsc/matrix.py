"""Distributed PETSc matrices that multiply NumPy blocks."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from tbmor.engines.operator import Operator, row_sums
from tbmor.engines.serial import SYMMETRY_TOLERANCE
from tbmor.engines.team import Team
from tbmor.errors import InputError
from tbmor.systems.matrices import Array, Sparse

COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"  # whether this PETSc's scalars are


class AijMatrix:
    """An AIJ matrix from this rank's CSR rows; ``width`` entries of a multiplicand are local.

    Its values must fit PETSc's scalars. On a team of one it shares the block's memory where the
    types agree, so :meth:`refill` changes the block too. Collective, and freed by :meth:`close`.
    """

    def __init__(self, team: Team, block: Sparse, width: int) -> None:
        check_nonzeros(int(team.max(np.array([float(block.nnz)]))[0]))
        self.shape, self.nonzeros = (block.shape[0], width), block.nnz
        self._pattern = [a.astype(PETSc.IntType, copy=False) for a in (block.indptr, block.indices)]
        arrays = (*self._pattern, np.ascontiguousarray(block.data, PETSc.ScalarType))
        self.mat: Any = PETSc.Mat()
        if team.size == 1:
            self.mat.createAIJWithArrays(block.shape, arrays, None, team.comm)
        else:
            self.mat.create(team.comm)
            self.mat.setSizes(((block.shape[0], PETSc.DECIDE), (width, block.shape[1])))
            self.mat.setType("aij")
            self.mat.setPreallocationCSR(arrays)
        self.mat.assemble()
        self._vectors = self.mat.createVecs()

    def refill(self, values: Array) -> None:
        """Change the values and keep the pattern."""
        self.mat.setValuesCSR(*self._pattern, np.ascontiguousarray(values, PETSc.ScalarType))
        self.mat.assemble()

    def multiply(self, x: Array, transpose: bool = False, paired: bool = False) -> Array:
        """The matrix, or its plain transpose, times a block.

        ``paired`` says that both are real. On a complex build two columns then travel as one.
        """
        if not COMPLEX and np.iscomplexobj(x):
            return self.multiply(x.real, transpose) + 1j * self.multiply(x.imag, transpose)
        source, target = self._vectors[::-1] if transpose else self._vectors
        product = self.mat.multTranspose if transpose else self.mat.mult
        k, paired = x.shape[1], paired and COMPLEX
        y = np.empty((self.shape[transpose], k), float if paired else PETSc.ScalarType, order="F")
        for j in range(0, k, 1 + paired):
            pair = paired and j + 1 < k
            entries = source.getArray()
            entries[:] = x[:, j]
            if pair:
                entries.imag = x[:, j + 1]
            del entries
            product(source, target)
            result = target.getArray(True)
            y[:, j] = result.real if paired else result
            if pair:
                y[:, j + 1] = result.imag
        return y

    def close(self) -> None:
        for petsc_object in (*self._vectors, self.mat):
            petsc_object.destroy()


class PetscOperator(Operator):
    """On a real build, a complex matrix is two: its real and its imaginary part."""

    def _store(self, block: Sparse, width: int) -> None:
        self._block, self._width = block, width
        self._parts: list[AijMatrix] = []
        self._open()

    def _open(self) -> None:
        block = self._block
        parts = [block] if COMPLEX or self.real else [block.real, _imaginary(block)]
        self._parts = [AijMatrix(self.team, x, self._width) for x in parts]

    def multiply(self, x: Array, adjoint: bool = False) -> Array:
        if self.real and COMPLEX and self.team.size == 1 and x.shape[1] == 1 and np.isrealobj(x):
            return (self._block.T if adjoint else self._block) @ x  # a third of the complex cost
        if not self._parts:
            self._open()
        if self.real:
            return self._parts[0].multiply(x, adjoint, paired=not np.iscomplexobj(x))
        products = [part.multiply(x.conj() if adjoint else x, adjoint) for part in self._parts]
        y = products[0] if COMPLEX else products[0] + 1j * products[1]
        return y.conj() if adjoint else y

    def close(self) -> None:
        while self._parts:
            self._parts.pop().close()


def _imaginary(block: Sparse) -> Sparse:
    return sp.csr_matrix((block.data.imag, block.indices, block.indptr), block.shape)


def is_symmetric(team: Team, block: Sparse) -> bool:
    """Whether A x = Aᵀ x in every row, to rounding, for a random x. Collective."""
    if not COMPLEX and team.any(np.iscomplexobj(block.data)):
        return is_symmetric(team, block.real) and is_symmetric(team, _imaginary(block))
    matrix = AijMatrix(team, block, block.shape[0])
    x = np.exp(2j * np.pi * np.random.default_rng(team.rank).random((block.shape[0], 1)))
    gap = np.abs(matrix.multiply(x) - matrix.multiply(x, transpose=True))[:, 0]
    matrix.close()
    return not team.any((gap > SYMMETRY_TOLERANCE * row_sums(block)).any())


def check_nonzeros(count: int) -> None:
    """Refuse more nonzeros on one rank than PETSc's integers can number."""
    limit = np.iinfo(PETSc.IntType).max
    if count > limit:
        raise InputError(
            f"a rank would hold {count:,} nonzeros of one matrix, but this PETSc's integers end "
            f"at {limit:,}; raise --ranks-per-solve, or build PETSc with 64-bit indices"
        )
