"""What timings.py compares tbmor with. Each runs as a whole process, like tbmor.

python baselines.py expert STEEL.mat OUTPUT.npz
mpiexec -n 2 python baselines.py solves STEEL.mat POINTS     prints the seconds that they take
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

Sparse = Any
BAND, ORDER = (1e-8, 1e2), 112
SHIFTS = 16  # of the expert: three in two decades


def steel_profile(path: str) -> tuple[Sparse, Sparse, list[Sparse], Sparse, Sparse]:
    """E, A, N, B and C, with tbmor's constants and none of its machinery."""
    from tbmor.examples.steel_profile import assemble

    system = assemble(scipy.io.loadmat(path))
    E, A = (t.matrix.tocsc() for t in system.K)
    N = [t.matrix for N_j in system.N for t in N_j]
    return E, A, N, system.B.terms[0].matrix, system.C.terms[0].matrix


def solutions(E: Sparse, A: Sparse, B: Sparse, C: Sparse, shifts: Any) -> Iterator[Any]:
    """(σE − A)⁻¹ [B, Cᵀ] at real points, by MUMPS's Cholesky factors with one analysis."""
    from petsc4py import PETSc

    def matrix(shift: float) -> Any:
        K = (shift * E - A).tocsr()
        return PETSc.Mat().createAIJ(K.shape, csr=(K.indptr, K.indices, K.data), comm=own)

    own, loads = PETSc.COMM_SELF, np.asfortranarray(sp.hstack([B, C.T]).toarray())
    right, K = PETSc.Mat().createDense(loads.shape, array=loads, comm=own), matrix(1.0)
    K.setOption(PETSc.Mat.Option.SPD, True)
    X, pc = right.duplicate(), PETSc.PC().create(own)
    pc.setOperators(K)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    pc.getFactorMatrix().setMumpsIcntl(7, 2)  # AMF, which tbmor takes too
    for shift in shifts:
        matrix(shift).copy(K, PETSc.Mat.Structure.SUBSET)
        pc.setUp()
        pc.getFactorMatrix().matSolve(right, X)
        yield X.getDenseArray()


def with_expert(E: Sparse, A: Sparse, N: list[Sparse], B: Sparse, C: Sparse) -> dict[str, Any]:
    """Rational Krylov at real points for both sides, one SVD, and a Galerkin projection."""
    shifts = np.geomspace(*BAND, SHIFTS)
    columns = np.hstack([X / la.norm(X, axis=0) for X in solutions(E, A, B, C, shifts)])
    V = la.svd(columns, full_matrices=False, overwrite_a=True, check_finite=False)[0]
    V = np.ascontiguousarray(V[:, :ORDER])
    square = {"E": E, "A": A} | {f"N{j}": N_j for j, N_j in enumerate(N, 1)}
    return {name: V.T @ (X @ V) for name, X in square.items()} | {"B": (B.T @ V).T, "C": C @ V}


def bare_solves(path: str, count: int) -> None:
    """Each rank takes its share of the points, and nothing else is timed."""
    from mpi4py import MPI

    (E, A, _, B, C), world = steel_profile(path), MPI.COMM_WORLD
    world.barrier()
    start = time.perf_counter()
    for _ in solutions(E, A, B, C, np.geomspace(*BAND, count)[world.rank :: world.size]):
        pass
    world.barrier()
    if not world.rank:
        print(time.perf_counter() - start)


if __name__ == "__main__":
    peer, source, target = sys.argv[1:]
    if peer == "solves":
        bare_solves(source, int(target))
    else:
        np.savez(target, **with_expert(*steel_profile(source)))
