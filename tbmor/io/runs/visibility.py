"""Making sure, before the work, that every host sees the files that every rank needs."""

import os
import socket
import time
import uuid
from contextlib import suppress
from pathlib import Path

from tbmor.engines.team import Team
from tbmor.errors import InputError
from tbmor.io.runs.atomic import write_files

_PATIENCE, _PAUSE = 3.0, 0.1  # seconds; a network file system may take a moment to show a new file


def require_visible(path: Path, team: Team, what: str) -> None:
    """Refuse a file that rank 0 has and another host lacks, and name that host. Collective."""
    deadline = time.monotonic() + _PATIENCE
    while not (seen := os.path.exists(path)) and time.monotonic() < deadline:
        time.sleep(_PAUSE)
    if blind := sorted(set(filter(None, team.allgather("" if seen else socket.gethostname())))):
        raise InputError(
            f"{what} cannot be seen from the host {blind[0]}"
            + f" and {len(blind) - 1} more" * (len(blind) > 1)
            + "; put it on a file system that all nodes share"
        )


def require_shared(folder: Path, team: Team) -> None:
    """Refuse a folder that is not one and the same on all hosts. Collective."""
    if team.size == 1:
        return
    probe = folder / team.broadcast(f".shared-{uuid.uuid4().hex}")
    team.first(lambda: write_files({probe: b""}))
    try:
        require_visible(probe, team, f"the output folder {folder}")
    finally:
        if team.rank == 0:
            with suppress(OSError):
                probe.unlink()
