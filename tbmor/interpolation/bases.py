"""From columns to the bases V and W of the projection."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from tbmor.engines.team import Team
from tbmor.engines.tsqr import RANK_TOLERANCE, orthonormalise
from tbmor.errors import InputError
from tbmor.interpolation.columns import Columns
from tbmor.systems.matrices import Array


@dataclass(frozen=True)
class Bases:
    """This rank's rows of V and W. W is V itself for a one-sided projection."""

    V: Array
    W: Array
    rank: int  # the larger numerical rank of the two sides' columns
    two_sided: bool


def make_bases(team: Team, columns: Columns, order: int | None, pinned: Array) -> Bases:
    """Orthonormalise each side in place and give both one size. Collective.

    The side of lower rank is filled up with the directions of the other that it lacks. It then
    keeps all its own columns, so no interpolation condition is lost. Both sides then get the
    ``pinned`` columns, the initial states, within the same ``order``.
    """
    order = order and order - pinned.shape[1]
    sides = [orthonormalise(team, side, order) for side in columns if side.shape[1]]
    rank = max(np.count_nonzero(s > RANK_TOLERANCE * s.max(initial=0)) for _, s in sides)
    if rank == 0:
        raise InputError("every column is zero: B or C vanishes in the chosen directions")
    V, W = sides[0][0], sides[-1][0]
    if V.shape[1] < W.shape[1]:
        V = _fill(team, V, W)
    elif W.shape[1] < V.shape[1]:
        W = _fill(team, W, V)
    two_sided = len(sides) == 2
    size = V.shape[1]
    V = _with(team, V, pinned)
    if not two_sided:
        W = V
    elif V.shape[1] > size:
        W = _fill(team, W, V)
    return Bases(V, W, int(rank), two_sided)


def _with(team: Team, basis: Array, columns: Array) -> Array:
    """The basis with what is new in some columns of norm one."""
    for x in columns.T:
        rest = x[:, None]
        for _ in range(2):
            rest = rest - basis @ team.inner(basis, rest)
        if (size := team.norms(rest)[0]) > RANK_TOLERANCE:
            basis = np.asfortranarray(np.hstack([basis, rest / size]))
    return basis


def _fill(team: Team, small: Array, large: Array) -> Array:
    if not small.shape[1]:
        return large
    angles = team.inner(large, small)
    complement = team.first(lambda: la.qr(angles)[0][:, small.shape[1] :])
    return np.asfortranarray(np.hstack([small, large @ complement]))
