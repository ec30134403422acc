"""What every reader of meshes returns: the cells, and the groups that the file names."""

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tbmor.errors import InputError
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import SHAPES, Mesh, corners_of


class Holds(Enum):
    """What the members of a group are."""

    CELLS = auto()
    FACETS = auto()
    OUTER_FACETS = auto()  # only those of them that lie on the boundary count
    NODES = auto()


class Group(NamedTuple):
    """Members of a named set. A set may consist of several groups.

    Attributes:
        name: As in the file. One that has only a number is called like ``gmsh:physical=3``.
        holds: What its members are.
        rows: The corners of each member; for nodes a single column.
        number: A number that stands for it too, as text.
    """

    name: str
    holds: Holds
    rows: Array
    number: str = ""


class Block(NamedTuple):
    """Elements of one kind in a file, with the numbers of their points from 0."""

    kind: str
    dimension: int
    nodes: Array


class Depth(NamedTuple):
    """What a plane or a line has in the directions that its mesh lacks.

    Attributes:
        size: A thickness or a cross-section in the mesh's unit. None means 1 m or 1 m².
        revolved: Whether the plane turns around the y axis instead.
    """

    size: float | None = None
    revolved: bool = False


class NamedMesh(NamedTuple):
    """A mesh with its groups.

    Attributes:
        mesh: The cells of the highest dimension, and only their nodes.
        groups: Its named sets.
        depth: Of a mesh that is not solid.
        dropped: What conducts heat in the file and is not in ``mesh``, such as shells on a solid.
        warnings: What else of the file a user might expect to count, although it does not.
    """

    mesh: Mesh
    groups: list[Group]
    depth: Depth = Depth()
    dropped: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def with_cells(self, cells: dict[str, Array]) -> "NamedMesh":
        """Only these cells, without the nodes and the members of groups that lie outside them."""
        used = np.zeros(len(self.mesh.points), bool)
        for nodes in cells.values():
            used[nodes] = True
        numbers = np.cumsum(used, dtype=np.int32) - 1
        cells = {kind: numbers[nodes] for kind, nodes in cells.items() if len(nodes)}
        groups = [x._replace(rows=numbers[x.rows[used[x.rows].all(axis=1)]]) for x in self.groups]
        return self._replace(mesh=Mesh(self.mesh.points[used], cells), groups=groups)


def named_mesh(
    path: Path,
    points: Array,
    blocks: Sequence[Block],
    element_sets: Iterable[tuple[str, str, Block]],
    groups: Sequence[Group] = (),
) -> NamedMesh:
    """Sort what a file holds into the cells, and groups of cells, facets or nodes.

    Args:
        path: The file, for messages.
        points: Up to three coordinates for each.
        blocks: All elements, of any dimension.
        element_sets: The name and the number of a set, and some of its elements.
        groups: Further ones, which are not made of elements.
    """
    mesh = _cells_of_highest_dimension(path, points, blocks)
    groups = list(groups)
    lower: list[tuple[str, Block]] = []
    for name, number, block in element_sets:
        if len(block.nodes):
            groups.append(_group(name, number, block, mesh.dimension))
            if 0 < block.dimension < mesh.dimension:
                lower.append((name, block))
    named = NamedMesh(mesh, groups, dropped=_apart_from_cells(mesh, lower)).with_cells(mesh.cells)
    if not np.isfinite(named.mesh.points).all():
        raise InputError(f"{path} has a coordinate that is not finite")
    return named


def _cells_of_highest_dimension(path: Path, points: Array, blocks: Sequence[Block]) -> Mesh:
    blocks = [block for block in blocks if len(block.nodes)]
    highest = max((block.dimension for block in blocks), default=0)
    if not highest:
        raise InputError(f"{path} has no cells")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise InputError(f"{path} has an element whose node is not defined")
    mesh = Mesh(np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1]))), {})
    for kind in dict.fromkeys(block.kind for block in blocks if block.dimension == highest):
        if kind not in SHAPES:
            known = ", ".join(name for name, x in SHAPES.items() if x.dimension == highest)
            raise InputError(f"{path} has cells of the type {kind}; known are {known}")
        cells = np.vstack([block.nodes for block in blocks if block.kind == kind])
        # Gmsh's format 2.2 writes a cell once for each group that it is in.
        _, firsts = np.unique(mesh.keys(corners_of(kind, cells)), return_index=True)
        mesh.cells[kind] = cells[np.sort(firsts)]
    return mesh


def _group(name: str, number: str, block: Block, dimension: int) -> Group:
    if block.dimension < dimension - 1 or block.kind not in SHAPES:
        return Group(name, Holds.NODES, block.nodes.reshape(-1, 1), number)
    holds = Holds.CELLS if block.dimension == dimension else Holds.FACETS
    return Group(name, holds, corners_of(block.kind, block.nodes), number)


def _apart_from_cells(mesh: Mesh, sets: Sequence[tuple[str, Block]]) -> tuple[str, ...]:
    """The sets of lower dimension that do not just mark facets or edges of the cells."""
    if not sets:
        return ()
    used = np.zeros(len(mesh.points), bool)
    for cells in mesh.cells.values():
        used[cells] = True
    facet_keys = np.sort(np.concatenate([mesh.keys(block) for block in mesh.facets()]))
    apart = []
    for name, block in sets:
        if block.dimension == mesh.dimension - 1 and block.kind in SHAPES:
            on_cells = places_in(facet_keys, mesh.keys(corners_of(block.kind, block.nodes))) >= 0
        else:
            on_cells = used[block.nodes]
        if not on_cells.all():
            apart.append(f"the {block.kind} elements of {name}")
    return tuple(dict.fromkeys(apart))


def places_in(ordered: Array, wanted: Array) -> Array:
    """The last place of each ``wanted`` value in a sorted array; −1 where that lacks it."""
    if not len(ordered):
        return np.full(np.shape(wanted), -1)
    places = np.searchsorted(ordered, wanted, "right") - 1
    return np.where(ordered[places] == wanted, places, -1)


class Numbering:
    """Finds nodes or elements by their labels in a file. Of two alike, the later holds."""

    def __init__(self, labels: Array) -> None:
        self._order = np.argsort(labels, kind="stable")
        self.labels = labels[self._order]  # sorted

    def find(self, labels: Array) -> Array:
        """Where each label was among those given at the start; −1 for one that was not."""
        return np.append(self._order, -1)[places_in(self.labels, labels)]
