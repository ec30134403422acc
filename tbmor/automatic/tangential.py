"""Keeping of each sample only the directions in which the surrogate is wrong.

Let X̃ and Z̃ be the errors of the surrogate's Galerkin solutions at a sample. The error of its
response there is Z̃ᴴ K X̃. For each pair of singular vectors (c, b) of that matrix whose singular
value matters, X b and Z c join the basis. The surrogate then interpolates along b and c, with the
derivative: Theorem 1 of Benner, Gugercin and Werner, with the directions chosen by the error as in
Druskin, Simoncini and Zaslavsky, SIAM J. Matrix Anal. Appl. 35 (2014).
"""

from collections.abc import Sequence

import numpy as np

from tbmor.automatic.measure import WeightedSample
from tbmor.automatic.points import Points
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import RANK_TOLERANCE, left_singular
from tbmor.systems.matrices import Array, times, widen
from tbmor.systems.system import BilinearSystem

# Of the wanted error. The errors between the samples, and on the axis beside real ones, are larger.
_NEGLIGIBLE = 0.05
# Of a sample's largest error: kept in any case, or the next test would find nothing to compare.
_LEADING = 0.3
# A Galerkin error over what the basis lacks. If K is indefinite it can be far larger, and the
# little that is lacking must then not pass for negligible.
_QUASI_OPTIMAL = 30.0


def directions(
    model: BilinearSystem,
    old: int,
    points: Points,
    samples: Sequence[WeightedSample],
    most: int,
    real: bool,
) -> Array:
    """Orthonormal directions among the states of ``model`` beyond the ``old`` ones, and at
    ``most`` so many for each sample. Each sample counts those of the samples before it as kept.
    """
    T = np.zeros((model.n - old, 0), float if real else complex)
    weights, terms = points.K(model)
    for row, sample in zip(weights, samples, strict=True):
        K = np.asarray(sum(w * t.matrix for w, t in zip(widen(row), terms, strict=True) if w))
        X, Z = _galerkin_errors(K, old, T, sample.X, sample.Z)
        both = hermitian(Z) @ times(K, X) / sample.allowed
        columns = np.hstack(
            [
                _wrong(sample.X, X, old, T, np.vstack([both, sample.right @ X])),
                _wrong(sample.Z, Z, old, T, np.vstack([hermitian(both), sample.left @ Z])),
            ]
        )
        columns = np.hstack([columns.real, columns.imag]) if real else columns
        new, sizes = left_singular(columns - T @ (hermitian(T) @ columns))
        new = new[:, : min(np.count_nonzero(sizes > 1), most, len(T) - T.shape[1])]
        T = np.hstack([T, np.linalg.qr(new - T @ (hermitian(T) @ new))[0]])
    return T


def _galerkin_errors(K: Array, old: int, T: Array, X: Array, Z: Array) -> tuple[Array, Array]:
    """Of the projection onto the ``old`` states and T, for loads whose solutions are X and Z."""

    def restricted(A: Array) -> Array:
        return np.vstack([A[:old], times(hermitian(T), A[old:])])

    def error(exact: Array, A: Array, small: Array) -> Array:
        x = np.linalg.solve(small, restricted(times(A, exact)))
        return exact - np.vstack([x[:old], times(T, x[old:])])

    adjoint = restricted(hermitian(restricted(K)))
    try:
        return error(X, K, hermitian(adjoint)), error(Z, hermitian(K), adjoint)
    except np.linalg.LinAlgError:
        return X, Z


def _wrong(exact: Array, errors: Array, old: int, T: Array, costs: Array) -> Array:
    """The parts of the errors beyond the ``old`` states and T, along the right singular vectors of
    their ``costs``. An error is as long as its cost is over the threshold, if its digits allow.
    """
    b, sigma = left_singular(hermitian(np.nan_to_num(costs, nan=1, posinf=1, neginf=-1)))
    threshold = min(_NEGLIGIBLE, _LEADING * sigma.max(initial=0)) + 1e-300
    b, sigma = b[:, sigma > threshold], sigma[sigma > threshold]
    lacking = (errors[old:] - T @ (hermitian(T) @ errors[old:])) @ b
    lengths, least, sizes = (
        np.linalg.norm(x, axis=0) + 1e-290 for x in (errors @ b, lacking, exact @ b)
    )
    lengths = np.minimum(lengths, _QUASI_OPTIMAL * least)
    return lacking * np.minimum(2 * sigma / threshold / lengths, 1 / RANK_TOLERANCE / sizes)
