"""Dealing parts of a search to the ranks, while one rank alone makes its decisions.

Ranks that each decided for themselves could be parted by rounding, and would then wait for ever.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Generic, TypeVar

from tbmor.engines.team import Team
from tbmor.errors import TbmorError

S = TypeVar("S")
T = TypeVar("T")
Job = tuple[Any, ...]  # a function of a rank's state, and its further arguments


class Crew(Generic[S]):
    """Each rank makes its own ``state`` when it first needs one. Unless ``dealing``, only the
    first has any work.
    """

    def __init__(self, team: Team, make_state: Callable[[], S], dealing: bool) -> None:
        self._team, self._make_state = team, make_state
        self._busy = team.rank > 0 or not dealing

    @cached_property
    def state(self) -> S:
        return self._make_state()

    @property
    def free(self) -> int:
        """The ranks that :meth:`deal` can use: within a job, only that job's own."""
        return 1 if self._busy else self._team.size

    def led_by(self, leader: Callable[[S], T]) -> T:
        """Run ``leader`` on the first rank, while the others wait for jobs. Collective."""

        def lead() -> T:
            try:
                result = leader(self.state)
            except TbmorError:
                self._team.broadcast(none)
                raise
            self._team.broadcast(none)
            return result

        none: list[Job] = []
        while self._team.rank and (jobs := self._team.broadcast(none)):
            with suppress(TbmorError):  # the leader has it too, and will end the work
                self._team.map(self._do, jobs)
        return self._team.first(lead)

    def deal(self, jobs: Sequence[Job]) -> list[Any]:
        """The results of the jobs. For the leader."""
        if self.free == 1 or len(jobs) < 2:
            return [self._do(job) for job in jobs]
        self._busy = True
        try:
            return self._team.map(self._do, self._team.broadcast(jobs))
        finally:
            self._busy = False

    def _do(self, job: Job) -> Any:
        return job[0](self.state, *job[1:])
