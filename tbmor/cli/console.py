"""Messages and progress, from rank 0 alone."""

import math
import os
import shutil
import sys
import threading
import time
from dataclasses import dataclass

from tqdm import tqdm

from tbmor.cli import signals
from tbmor.engines.monitor import Monitor
from tbmor.engines.petsc import runtime

_BAR_FORMAT = "{desc} [{bar:30}] {n_fmt}/{total_fmt}, {elapsed} spent, {remaining} left"
_SILENCE = 3.0  # seconds between signs of life
_PULSES = 50  # a long run gives signs of life less often: after a 50th of its time so far
_LONGEST_SILENCE = 8.0  # seconds, even within one long solve
_LONGEST_LINE_INTERVAL = 30.0  # seconds between lines of progress, which come at each tenth
_SAFETY = 1.5  # a next step may take this many times the longest so far


@dataclass
class _Task:
    """A counted piece of work whose progress is being shown."""

    what: str
    total: int
    first: int  # the count at which it was first reported
    done: int
    began: float
    logged: float  # when its last line was written
    bar: tqdm | None = None


class Console(Monitor):
    """A bar on a terminal, and plain lines in a log or under a launcher such as mpiexec.

    ``wall_time`` counts from the start of the process.
    """

    def __init__(self, speaks: bool) -> None:
        super().__init__()
        self.wall_time = math.inf
        self._speaks = speaks
        # Open MPI gives a rank a pseudo-terminal even where the output goes to a log.
        self._draws_bars = sys.stdout.isatty() and not runtime.under_launcher()
        self._spoke = time.monotonic()
        self._task: _Task | None = None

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
        self._end_task()
        self._say(f"tbmor: {message}", error=True)

    def _say(self, message: str, error: bool = False) -> None:
        self._spoke = time.monotonic()
        if not self._speaks:
            return
        stream = sys.stderr if error else sys.stdout
        try:
            with tqdm.external_write_mode(stream, nolock=True):  # lifts a bar out of the way
                print(message, file=stream, flush=True)
        except BrokenPipeError:  # as after head; the work is still wanted
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())

    def progress(self, what: str, done: int, total: int) -> None:
        super().progress(what, done, total)
        if not self._speaks or total == 1:
            return
        task = self._task
        if task is None or (what, total) != (task.what, task.total) or done <= task.done:
            self._begin_task(what, done, total)
            return
        if task.bar is None:
            self._log(task, done)
        elif task.bar.update(done - task.done):
            self._spoke = time.monotonic()
        task.done = done
        if done == total:
            self._end_task()

    def _begin_task(self, what: str, done: int, total: int) -> None:
        self._end_task()
        now = time.monotonic()
        self._task = _Task(what, total, first=done, done=done, began=now, logged=now)
        if self._draws_bars and done < total:
            size = shutil.get_terminal_size()  # tqdm hides its bar where a terminal reports none
            self._task.bar = tqdm(
                desc=what,
                total=total,
                initial=done,
                file=sys.stdout,
                ncols=size.columns,
                nrows=size.lines,
                ascii="-#",
                bar_format=_BAR_FORMAT,
            )

    def _end_task(self) -> None:
        if self._task is not None and self._task.bar is not None:
            self._task.bar.close()
        self._task = None

    def _log(self, task: _Task, done: int) -> None:
        now = time.monotonic()
        spent = now - task.began
        left = spent / (done - task.first) * (task.total - done)
        if done == task.total:
            self._say(f"{task.what}: {done}/{task.total}, in {format_seconds(spent)}")
        elif now - task.logged > min(max((spent + left) / 10, _SILENCE), _LONGEST_LINE_INTERVAL):
            self._say(f"{task.what}: {done}/{task.total}, about {format_seconds(left)} left")
            task.logged = now

    def reason_to_stop(self, next_step: float | None) -> str | None:
        if signals.stop_requested():
            return "on SIGUSR1"
        late = next_step is not None and signals.elapsed() + _SAFETY * next_step > self.wall_time
        return "before the wall time" if late and self._speaks else None  # on one rank's clock


def format_seconds(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
