"""Bases of a surrogate, from snapshots of its states X and of its adjoint states Z.

Each right basis starts with the ``pinned`` directions, such as those of the initial states. So
every projection starts exactly where the full model does.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import Team, hermitian
from tbmor.engines.tsqr import left_singular, svd
from tbmor.systems.functions import Term
from tbmor.systems.matrices import TINY, Array, unstrided
from tbmor.systems.system import BilinearSystem


def leading_directions(pinned: Array, *factors: Array) -> Array:
    """The proper orthogonal decomposition of some snapshots.

    Args:
        pinned: Orthonormal columns that the basis starts with.
        factors: Blocks of snapshots as columns, or factors of their Gram matrices.

    Returns:
        An orthonormal basis whose first columns hold the most of the snapshots.
    """
    columns = np.hstack(factors)
    if not pinned.size:
        return left_singular(columns)[0]
    others, _ = left_singular(without(pinned, columns))
    return orthonormal(np.hstack([pinned, others]))


def by_domain(domains: Sequence[Array], *factors: Array) -> Sequence[Array]:
    """The parts of some snapshots in each domain, or without domains the snapshots themselves. The
    domains have units of their own, so each part gets the norm one.
    """
    if not domains:
        return factors
    parts = [projector @ np.hstack(factors) for projector in domains]
    return [part / (la.norm(part) + TINY) for part in parts]


def balancing(pinned: Array, P: Array, Q: Array, pairing: Array) -> tuple[Array, Array]:
    """Balanced truncation by the square-root method (Tombs and Postlethwaite, Int. J. Control 46,
    1987): with Qᴴ · pairing · P = U Σ Yᴴ, the bases are V = P Y and W = Q U.

    W then spans Q Qᴴ · pairing · V, also for the pinned directions. So the projection is orthogonal
    in the norm of what the outputs will see.

    Args:
        pinned: Orthonormal columns that V starts with.
        P: A factor of the Gramian P Pᴴ of the states.
        Q: A factor of the Gramian Q Qᴴ of the adjoint states.
        pairing: The mass matrix.

    Returns:
        Orthonormal V and W, whose first r columns give the truncation of order r.
    """
    seen = hermitian(Q) @ pairing
    pinned_as_seen = orthonormal(seen @ pinned)
    U, _, Yh = svd(without(pinned_as_seen, seen @ P))
    V = np.hstack([pinned, P @ hermitian(Yh)])
    W = Q @ np.hstack([pinned_as_seen, U])
    return orthonormal(V), orthonormal(W)


def orthonormal(columns: Array) -> Array:
    """Orthonormal columns, the first r of which span the first r given ones for each r."""
    if not columns.size:
        return columns
    return la.qr(columns, mode="economic")[0]


def without(basis: Array, columns: Array) -> Array:
    """The columns less their parts in the span of an orthonormal basis."""
    return columns - basis @ (hermitian(basis) @ columns)


def project(system: BilinearSystem, W: Array, V: Array, team: Team | None = None) -> BilinearSystem:
    """The model Wᴴ K V, Wᴴ B, C V, Wᴴ N_j V of a dense one whose initial states V spans.

    A ``team`` shares the terms out, which is collective.
    """
    Wh = hermitian(unstrided(W))
    V = unstrided(V)

    def projected(labelled: tuple[str, Term]) -> Array:
        label, t = labelled
        if label == "B":
            return Wh @ t.matrix
        if label == "C":
            return t.matrix @ V
        return Wh @ t.matrix @ V

    terms = list(system.terms())
    matrices = dict(zip(terms, (team or Team()).map(projected, terms), strict=True))
    return system.map(lambda label, t: matrices[label, t], lambda state: la.lstsq(V, state)[0])
