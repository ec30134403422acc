"""Giving the full and the reduced model the same signals. Collective."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.operators import Operators
from tbmor.analysis.integration.spread import CACHE_BYTES, is_large, operators_of, stepping_demand
from tbmor.analysis.validation.fields import Basis, FieldErrors, FieldRecord
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.responses import closed_responses
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.engines.engine import Engine
from tbmor.engines.workspace import Workspace
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


class Replay(NamedTuple):
    """A signal with the two models' mean outputs, by segment and output."""

    signal: WorstInput
    full: Array
    reduced: Array
    field: FieldErrors | None = None

    @property
    def gaps(self) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(abs(self.reduced - self.full), nan=np.inf, posinf=np.inf)


def replay_all(
    engine: Engine,
    rom: BilinearSystem,
    signals: Sequence[WorstInput],
    basis: Basis | None = None,
    block: Sequence[WorstInput] = (),
) -> list[Replay]:
    """Each solver group takes signals of its own. The outputs are those of the closed loop, if
    there is one.

    Args:
        basis: The reduced model's. With it, the ``signals`` also compare all states, with the loop
            open.
        block: Further signals on one schedule, which one group takes together since they have the
            same matrices. Their replays come last.
    """

    @cache
    def operators_on(space: Workspace) -> Operators:
        """A large model keeps only its last factors. Further ones would each cost an analysis,
        which a single pass does not repay. In a closed loop no matrix comes twice.
        """
        return operators_of(space, 0.0 if is_large(space) or rom.laws.sources else CACHE_BYTES)

    def replay(space: Workspace, i: int) -> list[Replay]:
        operators = operators_on(space)
        own = [signals[i]] if i < len(signals) else block
        full = Dynamics(operators, own[0].schedule)
        reduced = Dynamics(Local(rom), own[0].schedule)
        if basis is None or own is block:
            return _outputs_only(own, full, reduced)
        with np.errstate(all="ignore"):
            opened = _with_field(own[0], full, reduced, basis, operators.own(engine.units))
        if rom.laws.sources:
            return [_outputs_only(own, full, reduced)[0]._replace(field=opened.field)]
        return [opened]

    demand = stepping_demand(len(signals) + 1 if block else len(signals))
    if basis:  # each group holds all its rows
        demand = replace(demand, task_bytes=demand.task_bytes + 8 * rom.n)
    engine.release()
    by_task = engine.deal(replay, demand, what="signals")
    engine.release()
    return list(chain.from_iterable(by_task))


def _outputs_only(signals: Sequence[WorstInput], full: Dynamics, reduced: Dynamics) -> list[Replay]:
    u = np.array([signal.u for signal in signals])
    y = closed_responses(full, u)
    reduced_y = closed_responses(reduced, u)
    return [Replay(signal, y[:, i], reduced_y[:, i]) for i, signal in enumerate(signals)]


def _with_field(
    signal: WorstInput, full: Dynamics, reduced: Dynamics, basis: Basis, units: Array
) -> Replay:
    """``units`` are the user's, of this rank's states."""
    u = signal.u[None]
    record = FieldRecord(full.team, full.system.n, basis, full.start(1).state[0][0] * units)
    of_full = []
    of_reduced = []
    both = zip(full.segments(u), reduced.segments(u), strict=True)
    for (x, y), (coordinates, reduced_y) in both:
        record.add(x[0] * units, coordinates[0])
        of_full.append(y[0])
        of_reduced.append(reduced_y[0])
    return Replay(signal, np.array(of_full), np.array(of_reduced), record.result())
