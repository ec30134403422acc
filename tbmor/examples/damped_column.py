"""A steel column with two adjustable dampers, as a 3-D solid of trilinear hexahedra.

It is 1 m high, 0.12 m by 0.08 m across, and clamped at its foot. Two forces push along two edges of
its top, in x and in y, so that each twists the column too. Each damper holds a cross-section
against the ground: one in x at half the height, and one in y at three quarters. The outputs are the
displacements of the edge that is opposite the forces: two at the top, and one at half the height.

The unknowns are the three displacements of each node above the foot, layer by layer.
"""

from itertools import product

import numpy as np
import scipy.sparse as sp

from tbmor.examples.scenario import Scenario, banded, tabulated
from tbmor.systems.matrices import Array, Deferred, Sparse
from tbmor.systems.structures import second_order
from tbmor.systems.system import BilinearSystem

_SIDES = np.array([0.12, 0.08, 1.0])  # m
_YOUNG = 210e9  # Pa
_POISSON = 0.3
_DENSITY = 7850.0  # kg/m³
_RAYLEIGH = (4.0, 2e-5)  # about 1% of critical damping for the lowest modes
_FORCE = 1e3  # N
_DAMPER = 2e4  # N s/m, which gives the lowest modes 15% of critical damping or more
_CORNERS = np.array(list(product((0, 1), repeat=3)))  # of an element
_SLAB = 20_000  # elements that are assembled at a time


def _input(t: float) -> Array:
    """Forces near the two lowest resonances, and dampers that come in halfway."""
    damper = _DAMPER * (1 + np.tanh((t - 0.05) / 0.002)) / 2
    return np.array([_FORCE * np.sin(630 * t), _FORCE * np.sin(420 * t), damper, damper])


SCENARIO = Scenario(
    band=(10.0, 5e3),
    u=_input,
    end=0.1,
    step=5e-5,
    input_range=((-_FORCE, _FORCE), (-_FORCE, _FORCE), (0.0, _DAMPER), (0.0, _DAMPER)),
)


def build(size: int = 6_000) -> BilinearSystem:
    grid = _Grid(size)
    stiffness, mass = _element_matrices(_SIDES / grid.cells)
    top = grid.cells[2]
    middle = (top + 1) // 2

    def loads(i: Array, j: Array) -> Array:
        x, y, _ = grid.position(i)
        in_x = grid.mean(i, top, 0) * (y == 0) * (grid.cells[1] + 1)
        in_y = grid.mean(i, top, 1) * (x == 0) * (grid.cells[0] + 1)
        return in_x * (j == 0) + in_y * (j == 1)

    def sensors(k: Array, i: Array) -> Array:
        last_nodes = grid.per_layer * np.array([top, top, middle]) - 1  # of those layers
        return i == (3 * last_nodes + [0, 1, 0])[k]

    def damper(layer: int, direction: int) -> Deferred:
        return banded(grid.n, lambda i: {0: -grid.mean(i, layer, direction)})

    return second_order(
        M=grid.assembled(mass),
        D=grid.assembled(_RAYLEIGH[0] * mass + _RAYLEIGH[1] * stiffness),
        K=grid.assembled(stiffness),
        Nv=[None, None, damper(middle, 0), damper((3 * top + 2) // 4, 1)],
        B=tabulated((grid.n, 4), loads),
        Cp=tabulated((3, grid.n), sensors),
        inputs=["F_x [N]", "F_y [N]", "c_x [N.s/m]", "c_y [N.s/m]"],
        outputs=["top_x [m]", "top_y [m]", "middle_x [m]"],
    )


class _Grid:
    """Nearly cubic elements, so many that there are about ``size`` unknowns."""

    def __init__(self, size: int) -> None:
        edge = (3 * _SIDES.prod() / size) ** (1 / 3)
        across = np.maximum(np.round(_SIDES[:2] / edge - 0.7).astype(int), 1)
        self.per_layer = int(np.prod(across + 1))
        self.cells = np.r_[across, max(round(size / (3 * self.per_layer)), 2)]
        self.n = 3 * self.per_layer * int(self.cells[2])

    def position(self, i: Array) -> tuple[Array, Array, Array]:
        """The node of each unknown, counted along x, along y and in layers from the foot."""
        layer, within = np.divmod(i // 3, self.per_layer)
        y, x = np.divmod(within, self.cells[0] + 1)
        return x, y, layer + 1

    def mean(self, i: Array, layer: int, direction: int) -> Array:
        """The weight of each unknown in the mean displacement of a layer's nodes."""
        return ((self.position(i)[2] == layer) & (i % 3 == direction)) / self.per_layer

    def assembled(self, element: Array) -> Deferred:
        """The sum over all elements, of which a block needs only those that touch its rows."""
        at, to = np.nonzero(element)
        in_a_layer = int(self.cells[0] * self.cells[1])

        def block(rows: range, columns: range) -> Sparse:
            shape = (len(rows), len(columns))
            first = rows.start // (3 * self.per_layer) * in_a_layer
            layers = min((rows.stop - 1) // (3 * self.per_layer) + 2, self.cells[2])
            total = sp.csr_matrix(shape)
            for start in range(first, layers * in_a_layer, _SLAB):
                unknowns = self._unknowns(np.arange(start, min(start + _SLAB, layers * in_a_layer)))
                i = unknowns[:, at] - rows.start
                j = unknowns[:, to] - columns.start
                kept = (i >= 0) & (i < shape[0]) & (j >= 0) & (j < shape[1])
                values = np.broadcast_to(element[at, to], kept.shape)[kept]
                total += sp.csr_matrix((values, (i[kept], j[kept])), shape)
            return total

        return Deferred((self.n, self.n), block)

    def _unknowns(self, elements: Array) -> Array:
        """The 24 unknowns of each element. Those at the foot are negative."""
        z, y, x = np.unravel_index(elements, tuple(self.cells[::-1]))
        strides = np.array([1, self.cells[0] + 1, self.per_layer])
        nodes = (np.column_stack([x, y, z - 1]) @ strides)[:, None] + _CORNERS @ strides
        return (3 * nodes[:, :, None] + np.arange(3)).reshape(-1, 24)


def _element_matrices(edges: Array) -> tuple[Array, Array]:
    """The stiffness and the mass of a box, by Gauss's rule with two points along each edge."""
    shear = _YOUNG / (2 * (1 + _POISSON))
    lame = 2 * shear * _POISSON / (1 - 2 * _POISSON)
    signs = 2 * _CORNERS - 1
    weight = edges.prod() / 8
    stiffness = np.zeros((8, 3, 8, 3))
    mass = np.zeros((8, 8))
    for point in signs / np.sqrt(3):
        factors = (1 + signs * point) / 2
        shapes = factors.prod(axis=1)
        slopes = shapes[:, None] / factors * signs / edges
        stiffness += weight * lame * np.einsum("ai,bj->aibj", slopes, slopes)
        stiffness += weight * shear * np.einsum("aj,bi->aibj", slopes, slopes)
        stiffness += weight * shear * np.einsum("ak,bk,ij->aibj", slopes, slopes, np.eye(3))
        mass += weight * _DENSITY * np.outer(shapes, shapes)
    return stiffness.reshape(24, 24), np.kron(mass, np.eye(3))
