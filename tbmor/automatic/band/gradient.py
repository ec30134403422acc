"""The gradient of an objective in the bases V and W, by one adjoint solve on each side.

Let K, B, C and N_j be the projected functions, and write ∂A for the objective's gradient in A. From
G1 = C X and G2 = Zᴴ Y, with X = K⁻¹ B, Z = K⁻ᴴ Cᴴ and Y_j = N_j X, the chain rule gives

    ∂Y = Z ∂G2,    Λ = K⁻ᴴ (Cᴴ ∂G1 + Σ N_jᴴ ∂Y_j),    M = K⁻¹ Y ∂G2ᴴ,

    ∂K = −Λ Xᴴ − Z Mᴴ,    ∂B = Λ,    ∂C = ∂G1 Xᴴ + Mᴴ,    ∂N_j = ∂Y_j Xᴴ,

summed over the frequencies. A projected matrix Wᴴ A V passes its gradient ∂ on as Aᴴ W ∂ to V, and
as A V ∂ᴴ to W.
"""

import numpy as np

from tbmor.automatic.band import levels
from tbmor.automatic.band.misfit import Misfit, SecondMisfit
from tbmor.automatic.points import Points, side_by_side, stacked
from tbmor.engines.team import Team, hermitian
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


def gradient(misfit: Misfit, sensitivities: list[Array], V: Array, W: Array) -> tuple[Array, Array]:
    """The gradients in V and in W, of their shapes; real ones for real bases. Collective.

    Args:
        misfit: Of the projection with these bases, with its factors kept.
        sensitivities: The objective's derivatives in the errors, from :class:`Smoothed`.
        V: The right basis.
        W: The left basis.
    """
    reference = misfit.reference
    system = reference.system
    small = misfit.sampled
    total = _TermGradients(small.points, real=np.isrealobj(V) and np.isrealobj(W))

    d_G1 = misfit.E1 * (sensitivities[0][:, None, None] / reference.G1_scales)[reference.own]
    total.add(system.C, d_G1, small.X)
    Lambda = small.Z @ d_G1
    if misfit.second is not None:
        Lambda[reference.own_paired] += _add_second_level(
            total, misfit, misfit.second, sensitivities[1]
        )
    total.add(system.K, -Lambda, small.X)
    total.add(system.B, Lambda, _identities(len(Lambda), system.m))
    return _in_bases(system, total.summed_over(reference.team), V, W, reference.team)


def _add_second_level(
    total: "_TermGradients", misfit: Misfit, second: SecondMisfit, sensitivities: Array
) -> Array:
    """Add the parts of ∂N_j, ∂K and ∂C that stem from G2, and return its part of Λ."""
    reference = misfit.reference
    system = reference.system
    small = misfit.sampled
    at = reference.own_paired
    seconds, p, firsts, width = second.E2.shape

    d_G2 = second.E2 * (sensitivities[reference.share].T[:, None, :, None] / reference.G2_scales)
    d_G2 = d_G2.reshape(seconds * p, firsts * width)
    d_Y = stacked(side_by_side(second.Z) @ d_G2, firsts, width)
    d_Z = reference.team.sum(stacked(side_by_side(second.Y) @ hermitian(d_G2), seconds, p))

    M = small.solve(d_Z[reference.share])
    total.add(system.K, -small.Z[at], M)
    total.add(system.C, _identities(firsts, p), M)

    X = small.X[at]
    d_X = np.zeros_like(X)
    functions = levels.bilinear_functions(system)
    projected = levels.bilinear_functions(small.system)
    parts = np.split(d_Y, len(functions), axis=2)
    for N_j, projected_N_j, d_Y_j in zip(functions, projected, parts, strict=True):
        total.add(N_j, d_Y_j, X)
        d_X += small.points.apply(projected_N_j, d_Y_j, at, adjoint=True)
    return small.solve_adjoint(d_X)


class _TermGradients:
    """Sums up the gradient in the projection of each term of the surrogate."""

    def __init__(self, points: Points, *, real: bool) -> None:
        self._points = points
        self._real = real
        self._sums: dict[Term, Array] = {}

    def add(self, F: MatrixFunction, a: Array, b: Array) -> None:
        """For stacks at the leading points, where the gradient in the projected F(s) is a bᴴ."""
        weights = self._points.weights(F)[: len(a)].conj()
        right = hermitian(self._columns(b))
        for t, by_point in zip(F, weights.T, strict=True):
            left = self._columns(a * by_point[:, None, None])
            self._sums[t] = self._sums.get(t, 0) + left @ right

    def summed_over(self, team: Team) -> dict[Term, Array]:
        """The sums over all ranks' points. Collective."""
        return {t: team.sum(own) for t, own in self._sums.items()}

    def _columns(self, stack: Array) -> Array:
        """Side by side; for real bases as [Re, Im], so that a product gives its real part."""
        columns = side_by_side(stack)
        return np.hstack([columns.real, columns.imag]) if self._real else columns


def _in_bases(
    system: BilinearSystem, in_terms: dict[Term, Array], V: Array, W: Array, team: Team
) -> tuple[Array, Array]:
    """Pass the gradients in the projected terms on to V and W. The team shares the terms out."""
    in_V, in_W = both = np.zeros((2, *V.shape), np.result_type(V, W))
    for t, d_A in list(in_terms.items())[team.rank :: team.size]:
        A = t.matrix
        if t in system.B.terms:
            in_W += A @ hermitian(d_A)
        elif t in system.C.terms:
            in_V += hermitian(A) @ d_A
        else:
            in_V += hermitian(A) @ (W @ d_A)
            in_W += A @ (V @ hermitian(d_A))
    in_V, in_W = team.sum(both)
    return in_V, in_W


def _identities(count: int, size: int) -> Array:
    return np.broadcast_to(np.eye(size), (count, size, size))
