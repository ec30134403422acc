"""The sample that the automatic method and the validation take at one point.

It is a right and a left chain in every direction, which :mod:`tbmor.interpolation.recursion` walks
with one factorisation:

    X = K_u(s)⁻¹ [B(s),  (K_u(s) − K_u(0))  · states]
    Z = K_u(s)⁻ᴴ [C(s)ᴴ, (K_u(s) − K_u(0))ᴴ · adjoints]

K_u is K − Σ u_j N_j, or K without a frozen input. The further columns continue chains whose
earlier levels had other inputs: they are what a switch to u makes of those states.
"""

from typing import NamedTuple

import numpy as np

from tbmor.engines.workspace import Workspace
from tbmor.interpolation.chains import Chain, Walk
from tbmor.interpolation.columns import join, split
from tbmor.interpolation.recursion import solve_walks
from tbmor.systems.matrices import Array


class Switch(NamedTuple):
    """A switch to the inputs ``u``, from blocks of states and adjoint states on a team's rows."""

    u: Array
    states: Array
    adjoints: Array
    before: Array | None = None  # the inputs until the switch, where they matter


def is_paired(space: Workspace, s: complex) -> bool:
    """Whether a sample at s stores each column as two real ones: its real and imaginary parts."""
    return space.real and s.imag != 0


def solve_sample(
    space: Workspace, s: complex, switch: Switch | None = None, guess: Array | None = None
) -> Array:
    """[X, Z] on this rank's rows, stored as :func:`is_paired` says. Collective.

    Args:
        space: The model on a solver group.
        s: The point.
        switch: The frozen inputs and the chains to continue, if there is a range.
        guess: Where iterative solves start, stored like the result.
    """
    system = space.system
    paired = is_paired(space, s)
    states = None if switch is None else switch.states
    adjoints = None if switch is None else switch.adjoints
    before = None if switch is None else switch.before
    right_guess = left_guess = None
    if guess is not None:
        right_columns = system.m if states is None else system.m + states.shape[1]
        right_guess, left_guess = np.split(join(guess, paired), [right_columns], axis=1)

    chain = Chain([s])
    walks = [
        Walk(chain, False, system.m, system.p, continued=states, guess=right_guess, before=before),
        Walk(chain, True, system.m, system.p, continued=adjoints, guess=left_guess, before=before),
    ]
    solved = solve_walks(space, walks, None if switch is None else switch.u)
    return split([levels[0][0] for levels in solved], paired)
