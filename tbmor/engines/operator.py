"""One constant matrix, with its rows spread over a team."""

import math
from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from tbmor.engines.team import Team, hermitian
from tbmor.systems.matrices import Array, Stored, entries

_FEW_ROWS = 0.3  # of all rows; for a matrix that touches more, gathering them costs what it saves
_PANEL = 56  # columns multiplied at a time in a projection; bounds its extra memory ...
_PANEL_ENTRIES = 2**25  # ... as does this, for a rank with millions of rows


class Operator(ABC):
    """A matrix cut down to the rows and columns that it touches.

    A boundary term touches a few thousand of millions of states, and costs no more than that.
    ``block`` is this rank's rows, and ``owned`` the entries of a multiplicand that it holds.
    ``rows`` and ``columns`` then index the touched ones among them.
    """

    def __init__(self, team: Team, block: Stored, owned: range) -> None:
        self.team = team
        self.rows: Array | slice = slice(None)
        self.columns: Array | slice = slice(len(owned))
        values = entries(block)
        filled = np.count_nonzero(np.diff(block.indptr)) if sp.issparse(block) else block.shape[0]
        counts = [block.shape[0], filled, values.size, np.iscomplexobj(values)]
        height, filled_rows, stored, complex_ranks = team.sum(np.array(counts, float))
        self.real = not complex_ranks
        self.norm = float(team.max(np.array([row_sums(block).max(initial=0)]))[0])
        self._height = max(int(min(height, stored)) // team.size, _PANEL_ENTRIES // _PANEL)
        width = len(owned)
        if (
            sp.issparse(block)
            and stored > 0
            and (stored < height or filled_rows < _FEW_ROWS * height)
        ):
            touched = np.unique(np.concatenate(team.allgather(np.unique(block.indices))))
            self.rows = np.flatnonzero(np.diff(block.indptr))
            self.columns = touched[(touched >= owned.start) & (touched < owned.stop)] - owned.start
            indptr = np.append(block.indptr[self.rows], block.nnz)
            arrays = (block.data, np.searchsorted(touched, block.indices), indptr)
            block = sp.csr_matrix(arrays, shape=(len(self.rows), len(touched)))
            width = len(self.columns)
        self._store(block, width)

    @abstractmethod
    def _store(self, block: Stored, width: int) -> None:
        """Keep the cut block. This rank holds ``width`` entries of a multiplicand."""

    @abstractmethod
    def multiply(self, x: Array, adjoint: bool = False) -> Array:
        """The cut matrix, or its adjoint, times a block on the touched columns or rows."""

    @abstractmethod
    def close(self) -> None:
        """Free what the garbage collector cannot, until the next product. Collective."""

    def project(self, W: Array, V: Array, adjoint: bool = False) -> Array:
        """Wᴴ · matrix · V, or Wᴴ · matrixᴴ · V, the same on every rank."""
        rows, columns = (self.columns, self.rows) if adjoint else (self.rows, self.columns)
        left, right = hermitian(W[rows]), V[columns]
        parts = panels(0, V.shape[1], self._height, _PANEL_ENTRIES) or [slice(0)]
        return self.team.sum(np.hstack([left @ self.multiply(right[:, x], adjoint) for x in parts]))


def panels(first: int, stop: int, height: int, entries: int) -> list[slice]:
    """A range of columns in even parts of at most so many entries, or of one column each."""
    count = math.ceil((stop - first) / max(entries // max(height, 1), 1))
    cuts = np.linspace(first, stop, count + 1).round().astype(int).tolist()
    return [slice(*ends) for ends in pairwise(cuts)]


def zero_block(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros in Fortran's order, for a tall block that is about to be filled.

    ``np.zeros`` does not ask for huge pages, and its page faults make it four times as slow.
    """
    return np.full(shape, 0, dtype, order="F")


def row_sums(block: Stored) -> Array:
    """The sum of the moduli in each row."""
    return np.asarray(abs(block).sum(axis=1)).ravel()
