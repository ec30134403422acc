"""The PETSc engine: rows spread over all ranks, and solver groups that factor with MUMPS."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np
from petsc4py import PETSc

from tbmor.engines import memory
from tbmor.engines.choice import has_thin_factors, why_iterative
from tbmor.engines.engine import Engine, Resources
from tbmor.engines.machine import even_spacings
from tbmor.engines.monitor import Monitor
from tbmor.engines.operator import Operator
from tbmor.engines.petsc import native
from tbmor.engines.petsc.matrix import COMPLEX, PetscOperator, check_nonzeros, is_symmetric
from tbmor.engines.petsc.multigrid import MultigridSolver
from tbmor.engines.petsc.mumps import WORST_FILL, MumpsSolver
from tbmor.engines.petsc.rows import distribute, fetch_rows
from tbmor.engines.petsc.team import MpiTeam
from tbmor.engines.planning import (
    MULTIGRID_ROWS,
    Analysis,
    Demand,
    Layout,
    guess_factor_bytes,
    make_plan,
)
from tbmor.engines.serial import SerialSolver
from tbmor.engines.solver import Solver
from tbmor.engines.team import Team, meet, overlap, share
from tbmor.engines.workspace import Traits, Workspace
from tbmor.errors import MemoryShortage
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, Piece, Sparse
from tbmor.systems.system import BilinearSystem

_SMALL = 2000  # states; up to here, SuperLU solves one load with the least overhead
_HIERARCHY = 60.0  # bytes of multigrid and Krylov vectors for each nonzero
_REAL_FACTORS = 0.6  # of the memory of complex ones, since the indices stay
_FACTOR_SHARE = 4e8  # bytes of factors for each rank; with fewer, a further one slows MUMPS down
_MULTIGRID_GROUPS = 8  # further ranks rather join these, since a later round has better guesses


class PetscWorkspace(Workspace):
    """``blocks`` are this rank's rows of each term, with those of C transposed."""

    def __init__(
        self,
        system: BilinearSystem,
        team: Team,
        traits: Traits,
        blocks: Mapping[Term, Sparse],
        out_of_core: str | None,
    ) -> None:
        super().__init__(system, team, traits)
        self._blocks, self._out_of_core = blocks, out_of_core

    def block(self, t: Term) -> Sparse:
        return self._blocks[t].conj() if t in self.system.C.terms else self._blocks[t]

    def _make_operator(self, block: Sparse, owned: range) -> Operator:
        return PetscOperator(self.team, block, owned)

    def _make_solver(self, blocks: Sequence[Sparse], symmetric: bool, few_loads: bool) -> Solver:
        limits = {"budget": self.budget, "ceiling": self.ceiling}
        if few_loads and self.team.size == 1 and not self.accuracy:
            if self.system.n <= _SMALL:
                return SerialSolver(blocks, symmetric)
            if self._suits_native_factors(blocks, symmetric):
                return native.NativeSolver(self.team, blocks, symmetric, **limits)

        def direct() -> Solver:
            return MumpsSolver(
                self.team, blocks, symmetric, **limits, out_of_core=self._out_of_core
            )

        def fallback() -> Solver:
            self._solvers.append(direct())
            return self._solvers[-1]

        if not self.accuracy:
            return direct()
        return MultigridSolver(
            self.team, blocks, symmetric, accuracy=self.accuracy, fallback=fallback
        )

    def _suits_native_factors(self, blocks: Sequence[Sparse], symmetric: bool) -> bool:
        """They know no limit on their memory, so there must be room for twice the guess."""
        n = self.system.n
        guess = guess_factor_bytes(n, max(block.nnz for block in blocks), symmetric)
        fits = n <= native.MOST_STATES and 2 * guess < self.budget and not self._out_of_core
        return fits and has_thin_factors(self.team, blocks)


class PetscEngine(Engine):
    """Works on its own duplicate of the team's communicator."""

    name = "petsc"

    def __init__(
        self,
        system: BilinearSystem,
        team: Team,
        resources: Resources | None = None,
        monitor: Monitor | None = None,
    ) -> None:
        team, resources = MpiTeam(team.comm.Dup()), resources or Resources()
        system = distribute(system, team)
        self._pieces: dict[Term, Piece] = {
            t: t.matrix.T if label == "C" else t.matrix for label, t in system.terms()
        }
        blocks = {t: piece.values for t, piece in self._pieces.items()}
        real = all(t.coefficient.real and not np.iscomplexobj(b.data) for t, b in blocks.items())
        real = real and not any(map(np.iscomplexobj, system.initial.values()))
        square = (t for F in (system.K, *system.N) for t in F)
        symmetric = frozenset(t for t in square if is_symmetric(team, blocks[t]))
        traits = Traits(not team.any(not real), symmetric)
        space = PetscWorkspace(system, team, traits, blocks, resources.out_of_core)
        super().__init__(space, resources, monitor)
        self._nonzeros = int(space.count_entries())
        self._analysed_bytes = 0.0  # of one factorisation, once MUMPS has said
        self._analyses: dict[complex, Analysis] = {}
        self._real_factors = False  # whether those of the next points are known to be
        self._smallest_group = 1
        self.iterative = "as asked" if resources.solver == "iterative" else ""

    def choose_solver(self) -> None:
        if self.resources.solver == "auto" and not self.resources.out_of_core:
            self.iterative = why_iterative(self.space)
        if self.iterative:
            self.monitor.note(f"solving by multigrid: {self.iterative}")

    @property
    def _factor_bytes(self) -> float:
        guess = guess_factor_bytes(self.system.n, self._nonzeros, self.space.symmetric)
        guess /= 3 if self.resources.out_of_core else 1
        guess *= _REAL_FACTORS if self._real_factors else 1
        return self._analysed_bytes or (_HIERARCHY * self._nonzeros if self.iterative else guess)

    def plan_for(self, demand: Demand) -> Layout:
        machine = self.machine()
        shared = min(max(machine.ranks // _MULTIGRID_GROUPS, 2), self.system.n // MULTIGRID_ROWS)
        best = None if self.iterative else math.ceil(self._factor_bytes / _FACTOR_SHARE)
        plan = make_plan(
            demand,
            n=self.system.n,
            nonzeros=self._nonzeros,
            factor_bytes=self._factor_bytes,
            ranks=machine.ranks,
            available=machine.free_bytes,
            size=self.resources.ranks_per_solve,
            at_least=max(self._smallest_group, shared * bool(self.iterative)),
            at_best=best,
            spacings=machine.spacings,
        )
        check_nonzeros(self._nonzeros // plan.size)
        return plan

    def _spacings(self, free: float) -> list[Fraction]:
        near = self.team.neighbours()
        most = memory.available() / max(free, 1) if near[-1] - near[0] < len(near) else 1
        ranks_on_nodes, limits = zip(*self.team.allgather((len(near), most)), strict=True)
        return [x for x in even_spacings(ranks_on_nodes) if x <= max(min(limits), 1)]

    def _form_groups(self, demand: Demand) -> tuple[Layout, Workspace | None]:
        plan, group = self.plan_for(demand), None
        results = 2 * demand.task_bytes * self.system.n / plan.size  # as solved, and as sent on
        ceiling = memory.resident() + plan.available_bytes - results
        if plan.size == self.team.size:
            group = self.space
        else:
            index, rank = plan.place_of(self.team.rank)
            member = index < plan.groups
            rows = share(self.system.n, rank, plan.size) if member else range(0)
            blocks = fetch_rows(self.team, self._pieces, rows)
            comm = self.team.comm.Split(index, rank)
            if member:
                traits, folder = self.space.traits, self.resources.out_of_core
                group = PetscWorkspace(self.system, MpiTeam(comm), traits, blocks, folder)
            else:
                comm.Free()
        if group:
            group.budget, group.ceiling = plan.budget, ceiling
            group.accuracy = self.accuracy if self.iterative else None
        return plan, group

    def _make_room(self, shortage: MemoryShortage) -> bool:
        assert self.plan is not None
        if self.resources.ranks_per_solve or self.plan.size >= min(self.team.size, self.system.n):
            return False
        self._analysed_bytes = max(self._factor_bytes, shortage.needed)
        self._smallest_group = math.ceil(1.25 * self.plan.size)
        self.monitor.note(
            f"a factorisation needs {memory.format_bytes(self._factor_bytes)}: "
            "forming larger solver groups"
        )
        return True

    def _gather(self, block: Array | None, groups: Sequence[int]) -> Iterator[Array]:
        assert self.plan is not None
        n, size, mine = self.system.n, self.plan.size, self.space.rows
        outgoing, width = {}, None
        if block is not None and self._group is not None:
            held, width = self._group.rows, (block.shape[1], block.dtype)
            for rank in range(self.team.size):
                if meet(held, theirs := share(n, rank, self.team.size)):
                    outgoing[rank] = np.asfortranarray(block[overlap(held, theirs)])
        widths = self.team.allgather(width)
        holders = [rank for rank in range(size) if meet(share(n, rank, size), mine)]
        sources = [self.plan.rank_of(group, rank) for group in groups for rank in holders]
        parts = self.team.exchange(outgoing, sources)
        for i, group in enumerate(groups):
            columns, dtype = widths[self.plan.rank_of(group)]  # type: ignore[misc]
            own = parts[i * len(holders) : (i + 1) * len(holders)]
            yield own[0] if len(own) == 1 else np.vstack([np.empty((0, columns), dtype), *own])

    def _scatter(self, blocks: Mapping[int, Array]) -> Array | None:
        assert self.plan is not None
        n, size, mine, team = self.system.n, self.plan.size, self.space.rows, self.team
        outgoing = {
            self.plan.rank_of(group, rank): np.asfortranarray(block[overlap(mine, theirs)])
            for group, block in blocks.items()
            for rank in range(size)
            if meet(mine, theirs := share(n, rank, size))
        }
        served = self.plan.place_of(team.rank)[0] in blocks
        wanted = self._group.rows if self._group and served else range(0)
        sources = [rank for rank in range(team.size) if meet(share(n, rank, team.size), wanted)]
        parts = team.exchange(outgoing, sources)
        return np.hstack([part.T for part in parts]).T if parts[1:] else next(iter(parts), None)

    def _open(self, system: BilinearSystem) -> "PetscEngine":
        return PetscEngine(system, self.team, self.resources, self.monitor)

    def analyse(self, point: complex) -> None:
        if self.iterative or self._analysed_bytes:
            return
        self._real_factors = self.space.real and not COMPLEX and not point.imag
        terms = self.system.frozen_terms(np.zeros(self.system.m))
        roomy = WORST_FILL * self._factor_bytes < self.machine().free_bytes
        if not (roomy or has_thin_factors(self.team, [self.space.block(t) for _, t in terms])):
            self._analysed_bytes = self._analysis(point).factor_bytes

    def analysis_at(self, point: complex) -> Analysis | None:
        return None if self.iterative else self._analysis(point)

    def _analysis(self, point: complex) -> Analysis:
        if point not in self._analyses:
            solver = self.space.solver(self.system.K.terms)
            assert isinstance(solver, MumpsSolver)
            self._analyses[point] = solver.forecast([t.weight(point) for t in self.system.K])
            self.space.release()
        return self._analyses[point]

    def search_poles(self, count: int, target: float) -> Array | None:
        if self.iterative:
            return None  # SLEPc would factor
        if not COMPLEX and (not self.space.real or self.system.structure == "time-delay"):
            return None  # a real SLEPc has neither complex matrices nor a complex region to search
        from tbmor.engines.petsc.eigen import nearest_poles

        return self.solo(
            lambda group: nearest_poles(group, count, target, self.resources.out_of_core), Demand(1)
        )

    def release(self) -> None:
        group = self._group
        super().release()
        if group is not None and group is not self.space:
            _free(group.team)

    def close(self) -> None:
        super().close()
        _free(self.team)


def _free(team: Team) -> None:
    PETSc.garbage_cleanup(team.comm)
    team.comm.Free()
