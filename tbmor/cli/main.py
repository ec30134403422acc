"""Running a command so that every rank ends, with one message and one status."""

import math
import sys
import time
import traceback
from collections.abc import Sequence
from typing import Any

from tbmor.cli import arguments, conversion, inspection, run, simulation, validation
from tbmor.cli.console import Console
from tbmor.cli.session import Session, Spare
from tbmor.engines import team_of
from tbmor.engines.petsc import runtime
from tbmor.errors import TbmorError
from tbmor.flags import command_line

_COMMANDS = {
    "run": run.run,
    "validate": validation.validate,
    "simulate": simulation.simulate,
    "info": inspection.info,
    "convert": conversion.convert,
}
_PATIENCE = 5.0  # seconds that a failing rank waits to learn whether the others failed too


def main(words: Sequence[str]) -> int:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    world = runtime.start_mpi()
    team, (launched, rank) = team_of(world), runtime.launched()
    if launched > 1 and team.size == 1:  # every process would do the whole job, into one folder
        cause = "mpi4py is missing" if world is None else "mpi4py was built for another MPI"
        advice = runtime.FIX
        if world is not None and runtime.by_srun():
            cause, advice = "MPI does not know of them", "use srun --mpi=pmix or --mpi=pmi2"
        Console(rank == 0).fail(f"error: {launched} ranks were started, but {cause}; {advice}")
        time.sleep(_PATIENCE / 2 * (rank > 0))  # or the launcher may end the first before it speaks
        return TbmorError.status
    console = Console(team.rank == 0)
    console.keep_talking()
    status = execute(words, Session(team, console), world)
    if team.size > 1:  # a launcher may end all ranks once the first has left
        runtime.all_arrive(world, math.inf)
    return status


@command_line()
def execute(words: Sequence[str], session: Session, world: Any = None) -> int:
    """Run a command line and return its status. ``world`` is ended if one rank fails alone."""
    console, team = session.console, session.team
    try:
        ours, session.petsc_options = arguments.split_petsc_options(words)
        options = arguments.parse(ours)
        with session.writer.watching_reads():
            status = _COMMANDS[options.command](options, session)
        session.name_unused_options()
        return status
    except Spare:
        return 0
    except arguments.Answered as answer:
        console.note(str(answer))
        return 0
    except TbmorError as error:
        message = str(error) if error.status == 75 else f"error: {error}"
        if session.failures is None or runtime.all_arrive(session.failures, _PATIENCE):
            console.fail(message)
            return error.status
        Console(True).fail(message)
        status = error.status
    except MemoryError:
        Console(True).fail("error: out of memory; use more nodes, or see run --dry-run")
        status = 1
    except KeyboardInterrupt:
        console.fail("interrupted")
        status = 130
    except BaseException:
        traceback.print_exc()
        Console(True).fail(f"unexpected error on rank {team.rank}")
        status = 1
    if team.size > 1:
        runtime.abort(world, status)
    return status
