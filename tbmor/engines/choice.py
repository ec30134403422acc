"""Direct or iterative solves: from the kind of model and the dimension of its mesh."""

from collections.abc import Sequence

import numpy as np

from tbmor.engines.team import Team, share
from tbmor.engines.workspace import Workspace
from tbmor.systems.matrices import Sparse, Stored

LARGE = 30_000  # states; below, even 3-D factors cost less than a few dozen iterative solves
_RADIUS, _SEEDS = 6, 3
_SHORT_ROW = 20  # entries; plane elasticity on linear elements has 18
_GROWTH = 4.8  # a ball of twice the radius holds under 4 times the nodes in 2-D, 5.4 to 8 in 3-D


def why_iterative(space: Workspace) -> str:
    """The reason to iterate; empty if factors will do better. Collective."""
    if space.system.n < LARGE or not diffusive(space):
        return ""
    if planar(space.team, [space.block(t) for t in space.system.K]):
        return ""
    return "the model is symmetric, of first order and 3-D, where factors grow fastest"


def diffusive(space: Workspace, symmetric: bool = True) -> bool:
    """Whether K(s) is real and of first order, with positive diagonals for s > 0, and
    ``symmetric`` if that is asked.
    """
    if not space.real or space.system.structure != "first-order" or symmetric > space.symmetric:
        return False
    parts = [t.weight(1).real * space.block(t).diagonal(space.rows.start) for t in space.system.K]
    return not space.team.any((np.sum(parts, axis=0) <= 0).any() or (np.array(parts) < 0).any())


def has_thin_factors(team: Team, blocks: Sequence[Sparse]) -> bool:
    """Whether sparse matrices are those of a 2-D mesh with few unknowns at a node. Their factors
    then have some dozens of entries in a row. Collective.

    The graph alone does not tell, since that of a slender solid grows as slowly as a plane's.
    """
    has_long_rows = any((np.diff(block.indptr) > _SHORT_ROW).any() for block in blocks)
    return not team.any(has_long_rows) and planar(team, blocks)


def planar(team: Team, blocks: Sequence[Stored]) -> bool:
    """Whether the matrices' graph grows like a 2-D mesh around a few nodes. Collective."""
    n, counts = blocks[0].shape[1], []
    first = share(n, team.rank, team.size).start
    reached = front = np.unique(np.random.default_rng(0).integers(n, size=_SEEDS))
    for _ in range(2 * _RADIUS):
        mine = front[(front >= first) & (front < first + blocks[0].shape[0])] - first
        neighbours = np.unique(np.concatenate([block[mine].nonzero()[1] for block in blocks]))
        front = np.setdiff1d(np.concatenate(team.allgather(neighbours)), reached)
        reached = np.concatenate([reached, front])
        counts.append(len(reached))
    return counts[-1] < _GROWTH * counts[_RADIUS - 1]
