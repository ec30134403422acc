"""PETSc's own factors, for a 2-D mesh that is solved with one load after another.

On such a mesh MUMPS spends a solve on the overhead of its many small fronts. At 90,000 states one
load takes it 45 ms, and takes these factors 4 ms.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from tbmor.engines.petsc.mumps import MumpsSolver
from tbmor.engines.petsc.runtime import set_up
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array, Sparse

# These factors are made without BLAS. Beyond so many states, that loses more than the solves gain.
MOST_STATES = 300_000
_ENTRY_BYTES = np.dtype(PETSc.ScalarType).itemsize + np.dtype(PETSc.IntType).itemsize


class NativeSolver(MumpsSolver):
    """On a team of one. It never pivots, so MUMPS takes over for good once a factorisation fails or
    a solve is inaccurate. The arguments are MUMPS's.
    """

    def __init__(
        self, team: Team, blocks: Sequence[Sparse], symmetric: bool, **limits: Any
    ) -> None:
        super().__init__(team, blocks, symmetric, **limits)
        self._is_native = True

    def footprint(self) -> float:
        if not self._is_native:
            return super().footprint()
        return _ENTRY_BYTES * (self._factors.getInfo()["nz_used"] + self._matrix.nonzeros)

    def _factor(self) -> bool:
        if not self._is_native:
            return super()._factor()
        if self._pc is None:
            self.analyses += 1
            self._pc = PETSc.PC().create(self.team.comm)
            self._pc.setOperators(self._matrix.mat)
            self._pc.setType("cholesky" if self.symmetric else "lu")
            self._pc.setFactorSolverType("petsc")
            self._pc.setFactorOrdering("nd")
            self._pc.setFactorSetUpSolverType()
            self._factors = self._pc.getFactorMatrix()
        try:
            set_up(self._pc)
        except PETSc.Error:  # a diagonal entry is missing
            return False
        return True  # after a zero pivot PETSc gives infinite solutions, which fail their check

    def _take_more_care(self) -> bool:
        was_native = self._is_native
        self._is_native = False
        return super()._take_more_care() or was_native

    def _solve(self, b: Array, x: Array, transpose: bool) -> None:
        if not self._is_native:
            return super()._solve(b, x, transpose)
        solution, load = self._matrix.mat.createVecs()
        solve = self._factors.solveTranspose if transpose else self._factors.solve
        for j in range(b.shape[1]):
            load.setArray(b[:, j])
            solve(load, solution)
            x[:, j] = solution.getArray(True)
        solution.destroy()
        load.destroy()
