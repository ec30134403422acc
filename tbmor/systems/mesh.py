"""The mesh that a model's states lie on."""

from typing import NamedTuple

import numpy as np

from tbmor.systems.matrices import Array


class Shape(NamedTuple):
    """A kind of cell, with its nodes in VTK's order: the corners, then means of some of those."""

    vtk: int
    corners: tuple[tuple[int, ...], ...]  # on the unit cube
    facets: tuple[tuple[int, ...], ...]  # each one's corners, in order around it
    means: tuple[tuple[int, ...], ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.corners[0])

    @property
    def nodes(self) -> Array:
        corners = np.array(self.corners, float)
        return np.vstack([corners, *(corners[list(x)].mean(axis=0) for x in self.means)])


def _tuples(text: str) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(map(int, word)) for word in text.split())


def _shapes(corners: str, facets: str, **kinds: tuple[int, str]) -> dict[str, Shape]:
    linear = _tuples(corners), _tuples(facets)
    return {name: Shape(vtk, *linear, _tuples(means)) for name, (vtk, means) in kinds.items()}


_SQUARE, _FACES = "01 12 23 30", "0374 1265 0154 3267 0123 4567"
_EDGES = f"{_SQUARE} 45 56 67 74 04 15 26 37"
SHAPES = {  # by meshio's names
    **_shapes("0 1", "0 1", line=(3, ""), line3=(21, "01")),
    **_shapes("00 10 01", "01 12 20", triangle=(5, ""), triangle6=(22, "01 12 20")),
    **_shapes(
        "00 10 11 01", _SQUARE, quad=(9, ""), quad8=(23, _SQUARE), quad9=(28, f"{_SQUARE} 0123")
    ),
    **_shapes(
        "000 100 010 001", "012 013 023 123", tetra=(10, ""), tetra10=(24, "01 12 20 03 13 23")
    ),
    **_shapes(
        "000 100 110 010 001 101 111 011",
        _FACES,
        hexahedron=(12, ""),
        hexahedron20=(25, _EDGES),
        hexahedron27=(29, f"{_EDGES} {_FACES} 01234567"),
    ),
    **_shapes("000 100 010 001 101 011", "012 345 0143 1254 2035", wedge=(13, "")),
    **_shapes("000 100 110 010 001", "0123 014 124 234 304", pyramid=(14, "")),
}


class Mesh(NamedTuple):
    """Node k is state k. Any further states lie nowhere."""

    points: Array  # with three coordinates
    cells: dict[str, Array]  # each one's nodes, by the name of their shape

    @property
    def dimension(self) -> int:
        return max(SHAPES[name].dimension for name in self.cells)

    def keys(self, corners: Array) -> Array:
        """For rows of nodes, numbers that are equal where the nodes are, in whatever order."""
        codes = np.random.default_rng(0).integers(2**63, size=len(self.points), dtype=np.uint64)
        return np.sum([codes[column] for column in corners.T], axis=0, dtype=np.uint64)

    def facets(self) -> list[Array]:
        """The corners of each cell's first facet, of its second, and so on for each shape."""
        return [x[:, list(f)] for name, x in self.cells.items() for f in SHAPES[name].facets]

    def surface(self) -> list[Array]:
        """The corners of the facets that belong to one cell only, in blocks."""
        facets = self.facets()
        keys = [self.keys(block) for block in facets]
        every = np.sort(np.concatenate(keys))
        distinct = np.r_[True, every[1:] != every[:-1], True]
        lone = every[distinct[1:] & distinct[:-1]]
        return [block[np.isin(own, lone)] for block, own in zip(facets, keys, strict=True)]
