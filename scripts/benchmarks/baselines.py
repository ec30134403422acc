"""What timings.py compares tbmor with. Each runs as a whole process, like tbmor.

python baselines.py scipy|pymor STEEL.mat OUTPUT.npz
"""

import sys
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import splu

Sparse = Any
OMEGAS = np.geomspace(1e-8, 1e2, 28)


def steel_profile(path: str) -> tuple[Sparse, Sparse, list[Sparse], Sparse, Sparse]:
    """E, A, N, B and C, with tbmor's constants and none of its machinery."""
    from tbmor.examples.steel_profile import assemble

    system = assemble(scipy.io.loadmat(path))
    E, A = (t.matrix.tocsc() for t in system.K)
    N = [t.matrix for N_j in system.N for t in N_j]
    return E, A, N, system.B.terms[0].matrix, system.C.terms[0].matrix


def directions(index: int, *sizes: int) -> list[Any]:
    """The ones that tbmor draws for the seed 0."""
    generator = np.random.default_rng([0, index])
    return [x / np.linalg.norm(x) for x in map(generator.random, sizes)]


def with_scipy(E: Sparse, A: Sparse, N: list[Sparse], B: Sparse, C: Sparse) -> dict[str, Any]:
    """The method stt as a plain script: splu at each point, a dense QR, and the projection."""
    columns = []
    for index, omega in enumerate(OMEGAS):
        (b,), lu = directions(index, B.shape[1]), splu(1j * omega * E - A)
        v1 = lu.solve(B @ b + 0j)
        v2 = lu.solve(sum(d * (N_j @ v1) for d, N_j in zip(b, N, strict=False)))
        columns += [v1.real, v1.imag, v2.real, v2.imag]
    V = np.linalg.qr(np.column_stack(columns))[0]
    square = {"E": E, "A": A} | {f"N{j}": N_j for j, N_j in enumerate(N, 1)}
    return {name: V.T @ (X @ V) for name, X in square.items()} | {"B": (B.T @ V).T, "C": C @ V}


def with_pymor(E: Sparse, A: Sparse, N: list[Sparse], B: Sparse, C: Sparse) -> dict[str, Any]:
    """Bitangential Hermite interpolation of the linear part at the 28 pairs: order 56."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.interpolation import LTIBHIReductor

    set_log_levels({"pymor": "ERROR"})
    model = LTIModel.from_matrices(A, B.toarray(), C.toarray(), E=E)
    sigma = np.outer(OMEGAS, [1j, -1j]).ravel()
    pairs = [directions(i // 2, B.shape[1], C.shape[0]) for i in range(len(sigma))]
    b, c = map(np.array, zip(*pairs, strict=True))
    rom = LTIBHIReductor(model).reduce(sigma, b, c)
    matrices = zip("ABCDE", rom.to_abcde_matrices(), strict=True)
    return {name: X.toarray() if sp.issparse(X) else X for name, X in matrices if X is not None}


if __name__ == "__main__":
    peer, source, target = sys.argv[1:]
    np.savez(target, **{"scipy": with_scipy, "pymor": with_pymor}[peer](*steel_profile(source)))
