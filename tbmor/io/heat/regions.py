"""A mesh's regions: named sets, boxes and the rest, as cells or as facets, and their integrals."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError, nearest_name
from tbmor.io.formats.meshes import Sets
from tbmor.io.heat.elements import Cells, chunks, element_of
from tbmor.systems.matrices import Array, Sparse
from tbmor.systems.mesh import SHAPES, Mesh

ALL, REST = "all", "rest"
_FLAT = 1e-7  # of the mesh's size: a thinner extent is none, as single precision leaves it
_FEW = 0.25  # of the cells: if more are turned the other way, the mesher keeps no orientation


class Region(NamedTuple):
    """Cells, or else facets, by their numbers in a :class:`Body`."""

    members: Array
    surface: bool


class _Side(NamedTuple):
    """One facet of all cells of one kind."""

    kind: str
    facet: int
    corners: Array  # which of a cell's nodes
    first_cell: int


class Body:
    """A mesh in metres, on as many axes as its cells have. Boxes and points are in its own unit."""

    def __init__(self, mesh: Mesh, sets: Sets, metres: float) -> None:
        self.mesh, self._sets, self._metres = mesh, sets, metres
        extents = np.ptp(mesh.points, axis=0)
        self._slack, self._axes = _FLAT * extents.max(), extents > _FLAT * extents.max()
        if self._axes.sum() != mesh.dimension:
            raise InputError(
                f"the mesh has cells of dimension {mesh.dimension} along {self._axes.sum()} axes; "
                "a plane or a line must follow the axes"
            )
        self.points = mesh.points[:, self._axes] * metres
        counts = np.cumsum([0, *map(len, mesh.cells.values())])
        self.count, self._firsts = int(counts[-1]), dict(zip(mesh.cells, counts, strict=False))
        self._sides = [
            _Side(kind, k, order[facet], self._firsts[kind])
            for kind in mesh.cells
            for element, order in [element_of(kind)]
            for k, facet in enumerate(element.refdom.facets)
        ]
        keys = np.concatenate([mesh.keys(mesh.cells[x.kind][:, x.corners]) for x in self._sides])
        self._starts = np.cumsum([0, *(len(mesh.cells[x.kind]) for x in self._sides)])
        self._order = np.argsort(keys)
        self._keys = keys[self._order]
        distinct = np.r_[True, self._keys[1:] != self._keys[:-1], True]
        self.boundary = np.sort(self._order[distinct[1:] & distinct[:-1]])

    @property
    def names(self) -> list[str]:
        return list(self._sets)

    def region(self, spec: Any, surface: bool | None = None) -> Region:
        """What a name or a box stands for: a ``surface``, a volume, or either. A volume's surface
        is its part of the boundary, and so is that of a set of nodes.
        """
        found = self._named(spec, surface) if isinstance(spec, str) else self._boxed(spec, surface)
        if surface and not found.surface:
            found = Region(
                self.boundary[np.isin(self._cells_of(self.boundary), found.members)], True
            )
        if surface is False and found.surface:
            raise InputError(f"the region {spec!r} is a surface, and a material needs a volume")
        if not len(found.members):
            raise InputError(f"the region {spec!r} holds no {'facet' if found.surface else 'cell'}")
        return found

    def _named(self, name: str, surface: bool | None) -> Region:
        alike = [x for x in self._sets if name.casefold() in (x.casefold(), x.partition("=")[2])]
        if name not in self._sets and len(alike) != 1:
            if name.casefold() == ALL:
                return Region(np.arange(self.count), False)
            raise InputError(
                f"there is no region {name!r}{nearest_name(name, [*self._sets, ALL, REST])}"
            )
        blocks = self._sets[name if name in self._sets else alike[0]]
        keys = np.concatenate([self.mesh.keys(block) for block in blocks])
        cells = [self.mesh.keys(x[:, : len(SHAPES[k].corners)]) for k, x in self.mesh.cells.items()]
        volume = np.flatnonzero(np.isin(np.concatenate(cells), keys))
        at = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        facets = np.unique(self._order[at[self._keys[at] == keys]])
        if len(volume) and not (surface and len(facets)):
            return Region(volume, False)
        if len(facets):
            return Region(facets, True)
        marked = np.isin(np.arange(len(self.points)), np.concatenate([x.ravel() for x in blocks]))
        return self._facets_within(marked)

    def _boxed(self, box: Any, surface: bool | None) -> Region:
        low, high = np.sort([self._own(corner) for corner in box], axis=0)
        slack = self._slack * self._metres

        def within(points: Array) -> Array:
            return ((points >= low - slack) & (points <= high + slack)).all(axis=1)

        if surface or (high - low <= slack).any():
            return self._facets_within(within(self.points))
        return Region(np.flatnonzero(within(self._cell_centres())), False)

    def _facets_within(self, marked: Array) -> Region:
        inside = [
            marked[cells[:, side.corners]].all(axis=1) for side, cells in self._each(self.boundary)
        ]
        return Region(self.boundary[np.concatenate(inside)], True)

    def _own(self, point: Any) -> Array:
        if len(point) not in (3, self.mesh.dimension):
            raise InputError(f"the point {list(point)} needs {self.mesh.dimension} coordinates")
        return self._metres * np.array(point, float)[self._axes if len(point) == 3 else slice(None)]

    def _each(self, facets: Array) -> Iterator[tuple[_Side, Array]]:
        """Sorted facets by their side, with the nodes of their cells."""
        parts = np.split(facets, np.searchsorted(facets, self._starts[1:-1]))
        for side, start, part in zip(self._sides, self._starts, parts, strict=False):
            if len(part):
                yield side, self.mesh.cells[side.kind][part - start]

    def _cells_of(self, facets: Array) -> Array:
        sides = np.searchsorted(self._starts, facets, "right") - 1
        return facets - self._starts[sides] + np.array([x.first_cell for x in self._sides])[sides]

    def _cell_centres(self) -> Array:
        return np.vstack(
            [sum(self.points[j] for j in x.T) / x.shape[1] for x in self.mesh.cells.values()]
        )

    def centres(self, facets: Array) -> Array:
        return np.vstack(
            [self.points[x[:, side.corners]].mean(1) for side, x in self._each(facets)]
        )

    def _chunks(self, numbers: Array) -> Iterator[tuple[Cells, Array]]:
        for kind, cells in self.mesh.cells.items():
            first = self._firsts[kind]
            own = numbers[(numbers >= first) & (numbers < first + len(cells))]
            for part in chunks(len(own), cells.shape[1]):
                yield Cells(self.points, kind, cells[own[part] - first]), own[part]

    def matrices(self, conductivity: Array, capacity: Array) -> tuple[Sparse, Sparse]:
        """K and E, for these values in each cell. Refuses an inverted one."""
        parts, signs = [], np.zeros(self.count, int)
        for cells, numbers in self._chunks(np.arange(self.count)):
            signs[numbers] = cells.orientations()
            self._refuse_inverted(numbers[signs[numbers] == 0])
            parts.append(cells.matrices(conductivity[numbers], capacity[numbers]))
        self._refuse_inverted(self._turned(signs))
        return _total([K for K, _ in parts]), _total([E for _, E in parts])

    def _turned(self, signs: Array) -> Array:
        """The cells that lie on the same side of a facet as their neighbour; and if the mesher
        keeps an orientation, those that are turned against all of their neighbours.
        """
        if not (odd := signs != np.sign(signs.sum() + 0.5)).any():
            return np.zeros(0, int)
        shared = np.flatnonzero(self._keys[1:] == self._keys[:-1])
        pairs = self._cells_of(self._order[np.array([shared, shared + 1])])
        if odd.mean() < _FEW and self.mesh.dimension > 1:
            accompanied = pairs[:, odd[pairs].all(axis=0)]
            if len(lone := np.setdiff1d(np.flatnonzero(odd), accompanied)):
                return lone
        order = np.argsort(self._order[shared])
        facets, pairs, dimension = self._order[shared][order], pairs[:, order], self.mesh.dimension
        corners = [self.points[x[:, side.corners[:dimension]]] for side, x in self._each(facets)]
        spans, centres = (
            np.vstack(corners or [np.zeros((0, dimension, dimension))]),
            self._cell_centres(),
        )
        sides = [np.linalg.det(spans - centres[cells, None]) for cells in pairs]
        return pairs[0, sides[0] * sides[1] > 0]

    def _refuse_inverted(self, numbers: Array) -> None:
        if len(numbers):
            raise InputError(f"{self.describe(numbers)} inverted or flat; mend the mesh")

    def describe(self, numbers: Array) -> str:
        centre = ", ".join(f"{x:.4g}" for x in self._cell_centres()[numbers[0]] / self._metres)
        more = f" and {len(numbers) - 1:,} more are" if len(numbers) > 1 else " is"
        return f"element {numbers[0] + 1}, at ({centre}),{more}"

    def surface(self, facets: Array) -> Sparse:
        """The mass matrix of these facets."""
        pieces = ((side, x[part]) for side, x in self._each(facets) for part in chunks(*x.shape))
        return _total([Cells(self.points, side.kind, x).surface(side.facet) for side, x in pieces])

    def weights(self, region: Region) -> Array:
        """The integral of each node's shape function over a region."""
        if region.surface:
            return self.surface(region.members) @ np.ones(len(self.points))
        return np.sum([cells.volumes() for cells, _ in self._chunks(region.members)], axis=0)

    def nodes(self, facets: Array) -> Array:
        found = []
        for side, cells in self._each(facets):
            shape, own = SHAPES[side.kind], set(side.corners.tolist())
            means = [k for k, x in enumerate(shape.means, len(shape.corners)) if own >= set(x)]
            found.append(cells[:, [*own, *means]].ravel())
        return np.unique(np.concatenate(found))

    def probe(self, point: Any) -> Array:
        """Each node's weight in the temperature at a point."""
        own = self._own(point)
        for kind, cells in self.mesh.cells.items():
            for part in chunks(*cells.shape):
                low, high = (f(self.points[cells[part]], axis=1) for f in (np.min, np.max))
                near = (abs(own - (low + high) / 2) <= 0.6 * (high - low)).all(axis=1)
                for cell in cells[part][near]:
                    if (found := Cells(self.points, kind, cell[None]).weights_at(own)) is not None:
                        return found
        raise InputError(f"the point {list(point)} lies outside the mesh")


def _total(matrices: list[Sparse]) -> Sparse:
    while len(matrices) > 1:  # in pairs, so that no large sum is copied again and again
        matrices = [sum(matrices[i + 1 : i + 2], matrices[i]) for i in range(0, len(matrices), 2)]
    return sp.csr_matrix(matrices[0])
