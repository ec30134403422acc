"""What a plan has to know of the machine: of this one, or of one that a job will ask for."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from tbmor.engines import memory
from tbmor.engines.team import Team


class Allocation(NamedTuple):
    """What a job is given."""

    ranks: int
    nodes: int
    node_bytes: float  # of the poorest node


class Machine(NamedTuple):
    """The ranks that work, once they hold the model.

    Attributes:
        ranks: How many there are.
        held_bytes: What a rank has taken so far, on average.
        free_bytes: What the poorest rank may still take.
        spacings: The distances between solving ranks that a plan may choose from, ascending.
    """

    ranks: int
    held_bytes: float
    free_bytes: float
    spacings: Sequence[Fraction | int] = (1,)


def allocation_of(team: Team, limit: float | None) -> Allocation:
    """That of the running job, with at most ``limit`` bytes on a node. Collective."""
    near = team.neighbours()
    held = team.allgather(memory.resident())
    node_bytes = len(near) * memory.available(len(near)) + sum(held[rank] for rank in near)
    first_ranks, sizes = zip(*team.allgather((near[0], node_bytes)), strict=True)
    return Allocation(team.size, len(set(first_ranks)), min(*sizes, limit or math.inf))


def even_spacings(ranks_on_nodes: Sequence[int]) -> list[Fraction]:
    """The spacings at which every node has its share of the solving ranks."""
    common = math.gcd(*ranks_on_nodes)
    return [Fraction(common, solving) for solving in range(common, 0, -1)]
