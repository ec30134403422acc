"""Cells of a mesh as scikit-fem's isoparametric elements, and integrals over them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.systems.matrices import Array, Sparse
from tbmor.systems.mesh import SHAPES

try:
    import skfem
except ImportError:
    raise InputError(
        '[model.heat] needs scikit-fem; in the clone, run pip install ".[heat]"'
    ) from None

_ELEMENTS = {  # the mesh, and the element
    "line": ("Line", "LineP1"),
    "line3": ("Line", "LineP2"),
    "triangle": ("Tri", "TriP1"),
    "triangle6": ("Tri", "TriP2"),
    "quad": ("Quad", "Quad1"),
    "quad8": ("Quad", "QuadS2"),
    "quad9": ("Quad", "Quad2"),
    "tetra": ("Tet", "TetP1"),
    "tetra10": ("Tet", "TetP2"),
    "hexahedron": ("Hex", "Hex1"),
    "hexahedron20": ("Hex", "HexS2"),
    "hexahedron27": ("Hex", "Hex2"),
}
_FACETS = {"QuadS2": "LineP2", "HexS2": "QuadS2"}  # where scikit-fem does not know them
_ENTRIES = 2_000_000  # of the element matrices that are assembled at a time
_NEWTON = 12  # steps that find a point in a distorted cell
_INSIDE = 1e-6  # of a cell's size: how far outside it a probe may lie


@cache
def element_of(kind: str) -> tuple[Any, Array]:
    """The element, and for each of its shape functions the cell's node."""
    if kind not in _ELEMENTS:
        raise InputError(f"the mesh has cells of the type {kind}; known are {', '.join(_ELEMENTS)}")
    element = getattr(skfem, f"Element{_ELEMENTS[kind][1]}")()
    return element, abs(element.doflocs[:, None] - SHAPES[kind].nodes).sum(axis=2).argmin(axis=1)


class Cells:
    """Some cells of one kind. ``nodes`` has the mesh's node for each of their unknowns."""

    def __init__(self, points: Array, kind: str, cells: Array) -> None:
        self.element, order = element_of(kind)
        self._size, cells, shape = len(points), cells[:, order], SHAPES[kind]
        corners, t = np.unique(cells[:, : len(shape.corners)].T, return_inverse=True)
        linear, t = getattr(skfem, f"Mesh{_ELEMENTS[kind][0]}1"), t.reshape(-1, len(cells))
        self.mesh = linear(np.ascontiguousarray(points[corners].T), t, sort_t=False)
        dofs = skfem.Dofs(self.mesh, self.element)
        self.nodes = np.zeros(dofs.N, cells.dtype)
        self.nodes[dofs.element_dofs] = cells.T
        if shape.means and shape.dimension > 1:  # the sides may be curved
            curved = _curved(*_ELEMENTS[kind])
            self.mesh = curved(np.ascontiguousarray(points[self.nodes].T), t, sort_t=False)
        self._degree = 2 * (1 + bool(shape.means))

    def _spread(self, matrix: Any) -> Sparse:
        entries = matrix.tocoo()
        places = self.nodes[entries.row], self.nodes[entries.col]
        return sp.csr_matrix((entries.data, places), (self._size,) * 2)

    def matrices(self, conductivity: Array, capacity: Array) -> tuple[Sparse, Sparse]:
        """K and E, for each cell's conductivities along the axes and its capacity."""
        basis = skfem.Basis(self.mesh, self.element, intorder=self._degree)
        k, c = conductivity.T[:, :, None], capacity[:, None]
        K = skfem.BilinearForm(lambda u, v, _: np.einsum("i...,i...->...", k * u.grad, v.grad))
        E = skfem.BilinearForm(lambda u, v, _: c * u * v)
        return self._spread(K.assemble(basis)), self._spread(E.assemble(basis))

    def volumes(self) -> Array:
        """The integral of each node's shape function."""
        basis = skfem.Basis(self.mesh, self.element, intorder=self._degree)
        return np.bincount(self.nodes, skfem.LinearForm(lambda v, _: v).assemble(basis), self._size)

    def surface(self, facet: int) -> Sparse:
        """The mass matrix of this facet of each cell."""
        facets = self.mesh.t2f[facet]
        basis = skfem.FacetBasis(self.mesh, self.element, facets=facets, intorder=self._degree)
        return self._spread(skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis))

    def orientations(self) -> Array:
        """Each cell's sign of the Jacobian; 0 unless that is one and the same throughout."""
        X = skfem.quadrature.get_quadrature(self.element, self._degree)[0]
        mapping = skfem.MappingAffine if self.mesh.affine else skfem.MappingIsoparametric
        with np.errstate(all="ignore"):
            own = mapping(self.mesh) if self.mesh.affine else mapping(self.mesh, self.element)
            J = own.detDF(X) if self.mesh.affine else np.linalg.det(own.DF(X).transpose(2, 3, 0, 1))
        return (J > 0).all(axis=1) * 1 - (J < 0).all(axis=1)

    def weights_at(self, point: Array) -> Array | None:
        """The value of each node's shape function at a point, if that is in the first cell."""
        mapping = self.mesh.mapping()
        X, first = self.element.doflocs.mean(axis=0)[:, None], np.array([0])
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON):
                gap = point - mapping.F(X, first)[:, 0, 0]
                X = X + mapping.invDF(X, first)[:, :, 0, 0] @ gap[:, None]
        simplex = len(self.mesh.t) == len(point) + 1
        if not (X.min() >= -_INSIDE and (X.sum() if simplex else X.max()) <= 1 + _INSIDE):
            return None
        dofs = skfem.Dofs(self.mesh, self.element).element_dofs[:, 0]
        values = [self.element.lbasis(X, i)[0].item() for i in range(len(dofs))]
        return np.bincount(self.nodes[dofs], values, self._size)


@cache
def _curved(shape: str, name: str) -> type:
    linear, element = getattr(skfem, f"Mesh{shape}1"), getattr(skfem, f"Element{name}")
    fields = {"elem": element, "affine": False, "__annotations__": {"elem": type, "affine": bool}}
    if name in _FACETS:
        fields["bndelem"] = getattr(skfem, f"Element{_FACETS[name]}")()
    return dataclass(repr=False)(type("Curved", (linear,), fields))


def chunks(count: int, nodes: int) -> Iterator[slice]:
    """Of so many cells with so many nodes each."""
    size = _ENTRIES // nodes**2
    return (slice(first, first + size) for first in range(0, count, size))
