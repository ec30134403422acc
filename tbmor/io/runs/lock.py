"""Keeping a second run out of an output folder."""

import os
import socket
from contextlib import suppress
from pathlib import Path
from typing import IO

from tbmor.errors import InputError

_MOUNTS = Path("/proc/self/mounts")
_LOCAL = {"localflock", "nolock", "local_lock=all", "local_lock=flock", "nobrl"}  # Lustre, NFS, SMB


class Lock:
    """A file lock, which ends with its process.

    Where locks do not reach other nodes, the file's record of its owner stands in. A requeued job
    takes over from itself.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: IO[str] | None = None
        busy = f"another run is writing to {path.parent}; choose another --output"
        host = socket.gethostname()
        job = os.environ.get("SLURM_JOB_ID", "")
        try:
            file = path.open("a+", errors="replace")
        except OSError:
            return
        try:
            _lock(file)
            reliable = not _LOCAL & _mount_options(path)
        except BlockingIOError:
            file.close()
            raise InputError(busy) from None
        except (OSError, ImportError):  # a file system without locks, or Windows
            reliable = False
        file.seek(0)
        owner, _, its_job = file.read(999).partition(" ")
        if not reliable and owner not in ("", host) and not (job and job == its_job):
            file.close()
            raise InputError(f"{busy}, or if the run on {owner} has ended, remove {path}")
        self._file = file
        with suppress(OSError):
            file.truncate(0)
            file.write(f"{host} {job}")
            file.flush()
            os.fsync(file.fileno())

    def release(self) -> None:
        if self._file is None:
            return
        with suppress(OSError):
            if os.name == "nt":  # Windows removes no open file
                self._file.close()
            self._path.unlink()
            self._file.close()


def _lock(file: IO[str]) -> None:
    import fcntl  # Windows has none

    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _mount_options(path: Path) -> set[str]:
    """Those of the innermost mount that holds the path."""
    with suppress(OSError, ValueError):
        rows = [line.split() for line in _MOUNTS.read_text(errors="replace").splitlines()]
        options = {Path(row[1].replace("\\040", " ")): row[3] for row in rows if len(row) > 3}
        return set(
            next((options[x] for x in path.resolve().parents if x in options), "").split(",")
        )
    return set()
