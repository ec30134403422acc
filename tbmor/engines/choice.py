"""Direct or iterative solves: from the kind of model and the dimension of its mesh."""

from collections.abc import Sequence

import numpy as np

from tbmor.engines.team import Team, share
from tbmor.engines.workspace import Workspace
from tbmor.systems.matrices import Stored

LARGE = 30_000  # states; below, even 3-D factors cost less than a few dozen iterative solves
_RADIUS, _SEEDS = 6, 3
_GROWTH = 4.8  # a ball of twice the radius holds under 4 times the nodes in 2-D, 5.4 to 8 in 3-D
# The unknowns in that larger ball. With one unknown at a node, there are 470 for triangles and 630
# for quadrilaterals.
_THIN_BALL = 1000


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
    lacks_symmetry = symmetric and not space.symmetric
    if not space.real or space.system.structure != "first-order" or lacks_symmetry:
        return False
    parts = [t.weight(1).real * space.block(t).diagonal(space.rows.start) for t in space.system.K]
    return not space.team.any((np.sum(parts, axis=0) <= 0).any() or (np.array(parts) < 0).any())


def has_thin_factors(team: Team, blocks: Sequence[Stored]) -> bool:
    """Whether sparse matrices are those of a plane mesh with few unknowns at a node. Their
    factors then have some dozens of entries in a row. Collective.

    Being :func:`planar` is not enough, since a slender or a flat solid is that too.
    """
    return _ball_sizes(team, blocks)[-1] <= _THIN_BALL * _SEEDS


def planar(team: Team, blocks: Sequence[Stored]) -> bool:
    """Whether the matrices' graph grows like a 2-D mesh around a few nodes. Collective."""
    sizes = _ball_sizes(team, blocks)
    return sizes[-1] < _GROWTH * sizes[_RADIUS - 1]


def _ball_sizes(team: Team, blocks: Sequence[Stored]) -> list[int]:
    """How many unknowns lie within 1, 2, … steps of a few random ones, in the matrices' graph."""
    n = blocks[0].shape[1]
    first = share(n, team.rank, team.size).start
    reached = front = np.unique(np.random.default_rng(0).integers(n, size=_SEEDS))
    sizes = []
    for _ in range(2 * _RADIUS):
        mine = front[(front >= first) & (front < first + blocks[0].shape[0])] - first
        neighbours = np.unique(np.concatenate([block[mine].nonzero()[1] for block in blocks]))
        front = np.setdiff1d(np.concatenate(team.allgather(neighbours)), reached)
        reached = np.concatenate([reached, front])
        sizes.append(len(reached))
    return sizes
