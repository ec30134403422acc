"""The memory and the time that some work will take, from what this process has measured."""

import math
from typing import NamedTuple

from tbmor.cli.dry_run.work import Work
from tbmor.engines.engine import Engine
from tbmor.engines.machine import Allocation
from tbmor.engines.pace import Pace, gain_of_sharing

# A new column costs so many operations for each entry of the basis: it is orthogonalised twice, and
# each term is projected on it. The number allows for the low speed of products with few columns.
_BASIS_OPERATIONS = 20
# The share of the work on small matrices that more ranks do not shorten.
_SERIAL_SHARE = 0.3
# Multigrid takes this share of its time once it starts from the surrogate's answer.
_WITH_A_GUESS = 0.6
# The share of the small matrices' peak memory that is in use while a rank holds factors.
_DENSE_BESIDE_FACTORS = 0.3


class Start(NamedTuple):
    """What it has taken this process to get as far as a plan.

    Attributes:
        idle_bytes: The memory of a rank that holds neither PETSc nor a part of the model.
        serial_seconds: The time that more ranks do not shorten: the imports, and reading a file.
        shared_seconds: The time that they share, summed over the ranks: building an example, and
            scaling the model.
        study_seconds: The time of the studies before the plan: of a heat model's approximations,
            and of the model's rates.
        study_points: If the study of the rates was skipped, the number of points that would take
            as long; otherwise zero.
    """

    idle_bytes: float
    serial_seconds: float
    shared_seconds: float
    study_seconds: float
    study_points: int


class Memory(NamedTuple):
    """The expected peaks, in bytes."""

    total: float
    node: float  # on the fullest node
    solving_rank: float


class Times(NamedTuple):
    """The expected time of each part of a run, in seconds."""

    start: float
    solves: float
    basis: float
    search: float


def factor_bytes_of(work: Work, pace: Pace) -> float:
    """The memory of one factorisation: from the solver's analysis, or else the plan's guess."""
    return pace.factor_bytes or work.layout.factor_bytes


def forecast_memory(work: Work, n: int, allocation: Allocation, start: Start, pace: Pace) -> Memory:
    machine = work.machine
    layout = work.layout
    held = machine.held_bytes + work.filled * work.demand.kept_bytes * n / machine.ranks
    dense = work.filled * work.demand.dense_bytes
    factors_beyond_plan = (factor_bytes_of(work, pace) - layout.factor_bytes) / layout.size
    while_solving = layout.solving_bytes + factors_beyond_plan + _DENSE_BESIDE_FACTORS * dense
    while_searching = dense + work.extra_bytes  # when the factors have been freed
    other_rank = held + while_searching
    solving_rank = held + max(while_solving, while_searching)

    def on_fullest_node(nodes: int) -> float:
        """The bytes on the fullest node, if the job is spread over so many."""
        ranks = math.ceil(allocation.ranks / nodes)
        working = math.ceil(machine.ranks / nodes)
        solvers = math.ceil(layout.groups * layout.size / nodes)
        idle_bytes = (ranks - working) * start.idle_bytes
        return solvers * solving_rank + (working - solvers) * other_rank + idle_bytes

    return Memory(on_fullest_node(1), on_fullest_node(allocation.nodes), solving_rank)


def forecast_times(work: Work, engine: Engine, start: Start, pace: Pace) -> Times:
    ranks = work.machine.ranks
    gain = gain_of_sharing(work.layout.size, bool(engine.iterative))
    # In one turn, each group solves one point.
    first, *further = (math.ceil(points / work.layout.groups) for points in work.rounds)
    turns = first + sum(further) * (_WITH_A_GUESS if engine.iterative else 1)

    solved_columns = sum(work.rounds) * work.demand.task_bytes / 8
    basis_entries = work.filled * work.demand.kept_bytes / 8 * engine.system.n / 2  # half grown
    basis_operations = _BASIS_OPERATIONS * solved_columns * basis_entries
    dense_share = _SERIAL_SHARE + (1 - _SERIAL_SHARE) / ranks
    study = start.study_seconds / gain
    if start.study_points:
        study += pace.analysis + start.study_points * pace.point / gain
    return Times(
        start=start.serial_seconds + start.shared_seconds / ranks + study,
        solves=pace.analysis + turns * pace.point / gain,
        basis=basis_operations * pace.operation / ranks,
        search=work.dense_operations * pace.operation * dense_share,
    )
