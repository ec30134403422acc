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
    lossy = 1 if system.structure == "second-order" else 0  # the term that may have a skew part
    for power, A in by_power.items():
        margin = _ROUNDING * la.norm(A, 1) + 1e-300
        if power != lossy and la.norm(A - hermitian(A), 1) > margin * len(A):
            return False
        try:
            la.cholesky(A + hermitian(A) + margin * np.eye(len(A)))
        except la.LinAlgError:
            return False
    return True
