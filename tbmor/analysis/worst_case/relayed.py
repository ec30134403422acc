"""Time steps of a large model, with the solver groups factoring its matrices side by side.

:mod:`tbmor.engines.relay` explains the method. All functions here are collective.
"""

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
    """The full and the reduced model, for one pass along a signal.

    No group holds more than one factorisation at a time.
    """
    if can_relay(engine):
        return _relayed_pair(engine, rom, signal.schedule, signal.u[None], many=False)
    return full_pair(engine, rom, signal.schedule, cache_bytes=0.0)


def searching_pair(
    engine: Engine, rom: BilinearSystem, schedule: Schedule, u: Array
) -> AbstractContextManager[Pair]:
    """The full and the reduced model, for a search that starts from the signals u.

    A search meets the same matrices again and again, so their factors are kept. Usually each group
    takes signals of its own, since the solves then run in parallel too. The relay is used only if
    the factors are too many for one group, but fit in all the groups together.
    """
    if can_relay(engine):
        layout = layout_for_steps(engine)
        distinct, _ = count_matrices(engine, schedule, u)
        fitting_in_a_group = SHARE_OF_BUDGET * layout.budget * layout.size // layout.factor_bytes
        if fitting_in_a_group < distinct <= layout.groups * max(fitting_in_a_group, 1):
            return _relayed_pair(engine, rom, schedule, u, many=True)
    return full_pair(engine, rom, schedule)


@contextmanager
def _relayed_pair(
    engine: Engine, rom: BilinearSystem, schedule: Schedule, u: Array, *, many: bool
) -> Iterator[Pair]:
    """All ranks simulate each signal together. So the pair gets a team of one, which deals nothing
    out: every rank makes every call.
    """
    with relayed(engine, schedule, u, many=many) as operators:
        full = Dynamics(operators, schedule)
        reduced = Dynamics(Local(rom, CACHE_BYTES / 2 if many else 0.0), schedule)
        yield small_pair(Team(), full, reduced, poll=lambda: engine.stop_if_asked(None))


def layout_for_steps(engine: Engine) -> Layout:
    """The layout for time steps, with as many solver groups as the ranks and the memory allow."""
    return engine.plan_for(stepping_demand(engine.team.size))


def can_relay(engine: Engine) -> bool:
    """Whether there are several groups, and factorisations that are worth dealing to them."""
    if engine.team.size == 1 or engine.iterative or not is_large(engine.space):
        return False
    return layout_for_steps(engine).groups > 1


@contextmanager
def relayed(engine: Engine, schedule: Schedule, u: Array, *, many: bool) -> Iterator[Operators]:
    """The full model's operators, spread over all ranks, whose solves go through a relay.

    The relay factors ahead for the signals u, which it expects one after another.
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
    """Two counts for the signals u: the distinct matrices, and the factorisations that it takes if
    only the last one is kept.
    """
    integrator = Integrator(Spread(engine.space), float(schedule.lengths.max()))
    weights = _weights_of_steps(integrator, schedule, u)
    changes = 1 + np.count_nonzero(np.diff(weights, axis=0).any(axis=1))
    return engine.team.broadcast((len(np.unique(weights, axis=0)), changes))


def _weights_of_steps(integrator: Integrator, schedule: Schedule, u: Array) -> Array:
    """The weights of the integrator's terms in the matrix of each segment of the schedule.

    There is a row for each segment: first those of the first signal, then those of the next.
    """
    delay = longest_step(integrator.system)
    channels = integrator.system.laws.complete(u)
    by_segment = []
    for i, length in enumerate(schedule.lengths):
        tableau, count = schedule.steps_of(i, delay)
        step = integrator.step_of(tableau, float(length) / count)
        by_segment.append(step.weights(channels[:, i]))
    return np.concatenate(np.stack(by_segment, axis=1))
