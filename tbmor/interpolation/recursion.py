"""The one recursion behind every method (Theorems 1 and 2, Corollaries 2 and 3).

    right:  v_1 = K(σ_1)⁻¹ B(σ_1) b        v_j = K(σ_j)⁻¹ N(σ_{j−1}|d_{j−1}) v_{j−1}
    left:   w_1 = K(σ_k)⁻ᴴ C(σ_k)ᴴ c       w_i = K(σ_{k−i+1})⁻ᴴ N(σ_{k−i+1}|d_{k−i+1})ᴴ w_{i−1}

A walk is a generator that pauses at each solve. So :func:`solve_walks` can serve all walks that
wait at a point with one factorisation and one block of right-hand sides.
"""

from collections.abc import Callable, Generator, Sequence
from math import comb

import numpy as np

from tbmor.engines.workspace import Solve, Workspace
from tbmor.interpolation.chains import Walk
from tbmor.systems.matrices import Array

Levels = list[list[Array]]  # levels[j][i]: level j's block of columns, differentiated i times


def leibniz(factor: Callable[[int, Array], Array], x: Sequence[Array], order: int) -> Array:
    """The derivative of F(s) x(s), from factor(i, y) = F⁽ⁱ⁾ y and the derivatives x[j]."""
    parts = [comb(order, i) * factor(i, x[order - i]) for i in range(order + 1)]
    return sum(parts[1:], parts[0])


def _recursion(space: Workspace, walk: Walk) -> Generator[tuple[int, Solve], Array, Levels]:
    system, left = space.system, walk.left

    def N(s: complex, level: int) -> Callable[[int, Array], Array]:
        """(i, x) ↦ N⁽ⁱ⁾(s|d) x or its adjoint, side by side for the level's scaling vectors d."""

        def scaled(d: Array, i: int, x: Array) -> Array:
            parts = ((d[j] * t.weight(s, i), t) for j in np.flatnonzero(d) for t in system.N[j])
            return space.combine(parts, x, adjoint=left)

        return lambda i, x: np.hstack([scaled(d, i, x) for d in walk.scalings(level)])

    levels: Levels = []
    for level, (s, top) in enumerate(zip(walk.points, walk.derivatives, strict=True)):
        x: list[Array] = []
        for order in range(top + 1):
            # The derivative of the right-hand side r(s) ...
            if level == 0:
                F = system.C if left else system.B
                r = space.apply(F, s, walk.directions, order=order, adjoint=left)
            elif left:  # N takes the new point, and is differentiated with K
                r = N(s, level - 1)(order, levels[-1][-1])
            elif order == 0:  # N takes the previous point, and hands on its highest derivative
                r = leibniz(N(walk.points[level - 1], level - 1), levels[-1], len(levels[-1]) - 1)
            else:
                r = np.zeros_like(x[0])
            # ... less what Leibniz's rule on K(s) x(s) = r(s) takes from the lower orders.
            for i in range(1, order + 1):
                r -= comb(order, i) * space.apply(system.K, s, x[-i], order=i, adjoint=left)
            x.append((yield level, Solve(s, r, left)))
        levels.append(x)
    return levels


def solve_walks(space: Workspace, walks: Sequence[Walk]) -> list[Levels]:
    """The columns of each walk, factoring each point once if memory allows. Collective."""
    running = [_recursion(space, walk) for walk in walks]
    waiting = {i: next(generator) for i, generator in enumerate(running)}
    finished: dict[int, Levels] = {}
    while waiting:
        now = {i: space.canonical(request.point) for i, (_, request) in waiting.items()}
        later = {
            space.canonical(s)
            for i, (level, _) in waiting.items()
            for s in walks[i].points[level:]
            if space.canonical(s) != now[i]
        }
        # Use the factors at hand; else go where no walk will arrive later.
        point = min(now.values(), key=lambda s: (not space.factored(s), s in later))
        served = [i for i in waiting if now[i] == point]
        solutions = space.solve([waiting[i][1] for i in served], later | set(now.values()))
        for i, x in zip(served, solutions, strict=True):
            try:
                waiting[i] = running[i].send(x)
            except StopIteration as end:
                finished[i] = end.value
                del waiting[i]
    return [finished[i] for i in range(len(walks))]
