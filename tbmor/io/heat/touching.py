"""Where outer facets of a part lie against each other, whether or not their meshes match.

Each pair of facets that face each other is projected onto one plane and cut to what both cover.
Quadrature points on that overlap are then located on both facets. On flat facets the integral of a
product of their shape functions is therefore exact.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from tbmor.io.heat import elements
from tbmor.io.heat.part import SIDES, Part
from tbmor.io.heat.surfaces import Surface, at_nodes
from tbmor.systems.matrices import Array, Sparse
from tbmor.systems.mesh import SHAPES, corners_of

_ROUNDING_GAP = (
    1e-5  # of the largest coordinate: what a file's rounding may leave between two faces
)
_THIN = 0.1  # of a cell's thickness: a wider gap is never put down to rounding
_SMOOTH = np.cos(np.radians(40))  # facets at a smaller angle are pieces of one curved face
_SLIVER = 1e-4  # of the smaller facet: an overlap below this comes from rounding along an edge
_QUERIES = 20_000  # facets whose neighbours are looked up at a time


class Side(NamedTuple):
    """The points of an overlap as one of its two facets sees them.

    Attributes:
        facets: The facet of each point.
        values: Each node's shape function, with a row for each point.
        corner_values: The same for the linear shape functions of the facet's corners.
        thicknesses: Of the cell behind the facet, in metres.
    """

    facets: Array
    values: Sparse
    corner_values: Sparse
    thicknesses: Array

    def at(self, points: Array) -> "Side":
        return Side(*(x[points] for x in self))


class Overlap(NamedTuple):
    """Quadrature points that lie on two facets each, with their ``weights`` in m²."""

    first: Side
    second: Side
    weights: Array

    def at(self, points: Array) -> "Overlap":
        """Only these points, given by their numbers."""
        return Overlap(self.first.at(points), self.second.at(points), self.weights[points])

    def both_faces(self) -> Surface:
        sides = (self.first, self.second)
        return Surface.joined([Surface(x.values, self.weights, x.facets) for x in sides])


class _Facets:
    """The flat outline of some facets.

    Attributes:
        normals: Of unit length, pointing out of the part.
        radii: The distance from the centre to the furthest corner.
        warps: How far a node lies from the facet's plane at most.
        sags: How far the facet may lie from the curved face that it stands for.
    """

    def __init__(self, part: Part, numbers: Array) -> None:
        self.numbers = numbers
        self.corner_nodes = part.corners(numbers)
        self.corners = part.points[self.corner_nodes]
        self.centres = part.facet_centres(numbers)
        self.radii = np.linalg.norm(self.corners - self.centres[:, None], axis=2).max(axis=1)
        self.bodies = part.bodies[numbers // SIDES]
        normals = _unit(_normals(self.corners))
        heights = _dot(normals, self.centres - part.cell_centres[numbers // SIDES])
        self.normals = normals * np.sign(heights)[:, None]
        self.thicknesses = 2 * abs(heights)
        self.warps = np.zeros(len(numbers))
        for positions, _, nodes in part.facet_pieces(numbers):
            offsets = part.points[nodes] - self.centres[positions, None]
            self.warps[positions] = abs(_dot(offsets, normals[positions, None])).max(axis=1)
        self.sags = self._sags(len(part.points)) if np.ptp(self.bodies) else np.zeros(len(numbers))

    def _sags(self, node_count: int) -> Array:
        """A chord of half-length r, at the angle θ to the next one, lies r θ / 4 from its arc."""
        incidence = at_nodes(np.ones(self.corner_nodes.shape), self.corner_nodes, node_count)
        neighbours = sp.coo_matrix(incidence @ incidence.T)
        cosines = _dot(self.normals[neighbours.row], self.normals[neighbours.col])
        smooth = cosines > _SMOOTH
        angles = np.zeros(len(self.numbers))
        np.maximum.at(angles, neighbours.row[smooth], np.arccos(cosines[smooth].clip(max=1)))
        return self.radii * angles / 2  # with a margin of two


def find_overlap(part: Part, facets: Array, *, across_gaps: bool = False) -> Overlap:
    """All places at which two of these outer facets touch.

    Args:
        part: Whose facets they are.
        facets: Their numbers.
        across_gaps: Whether facets count as touching across a gap of up to their radius.
    """
    outline = _Facets(part, facets)
    rounding = _ROUNDING_GAP * abs(part.points).max()
    candidates = [np.zeros((2, 0), int)]
    for pairs in _neighbours(outline, rounding):
        allowed = _allowed_gaps(outline, pairs, rounding, across_gaps)
        candidates.append(pairs[:, _face_each_other(outline, pairs, allowed)])
    pairs = np.hstack(candidates)
    owners, points, weights = _overlap_rule(outline, pairs, _degree(part))
    first, on_first = _located(part, outline, pairs[0, owners], points)
    second, on_second = _located(part, outline, pairs[1, owners], on_first)

    gaps = abs(_dot(on_second - on_first, outline.normals[pairs[0, owners]]))
    excess = gaps - _allowed_gaps(outline, pairs, rounding, across_gaps)[owners]
    touching = np.bincount(owners, weights * excess, pairs.shape[1]) <= 0
    weights = weights * _stretches(part, facets[pairs[0]])[owners] * part.depth_at(on_first)
    overlap = Overlap(first, second, weights)
    return overlap.at(np.flatnonzero(touching[owners]))


def _stretches(part: Part, facets: Array) -> Array:
    """How much larger each facet is than it would be with straight sides."""
    stretches = np.ones(len(facets))
    for positions, kind, nodes in part.facet_pieces(facets):
        if SHAPES[kind].quadratic:
            curved = elements.sample(kind, part.points[nodes])
            flat = elements.sample(elements.linear_kind(kind), part.points[corners_of(kind, nodes)])
            stretches[positions] = curved.measures().sum(axis=1) / flat.measures().sum(axis=1)
    return stretches


def _degree(part: Part) -> int:
    """That of a product of two shape functions on a facet, as far as it matters."""
    return 6 if any(SHAPES[kind].quadratic for kind in part.mesh.cells) else 4


def _neighbours(outline: _Facets, rounding: float) -> Iterator[Array]:
    """Pairs of facets that are near enough to overlap, each once: the larger finds the smaller."""
    tree = KDTree(outline.centres)
    reach = 2 * outline.radii + rounding
    for start in range(0, len(reach), _QUERIES):
        own = np.arange(start, min(start + _QUERIES, len(reach)))
        found = tree.query_ball_point(outline.centres[own], reach[own], return_sorted=False)
        first = own.repeat(list(map(len, found)))
        second = np.concatenate(found)
        smaller = outline.radii[second] < outline.radii[first]
        equal = outline.radii[second] == outline.radii[first]
        yield np.array([first, second])[:, smaller | (equal & (first < second))]


def _allowed_gaps(outline: _Facets, pairs: Array, rounding: float, across_gaps: bool) -> Array:
    """How far apart two facets may be and still touch."""
    gaps = np.minimum(rounding, _THIN * outline.thicknesses[pairs].min(axis=0))
    if across_gaps:
        return gaps + outline.radii[pairs].max(axis=0)
    # Within one body, facets that face away from each other are the two sides of a thin wall.
    two_bodies = outline.bodies[pairs[0]] != outline.bodies[pairs[1]]
    both_curved = (outline.sags[pairs] > gaps).all(axis=0)
    return gaps + np.where(two_bodies & both_curved, outline.sags[pairs].sum(axis=0), 0)


def _face_each_other(outline: _Facets, pairs: Array, allowed: Array) -> Array:
    """A quick test that no touching pair fails."""
    first, second = pairs
    cosines = -_dot(outline.normals[first], outline.normals[second])
    distances = abs(_dot(outline.centres[second] - outline.centres[first], outline.normals[first]))
    tilts = outline.radii[second] * np.sqrt((1 - cosines**2).clip(0))
    return (cosines > _SMOOTH) & (distances <= allowed + tilts + outline.warps[pairs].sum(axis=0))


def _overlap_rule(outline: _Facets, pairs: Array, degree: int) -> tuple[Array, Array, Array]:
    """Quadrature points where each pair overlaps, in the plane of its first facet.

    Returns:
        For each point its pair, its coordinates and its weight.
    """
    dimension = outline.centres.shape[1]
    origins = outline.centres[pairs[0]]
    if dimension == 1:
        return np.arange(len(origins)), origins, np.ones(len(origins))
    axes = _axes_in_plane(outline, pairs[0])
    first, second = ((outline.corners[x] - origins[:, None]) @ axes.swapaxes(1, 2) for x in pairs)
    simplices = (
        _common_segments(first, second) if dimension == 2 else _common_triangles(first, second)
    )
    edges = simplices[:, :, 1:] - simplices[:, :, :1]
    sizes = abs(np.linalg.det(edges))
    smallest = _SLIVER * outline.radii[pairs].min(axis=0) ** (dimension - 1)
    large_enough = (sizes.sum(axis=1) > smallest)[:, None] & (
        sizes > _SLIVER**2 * smallest[:, None]
    )
    owners, which = np.nonzero(large_enough)
    places, weights = elements.quadrature("line" if dimension == 2 else "triangle", degree)
    in_plane = simplices[owners, which, :1] + places @ edges[owners, which]
    points = origins[owners, None] + in_plane @ axes[owners]
    weights = np.outer(sizes[owners, which], weights)
    return owners.repeat(len(places)), points.reshape(-1, dimension), weights.ravel()


def _axes_in_plane(outline: _Facets, which: Array) -> Array:
    """For each facet, orthonormal rows that span its plane."""
    normals = outline.normals[which]
    if normals.shape[1] == 2:
        return (normals[:, ::-1] * [1, -1])[:, None]
    diagonals = _unit(outline.corners[which, 2] - outline.corners[which, 0])
    return np.stack([diagonals, np.cross(normals, diagonals)], axis=1)


def _common_segments(first: Array, second: Array) -> Array:
    """For pairs of segments on a line, the one segment that both cover, by its two ends."""
    low = np.maximum(first.min(axis=1), second.min(axis=1))
    high = np.minimum(first.max(axis=1), second.max(axis=1))
    return np.stack([low, np.maximum(low, high)], axis=1)[:, None]


def _common_triangles(first: Array, second: Array) -> Array:
    """For pairs of convex polygons, a fan of triangles that fills what both cover.

    This is Sutherland and Hodgman's clipping. A polygon repeats its last corner to fill its row.
    """
    turns = np.sign(_cross(first[:, 2] - first[:, 0], first[:, 3] - first[:, 1]))
    polygons = second
    for k in range(4):
        start = first[:, k, None]
        edge = first[:, (k + 1) % 4, None] - start
        polygons = _clipped(polygons, turns[:, None] * _cross(edge, polygons - start))
    apexes = np.broadcast_to(polygons[:, :1], polygons[:, 2:].shape)
    return np.stack([apexes, polygons[:, 1:-1], polygons[:, 2:]], axis=2)


def _clipped(polygons: Array, heights: Array) -> Array:
    """The part of each polygon where a linear function, given at its corners, is not negative."""
    count, corners, _ = polygons.shape
    next_heights = np.roll(heights, -1, axis=1)
    crossing = heights * next_heights < 0
    shares = heights / np.where(crossing, heights - next_heights, np.inf)
    cuts = polygons + shares[:, :, None] * (np.roll(polygons, -1, axis=1) - polygons)
    candidates = np.stack([polygons, cuts], axis=2).reshape(count, 2 * corners, 2)
    kept = np.stack([heights >= 0, crossing], axis=2).reshape(count, 2 * corners)
    kept_first = np.argsort(~kept, axis=1, kind="stable")
    counts = kept.sum(axis=1, keepdims=True)
    ranks = np.minimum(np.arange(counts.max(initial=3)), (counts - 1).clip(0))
    chosen = np.take_along_axis(kept_first, ranks, axis=1)
    return np.take_along_axis(candidates, chosen[:, :, None], axis=1)


def _located(part: Part, outline: _Facets, which: Array, points: Array) -> tuple[Side, Array]:
    """Each point on its facet, which may be curved, and the coordinates that it has there."""
    width = len(part.points)
    on_facets = np.zeros_like(points)
    positions = [np.zeros(0, int)]
    values = [sp.csr_matrix((0, width))]
    corner_values = [sp.csr_matrix((0, width))]
    for own, kind, nodes in part.facet_pieces(outline.numbers[which]):
        places = elements.nearest_places(kind, part.points[nodes], points[own])
        full = elements.shape_functions(kind, places).values
        linear = elements.shape_functions(elements.linear_kind(kind), places).values
        on_facets[own] = np.einsum("pn,pna->pa", full, part.points[nodes])
        positions.append(own)
        values.append(at_nodes(full, nodes, width))
        corner_values.append(at_nodes(linear, corners_of(kind, nodes), width))
    order = np.argsort(np.concatenate(positions))
    side = Side(
        outline.numbers[which],
        sp.vstack(values, "csr")[order],
        sp.vstack(corner_values, "csr")[order],
        outline.thicknesses[which],
    )
    return side, on_facets


def _normals(corners: Array) -> Array:
    if corners.shape[2] == 3:
        return np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    if corners.shape[2] == 2:
        return (corners[:, 1] - corners[:, 0])[:, ::-1] * [1, -1]
    return np.ones((len(corners), 1))


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
