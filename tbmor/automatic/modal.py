"""Solving a small polynomial model at very many frequencies, from one eigendecomposition."""

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import hermitian
from tbmor.systems.matrices import Array, times, unstrided, widen
from tbmor.systems.system import BilinearSystem


class Modes:
    """K(s)⁻¹ = right · diag(1 / (1 + (s − σ) μ)) · left.

    Its accuracy is that of the eigenvectors, so the caller checks it. Raises LinAlgError.
    """

    def __init__(self, system: BilinearSystem, sigma: float) -> None:
        n, self._sigma = system.n, sigma
        K, slope, curvature = (widen(system.K(sigma, k)) for k in range(3))
        inverse = np.linalg.inv(K)
        T = inverse @ slope
        if system.structure == "second-order":  # for the states x and (s − σ) x / σ
            T = np.block([[T, inverse @ curvature * (sigma / 2)], [-np.eye(n) / sigma, 0 * T]])
        self._mu, vectors = la.eig(T)
        self._right, self._left = vectors[:n], np.linalg.solve(vectors, np.eye(len(T), n)) @ inverse

    def solve(self, s: Array, loads: Array, adjoint: bool = False) -> Array:
        """K⁻¹ or K⁻ᴴ times a stack."""
        gains = 1 / (1 + np.outer(self._mu, s - self._sigma))
        first, second = self._left, self._right
        if adjoint:
            first, second, gains = hermitian(second), hermitian(first), gains.conj()
        if (loads == loads[0]).all():
            modal = gains[:, :, None] * (first @ loads[0])[:, None]
        else:
            modal = gains[:, :, None] * np.tensordot(first, loads, (1, 1))
        solved = times(second, modal.reshape(len(modal), -1))
        return unstrided(solved.reshape(len(solved), len(s), -1).transpose(1, 0, 2))
