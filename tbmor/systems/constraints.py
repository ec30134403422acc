"""Rows that an assembly has set to those of the identity, to fix their unknowns."""

import numpy as np
import scipy.sparse as sp

from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, Matrix, Piece, Sparse
from tbmor.systems.system import BilinearSystem


def without_unit_rows(system: BilinearSystem) -> BilinearSystem:
    """A first-order system whose rows x′ = x + …, which DOLFINx's ``bcs`` leaves in E and A, say
    x′ = −x instead, so that those unknowns stay zero. Each rank mends its own rows.

    Only a finite element model is taken for that: one from PETSc, or with a full mass matrix.
    """
    if system.structure != "first-order" or len(system.K) != 2:
        return system
    (E, rows), (A, others) = (_rows(t.matrix) for t in system.K)
    scales = [t.monomial().scale * (1 if t.monomial().power else -1) for t in system.K]
    if rows is None or rows != others or scales != [1, 1]:
        return system
    assembled = isinstance(system.K.terms[0].matrix, Piece) or (
        sp.issparse(E) and E.count_nonzero() > system.n
    )
    fixed = _unit(E, rows) & _unit(A, rows)
    if not (assembled and fixed.any()):
        return system

    def mended(label: str, t: Term) -> Matrix:
        if label == "C" or _rows(t.matrix)[1] != rows or (label == "K" and t.monomial().power):
            return t.matrix
        values = sp.csr_matrix(sp.diags(1.0 - (1 + (label == "K")) * fixed) @ _rows(t.matrix)[0])
        if isinstance(piece := t.matrix, Piece):
            return Piece(piece.shape, piece.rows, piece.columns, values, piece.source)
        return values

    return system.map(mended)


def _rows(matrix: Matrix) -> tuple[Sparse, range | None]:
    if isinstance(matrix, Piece):
        return matrix.values, matrix.rows if len(matrix.columns) == matrix.shape[1] else None
    return matrix, range(matrix.shape[0]) if sp.issparse(matrix) or isinstance(
        matrix, np.ndarray
    ) else None


def _unit(block: Sparse, rows: range) -> Array:
    block = sp.csr_matrix(block)
    return (block.diagonal(rows.start) == 1) & (np.ravel(abs(block).sum(axis=1)) == 1)
