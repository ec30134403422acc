"""Telling a zero from a small value on the full model, the same way in any units.

Rounding the entries of K changes zᴴ b = cᴴ x by up to ε Σ |z_i| |K_ij| |x_j| (Oettli and Prager,
Numer. Math. 6, 1964). Unlike a product of norms, that sum does not depend on the states' units.
All of this is collective.
"""

from collections.abc import Sequence

import numpy as np

from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.workspace import Workspace
from tbmor.interpolation.recursion import left_behind
from tbmor.systems.matrices import Array

_TRIED = 3  # points; a rational function that is not zero has few zeros

FrozenPoint = tuple[complex, Array | None]  # s, and the frozen inputs if there is a range


def unproven_zeros(engine: Engine, outputs: Array, points: Sequence[FrozenPoint]) -> str:
    """What to say if one of the marked ``outputs`` moves on the full model; else nothing."""
    if not outputs.any():
        return ""
    moving = np.flatnonzero(outputs & responding(engine, points).any(axis=1))
    if not len(moving):
        return ""
    name = engine.system.output_ports[moving[0]].name
    return (
        f"the output {name} is not zero, but too small beside the states to survive rounding; "
        "leave it out of C, or reduce the part that it sees on its own"
    )


def responding(engine: Engine, points: Sequence[FrozenPoint]) -> Array:
    """Whether each output responds to each input by more than rounding.

    Args:
        engine: Holds the full model.
        points: A few of them are tried, each from the state that the last has left.

    Returns:
        A row for each output, with a column for each input and a last one for a switch of the
        frozen inputs.
    """
    ascending = sorted(points, key=lambda point: abs(point[0]))
    tried = ascending[:: 1 + len(points) // _TRIED]
    demand = Demand(1, 16 * (engine.system.m + engine.system.p))
    return engine.solo(lambda space: _responding(space, tried), demand)


def _responding(space: Workspace, points: Sequence[FrozenPoint]) -> Array:
    system = space.system
    moving = np.zeros((system.p, system.m + 1), bool)
    state = space.initial_states().sum(axis=1, keepdims=True)
    for s, u in points:
        loads = space.ports(system.B, s)
        if u is None:
            frozen = np.zeros(system.m)
        else:
            frozen = u
            loads = np.hstack([loads, left_behind(space, s, u, state)])
        width = loads.shape[1]
        both_sides = np.hstack([loads, space.ports(system.C, s)]) + 0j
        solved = space.frozen(s, frozen).solve_both_sides(both_sides, width)
        X, Z = np.split(solved, [width], axis=1)

        change = space.apply(system.C, s, X)
        change[:, system.m :] -= space.apply(system.C, s, state)
        moving[:, :width] |= abs(change) > space.noise(s, frozen, X, Z)

        all_on = system.laws.complete(np.where(frozen == 0, 1.0, frozen))
        shares = np.pad(all_on, (0, width - system.m), constant_values=1)
        state = X @ shares[:, None]
    return moving
