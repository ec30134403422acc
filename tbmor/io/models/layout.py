"""One order of nodes and directions for all the files of a finite element export."""

import re
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements import labelled
from tbmor.io.formats.finite_elements.labelled import DIRECTIONS, Labelled, spelt
from tbmor.systems.matrices import Array, Sparse

_DOF = re.compile(r"(-?[0-9]{1,12})(?:\.([0-9]{1,3}|[A-Z]+))?")
_TEMPERATURE = (11, 20)  # its direction in a deck and in ANSYS; CalculiX exports it as 0


class Layout:
    """The rows of the square matrices, without those that are constrained.

    They keep the order of the largest matrix. A matrix without labels has that one's, and if there
    are none at all, the equations stand in for nodes, with the direction 0.
    """

    def __init__(self, matrices: Sequence[Labelled]) -> None:
        squares = sorted(
            (x for x in matrices if x.square), key=lambda x: (not x.kind, -x.matrix.shape[0])
        )
        if not squares:
            raise InputError(f"{matrices[0].path} goes with a square matrix of the same export")
        named = [x for x in squares if x.labels is not None]
        self._by_equation, self._expanded = not named, any(x.expanded for x in named)
        self._all = np.arange(1, squares[0].matrix.shape[0] + 1) * DIRECTIONS
        for i, x in enumerate(named):
            own = self._labels(x)
            self._all = np.r_[self._all, own[~np.isin(own, self._all)]] if i else own
        self._fixed = np.concatenate(
            [self._all[x.fixed - 1] if x.labels is None else x.fixed for x in squares]
        )
        self._free = self._all[~np.isin(self._all, self._fixed)]
        self._order = np.argsort(self._free)
        if not len(self._free):
            raise InputError(f"all directions of {squares[0].path} are constrained")
        self._refuse_mass_without_stiffness(squares)

    def _refuse_mass_without_stiffness(self, squares: Sequence[Labelled]) -> None:
        """But a mass may hang on a damper alone."""
        springs = [x for x in squares if x.kind in (labelled.STIFFNESS, "")]
        for x in squares if springs else ():
            if x.kind in (labelled.MASS, labelled.DAMPING):
                others = [
                    y for y in squares if y.kind != x.kind and (y.labels is not None or y.kind)
                ]
                known = np.concatenate([[], *(self._labels(y) for y in others if _holds(y, x))])
                if len(known) and len(strays := np.setdiff1d(self._labels(x), known)):
                    raise InputError(
                        f"{x.path} has {self._name(strays[0])}, which {springs[0].path} lacks; "
                        "is that cut short, or of another model?"
                    )

    @property
    def size(self) -> int:
        return len(self._free)

    def __str__(self) -> str:
        key = "equation" if self._by_equation else "node and direction"
        text = f"{len(self._free):,} rows by {key}"
        dropped = len(self._all) - len(self._free)
        return text + f"; {dropped:,} constrained ones are dropped" * bool(dropped)

    def _labels(self, x: Labelled) -> Array:
        if x.labels is not None:
            return x.labels
        rows = x.matrix.shape[0]
        if rows > len(self._all) or (rows < len(self._all) and not x.open_ended):
            raise InputError(
                f"mismatched sizes: {x.path} has {rows:,} rows, not {len(self._all):,}"
            )
        return self._all[:rows]

    def _name(self, label: int) -> str:
        return f"the equation {label // DIRECTIONS}" if self._by_equation else spelt(label)

    def _selection(self, labels: Array) -> tuple[Sparse, Array]:
        """The matrix that takes these rows to the model's; and which of them are free ones."""
        at = self._order[np.searchsorted(self._free, labels, sorter=self._order) % len(self._free)]
        free = self._free[at] == labels
        entries = (np.ones(np.count_nonzero(free)), (at[free], np.flatnonzero(free)))
        return sp.csr_matrix(entries, (len(self._free), len(labels))), free

    def aligned(self, x: Labelled) -> Sparse:
        """In the model's order. A load on a constrained direction does no work, and is dropped."""
        if x.labels is None and not x.open_ended and x.matrix.shape[0] != len(self._all):
            return x.matrix  # some other matrix of the file, such as rows of outputs
        if np.array_equal(labels := self._labels(x), self._free):
            return x.matrix
        if len(strays := labels[~np.isin(labels, self._all)]) and x.kind != labelled.LOAD:
            return None
        if len(strays):
            raise InputError(
                f"{x.path} has a load on {spelt(strays[0])}, but {self._why(strays[0])}"
            )
        P, _ = self._selection(labels)
        return P @ x.matrix @ P.T if x.square else P @ x.matrix

    def unit_columns(self, text: str) -> Sparse:
        """For ``12.3,40.1``, a column for each node and direction."""
        labels = np.array([self._parsed(word.strip()) for word in text.split(",")])
        P, free = self._selection(labels)
        if not free.all():
            label = labels[np.argmin(free)]
            raise InputError(
                f"there is no dof:{text.split(',')[np.argmin(free)].strip()}: {self._why(label)}"
            )
        return sp.hstack(list(map(self._mean_of_copies, labels)), "csr") if self._expanded else P

    def _mean_of_copies(self, label: int) -> Sparse:
        """A free node of a linear shell is the mean of two, and one of a beam of four."""
        node, direction = divmod(label, DIRECTIONS)
        own = self._free[self._free // DIRECTIONS == node]
        counts = np.bincount(own % labelled.COPY, minlength=labelled.COPY).tolist()
        if direction >= labelled.COPY or counts not in ([0, 2, 2, 2], [0, 4, 4, 4]):
            raise InputError(
                f"dof:{spelt(label)} has no row in an export with beams or shells; only the "
                "displacements of their nodes can be named, away from constraints and joints"
            )
        copies = self._selection(own[own % labelled.COPY == direction])[0]
        return sp.csr_matrix(copies.sum(axis=1) / counts[direction])

    def _parsed(self, word: str) -> int:
        match = _DOF.fullmatch(word.upper().removeprefix("DOF:"))
        if match and self._by_equation and not match[2]:
            return int(match[1]) * DIRECTIONS
        if self._by_equation:
            raise InputError(
                f"the files have equations but no nodes; write dof:NUMBER, not {word!r}"
            )
        if (
            not match
            or not match[2]
            or not (match[2].isdecimal() or match[2] in labelled.NAMED_DIRECTIONS)
        ):
            raise InputError(f"{word!r} is no node and direction, such as dof:12.3 or dof:12.UZ")
        node, direction = int(match[1]) * DIRECTIONS, labelled.NAMED_DIRECTIONS.get(match[2])
        direction = direction or int(match[2])
        alias = direction in _TEMPERATURE and not (self._all % DIRECTIONS).any()
        return node + direction * (not alias)

    def _why(self, label: int) -> str:
        """A label is not among the free ones."""
        node = label // DIRECTIONS
        others = np.sort(self._free[self._free // DIRECTIONS == node] % DIRECTIONS)
        if label in self._fixed:
            return "that direction is constrained"
        if self._by_equation:
            return f"the equations run from 1 to {len(self._all):,}"
        if len(others):
            return (
                f"node {node} has only the direction(s) {', '.join(map(str, others))}; "
                "any other is constrained or unknown"
            )
        return f"node {node} is unknown, or constrained in every direction"


def _holds(other: Labelled, x: Labelled) -> bool:
    """Whether the rows of the ``other`` matrix explain those of a mass or a damper x. Rayleigh's
    damping has the rows of the mass, whatever the stiffness lacks, but no damper joins them.
    """
    dampers = x if x.kind == labelled.DAMPING else other
    joining = dampers.matrix.count_nonzero() > np.count_nonzero(dampers.matrix.diagonal())
    return other.kind in (labelled.STIFFNESS, "") or joining
