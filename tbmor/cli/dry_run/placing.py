"""Planning a job for an allocation that this process does not have. Collective."""

import math
from collections.abc import Callable
from typing import NamedTuple

from tbmor.cli.dry_run.forecast import Start
from tbmor.cli.dry_run.work import Work, work_of
from tbmor.engines import memory
from tbmor.engines.engine import Engine
from tbmor.engines.machine import Allocation, Machine, even_spacings
from tbmor.errors import InputError
from tbmor.promise import Promise

_AMPLE = 1e15  # bytes; a plan takes these for a node without a limit, since it has to share them
_PETSC_BYTES = 4e7  # PETSc's libraries, which a rank loads only if it works
_STEP = 1.1  # the factor from one size of a node's memory to the next that is tried


class Placer(NamedTuple):
    """Plans one job for any allocation, by the rules that its run will follow.

    Attributes:
        engine: Holds the model, in good units.
        working_ranks: Gives the number of ranks of an allocation that would work.
        model_bytes: The memory that the model takes, summed over all ranks.
    """

    engine: Engine
    promise: Promise
    working_ranks: Callable[[Allocation], int]
    start: Start
    model_bytes: float

    def work_on(self, allocation: Allocation) -> Work:
        with self.engine.assuming(self._machine_of(allocation)):
            return work_of(self.engine, self.promise)

    def with_enough_memory(self, allocation: Allocation, least_bytes: float) -> Allocation:
        """The allocation with about the least memory on a node, from ``least_bytes`` up, that costs
        the job neither working ranks, solver groups nor accuracy.
        """
        ample = self.work_on(allocation._replace(node_bytes=math.inf))
        gibibytes = math.ceil(least_bytes / 2**30)
        while not self._is_as_good(allocation._replace(node_bytes=gibibytes * 2**30), ample):
            gibibytes = math.ceil(_STEP * gibibytes)
        return allocation._replace(node_bytes=gibibytes * 2**30)

    def _is_as_good(self, allocation: Allocation, ample: Work) -> bool:
        """Whether the plan for this allocation is as good as ``ample``, that without a limit."""
        try:
            work = self.work_on(allocation)
        except InputError:  # not even the columns fit
            return False
        return (
            work.layout.groups >= ample.layout.groups
            and work.machine.ranks == ample.machine.ranks
            and (ample.short_of_memory or not work.short_of_memory)
        )

    def _machine_of(self, allocation: Allocation) -> Machine:
        """The working ranks of an allocation, with the memory of one on the fullest node."""
        allocation = allocation._replace(node_bytes=min(allocation.node_bytes, _AMPLE))
        ranks = self.working_ranks(allocation)
        fewest, fuller_nodes = divmod(ranks, allocation.nodes)
        most = fewest + 1 if fuller_nodes else fewest
        idle = math.ceil(allocation.ranks / allocation.nodes) - most
        held = self.start.idle_bytes + _PETSC_BYTES + self.model_bytes / ranks
        share = (allocation.node_bytes - idle * self.start.idle_bytes) / most
        return Machine(ranks, held, max(share - held, 0), even_spacings([fewest, most]))


def bytes_of_model(engine: Engine, start: Start) -> float:
    """The memory that all ranks together hold, beyond that of Python and its libraries."""
    memory.give_back()
    own = max(memory.resident() - start.idle_bytes - _PETSC_BYTES, 0)
    return sum(engine.team.allgather(own))
