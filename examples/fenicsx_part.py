"""From FEniCSx to a reduced model, in parallel: a steel bar with sprays on two of its sides.

    mpiexec -n 3 python -m mpi4py fenicsx_part.py [CELLS] [ROM.h5]

With T the temperature above the air's, c T' = div(k grad T) + q, and on the sides
k ∂T/∂ν = −α T + u_j (T_water − T). A clamp holds the edge of one end at T = 0.
The matrices go to tbmor as DOLFINx has spread them.
"""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

import tbmor

LENGTH, WIDTH = 0.2, 0.05  # metres
CAPACITY, CONDUCTIVITY, AIR, WATER = 3.8e6, 40.0, 10.0, -10.0
RANGE = [(0, 2000), (0, 2000), (0, 100)]
TOLERANCE = 1e-3

comm, cells = MPI.COMM_WORLD, int(sys.argv[1]) if sys.argv[1:] else 12
bar = mesh.create_box(
    comm, np.array([[0, 0, 0], [LENGTH, WIDTH, WIDTH]]), [4 * cells, cells, cells]
)
space = (getattr(fem, "functionspace", None) or fem.FunctionSpace)(bar, ("Lagrange", 1))
T, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(bar)

sides = [
    mesh.locate_entities_boundary(bar, 2, lambda p: np.isclose(p[0], 0)),
    mesh.locate_entities_boundary(bar, 2, lambda p: np.isclose(p[2], WIDTH)),
]
facets, numbers = np.concatenate(sides), np.repeat([0, 1], [len(side) for side in sides])
order = np.argsort(facets)
tags = mesh.meshtags(bar, 2, facets[order], numbers[order].astype(np.int32))
sprayed, dx, ds = ufl.Measure("ds", domain=bar, subdomain_data=tags), ufl.dx(bar), ufl.ds(bar)
edge = fem.locate_dofs_geometrical(space, lambda p: np.isclose(p[0], 0) & np.isclose(p[2], 0))
clamp = [fem.dirichletbc(PETSc.ScalarType(0), edge, space)]


def matrix(form):
    assembled = petsc.assemble_matrix(fem.form(form), bcs=clamp)
    assembled.assemble()
    return assembled


def vector(form):
    assembled = petsc.assemble_vector(fem.form(form))
    assembled.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
    petsc.set_bc(assembled, clamp)
    return assembled


def mean_over(region):
    """The vector whose product with T is its mean where ``region`` holds."""
    weights = vector(ufl.inner(ufl.conditional(region, 1.0, 0.0), v) * dx)
    weights.scale(1 / weights.sum())
    return weights


tip, middle = mean_over(x[0] > 0.75 * LENGTH), mean_over(abs(x[0] - LENGTH / 2) < LENGTH / 4)
system = tbmor.first_order(
    E=matrix(CAPACITY * ufl.inner(T, v) * dx),
    A=matrix(-CONDUCTIVITY * ufl.inner(ufl.grad(T), ufl.grad(v)) * dx - AIR * ufl.inner(T, v) * ds),
    N=[*(matrix(-ufl.inner(T, v) * sprayed(j)) for j in range(2)), None],
    B=[*(vector(ufl.inner(WATER, v) * sprayed(j)) for j in range(2)), tip],
    C=[tip, middle],
    inputs=["end spray [W/(m2.K)]", "top spray [W/(m2.K)]", "heater [W]"],
    outputs=["tip [K]", "middle [K]"],
)

rom = tbmor.reduce(system, input_range=RANGE, tolerance=TOLERANCE)
checked = tbmor.validate(system, rom, grid=8, input_range=RANGE)
if comm.rank == 0:
    print(f"{system.n:,} states to {rom.n}, with an error of {checked.err_range:.1e} of full scale")
    tbmor.save(rom, sys.argv[2] if sys.argv[2:] else "rom.h5")
