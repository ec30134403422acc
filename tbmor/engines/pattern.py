"""Fixed sparse matrices on the union of their patterns, so that a sum changes only values."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from tbmor.systems.matrices import Array, Sparse, Stored

_SLAB = 2**14  # entries summed at a time, so that they stay in the cache


class Pattern:
    """A term that fills much of the pattern is held on all of it. The others, such as those of
    boundaries, are the columns of one sparse matrix, and cost no more than their own entries.
    """

    def __init__(self, blocks: Sequence[Stored]) -> None:
        blocks = [_canonical(block) for block in blocks]
        marks = [_with(block, np.ones(block.nnz, bool)) for block in blocks]
        small_first = sorted(marks, key=lambda mark: mark.nnz)
        self.union = union = sum(small_first[1:], small_first[0])
        self._wide: dict[int, Array] = {}
        self._narrow = [i for i, block in enumerate(blocks) if 3 * block.nnz < union.nnz]
        for i in (i for i in range(len(blocks)) if i not in self._narrow):
            self._wide[i] = values = blocks[i].data
            if len(values) < union.nnz:
                self._wide[i] = np.zeros(union.nnz, values.dtype)
                self._wide[i][(union.astype(np.int8) + marks[i]).data == 2] = values
        if self._narrow:
            keys, narrow = _keys(union), [blocks[i] for i in self._narrow]
            places = np.searchsorted(keys, np.concatenate([_keys(block) for block in narrow]))
            self._places, rows = np.unique(places, return_inverse=True)
            values = np.concatenate([block.data for block in narrow])
            starts = np.cumsum([0, *(block.nnz for block in narrow)])
            self._columns = sp.csc_matrix((values, rows, starts), (len(self._places), len(narrow)))

    def values(self, weights: Sequence[complex], real: bool) -> Array:
        """The entries of Σ weights[i] · blocks[i], in the order of ``union``."""
        factors = np.real(weights) if real else np.array(weights, complex)
        values = np.empty(self.union.nnz, factors.dtype)
        for first in range(0, len(values), _SLAB):
            part = slice(first, first + _SLAB)
            values[part] = 0
            for i, term in self._wide.items():
                values[part] += factors[i] * term[part]
        if self._narrow:
            values[self._places] += self._columns @ factors[self._narrow]
        return values

    def matrix(self, values: Array) -> Sparse:
        return _with(self.union, values)


def _with(pattern: Sparse, values: Array) -> Sparse:
    return sp.csr_matrix((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def _canonical(block: Stored) -> Sparse:
    if not (block := sp.csr_matrix(block)).has_canonical_format:
        (block := block.copy()).sum_duplicates()
    return block


def _keys(block: Sparse) -> Array:
    rows = np.repeat(np.arange(block.shape[0], dtype=np.int64), np.diff(block.indptr))
    return rows * block.shape[1] + block.indices
