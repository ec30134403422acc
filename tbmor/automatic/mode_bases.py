"""Modes with static vectors: the textbook basis for a structure, ranked by what the ports see.

A sharp resonance is only matched by its exact mode. The modes that are left out still yield to a
load at once, and a few static deflections K⁻¹ f make up for that (Dickens, Nakagawa and Wittbrodt,
Comput. Struct. 62, 1997). The projection is one-sided, so a passive model stays passive.
"""

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import left_singular
from tbmor.systems.matrices import Array, dense
from tbmor.systems.system import BilinearSystem

_MODES_FOR_EACH_STATIC = 4  # more static vectors ring by themselves, and take the place of modes
_EXHAUSTED = 1e-7  # of the loads' deflections: a smaller remainder is rounding


def modes_with_static_vectors(
    model: BilinearSystem, rate: float, pinned: Array, snapshots: tuple[Array, Array], loads: Array
) -> Array | None:
    """A basis whose leading columns serve each order; None unless K + rate² M is definite.

    Args:
        model: Small, dense and of second order.
        rate: Below the slowest elastic mode. It gives a free structure a stiffness.
        pinned: Orthonormal columns that the basis starts with. They are real if the basis is to be.
        snapshots: Typical states and adjoint states, as columns. A mode counts by the product of
            its parts in both, over its frequency: a slow mode rings for longer.
        loads: Columns at their typical sizes, whose deflections are the static vectors.
    """
    mass = _hermitian_part(model.K(0, 2) / 2, pinned)
    stiffness = _hermitian_part(model.K(0), pinned) + rate**2 * mass
    try:
        inverse_squares, modes = la.eigh(mass, stiffness)  # modesᴴ · stiffness · modes = I
    except la.LinAlgError:
        return None
    to_modes = hermitian(modes) @ stiffness
    driven, seen = (la.norm(to_modes @ side, axis=1) for side in snapshots)
    ranking = np.argsort(-driven * seen * np.sqrt(inverse_squares.clip(0)), kind="stable")
    deflections = hermitian(modes) @ loads
    return np.hstack([pinned, modes @ _interleaved(ranking, deflections)])


def _hermitian_part(matrix: Array, like: Array) -> Array:
    matrix = dense(matrix)
    part = (matrix + hermitian(matrix)) / 2
    return part.real if np.isrealobj(like) else part


def _interleaved(ranking: Array, deflections: Array) -> Array:
    """In modal coordinates: the modes in their ranking, and after every few of them the deflection
    of which the columns before it hold the least.
    """
    n = len(ranking)
    negligible = _EXHAUSTED * la.norm(deflections)
    basis = np.eye(n, dtype=deflections.dtype)[:, :0]
    for first in range(0, n, _MODES_FOR_EACH_STATIC):
        basis = np.hstack([basis, np.eye(n)[:, ranking[first : first + _MODES_FOR_EACH_STATIC]]])
        span = la.qr(basis, mode="economic")[0]
        lacking, sizes = left_singular(deflections - span @ (hermitian(span) @ deflections))
        if len(sizes) and sizes[0] > negligible:
            basis = np.hstack([basis, lacking[:, :1]])
    return basis[:, :n]
