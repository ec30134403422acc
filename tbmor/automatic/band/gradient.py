"""The gradient of an objective in the bases V and W, by one adjoint solve on each side.

Let K, B, C and N_j be the projected functions, and write ∂A for the objective's gradient in A. From
G1 = C X and G2 = Zᴴ Y, with X = K⁻¹ B, Z = K⁻ᴴ Cᴴ and Y_j = N_j X, the chain rule gives

    ∂Y = Z ∂G2,    Λ = K⁻ᴴ (Cᴴ ∂G1 + Σ N_jᴴ ∂Y_j),    M = K⁻¹ Y ∂G2ᴴ,

    ∂K = −Λ Xᴴ − Z Mᴴ,    ∂B = Λ,    ∂C = ∂G1 Xᴴ + Mᴴ,    ∂N_j = ∂Y_j Xᴴ,

summed over the frequencies. A projected matrix Wᴴ A V passes its gradient ∂ on as Aᴴ W ∂ to V, and
as A V ∂ᴴ to W.
"""

from collections.abc import Iterator

import numpy as np

from tbmor.automatic.band import levels
from tbmor.automatic.band.misfit import Misfit, SecondMisfit
from tbmor.automatic.points import Points, side_by_side, stacked
from tbmor.engines.team import hermitian
from tbmor.systems.functions import MatrixFunction
from tbmor.systems.matrices import Array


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
    total = _BasisGradients(V, W, small.points)

    d_G1 = misfit.E1 * (sensitivities[0][:, None, None] / reference.G1_scales)[reference.own]
    total.add_output(system.C, d_G1, small.X)
    Lambda = small.Z @ d_G1
    if misfit.second is not None:
        Lambda[reference.own_paired] += _add_second_level(
            total, misfit, misfit.second, sensitivities[1]
        )
    total.add_square(system.K, -Lambda, small.X)
    total.add_input(system.B, Lambda)

    in_V, in_W = reference.team.sum(np.array([total.in_V, total.in_W]))
    return in_V, in_W


def _add_second_level(
    total: "_BasisGradients", misfit: Misfit, second: SecondMisfit, sensitivities: Array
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
    total.add_square(system.K, -small.Z[at], M)
    total.add_output(system.C, _identities(firsts, p), M)

    X = small.X[at]
    d_X = np.zeros_like(X)
    functions = levels.bilinear_functions(system)
    projected = levels.bilinear_functions(small.system)
    parts = np.split(d_Y, len(functions), axis=2)
    for N_j, projected_N_j, d_Y_j in zip(functions, projected, parts, strict=True):
        total.add_square(N_j, d_Y_j, X)
        d_X += small.points.apply(projected_N_j, d_Y_j, at, adjoint=True)
    return small.solve_adjoint(d_X)


class _BasisGradients:
    """Sums up the gradients in the bases.

    Each method takes a function F of the surrogate, and stacks a and b at the leading points. The
    gradient in the projection of F(s) is a bᴴ.
    """

    def __init__(self, V: Array, W: Array, points: Points) -> None:
        self._V = V
        self._W = W
        self._points = points
        self.in_V = np.zeros(V.shape, np.result_type(V, W))
        self.in_W = np.zeros_like(self.in_V)

    def add_square(self, F: MatrixFunction, a: Array, b: Array) -> None:
        """For Wᴴ F V."""
        for A, left, right in self._by_term(F, a, b):
            self.in_V += hermitian(A) @ (self._W @ left) @ hermitian(right)
            self.in_W += A @ (self._V @ right) @ hermitian(left)

    def add_output(self, F: MatrixFunction, a: Array, b: Array) -> None:
        """For F V."""
        for A, left, right in self._by_term(F, a, b):
            self.in_V += hermitian(A) @ left @ hermitian(right)

    def add_input(self, F: MatrixFunction, a: Array) -> None:
        """For Wᴴ F, whose gradient is a itself."""
        for A, left, right in self._by_term(F, a, _identities(len(a), a.shape[2])):
            self.in_W += A @ right @ hermitian(left)

    def _by_term(
        self, F: MatrixFunction, a: Array, b: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Each term's matrix, and the gradient in its projection as left · rightᴴ."""
        weights = self._points.weights(F)[: len(a)].conj()
        right = self._columns(b)
        for t, by_point in zip(F, weights.T, strict=True):
            left = self._columns(a * by_point[:, None, None])
            if left.shape[1] > len(right):  # the product is then smaller than its factors
                yield t.matrix, left @ hermitian(right), np.eye(len(right))
            else:
                yield t.matrix, left, right

    def _columns(self, stack: Array) -> Array:
        """Side by side; for real bases as [Re, Im], so that a product gives its real part."""
        columns = side_by_side(stack)
        if np.iscomplexobj(self.in_V):
            return columns
        return np.hstack([columns.real, columns.imag])


def _identities(count: int, size: int) -> Array:
    return np.broadcast_to(np.eye(size), (count, size, size))
