"""Keeping of each sample only the directions in which the surrogate is wrong.

Let X̃ and Z̃ be the errors of the surrogate's Galerkin solutions at a sample. The error of its
response there is Z̃ᴴ K X̃. For each pair of singular vectors (c, b) of that matrix whose singular
value matters, X b and Z c join the basis. The surrogate then interpolates along b and c, with the
derivative: Theorem 1 of Benner, Gugercin and Werner, with the directions chosen by the error as in
Druskin, Simoncini and Zaslavsky, SIAM J. Matrix Anal. Appl. 35 (2014).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.automatic.measure import WeightedSample
from tbmor.automatic.points import Points
from tbmor.automatic.projections import without
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import RANK_TOLERANCE, left_singular
from tbmor.systems.functions import Term
from tbmor.systems.matrices import TINY, Array, times, widen
from tbmor.systems.system import BilinearSystem

# Of the allowed error. The errors between samples, and on the axis beside real ones, are larger.
_NEGLIGIBLE = 0.05
# Of a sample's largest error: kept in any case, or the next test would find nothing to compare.
_LEADING = 0.3
# A Galerkin error over what the basis lacks. If K is indefinite it can be far larger, and the
# little that is lacking must then not pass for negligible.
_QUASI_OPTIMAL = 30.0


class _Kept(NamedTuple):
    """The basis diag(I, T): all the ``old`` states, and the orthonormal T among the new ones."""

    old: int
    T: Array

    def restrict(self, columns: Array) -> Array:
        """basisᴴ · columns."""
        return np.vstack([columns[: self.old], times(hermitian(self.T), columns[self.old :])])

    def expand(self, coordinates: Array) -> Array:
        """basis · coordinates."""
        return np.vstack([coordinates[: self.old], times(self.T, coordinates[self.old :])])

    def project(self, K: Array) -> Array:
        """basisᴴ · K · basis."""
        return self.restrict(np.hstack([K[:, : self.old], K[:, self.old :] @ self.T]))


def directions(
    model: BilinearSystem,
    old: int,
    points: Points,
    samples: Sequence[WeightedSample],
    most: int,
    real: bool,
) -> Array:
    """The directions to keep of some samples. Each counts those of the ones before it as kept.

    Args:
        model: The projection onto the old basis and all that the samples add to it.
        old: The size of the old basis.
        points: Where the samples were taken.
        samples: In the coordinates of the model.
        most: The largest number of directions that one sample may add.
        real: Whether the basis is real.

    Returns:
        Orthonormal columns, with a row for each state of the model beyond the old ones.
    """
    T = np.zeros((model.n - old, 0), float if real else complex)
    weights, terms = points.K(model)
    for own_weights, sample in zip(weights, samples, strict=True):
        K = _weighted_sum(widen(own_weights), terms)
        lacking = _lacking_directions(K, _Kept(old, T), sample)
        if real and np.iscomplexobj(lacking):
            lacking = np.hstack([lacking.real, lacking.imag])
        T = np.hstack([T, _longest_directions(lacking, T, most)])
    return T


def _weighted_sum(weights: Array, terms: Sequence[Term]) -> Array:
    return np.asarray(sum(w * t.matrix for w, t in zip(weights, terms, strict=True) if w))


def _lacking_directions(K: Array, kept: _Kept, sample: WeightedSample) -> Array:
    """Columns among the new states. Those that are longer than one are worth keeping."""
    X_error, Z_error = _galerkin_errors(K, kept, sample.X, sample.Z)
    in_response = hermitian(Z_error) @ times(K, X_error) / sample.allowed
    cost_of_X = np.vstack([in_response, sample.right @ X_error])
    cost_of_Z = np.vstack([hermitian(in_response), sample.left @ Z_error])
    of_X = _costly_parts(sample.X, X_error, cost_of_X, kept)
    of_Z = _costly_parts(sample.Z, Z_error, cost_of_Z, kept)
    return np.hstack([of_X, of_Z])


def _galerkin_errors(K: Array, kept: _Kept, X: Array, Z: Array) -> tuple[Array, Array]:
    """By how much the projection onto the kept basis misses the solutions X of K and Z of Kᴴ."""
    small = kept.project(K)
    if not small.size:
        return X, Z
    right_loads = kept.restrict(times(K, X))
    left_loads = kept.restrict(times(hermitian(K), Z))
    getrf, getrs = la.get_lapack_funcs(("getrf", "getrs"), (small, right_loads, left_loads))
    factors, pivots, singular = getrf(small, overwrite_a=True)
    if singular:
        return X, Z
    X_small, _ = getrs(factors, pivots, right_loads)
    Z_small, _ = getrs(factors, pivots, left_loads, trans=2)
    return X - kept.expand(X_small), Z - kept.expand(Z_small)


def _costly_parts(exact: Array, errors: Array, costs: Array, kept: _Kept) -> Array:
    """What the kept basis lacks of exact · b, for the right singular vectors b of the ``costs``.

    The column for b is scaled to the length

        2 · (its cost / the negligible cost) · max(‖lacking‖ / ‖errors · b‖, 1 / _QUASI_OPTIMAL),

    but is never magnified so much that the rounding of exact · b would reach the length one.
    """
    b, cost = left_singular(hermitian(np.nan_to_num(costs, nan=1, posinf=1, neginf=-1)))
    negligible = max(min(_NEGLIGIBLE, _LEADING * cost.max(initial=0)), TINY)
    b = b[:, cost > negligible]
    cost = cost[cost > negligible]
    errors = errors @ b
    lacking = without(kept.T, errors[kept.old :])
    length = np.minimum(_lengths(errors), _QUASI_OPTIMAL * _lengths(lacking))
    rounding = RANK_TOLERANCE * _lengths(exact @ b)
    return lacking * np.minimum(2 * cost / negligible / length, 1 / rounding)


def _lengths(columns: Array) -> Array:
    return np.linalg.norm(columns, axis=0).clip(TINY)


def _longest_directions(columns: Array, T: Array, most: int) -> Array:
    """Orthonormal directions beside T, in which the columns are longer than one."""
    found, lengths = left_singular(without(T, columns))
    room = len(T) - T.shape[1]
    count = min(np.count_nonzero(lengths > 1), most, room)
    return np.linalg.qr(without(T, found[:, :count]))[0]
