"""Signals. SIGUSR1 asks a run to stop at its next checkpoint, and its handler only sets a flag."""

import signal
import time

STARTED = time.monotonic()
_received: list[int] = []


def listen() -> None:
    """Install the handlers: at once, and again after PETSc, which installs its own.

    PETSc's would answer SIGTERM, and a reader such as ``head`` that leaves, with a crash report.
    """
    signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
    if hasattr(signal, "SIGUSR1"):  # Windows has neither of these
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        signal.signal(signal.SIGUSR1, lambda number, _: _received.append(number))
        signal.siginterrupt(signal.SIGUSR1, False)


def stop_requested() -> bool:
    return bool(_received)


def elapsed() -> float:
    return time.monotonic() - STARTED
