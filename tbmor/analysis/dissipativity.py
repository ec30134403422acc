"""A test for stability that needs no eigenvalue, and that one-sided projections keep."""

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import hermitian
from tbmor.systems.matrices import Array, dense
from tbmor.systems.system import BilinearSystem

_ROUNDING = 1e-13  # of a matrix's norm: what projecting it leaves


def dissipative(system: BilinearSystem, *, delays: bool = True) -> bool:
    """Whether a small K(s) is like sE − A with E = Eᴴ ≥ 0 and A + Aᴴ ≤ 0, or like s²M + sD + K
    with M = Mᴴ, K = Kᴴ and all three ≥ 0. With ``delays``, A must also outweigh the delayed terms.
    """
    if system.structure == "general":
        return False
    by_power: dict[float, Array] = {}
    for t in system.K:
        c, A = t.monomial(), dense(t.matrix)
        if not c.delay:
            by_power[c.power] = by_power.get(c.power, 0) + c.scale * A
        elif delays:  # 2 |xᴴ A y| ≤ xᴴ U Σ Uᴴ x + yᴴ V Σ Vᴴ y
            U, sigma, Vh = la.svd(c.scale * A)
            bound = (U * sigma) @ hermitian(U) + (hermitian(Vh) * sigma) @ Vh
            by_power[0] = by_power.get(0, 0) - bound / 2
    return _definite(by_power, lossy=int(system.structure == "second-order"))


def hysteretic(system: BilinearSystem) -> bool:
    """Whether a small second-order model is dissipative but for a stiffness K + iH with H ≥ 0.

    That describes damping at positive frequencies, and has no meaning in time.
    """
    if system.structure != "second-order":
        return False
    K, D, M = (dense(system.K(0, k)) for k in range(3))
    loss = (K - hermitian(K)) / 2j
    if la.norm(loss, 1) <= _ROUNDING * len(K) * la.norm(K, 1):
        return False
    loss = loss * np.sign(np.trace(loss).real)  # some programs take exp(−iωt)
    return bool(loss.any()) and _definite({0: K + hermitian(K), 1: D, 2: M, 3: loss}, lossy=1)


def _definite(by_power: dict[float, Array], lossy: int) -> bool:
    """Whether all are semidefinite, and all but the ``lossy`` one Hermitian."""
    for power, A in by_power.items():
        margin = _ROUNDING * la.norm(A, 1) + 1e-300
        if power != lossy and la.norm(A - hermitian(A), 1) > margin * len(A):
            return False
        try:
            la.cholesky(A + hermitian(A) + margin * np.eye(len(A)))
        except la.LinAlgError:
            return False
    return True
