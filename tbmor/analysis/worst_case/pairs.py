"""Where the search runs: on two small models on every rank, or on the full model's groups."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.spread import (
    CACHE_BYTES,
    keeps_many_factors,
    operators_of,
    stepping_demand,
)
from tbmor.analysis.worst_case.mapped import (
    AnyDynamics,
    MappedDynamics,
    comparable_dynamics,
    full_model_suits_maps,
)
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.engines.engine import Engine
from tbmor.engines.team import Team
from tbmor.engines.workspace import Workspace
from tbmor.systems.system import BilinearSystem

Work = Callable[[Sequence[AnyDynamics]], Any]  # on the reference and on the reduced model


class Pair(NamedTuple):
    """A reference model and a reduced one on a schedule, wherever they live.

    Attributes:
        system: The reference.
        deal: Runs each work once, on some rank, and gives every rank all the results.
        workers: How many works can run at a time.
        in_step: Whether signals with different bilinear inputs may run together. If not, the
            reference holds the factors of one matrix at a time.
        mapped: Whether the models cross by maps, so that a sweep has a window.
    """

    system: BilinearSystem
    schedule: Schedule
    deal: Callable[[list[Work]], list[Any]]
    workers: int
    in_step: bool
    mapped: bool


def small_pair(
    team: Team,
    reference: AnyDynamics,
    reduced: AnyDynamics,
    poll: Callable[[], object] = lambda: None,
) -> Pair:
    """The ranks share the works out, and ``poll`` for a request to stop after each round."""

    def deal(works: list[Work]) -> list[Any]:
        results = []
        for first in range(0, len(works), team.size):
            one_each = works[first : first + team.size]
            results += team.map(lambda work: work([reference, reduced]), one_each)
            poll()
        return results

    mapped = isinstance(reference, MappedDynamics)
    return Pair(reference.system, reference.schedule, deal, team.size, in_step=True, mapped=mapped)


@contextmanager
def full_pair(
    engine: Engine, rom: BilinearSystem, schedule: Schedule, cache_bytes: float = CACHE_BYTES
) -> Iterator[Pair]:
    """The engine's solver groups share the works out. Collective."""

    @cache
    def models(group: Workspace) -> list[AnyDynamics]:
        reduced = Local(rom, cache_bytes / 2)
        return comparable_dynamics(operators_of(group, cache_bytes), reduced, schedule)

    def deal(works: list[Work]) -> list[Any]:
        demand = stepping_demand(len(works))
        return engine.deal(lambda group, i: works[i](models(group)), demand, what="signals")

    engine.release()
    engine.prepare(stepping_demand(engine.team.size))  # later works may be more than the first
    in_step = keeps_many_factors(engine.system.n, engine.resources.ranks_per_solve or 1)
    mapped = full_model_suits_maps(engine.system, schedule)
    yield Pair(engine.system, schedule, deal, engine.team.size, in_step, mapped)
    engine.release()
