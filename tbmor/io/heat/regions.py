"""What a job's names and boxes stand for: cells, facets or nodes of a part."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tbmor.errors import InputError, nearest_name
from tbmor.io.formats.finite_elements.named_mesh import Group, Holds
from tbmor.io.heat.part import SIDES, Part
from tbmor.systems.matrices import Array

ALL = "all"
REST = "rest"
VOLUME = "volume"
SURFACE = "surface"
_NONE = np.zeros(0, np.int64)


class Region(NamedTuple):
    """The sorted numbers of some cells, facets or nodes of a part."""

    holds: Holds
    members: Array


class EmptyRegion(InputError):
    """A name or a box that selects nothing of the part."""


class Regions:
    """Looks up a region as a job file gives it.

    That is a name, a box as two opposite corners, or a table with one of those under ``volume`` or
    ``surface``, which says what is meant where both have that name.

    The ways to look one up differ in what they make of each kind of set:

        ================  ==============  ==============  ==========================================
        method            cells           facets          nodes
        ================  ==============  ==============  ==========================================
        volume            the cells       refused         refused
        surface           their boundary  the facets      the facets between them
        surface_or_nodes  their boundary  the facets      the nodes
        any               the cells       the facets      the facets between them, or else the nodes
        ================  ==============  ==============  ==========================================

    Args:
        groups: The mesh's named sets.
        part: With the nodes that the groups refer to.
        cut: The same part after it was cut apart at its thermal interfaces, with the node of
            ``part`` that each of its nodes is a copy of.
    """

    def __init__(
        self, groups: Sequence[Group], part: Part, cut: tuple[Part, Array] | None = None
    ) -> None:
        self.groups = groups
        self._uncut = part
        self.part = cut[0] if cut else part
        self._originals: Array = cut[1] if cut else np.arange(len(part.points))
        self._by_name: dict[str, list[Group]] = defaultdict(list)
        for group in groups:
            self._by_name[group.name].append(group)

    @property
    def doubled_nodes(self) -> Array:
        """For each copy that a thermal interface has added, the node of the mesh that it is of."""
        return self._originals[len(self._uncut.points) :]

    @property
    def names(self) -> list[str]:
        return list(self._by_name)

    def is_rest(self, region: Any) -> bool:
        """Whether it is the word ``rest``, and the mesh has no set of that name."""
        return isinstance(region, str) and region.casefold() == REST and region not in self._by_name

    def volume(self, region: Any) -> Array:
        """Its cells."""
        found = self._meanings(region)
        if Holds.CELLS not in found:
            raise InputError(f"the region {label(region)} is no volume, and one is needed here")
        return found[Holds.CELLS]

    def surface(self, region: Any) -> Array:
        """Its facets. Those of a volume or of a set of nodes are its part of the boundary."""
        if isinstance(region, list):
            region = {SURFACE: region}
        holds, members = self.surface_or_nodes(region)
        if holds is Holds.NODES:
            members = self.facets_within(members)
        if not len(members):
            raise EmptyRegion(f"the region {label(region)} holds no facet")
        return members

    def surface_or_nodes(self, region: Any) -> Region:
        """Like :meth:`surface`, but a set of nodes stays one."""
        found = self._meanings({SURFACE: region} if isinstance(region, list) else region)
        if Holds.FACETS in found:
            return Region(Holds.FACETS, found[Holds.FACETS])
        if Holds.CELLS not in found or self._nodes_mark_a_face(found):
            return Region(Holds.NODES, found[Holds.NODES])
        self._refuse_unrelated_nodes(region, found)
        facets = self.boundary_of(found[Holds.CELLS])
        if not len(facets):
            raise EmptyRegion(f"the region {label(region)} lies inside the part and has no surface")
        return Region(Holds.FACETS, facets)

    def any(self, region: Any) -> Region:
        """A volume or a surface, whichever it is. Nodes stand for any facets between them."""
        found = self._meanings(region)
        if Holds.CELLS in found and Holds.FACETS in found:
            raise _ambiguous(region, "a surface")
        if Holds.FACETS in found:
            return Region(Holds.FACETS, found[Holds.FACETS])
        if Holds.CELLS in found and not self._nodes_mark_a_face(found):
            self._refuse_unrelated_nodes(region, found)
            return Region(Holds.CELLS, found[Holds.CELLS])
        facets = self.facets_within(found[Holds.NODES])
        if len(facets):
            return Region(Holds.FACETS, facets)
        return Region(Holds.NODES, found[Holds.NODES])

    def boundary_of(self, cells: Array) -> Array:
        return self.part.boundary[np.isin(self.part.boundary // SIDES, cells)]

    def nodes(self, region: Region) -> Array:
        if region.holds is Holds.NODES:
            return region.members
        pieces = self.part.cell_pieces if region.holds is Holds.CELLS else self.part.facet_pieces
        return self.part.nodes_of(pieces(region.members))

    def mean(self, region: Region) -> Array:
        """Each node's weight in the mean over a region, or its share of a load that is even."""
        if region.holds is Holds.CELLS:
            weights = self.part.node_volumes(region.members)
        elif region.holds is Holds.FACETS:
            weights = self.part.surface(region.members).node_areas()
        else:
            weights = np.bincount(region.members, minlength=len(self.part.points))
        if not weights.sum() > 0:
            raise EmptyRegion("the region lies on the axis and has no area")
        return weights / weights.sum()

    def were_joined(self, first: Array, second: Array) -> Array:
        """Marks the pairs of facets that were one before the part was cut."""
        uncut = self._uncut
        return uncut.mesh.keys(uncut.corners(first)) == uncut.mesh.keys(uncut.corners(second))

    def smallest_volume_with(self, cell: int, without: int = -1) -> str:
        """The name of the smallest volume that has one cell and lacks another; or else ``all``."""
        sizes = {ALL: self.part.count}
        for name, groups in self._by_name.items():
            rows = [group.rows for group in groups if group.holds is Holds.CELLS]
            cells = self._members(Holds.CELLS, rows) if rows else _NONE
            if cell in cells and without not in cells:
                sizes[name] = len(cells)
        return min(sizes, key=lambda name: (sizes[name], len(name)))

    def meanings_of_name(self, name: str) -> dict[Holds, Array]:
        """The cells, the facets and the nodes that have this name, as far as there are any."""
        groups = self._groups_called(name)
        if not groups and name.casefold() == ALL:
            return {Holds.CELLS: np.arange(self.part.count)}
        if not groups:
            hint = nearest_name(name, [*self._by_name, ALL, REST])
            raise InputError(f"there is no region {name!r}{hint}")
        found: dict[Holds, Array] = {}
        for holds in {group.holds for group in groups}:
            members = self._members(holds, [x.rows for x in groups if x.holds is holds])
            holds = Holds.FACETS if holds is Holds.OUTER_FACETS else holds
            found[holds] = np.union1d(found.get(holds, _NONE), members)
        return {holds: found[holds] for holds in Holds if len(found.get(holds, ()))}

    def _groups_called(self, name: str) -> list[Group]:
        """By the exact name; or else in any letter case, or by their number."""
        if name in self._by_name:
            return self._by_name[name]
        groups = [x for x in self.groups if name.casefold() in (x.name.casefold(), x.number)]
        for holds in Holds:
            names = list(dict.fromkeys(x.name for x in groups if x.holds is holds))
            if len(names) > 1:
                raise InputError(f"the region {name!r} may be {names[0]!r} or {names[1]!r}")
        return groups

    def _meanings(self, region: Any) -> dict[Holds, Array]:
        wanted, plain = next(iter(region.items())) if isinstance(region, Mapping) else ("", region)
        if isinstance(plain, str):
            found = self.meanings_of_name(plain)
        else:
            found = self._meanings_of_box(plain, wanted)
        if wanted == VOLUME:
            found = {holds: x for holds, x in found.items() if holds is Holds.CELLS}
        elif wanted == SURFACE and set(found) == {Holds.CELLS}:
            found = {Holds.FACETS: self.boundary_of(found[Holds.CELLS])}
        elif wanted == SURFACE:
            found.pop(Holds.CELLS, None)
        if not any(map(len, found.values())):
            what = {VOLUME: "cell", SURFACE: "facet"}.get(wanted, "cell or facet")
            raise EmptyRegion(f"the region {label(plain)} holds no {what}")
        return found

    @cached_property
    def _cell_keys(self) -> Array:
        return self._uncut.mesh.cell_keys()

    def _members(self, holds: Holds, rows: Sequence[Array]) -> Array:
        if holds is Holds.NODES:
            return np.flatnonzero(np.isin(self._originals, np.concatenate(rows)))
        keys = np.concatenate([self._uncut.mesh.keys(block) for block in rows])
        if holds is Holds.CELLS:
            return np.flatnonzero(np.isin(self._cell_keys, keys))
        facets = self._uncut.facets_with_keys(keys)
        if holds is Holds.OUTER_FACETS:
            return np.intersect1d(facets, self._uncut.boundary)
        return self._each_once(facets)

    def _each_once(self, facets: Array) -> Array:
        """Without the second copy of an inner facet."""
        keys = self.part.mesh.keys(self.part.corners(facets))
        return np.sort(facets[np.unique(keys, return_index=True)[1]])

    def facets_within(self, nodes: Array) -> Array:
        """The outer facets whose corners are all among these nodes; without any, the inner ones."""
        marked = np.zeros(len(self.part.points), bool)
        marked[nodes] = True
        outer = self.part.boundary
        found = outer[marked[self.part.corners(outer)].all(axis=1)]
        if len(found):
            return found
        inner = np.sort(self.part.inner_facets()[0])
        return inner[marked[self.part.corners(inner)].all(axis=1)]

    def _nodes_mark_a_face(self, found: Mapping[Holds, Array]) -> bool:
        """Abaqus/CAE writes a face as its nodes and, under the same name, the cells behind it."""
        if Holds.NODES not in found or Holds.CELLS not in found:
            return False
        nodes = found[Holds.NODES]
        pieces = list(self.part.cell_pieces(found[Holds.CELLS]))
        each_cell_touches = all(np.isin(x.nodes, nodes).any(axis=1).all() for x in pieces)
        of_cells = self.part.nodes_of(iter(pieces))
        return each_cell_touches and bool(len(np.setdiff1d(of_cells, nodes)))

    def _refuse_unrelated_nodes(self, region: Any, found: Mapping[Holds, Array]) -> None:
        """Nodes with a volume's name are fine as long as they cover that volume."""
        if Holds.NODES in found:
            of_cells = self.nodes(Region(Holds.CELLS, found[Holds.CELLS]))
            if len(np.setdiff1d(self._originals[of_cells], self._originals[found[Holds.NODES]])):
                raise _ambiguous(region, "a set of other nodes")

    def _meanings_of_box(self, box: Sequence[list[float]], wanted: str) -> dict[Holds, Array]:
        """A cell or a facet is in a box if its centre is. The box's upper faces do not belong to
        it, so that boxes which tile a region cover it once.
        """
        part = self.part
        low, high = np.sort([part.in_metres(corner) for corner in box], axis=0)

        def within(points: Array) -> Array:
            return (points >= low - part.slack) & (points < high - part.slack)

        flat = (high - low <= part.slack).any()
        if wanted != SURFACE and not flat:
            return {Holds.CELLS: np.flatnonzero(within(part.cell_centres).all(axis=1))}
        centres = part.facet_centres(part.boundary)
        # A facet that lies in the plane of an upper face belongs to the box all the same.
        level = np.ptp(part.points[part.corners(part.boundary)], axis=1) <= part.slack
        on_upper_face = level & (abs(centres - high) <= part.slack)
        return {Holds.FACETS: part.boundary[(within(centres) | on_upper_face).all(axis=1)]}


def label(region: Any) -> str:
    """A region as a message shows it."""
    if isinstance(region, Mapping):
        return label(*region.values())
    if isinstance(region, str):
        return repr(region)
    return " to ".join("(" + ", ".join(f"{x:g}" for x in corner) + ")" for corner in region)


def _ambiguous(region: Any, other: str) -> InputError:
    return InputError(
        f"the region {label(region)} is both a volume and {other}; say which, as "
        f'{{ volume = "{region}" }} or {{ surface = "{region}" }}'
    )
