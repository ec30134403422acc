"""What MUMPS and multigrid share: a combination as a PETSc matrix, and blocks of loads."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from tbmor.engines.operator import zero_block
from tbmor.engines.petsc.combination import Combination
from tbmor.engines.petsc.matrix import AijMatrix
from tbmor.engines.solver import Solver
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array, Sparse

_MOST_COLUMNS = 256  # in one block solve; more are no faster each, and MUMPS's workspace grows


class PetscSolver(Solver):
    def __init__(self, team: Team, blocks: Sequence[Sparse], symmetric: bool) -> None:
        super().__init__(team, blocks, symmetric)
        self._combination = Combination(team, blocks)

    @property
    def _matrix(self) -> AijMatrix:
        return self._combination.matrix

    def _substitute(self, b: Array, transpose: bool, start: Array | None = None) -> Array:
        packed = self._combination.packed(b, transpose)
        if start is None:
            x = zero_block(packed.shape, PETSc.ScalarType)
        else:
            x = self._combination.packed_solutions(start, transpose)
        # PETSc numbers the entries of a block with its own integers, however many ranks share it.
        width = max(np.iinfo(PETSc.IntType).max // self._matrix.mat.getSize()[0], 1)
        for first in range(0, x.shape[1], min(width, _MOST_COLUMNS)):
            chunk = slice(first, first + min(width, _MOST_COLUMNS))
            self._solve(packed[:, chunk], x[:, chunk], transpose)
        return self._combination.unpacked(x, b, transpose)

    @abstractmethod
    def _solve(self, b: Array, x: Array, transpose: bool) -> None:
        """Overwrite x, for columns of PETSc's scalars."""

    def _multiply(self, x: Array, transpose: bool) -> Array:
        return self._combination.multiply(x, transpose)
