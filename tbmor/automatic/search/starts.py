"""Bases from snapshots of the states X and of the adjoint states Z. All start with ``pinned``."""

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import left_singular
from tbmor.systems.matrices import Array


def gram_factor(columns: Array, real: bool) -> Array:
    """A factor, at most square, of the Gram matrix of the snapshots."""
    flat = np.nan_to_num(columns, posinf=0, neginf=0)
    flat = np.hstack([flat.real, flat.imag]) if real and np.iscomplexobj(flat) else flat
    return hermitian(la.qr(hermitian(flat), mode="raw", check_finite=False)[1])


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
    U, _, Vh = la.svd(hankel, full_matrices=False, lapack_driver="gesvd")
    V, W = np.hstack([pinned, P @ hermitian(Vh)]), Q @ np.hstack([fixed, U])
    return orthonormal(V), orthonormal(W)


def orthonormal(columns: Array) -> Array:
    return la.qr(columns, mode="economic")[0] if columns.size else columns
