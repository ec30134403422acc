"""The solutions of det K(s) = 0 for small dense matrices.

``by_power`` is the list [K_0, K_1, …] of a matrix polynomial Σ s^k K_k.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.polynomial import chebyshev

from tbmor.errors import InputError
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array, dense

_WELL_CONDITIONED = 1e10  # a leading matrix that may be inverted
_INFINITE = 1e12  # times the ratio of a pencil's norms: such an eigenvalue lies at infinity

# The degree of the polynomials that stand for a delay system's history: a base to which the turns
# of the state during one delay are added, the least, and the most rows of the resulting pencil.
_BASE_DEGREE = 10
_LEAST_DEGREE = 6
_MOST_ROWS = 1500

_REFINED = 16  # of the rightmost poles, and of the smallest, on which Newton's method runs
_NEWTON_STEPS = 30
_NEWTON_CONVERGED = 1e-10  # relative
_SAME = 1e-8  # relative: two runs of Newton's method have found one pole


class Delayed(NamedTuple):
    """The term exp(−delay · s) · matrix."""

    delay: float
    matrix: Array


def sums_by_power(terms: Sequence[Term]) -> list[Array]:
    """The matrix polynomial of some terms with whole powers of s, whose delays are ignored."""
    degree = int(max(t.monomial().power for t in terms))
    sums = [np.zeros(terms[0].matrix.shape) for _ in range(degree + 1)]
    for t in terms:
        c = t.monomial()
        sums[int(c.power)] = sums[int(c.power)] + c.scale * dense(t.matrix)
    return sums


def is_well_conditioned(leading: Array) -> bool:
    """Otherwise some poles lie at infinity, or as good as."""
    return bool(np.linalg.cond(leading) <= _WELL_CONDITIONED)


def polynomial_poles(by_power: list[Array]) -> Array:
    """The finite eigenvalues of a matrix polynomial.

    They are those of its companion pencil, once s has the unit that gives the first and the last
    matrix one norm (Fan, Lin and Van Dooren, SIAM J. Matrix Anal. Appl. 26, 2004).
    """
    degree = len(by_power) - 1
    if degree == 0:
        return np.zeros(0, complex)
    n = len(by_power[0])
    norms = [la.norm(A, 1) for A in by_power]
    unit = (norms[0] / norms[-1]) ** (1 / degree) if norms[0] and norms[-1] else 1.0
    size = max(norm * unit**k for k, norm in enumerate(norms)) or 1.0
    *lower, leading = (A * unit**k / size for k, A in enumerate(by_power))
    companion = np.vstack([-np.hstack(lower[::-1]), np.eye((degree - 1) * n, degree * n)])
    return unit * _finite_eigenvalues(companion, leading)


def delay_poles(K: MatrixFunction) -> Array:
    """The rightmost and the smallest poles of K(s) = s K_1 + K_0 + Σ exp(−τ_i s) A_i."""
    by_power = sums_by_power([t for t in K if not t.monomial().delay])
    delayed = [
        Delayed(t.monomial().delay, t.monomial().scale * dense(t.matrix))
        for t in K
        if t.monomial().delay
    ]
    guesses = _collocated_poles(by_power, delayed)
    rightmost = np.argsort(-guesses.real)[:_REFINED]
    smallest = np.argsort(abs(guesses))[:_REFINED]
    poles: list[complex] = []
    for guess in guesses[np.union1d(rightmost, smallest)]:
        pole = _refined(K, complex(guess))
        if all(abs(pole - other) > _SAME * abs(pole) for other in poles):
            poles.append(pole)
    return np.array(poles)


def _finite_eigenvalues(A: Array, leading: Array) -> Array:
    """Of the pencil (A, diag(leading, I))."""
    n = len(leading)
    if is_well_conditioned(leading):
        return la.eigvals(np.vstack([la.solve(leading, A[:n]), A[n:]]))
    E = la.block_diag(leading, np.eye(len(A) - n))
    alpha, beta = la.eigvals(A, E, homogeneous_eigvals=True)
    finite = abs(alpha) * la.norm(E, 1) < _INFINITE * abs(beta) * la.norm(A, 1)
    return alpha[finite] / beta[finite]


def _collocated_poles(by_power: list[Array], delayed: list[Delayed]) -> Array:
    """Approximate poles, from the history x(t + θ) on Chebyshev nodes θ in [−τ, 0].

    The node θ = 0 obeys the model's equation, and each other one ∂x/∂t = ∂x/∂θ (Breda, Maset and
    Vermiglio, SIAM J. Sci. Comput. 27, 2005).
    """
    stiffness, mass = by_power
    n = len(mass)
    tau = max(term.delay for term in delayed)
    turning_rate = abs(polynomial_poles(by_power).imag).max(initial=0)
    turning_rate += sum(la.norm(la.lstsq(mass, term.matrix)[0], 2) for term in delayed)
    degree = int(max(_LEAST_DEGREE, min(_BASE_DEGREE + tau * turning_rate, _MOST_ROWS / n)))

    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)  # 1 + 2θ/τ
    to_series = la.inv(chebyshev.chebvander(nodes, degree))
    derivative = chebyshev.chebvander(nodes, degree - 1) @ chebyshev.chebder(to_series) * 2 / tau
    equation = np.zeros((n, (degree + 1) * n))
    for delay, matrix in [Delayed(0.0, stiffness), *delayed]:
        interpolation = chebyshev.chebvander(1 - 2 * delay / tau, degree) @ to_series
        equation = equation - np.kron(interpolation, matrix)
    transport = np.kron(derivative[1:], np.eye(n))
    return _finite_eigenvalues(np.vstack([equation, transport]), mass)


def _refined(K: MatrixFunction, guess: complex) -> complex:
    """Newton's method on det K(s), whose step is 1 / trace(K⁻¹ K′); the guess if that fails."""
    s = guess
    for _ in range(_NEWTON_STEPS):
        try:
            step = 1 / complex(np.trace(np.linalg.solve(dense(K(s)), dense(K(s, 1)))))
        except np.linalg.LinAlgError:  # s is a pole to the last bit
            return s
        except (InputError, ZeroDivisionError):  # it has run away
            return guess
        s -= step
        if abs(step) <= _NEWTON_CONVERGED * abs(s):
            return s
    return guess
