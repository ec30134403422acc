"""Direct or iterative solves: from the kind of model and the dimension of its mesh."""

import numpy as np

from tbmor.engines.workspace import Workspace

_LARGE = 30_000  # states; below, even 3-D factors cost less than a few dozen iterative solves
_RADIUS, _SEEDS = 6, 3
_GROWTH = 4.8  # a ball of twice the radius holds under 4 times the nodes in 2-D, 5.4 to 8 in 3-D


def why_iterative(space: Workspace) -> str:
    """The reason to iterate; empty if factors will do better. Collective."""
    if space.system.n < _LARGE or not diffusive(space) or _growth(space) < _GROWTH:
        return ""
    return "the model is symmetric, of first order and 3-D, where factors grow fastest"


def real_points(space: Workspace, iterative: bool) -> bool:
    """Whether to sample at real s; a small model can afford values on the axis. Collective."""
    return (iterative or space.system.n >= _LARGE) and diffusive(space)


def diffusive(space: Workspace) -> bool:
    """Whether K(s) is real, symmetric and of first order, with positive diagonals for s > 0."""
    if not (space.real and space.symmetric and space.system.structure == "first-order"):
        return False
    parts = [t.weight(1).real * space.block(t).diagonal(space.rows.start) for t in space.system.K]
    return not space.team.any((np.sum(parts, axis=0) <= 0).any() or (np.array(parts) < 0).any())


def _growth(space: Workspace) -> float:
    n, rows = space.system.n, np.arange(space.rows.start, space.rows.stop)
    seeds = np.random.default_rng(0).integers(n, size=_SEEDS)
    reached, counts = np.isin(rows, seeds), []
    for _ in range(2 * _RADIUS):
        x = (reached * (1.5 + np.cos(rows)))[:, None]  # uneven, so that nothing cancels
        for t in space.system.K:
            reached = reached | (space.combine([(1.0, t)], x)[:, 0] != 0)
        counts.append(space.team.sum(np.array([float(reached.sum())]))[0])
    return counts[-1] / counts[_RADIUS - 1]
