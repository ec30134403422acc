"""The mesh that a model's states lie on."""

from functools import cache
from typing import NamedTuple

import numpy as np

from tbmor.systems.matrices import Array


class Shape(NamedTuple):
    """A kind of cell, with its nodes in VTK's order: the corners, then means of some of those.

    Attributes:
        vtk: VTK's number for it.
        corners: Their places on the unit cube.
        facets: The corners of each facet, in order around it.
        means: For each further node, the corners in whose middle it lies.
    """

    vtk: int
    corners: tuple[tuple[int, ...], ...]
    facets: tuple[tuple[int, ...], ...]
    means: tuple[tuple[int, ...], ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.corners[0])

    @property
    def quadratic(self) -> bool:
        return bool(self.means)

    @property
    def nodes(self) -> Array:
        """The places of all its nodes on the unit cube."""
        corners = np.array(self.corners, float)
        return np.vstack([corners, *(corners[list(x)].mean(axis=0) for x in self.means)])


def digit_tuples(text: str) -> tuple[tuple[int, ...], ...]:
    """``"01 12"`` as ``((0, 1), (1, 2))``."""
    return tuple(tuple(map(int, word)) for word in text.split())


def _shape(vtk: int, corners: str, facets: str, means: str = "") -> Shape:
    return Shape(vtk, digit_tuples(corners), digit_tuples(facets), digit_tuples(means))


_TRIANGLE_EDGES = "01 12 20"
_SQUARE_EDGES = "01 12 23 30"
_CUBE_EDGES = f"{_SQUARE_EDGES} 45 56 67 74 04 15 26 37"
_CUBE_FACES = "0374 1265 0154 3267 0123 4567"
_LINE = ("0 1", "0 1")
_TRIANGLE = ("00 10 01", _TRIANGLE_EDGES)
_SQUARE = ("00 10 11 01", _SQUARE_EDGES)
_TETRAHEDRON = ("000 100 010 001", "012 013 023 123")
_CUBE = ("000 100 110 010 001 101 111 011", _CUBE_FACES)
_WEDGE = ("000 100 010 001 101 011", "012 345 0143 1254 2035")
SHAPES = {  # by meshio's names
    "vertex": Shape(1, ((),), ()),
    "line": _shape(3, *_LINE),
    "line3": _shape(21, *_LINE, "01"),
    "triangle": _shape(5, *_TRIANGLE),
    "triangle6": _shape(22, *_TRIANGLE, _TRIANGLE_EDGES),
    "quad": _shape(9, *_SQUARE),
    "quad8": _shape(23, *_SQUARE, _SQUARE_EDGES),
    "quad9": _shape(28, *_SQUARE, f"{_SQUARE_EDGES} 0123"),
    "tetra": _shape(10, *_TETRAHEDRON),
    "tetra10": _shape(24, *_TETRAHEDRON, f"{_TRIANGLE_EDGES} 03 13 23"),
    "hexahedron": _shape(12, *_CUBE),
    "hexahedron20": _shape(25, *_CUBE, _CUBE_EDGES),
    "hexahedron27": _shape(29, *_CUBE, f"{_CUBE_EDGES} {_CUBE_FACES} 01234567"),
    "wedge": _shape(13, *_WEDGE),
    "wedge15": _shape(26, *_WEDGE, f"{_TRIANGLE_EDGES} 34 45 53 03 14 25"),
    "pyramid": _shape(14, "000 100 110 010 001", "0123 014 124 234 304"),
}


@cache
def facet_of(kind: str, side: int) -> tuple[str, list[int]]:
    """One facet of a kind of cell, as a cell of its own: its kind, and which nodes it has."""
    cell = SHAPES[kind]
    corners = cell.facets[side]
    further_nodes = {frozenset(x): k for k, x in enumerate(cell.means, len(cell.corners))}
    fitting = {}
    for name, shape in SHAPES.items():
        if shape.dimension == cell.dimension - 1 and len(shape.corners) == len(corners):
            means = [frozenset(corners[k] for k in mean) for mean in shape.means]
            if all(mean in further_nodes for mean in means):
                fitting[name] = [*corners, *(further_nodes[mean] for mean in means)]
    return max(fitting.items(), key=lambda item: len(item[1]))


def corners_of(kind: str, cells: Array) -> Array:
    return cells[:, : len(SHAPES[kind].corners)]


class Mesh(NamedTuple):
    """Node k is state k. Any further states lie nowhere.

    Attributes:
        points: Three coordinates for each node.
        cells: Rows of nodes, by the name of their shape. Cells are numbered in this order.
    """

    points: Array
    cells: dict[str, Array]

    @property
    def dimension(self) -> int:
        return max(SHAPES[name].dimension for name in self.cells)

    def keys(self, corners: Array) -> Array:
        """For rows of nodes, numbers that are equal where the rows hold the same set of nodes."""
        ordered = np.sort(corners, axis=1)
        codes = _node_codes(ordered)
        codes[:, 1:][ordered[:, 1:] == ordered[:, :-1]] = 0  # a collapsed cell repeats nodes
        return codes.sum(axis=1, dtype=np.uint64)

    def cell_keys(self) -> Array:
        return np.concatenate([self.keys(corners_of(*block)) for block in self.cells.items()])

    def facets(self) -> list[Array]:
        """The corners of each cell's first facet, of its second, and so on for each shape."""
        return [x[:, list(f)] for name, x in self.cells.items() for f in SHAPES[name].facets]

    def surface(self) -> list[Array]:
        """The corners of the facets that belong to one cell only, in blocks."""
        facets = self.facets()
        keys = [self.keys(block) for block in facets]
        distinct, counts = np.unique(np.concatenate(keys), return_counts=True)
        lone = distinct[counts == 1]
        return [block[np.isin(own, lone)] for block, own in zip(facets, keys, strict=True)]

    def oriented(self) -> "Mesh":
        """With each solid cell turned so that VTK finds its volume positive."""
        if self.dimension < 3:
            return self
        cells = {kind: _right_handed(self.points, kind, x) for kind, x in self.cells.items()}
        return Mesh(self.points, cells)


class Colouring(NamedTuple):
    """One picture of a part.

    Attributes:
        title: What its regions are.
        names: Of the regions.
        corners: Four nodes for each polygon that can be seen. One that has fewer repeats its last.
        regions: For each polygon its place among the names; −1 if it is in none.
    """

    title: str
    names: list[str]
    corners: Array
    regions: Array


def _node_codes(nodes: Array) -> Array:
    """A number of 64 bits for each node that looks random, by SplitMix64's mixing function."""
    codes = (nodes.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    codes = (codes ^ (codes >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    codes = (codes ^ (codes >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return codes ^ (codes >> np.uint64(31))


def _right_handed(points: Array, kind: str, cells: Array) -> Array:
    shape = SHAPES[kind]
    reference = np.array(shape.corners, float)
    mean_gradients = np.linalg.pinv(reference - reference.mean(axis=0))
    left_handed = np.linalg.det(mean_gradients @ points[corners_of(kind, cells)]) < 0
    places = shape.nodes.tolist()
    mirrored = [places.index([y, x, z]) for x, y, z in places]
    return np.where(left_handed[:, None], cells[:, mirrored], cells)
