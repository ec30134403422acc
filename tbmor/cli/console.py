"""Messages and progress, from rank 0 alone."""

import math
import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from tbmor.cli import signals
from tbmor.engines.monitor import Monitor
from tbmor.engines.petsc import runtime

_BAR = 30  # characters
_SILENCE, _PULSES = 3.0, 50  # seconds between signs of life; in a long run, this part of its time
_LONGEST_SILENCE = 8.0  # seconds, even within one long solve
_SAFETY = 1.5  # a next step may take this many times the longest so far


class Console(Monitor):
    """A bar on a terminal and plain lines in a log. ``wall_time`` counts from the start."""

    def __init__(self, speaks: bool) -> None:
        super().__init__()
        self.wall_time = math.inf
        self._speaks, self._terminal = speaks, speaks and _on_terminal()
        self._bar_open, self._spoke = False, time.monotonic()
        self._began, self._first, self._shown, self._tenth = 0.0, 0, 0.0, 0
        self._current: tuple[str, int, int] = ("", 0, 0)

    def note(self, message: str) -> None:
        self._say(message)

    def pulse(self, message: str) -> None:
        if time.monotonic() > self._spoke + max(_SILENCE, signals.elapsed() / _PULSES):
            self._say(message)

    def keep_talking(self) -> None:
        """From now on a thread names the phase whenever nothing else has been said for long."""

        def watch() -> None:
            while True:
                time.sleep(max(self._spoke + _LONGEST_SILENCE - time.monotonic(), 0.1))
                if time.monotonic() >= self._spoke + _LONGEST_SILENCE:
                    self._say(
                        f"{self.current}: still at work after {format_seconds(signals.elapsed())}"
                    )

        if self._speaks:
            threading.Thread(target=watch, daemon=True).start()

    def warn(self, message: str) -> None:
        super().warn(message)
        self._say(f"warning: {message}", error=True)

    def fail(self, message: str) -> None:
        self._say(f"tbmor: {message}", error=True)

    def _say(self, message: str, error: bool = False) -> None:
        self._spoke = time.monotonic()
        if self._speaks:
            if self._bar_open:
                print("\r\033[K", end="", flush=True)
            self._bar_open = False
            stream = sys.stderr if error else sys.stdout
            try:
                print(message, file=stream, flush=True)
            except BrokenPipeError:  # as after head; the work is still wanted
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())

    def progress(self, what: str, done: int, total: int) -> None:
        now = time.monotonic()
        if (what, total) != self._current[:2] or done <= self._current[2]:
            self._began, self._first, self._shown, self._tenth = now, done, now, 0
        self._current, tenth = (what, total, done), 10 * done // total
        waited = now - self._shown
        due = (
            waited > 0.1 if self._terminal else waited > 30 or (tenth > self._tenth and waited > 1)
        )
        if done == self._first or total == 1 or not (due or done == total):
            return
        super().progress(what, done, total)
        self._shown, self._tenth, spent = now, tenth, now - self._began
        left = spent / (done - self._first) * (total - done)
        timing = f"about {format_seconds(left)} left" if left else f"in {format_seconds(spent)}"
        if not self._terminal:
            self._say(f"{what}: {done}/{total}, {timing}")
        else:
            bar = ("#" * (_BAR * done // total)).ljust(_BAR, "-")
            self._bar_open, self._spoke = done < total, now
            end = "" if self._bar_open else "\n"
            print(f"\r\033[K{what} [{bar}] {done}/{total}, {timing}", end=end, flush=True)

    def reason_to_stop(self, next_step: float | None) -> str | None:
        if signals.stop_requested():
            return "on SIGUSR1"
        late = next_step is not None and signals.elapsed() + _SAFETY * next_step > self.wall_time
        return "before the wall time" if late and self._speaks else None  # on one rank's clock


def _on_terminal() -> bool:
    """Whether the output reaches a terminal.

    A rank's own stream does not tell: Open MPI gives it a pseudo-terminal even for a log, and
    MPICH a pipe even on a terminal. So look at the launcher's, if that is on this node.
    """
    if runtime.launched() == (1, 0) and "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return sys.stdout.isatty()
    process = os.getppid()
    with suppress(OSError, ValueError):
        while process > 1:
            name, _, rest = Path(f"/proc/{process}/stat").read_text().rpartition(")")
            if name.partition("(")[2].startswith(("mpiexec", "mpirun", "orterun", "prterun")):
                return os.readlink(f"/proc/{process}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
            process = int(rest.split()[1])
    return False


def format_seconds(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
