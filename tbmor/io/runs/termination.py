"""Tidying up when SIGTERM ends the process, which runs no ``finally`` clause."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_tidy_ups: list[Callable[[], None]] = []


@contextmanager
def on_termination(tidy_up: Callable[[], None]) -> Iterator[None]:
    """Within the block, SIGTERM calls ``tidy_up`` and then ends the process as it would have.

    Python handles a signal only between its own instructions, so a long call of a library delays
    the end. A program that handles SIGTERM itself keeps its handler.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    installs = in_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    _tidy_ups.append(tidy_up)
    if installs:
        signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        _tidy_ups.remove(tidy_up)
        if installs:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _terminate(number: int, _frame: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a launcher may repeat the signal
    for tidy_up in reversed(_tidy_ups):
        tidy_up()
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)
