"""A test for stability that needs no eigenvalue, and that one-sided projections keep.

Write K(s) = Σ s^k K_k. A model is *dissipative* if every K_k has a semidefinite Hermitian part, and
all but one are Hermitian: the one that takes energy away. So it is like

    s E − A           with E = Eᴴ ≥ 0 and A + Aᴴ ≤ 0, or
    s² M + s D + K    with M = Mᴴ ≥ 0, K = Kᴴ ≥ 0 and D + Dᴴ ≥ 0.

Its energy then never grows by itself, and no pole lies right of the imaginary axis.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import hermitian
from tbmor.systems.admissible import enclosing
from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import Term
from tbmor.systems.matrices import TINY, Array, dense, widen
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_ROUNDING = 1e-13  # of a matrix's norm: what projecting it leaves
_ENUMERATED = 6  # indefinite inputs, all of whose corners are tried
_LOSSY_POWER = {"first-order": 0, "time-delay": 0, "second-order": 1}


@dataclass
class _Affine:
    """The matrix that goes with one power of s: Σ constant + Σ_j u_j · Σ by_input[j]."""

    constant: list[Array] = field(default_factory=list)
    by_input: dict[int, list[Array]] = field(default_factory=lambda: defaultdict(list))


def dissipative(
    system: BilinearSystem, box: InputRange | None = None, *, delays: bool = True
) -> bool:
    """Whether a small model is provably dissipative.

    Args:
        system: The model.
        box: With a range, this is proven of K − Σ u_j N_j for all u in it.
        delays: Whether the losses must also outweigh the delayed terms, or those are left out.
    """
    if system.structure not in _LOSSY_POWER:
        return False
    lossy_power = _LOSSY_POWER[system.structure]
    if box is not None:
        if not all(_has_whole_power(t) for N_j in system.N for t in N_j):
            return False
        box = enclosing(system, box)
    by_power = _by_power(system, box, delays=delays)
    if max(by_power) > lossy_power + 1:
        return False
    for power, affine in by_power.items():
        constant = _sum(affine.constant) if affine.constant else np.zeros((system.n, system.n))
        by_input = {j: _sum(matrices) for j, matrices in affine.by_input.items()}
        stores_energy = power != lossy_power
        if stores_energy and not all(_is_hermitian(A) for A in (constant, *by_input.values())):
            return False
        if not _is_semidefinite_over(box, constant, by_input):
            return False
    return True


def energy_ignores_inputs(system: BilinearSystem) -> bool:
    """Whether the bilinear terms of a dissipative model change only its losses, as dampers and
    films do. It is then stable however its inputs switch. A spring that switches can add energy.
    """
    lossy_power = _LOSSY_POWER[system.structure]
    return all(t.monomial().power == lossy_power for N_j in system.N for t in N_j)


def hysteretic(system: BilinearSystem) -> bool:
    """Whether a small second-order model is dissipative but for a stiffness K + iH with H ≥ 0.

    That describes damping at positive frequencies, and has no meaning in time.
    """
    if system.structure != "second-order":
        return False
    K, D, M = (dense(system.K(0, order)) for order in range(3))
    H = (K - hermitian(K)) / 2j
    if _norm(H) <= _ROUNDING * len(K) * _norm(K):
        return False
    H = H * np.sign(np.trace(H).real)  # some programs take exp(−iωt)
    if not H.any() or not _is_hermitian(M):
        return False
    return all(_is_semidefinite(A, _norm(A)) for A in (K, D, M, H))


def _has_whole_power(t: Term) -> bool:
    return isinstance(t.coefficient, Monomial) and t.coefficient.integral


def _by_power(
    system: BilinearSystem, box: InputRange | None, *, delays: bool
) -> dict[float, _Affine]:
    """K − Σ u_j N_j by the powers of s, with the worst that a delayed term can do in its place."""
    by_power: dict[float, _Affine] = defaultdict(_Affine)
    for t in system.K:
        c = t.monomial()
        if not c.delay:
            by_power[c.power].constant.append(_matrix(t, 1.0))
        elif delays:
            by_power[c.power].constant.append(_worst_of_delayed(_matrix(t, 1.0)))
    if box is None:
        return by_power
    for j, N_j in enumerate(system.N):
        for t in N_j:
            c = t.monomial()
            if not c.delay:
                by_power[c.power].by_input[j].append(_matrix(t, -1.0))
            elif delays:
                by_power[c.power].constant.append(_worst_of_delayed(_matrix(t, box.amplitude[j])))
    return by_power


def _matrix(t: Term, factor: float) -> Array:
    scale = complex(factor * t.monomial().scale)
    return widen((scale if scale.imag else scale.real) * dense(t.matrix))


def _sum(matrices: list[Array]) -> Array:
    return sum(matrices[1:], matrices[0])


def _worst_of_delayed(A: Array) -> Array:
    """With A = U Σ Vᴴ, 2 |xᴴ A y| ≤ xᴴ U Σ Uᴴ x + yᴴ V Σ Vᴴ y for the delayed state y."""
    U, sigma, Vh = la.svd(A)
    return -((U * sigma) @ hermitian(U) + (hermitian(Vh) * sigma) @ Vh) / 2


def _is_semidefinite_over(
    box: InputRange | None, constant: Array, by_input: dict[int, Array]
) -> bool:
    """Whether constant + Σ u_j by_input[j] is semidefinite for all u in the box.

    By convexity the corners decide. A semidefinite term is worst at one end of its input's range.
    The corners of a few other terms are tried. For any further term A its modulus √(A²) is
    subtracted, which is sufficient but not necessary.
    """
    size = _norm(constant)
    if box is None:
        return _is_semidefinite(constant, size)
    # A term may be a small remnant of what was projected. Together they may be this much wrong.
    slack = size / max(len(by_input), 1)
    worst = constant
    swings = []
    for j, A in by_input.items():
        low = box.low[j]
        high = box.high[j]
        own_size = _norm(A)
        size += box.amplitude[j] * own_size
        if low == high or _is_semidefinite(A, own_size + slack / (high - low)):
            value = low
        elif _is_semidefinite(-A, own_size + slack / (high - low)):
            value = high
        else:
            value = (low + high) / 2
            swings.append((high - low) / 2 * A)
        if value:
            worst = worst + value * A
    if swings and not _is_semidefinite(worst, size):  # the middle is a cheap refutation
        return False
    for A in swings[_ENUMERATED:]:
        worst = worst - _modulus(A)
    corners = product(*((A, -A) for A in swings[:_ENUMERATED]))
    return all(_is_semidefinite(sum(corner, worst), size) for corner in corners)


def _modulus(A: Array) -> Array:
    """Of the Hermitian part: the same eigenvectors, with the moduli of the eigenvalues."""
    values, vectors = la.eigh((A + hermitian(A)) / 2)
    return (vectors * abs(values)) @ hermitian(vectors)


def _norm(A: Array) -> float:
    return float(la.norm(A, 1, check_finite=False))


def _is_hermitian(A: Array) -> bool:
    return _norm(A - hermitian(A)) <= _ROUNDING * _norm(A) * len(A)


def _is_semidefinite(A: Array, size: float) -> bool:
    """Whether the Hermitian part is so, but for the rounding of a matrix of this size."""
    shifted = A + hermitian(A)
    np.fill_diagonal(shifted, shifted.diagonal() + _ROUNDING * size + TINY)
    (cholesky,) = la.get_lapack_funcs(("potrf",), (shifted,))
    factor, failed_at = cholesky(shifted.T, lower=True, clean=False, overwrite_a=True)
    return failed_at == 0 and bool(np.isfinite(factor.diagonal()).all())
