"""Moving the rows of sparse matrices to the ranks that need them."""

import numpy as np
import scipy.sparse as sp

from tbmor.engines.team import Team, meet, overlap, share
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Deferred, Matrix, Piece, Sparse, as_matrix
from tbmor.systems.system import BilinearSystem


def distribute(system: BilinearSystem, team: Team) -> BilinearSystem:
    """The system with each matrix a Piece on this rank's states. Collective.

    Those are rows, but for C, whose states are its columns.
    """
    states = share(system.n, team.rank, team.size)

    def place(label: str, t: Term) -> Piece:
        output = label == "C"
        if isinstance(t.matrix, Piece):
            block = fetch_rows(team, t.matrix.T if output else t.matrix, states)
        else:
            block = team.together(lambda: _cut(t.matrix, states, output))
        block = team.together(lambda: as_matrix(block, t.name or label))
        piece = Piece((system.n, block.shape[1]), states, range(block.shape[1]), block)
        return piece.T if output else piece

    return system.map(place)


def fetch_rows(team: Team, piece: Piece, wanted: range) -> Sparse:
    """Collect the rows ``wanted`` from the team's pieces of one matrix. Collective."""
    held = piece.rows if piece.columns else range(0)
    layout = team.allgather((held, wanted))
    values = piece.values.tocsr()
    outgoing = {
        rank: _rows(values, overlap(held, theirs))
        for rank, (_, theirs) in enumerate(layout)
        if meet(held, theirs)
    }
    sources = [rank for rank, (theirs, _) in enumerate(layout) if meet(theirs, wanted)]
    parts = team.exchange(outgoing, sources)
    if len(parts) <= 1:
        return parts[0] if parts else sp.csr_matrix((0, piece.shape[1]))
    stack = sp.vstack if parts[0].shape[1] == piece.shape[1] else sp.hstack
    return stack(parts, format="csr")


def _rows(matrix: Sparse, rows: slice) -> Sparse:
    if rows.stop - rows.start == matrix.shape[0]:
        return matrix
    indptr = matrix.indptr[rows.start : rows.stop + 1]
    stored = slice(indptr[0], indptr[-1])
    arrays = (np.array(matrix.data[stored]), np.array(matrix.indices[stored]), indptr - indptr[0])
    return sp.csr_matrix(arrays, shape=(len(indptr) - 1, matrix.shape[1]))


def _cut(matrix: Matrix, states: range, output: bool) -> Sparse:
    """The states' rows of a matrix that every rank can reach; of its transpose for C."""
    rows, columns = (range(matrix.shape[0]), states) if output else (states, range(matrix.shape[1]))
    if isinstance(matrix, Deferred):
        block = matrix.block(rows, columns)
    else:
        block = matrix[rows.start : rows.stop, columns.start : columns.stop]
    return sp.csr_matrix(block.T if output else block)
