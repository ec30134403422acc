"""A rebuilt field against all the states of the full model. Collective."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.engines.engine import Engine
from tbmor.engines.team import Team, share
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import with_outputs

Basis = Callable[[range | Array], Array]  # these rows of V, in the user's units


class FieldErrors(NamedTuple):
    """Under one signal, in the user's units."""

    error: float
    peaks: dict[int, float]  # the errors of the states that have been furthest off at some time
    widest: int  # the state that swings most
    reduced: Array  # the rebuilt field at the instant of the error ...
    gap: Array  # ... and what it lacks there


def states_to_watch(found: Sequence[FieldErrors], count: int) -> Array:
    """So many of the states that have been furthest off, and those that set the full scale."""
    peaks = [pair for each in found for pair in each.peaks.items()]
    worst_first = dict.fromkeys(state for state, _ in sorted(peaks, key=lambda pair: -pair[1]))
    return np.unique([*list(worst_first)[:count], *(each.widest for each in found)])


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


class FieldRecord:
    """The extremes so far of a field that is spread over a team, and of its errors.

    Args:
        team: Each of its ranks has an even share of the states.
        n: The number of states.
        basis: The reduced model's. Each rank reads only its own rows.
        start: This rank's rows of the initial field. All fields are in the user's units.
    """

    def __init__(self, team: Team, n: int, basis: Basis, start: Array) -> None:
        self._team = team
        self._rows = share(n, team.rank, team.size)
        self._V = basis(self._rows)
        self._lowest = start.real
        self._highest = start.real
        self._peaks: dict[int, float] = {}
        self._error = -1.0
        self._at_error = np.zeros((2, len(start)))  # the rebuilt field, and what it lacks

    def add(self, exact: Array, coordinates: Array) -> None:
        """One instant: this rank's rows of the field, and the reduced model's state."""
        rebuilt = self._V @ coordinates
        self._lowest = np.minimum(self._lowest, exact.real)
        self._highest = np.maximum(self._highest, exact.real)
        error, state = self._largest(np.nan_to_num(abs(exact - rebuilt), nan=np.inf))
        self._peaks[state] = max(self._peaks.get(state, 0.0), error)
        if error > self._error:
            self._error = error
            self._at_error = np.array([rebuilt, exact - rebuilt])

    def result(self) -> FieldErrors:
        _, widest = self._largest(self._highest - self._lowest)
        reduced, gap = np.hstack(self._team.allgather(self._at_error))
        return FieldErrors(self._error, self._peaks, widest, reduced, gap)

    def _largest(self, own: Array) -> tuple[float, int]:
        """Over all ranks: the largest value, and its state."""
        index = int(np.argmax(own))
        return max(self._team.allgather((float(own[index]), self._rows.start + index)))
