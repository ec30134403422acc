"""Starting MPI and PETSc, and finding out whether they will do."""

import ctypes
import importlib.util
import itertools
import os
import re
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from tbmor.engines import memory
from tbmor.errors import TbmorError

FIX = "run scripts/setup and use its .venv, or see docs/clusters.md for conda and Spack"

# (size, rank) as Open MPI, MPICH and Intel MPI, and srun announce them
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_MUMPS_OPTION = re.compile(r"-mat_mumps_(i?cntl_\d+|ooc_tmpdir|use_omp_threads|blk\w+)")
_READ_AT_EXIT = ("-log_", "-options_", "-memory_view", "-malloc_", "-objects_", "-citations")


def launched() -> tuple[int, int]:
    """The number of ranks and this one's index, as the launcher tells them without MPI."""
    for size, rank in _LAUNCHERS:
        if size.startswith("SLURM") and _in_interactive_shell():
            continue
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, 0


def under_launcher() -> bool:
    """Whether mpiexec or srun has started this process, be it the only one."""
    return launched() != (1, 0) or _LAUNCHERS[0][0] in os.environ


def by_srun() -> bool:
    """Whether SLURM, and no launcher of MPI's own, has started the ranks."""
    return [size for size, _ in _LAUNCHERS if size in os.environ] == [_LAUNCHERS[-1][0]]


def _in_interactive_shell() -> bool:
    """Under ``srun --pty bash`` the step's tasks are shells, and a command typed there is alone."""
    with suppress(OSError):
        parent = Path(f"/proc/{os.getppid()}/comm").read_text()
        return "SLURM_PTY_PORT" in os.environ and not parent.startswith("slurmstepd")
    return False


def start_mpi() -> Any:
    """Start MPI and return the world's communicator, or None if mpi4py cannot be loaded."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI.COMM_WORLD


def petsc_installed() -> bool:
    return importlib.util.find_spec("petsc4py") is not None


def require_petsc(options: Sequence[str] = (), comm: Any = None) -> None:
    """Start PETSc with its own command-line ``options``, on ``comm`` or else on all ranks, and
    refuse an unsuitable build.
    """
    try:
        import petsc4py

        if options or comm is not None:
            petsc4py.init(["tbmor", *options], comm=comm)
        from petsc4py import PETSc
    except ImportError as error:
        raise TbmorError(f"petsc4py cannot be loaded ({error}); {FIX}") from None
    if np.dtype(PETSc.ScalarType).name not in ("float64", "complex128"):
        raise TbmorError(f"this PETSc's scalars are not of double precision; {FIX}")
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise TbmorError(f"this PETSc was built without MUMPS; {FIX}")
    memory.map_large_blocks()


def unused_options(words: Sequence[str]) -> list[str]:
    """The options among these words that neither PETSc nor MUMPS has read."""
    if "petsc4py.PETSc" not in sys.modules:
        return []
    library = ctypes.CDLL(sys.modules["petsc4py.PETSc"].__file__)  # petsc4py 3.18 cannot ask this

    def used(name: str) -> bool:
        if name == "-mat_mumps_icntl_7":  # it names a serial ordering
            return ("-mat_mumps_icntl_28", "2") not in itertools.pairwise(words)
        if name.startswith("-mat_mumps_"):
            return bool(_MUMPS_OPTION.fullmatch(name))
        answer = ctypes.c_int(0)
        library.PetscOptionsUsed(None, name[1:].encode(), ctypes.byref(answer))
        return bool(answer.value) or name.startswith(_READ_AT_EXIT)

    return [word for word in words if re.fullmatch(r"-[a-zA-Z]\w+", word) and not used(word)]


def set_up(preconditioner: Any) -> None:
    """PCSetUp without Python's lock, which petsc4py would hold: a thread can then give signs of
    life during a long factorisation.
    """
    from petsc4py import PETSc

    library = ctypes.CDLL(PETSc.__file__)
    if status := library.PCSetUp(ctypes.c_void_p(preconditioner.handle)):
        raise PETSc.Error(status)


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
