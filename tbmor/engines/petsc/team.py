"""A team over an MPI communicator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from tbmor.engines.team import T, Team
from tbmor.systems.matrices import Array

_LARGEST = 2**30  # bytes of one plain message, which MPI counts in 32 bits


class MpiTeam(Team):
    def __init__(self, comm: Any) -> None:
        self.comm, self.rank, self.size = comm, comm.Get_rank(), comm.Get_size()
        self._large = pkl5.Intracomm(comm)  # sends arrays without a copy, and beyond 2 GB
        self._neighbours: list[int] | None = None

    def allgather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        data = MPI.pickle.dumps(value)
        # MPI's own passes parts of unequal lengths round a ring, which takes a step for each rank.
        parts = self.broadcast(self.comm.gather(data if len(data) * self.size < _LARGEST else None))
        return [
            self._large.bcast(value, rank) if part is None else MPI.pickle.loads(part)
            for rank, part in enumerate(parts)
        ]

    def broadcast(self, value: T) -> T:
        return self._large.bcast(value) if self.size > 1 else value

    def sum(self, array: Array) -> Array:
        return self._reduce(array, MPI.SUM)

    def max(self, array: Array) -> Array:
        return self._reduce(array, MPI.MAX)

    def _reduce(self, array: Array, operation: Any) -> Array:
        if self.size == 1:
            return array
        result = np.array(array, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result

    def exchange(self, outgoing: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        sends = [self._large.isend(item, r) for r, item in outgoing.items() if r != self.rank]
        received = [outgoing[r] if r == self.rank else self._large.recv(source=r) for r in sources]
        for send in sends:
            send.wait()
        return received

    def neighbours(self) -> list[int]:
        if self._neighbours is None:
            node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
            self._neighbours = sorted(node.allgather(self.rank))
            node.Free()
        return self._neighbours
