"""A rebuilt field against all the states of the full model. Collective."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.operators import Dense, Spread
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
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
    entries = engine.units[states], (range(len(states)), states)
    rows = sp.csr_matrix(entries, (len(states), engine.system.n))
    with engine.variant(with_outputs(engine.system, rows)) as wider:
        yield wider


def field_errors(
    engine: Engine, rom: BilinearSystem, basis: Basis, schedule: Schedule, u: Array
) -> FieldErrors:
    """All ranks share the steps, so that each reads only its own rows of the basis."""

    def compare(space: Workspace) -> FieldErrors:
        V, units, team = basis(space.rows), space.own(engine.units), space.team
        models = Dynamics(Spread(space), schedule), Dynamics(Dense(rom), schedule)
        recent: deque[Array] = deque(maxlen=int(np.diff(schedule.smoothing.indptr).max()))
        low = high = models[0].start(1)[0][0, 0].real * units
        peaks: dict[int, float] = {}
        worst, step = (-1.0, np.zeros((2, len(V)))), 0
        for (full, _), (small, _) in zip(*(x.segments(u) for x in models), strict=True):
            for x, rebuilt in zip(full[:, 0] * units, small[:, 0] @ V.T, strict=True):
                recent.append(np.array([rebuilt, x - rebuilt]))
                low, high = np.minimum(low, x.real.min(0)), np.maximum(high, x.real.max(0))
                weights, step = schedule.smoothing[step].data[::-1], step + 1
                pair = np.sum([w * x for w, x in zip(weights, reversed(recent), strict=False)], 0)
                sizes = np.nan_to_num(abs(pair[1]), nan=np.inf)
                size, signal, state = max(team.allgather(_peak(sizes, space.rows)))
                peaks[state] = max(peaks.get(state, 0.0), size)
                worst = (size, pair[:, signal]) if size > worst[0] else worst
        widest = max(team.allgather(_peak((high - low)[None], space.rows)))[2]
        suspects = np.array(sorted(peaks, key=peaks.__getitem__, reverse=True))
        return FieldErrors(worst[0], suspects, widest, *np.hstack(team.allgather(worst[1])))

    with np.errstate(all="ignore"):
        return engine.solo(compare, Demand(1, 64 * len(u), 8 * rom.n, rows_per_rank=1))


def _peak(sizes: Array, rows: range) -> tuple[float, int, int]:
    """The largest of this rank's entries, with its signal and its state."""
    signal, state = np.unravel_index(np.argmax(sizes), sizes.shape)
    return float(sizes[signal, state]), int(signal), rows.start + int(state)
