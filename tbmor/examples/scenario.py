"""What an example is made of: how it is exercised, and matrices generated row by row."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from tbmor.systems.matrices import Array, Deferred, Sparse


@dataclass(frozen=True)
class Scenario:
    """A band in rad/s, and an input u(t) for times up to ``end`` with a step that resolves it.

    ``input_range`` holds the inputs that make physical sense, with one pair for each or for all.
    """

    band: tuple[float, float]
    u: Callable[[float], Array]
    end: float
    step: float
    input_range: tuple[tuple[float, float], ...] = ()


def banded(n: int, diagonals: Callable[[Array], Mapping[int, Array | float]]) -> Deferred:
    """The n × n matrix whose rows i hold ``diagonals(i)[k]`` in the columns i + k."""

    def block(rows: range, columns: range) -> Sparse:
        i = np.arange(rows.start, rows.stop)
        total = sp.csr_matrix((len(rows), len(columns)))
        for offset, values in diagonals(i).items():
            j, data = i + offset - columns.start, np.broadcast_to(values, i.shape)
            keep = np.flatnonzero((j >= 0) & (j < len(columns)) & (data != 0))
            total += sp.csr_matrix((data[keep], (keep, j[keep])), shape=total.shape)
        return total

    return Deferred((n, n), block)


def tabulated(shape: tuple[int, int], entry: Callable[[Array, Array], Array]) -> Deferred:
    """The tall or flat matrix of ``entry(i, j)``, for a column of rows i and a row of columns j."""

    def block(rows: range, columns: range) -> Sparse:
        i, j = np.ogrid[rows.start : rows.stop, columns.start : columns.stop]
        return sp.csr_matrix(entry(i, j), dtype=float)

    return Deferred(shape, block)
