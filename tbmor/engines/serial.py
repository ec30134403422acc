"""The serial engine, on NumPy and SciPy: for reduced models, and where there is no PETSc."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import splu

from tbmor.engines import memory
from tbmor.engines.engine import Engine, Resources
from tbmor.engines.monitor import Monitor
from tbmor.engines.operator import Operator, row_sums
from tbmor.engines.pattern import Pattern
from tbmor.engines.planning import Demand, Layout, guess_factor_bytes, make_plan
from tbmor.engines.solver import Solver
from tbmor.engines.team import Team
from tbmor.engines.workspace import Traits, Workspace
from tbmor.errors import InputError
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, Stored, entries, times
from tbmor.systems.system import BilinearSystem

SYMMETRY_TOLERANCE = 1e-14  # relative to a row's sum of moduli; assembly leaves about this much


class SerialOperator(Operator):
    def _store(self, block: Stored, width: int) -> None:
        self._matrix = block

    def multiply(self, x: Array, adjoint: bool = False) -> Array:
        return times(self._matrix.T, x.conj()).conj() if adjoint else times(self._matrix, x)

    def close(self) -> None:
        """The matrix is the model's own, or the garbage collector's."""


class SerialSolver(Solver):
    """LAPACK's LU if every matrix is dense, SuperLU otherwise."""

    def __init__(self, blocks: Sequence[Stored], symmetric: bool) -> None:
        super().__init__(Team(), blocks, symmetric)
        self._sparse = any(map(sp.issparse, blocks))
        self._blocks = blocks
        self._transposes = Pattern([block.T for block in blocks]) if self._sparse else None

    def _assemble(self, weights: Sequence[complex]) -> None:
        if pattern := self._transposes:  # whose rows are the columns that SuperLU wants
            self._matrix = pattern.matrix(pattern.values(weights, self.real)).T
            return
        factors = [w.real if self.real else complex(w) for w in weights]
        parts = [w * block for w, block in zip(factors, self._blocks, strict=True)]
        self._matrix = sum(parts[1:], parts[0])

    def _factor(self) -> bool:
        if not self._sparse:
            getrf, self._getrs = get_lapack_funcs(("getrf", "getrs"), (self._matrix,))
            *self._factors, zero_pivot = getrf(self._matrix)
            return not zero_pivot
        self.analyses += 1
        try:
            ordering = "MMD_AT_PLUS_A" if self.symmetric else "COLAMD"
            self._lu = splu(self._matrix, ordering, options={"SymmetricMode": self.symmetric})
        except RuntimeError:
            return False
        return True

    def _substitute(self, b: Array, transpose: bool, start: Array | None = None) -> Array:
        if self.real and np.iscomplexobj(b):
            parts = self._substitute(np.hstack([b.real, b.imag]), transpose)
            return parts[:, : b.shape[1]] + 1j * parts[:, b.shape[1] :]
        if self._sparse:
            return self._lu.solve(b, "T" if transpose else "N")
        return self._getrs(*self._factors, b, trans=int(transpose))[0]

    def _multiply(self, x: Array, transpose: bool) -> Array:
        return times(self._matrix.T if transpose else self._matrix, x)

    def footprint(self) -> float:
        return 24.0 * self._lu.nnz if self._sparse else self._matrix.nbytes

    def close(self) -> None:
        self._lu, self._factors = None, []


class SerialWorkspace(Workspace):
    def __init__(self, system: BilinearSystem) -> None:
        system = system.in_memory()
        square = (t for F in (system.K, *system.N) for t in F)
        symmetric = frozenset(t for t in square if _symmetric(t.matrix))
        super().__init__(system, Team(), Traits(system.real, symmetric))

    def block(self, t: Term) -> Stored:
        if t not in self.system.C.terms:
            return t.matrix
        adjoint = t.matrix.T.conj()
        return adjoint.tocsr() if sp.issparse(adjoint) else adjoint

    def _make_operator(self, block: Stored, owned: range) -> Operator:
        return SerialOperator(self.team, block, owned)

    def _make_solver(self, blocks: Sequence[Stored], symmetric: bool, few_loads: bool) -> Solver:
        return SerialSolver(blocks, symmetric)


class SerialEngine(Engine):
    """One process, which is its own only solver group."""

    name = "serial"

    def __init__(
        self,
        system: BilinearSystem,
        resources: Resources | None = None,
        monitor: Monitor | None = None,
    ) -> None:
        if resources and resources.solver == "iterative":
            raise InputError("--solver iterative needs the PETSc engine")
        super().__init__(SerialWorkspace(system), resources, monitor)
        # A limit that the caller's own program has passed already can only be meant for our work.
        if (resident := memory.resident()) > (self.resources.memory or np.inf):
            self._foreign_bytes = resident

    def _open(self, system: BilinearSystem) -> "SerialEngine":
        return SerialEngine(system, self.resources, self.monitor)

    def plan_for(self, demand: Demand) -> Layout:
        n, nonzeros = self.system.n, max(entries(t.matrix).size for t in self.system.K)
        available = self.machine().free_bytes
        guess = guess_factor_bytes(n, nonzeros, symmetric=False)
        return make_plan(
            demand,
            n=n,
            nonzeros=nonzeros,
            factor_bytes=guess,
            ranks=1,
            available=available,
            at_best=1,
        )

    def _form_groups(self, demand: Demand) -> tuple[Layout, Workspace]:
        plan = self.plan_for(demand)
        self.space.budget = plan.budget
        return plan, self.space

    def _gather(self, block: Array | None, groups: Sequence[int]) -> Iterator[Array]:
        assert block is not None
        yield block


def _symmetric(matrix: Stored) -> bool:
    return bool((row_sums(matrix - matrix.T) <= SYMMETRY_TOLERANCE * row_sums(matrix)).all())
