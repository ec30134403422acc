"""Dense bilinear balanced truncation, the field's standard, as a baseline for first-order models.

The Gramians are the first four terms of the Volterra series, which diverges for many a range. So N
is scaled until the terms fall by a given ratio, and the caller tries several.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from tbmor.automatic.projections import project
from tbmor.systems.matrices import Array, dense
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

TERMS, RATIOS = 4, (0.1, 0.5, 0.9)
LEAF = 64  # rows; up to here LAPACK's own unblocked solver is the faster


def sylvester(S: Array, T: Array, F: Array) -> Array:
    """X with S X + X Tᵀ = F for real Schur forms, by halves, so that products do the work."""
    if max(F.shape) <= LEAF:
        X, scale, _ = la.lapack.dtrsyl(S, T, F, tranb="T")
        return X / scale
    if len(S) < len(T):
        return sylvester(T, S, F.T).T
    k = len(S) // 2
    k += bool(S[k, k - 1])  # not through a 2 × 2 block
    below = sylvester(S[k:, k:], T, F[k:])
    return np.vstack([sylvester(S[:k, :k], T, F[:k] - S[:k, k:] @ below), below])


def volterra_terms(A: Array, N: list[Array], B: Array) -> list[Array]:
    """P_1, P_2, … with A P_1 + P_1 Aᵀ = −B Bᵀ and A P_k + P_k Aᵀ = −Σ N_j P_{k−1} N_jᵀ."""
    T, U = la.schur(A)
    terms, load = [], B @ B.T
    for _ in range(TERMS):
        terms.append(U @ sylvester(T, T, -U.T @ load @ U) @ U.T)
        load = np.sum([0 * load, *(N_j @ terms[-1] @ N_j.T for N_j in N)], axis=0)
    return terms


def factor(terms: list[Array], ratio: float) -> Array:
    growth = max(np.trace(terms[-1]) / max(np.trace(terms[-2]), 1e-300), 1e-300)
    values, vectors = la.eigh(sum(P * (ratio / growth) ** k for k, P in enumerate(terms)))
    return vectors * np.sqrt(values.clip(0))


def balanced_truncations(
    system: BilinearSystem, box: InputRange, full_scales: Array, order: int
) -> Iterator[BilinearSystem]:
    """For the inputs about zero and about the middle of the range, and for each ratio."""
    system = system.in_memory().map(lambda _, t: dense(t.matrix))
    E = la.lu_factor(system.K(0, 1).real)
    A, B = (la.lu_solve(E, X.real) for X in (-system.K(0), system.B(0)))
    N = {j: la.lu_solve(E, N_j(0).real) for j, N_j in enumerate(system.N) if N_j}
    C = system.C(0).real / full_scales[:, None]
    for centre in (0 * box.low, (box.low + box.high) / 2):
        swing = np.maximum(box.high - centre, centre - box.low)
        shifted = A + sum(centre[j] * N_j for j, N_j in N.items())
        scaled = [swing[j] * N_j for j, N_j in N.items()]
        reach = volterra_terms(shifted, scaled, B * box.amplitude)
        sight = volterra_terms(shifted.T, [N_j.T for N_j in scaled], C.T)
        for ratio in RATIOS:
            P, Q = factor(reach, ratio), factor(sight, ratio)
            U, _, Vh = la.svd(Q.T @ P)
            V, W = P @ Vh[:order].T, la.lu_solve(E, Q @ U[:, :order], 1)
            yield project(system, la.qr(W, mode="economic")[0], la.qr(V, mode="economic")[0])
