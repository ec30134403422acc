"""The field that a basis rebuilds, and where it is largest. No rank holds all of the basis."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import Team, hermitian
from tbmor.engines.tsqr import left_singular
from tbmor.systems.matrices import Array

_DIRECTIONS = 40  # of many fields, which tell in what states their sum of squares is large
_SUSPECTS = 1000  # such states, at which every field is then evaluated
_INSTANTS = 16  # the fields of the largest norms, which are evaluated at all states
_CHUNK_ROWS = 16384  # keeps the fields of a chunk in the cache


class Field(NamedTuple):
    """x ↦ units · U x, of which this rank has some ``rows``. Every method is collective."""

    team: Team
    rows: range
    U: Array
    units: Array

    def at(self, states: Array) -> Array:
        """These rows of the map."""
        found = np.zeros((len(states), self.U.shape[1]), self.U.dtype)
        mine = (states >= self.rows.start) & (states < self.rows.stop)
        local = states[mine] - self.rows.start
        found[mine] = self.U[local] * self.units[local, None]
        return self.team.sum(found)

    def largest(self, X: Array) -> Array:
        """For each of this rank's states, its largest size in the fields of the columns of X."""
        parts = (slice(i, i + _CHUNK_ROWS) for i in range(0, len(self.U), _CHUNK_ROWS))
        return np.concatenate([[], *(abs(self.U[x] @ X).max(axis=1) for x in parts)]) * self.units

    def mean(self, values: Array) -> float:
        """Over all states, of which each rank gives its own."""
        total, count = self.team.sum(np.array([values.sum(), len(values)]))
        return float(total / count)

    def mean_square(self, weights: Array) -> Array:
        """A square matrix R, for which ‖R x‖² is the mean square of x's field times the weights."""
        gram, count = np.zeros((self.U.shape[1],) * 2, self.U.dtype), np.array([len(self.U)], float)
        for first in range(0, len(self.U), _CHUNK_ROWS):
            part = slice(first, first + _CHUNK_ROWS)
            rows = self.U[part] * (self.units[part] * weights[part])[:, None]
            gram += hermitian(rows) @ rows
        mean = self.team.sum(gram) / self.team.sum(count)
        values, vectors = self.team.first(partial(la.eigh, mean))
        return hermitian(vectors * np.sqrt(values.clip(0)))

    def peaks(self, X: Array | None = None) -> Array:
        """For each column of X, or of the identity, the state at which its field is largest."""
        return self._largest(X, 0)[0]

    def _largest(self, X: Array | None, count: int) -> tuple[Array, Array]:
        """Also the ``count`` states at which the fields' sum of squares is largest."""
        width = (self.U if X is None else X).shape[1]
        best, norms = np.full((2, width), -1.0), np.zeros(len(self.U))
        for first in range(0, len(self.U), _CHUNK_ROWS):
            part = slice(first, first + _CHUNK_ROWS)
            sizes = abs((self.U[part] if X is None else self.U[part] @ X).T * self.units[part])
            norms[part] = np.einsum("ij,ij->j", sizes, sizes) if count else 0
            own = np.array([sizes.max(axis=1), sizes.argmax(axis=1) + first + self.rows.start])
            best = np.where(own[0] > best[0], own, best)
        top = np.argsort(-norms)[:count]
        bests, sizes, states = zip(
            *self.team.allgather((best, norms[top], top + self.rows.start)), strict=True
        )
        best = np.array(bests)[np.argmax([x[0] for x in bests], axis=0), 1, np.arange(width)]
        top = np.argsort(-np.concatenate(sizes), kind="stable")[:count]
        return best.astype(int), np.concatenate(states)[top]

    def worst(self, fields: Array, count: int) -> tuple[Array, float]:
        """For a row of coordinates at each instant: ``count`` states at which the fields get
        largest, and the largest value. Half of those states are chosen for behaving differently.
        """

        def telling() -> Array:
            directions, sizes = left_singular(fields.T)
            instants = np.argsort(-la.norm(fields, axis=1))[:_INSTANTS]
            return np.hstack([(directions * sizes)[:, :_DIRECTIONS], fields[instants].T])

        states = np.union1d(*self._largest(self.team.first(telling), _SUSPECTS))
        rows = self.at(states)

        def chosen() -> tuple[Array, float]:
            values = abs(fields @ rows.T)
            peaks, instants = values.max(axis=0), np.argsort(-values.max(axis=1))[:_SUSPECTS]
            different = _pivots(np.linalg.qr(fields[instants], "r") @ rows.T, count // 2)
            order = list(dict.fromkeys([np.argmax(peaks), *different, *np.argsort(-peaks)]))
            return np.resize(states[order], count), float(peaks.max())

        return self.team.first(chosen)


def _pivots(columns: Array, count: int) -> list[int]:
    """The first pivots of a QR factorisation with column pivoting, without the cost of the rest."""
    pivots = []
    for _ in range(count):
        lengths = la.norm(columns, axis=0)
        pivots.append(k := int(np.argmax(lengths)))
        unit = columns[:, k] / (lengths[k] or 1)
        columns = columns - np.outer(unit, unit.conj() @ columns)
    return pivots
