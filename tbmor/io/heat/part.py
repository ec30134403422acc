"""The geometry of a part: its cells, facets and bodies, and the integrals over them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements.named_mesh import Depth
from tbmor.io.heat import elements
from tbmor.io.heat.surfaces import Surface, at_nodes
from tbmor.systems.matrices import Array, Sparse
from tbmor.systems.mesh import SHAPES, Mesh, corners_of, facet_of

SIDES = 6  # facet number SIDES · c + s is side s of cell c
_FLAT = 1e-7  # of the mesh's size: a thinner extent is none, as single precision leaves it
_MOST_TURNED = (
    0.25  # of the cells: if more are turned the other way, the mesher keeps no orientation
)
_BULGE = 0.1  # of its size: how far a curved cell may reach beyond the box around its nodes


class Piece(NamedTuple):
    """Cells or facets of one kind, out of an array of their numbers.

    Attributes:
        positions: Where they are in that array.
        kind: Their shape.
        nodes: A row for each.
    """

    positions: Array
    kind: str
    nodes: Array


class Part:
    """A mesh in metres, on as many axes as its cells have.

    Attributes:
        mesh: In its own unit.
        metres: The length of that unit.
        points: The nodes in metres, on the ``axes`` that the mesh extends along.
        slack: In metres: places that are nearer to each other count as the same.
        count: Of the cells.
        boundary: The sorted numbers of the facets that belong to one cell only.
    """

    def __init__(self, mesh: Mesh, metres: float, depth: Depth) -> None:
        self.mesh = mesh
        self.metres = metres
        self.depth = depth
        extents = np.ptp(mesh.points, axis=0)
        self.axes = extents > _FLAT * extents.max()
        if self.axes.sum() != mesh.dimension:
            raise InputError(
                f"the mesh has cells of dimension {mesh.dimension} along {self.axes.sum()} axes; "
                "a plane or a line must follow the axes"
            )
        self.points = mesh.points[:, self.axes] * metres
        self.slack = _FLAT * extents.max() * metres
        if depth.revolved and (self.axes[2] or self.points[:, 0].min() < -self.slack):
            raise InputError("an axisymmetric mesh must lie in the xy plane, at x ≥ 0")
        self._starts = np.cumsum([0, *map(len, mesh.cells.values())])
        self.count = int(self._starts[-1])
        self._facets, self._facet_keys = self._sorted_facets()
        distinct = np.r_[True, self._facet_keys[1:] != self._facet_keys[:-1], True]
        self.boundary = self._without_collapsed(np.sort(self._facets[distinct[1:] & distinct[:-1]]))

    def _sorted_facets(self) -> tuple[Array, Array]:
        """All facets and their keys, in the order of the keys. Two cells that meet share a key."""
        numbers = []
        for start, (kind, cells) in zip(self._starts, self.mesh.cells.items(), strict=False):
            firsts = SIDES * (start + np.arange(len(cells)))
            numbers += [firsts + side for side in range(len(SHAPES[kind].facets))]
        keys = np.concatenate([self.mesh.keys(corners) for corners in self.mesh.facets()])
        order = np.argsort(keys, kind="stable")
        return np.concatenate(numbers)[order], keys[order]

    def _without_collapsed(self, facets: Array) -> Array:
        """A brick that stands for a wedge has a facet that is only an edge."""
        corners = np.sort(self.corners(facets), axis=1)
        distinct = 1 + np.count_nonzero(np.diff(corners, axis=1), axis=1)
        return facets[distinct >= self.mesh.dimension]

    def facets_with_keys(self, keys: Array) -> Array:
        """The sorted facets that have one of these keys. An inner one comes once for each cell."""
        firsts = np.searchsorted(self._facet_keys, keys, "left")
        lasts = np.searchsorted(self._facet_keys, keys, "right") - 1
        found = firsts <= lasts
        return np.union1d(self._facets[firsts[found]], self._facets[lasts[found]])

    def inner_facets(self) -> Array:
        """Two rows, with each inner facet as the one and as the other of its cells has it."""
        shared = np.flatnonzero(self._facet_keys[1:] == self._facet_keys[:-1])
        return self._facets[np.array([shared, shared + 1])]

    def cell_pieces(self, cells: Array) -> Iterator[Piece]:
        """These cells by their kind, in pieces that are small enough to be worked on at once."""
        for start, (kind, nodes) in zip(self._starts, self.mesh.cells.items(), strict=False):
            positions = np.flatnonzero((cells >= start) & (cells < start + len(nodes)))
            for chunk in elements.chunks(len(positions), nodes.shape[1]):
                yield Piece(positions[chunk], kind, nodes[cells[positions[chunk]] - start])

    def facet_pieces(self, facets: Array) -> Iterator[Piece]:
        """Like :meth:`cell_pieces`, with each facet as a cell of its own."""
        cells, sides = np.divmod(facets, SIDES)
        for positions, kind, nodes in self.cell_pieces(cells):
            for side in np.unique(sides[positions]).tolist():
                own = sides[positions] == side
                facet_kind, columns = facet_of(kind, side)
                yield Piece(positions[own], facet_kind, nodes[own][:, columns])

    def corners(self, facets: Array) -> Array:
        """Four corners for each facet, in order around it. One that has fewer repeats its last."""
        found = np.zeros((len(facets), 4), np.int64)
        for positions, kind, nodes in self.facet_pieces(facets):
            found[positions] = nodes[:, np.arange(4).clip(max=len(SHAPES[kind].corners) - 1)]
        return found

    def nodes_of(self, pieces: Iterator[Piece]) -> Array:
        """The sorted nodes of some cells or facets."""
        marked = np.zeros(len(self.points), bool)
        for piece in pieces:
            marked[piece.nodes] = True
        return np.flatnonzero(marked)

    def _centres(self, pieces: Iterator[Piece], count: int) -> Array:
        centres = np.zeros((count, self.points.shape[1]))
        for positions, kind, nodes in pieces:
            centres[positions] = self.points[corners_of(kind, nodes)].mean(axis=1)
        return centres

    @cached_property
    def cell_centres(self) -> Array:
        return self._centres(self.cell_pieces(np.arange(self.count)), self.count)

    def facet_centres(self, facets: Array) -> Array:
        return self._centres(self.facet_pieces(facets), len(facets))

    @cached_property
    def bodies(self) -> Array:
        """For each cell the number of its body, which is all that shared nodes connect."""
        blocks = self.mesh.cells.values()
        firsts = np.concatenate([np.repeat(x[:, 0], x.shape[1]) for x in blocks])
        others = np.concatenate([x.ravel() for x in blocks])
        links = sp.coo_matrix((np.ones(len(firsts), bool), (firsts, others)), self._square)
        of_nodes = connected_components(links, directed=False)[1]
        return np.concatenate([of_nodes[x[:, 0]] for x in blocks])

    @property
    def _square(self) -> tuple[int, int]:
        return len(self.points), len(self.points)

    def depth_at(self, points: Array) -> Array:
        """What turns a measure on the mesh's own axes into a volume or an area."""
        if self.depth.revolved:
            return 2 * np.pi * points[..., 0].clip(0)
        size = 1.0
        if self.depth.size:
            size = self.depth.size * self.metres ** (3 - self.mesh.dimension)
        return np.full(points.shape[:-1], size)

    def _sample(self, piece: Piece) -> elements.Sampled:
        extra_degree = 1 if self.depth.revolved else 0
        return elements.sample(piece.kind, self.points[piece.nodes], extra_degree)

    def _volume_weights(self, sampled: elements.Sampled) -> Array:
        return abs(sampled.determinants()) * sampled.weights * self.depth_at(sampled.points)

    def node_volumes(self, cells: Array) -> Array:
        """The integral of each node's shape function over some cells."""
        volumes = np.zeros(len(self.points))
        for piece in self.cell_pieces(cells):
            sampled = self._sample(piece)
            shares = self._volume_weights(sampled) @ sampled.functions.values
            volumes += np.bincount(piece.nodes.ravel(), shares.ravel(), len(volumes))
        return volumes

    def capacity_matrix(self, capacities: Array) -> Sparse:
        """E, for the capacity ρc of each cell."""
        parts = []
        for piece in self.cell_pieces(np.arange(self.count)):
            sampled = self._sample(piece)
            values = sampled.functions.values
            weights = self._volume_weights(sampled) * capacities[piece.positions, None]
            matrices = np.tensordot(weights, values[:, :, None] * values[:, None, :], 1)
            parts.append(self._assembled(piece.nodes, matrices))
        return self._total(parts)

    def conduction_matrix(self, conductivities: Array) -> Sparse:
        """K, for a row with each cell's conductivities along the axes."""
        cells = np.flatnonzero(conductivities.any(axis=1))
        parts = []
        for piece in self.cell_pieces(cells):
            sampled = self._sample(piece)
            own = conductivities[cells[piece.positions]]
            weights = self._volume_weights(sampled)[:, :, None] * own[:, None, :]
            gradients = sampled.gradients().reshape(*piece.nodes.shape, -1)
            fluxes = gradients * weights.reshape(len(own), 1, -1)
            parts.append(self._assembled(piece.nodes, fluxes @ gradients.swapaxes(1, 2)))
        return self._total(parts)

    def _assembled(self, nodes: Array, matrices: Array) -> Sparse:
        rows = np.broadcast_to(nodes[:, :, None], matrices.shape).ravel()
        columns = np.broadcast_to(nodes[:, None, :], matrices.shape).ravel()
        return sp.csr_matrix((matrices.ravel(), (rows, columns)), self._square)

    def _total(self, matrices: list[Sparse]) -> Sparse:
        """Their sum, made symmetric to the last digit."""
        matrices = matrices or [sp.csr_matrix(self._square)]
        while len(matrices) > 1:  # in pairs, so that no large sum is copied again and again
            pairs = (matrices[i : i + 2] for i in range(0, len(matrices), 2))
            matrices = [sum(pair[1:], pair[0]) for pair in pairs]
        return sp.csr_matrix((matrices[0] + matrices[0].T) / 2)

    def surface(self, facets: Array) -> Surface:
        """A quadrature rule on these facets."""
        parts = [Surface.empty(len(self.points))]
        for piece in self.facet_pieces(facets):
            sampled = self._sample(piece)
            weights = sampled.measures() * self.depth_at(sampled.points)
            each = len(sampled.weights)
            values = np.tile(sampled.functions.values, (len(piece.nodes), 1))
            spread = at_nodes(values, piece.nodes.repeat(each, axis=0), len(self.points))
            parts.append(Surface(spread, weights.ravel(), facets[piece.positions].repeat(each)))
        return Surface.joined(parts)

    def in_metres(self, point: list[float]) -> Array:
        """A point as a job file gives it: in the mesh's unit, on its axes or on all three."""
        if len(point) not in (3, self.mesh.dimension):
            raise InputError(f"the point {list(point)} needs {self.mesh.dimension} coordinates")
        own = np.array(point, float) * self.metres
        return own[self.axes] if len(point) == 3 else own

    def locate(self, point: Array, cells: Array) -> Array | None:
        """Each node's weight in the temperature at a point; None if none of the cells holds it."""
        for _, kind, nodes in self.cell_pieces(cells):
            coordinates = self.points[nodes]
            low = coordinates.min(axis=1)
            high = coordinates.max(axis=1)
            margin = _BULGE * (high - low)
            near = ((point >= low - margin) & (point <= high + margin)).all(axis=1)
            if not near.any():
                continue
            points = np.tile(point, (near.sum(), 1))
            inside, values = elements.contains(kind, coordinates[near], points)
            if inside.any():
                first = inside.argmax()
                return np.bincount(nodes[near][first], values[first], len(self.points))
        return None

    def refuse_inverted_cells(self) -> None:
        """A cell must not be flat or folded, nor lie within its neighbour."""
        signs = np.zeros(self.count, int)
        for piece in self.cell_pieces(np.arange(self.count)):
            determinants = self._sample(piece).determinants()
            signs[piece.positions[(determinants > 0).all(axis=1)]] = 1
            signs[piece.positions[(determinants < 0).all(axis=1)]] = -1
        bad = np.flatnonzero(signs == 0)
        if not len(bad):
            bad = self._turned(signs)
        if len(bad):
            raise InputError(f"{self.describe(bad)} inverted or flat; mend the mesh")

    def _turned(self, signs: Array) -> Array:
        """The cells that lie on the same side of a facet as their neighbour; and if the mesher
        keeps an orientation, those that are turned against all of their neighbours.
        """
        odd = signs != (1 if signs.sum() >= 0 else -1)
        if not odd.any():
            return np.zeros(0, int)
        facets = self.inner_facets()
        pairs = facets // SIDES
        if odd.mean() < _MOST_TURNED and self.mesh.dimension > 1:
            with_a_neighbour = np.intersect1d(np.flatnonzero(odd), pairs)
            lone = np.setdiff1d(with_a_neighbour, pairs[:, odd[pairs].all(axis=0)])
            if len(lone):
                return lone
        spans = self.points[self.corners(facets[0])[:, : self.mesh.dimension]]
        first, second = (np.linalg.det(spans - self.cell_centres[x, None]) for x in pairs)
        return pairs[0, first * second > 0]

    def place(self, point: Array) -> str:
        """A point in metres, as the mesh's file would give it."""
        return "(" + ", ".join(f"{x:.4g}" for x in point / self.metres) + ")"

    def describe(self, cells: Array) -> str:
        """The subject and the verb of a sentence about these cells."""
        place = self.place(self.cell_centres[cells[0]])
        if len(cells) == 1:
            return f"the element with its centre at {place} is"
        return f"{len(cells):,} elements, the first with its centre at {place}, are"
