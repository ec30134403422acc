"""Where the search runs: on two small models on every rank, or on the full model's groups."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from tbmor.analysis.simulation.trajectories import stepping
from tbmor.analysis.stability.frozen import coupled_inputs
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.operators import CACHE_BYTES, Dense, operators_of, sharing
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.analysis.worst_case.search import Pair, Work
from tbmor.engines.engine import Engine
from tbmor.engines.team import Team
from tbmor.engines.workspace import Workspace
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem


def small_pair(
    team: Team,
    systems: tuple[BilinearSystem, BilinearSystem],
    box: InputRange,
    schedule: Schedule,
    cache_bytes: float = CACHE_BYTES,
    poll: Callable[[], object] = lambda: None,
) -> Pair:
    """The ranks share the trials out, and ``poll`` for cancellation after each round."""
    entries = sum(x.n**2 for x in systems)

    @cache
    def models() -> list[Dynamics]:
        return [Dynamics(Dense(x, cache_bytes * x.n**2 / entries), schedule) for x in systems]

    def deal(works: list[Work]) -> list[Any]:
        results = []
        for first in range(0, len(works), team.size):
            results += team.map(lambda work: work(models()), works[first : first + team.size])
            poll()
        return results

    n = systems[0].n * any(coupled_inputs(systems[0], box))  # or all signals share their factors
    most = sharing(n, int(sum(schedule.ringing == 0)) + 1, cache_bytes)
    return Pair(systems[0], box, schedule, deal, team.size, most)


@contextmanager
def full_pair(
    engine: Engine,
    rom: BilinearSystem,
    box: InputRange,
    schedule: Schedule,
    cache_bytes: float = CACHE_BYTES,
) -> Iterator[Pair]:
    """The engine's solver groups share the trials out. Collective."""

    @cache
    def models(group: Workspace) -> list[Dynamics]:
        both = operators_of(group, cache_bytes / 2), Dense(rom, cache_bytes / 2)
        return [Dynamics(operators, schedule) for operators in both]

    def deal(works: list[Work]) -> list[Any]:
        demand = stepping(len(works))
        return engine.deal(lambda group, i: works[i](models(group)), demand, what="signals")

    engine.release()
    yield Pair(engine.system, box, schedule, deal, engine.team.size)
    engine.release()
