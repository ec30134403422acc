"""What every command shares: the ranks, the console, and opening a model on an engine."""

import argparse
import math
import socket
import tempfile
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from tbmor.analysis.thermal.approximations import Approximations
from tbmor.cli import signals, slurm
from tbmor.cli.arguments import is_flag
from tbmor.cli.console import Console
from tbmor.cli.jobfile import read_job
from tbmor.cli.summaries.wording import describe_model
from tbmor.engines import memory, open_engine, team_of
from tbmor.engines.engine import Engine, Resources
from tbmor.engines.machine import Allocation, allocation_of
from tbmor.engines.petsc import runtime
from tbmor.engines.petsc.builds import prefer_complex
from tbmor.engines.petsc.rows import Census, census_of, distribute
from tbmor.engines.team import Team, share
from tbmor.errors import InputError, TbmorError
from tbmor.examples import BUILT_IN
from tbmor.io.models.files import open_model
from tbmor.io.models.reading import Reading
from tbmor.io.models.source import Source
from tbmor.io.runs.results import ROM, origins
from tbmor.io.runs.scratch import claim
from tbmor.io.runs.writer import Writer
from tbmor.options.declaration import build, overridden
from tbmor.systems.mesh import Colouring, Mesh
from tbmor.systems.system import BilinearSystem

# From a model, its census and an allocation: how many ranks are to work
RankRule = Callable[[BilinearSystem, Census, Allocation], int]


class Spare(Exception):
    """Ends the command on a rank that the job has no use for."""


@dataclass
class Session:
    team: Team
    console: Console
    writer: Writer = field(default_factory=Writer)  # through which every file is written
    petsc_options: list[str] = field(default_factory=list)
    listing: bool = False  # whether a mesh's regions are shown
    mesh: Mesh | None = None  # of the model that was read last, on the first rank
    approximations: Approximations | None = None  # of that model, if it is a [model.heat]
    colourings: Sequence[Colouring] = ()  # of its regions, if they are shown
    quiet: bool = False  # whether a model is read without a word
    census: Census | None = None  # of the first model, if a rule for the ranks has asked
    spare: Sequence[int] = ()  # the bytes of each rank that has left the team
    failures: Any = None  # the team's communicator for agreeing that all have failed

    def __post_init__(self) -> None:
        self.failures = self.team.comm.Dup() if self.team.size > 1 else None

    def parallel(self, engine: str | None) -> bool:
        """Whether the PETSc engine runs, and not the serial one."""
        installed = self.team.comm is not None and runtime.petsc_installed()
        if engine == "petsc" or (engine is None and installed):
            if self.team.comm is None:
                raise TbmorError(f"mpi4py cannot be loaded; {runtime.FIX}")
            if warning := slurm.lopsided(self.team.allgather(socket.gethostname())):
                self.console.warn(warning)
            return True
        if self.team.size > 1:
            if engine == "serial":
                raise InputError("--engine serial runs on one rank; leave out mpiexec")
            raise TbmorError(f"several ranks need PETSc, and petsc4py is missing; {runtime.FIX}")
        if self.petsc_options:
            raise InputError(f"{self.petsc_options[0]} is no option of the serial engine")
        return False

    def name_unused_options(self) -> None:
        """Warn of PETSc's options that nothing has read, once the work is done."""
        if self.petsc_options and self.team.comm is not None and runtime.petsc_installed():
            for name in runtime.unused_options(self.petsc_options):
                ours = f"; ours is -{name}" * is_flag(f"-{name}")
                self.console.warn(f"nothing used the option {name}{ours}")

    def resources(self, options: Mapping[str, Any], scratch: Path | None = None) -> Resources:
        """Those that the ``options`` ask for, within the memory that SLURM grants. Factors go out
        of core into a folder of their own, by default within ``scratch``. Collective.
        """
        asked = build(Resources, options)
        folder = None
        if asked.out_of_core is not None:
            parent = asked.out_of_core or scratch or tempfile.gettempdir()
            owner = self.team.broadcast(str(scratch.resolve()) if scratch else uuid.uuid4().hex)
            folder = claim(Path(parent), owner, self.team)
        limit = min(asked.memory or math.inf, slurm.memory())
        return replace(asked, out_of_core=folder, memory=limit if limit < math.inf else None)

    def read(self, source: Source, in_parts: bool = False) -> Reading:
        """Open the model, and say what was recognised."""
        reading = open_model(source, self.team, in_parts, self.listing)
        system = reading.system
        self.mesh = reading.mesh
        self.approximations = reading.approximations
        self.colourings = reading.colourings
        if source.file and self.team.rank == 0:
            self._protect_origins(Path(source.file), system)
        if self.quiet:
            return reading
        name = source.example or source.file or (source.heat or {}).get("mesh", "the job file")
        self.console.note(f"model: {name} ({reading.format}): {describe_model(system)}")
        for note in reading.notes:
            self.console.note(f"  {note}")
        for warning in reading.warnings:
            self.console.warn(warning)
        return reading

    def _protect_origins(self, file: Path, system: BilinearSystem) -> None:
        """If this is a run's reduced model, protect the files that the run was made from."""
        place = file.resolve()
        if place.name == ROM or system.validity is not None:
            self.writer.protect(origins(place.parent))

    def open(
        self,
        source: Source,
        parallel: bool,
        resources: Resources,
        complex_points: Callable[[BilinearSystem], bool] = lambda _: False,
        working_ranks: RankRule | None = None,
    ) -> Engine:
        """Read the model and lay it out. Nothing but the engine keeps its matrices.

        PETSc starts only now, when it is known whether most solves will be at ``complex_points``,
        and only on the ``working_ranks``. Those that the first model leaves stay for any other.
        """
        with self.console.phase("model"):
            system, comm = self.read(source, in_parts=True).system, None
            if working_ranks and self.census is None:
                self.census = census_of(system, self.team)
                allocation = allocation_of(self.team, resources.memory)
                count = working_ranks(system, self.census, allocation)
                if count < self.team.size:
                    system, resources = self._keep(count, system, resources)
            if parallel:
                if complex_points(system) and resources.solver != "iterative":
                    prefer_complex()
                among = self.team.comm if self.spare else None
                self.team.together(lambda: runtime.require_petsc(self.petsc_options, among))
                signals.listen()
                comm = self.team.comm
            return open_engine(system, comm, resources=resources, monitor=self.console)

    def _keep(
        self, count: int, system: BilinearSystem, resources: Resources
    ) -> tuple[BilinearSystem, Resources]:
        """Go on with so many ranks, from all nodes alike. The others hand over their rows."""
        team = self.team
        self.console.note(
            f"{count} of the {team.size} ranks work; more would slow this job down, or take the "
            "memory of its surrogate"
        )
        kept = [i * team.size // count for i in range(count)]
        rows = share(system.n, kept.index(team.rank), count) if team.rank in kept else range(0)
        system = distribute(system, team, rows)
        sizes = team.allgather(memory.resident() * (spare := team.rank not in kept))
        beside, comm = sum(sizes[r] for r in team.neighbours()), team.comm.Split(spare)
        if spare:
            raise Spare
        self.team, self.failures = team_of(comm), comm.Dup()
        self.spare = [size for rank, size in enumerate(sizes) if rank not in kept]
        return system, replace(resources, memory=resources.memory and resources.memory - beside)

    def job(self, path: str) -> dict[str, dict[str, Any]]:
        return self.team.first(lambda: read_job(Path(path)))

    def source(self, arguments: argparse.Namespace) -> Source:
        """What a MODEL argument names: a model, a job file, a run's folder or an example."""
        name = arguments.model
        if name is None and arguments.example is None:
            raise InputError("name a model, or give --example")
        flags = vars(arguments)
        if name is None:
            return merge_source({}, flags)
        if name.lower().endswith(".toml"):
            return merge_source(self.job(name)["model"], flags)
        if self.team.first((Path(name) / ROM).is_file):
            return merge_source({}, flags | {"file": str(Path(name) / ROM)})
        if name in BUILT_IN and not self.team.first(Path(name).exists):
            return merge_source({}, flags | {"example": name})
        return merge_source({}, flags | {"file": name})


def merge_source(table: Mapping[str, Any], flags: Mapping[str, Any]) -> Source:
    """A job file's ``[model]``, overridden by the flags.

    A file that a flag names takes the place of the job's model, and keeps what the job adds to
    it. An example keeps only the size.
    """
    if flags.get("example") is not None:
        table = {"size": table.get("size")}
    elif flags.get("file") is not None:
        table = {**table, "example": None, "size": None, "heat": None}
    source = Source(**overridden(Source, table, flags))
    if (source.file is not None or source.heat) and source.example is not None:
        raise InputError("name either a model file or an example, not both")
    if source.size is not None and source.file is not None:
        raise InputError("--size applies to an --example only")
    return source
