"""A reduced model that interpolates along given chains: the paper's method, start to end."""

from typing import NamedTuple

import numpy as np

from tbmor.engines.engine import Engine
from tbmor.interpolation.bases import Bases, make_bases
from tbmor.interpolation.chains import Walk
from tbmor.interpolation.columns import collect_columns
from tbmor.interpolation.conditions import Check, Conditions
from tbmor.systems.system import BilinearSystem

_NEARLY_SINGULAR = 1e14  # a condition number of the reduced K(σ)


class Interpolant(NamedTuple):
    rom: BilinearSystem
    bases: Bases
    check: Check  # of the conditions that the theorems promise


def interpolate(engine: Engine, walks: list[Walk], order: int | None) -> Interpolant:
    """Solve the chains, project onto their columns, and check the result. Collective.

    Args:
        engine: Holds the full model. Its monitor is warned of any condition that is lost.
        walks: The right and left chains.
        order: The basis vectors to keep; None keeps the numerical rank.
    """
    space = engine.space
    monitor = engine.monitor
    with monitor.phase("solves"):
        columns = collect_columns(engine, walks)
    with monitor.phase("conditions"):
        conditions = Conditions(space, walks, columns)
    with monitor.phase("tsqr"):
        bases = make_bases(space.team, columns, order, space.initial_states())
    with monitor.phase("projection"):
        rom = space.project(bases.W, bases.V)
    with monitor.phase("conditions"):
        check = space.team.first(lambda: conditions.check(rom))
    if order and rom.n < order:
        monitor.warn(
            f"the order is {rom.n}, not {order}: there are no more nonzero columns or states"
        )
    if check.lost:
        monitor.warn(
            f"{check.lost} of {check.count} interpolation conditions are missed, by up to "
            f"{check.largest_mismatch:.1e} ({check.worst}), through "
            f"{_cause_of_loss(check, bases.rank, rom.n)}"
        )
    return Interpolant(rom, bases, check)


def _cause_of_loss(check: Check, rank: int, order: int) -> str:
    if order < rank:
        return f"truncation from rank {rank} to order {order}; raise --order to keep them"
    regular = check.condition_number < _NEARLY_SINGULAR
    if not regular or np.isinf(check.largest_mismatch):
        return "a nearly singular reduced K(s); try other points or directions, or one side"
    return "rounding, in nearly dependent columns or an ill-conditioned reduced K(s)"
