"""The folder of MUMPS's out-of-core files, which MUMPS removes only when it ends in order."""

import atexit
import hashlib
import os
import shutil
from contextlib import ExitStack
from pathlib import Path

from tbmor.engines.team import Team
from tbmor.errors import InputError
from tbmor.io.runs.atomic import require_writable
from tbmor.io.runs.termination import on_termination

_LONGEST = 255  # characters that MUMPS takes for the folder


def claim(parent: Path, owner: str, team: Team) -> str:
    """An empty folder in ``parent``, which goes when the process ends or is terminated. Collective.

    Its name follows from ``owner``, so a resumed run also clears what a killed one has left.
    """
    folder = parent / f"tbmor-factors-{hashlib.sha256(os.fsencode(owner)).hexdigest()[:8]}"
    if len(os.fsencode(folder)) > _LONGEST:
        raise InputError(
            f"the --out-of-core folder has {len(str(parent))} characters, and MUMPS takes "
            f"{_LONGEST - len(folder.name) - 1}; name a shorter one, or a link to it"
        )

    def remove() -> None:
        shutil.rmtree(folder, ignore_errors=True)

    team.together(remove)
    team.together(lambda: require_writable(folder, "--out-of-core folder"))
    until_exit = ExitStack()
    until_exit.enter_context(on_termination(remove))
    until_exit.callback(remove)
    atexit.register(until_exit.close)
    return str(folder)
