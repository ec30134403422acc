"""Two-sided projections, for models whose stability a one-sided one does not keep."""

import numpy as np
import scipy.linalg as la

from tbmor.automatic.search.starts import orthonormal
from tbmor.automatic.search.target import Candidate, Target
from tbmor.engines.team import hermitian
from tbmor.systems.matrices import Array, widen
from tbmor.systems.system import BilinearSystem

_WELL_CONDITIONED = 1e12  # E⁻¹A then keeps the few digits that sorting its poles needs
_OFF_AXIS = 1e-12  # of the fastest pole; Lyapunov's equation is singular for a pole on the axis


def stable_part(target: Target, candidate: Candidate) -> Candidate:
    """A first-order candidate without its unstable modes, which are often spurious and weak."""
    if target.pinned.size or not candidate.unstable:  # dropping modes would move the initial state
        return candidate
    if (pencil := _pencil(target.nominal(candidate.rom))) is None:
        return candidate
    E, F = pencil
    output = "real" if target.real else "complex"
    try:
        (_, right, count), (_, left, again) = (
            la.schur(X, output, sort="lhp") for X in (F, hermitian(F))
        )
    except la.LinAlgError:  # the eigenvalues are too close to be reordered
        return candidate
    if not 0 < count == again < candidate.order:
        return candidate
    W = candidate.W @ la.solve(hermitian(E), left[:, :count])
    return target.candidate(candidate.V @ right[:, :count], orthonormal(W))


def in_lyapunov_norm(target: Target, V: Array) -> Candidate | None:
    """The projection onto V that is orthogonal in the norm of a Lyapunov function.

    It is stable if the first-order target is. The target's unstable poles are mirrored first.
    """
    if (pencil := _pencil(target.nominal(target.system))) is None:
        return None
    E, F = pencil
    T, U = la.schur(F, output="complex")
    poles = np.diag(T)
    T[np.diag_indices_from(T)] = (
        -np.abs(poles.real) - _OFF_AXIS * np.abs(poles).max() + 1j * poles.imag
    )
    P = U @ la.solve_continuous_lyapunov(hermitian(T), -np.eye(len(T))) @ hermitian(U)
    W = np.linalg.solve(hermitian(E), P @ V)
    if not np.isfinite(W).all():
        return None
    return target.candidate(V, orthonormal(W.real if target.real else W))


def _pencil(system: BilinearSystem) -> tuple[Array, Array] | None:
    """E and E⁻¹A of a first-order model, if E can be inverted."""
    if system.structure != "first-order":
        return None
    E, A = widen(system.K(0, 1)), widen(-system.K(0))
    return (E, np.linalg.solve(E, A)) if np.linalg.cond(E) < _WELL_CONDITIONED else None
