"""Krylov methods with algebraic multigrid, for definite 3-D problems."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from tbmor.engines.petsc.combination import Combination
from tbmor.engines.petsc.matrix import COMPLEX
from tbmor.engines.petsc.solver import PetscSolver
from tbmor.engines.solver import Solver
from tbmor.engines.team import Team
from tbmor.errors import SingularError
from tbmor.systems.matrices import Array, Sparse

_ITERATIONS = 200  # multigrid that suits a problem needs under 40
_LEAST_GAIN, _ROUNDING = 0.01, 1e-13  # on the residual of a start; and where that must end
# So large a growth of the residual that no poor start counts as one. Recent PETSc refuses infinity.
_DIVERGED = 1e300
_REUSE = 1.3  # a hierarchy serves weights that have changed by less than this factor
_DEFAULTS = {
    # Few and thin coarse levels, which in 3-D cost less than the iterations that they add
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_agg_nl": 1,
    "pc_hypre_boomeramg_agg_num_paths": 2,
    "pc_hypre_boomeramg_strong_threshold": 0.25,
    # One sweep down and one back up cost half of PETSc's cycle; l1 keeps it definite across ranks
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": 1,
}


class MultigridSolver(PetscSolver):
    """CG for a real symmetric matrix and GMRES for any other, to a relative residual ``accuracy``.

    Multigrid fails on P + iQ as Q grows, so it is built for the real P + |Q|. After a solve that
    does not converge, all further ones go to the solver that ``fallback`` makes.
    """

    def __init__(
        self,
        team: Team,
        blocks: Sequence[Sparse],
        symmetric: bool,
        *,
        accuracy: float,
        fallback: Callable[[], Solver],
    ) -> None:
        super().__init__(team, blocks, symmetric)
        self._blocks, self._accuracy = blocks, accuracy
        self._fallback, self._direct = fallback, None if self._real_blocks else fallback()
        self.fallbacks = int(not self._real_blocks)
        self._shifted: Combination | None = None
        self._ksp: Any = None
        self._built_for, self._was_real = np.zeros(0), False

    @property
    def backward_error(self) -> float:
        return self._accuracy

    def factor(self, weights: Sequence[complex], where: str) -> None:
        if self._direct is None:
            return super().factor(weights, where)
        self._direct.factor(weights, where)
        self.weights, self.real = self._direct.weights, self._direct.real

    def solve(self, rhs: Array, transpose: bool = False, start: Array | None = None) -> Array:
        if self._direct is None:
            weights = self.weights or ()
            try:
                return super().solve(rhs, transpose, start)
            except SingularError:
                if self._direct is None:  # unless that has come from the fallback itself
                    self.close()
                    self._direct, self.fallbacks = self._fallback(), 1
                self.factor(weights, self._where)
        return self._direct.solve(rhs, transpose)

    def estimate(self, rhs: Array) -> Array:
        return self._direct.estimate(rhs) if self._direct else super().estimate(rhs)

    def _assemble(self, weights: Sequence[complex]) -> None:
        if self.real != self._was_real:
            self._drop_ksp()
        self._was_real = self.real
        self._combination.assemble(weights, self.real, mirrored=False)

    def _factor(self) -> bool:
        weights = np.array([w.real + abs(w.imag) for w in self.weights or ()])
        if self._ksp is not None and _alike(weights, self._built_for):
            self._ksp.getPC().setReusePreconditioner(True)
            return True
        self._built_for, model = weights, self._matrix
        if not self.real:
            self._shifted = self._shifted or Combination(self.team, self._blocks)
            self._shifted.assemble(weights.tolist(), COMPLEX, mirrored=False)
            model = self._shifted.matrix
        self._drop_ksp()
        self._ksp = ksp = PETSc.KSP().create(self.team.comm)
        ksp.setOperators(self._matrix.mat, model.mat)
        ksp.setType("cg" if self.real and self.symmetric else "gmres")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setInitialGuessNonzero(True)
        ksp.setTolerances(self._accuracy, 0.0, _DIVERGED, _ITERATIONS)
        # hypre's cycle has no transpose, which an unsymmetric model needs.
        hypre = PETSc.Sys.hasExternalPackage("hypre") and self.symmetric and not COMPLEX
        ksp.getPC().setType("hypre" if hypre else "gamg")
        database = PETSc.Options()
        ours = {name: value for name, value in _DEFAULTS.items() if not database.hasName(name)}
        for name, value in ours.items():
            database.setValue(name, value)
        ksp.setFromOptions()
        self._accuracy = ksp.getTolerances()[0]
        for name in ours:
            database.delValue(name)
        return True

    def _solve(self, b: Array, x: Array, transpose: bool) -> None:
        solution, rhs = self._matrix.mat.createVecs()
        for j in range(b.shape[1]):
            rhs.setArray(b[:, j])
            solution.setArray(x[:, j] * bool(rhs.norm()))
            self._ksp.setTolerances(self._aim(rhs, solution, transpose))
            try:
                (self._ksp.solveTranspose if transpose else self._ksp.solve)(rhs, solution)
                converged = self._ksp.getConvergedReason() > 0
            except PETSc.Error:  # multigrid cannot be built for this matrix
                converged = False
            if not converged:
                x[:] = np.nan
                break
            self.iterations += self._ksp.getIterationNumber()
            x[:, j] = solution.getArray(True)
        solution.destroy()
        rhs.destroy()

    def _aim(self, rhs: Any, start: Any, transpose: bool) -> float:
        """The relative residual to reach. Even a good start is improved on, or the solution
        could never show where the model that it came from is wrong.
        """
        if not start.norm():
            return self._accuracy
        residual, mat = rhs.duplicate(), self._matrix.mat
        (mat.multTranspose if transpose else mat.mult)(start, residual)
        residual.axpy(-1, rhs)
        initial = residual.norm() / rhs.norm()
        residual.destroy()
        return min(self._accuracy, max(_LEAST_GAIN * initial, _ROUNDING))

    def footprint(self) -> float:
        return self._direct.footprint() if self._direct else np.inf

    def _drop_ksp(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    def close(self) -> None:
        self._drop_ksp()
        if self._shifted:
            self._shifted.close()
        self._combination.close()


def _alike(weights: Array, others: Array) -> bool:
    return bool((np.abs(weights - others) <= (_REUSE - 1) * np.abs(others)).all())
