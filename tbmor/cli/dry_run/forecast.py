"""The memory and the time that some work will take, from what this process has measured."""

import math
from typing import NamedTuple

from tbmor.cli.dry_run.work import Work
from tbmor.engines.engine import Engine
from tbmor.engines.machine import Allocation
from tbmor.engines.pace import Pace, gain_of_sharing

# Operations for each entry of the basis and each column that joins it: to orthogonalise twice and
# to project each term, at the lower speed of such thin products.
_BASIS_OPERATIONS = 20
_SERIAL_SHARE = 0.3  # of the work on small matrices, whose steps follow one another
_WITH_A_GUESS = 0.6  # of the time of multigrid, once the surrogate gives it a start
_DENSE_BESIDE_FACTORS = 0.3  # of the memory of the small matrices, between two rounds


class Start(NamedTuple):
    """What it has taken this process to get as far as a plan.

    Attributes:
        idle_bytes: Of a rank that holds neither PETSc nor a part of the model.
        serial_seconds: What more ranks do not shorten: the imports, and reading a file.
        shared_seconds: What they do shorten.
        study_seconds: What one solver group has done ...
        study_points: ... and what it has left out, as so many points.
    """

    idle_bytes: float
    serial_seconds: float
    shared_seconds: float
    study_seconds: float
    study_points: int


class Memory(NamedTuple):
    """In bytes."""

    total: float
    node: float  # the fullest
    solving_rank: float


class Times(NamedTuple):
    """In seconds."""

    start: float
    solves: float
    basis: float
    search: float


def factor_bytes_of(work: Work, pace: Pace) -> float:
    return pace.factor_bytes or work.layout.factor_bytes


def forecast_memory(work: Work, n: int, allocation: Allocation, start: Start, pace: Pace) -> Memory:
    machine = work.machine
    layout = work.layout
    held = machine.held_bytes + work.filled * work.demand.kept_bytes * n / machine.ranks
    dense = work.filled * work.demand.dense_bytes
    unforeseen = (factor_bytes_of(work, pace) - layout.factor_bytes) / layout.size
    while_solving = layout.solving_bytes + unforeseen + _DENSE_BESIDE_FACTORS * dense
    while_searching = dense + work.extra_bytes  # when the factors have been freed
    holding = held + while_searching
    solving = held + max(while_solving, while_searching)

    def on_one_of(nodes: int) -> float:
        ranks = math.ceil(allocation.ranks / nodes)
        working = math.ceil(machine.ranks / nodes)
        solvers = math.ceil(layout.groups * layout.size / nodes)
        idle_bytes = (ranks - working) * start.idle_bytes
        return solvers * solving + (working - solvers) * holding + idle_bytes

    return Memory(on_one_of(1), on_one_of(allocation.nodes), solving)


def forecast_times(work: Work, engine: Engine, start: Start, pace: Pace) -> Times:
    ranks = work.machine.ranks
    gain = gain_of_sharing(work.layout.size, bool(engine.iterative))
    first, *further = (math.ceil(points / work.layout.groups) for points in work.rounds)
    turns = first + sum(further) * (_WITH_A_GUESS if engine.iterative else 1)

    solved_columns = sum(work.rounds) * work.demand.task_bytes / 8
    basis_entries = work.filled * work.demand.kept_bytes / 8 * engine.system.n / 2  # on average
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
