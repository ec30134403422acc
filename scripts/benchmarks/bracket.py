#!/usr/bin/env python3
"""Write a 3-D finite element model, from scikit-fem: a cooled steel bracket with a copper insert.

    bracket.py NODES MODEL.h5

The mesh is a Delaunay one of scattered points, and the units are SI. The inputs are the film
coefficients of water at the bore, the foot and the top, from 0 to 5,000 W/(m² K), and a heater in
the insert, in watts. The outputs are four temperatures above that of the air.
"""

import sys
from typing import Any

from launch import in_project_environment

SIZE = (0.2, 0.1, 0.12)  # metres
CONDUCTIVITY, CAPACITY = (40.0, 390.0), (3.8e6, 3.4e6)  # of the steel and the copper
AIR, WATER = 10.0, -10.0  # a film coefficient; a temperature
SENSORS = ((0.16, 0.05, 0.02), (0.03, 0.05, 0.11), (0.1, 0.0, 0.04), (0.0, 0.1, 0.0))


def in_bore(x: Any, margin: float = 1.0) -> Any:
    return (x[1] - 0.05) ** 2 + (x[2] - 0.085) ** 2 < (0.02 * margin) ** 2


def in_part(x: Any) -> Any:
    return ((x[0] < 0.06) | (x[2] < 0.04)) & ~in_bore(x)


def in_insert(x: Any) -> Any:
    return (abs(x[0] - 0.15) < 0.03) & (abs(x[1] - 0.05) < 0.03) & (x[2] > 0.015)


def mesh_of(nodes: int) -> Any:
    import numpy as np
    from scipy.spatial import Delaunay
    from skfem import MeshTet

    h = (2 * 0.5 * np.prod(SIZE) / nodes) ** (1 / 3)  # two lattices, in half of the box
    corners = np.stack(np.meshgrid(*(np.arange(0, side + h, h) for side in SIZE))).reshape(3, -1)
    points = np.hstack([corners, corners + h / 2])
    points += np.random.default_rng(0).uniform(-0.15 * h, 0.15 * h, points.shape)
    points = points[:, (points[0] < 0.06 + 2 * h) | (points[2] < 0.04 + 2 * h)]
    cells = Delaunay(points.T).simplices.T
    x = points[:, cells]
    centres = x.mean(axis=1)
    volumes = np.abs(np.linalg.det((x[:, 1:] - x[:, :1]).T)) / 6
    inside = ((centres > h / 4) & (centres < np.c_[list(SIZE)] - h / 4)).all(axis=0)
    cells = cells[:, inside & in_part(centres) & (volumes > 1e-3 * h**3)]
    used, cells = np.unique(cells, return_inverse=True)
    return MeshTet(np.ascontiguousarray(points[:, used]), cells.reshape(4, -1))


def build(nodes: int) -> Any:
    import numpy as np
    import scipy.sparse as sp
    from skfem import Basis, BilinearForm, ElementTetP1, FacetBasis, LinearForm
    from skfem.helpers import dot, grad

    import tbmor

    mesh, element = mesh_of(nodes), ElementTetP1()
    body, mass = Basis(mesh, element), BilinearForm(lambda u, v, _: u * v)
    copper = in_insert(mesh.p[:, mesh.t].mean(axis=1))[:, None] * np.ones(len(body.W), int)
    E = BilinearForm(lambda u, v, w: w.c * u * v).assemble(body, c=np.take(CAPACITY, copper))
    S = BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v))).assemble(
        body, k=np.take(CONDUCTIVITY, copper)
    )
    facets = mesh.boundary_facets()
    x = mesh.p[:, mesh.facets[:, facets]].mean(axis=1)
    air, *wet = (
        mass.assemble(FacetBasis(mesh, element, facets=facets[side]))
        for side in (slice(None), in_bore(x, 1.3), x[2] < 0.005, x[2] > 0.113)
    )
    heater = LinearForm(lambda v, w: w.c * v).assemble(body, c=1.0 * copper)
    B = np.column_stack([*(WATER * M @ np.ones(body.N) for M in wet), heater / heater.sum()])
    nearest = [np.argmin(np.linalg.norm(mesh.p.T - place, axis=1)) for place in SENSORS]
    C = sp.identity(body.N, format="csr")[nearest]
    N = [*(-M for M in wet), None]
    return tbmor.first_order(E=E, A=-S - AIR * air, N=N, B=sp.csr_matrix(B), C=C)


if __name__ == "__main__":
    if len(sys.argv) != 3 or not sys.argv[1].isdecimal():
        sys.exit(__doc__)
    in_project_environment("benchmarks")
    import tbmor

    tbmor.save(build(int(sys.argv[1])), sys.argv[2])
