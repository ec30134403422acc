"""A rebuilt field against all the states of the full model. Collective."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.operators import Operators
from tbmor.analysis.integration.spread import CACHE_BYTES, Spread
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.relayed import can_relay, relayed
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.recycling import RecyclingSolver
from tbmor.engines.workspace import Workspace
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import with_outputs
from tbmor.systems.system import BilinearSystem

Basis = Callable[[range | Array], Array]  # these rows of V, in the user's units


class FieldErrors(NamedTuple):
    """Under some signals, in the user's units."""

    error: float
    suspects: Array  # the states that are furthest off at some time, worst first
    widest: int  # the state that swings most
    reduced: Array  # the rebuilt field at the instant of the error ...
    gap: Array  # ... and what it lacks there


@contextmanager
def observing(engine: Engine, states: Array) -> Iterator[Engine]:
    """An engine whose system has these states, in the user's units, as further outputs."""
    if not len(states):
        yield engine
        return
    places = range(len(states)), states
    rows = sp.csr_matrix((engine.units[states], places), (len(states), engine.system.n))
    with engine.variant(with_outputs(engine.system, rows)) as wider:
        yield wider


def field_errors(
    engine: Engine, rom: BilinearSystem, basis: Basis, schedule: Schedule, u: Array
) -> FieldErrors:
    """All ranks share the steps, so that each reads only its own rows of the basis."""

    def compare(space: Workspace, operators: Operators) -> FieldErrors:
        V = basis(space.rows)
        units = space.own(engine.units)
        full = Dynamics(operators, schedule)
        reduced = Dynamics(Local(rom, CACHE_BYTES), schedule)
        record = _Record(space, full.start(1).state[0][0].real * units)
        for signal in u[:, None]:
            both = zip(full.segments(signal), reduced.segments(signal), strict=True)
            for (x, _), (coordinates, _) in both:
                record.add(x[0] * units, V @ coordinates[0])
        return record.result()

    def on_one_group(space: Workspace) -> FieldErrors:
        return compare(space, Spread(space, partial(RecyclingSolver, space, many=True)))

    with np.errstate(all="ignore"):
        if can_relay(engine):
            with relayed(engine, schedule, u, many=True) as operators:
                return compare(engine.space, operators)
        return engine.solo(on_one_group, Demand(1, 64, 8 * rom.n, rows_per_rank=1))


class _Record:
    """The extremes so far of a field that is spread over the ranks, and of its errors."""

    def __init__(self, space: Workspace, start: Array) -> None:
        self._space = space
        self._lowest = start
        self._highest = start
        self._peaks: dict[int, float] = {}  # of the states that have been the worst at some time
        self._error = -1.0
        self._at_error = np.zeros((2, len(start)))  # the rebuilt field, and what it lacks

    def add(self, exact: Array, rebuilt: Array) -> None:
        self._lowest = np.minimum(self._lowest, exact.real)
        self._highest = np.maximum(self._highest, exact.real)
        error, state = self._largest(np.nan_to_num(abs(exact - rebuilt), nan=np.inf))
        self._peaks[state] = max(self._peaks.get(state, 0.0), error)
        if error > self._error:
            self._error = error
            self._at_error = np.array([rebuilt, exact - rebuilt])

    def result(self) -> FieldErrors:
        _, widest = self._largest(self._highest - self._lowest)
        suspects = sorted(self._peaks, key=self._peaks.__getitem__, reverse=True)
        reduced, gap = np.hstack(self._space.team.allgather(self._at_error))
        return FieldErrors(self._error, np.array(suspects), widest, reduced, gap)

    def _largest(self, own: Array) -> tuple[float, int]:
        """Over all ranks: the largest value, and its state."""
        index = int(np.argmax(own))
        return max(self._space.team.allgather((float(own[index]), self._space.rows.start + index)))
