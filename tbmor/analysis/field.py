"""The field that a basis rebuilds, and where it is largest. No rank holds all of the basis.

A *field* is the whole state of the full model, in the user's units. Its entries are called states.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import Team, hermitian
from tbmor.engines.tsqr import left_singular
from tbmor.systems.matrices import TINY, Array

_DIRECTIONS = 40  # of many fields, which tell in what states their sum of squares is large
_SUSPECTS = 1000  # such states, at which every field is then evaluated
_INSTANTS = 16  # the fields of the largest norms, which are evaluated at all states
_CHUNK_ROWS = 16384  # keeps the fields of a chunk in the cache


class _Scan(NamedTuple):
    """Some fields on one rank's states."""

    peaks: Array  # the largest size in each field
    places: Array  # the states that have those, by their global numbers
    squares: Array  # for each state, the sum of its squares in all the fields


class Field(NamedTuple):
    """The map x ↦ units · U x from a small model's states. Every method is collective."""

    team: Team
    rows: range  # the states that this rank has
    U: Array  # those rows of the basis
    units: Array  # and the user's unit of each

    def at(self, states: Array) -> Array:
        """The rows of the map with these global numbers, on every rank."""
        found = np.zeros((len(states), self.U.shape[1]), self.U.dtype)
        mine = (states >= self.rows.start) & (states < self.rows.stop)
        local = states[mine] - self.rows.start
        found[mine] = self.U[local] * self.units[local, None]
        return self.team.sum(found)

    def mean_square(self) -> Array:
        """A square matrix R, for which ‖R x‖² is the mean square of x's field."""
        size = self.U.shape[1]
        gram = np.zeros((size, size), self.U.dtype)
        for chunk in self._chunks():
            weighted = self.U[chunk] * self.units[chunk, None]
            gram += hermitian(weighted) @ weighted
        count = self.team.sum(np.array([float(len(self.U))]))
        values, vectors = self.team.first(partial(la.eigh, self.team.sum(gram) / count))
        return hermitian(vectors * np.sqrt(values.clip(0)))

    def largest(self, fields: Array) -> Array:
        """The largest size that each of this rank's states has in some fields, which are rows."""
        sizes = np.zeros(len(self.U))
        for chunk in self._chunks():
            sizes[chunk] = abs(self.U[chunk] @ fields.T).max(axis=1) * self.units[chunk]
        return sizes

    def mean(self, values: Array) -> float:
        """Over all states, of one value for each of this rank's."""
        total, count = self.team.sum(np.array([values.sum(), len(values)]))
        return float(total / count)

    def weighted(self, weights: Array) -> "Field":
        """With each of this rank's states multiplied by its weight."""
        return self._replace(units=self.units * weights)

    def peaks(self, X: Array | None = None) -> Array:
        """For each column of X, or of the identity, the state at which its field is largest."""
        return self._places_of_peaks(self._scan(X))

    def worst(self, fields: Array, count: int) -> tuple[Array, float]:
        """Where very many fields get largest, without evaluating each at all states.

        Args:
            fields: A row of the small model's states for each instant.
            count: How many states to name. Half are chosen for behaving differently.

        Returns:
            The states, first the one with the largest value; and that value.
        """
        scan = self._scan(self.team.first(partial(_representatives, fields)))
        suspects = np.union1d(self._places_of_peaks(scan), self._places_of_squares(scan))
        chosen, largest = self.team.first(partial(_worst_rows, fields, self.at(suspects), count))
        return suspects[chosen], largest

    def _chunks(self) -> Iterator[slice]:
        for first in range(0, len(self.U), _CHUNK_ROWS):
            yield slice(first, first + _CHUNK_ROWS)

    def _scan(self, X: Array | None) -> _Scan:
        """Of the fields of the columns of X, or of the identity."""
        width = self.U.shape[1] if X is None else X.shape[1]
        scan = _Scan(np.full(width, -1.0), np.zeros(width, int), np.zeros(len(self.U)))
        for chunk in self._chunks():
            values = self.U[chunk] if X is None else self.U[chunk] @ X
            sizes = abs(values.T * self.units[chunk])  # by field and state
            scan.squares[chunk] = np.einsum("ij,ij->j", sizes, sizes)
            places = sizes.argmax(axis=1)
            peaks = sizes[np.arange(width), places]
            higher = peaks > scan.peaks
            scan.peaks[higher] = peaks[higher]
            scan.places[higher] = self.rows.start + chunk.start + places[higher]
        return scan

    def _places_of_peaks(self, scan: _Scan) -> Array:
        """For each field, over all ranks."""
        gathered = self.team.allgather((scan.peaks, scan.places))
        peaks = np.array([peaks for peaks, _ in gathered])
        places = np.array([places for _, places in gathered])
        return places[peaks.argmax(axis=0), np.arange(places.shape[1])]

    def _places_of_squares(self, scan: _Scan) -> Array:
        """The states with the largest sums of squares, over all ranks."""
        own = np.argsort(-scan.squares)[:_SUSPECTS]
        gathered = self.team.allgather((scan.squares[own], self.rows.start + own))
        squares = np.concatenate([squares for squares, _ in gathered])
        places = np.concatenate([places for _, places in gathered])
        return places[np.argsort(-squares, kind="stable")[:_SUSPECTS]]


def _representatives(fields: Array) -> Array:
    """A few columns that stand for many rows: their leading directions, and the longest."""
    directions, sizes = left_singular(fields.T)
    longest = np.argsort(-la.norm(fields, axis=1))[:_INSTANTS]
    return np.hstack([(directions * sizes)[:, :_DIRECTIONS], fields[longest].T])


def _worst_rows(fields: Array, rows: Array, count: int) -> tuple[Array, float]:
    """:meth:`Field.worst` among some rows of the map, by their indices."""
    sizes = abs(fields @ rows.T)  # by instant and row
    peaks = sizes.max(axis=0)
    instants = np.argsort(-sizes.max(axis=1))[:_SUSPECTS]
    histories = np.linalg.qr(fields[instants], "r") @ rows.T
    preferred = [int(np.argmax(peaks)), *_pivots(histories, count // 2), *np.argsort(-peaks)]
    without_repeats = list(dict.fromkeys(preferred))
    return np.resize(without_repeats, count), float(peaks.max())


def _pivots(columns: Array, count: int) -> list[int]:
    """The first pivots of a QR factorisation with column pivoting, without the cost of the rest."""
    pivots = []
    for _ in range(count):
        lengths = la.norm(columns, axis=0)
        pivot = int(np.argmax(lengths))
        pivots.append(pivot)
        direction = columns[:, pivot] / max(lengths[pivot], TINY)
        columns = columns - np.outer(direction, direction.conj() @ columns)
    return pivots
