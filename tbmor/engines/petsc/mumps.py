"""MUMPS through PETSc: one analysis, then a factorisation for each set of weights."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from tbmor.engines.memory import format_bytes
from tbmor.engines.petsc.matrix import AijMatrix
from tbmor.engines.planning import guess_factor_bytes
from tbmor.engines.solver import Solver
from tbmor.engines.team import Team
from tbmor.errors import MemoryShortage, TbmorError
from tbmor.systems.matrices import Array, Sparse

# Values of INFOG(1)
_SINGULAR = (-6, -10)
_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_MEMORY = (-5, -7, -13, -19)
_DISK = -90

# No pivoting, matching or scaling: faster, and safe because every solve's residual is checked.
_FAST = {"cntl_1": 0.0, "icntl_6": 0, "icntl_8": 0, "icntl_12": 1}
_LARGEST_RELAXATION = 10_000  # per cent of extra workspace
_SPARSE_RHS = 0.05  # a right-hand side with fewer nonzero rows prunes the forward substitution
_serial_numbers = itertools.count()


class MumpsSolver(Solver):
    """LDLᵀ for symmetric matrices and LU otherwise, on the union of their patterns.

    A factorisation that would exceed ``budget`` bytes on a rank raises MemoryShortage after the
    analysis, before the memory is taken. ``out_of_core`` is a folder for the factors.
    """

    def __init__(
        self,
        team: Team,
        blocks: Sequence[Sparse],
        symmetric: bool,
        *,
        budget: float = math.inf,
        out_of_core: str | None = None,
    ) -> None:
        super().__init__(team, blocks, symmetric)
        pattern, self._values = _on_union_pattern(blocks)
        self._matrix = AijMatrix(team, pattern, pattern.shape[0])
        self._pc: Any = None
        self._fast, self._out_of_core = symmetric, out_of_core
        self._relaxation: int | None = None
        nonzeros = int(team.sum(np.array([float(pattern.nnz)]))[0])
        # MUMPS reserves address space for all of a limit, so small problems go without one.
        worst = 30 * guess_factor_bytes(pattern.shape[1], nonzeros, symmetric)
        self._limit = max(1, int(budget / 1e6)) if worst > budget else 0

    def forecast(self, weights: Sequence[complex]) -> float:
        """The bytes that a factorisation would take over the team, from the analysis alone."""
        self._assemble(weights)
        self._limit = 1
        self._set_up()
        needed = self._estimate(total=True)
        self._discard()
        return needed

    def footprint(self) -> float:
        return self._estimate(total=False)

    def fill(self) -> float:
        count = self._factors.getMumpsInfog(29)  # in millions if it is negative
        return max(count, -1e6 * count) / self._matrix.mat.getSize()[0] * (1 + self.symmetric)

    def _estimate(self, total: bool) -> float:
        index = (26 if self._out_of_core else 16) + total
        return 1e6 * self._factors.getMumpsInfog(index)

    def _assemble(self, weights: Sequence[complex]) -> None:
        values = np.zeros(len(self._values[0]), complex)
        for weight, term in zip(weights, self._values, strict=True):
            if np.iscomplexobj(term):
                values += weight * term
                continue
            for part, factor in ((values.real, weight.real), (values.imag, weight.imag)):
                if factor:
                    part += factor * term
        self._matrix.refill(values)

    def _factor(self) -> bool:
        while (status := self._set_up()) < 0:
            needed, fullest = self._estimate(total=True), self._estimate(total=False)
            relaxation = self._factors.getMumpsIcntl(14)
            self._discard()  # after a failure PETSc's solver object stays broken
            if status in _SINGULAR:
                return False
            over_limit = self._limit and status in _WORKSPACE and fullest > 1e6 * self._limit
            if status in _MEMORY or over_limit:
                raise MemoryShortage(
                    f"a factorisation needs about {format_bytes(needed)}, more than is free on "
                    f"the {self.team.size} rank(s) that share it; use more nodes, a larger "
                    "--ranks-per-solve, or --out-of-core",
                    needed,
                )
            if status == _DISK:
                raise TbmorError(
                    f"MUMPS cannot write its factors to {self._out_of_core}; is the disk full?"
                )
            if status not in _WORKSPACE or relaxation > _LARGEST_RELAXATION:
                raise TbmorError(f"MUMPS failed with INFOG(1) = {status}; its manual has the cause")
            self._relaxation = 3 * max(relaxation, 20)
        return True

    def _set_up(self) -> int:
        """Factor, after an analysis if there is none yet, and return MUMPS's status."""
        database, names = PETSc.Options(), []
        if self._pc is None:
            self.analyses += 1
            prefix = f"tbmor_{next(_serial_numbers)}_"
            for name, value in self._settings().items():
                names.append(f"{prefix}mat_mumps_{name}")
                database.setValue(names[-1], value)
            self._pc = PETSc.PC().create(self.team.comm)
            self._pc.setOptionsPrefix(prefix)
            self._pc.setOperators(self._matrix.mat)
            self._pc.setType("cholesky" if self.symmetric else "lu")
            self._pc.setFactorSolverType("mumps")
            self._pc.setFactorSetUpSolverType()
            self._factors = self._pc.getFactorMatrix()
            self._factors.setOptionsPrefix(prefix)
        try:
            self._pc.setUp()
        except PETSc.Error:
            if self._factors.getMumpsInfog(1) >= 0:
                raise
        for name in names:
            database.delValue(name)
        return self._factors.getMumpsInfog(1)

    def _settings(self) -> dict[str, Any]:
        """Our MUMPS options, overruled by the user's ``-mat_mumps_…``, overruled by a retry's."""
        settings: dict[str, Any] = dict(_FAST) if self._fast else {}
        if self._limit:
            settings["icntl_23"] = self._limit
        settings |= mumps_settings(self._out_of_core)
        if self._relaxation is not None:
            settings["icntl_14"] = self._relaxation
        return settings

    def _take_more_care(self) -> bool:
        was_fast, self._fast = self._fast, False
        self._discard()
        return was_fast

    def _substitute(self, b: Array, transpose: bool) -> Array:
        if np.isrealobj(b):  # a real matrix keeps the parts apart, so two columns travel as one
            half = b.shape[1] // 2
            paired = np.array(b[:, half:], complex, order="F")
            paired.imag[:, :half] = b[:, :half]
            solved = self._substitute(paired, transpose)
            return np.vstack([solved.imag.T[:half], solved.real.T]).T
        x = np.zeros(b.shape, complex, order="F")
        X = self._dense(x)
        if self.team.size == 1 and np.count_nonzero(b.any(axis=1)) < _SPARSE_RHS * len(b):
            rows = AijMatrix(self.team, sp.csr_matrix(b.T), len(b))
            B = PETSc.Mat().createTranspose(rows.mat)
            rows.close()
        else:
            B = self._dense(b)
        self._factors.setMumpsIcntl(9, 0 if transpose else 1)
        self._factors.matSolve(B, X)
        B.destroy()
        X.destroy()
        return x

    def _dense(self, block: Array) -> Any:
        """A PETSc matrix that shares the memory of a Fortran-ordered block."""
        sizes = ((len(block), self._matrix.mat.getSize()[0]), (PETSc.DECIDE, block.shape[1]))
        return PETSc.Mat().createDense(sizes, None, block if len(block) else None, self.team.comm)

    def _multiply(self, x: Array, transpose: bool) -> Array:
        return self._matrix.multiply(x, transpose, paired=np.isrealobj(x))

    def _discard(self) -> None:
        if self._pc is not None:
            self._factors.destroy()
            self._pc.destroy()
        self._pc = None

    def close(self) -> None:
        self._discard()
        self._matrix.close()
        self._values = []


def mumps_settings(out_of_core: str | None) -> dict[str, Any]:
    """What the user has asked of every factorisation."""
    settings: dict[str, Any] = {"icntl_22": 1, "ooc_tmpdir": out_of_core} if out_of_core else {}
    database = PETSc.Options()
    for name in database.getAll():
        if name.startswith("mat_mumps_"):
            settings[name.removeprefix("mat_mumps_")] = database.getString(name)
    return settings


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
