"""Engines: what the mathematics needs of a machine. Only ``petsc/`` knows PETSc or MPI."""

from typing import Any

from tbmor.engines.engine import Engine, Resources
from tbmor.engines.monitor import Monitor
from tbmor.engines.serial import SerialEngine
from tbmor.engines.team import Team
from tbmor.systems.system import BilinearSystem


def team_of(comm: Any) -> Team:
    """The team of an mpi4py or petsc4py communicator, or this process alone for None."""
    if comm is None:
        return Team()
    from tbmor.engines.petsc.team import MpiTeam

    return MpiTeam(comm.tompi4py() if hasattr(comm, "tompi4py") else comm)


def open_engine(
    system: BilinearSystem,
    comm: Any = None,
    *,
    resources: Resources | None = None,
    monitor: Monitor | None = None,
) -> Engine:
    """Lay ``system`` out: on PETSc over ``comm``, or serially if that is None. Collective.

    A system built from PETSc matrices brings its own communicator. Use the engine as a
    context manager.
    """
    sources = [s for _, t in system.terms() if (s := getattr(t.matrix, "source", None))]
    if comm is None and sources:
        comm = sources[0].getComm()
    if comm is None:
        return SerialEngine(system, resources, monitor)
    from tbmor.engines.petsc.runtime import require_petsc

    require_petsc()
    from tbmor.engines.petsc.engine import PetscEngine

    return PetscEngine(system, team_of(comm), resources, monitor)
