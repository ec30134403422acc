"""How many ranks share a factorisation: from the tasks, the ranks and the memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from tbmor.engines.memory import format_bytes
from tbmor.errors import InputError

_HEADROOM = 0.9  # the part of the available memory that a plan may use
_ROWS_PER_RANK = 5_000  # with fewer, a spare rank slows a factorisation down
MULTIGRID_ROWS = 100_000  # with so many a rank, a shared solve is as fast, and spares the copies
USEFUL_ROWS = 2_000  # with fewer, meetings cost what a further rank saves
_BYTES_PER_NONZERO = 110  # K's terms, their combination in PETSc, and MUMPS's copy and indices
_TRIANGLES = 8  # copies of the TSQR's square factor R that a rank may hold
_COPIES = 5  # of a task's columns: right-hand sides, solutions, residuals and messages


@dataclass(frozen=True)
class Demand:
    """The work ahead: independent ``tasks``, and columns of n states as bytes a state."""

    tasks: int
    task_bytes: int = 0  # what one task returns
    kept_bytes: int = 0  # what is kept of all tasks
    rows_per_rank: int = _ROWS_PER_RANK  # with fewer, a task gains nothing from a further rank
    dense_bytes: float = 0.0  # of small matrices, which every rank holds
    group_bytes: int = 0  # what each group holds while it works


class Analysis(NamedTuple):
    """What a direct solver foresees of one factorisation, and how long it took to find that."""

    factor_bytes: float
    operations: float  # on real numbers
    seconds: float


@dataclass(frozen=True)
class Layout:
    """``groups`` solver groups of ``size`` ranks, which lie ``spacing`` apart. The ranks between
    and beyond them only hold rows, and those between leave them their memory.
    """

    groups: int
    size: int
    factor_bytes: float  # of one factorisation, over its group
    rank_bytes: float  # estimated for a solving rank, beyond the model's own rows
    available_bytes: float  # on the poorest rank
    budget: float  # what factors may take on a rank
    spacing: Fraction | int = 1
    useful_ranks: int = 1  # beyond these, a run gains little
    solving_bytes: float = 0.0  # the part of ``rank_bytes`` that only a solving rank needs

    def rank_of(self, group: int, member: int = 0) -> int:
        return int((group * self.size + member) * self.spacing)

    def place_of(self, rank: int) -> tuple[int, int]:
        """A rank's group and its number in it. For a rank in none, the group is ``groups``."""
        group, member = divmod(-(-rank // self.spacing), self.size)
        solves = group < self.groups and self.rank_of(group, member) == rank
        return (group, member) if solves else (self.groups, rank)

    @property
    def tight(self) -> bool:
        """Whether the work may not fit."""
        return self.rank_bytes > self.available_bytes


def guess_factor_bytes(n: int, nonzeros: int, symmetric: bool) -> float:
    """MUMPS's memory for a 2-D mesh: O(n log n), fitted to the steel profile.

    A 3-D mesh needs more. MUMPS's own analysis then corrects the plan before any memory is taken.
    """
    return 9.0 * min(nonzeros, 30 * n) * math.log2(n + 1) * (1 if symmetric else 1.7)


def make_plan(
    demand: Demand,
    *,
    n: int,
    nonzeros: int,
    factor_bytes: float,
    ranks: int,
    available: float,
    size: int | None = None,
    at_least: int = 1,
    at_best: int | None = None,
    spacings: Sequence[Fraction | int] = (1,),
) -> Layout:
    """Choose the smallest groups that fit, and larger ones if ranks would otherwise idle.

    ``available`` is each rank's free memory, and ``size`` the user's choice of group size. A group
    of more than ``at_best`` ranks factors no faster; multigrid has None. So where memory asks for
    more, its ranks rather take that of their neighbours, at one of the ascending ``spacings``.
    """
    kept = demand.kept_bytes * n / ranks + demand.dense_bytes
    triangles = _TRIANGLES * demand.kept_bytes * min(n, demand.kept_bytes // 16)
    triangles *= not demand.dense_bytes
    if kept + triangles > available:
        raise InputError(
            f"the columns need {format_bytes((kept + triangles) * ranks)} but only "
            f"{format_bytes(available * ranks)} of memory is free; "
            "lower --points, --levels, --derivatives or --order, or use more nodes"
        )
    working = _BYTES_PER_NONZERO * nonzeros + (_COPIES * demand.task_bytes + demand.group_bytes) * n
    room, spacing = _HEADROOM * available - kept, spacings[0]
    if size is None:
        fitting = (factor_bytes + working) / room if room > 0 else ranks
        spare = min(ranks // max(demand.tasks, 1), n // demand.rows_per_rank, at_best or ranks)
        wanted = max(spare, at_least)
        if at_best and 2 * fitting <= ranks:
            spacing = next(
                (x for x in spacings if x * max(wanted, at_best) >= fitting), spacings[-1]
            )
        size = min(max(math.ceil(fitting / spacing), wanted), ranks // spacing)
        if size > spare and spacing == 1:
            size = ranks // (ranks // size) if size > 1 else 1  # leave fewer ranks over
    size = min(size, ranks, n)  # PETSc's block solve crashes if MUMPS's host has no row
    groups = max(1, min(ranks // (size * spacing), demand.tasks))
    spacing = max(x for x in spacings if groups * size * x <= ranks)  # and so on every node
    available += (spacing - 1) * max(room, 0) / _HEADROOM
    # The largest group has no larger one to fall back on, so no guess may count against it. Its
    # solver measures what is left once the matrix is there.
    budget = available - kept if size == ranks else _HEADROOM * available - kept - working / size
    solving = (factor_bytes + working) / size
    useful = demand.tasks * (at_best or max(n // MULTIGRID_ROWS, 1))
    budget = max(budget, 1e6)
    return Layout(
        groups, size, factor_bytes, kept + solving, available, budget, spacing, useful, solving
    )
