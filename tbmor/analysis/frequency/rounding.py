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

_POINTS = 3  # at which an output is tried; a rational function that is not zero has few zeros

Points = Sequence[tuple[complex, Array | None]]


def unproven_zeros(engine: Engine, outputs: Array, points: Points) -> str:
    """Empty if the marked ``outputs`` are constant on the full model; else what to say."""
    if not outputs.any() or not (moving := outputs & responding(engine, points).any(axis=1)).any():
        return ""
    name = engine.system.output_ports[int(np.argmax(moving))].name
    return f"the output {name} is not zero, but too small beside the states to survive rounding"


def responding(engine: Engine, points: Points) -> Array:
    """Whether each output responds to each input by more than rounding; and, as a last column, to
    a switch. That is tried at some ``points`` (s, u), each from the state that the last has left.
    """
    points = sorted(points, key=lambda point: abs(point[0]))[:: 1 + len(points) // _POINTS]
    size = 16 * (engine.system.m + engine.system.p)
    return engine.solo(lambda space: _responding(space, points), Demand(1, size))


def _responding(space: Workspace, points: Points) -> Array:
    system, moving = space.system, np.zeros((space.system.p, space.system.m + 1), bool)
    x = space.initial_states() @ np.ones((len(system.initial), 1))
    for s, u in points:
        frozen = np.zeros(system.m) if u is None else u
        states = [] if u is None else [left_behind(space, s, u, x)]
        loads = np.hstack([space.ports(system.B, s), *states, space.ports(system.C, s)])
        solved = space.frozen(s, frozen).solve_both_sides(loads + 0j, system.m + len(states))
        X, Z = np.split(solved, [system.m + len(states)], axis=1)
        change = space.apply(system.C, s, X)
        change[:, system.m :] -= space.apply(system.C, s, x)
        moving[:, : X.shape[1]] |= np.abs(change) > space.noise(s, frozen, X, Z)
        x = X @ np.r_[system.laws.complete(frozen + (frozen == 0)), [1] * len(states)][:, None]
    return moving
