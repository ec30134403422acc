"""MUMPS through PETSc: one analysis, then a factorisation for each set of weights."""

import itertools
import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from tbmor.engines.choice import has_thin_factors
from tbmor.engines.memory import format_bytes, left_below, reusing_large_blocks
from tbmor.engines.monitor import Stopwatch
from tbmor.engines.petsc.matrix import COMPLEX, AijMatrix
from tbmor.engines.petsc.runtime import set_up
from tbmor.engines.petsc.solver import PetscSolver
from tbmor.engines.planning import Analysis, guess_factor_bytes
from tbmor.engines.team import Team
from tbmor.errors import MemoryShortage, TbmorError
from tbmor.systems.matrices import Array, Sparse

# Values of INFOG(1)
_SINGULAR = (-6, -10)
_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_MEMORY = (-5, -7, -13, -19)
_DISK, _INDICES = -90, -51
_ORDERING = (-38, -50)  # this MUMPS has no parallel one, or that has failed

# No pivoting, matching or scaling: faster, and safe because every solve's residual is checked.
_FAST = {"cntl_1": 0.0, "icntl_6": 0, "icntl_8": 0, "icntl_12": 1}
_LARGEST_RELAXATION = 10_000  # per cent of extra workspace
WORST_FILL = 30  # times the guess, which is for 2-D meshes
_ENTRY_BYTES = np.dtype(PETSc.ScalarType).itemsize + 8  # in the copy that PETSc makes for MUMPS
_SOLVE_BYTES = 160  # for each entry of a complex block: ten copies, ours, PETSc's and MUMPS's
_SPARSE_RHS = 0.05  # a right-hand side with fewer nonzero rows prunes the forward substitution
_ORDERED_IN_PARALLEL = (4, 500_000)  # ranks and states; with fewer, a serial ordering is better
# Thin real factors cost overhead and not arithmetic, until the dense work on the mesh's separators,
# which grows like n^1.5, takes over at about a million states.
# Up to there AMF's factors are a seventh dearer than PORD's, but it saves the time of three.
_AMF = 2
_AMF_STATES = 1_000_000
_ITERATIONS = 60  # with low-rank factors; beyond that, exact ones are cheaper
_serial_numbers = itertools.count()


class MumpsSolver(PetscSolver):
    """LDLᵀ for symmetric matrices and LU otherwise, on the union of their patterns.

    A factorisation that would exceed ``budget`` bytes on a rank, or lift the rank's resident size
    above ``ceiling``, raises MemoryShortage after the analysis, before the memory is taken.
    Near the ceiling, blocks are solved a few columns at a time. ``out_of_core`` is a folder
    for the factors.
    """

    def __init__(
        self,
        team: Team,
        blocks: Sequence[Sparse],
        symmetric: bool,
        *,
        budget: float = math.inf,
        ceiling: float = math.inf,
        out_of_core: str | None = None,
    ) -> None:
        super().__init__(team, blocks, symmetric)
        self._pc: Any = None
        self._fast, self._out_of_core = symmetric, out_of_core
        self._relaxation: int | None = None
        ranks, states = _ORDERED_IN_PARALLEL
        self._parallel_ordering = team.size >= ranks and blocks[0].shape[1] >= states
        self._thin = blocks[0].shape[1] < _AMF_STATES and has_thin_factors(team, blocks)
        self._low_rank = self._asked_for_low_rank = mumps_settings(None).get("icntl_35", "0") != "0"
        if self._low_rank:
            self.refinements = _ITERATIONS
        self._budget, self._ceiling, self._limit = budget, ceiling, 0
        self._guess = guess_factor_bytes(blocks[0].shape[1], self._combination.nonzeros, symmetric)

    def forecast(self, weights: Sequence[complex]) -> Analysis:
        """What a factorisation would take over the team, from the analysis alone."""
        self.real = self._is_real(weights)
        self._assemble(weights)
        watch = Stopwatch()
        self._set_up(budget=0.0)
        seconds = self.team.broadcast(watch.lap())
        operations = self._factors.getMumpsRinfog(1) * (4 if COMPLEX else 1)
        analysis = Analysis(self._estimate(total=True), operations, seconds)
        self._discard()
        return analysis

    def footprint(self) -> float:
        return self._estimate(total=False)

    def _estimate(self, total: bool) -> float:
        index = (26 if self._out_of_core else 16) + total
        return 1e6 * self._factors.getMumpsInfog(index)

    def _assemble(self, weights: Sequence[complex]) -> None:
        if self._combination.assemble(weights, self.real):
            self._discard()

    def _factor(self) -> bool:
        while (status := self._set_up(self._budget)) < 0:
            failure, relaxation = self._failure(status), self._factors.getMumpsIcntl(14)
            self._discard()  # after a failure PETSc's solver object stays broken
            if status in _SINGULAR:
                return False
            retry = status in _WORKSPACE and relaxation <= _LARGEST_RELAXATION
            if isinstance(failure, MemoryShortage) or not retry:
                raise failure
            self._relaxation = 3 * max(relaxation, 20)
        return True

    def _failure(self, status: int) -> TbmorError:
        needed, fullest = self._estimate(total=True), self._estimate(total=False)
        over_limit = self._limit and status in _WORKSPACE and fullest > 1e6 * self._limit
        if status in _MEMORY or over_limit:
            other_build = "; a complex build of PETSc needs less" * self._combination.doubled
            return MemoryShortage(
                f"a factorisation needs about {format_bytes(needed)}, more than is free on "
                f"the {self.team.size} rank(s) that share it; use more nodes, a larger "
                f"--ranks-per-solve, or --out-of-core{other_build}",
                needed,
            )
        if status == _DISK:
            return TbmorError(
                f"MUMPS cannot write its factors to {self._out_of_core}; is the disk full?"
            )
        if status == _INDICES:
            return TbmorError(
                "the matrix's graph is too large for the 32-bit indices of MUMPS's ordering; "
                "use a build with 64-bit ones, or another ordering with -mat_mumps_icntl_7"
            )
        return TbmorError(f"MUMPS failed with INFOG(1) = {status}; its manual has the cause")

    def _set_up(self, budget: float) -> int:
        """Factor, after an analysis if there is none yet, and return MUMPS's status."""
        database, names = PETSc.Options(), []
        if analysed := self._pc is None:
            self.analyses += 1
            promised = besides_factors(self._matrix.nonzeros, self._height, self.symmetric)
            self._limit = memory_limit(self.team, self._guess, budget, self._ceiling - promised)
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
            with nullcontext() if self._out_of_core else reusing_large_blocks():
                set_up(self._pc)
        except PETSc.Error:
            if self._factors.getMumpsInfog(1) >= 0:
                raise
        for name in names:
            database.delValue(name)
        status = self._factors.getMumpsInfog(1)
        if status in _ORDERING and self._parallel_ordering:
            self._parallel_ordering = False
            self._discard()
            return self._set_up(budget)
        if analysed and self._limit:
            self._affordable = max(_left(self.team, self._ceiling) / _SOLVE_BYTES, self._height)
        return status

    def _settings(self) -> dict[str, Any]:
        """Our MUMPS options, overruled by the user's ``-mat_mumps_…``, overruled by a retry's."""
        settings: dict[str, Any] = dict(_FAST) if self._fast else {}
        users = mumps_settings(self._out_of_core)
        if "icntl_7" in users:  # MUMPS reads this choice only if it orders on one rank
            settings["icntl_28"] = 1
        elif self._thin and self.real and not COMPLEX:
            settings["icntl_7"] = _AMF
        elif self._parallel_ordering:
            settings["icntl_28"] = 2
        if self._limit:
            settings["icntl_23"] = self._limit
        settings |= users
        if self._asked_for_low_rank and not self._low_rank:
            settings["icntl_35"] = 0
        if self._relaxation is not None:
            settings["icntl_14"] = self._relaxation
        return settings

    def _take_more_care(self) -> bool:
        """First pivot; then give up low-rank factors that are too rough even to precondition."""
        possible = self._fast or self._low_rank
        self._fast, self._low_rank = False, self._low_rank and self._fast
        self._discard()
        return possible

    def _solve(self, b: Array, x: Array, transpose: bool) -> None:
        X = self._dense(x)
        loaded = np.flatnonzero(b.any(axis=1))
        if self.team.size == 1 and len(loaded) < _SPARSE_RHS * len(b):
            cut = sp.csr_matrix(b[loaded].T)
            loads = sp.csr_matrix((cut.data, loaded[cut.indices], cut.indptr), b.T.shape)
            rows = AijMatrix(self.team, loads, len(b))
            B = PETSc.Mat().createTranspose(rows.mat)
            rows.close()
        else:
            B = self._dense(b)
        self._factors.setMumpsIcntl(9, 0 if transpose else 1)
        try:
            self._factors.matSolve(B, X)
        except PETSc.Error:
            if self._factors.getMumpsInfog(1) >= 0:
                raise
        B.destroy()
        X.destroy()
        if (status := self._factors.getMumpsInfog(1)) < 0:
            raise self._failure(status)

    def _dense(self, block: Array) -> Any:
        """A PETSc matrix that shares the memory of a Fortran-ordered block."""
        sizes = ((len(block), self._matrix.mat.getSize()[0]), (PETSc.DECIDE, block.shape[1]))
        return PETSc.Mat().createDense(sizes, None, block if len(block) else None, self.team.comm)

    def _discard(self) -> None:
        if self._pc is not None:
            self._factors.destroy()
            self._pc.destroy()
        self._pc = None

    def close(self) -> None:
        self._discard()
        self._combination.close()


def besides_factors(nonzeros: int, height: int, symmetric: bool) -> float:
    """A rank's bytes for MUMPS's copy of the matrix, and for solving with one column."""
    return _ENTRY_BYTES * nonzeros / (1 + symmetric) + _SOLVE_BYTES * height


def memory_limit(team: Team, guess: float, budget: float, ceiling: float) -> int:
    """ICNTL(23) in megabytes, or 0 if ``guess`` is too small to need a limit, since MUMPS
    reserves all of one. Collective.
    """
    room = min(budget, _left(team, ceiling))
    return max(1, int(room / 1e6)) if WORST_FILL * guess > room else 0


def _left(team: Team, ceiling: float) -> float:
    """The bytes below the ceiling on the fullest rank."""
    return min(team.allgather(left_below(ceiling)))


def mumps_settings(out_of_core: str | None) -> dict[str, Any]:
    """What the user has asked of every factorisation."""
    settings: dict[str, Any] = {"icntl_22": 1, "ooc_tmpdir": out_of_core} if out_of_core else {}
    database = PETSc.Options()
    for name in database.getAll():
        if name.startswith("mat_mumps_"):
            settings[name.removeprefix("mat_mumps_")] = database.getString(name)
    return settings
