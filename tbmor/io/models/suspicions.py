"""Models that can be read, but are most likely not what their user means."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.engines.operator import row_sums
from tbmor.errors import InputError
from tbmor.io.formats.unread import Unread
from tbmor.io.models.lookup import Found, matrix_shape
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Sparse, Stored, dense, entries, loaded
from tbmor.systems.system import BilinearSystem

# Not dt: many continuous models are saved with the time step of their simulation under that name.
_SAMPLE_TIME = re.compile(r"ts|tsamp|tsample|sampl(e|ing)(time|period)")
_SYMMETRIC = 1e-6  # what a text file's digits leave of a symmetric matrix


def refuse_sample_time(variables: Mapping[str, Any]) -> None:
    for label, value in variables.items():
        named = _SAMPLE_TIME.fullmatch(label.rpartition(".")[2].replace("_", "").lower())
        if named and matrix_shape(value) == (1, 1) and entries(value).any():
            raise InputError(
                f"{label} = {dense(value).item():g} is the sample time of a discrete model, and "
                "tbmor reduces continuous ones; convert it, or if it is continuous, say "
                f"--ignore {label}"
            )


def refuse_damping_as_output(C: Found, n: int) -> None:
    """Refuse a C that looks like the damping of a second-order model that has none.

    A matrix of zeros and ones is taken for what it seems: a choice of positions as outputs.
    """
    if C.shape != (n, n) or n == 1:
        return
    matrix = loaded(C.value, C.label)
    selects = np.isin(entries(matrix), (0, 1)).all()
    if not selects and (
        abs(matrix - matrix.T).max() <= _SYMMETRIC * abs(matrix).max() or _is_triangle(matrix)
    ):
        raise InputError(
            f"{C.label} is {n}x{n} like a damping matrix; if it is one, say --map D={C.label} and "
            f"name the outputs, as in --map C=B.T; if it does hold {n} outputs, say "
            f"--map C={C.label}"
        )


def settle_triangles(
    system: BilinearSystem, choice: str | None, notes: list[str], warnings: list[str]
) -> BilinearSystem:
    """Mirror, refuse or name the matrices that hold one triangle only."""
    if choice == "keep":
        return system
    halves = [t for _, t in system.terms() if t in system.K.terms and _is_triangle(t.matrix)]
    if choice == "mirror":
        halves += [t for N_j in system.N for t in N_j if _is_triangle(t.matrix)]
        notes.append(
            f"mirrored: {', '.join(map(_name, halves)) or 'nothing, since no matrix is triangular'}"
        )
        return system.map(lambda _, t: _mirrored(t.matrix) if t in halves else t.matrix)
    halves = [t for t in halves if not t.numbers()["delay"]]  # a delayed coupling may be one-way
    if not halves:
        return system
    verb = "holds" if len(halves) == 1 else "hold"
    message = (
        f"{' and '.join(map(_name, halves))} {verb} one triangle only, "
        "as finite element programs and PETSc export symmetric matrices; if so, say "
        "--triangle mirror, and if the model really is triangular, --triangle keep"
    )
    if not _may_be_meant(halves, system):
        raise InputError(message)
    warnings.append(message)
    return system


def _may_be_meant(triangles: list[Term], system: BilinearSystem) -> bool:
    """Whether models are known that really have such triangles."""
    if system.structure == "second-order" and len(triangles) > 1:
        return False  # that is an exported structure, however small and full its matrices are
    return all(_is_full(t.matrix) or _is_decay_chain(t, system) for t in triangles)


def _is_full(triangle: Stored) -> bool:
    """Whether half of it is filled beside the diagonal: as in a Schur form, and on no mesh."""
    n = triangle.shape[0]
    beside = np.count_nonzero(entries(triangle)) - np.count_nonzero(triangle.diagonal())
    return beside >= n * (n - 1) / 4


def _is_decay_chain(t: Term, system: BilinearSystem) -> bool:
    """Whether the term is the A of x' = A x, in which each state feeds only the next."""
    if system.structure != "first-order" or t.numbers()["power"]:
        return False
    rows, columns = t.matrix.nonzero()
    masses = [other.matrix for other in system.K if other.numbers()["power"]]
    if any(isinstance(E, Unread) or (sp.csr_matrix(E) != sp.eye(system.n)).nnz for E in masses):
        return False
    return bool(abs(rows - columns).max() == 1)


def without_empty_states(system: BilinearSystem, notes: list[str]) -> BilinearSystem:
    """Drop the unknowns that have neither an equation nor a part in one, as constrained ones."""
    square = [t.matrix for _, t in system.frozen_terms(np.zeros(system.m))]
    if any(isinstance(matrix, Unread) for matrix in square):
        return system
    empty = np.flatnonzero(sum(map(row_sums, square)) == 0)
    if not 0 < len(empty) < system.n:
        return system
    acting = np.sum([row_sums(A.T) for A in square] + [row_sums(t.matrix) for t in system.B], 0)
    dropped = empty[acting[empty] == 0]
    if len(dropped) == 0:
        return system
    kept = np.setdiff1d(np.arange(system.n), dropped)
    notes.append(
        f"dropped {len(dropped):,} unknown(s) whose row and column are empty, the first "
        f"being number {dropped[0] + 1}; saved bases have no row for them"
    )

    def cut(label: str, t: Term) -> Stored:
        matrix = t.matrix if label == "C" else t.matrix[kept]
        return matrix if label == "B" else matrix[:, kept]

    return system.map(cut, lambda x: x[kept])


def _name(t: Term) -> str:
    return t.name or "a matrix"


def _is_triangle(matrix: Stored | Unread) -> bool:
    """Whether it has entries on one side of the diagonal only. An unread one is not looked at."""
    if isinstance(matrix, Unread):
        return False
    above, below = sides(sp.csr_matrix(matrix))
    return above != below


def sides(block: Sparse, first: int = 0) -> tuple[bool, bool]:
    """Whether these rows, from the ``first`` on, have entries above and below the diagonal."""
    rows = np.arange(first, first + block.shape[0], dtype=block.indices.dtype)
    row_of_entry = rows.repeat(np.diff(block.indptr))
    nonzero = block.data != 0
    above = (nonzero & (block.indices > row_of_entry)).any()
    below = (nonzero & (block.indices < row_of_entry)).any()
    return bool(above), bool(below)


def _mirrored(matrix: Stored) -> Stored:
    matrix = sp.csr_matrix(matrix)
    return sp.csr_matrix(matrix + sp.triu(matrix, 1).T + sp.tril(matrix, -1).T)
