"""A matrix that knows its rows' nodes and directions, and what its program calls it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError, TbmorError
from tbmor.systems.matrices import Array, Sparse

STIFFNESS = "stiffness"
MASS = "mass"
DAMPING = "damping"
LOAD = "load"
DIRECTIONS = 1024  # a label is node · DIRECTIONS + direction; some programs have negative nodes
# ANSYS's names for its numbers
NAMED_DIRECTIONS = {
    name: number
    for first, names in (
        (1, "UX UY UZ ROTX ROTY ROTZ AX AY AZ VX VY VZ"),
        (19, "PRES TEMP VOLT MAG"),
    )
    for number, name in enumerate(names.split(), first)
}
COPY = 4  # added to a direction for each further node into which its own is expanded
_LARGEST_NODE = 2**40
_PART = 1 << 16  # labels that are sorted at a time


@dataclass(frozen=True, eq=False)
class Labelled:
    """A matrix as a finite element program exported it.

    Attributes:
        path: Its file.
        matrix: With both triangles.
        labels: Of its rows, and of its columns too if it is ``square``. Without them the rows are
            equations, counted from 1.
        kind: STIFFNESS, MASS, DAMPING or LOAD; empty if the file does not say.
        square: Whether its columns are nodes and directions too.
        fixed: The labels, or else the equations, that are constrained.
        open_ended: Whether the file leaves out the empty equations at the end.
        capacity: If the matrix holds that over a time increment, beside its own part.
        increment: That time increment, where it is known.
        remark: For the user.
        expanded: Whether beams or shells have become solids, with copies of their nodes.
    """

    path: Path
    matrix: Sparse
    labels: Array | None
    kind: str = ""
    square: bool = True
    fixed: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    open_ended: bool = False
    capacity: Sparse = None
    increment: float | None = None
    remark: str = ""
    expanded: bool = False


def labels_of(path: Path, nodes: Array, directions: Any) -> Array:
    """One number for each pair of a node and a direction. ``path`` is for messages."""
    directions = np.broadcast_to(directions, nodes.shape)
    good = (np.abs(nodes) < _LARGEST_NODE) & (directions >= 0) & (directions < DIRECTIONS)
    good &= (nodes == np.floor(nodes)) & (directions == np.floor(directions))
    if not good.all():
        i = np.argmin(good)
        raise InputError(f"{path}: ({nodes[i]:g}, {directions[i]:g}) is no node and direction")
    return nodes.astype(np.int64) * DIRECTIONS + directions.astype(np.int64)


def copies_apart(labels: Array) -> Array:
    """Labels that differ: each repeat of one has its direction raised by a further COPY."""
    order = np.argsort(labels, kind="stable")
    earlier = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return labels + COPY * earlier[np.argsort(order)]


def spelt(label: int) -> str:
    """As NODE.DIRECTION."""
    return "{}.{}".format(*divmod(int(label), DIRECTIONS))


def numbered(*lists: Array) -> tuple[Array, list[Array]]:
    """The labels that occur, sorted, and the place among them of each entry of the lists."""
    # Files run by rows or by columns, and neighbours share their labels, so each part has few.
    parts = (x[i : i + _PART] for x in lists for i in range(0, len(x), _PART))
    labels = np.unique(np.concatenate([np.zeros(0, np.int64), *map(np.unique, parts)]))
    return labels, [np.searchsorted(labels, x).astype(np.int32) for x in lists]


def square_from(rows: Array, columns: Array, values: Array) -> tuple[Sparse, Array]:
    """The matrix of entries given by label, and its labels."""
    labels, (i, j) = numbered(rows, columns)
    return sp.csr_matrix((values, (i, j)), (len(labels),) * 2), labels


def mirrored(matrix: Sparse) -> Sparse:
    """A symmetric matrix in which each pair is given once, on either side. One that has both
    entries of a pair is whole already.
    """
    matrix = sp.csr_matrix(matrix)
    beside = matrix - sp.diags(matrix.diagonal(), format="csr")
    other = beside.T.tocsr()
    has_a_whole_pair = beside.astype(bool).multiply(other.astype(bool)).nnz > 0
    return matrix if has_a_whole_pair else matrix + other


def refuse_last_diagonal(path: Path, matrix: Sparse, labels: Array | None) -> None:
    """A triangle that ends before the diagonal of its last row. Internal nodes may lack theirs."""
    last = matrix.shape[0] - 1
    internal = labels is not None and labels[last] <= 0
    if not internal and not matrix[last, last] and matrix[last].count_nonzero():
        what = f"row {last + 1}" if labels is None else spelt(labels[last])
        raise InputError(f"{path} is cut short: it has entries for {what}, but not its diagonal")


def missing_extra(path: Path, package: str, extra: str) -> TbmorError:
    return InputError(f'reading {path} needs {package}; in the clone, run pip install ".[{extra}]"')
