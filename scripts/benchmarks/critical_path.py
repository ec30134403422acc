"""Run tbmor under mpiexec, and print the seconds that it would take with a core for each rank.

A rank's clock advances with its processor time between the meetings of a Team. At a meeting it
jumps to the latest clock of those whom it waits for. The messages themselves count as free, and
waiting inside PETSc counts as work: so the clock is slow to credit groups of several ranks.
"""

import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
from mpi4py import MPI

from tbmor.__main__ import main
from tbmor.engines.petsc.team import MpiTeam

LONGEST_NAP = 4e-3  # seconds; a rank that polled without a pause would take the others' core


class Clock:
    def __init__(self) -> None:
        self._offset, self._meeting = 0.0, False

    def now(self) -> float:
        return time.process_time() + self._offset

    def _set(self, value: float) -> None:
        self._offset = value - time.process_time()

    def of_all(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """A method at which the whole team meets."""

        def timed(team: MpiTeam, *arguments: Any) -> Any:
            if self._meeting or team.size == 1:
                return method(team, *arguments)
            latest, nap, self._meeting = np.array([self.now()]), 2e-5, True
            request = team.comm.Iallreduce(MPI.IN_PLACE, latest, MPI.MAX)
            while not request.Test():
                time.sleep(nap := min(1.3 * nap, LONGEST_NAP))
            result = method(team, *arguments)
            self._set(latest[0])
            self._meeting = False
            return result

        return timed

    def of_some(self, exchange: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
        """Each message carries its sender's clock."""

        def timed(team: MpiTeam, outgoing: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
            now = self.now()
            received = exchange(team, {r: (now, x) for r, x in outgoing.items()}, sources)
            self._set(max([now, *(sent for sent, _ in received)]))
            return [x for _, x in received]

        return timed


clock = Clock()
for name in ("allgather", "broadcast", "sum", "max", "exchange"):
    wrap = clock.of_some if name == "exchange" else clock.of_all
    setattr(MpiTeam, name, wrap(getattr(MpiTeam, name)))
try:
    main()
except SystemExit as end:
    MpiTeam(MPI.COMM_WORLD).any(False)
    if MPI.COMM_WORLD.rank == 0:
        print(f"critical path in seconds: {clock.now():.2f}")
    sys.exit(end.code)
