"""A test for stability that needs no eigenvalue, and that one-sided projections keep."""

from itertools import product

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import hermitian
from tbmor.systems.admissible import enclosing
from tbmor.systems.coefficients import Monomial
from tbmor.systems.matrices import Array, dense, widen
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_ROUNDING = 1e-13  # of a matrix's norm: what projecting it leaves
_ENUMERATED = 6  # indefinite inputs, all of whose corners are tried


def dissipative(
    system: BilinearSystem, box: InputRange | None = None, *, delays: bool = True
) -> bool:
    """Whether a small K(s) is like sE − A with E = Eᴴ ≥ 0 and A + Aᴴ ≤ 0, or like s²M + sD + K
    with M = Mᴴ, K = Kᴴ and all three ≥ 0. With ``delays``, A must also outweigh the delayed terms.

    With a ``box``, this is proven of K − Σ u_j N_j for all u in it.
    """
    box = box and enclosing(system, box)
    terms = [(None, t) for t in system.K] + [
        (j, t) for j, F in enumerate(system.N) for t in F if box
    ]
    if system.structure == "general" or any(
        not isinstance(c := t.coefficient, Monomial) or not c.integral for _, t in terms
    ):
        return False
    parts: dict[float, dict[int | None, Array]] = {}  # by power, and by input
    for j, t in terms:
        c, power = t.monomial(), t.monomial().power
        A = c.scale * dense(t.matrix) * (1 if j is None else -1)
        if c.delay:  # 2 |xᴴ A y| ≤ xᴴ U Σ Uᴴ x + yᴴ V Σ Vᴴ y
            if not delays:
                continue
            U, sigma, Vh = la.svd(A * (box.amplitude[j] if box and j is not None else 1))
            j, A = None, -((U * sigma) @ hermitian(U) + (hermitian(Vh) * sigma) @ Vh) / 2
        parts.setdefault(power, {})[j] = parts.get(power, {}).get(j, 0) + widen(A)
    lossy = int(system.structure == "second-order")
    return max(parts) <= 1 + lossy and all(
        (power == lossy or all(map(_hermitian, by_input.values())))
        and _definite_over(by_input, box)
        for power, by_input in parts.items()
    )


def _definite_over(by_input: dict[int | None, Array], box: InputRange | None) -> bool:
    """Whether A + Σ u_j A_j is semidefinite. By convexity the corners decide, and a semidefinite
    A_j has its worst end. Of many others the modulus |A_j| stands in, which is sufficient.
    """
    base = by_input.get(None, 0 * next(iter(by_input.values())))
    size = la.norm(base, 1)
    free: list[Array] = []
    for j, A in by_input.items():
        if j is not None and box:
            own = la.norm(A, 1)
            size, low, high = size + box.amplitude[j] * own, box.low[j], box.high[j]
            if low == high or _definite(A, own):
                base = base + low * A
            elif _definite(-A, own):
                base = base + high * A
            else:
                base, free = base + (low + high) / 2 * A, [*free, (high - low) / 2 * A]
    for A in free[_ENUMERATED:]:
        values, vectors = la.eigh((A + hermitian(A)) / 2)
        base = base - (vectors * np.abs(values)) @ hermitian(vectors)
    corners = product(*((A, -A) for A in free[:_ENUMERATED]))
    return all(_definite(sum(corner, base), size) for corner in corners)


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
    return (
        bool(loss.any())
        and _hermitian(M)
        and all(_definite(A, la.norm(A, 1)) for A in (K, D, M, loss))
    )


def _hermitian(A: Array) -> bool:
    return bool(la.norm(A - hermitian(A), 1) <= _ROUNDING * la.norm(A, 1) * len(A))


def _definite(A: Array, size: float) -> bool:
    """Whether the Hermitian part is semidefinite, but for the rounding of a matrix of this size."""
    try:
        la.cholesky(A + hermitian(A) + (_ROUNDING * size + 1e-300) * np.eye(len(A)))
    except la.LinAlgError:
        return False
    return True
