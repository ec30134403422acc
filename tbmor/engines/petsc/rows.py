"""Moving the rows of sparse matrices to the ranks that need them."""

from collections.abc import Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.engines.team import Team, meet, overlap, share
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, Deferred, Matrix, Piece, Sparse, as_matrix, entries
from tbmor.systems.system import BilinearSystem

_SAMPLED_ROWS = 300  # of a matrix that has not been read, to tell how full it is
_Rows = tuple[Array, Array, Array, int]  # CSR values, columns, row lengths and the width


class Census(NamedTuple):
    """What the choice of the working ranks has to know of a model's matrices."""

    nonzeros: int  # about the entries of the fullest term of K
    real: bool  # whether the model is, and so its basis


def census_of(system: BilinearSystem, team: Team) -> Census:
    """Of a system that need not have been laid out. Collective."""
    terms = [t for _, t in system.terms()]
    seen = team.together(lambda: {t: _own_entries(t.matrix, team) for t in terms})
    counts = team.sum(np.array([seen[t].number for t in system.K], float))
    real = all(t.coefficient.real and seen[t].real for t in terms)
    real = real and not any(map(np.iscomplexobj, system.initial.values()))
    return Census(int(counts.max()), not team.any(not real))


class _Entries(NamedTuple):
    number: float
    real: bool


def _own_entries(matrix: Matrix, team: Team) -> _Entries:
    """A matrix that every rank can reach counts on the first."""
    if isinstance(matrix, Piece):
        return _Entries(matrix.values.nnz, np.isrealobj(matrix.values.data))
    if team.rank > 0:
        return _Entries(0, real=True)
    if not isinstance(matrix, Deferred):
        return _Entries(entries(matrix).size, np.isrealobj(entries(matrix)))
    height, width = matrix.shape
    middle = range(height // 2, min(height // 2 + _SAMPLED_ROWS, height))
    sample = entries(matrix.block(middle, range(width)))
    return _Entries(sample.size * height / len(middle), np.isrealobj(sample))


def distribute(system: BilinearSystem, team: Team, states: range | None = None) -> BilinearSystem:
    """The system with each matrix a Piece on this rank's ``states``, by default an even share.
    Collective.

    Those are rows, but for C, whose states are its columns.
    """
    states = share(system.n, team.rank, team.size) if states is None else states
    terms = {t: label == "C" for label, t in system.terms()}
    spread = {t: t.matrix.T if terms[t] else t.matrix for t in terms if isinstance(t.matrix, Piece)}
    blocks = fetch_rows(team, spread, states)

    def place(label: str, t: Term) -> Piece:
        block = blocks.pop(t) if t in blocks else _cut(t.matrix, states, terms[t])
        block = as_matrix(block, t.name or label)
        piece = Piece((system.n, block.shape[1]), states, range(block.shape[1]), block)
        return piece.T if terms[t] else piece

    return team.together(lambda: system.map(place))


def fetch_rows(team: Team, pieces: Mapping[Term, Piece], wanted: range) -> dict[Term, Sparse]:
    """Collect the rows ``wanted`` from the team's pieces of some matrices. Collective."""
    held = [piece.rows if piece.columns else range(0) for piece in pieces.values()]
    layout, blocks = team.allgather((held, wanted)), {}
    for i, (t, piece) in enumerate(pieces.items()):
        cut = cache(partial(_rows, piece.values.tocsr(), held[i]))
        outgoing = {r: cut(theirs) for r, (_, theirs) in enumerate(layout) if meet(held[i], theirs)}
        sources = [r for r, (theirs, _) in enumerate(layout) if meet(theirs[i], wanted)]
        whole = sources == [team.rank] and held[i] == wanted
        parts = team.exchange(outgoing, sources)
        blocks[t] = piece.values.tocsr() if whole else _stacked(parts, piece.shape[1])
    return blocks


def _rows(matrix: Sparse, held: range, wanted: range) -> _Rows:
    rows = overlap(held, wanted)
    indptr = matrix.indptr[rows.start : rows.stop + 1]
    stored = slice(indptr[0], indptr[-1])
    return matrix.data[stored], matrix.indices[stored], np.diff(indptr), matrix.shape[1]


def _stacked(parts: list[_Rows], width: int) -> Sparse:
    """Blocks of rows; or of columns, if they are not of the whole ``width``."""
    if not parts:
        return sp.csr_matrix((0, width))
    data, indices, counts, widths = zip(*parts, strict=True)
    if widths[0] < width:
        return sp.hstack([_stacked([part], part[3]) for part in parts], format="csr")
    indptr = np.r_[0, np.concatenate(counts).cumsum()]
    arrays = np.concatenate(data), np.concatenate(indices), indptr
    return sp.csr_matrix(arrays, shape=(len(indptr) - 1, width))


def _cut(matrix: Matrix, states: range, output: bool) -> Sparse:
    """The states' rows of a matrix that every rank can reach; of its transpose for C."""
    rows, columns = (range(matrix.shape[0]), states) if output else (states, range(matrix.shape[1]))
    if isinstance(matrix, Deferred):
        block = matrix.block(rows, columns)
    else:
        block = matrix[rows.start : rows.stop, columns.start : columns.stop]
    return sp.csr_matrix(block.T if output else block)
