"""Giving the full and the reduced model the same signals. Collective."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.operators import rows_by_weights
from tbmor.analysis.integration.spread import CACHE_BYTES, is_large, operators_of, stepping_demand
from tbmor.analysis.validation.fields import Basis, FieldErrors, FieldRecord
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.relayed import count_matrices
from tbmor.analysis.worst_case.responses import closed_responses
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.engines.engine import Engine
from tbmor.engines.workspace import Workspace
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

# Keeping a matrix's factors costs a large model about so many factorisations, since each kept
# matrix needs an analysis of its own.
_COST_OF_KEEPING = 3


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


class _Task(NamedTuple):
    """Signals on one schedule that have the same matrices, and so run together."""

    signals: Sequence[WorstInput]
    basis: Basis | None  # if all states are compared, under the one signal
    keeps_factors: bool  # whether all its factors are kept, or only the last


def replay_all(
    engine: Engine,
    rom: BilinearSystem,
    signals: Sequence[WorstInput],
    basis: Basis | None = None,
    for_pictures: Sequence[WorstInput] = (),
) -> tuple[list[Replay], list[Replay]]:
    """Each solver group takes signals of its own. The outputs are those of the closed loop, if
    there is one.

    Args:
        basis: The reduced model's. With it, all states are compared too, with the loop open.
        for_pictures: Further signals on one schedule, of which only the outputs are wanted.

    Returns:
        The replays of the ``signals``, and those ``for_pictures``.
    """
    tasks = [_Task([signal], basis, _should_keep_factors(engine, signal)) for signal in signals]
    alike = _with_the_same_matrices(rom, for_pictures)
    tasks += [_Task([for_pictures[i] for i in group], None, False) for group in alike]
    operators_on = cache(operators_of)

    def replay(space: Workspace, i: int) -> list[Replay]:
        own, basis, keeps_factors = tasks[i]
        operators = operators_on(space, CACHE_BYTES if keeps_factors else 0.0)
        full = Dynamics(operators, own[0].schedule)
        reduced = Dynamics(Local(rom), own[0].schedule)
        if basis is None:
            return _outputs_only(own, full, reduced)
        with np.errstate(all="ignore"):
            opened = _with_field(own[0], full, reduced, basis, operators.own(engine.units))
        if rom.laws.sources:
            return [_outputs_only(own, full, reduced)[0]._replace(field=opened.field)]
        return [opened]

    demand = replace(stepping_demand(len(tasks)), group_bytes=8 * rom.n if basis else 0)
    engine.release()
    replays = list(chain.from_iterable(engine.deal(replay, demand, what="signals")))
    engine.release()
    unordered = dict(zip(chain.from_iterable(alike), replays[len(signals) :], strict=True))
    return replays[: len(signals)], [unordered[i] for i in range(len(for_pictures))]


def _should_keep_factors(engine: Engine, signal: WorstInput) -> bool:
    """Whether a signal returns to its matrices so often that all their factors should be kept."""
    if engine.system.laws.sources:  # in a closed loop no matrix comes twice
        return False
    if not is_large(engine.space):
        return True
    distinct, changes = count_matrices(engine, signal.schedule, signal.u[None])
    return changes > _COST_OF_KEEPING * distinct


def _with_the_same_matrices(rom: BilinearSystem, signals: Sequence[WorstInput]) -> list[list[int]]:
    """The numbers of signals on one schedule, in groups that have the same bilinear inputs."""
    bilinear_parts = np.array([signal.u[:, bilinear_inputs(rom)] for signal in signals])
    return list(rows_by_weights(bilinear_parts).values())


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
