"""Two-sided projections, for models whose stability a one-sided one does not keep."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from tbmor.automatic.search.starts import gram_factor
from tbmor.automatic.search.target import Candidate, Target
from tbmor.engines.team import hermitian
from tbmor.systems.coefficients import Monomial
from tbmor.systems.matrices import Array, widen
from tbmor.systems.system import BilinearSystem

_ROUNDING = 1e-10
_WELL_CONDITIONED = 1e12


def dissipative(system: BilinearSystem) -> bool:
    """Whether K(s), delays aside, is like sE − A with E = Eᴴ ≥ 0 and A + Aᴴ ≤ 0, or like
    s²M + sD + K with M = Mᴴ, K = Kᴴ and all three ≥ 0. One-sided projections stay so.
    """
    by_power: dict[float, Array] = {}
    for t in system.K:
        if isinstance(c := t.coefficient, Monomial) and not c.delay:
            by_power[c.power] = by_power.get(c.power, 0) + c.scale * t.matrix
    lossy = 1 if system.structure == "second-order" else 0  # the term that may have a skew part
    for power, A in by_power.items():
        margin = _ROUNDING * la.norm(A, 1)
        if power != lossy and la.norm(A - hermitian(A), 1) > margin:
            return False
        if la.eigvalsh(A + hermitian(A))[0] < -margin:
            return False
    return system.structure != "general"


def balanced(target: Target) -> Callable[[int], Candidate]:
    """Balanced truncation to any order. The Gramians are sums over the grid, weighted for the
    relative error.
    """
    full, K, omegas = target.sampled, target.system.K, target.grid.omegas
    widths = np.gradient(omegas) if len(omegas) > 1 else np.ones(1)
    slopes = np.abs([[t.weight(1j * w, 1) for t in K] for w in omegas]) * widths[:, None]
    norms = [la.norm(t.matrix, 1) for t in K]
    mass = int(np.argmax((slopes * norms).max(axis=0)))  # the term that varies most with s
    scales = np.sqrt(slopes[:, mass] / target.size1)[:, None, None]
    P, Q = (gram_factor(stack * scales, target.real) for stack in (full.X, full.Z))
    U, _, Vh = la.svd(hermitian(Q) @ K.terms[mass].matrix @ P, lapack_driver="gesvd")
    V, W = _orthonormal(P @ hermitian(Vh)), _orthonormal(Q @ U)
    return lambda order: target.candidate(V[:, :order], W[:, :order])


def stable_part(target: Target, candidate: Candidate) -> Candidate:
    """A first-order candidate without its unstable modes, which are often spurious and weak."""
    pencil = _pencil(candidate.sampled.system)
    if pencil is None or not candidate.unstable:
        return candidate
    E, F = pencil
    output = "real" if target.real else "complex"
    try:
        (_, right, count), (_, left, again) = (
            la.schur(X, output, sort="lhp") for X in (F, hermitian(F))
        )
    except la.LinAlgError:  # the eigenvalues are too close to be reordered
        return candidate
    if not 0 < count == again:
        return candidate
    W = candidate.W @ la.solve(hermitian(E), left[:, :count])
    return target.candidate(candidate.V @ right[:, :count], _orthonormal(W))


def in_lyapunov_norm(target: Target, V: Array) -> Candidate | None:
    """The projection onto V that is orthogonal in the norm of a Lyapunov function.

    It is stable if the first-order target is. The target's unstable poles are mirrored first.
    """
    if (pencil := _pencil(target.system)) is None:
        return None
    E, F = pencil
    T, U = la.schur(F, output="complex")
    poles = np.diag(T)
    T[np.diag_indices_from(T)] = -np.abs(poles.real) - 1e-12 * np.abs(poles).max() + 1j * poles.imag
    P = U @ la.solve_continuous_lyapunov(hermitian(T), -np.eye(len(T))) @ hermitian(U)
    W = np.linalg.solve(hermitian(E), P @ V)
    if not np.isfinite(W).all():
        return None
    return target.candidate(V, _orthonormal(W.real if target.real else W))


def _pencil(system: BilinearSystem) -> tuple[Array, Array] | None:
    """E and E⁻¹A of a first-order model, if E can be inverted."""
    if system.structure != "first-order":
        return None
    E, A = widen(system.K(0, 1)), widen(-system.K(0))
    return (E, np.linalg.solve(E, A)) if np.linalg.cond(E) < _WELL_CONDITIONED else None


def _orthonormal(columns: Array) -> Array:
    return la.qr(columns, mode="economic")[0]
