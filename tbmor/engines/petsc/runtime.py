"""Starting MPI and PETSc, and finding out whether they will do."""

import importlib.util
import os
import time
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from tbmor.errors import TbmorError

FIX = "run scripts/setup and use its .venv, or see docs/clusters.md for conda and Spack"

# (size, rank) as Open MPI, MPICH and Intel MPI, and srun announce them
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """The number of ranks and this one's index, as the launcher tells them without MPI."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


def start_mpi() -> Any:
    """Start MPI and return the world's communicator, or None if mpi4py cannot be loaded."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI.COMM_WORLD


def petsc_installed() -> bool:
    return importlib.util.find_spec("petsc4py") is not None


def require_petsc(options: Sequence[str] = ()) -> None:
    """Start PETSc with its own command-line ``options``, and refuse an unsuitable build."""
    try:
        import petsc4py

        if options:
            petsc4py.init(["tbmor", *options])
        from petsc4py import PETSc
    except ImportError as error:
        raise TbmorError(f"petsc4py cannot be loaded ({error}); {FIX}") from None
    if np.dtype(PETSc.ScalarType).name not in ("float64", "complex128"):
        raise TbmorError(f"this PETSc's scalars are not of double precision; {FIX}")
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise TbmorError(f"this PETSc was built without MUMPS; {FIX}")


def versions() -> dict[str, str]:
    import mpi4py
    from mpi4py import MPI
    from petsc4py import PETSc

    library = MPI.Get_library_version().strip("\0").splitlines()[0].split(",")[0]
    return {
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "petsc_scalars": np.dtype(PETSc.ScalarType).name,
        "mpi4py": mpi4py.__version__,
        "mpi": " ".join(library.split()),
    }


def all_arrive(comm: Any, seconds: float) -> bool:
    """Whether every rank calls this within the time. ``comm`` must serve nothing else."""
    request, deadline = comm.Ibarrier(), time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def abort(comm: Any, status: int) -> NoReturn:
    """End every rank from this one."""
    time.sleep(0.5)  # MPICH drops output that its launcher has not yet forwarded
    comm.Abort(status)
    os._exit(status)
