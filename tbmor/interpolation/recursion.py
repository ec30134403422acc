"""The one recursion behind every method (Theorems 1 and 2, Corollaries 2 and 3).

    right:  v_1 = K(σ_1)⁻¹ B(σ_1) b        v_j = K(σ_j)⁻¹ N(σ_{j−1}|d_{j−1}) v_{j−1}
    left:   w_1 = K(σ_k)⁻ᴴ C(σ_k)ᴴ c       w_i = K(σ_{k−i+1})⁻ᴴ N(σ_{k−i+1}|d_{k−i+1})ᴴ w_{i−1}

With the inputs frozen at u, K_u = K − Σ u_j N_j takes the place of K. A chain on K_u may continue
chains that had other inputs: a state x in which one has ended is the load (K_u(σ_1) − K_u(0)) x.

A walk is a generator that pauses at each solve. So :func:`solve_walks` can serve all walks that
wait at a point with one factorisation and one block of right-hand sides.
"""

from collections.abc import Callable, Generator, Sequence
from math import comb

import numpy as np

from tbmor.engines.workspace import Solve, Workspace
from tbmor.interpolation.chains import Walk
from tbmor.systems.matrices import Array, widen

Levels = list[list[Array]]  # levels[j][i]: level j's block of columns, differentiated i times


def leibniz(factor: Callable[[int, Array], Array], x: Sequence[Array], order: int) -> Array:
    """The derivative of F(s) x(s), from factor(i, y) = F⁽ⁱ⁾ y and the derivatives x[j]."""
    parts = [comb(order, i) * factor(i, x[order - i]) for i in range(order + 1)]
    return sum(parts[1:], parts[0])


def left_behind(
    space: Workspace, s: complex, u: Array, x: Array, *, order: int = 0, adjoint: bool = False
) -> Array:
    """(K_u(s) − K_u(0)) x, or a derivative of that: the load that the states x leave behind after
    a switch to the inputs u. Collective.
    """
    parts = space.system.frozen_terms(u)
    changes = [t.weight(s, order) if order else t.weight(s) - t.weight(0) for _, t in parts]
    weights = widen(np.multiply([factor for factor, _ in parts], changes))
    return space.combine(zip(weights, (t for _, t in parts), strict=True), x, adjoint=adjoint)


def _recursion(
    space: Workspace, walk: Walk, u: Array | None
) -> Generator[tuple[int, Solve], Array, Levels]:
    system = space.system
    left = walk.left

    def K(s: complex, order: int, x: Array) -> Array:
        if u is None:
            return space.apply(system.K, s, x, order=order, adjoint=left)
        return space.apply_frozen(u, s, x, order=order, adjoint=left)

    def first_loads(s: complex, order: int) -> Array:
        ports = system.C if left else system.B
        loads = space.apply(ports, s, walk.directions, order=order, adjoint=left)
        if u is None or walk.continued is None or not walk.continued.shape[1]:
            return loads
        before = u if walk.before is None else walk.before
        further = left_behind(space, s, before, walk.continued, order=order, adjoint=left)
        return np.hstack([loads, further])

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
                r = first_loads(s, order)
            elif left:  # N takes the new point, and is differentiated with K
                r = N(s, level - 1)(order, levels[-1][-1])
            elif order == 0:  # N takes the previous point, and hands on its highest derivative
                r = leibniz(N(walk.points[level - 1], level - 1), levels[-1], len(levels[-1]) - 1)
            else:
                r = np.zeros_like(x[0])
            # ... less what Leibniz's rule on K(s) x(s) = r(s) takes from the lower orders.
            for i in range(1, order + 1):
                r = r - comb(order, i) * K(s, i, x[-i])
            guess = None if levels or x else walk.guess
            x.append((yield level, Solve(s, r, left, guess)))
        levels.append(x)
    return levels


def solve_walks(
    space: Workspace, walks: Sequence[Walk], frozen: Array | None = None
) -> list[Levels]:
    """The columns of each walk, factoring each point once if memory allows. Collective.

    With inputs u as ``frozen``, the walks are on K_u.
    """
    running = [_recursion(space, walk, frozen) for walk in walks]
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
        requests = [waiting[i][1] for i in served]
        solutions = space.solve(requests, later | set(now.values()), frozen)
        for i, x in zip(served, solutions, strict=True):
            try:
                waiting[i] = running[i].send(x)
            except StopIteration as end:
                finished[i] = end.value
                del waiting[i]
    return [finished[i] for i in range(len(walks))]
