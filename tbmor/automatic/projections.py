"""Bases from snapshots of the states X and of the adjoint states Z. All start with ``pinned``."""

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import RANK_TOLERANCE, left_singular, svd
from tbmor.systems.matrices import Array, unstrided
from tbmor.systems.system import BilinearSystem


def leading_directions(pinned: Array, *factors: Array) -> Array:
    """An orthonormal basis whose first columns hold the most of the snapshots."""
    columns = np.hstack(factors)
    if not pinned.size:
        return left_singular(columns)[0]
    rest = left_singular(columns - pinned @ (hermitian(pinned) @ columns))[0]
    return orthonormal(np.hstack([pinned, rest]))


def balancing(pinned: Array, P: Array, Q: Array, pairing: Array) -> tuple[Array, Array]:
    """Nested bases V and W that balance the Gramians P Pᴴ and Q Qᴴ, paired by the mass matrix.

    W spans Q Qᴴ · pairing · V, so that the projection is orthogonal in the norm of what the
    outputs will see.
    """
    seen = hermitian(Q) @ pairing
    fixed, hankel = orthonormal(seen @ pinned), seen @ P
    hankel = hankel - fixed @ (hermitian(fixed) @ hankel)
    U, _, Vh = svd(hankel)
    V, W = np.hstack([pinned, P @ hermitian(Vh)]), Q @ np.hstack([fixed, U])
    return orthonormal(V), orthonormal(W)


def orthonormal(columns: Array) -> Array:
    return la.qr(columns, mode="economic")[0] if columns.size else columns


def initial_states(system: BilinearSystem, real: bool) -> Array:
    """An orthonormal basis of a small model's x0 and v0."""
    states = [x / la.norm(x) for x in system.initial.values()]
    states = np.reshape(states, (len(states), system.n)).T + (0.0 if real else 0j)
    U, sigma = left_singular(states)
    return U[:, sigma > RANK_TOLERANCE]


def project(system: BilinearSystem, W: Array, V: Array) -> BilinearSystem:
    """The projection of a dense system, whose initial states lie in the span of V."""
    left, V = hermitian(unstrided(W)), unstrided(V)

    def projected(label: str, matrix: Array) -> Array:
        matrix = matrix if label == "C" else left @ matrix
        return matrix if label == "B" else matrix @ V

    return system.map(lambda label, t: projected(label, t.matrix), lambda x: la.lstsq(V, x)[0])
