"""Solving a small polynomial model at very many frequencies, from one eigendecomposition."""

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import hermitian
from tbmor.systems.matrices import Array, times, unstrided, widen
from tbmor.systems.system import BilinearSystem


class Modes:
    """K(s)⁻¹ = right · diag(1 / (1 + (s − σ) μ)) · left, for a first- or second-order model.

    For a first-order model K(s) = K(σ) (I + (s − σ) T) with T = K(σ)⁻¹ K′, and the μ are the
    eigenvalues of T. A second-order model is brought to that form in the states x and
    (s − σ) x / σ. The result is only as accurate as the eigenvectors, so the caller checks it.

    Args:
        system: A small dense model.
        sigma: A real point that is no pole, best among the frequencies of interest.

    Raises:
        LinAlgError: if K(σ) or the matrix of eigenvectors is singular.
    """

    def __init__(self, system: BilinearSystem, sigma: float) -> None:
        n = system.n
        inverse = np.linalg.inv(widen(system.K(sigma)))
        T = inverse @ widen(system.K(sigma, 1))
        if system.structure == "second-order":
            mass = widen(system.K(sigma, 2)) / 2
            T = np.block([[T, sigma * inverse @ mass], [-np.eye(n) / sigma, np.zeros((n, n))]])
        self._sigma = sigma
        self._mu, vectors = la.eig(T)
        self._right = vectors[:n]
        self._left = np.linalg.solve(vectors, np.eye(len(T), n)) @ inverse

    def solve(self, s: Array, loads: Array) -> Array:
        """K(s[i])⁻¹ loads[i] for each i."""
        return _through_modes(self._right, self._gains(s), self._left, loads)

    def solve_adjoint(self, s: Array, loads: Array) -> Array:
        """K(s[i])⁻ᴴ loads[i] for each i."""
        gains = self._gains(s).conj()
        return _through_modes(hermitian(self._left), gains, hermitian(self._right), loads)

    def _gains(self, s: Array) -> Array:
        """A row for each mode and a column for each point."""
        return 1 / (1 + np.outer(self._mu, s - self._sigma))


def _through_modes(to_states: Array, gains: Array, to_modes: Array, loads: Array) -> Array:
    """The stack of to_states · diag(gains[:, i]) · to_modes · loads[i]."""
    if (loads == loads[0]).all():
        modal_loads = (to_modes @ loads[0])[:, None]
    else:
        modal_loads = np.tensordot(to_modes, loads, (1, 1))
    amplitudes = gains[:, :, None] * modal_loads  # by mode, point and column
    states = times(to_states, amplitudes.reshape(len(amplitudes), -1))
    return unstrided(states.reshape(len(states), len(loads), -1).transpose(1, 0, 2))
