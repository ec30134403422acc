"""Running a command so that every rank ends, with one message and one status."""

import sys
import time
import traceback
from collections.abc import Sequence

from tbmor.cli import arguments, inspection, run, simulation, validation
from tbmor.cli.console import Console
from tbmor.cli.session import Session
from tbmor.engines import team_of
from tbmor.engines.petsc import runtime
from tbmor.errors import TbmorError

_COMMANDS = {
    "run": run.run,
    "validate": validation.validate,
    "simulate": simulation.simulate,
    "info": inspection.info,
    "convert": inspection.convert,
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
    failures = world.Dup() if team.size > 1 else None
    try:
        ours, petsc_options = arguments.split_petsc_options(words)
        options = arguments.parse(ours)
        session = Session(team, console, petsc_options)
        console.keep_talking()
        status = _COMMANDS[options.command](options, session)
        session.name_unused_options()
        return status
    except arguments.Answered as answer:
        console.note(str(answer))
        return 0
    except TbmorError as error:
        message = str(error) if error.status == 75 else f"error: {error}"
        if failures is None or runtime.all_arrive(failures, _PATIENCE):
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
