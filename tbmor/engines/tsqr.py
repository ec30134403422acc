"""Tall-skinny QR with rank truncation, in place, over the row blocks of a team.

Each rank factors cache-sized chunks of its rows, then their stacked R factors; a binary tree
joins the ranks. Every step is Householder QR, so dependent columns, and ranks with fewer rows
than columns or with none, need no special care.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from tbmor.engines.operator import zero_block
from tbmor.engines.team import Team, hermitian
from tbmor.systems.matrices import Array

RANK_TOLERANCE = 1e-13
_CHUNK_ROWS = 4096


def orthonormalise(team: Team, columns: Array, order: int | None = None) -> tuple[Array, Array]:
    """Return an orthonormal basis of the columns, and their singular values once scaled to 1.

    The basis has ``order`` vectors, or as many as there are nonzero columns or rows if that is
    less; without ``order``, the numerical rank. It overwrites ``columns``. Collective.
    """

    def leading(R: Array) -> tuple[Array, Array]:
        norms = Team().norms(R)
        live = norms > np.finfo(float).tiny
        U, sigma = left_singular(R[:, live] / norms[live])
        rank = np.count_nonzero(sigma > RANK_TOLERANCE * sigma.max(initial=0))
        return U[:, : rank if order is None else order], sigma

    return tsqr(team, columns, leading)


def left_singular(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values of a small matrix, empty ones too."""
    return svd(gram_factor(matrix) if matrix.shape[1] > 1.5 * len(matrix) > 0 else matrix)[:2]


def gram_factor(columns: Array, real: bool = False) -> Array:
    """A factor, at most square, of the columns' Gram matrix, or of its ``real`` part."""
    flat = np.nan_to_num(columns, posinf=0, neginf=0)
    flat = np.hstack([flat.real, flat.imag]) if real and np.iscomplexobj(flat) else flat
    if flat.shape[1] <= len(flat):
        return flat
    (geqrt,) = la.get_lapack_funcs(("geqrt",), (flat,))
    return hermitian(np.triu(geqrt(min(len(flat), 32), hermitian(flat))[0][: len(flat)]))


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    if not matrix.size:
        return matrix[:, :0], np.zeros(0), matrix[:0]
    try:
        return la.svd(matrix, full_matrices=False)
    except la.LinAlgError:  # divide and conquer fails to converge, rarely
        return la.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def tsqr(
    team: Team, columns: Array, select: Callable[[Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Factor columns = Q R and return (Q U, extra), where rank 0 takes U, extra = select(R).

    Q U is a view of ``columns``, which is overwritten. Collective.
    """
    R, expand = _local_qr(columns)
    children = []
    step = 1
    while step < team.size and team.rank % (2 * step) == 0:
        if team.rank + step < team.size:
            (below,) = team.exchange({}, [team.rank + step])
            height = len(R)
            Q, R = _small_qr(np.vstack([R, below]))
            children.append((team.rank + step, Q, height))
        step *= 2
    extra = np.zeros(0)
    if team.rank == 0:
        U, extra = select(R)
    else:
        (U,) = team.exchange({team.rank - step: R}, [team.rank - step])
    for child, Q, height in reversed(children):
        team.exchange({child: Q[height:] @ U}, [])
        U = Q[:height] @ U
    return expand(U), team.broadcast(extra)


def _small_qr(matrix: Array) -> tuple[Array, Array]:
    if not matrix.size:
        return matrix[:, :0], matrix[:0]
    return la.qr(matrix, mode="economic", check_finite=False)


def _local_qr(columns: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Return R, and the function that writes Q U over the leading columns."""
    n, k = columns.shape
    count = n // max(_CHUNK_ROWS, 16 * k)
    chunks = np.array_split(columns, count) if count > 1 else []
    geqrt, gemqrt = la.get_lapack_funcs(("geqrt", "gemqrt"), (columns,))
    reflectors = []
    for chunk in chunks:
        chunk[:], T, _ = geqrt(min(k, 32), chunk)
        reflectors.append(T)
    Q, R = _small_qr(np.vstack([np.triu(chunk[:k]) for chunk in chunks]) if chunks else columns)

    def expand(U: Array) -> Array:
        r, tops = U.shape[1], Q @ U
        if not chunks or not r:
            columns[: len(tops), :r] = tops
            return columns[:, :r]
        for chunk, T, top in zip(chunks, reflectors, np.split(tops, count), strict=True):
            padded = zero_block((len(chunk), r), columns.dtype)
            padded[:k] = top
            chunk[:, :r] = gemqrt(chunk, T, padded, overwrite_c=True)[0]
        return columns[:, :r]

    return R, expand
