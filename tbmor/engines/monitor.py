"""Watching long work: phases, progress, messages and requests to stop."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from tbmor.engines import memory
from tbmor.engines.team import Team

_LOOK_EVERY = 0.05  # seconds between readings of the memory, each of which costs a small time step


class Stopwatch:
    """Counts processor time, so that a busy machine does not lengthen a forecast; or wall time,
    where threads make that shorter.
    """

    def __init__(self) -> None:
        self._processor = time.process_time()
        self._wall = time.perf_counter()

    def lap(self) -> float:
        """The seconds since the last lap."""
        processor = time.process_time() - self._processor
        wall = time.perf_counter() - self._wall
        self._processor += processor
        self._wall += wall
        return min(processor, wall)


class Monitor:
    """Records one rank's phases and warnings, silently. Subclass it to show or stop the work."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._phases: dict[str, tuple[float, int]] = {}
        self._seen, self._looked = 0, 0.0
        self._started = time.monotonic()
        self.current = "starting"  # the phase that began last

    @property
    def elapsed(self) -> float:
        """The seconds since the work began."""
        return time.monotonic() - self._started

    def note(self, message: str) -> None:
        """Something that the user may like to know."""

    def pulse(self, message: str) -> None:
        """A sign of life, to be shown if nothing else has been for a while."""

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def progress(self, what: str, done: int, total: int) -> None:
        if (now := time.monotonic()) > self._looked + _LOOK_EVERY:
            self._seen, self._looked = max(self._seen, memory.resident()), now

    def reason_to_stop(self, next_step: float | None) -> str | None:
        """Why the work must end here, if it must. The next step would take ``next_step`` s."""
        return None

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the time and the peak memory of a block to the phase ``name``.

        The peak is exact if it is the highest so far; otherwise it is the highest of the
        readings at the block's ends and at each report of progress.
        """
        start, peak_before, self._seen = time.monotonic(), memory.peak_resident(), memory.resident()
        self.current = name
        yield
        peak = memory.peak_resident()
        if peak == peak_before:
            peak = max(self._seen, memory.resident())
        seconds, earlier = self._phases.get(name, (0.0, 0))
        self._phases[name] = (seconds + time.monotonic() - start, max(earlier, peak))

    def phases(self, team: Team) -> dict[str, dict[str, float]]:
        """Each phase's longest time, and its peak memory over the ranks. Collective."""
        ranks = team.allgather(self._phases)
        return {
            name: {
                "seconds": max(rank[name][0] for rank in ranks),
                "peak_bytes_sum": sum(rank[name][1] for rank in ranks),
                "peak_bytes_max": max(rank[name][1] for rank in ranks),
            }
            for name in self._phases
        }
