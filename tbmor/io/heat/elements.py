"""Each kind of cell as one of scikit-fem's isoparametric elements, and integrals over cells.

A facet is a cell of its own here, with fewer reference coordinates than its space has.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from tbmor.errors import InputError
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import SHAPES

try:
    import skfem
    from skfem.quadrature import get_quadrature
except ImportError:
    raise InputError(
        '[model.heat] needs scikit-fem; in the clone, run pip install ".[heat]"'
    ) from None

_ENTRIES = 1_000_000  # of the element matrices that are assembled at a time
_NEWTON_STEPS = 12  # that find a point in a distorted cell
_NEWTON_TOLERANCE = 1e-11  # of the last step, in reference coordinates
_INSIDE = 1e-6  # of a cell's size: how far outside it a probe may lie


class _QuadraticWedge:
    """The serendipity wedge of 15 nodes, which scikit-fem lacks, with its elements' interface."""

    doflocs = SHAPES["wedge15"].nodes
    _powers = np.array([x for x in np.ndindex(3, 3, 3) if x[0] + x[1] <= 2 and sum(x) <= 3])

    def _monomials(self, X: Array, powers: Array) -> Array:
        return np.prod(X ** powers.clip(0)[:, :, None], axis=1)

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        weights = np.linalg.inv(self._monomials(self.doflocs.T, self._powers))[i]
        slopes = [
            (weights * self._powers[:, axis]) @ self._monomials(X, self._powers - unit)
            for axis, unit in enumerate(np.eye(3, dtype=int))
        ]
        return weights @ self._monomials(X, self._powers), np.array(slopes)


_ELEMENTS = {
    "line": skfem.ElementLineP1,
    "line3": skfem.ElementLineP2,
    "triangle": skfem.ElementTriP1,
    "triangle6": skfem.ElementTriP2,
    "quad": skfem.ElementQuad1,
    "quad8": skfem.ElementQuadS2,
    "quad9": skfem.ElementQuad2,
    "tetra": skfem.ElementTetP1,
    "tetra10": skfem.ElementTetP2,
    "hexahedron": skfem.ElementHex1,
    "hexahedron20": skfem.ElementHexS2,
    "hexahedron27": skfem.ElementHex2,
    "wedge": skfem.ElementWedge1,
    "wedge15": _QuadraticWedge,
    "pyramid": skfem.ElementHex1,  # whose upper face is collapsed to the apex
}


class ShapeFunctions(NamedTuple):
    """A cell's shape functions at some points.

    Attributes:
        values: Points by nodes.
        slopes: Points by nodes by reference axes.
    """

    values: Array
    slopes: Array


@cache
def _element(kind: str) -> tuple[Any, Array]:
    """The element, and for each of its shape functions the node of the cell that it belongs to."""
    element = _ELEMENTS[kind]()
    places = element.doflocs.copy()
    if kind == "pyramid":
        places[places[:, 2] == 1] = (0, 0, 1)
    return element, abs(places[:, None] - SHAPES[kind].nodes).sum(axis=2).argmin(axis=1)


def linear_kind(kind: str) -> str:
    """The shape that has only the corners of this one."""
    return kind.rstrip("0123456789")


def scikit_fem_facets(kind: str) -> list[Array]:
    """The corners of a cell's facets, in the order in which scikit-fem counts those."""
    element, nodes = _element(kind)
    return [nodes[facet] for facet in element.refdom.facets]


def shape_functions(kind: str, places: Array) -> ShapeFunctions:
    """At ``places``, which has a row of reference coordinates for each point."""
    shape = SHAPES[kind]
    values = np.zeros((len(places), len(shape.nodes)))
    slopes = np.zeros((*values.shape, shape.dimension))
    if not shape.dimension:
        return ShapeFunctions(values + 1, slopes)
    element, nodes = _element(kind)
    for i, node in enumerate(nodes):
        value, slope = element.lbasis(places.T, i)
        values[:, node] += value
        slopes[:, node] += np.transpose(slope)
    return ShapeFunctions(values, slopes)


@cache
def quadrature(kind: str, degree: int) -> tuple[Array, Array]:
    """Rows of reference coordinates and their weights, exact up to a polynomial ``degree``."""
    if not SHAPES[kind].dimension:
        return np.zeros((1, 0)), np.ones(1)
    if linear_kind(kind) == "wedge":  # scikit-fem's own rule for it has half the volume
        in_plane, areas = quadrature("triangle", degree)
        heights, lengths = quadrature("line", degree)
        products = [[*place, *height] for place in in_plane for height in heights]
        return np.array(products), np.outer(areas, lengths).ravel()
    places, weights = get_quadrature(_element(kind)[0].refdom, degree)
    return places.T, weights


class Sampled(NamedTuple):
    """Some cells of one kind at their quadrature points.

    Attributes:
        functions: The shape functions there, which are the same in every cell.
        points: Cells by points by axes.
        jacobians: Cells by points by axes by reference axes.
        weights: Of each point on the reference cell.
    """

    functions: ShapeFunctions
    points: Array
    jacobians: Array
    weights: Array

    def measures(self) -> Array:
        """The length or area that each point of a facet stands for."""
        metric = self.jacobians.swapaxes(2, 3) @ self.jacobians
        return np.sqrt(np.linalg.det(metric).clip(0)) * self.weights

    def determinants(self) -> Array:
        """Of the Jacobians of cells that fill their space."""
        if self.jacobians.shape[-1] < 3:
            return np.linalg.det(self.jacobians)
        a, b, c = np.moveaxis(self.jacobians, -1, 0)  # many times faster than LAPACK at this size
        return np.einsum("...a,...a->...", a, np.cross(b, c))

    def gradients(self) -> Array:
        """Of the shape functions in such cells: cells by nodes by points by axes."""
        if self.jacobians.shape[-1] < 3:
            inverses = np.linalg.inv(self.jacobians)
        else:
            a, b, c = np.moveaxis(self.jacobians, -1, 0)
            inverses = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=-2)
            inverses /= self.determinants()[:, :, None, None]
        return (self.functions.slopes @ inverses).swapaxes(1, 2)


def sample(kind: str, coordinates: Array, extra_degree: int = 0) -> Sampled:
    """With enough points for a mass matrix. ``coordinates`` is cells by nodes by axes."""
    linear = not SHAPES[kind].quadratic and kind != "pyramid"
    functions, weights = _at_quadrature_points(kind, (2 if linear else 4) + extra_degree)
    jacobians = np.tensordot(coordinates, functions.slopes, (1, 1)).transpose(0, 2, 1, 3)
    return Sampled(functions, functions.values @ coordinates, jacobians, weights)


@cache
def _at_quadrature_points(kind: str, degree: int) -> tuple[ShapeFunctions, Array]:
    places, weights = quadrature(kind, degree)
    return shape_functions(kind, places), weights


def nearest_places(kind: str, coordinates: Array, points: Array) -> Array:
    """For each cell, the reference coordinates at which it comes nearest to its point.

    They lie outside the reference cell if the point lies beside the cell.

    Args:
        kind: Of all the cells.
        coordinates: Cells by nodes by axes.
        points: One for each cell.
    """
    shape = SHAPES[kind]
    places = np.tile(np.mean(shape.corners, axis=0), (len(points), 1))
    for _ in range(_NEWTON_STEPS if shape.dimension else 0):
        values, slopes = shape_functions(kind, places)
        gaps = points - np.einsum("cn,cna->ca", values, coordinates)
        jacobians = np.einsum("cna,cnr->car", coordinates, slopes)
        normal = jacobians.swapaxes(1, 2) @ jacobians
        # The slight damping keeps the step finite at the apex of a pyramid or a collapsed cell.
        normal += 1e-14 * np.einsum("crr->c", normal)[:, None, None] * np.eye(shape.dimension)
        steps = np.linalg.solve(normal, jacobians.swapaxes(1, 2) @ gaps[:, :, None])[:, :, 0]
        places = (places + steps).clip(-1, 2)
        if abs(steps).max(initial=0) < _NEWTON_TOLERANCE:
            break
    return places


def contains(kind: str, coordinates: Array, points: Array) -> tuple[Array, Array]:
    """Whether each cell holds its point, and the values of its shape functions there."""
    places = nearest_places(kind, coordinates, points).clip(0, 1)
    simplex_axes = {"triangle": 2, "wedge": 2, "tetra": 3}.get(linear_kind(kind), 0)
    places[:, :simplex_axes] /= places[:, :simplex_axes].sum(axis=1, keepdims=True).clip(1)
    values = shape_functions(kind, places).values
    gaps = points - np.einsum("cn,cna->ca", values, coordinates)
    return abs(gaps).max(axis=1) <= _INSIDE * np.ptp(coordinates, axis=1).max(axis=1), values


def chunks(count: int, nodes: int) -> Iterator[slice]:
    """Parts of so many cells with so many nodes each, small enough to be worked on at once."""
    size = _ENTRIES // nodes**2
    return (slice(first, first + size) for first in range(0, count, size))
