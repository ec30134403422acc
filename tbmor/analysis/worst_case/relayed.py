"""A large model on a schedule, whose matrices all solver groups factor side by side. Collective."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache

import numpy as np

from tbmor.analysis.integration.integrator import Integrator
from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.operators import Operators
from tbmor.analysis.integration.spread import CACHE_BYTES, Spread, is_large, stepping_demand
from tbmor.analysis.simulation.time_grids import longest_step
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.pairs import Pair, full_pair, small_pair
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput
from tbmor.engines.engine import Engine
from tbmor.engines.kept_factors import SHARE_OF_BUDGET
from tbmor.engines.planning import Layout
from tbmor.engines.relay import Relay
from tbmor.engines.team import Team
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


def replaying_pair(
    engine: Engine, rom: BilinearSystem, signal: WorstInput
) -> AbstractContextManager[Pair]:
    """For one pass along a signal, in which no group holds more than one factorisation."""
    if can_relay(engine):
        return _relayed_pair(engine, rom, signal.schedule, signal.u[None], many=False)
    return full_pair(engine, rom, signal.schedule, cache_bytes=0.0)


def searching_pair(
    engine: Engine, rom: BilinearSystem, schedule: Schedule, u: Array
) -> AbstractContextManager[Pair]:
    """For a search that starts from the signals u, and meets the same matrices again and again.

    Groups that each take signals of their own share the solves too. So the matrices are dealt
    instead only if it takes several groups to hold their factors.
    """
    if can_relay(engine):
        layout = layout_for_steps(engine)
        distinct, _ = count_matrices(engine, schedule, u)
        in_a_group = SHARE_OF_BUDGET * layout.budget * layout.size // layout.factor_bytes
        if in_a_group < distinct <= layout.groups * max(in_a_group, 1):
            return _relayed_pair(engine, rom, schedule, u, many=True)
    return full_pair(engine, rom, schedule)


@contextmanager
def _relayed_pair(
    engine: Engine, rom: BilinearSystem, schedule: Schedule, u: Array, *, many: bool
) -> Iterator[Pair]:
    """All ranks do each work together, like the one member of a team."""
    with relayed(engine, schedule, u, many=many) as operators:
        full = Dynamics(operators, schedule)
        reduced = Dynamics(Local(rom, CACHE_BYTES / 2 if many else 0.0), schedule)
        yield small_pair(Team(), full, reduced, poll=lambda: engine.stop_if_asked(None))


def layout_for_steps(engine: Engine) -> Layout:
    """As many solver groups as there can be."""
    return engine.plan_for(stepping_demand(engine.team.size))


def can_relay(engine: Engine) -> bool:
    """Whether there are several groups, and factorisations that are worth dealing to them."""
    if engine.team.size == 1 or engine.iterative or not is_large(engine.space):
        return False
    return layout_for_steps(engine).groups > 1


@contextmanager
def relayed(engine: Engine, schedule: Schedule, u: Array, *, many: bool) -> Iterator[Operators]:
    """Operators on the rows of all ranks, which are ready for the signals u, one after another.

    ``many`` lets a group keep as many factors as its memory allows.
    """
    demand = stepping_demand(engine.team.size)

    @cache
    def relay_of(terms: Sequence[Term]) -> Relay:
        return Relay(engine, demand, terms, many=many)

    engine.release()
    operators = Spread(engine.space, relay_of)
    integrator = Integrator(operators, float(schedule.lengths.max()))
    relay_of(integrator.terms).expect(_weights_of_steps(integrator, schedule, u))
    yield operators
    engine.release()


def count_matrices(engine: Engine, schedule: Schedule, u: Array) -> tuple[int, int]:
    """For the signals u: the distinct matrices, and how often one follows another."""
    integrator = Integrator(Spread(engine.space), float(schedule.lengths.max()))
    weights = _weights_of_steps(integrator, schedule, u)
    changes = 1 + np.count_nonzero(np.diff(weights, axis=0).any(axis=1))
    return engine.team.broadcast((len(np.unique(weights, axis=0)), changes))


def _weights_of_steps(integrator: Integrator, schedule: Schedule, u: Array) -> Array:
    """Those of the integrator's terms, with a row for each segment of one signal after another."""
    delay = longest_step(integrator.system)
    channels = integrator.system.laws.complete(u)
    by_segment = []
    for i, length in enumerate(schedule.lengths):
        tableau, count = schedule.steps_of(i, delay)
        step = integrator.step_of(tableau, float(length) / count)
        by_segment.append(step.weights(channels[:, i]))
    return np.concatenate(np.stack(by_segment, axis=1))
