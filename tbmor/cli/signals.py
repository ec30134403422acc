"""SIGUSR1 asks a run to stop at its next checkpoint. The handler only sets a flag."""

import signal
import time

STARTED = time.monotonic()
_received: list[int] = []


def listen() -> None:
    """Install the handler: at once, and again after PETSc, which may install its own."""
    signal.signal(signal.SIGUSR1, lambda number, _: _received.append(number))
    signal.siginterrupt(signal.SIGUSR1, False)


def stop_requested() -> bool:
    return bool(_received)


def elapsed() -> float:
    return time.monotonic() - STARTED
