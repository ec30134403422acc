"""The dry run itself: measure this model here, and say what its job will be like. Collective."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from tbmor.automatic.sizes import useful_ranks, working_ranks
from tbmor.cli import slurm
from tbmor.cli.console import format_seconds
from tbmor.cli.dry_run.forecast import (
    Memory,
    Times,
    factor_bytes_of,
    forecast_memory,
    forecast_times,
)
from tbmor.cli.dry_run.placing import Placer, bytes_of_model
from tbmor.cli.dry_run.preparing import prepared
from tbmor.cli.dry_run.work import Work, work_of
from tbmor.cli.report import table
from tbmor.cli.session import Session
from tbmor.engines.engine import Engine, Resources
from tbmor.engines.machine import Allocation, allocation_of
from tbmor.engines.memory import format_bytes
from tbmor.engines.pace import Pace, measure_pace
from tbmor.errors import InputError
from tbmor.io.models.source import Source
from tbmor.settings import Settings

_SPARE_MEMORY = 1.3  # the job asks for at least this many times the forecast of its memory
_SPARE_TIME = 3.0  # and this many times that of its time; if it needs more, it requeues itself


class Job(NamedTuple):
    """What a run is asked for.

    Attributes:
        open: Spreads a model over the ranks, as in ``open(source, resources=...)``.
    """

    source: Source
    settings: Settings
    resources: Resources
    open: Callable[..., Engine]


class _Forecast(NamedTuple):
    allocation: Allocation
    work: Work
    memory: Memory
    times: Times


def allocation_asked(
    ranks: int | None, nodes: int | None, node_bytes: float | None
) -> Allocation | None:
    """The allocation of ``--ranks``, ``--nodes`` and ``--memory``; None without ``--ranks``."""
    if ranks is None:
        if nodes is not None:
            raise InputError("--nodes needs --ranks, the number of ranks on all nodes together")
        return None
    nodes = 1 if nodes is None else nodes
    if not 1 <= nodes <= ranks <= slurm.MOST_RANKS:
        raise InputError(
            f"--ranks must be from 1 to {slurm.MOST_RANKS:,}, and --nodes from 1 to that"
        )
    if ranks % nodes:
        raise InputError(
            f"{ranks} ranks do not divide evenly among {nodes} nodes; try --ranks "
            f"{ranks // nodes * nodes}"
        )
    return Allocation(ranks, nodes, node_bytes or math.inf)


def dry_run(session: Session, job: Job, asked: Allocation | None) -> None:
    """Plan for the allocation that is ``asked``, or else for the ranks that are running."""
    present = allocation_of(session.team, job.resources.memory)
    here = job.resources
    if asked:  # --memory describes the planned nodes, so it must not limit this process
        here = replace(here, memory=None if math.isinf(slurm.memory()) else slurm.memory())
    opened = partial(job.open, resources=here)
    with prepared(session, job.source, job.settings, opened) as (engine, promise, start):
        if asked and asked.ranks > 1 and engine.name == "serial":
            raise InputError("a plan for several ranks needs the PETSc engine")

        def ranks_that_work(allocation: Allocation) -> int:
            if session.census is None:  # the run lets all its ranks work
                return allocation.ranks
            return working_ranks(job.settings, engine.system, session.census, allocation)

        placer = Placer(engine, promise, ranks_that_work, start, bytes_of_model(engine, start))
        useful = useful_ranks(session.census.nonzeros) if session.census else None
        session.console.note(_described(placer, asked, present, useful))
    session.console.note("dry run: nothing was written")


def _described(
    placer: Placer, asked: Allocation | None, present: Allocation, useful: int | None
) -> str:
    """Measure one point, and return the text of the plan. ``useful`` is the most ranks that the
    run would let work, or None if it lets all work.
    """
    engine = placer.engine
    work = placer.work_on(asked) if asked else work_of(engine, placer.promise)
    with engine.monitor.phase("measuring"):
        pace = measure_pace(engine, work.point, work.loads)
    forecast = _forecast(placer, asked or present, work, pace)
    if asked and math.isinf(asked.node_bytes):  # without --memory, find how much to ask for
        enough = placer.with_enough_memory(asked, _SPARE_MEMORY * forecast.memory.node)
        forecast = _forecast(placer, enough, placer.work_on(enough), pace)

    rows = {"method": placer.promise.settings.kind}
    rows |= _rows_of_plan(engine, forecast, pace, useful or forecast.work.layout.useful_ranks)
    rows |= _rows_of_cost(forecast, pace)
    lines = [*forecast.work.remarks, table(rows)]
    if asked:
        lines += slurm.directives(
            forecast.allocation, _SPARE_TIME * sum(forecast.times), _longest_round(forecast)
        )
    return "\n".join(lines)


def _forecast(placer: Placer, allocation: Allocation, work: Work, pace: Pace) -> _Forecast:
    engine = placer.engine
    return _Forecast(
        allocation,
        work,
        forecast_memory(work, engine.system.n, allocation, placer.start, pace),
        forecast_times(work, engine, placer.start, pace),
    )


def _longest_round(forecast: _Forecast) -> float:
    """The seconds of the round with the most points."""
    rounds = forecast.work.rounds
    return (forecast.times.solves + forecast.times.basis) * max(rounds) / sum(rounds)


def _rows_of_plan(engine: Engine, forecast: _Forecast, pace: Pace, useful: int) -> dict[str, str]:
    work = forecast.work
    layout = work.layout
    ranks = (
        f"{work.machine.ranks} of {forecast.allocation.ranks} work; "
        f"up to about {useful} can be used well"
    )
    groups = f"{layout.groups} of {layout.size} rank(s)"
    if others := work.machine.ranks - layout.groups * layout.size:
        groups += f"; {others} more only hold rows"
    solver = "LDL^T" if engine.space.symmetric else "LU"
    factorisations = (
        f"{work.rows['factorisations']}; each {'multigrid' if engine.iterative else solver}, "
        f"about {format_bytes(factor_bytes_of(work, pace))}"
    )
    return {"ranks": ranks, "groups": groups} | work.rows | {"factorisations": factorisations}


def _rows_of_cost(forecast: _Forecast, pace: Pace) -> dict[str, str]:
    allocation, work, needed, times = forecast
    parts = ", ".join(
        f"{name} {format_seconds(seconds)}" for name, seconds in times._asdict().items() if seconds
    )
    source = (
        "measured here" if pace.tried else "from its analysis, since it is too large to try here"
    )
    rows = {
        "estimated memory": f"{format_bytes(needed.total)} in all, {format_bytes(needed.node)} on "
        f"a node, {format_bytes(needed.solving_rank)} on a solving rank",
        "free memory": f"{format_bytes(allocation.node_bytes)} on a node, "
        f"{format_bytes(work.machine.held_bytes + work.layout.available_bytes)} for each rank",
        "a point": f"{format_seconds(pace.point)} on one core, {source}",
        "estimated time": f"{format_seconds(sum(times))} for {sum(work.rounds)} points: {parts}",
    }
    if work.layout.tight or needed.node > allocation.node_bytes:
        rows["advice"] = "this may not fit; use more nodes, larger groups or --out-of-core"
    return rows
