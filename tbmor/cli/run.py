"""``tbmor run``."""

import argparse
import dataclasses
import math
from functools import partial
from pathlib import Path
from typing import Any

from tbmor.analysis.plots.history import history_plot
from tbmor.automatic.plan import most_ranks
from tbmor.cli import report, signals, slurm
from tbmor.cli.arguments import DEFAULT_OUTPUT
from tbmor.cli.dry_run import describe_plan
from tbmor.cli.heat_fitting import fit_heat_model
from tbmor.cli.session import Session, merge_source
from tbmor.engines.digest import fingerprint
from tbmor.engines.engine import Engine
from tbmor.errors import TOLERANCE_MISSED, InputError
from tbmor.io.formats import hdf5
from tbmor.io.models.source import Source
from tbmor.io.runs import results
from tbmor.io.runs.atomic import Content
from tbmor.io.runs.bases import write_through_first_rank
from tbmor.io.runs.checkpoints import Checkpoints
from tbmor.io.runs.output_folder import OutputFolder
from tbmor.io.runs.visibility import require_shared
from tbmor.reduction import Reduction, reduce_on
from tbmor.settings import Settings
from tbmor.systems.mesh import Mesh
from tbmor.systems.system import BilinearSystem

DEFAULT_JOB, DEFAULT_EXAMPLE = "tbmor.toml", "heated-rod"


def run(arguments: argparse.Namespace, session: Session) -> int:
    console = session.console
    source, settings, options = _request(arguments, session)
    if not (parallel := session.parallel(arguments.engine)):
        console.note("running on the serial engine, without PETSc or MPI")
    console.wall_time = min(
        options.get("wall_time", math.inf), signals.elapsed() + slurm.seconds_left()
    )
    directory = Path(options.get("output") or options.get("directory", DEFAULT_OUTPUT))

    def complex_points(system: BilinearSystem) -> bool:
        return settings.kind != "auto" or system.structure != "first-order"

    planned = settings.kind == "auto" and not (settings.batch or options.get("ranks_per_solve"))
    opened = partial(
        session.open,
        parallel=parallel,
        complex_points=complex_points,
        most_ranks=most_ranks if planned else None,
    )
    if arguments.dry_run:
        opened = partial(opened, resources=session.resources(options))
        source, settings, _ = fit_heat_model(session, source, settings, opened)
        with opened(source) as engine:
            console.note(describe_plan(engine, settings))
        return 0

    folder = OutputFolder(directory, session.writer, console)
    save_bases = options.get("save_bases", False)
    checkpoints = None
    try:
        session.team.first(folder.claim)
        if options.get("checkpoints", True):  # all else is written by rank 0
            require_shared(directory, session.team)
            checkpoints = directory / results.CHECKPOINTS
        opened = partial(opened, resources=session.resources(options, directory))
        source, settings, modelling_error = fit_heat_model(session, source, settings, opened)
        with opened(source) as engine:
            names = [results.ROM, results.REPORT]
            if save_bases or settings.field:
                names.append(results.BASES)
            engine.team.first(lambda: folder.check(names))
            result = reduce_on(engine, settings, checkpoints, modelling_error=modelling_error)
            content = report.build(engine, source, fingerprint(engine.space), result, session.spare)
            _write(engine, folder, result, content, save_bases, session.mesh)
            if isinstance(engine.store, Checkpoints):
                engine.store.remove()
    finally:
        folder.release()
    console.note(report.summary(content, directory))
    return TOLERANCE_MISSED if result.estimate and result.estimate.reached is False else 0


def _request(
    arguments: argparse.Namespace, session: Session
) -> tuple[Source, Settings, dict[str, Any]]:
    """The job file overridden by the flags: the model, the settings, and all options by name."""
    path = arguments.job
    unnamed = path is None and arguments.model is None and arguments.example is None
    if unnamed and session.team.first(Path(DEFAULT_JOB).exists):
        path = DEFAULT_JOB
        session.console.note(f"reading ./{DEFAULT_JOB}")
    job = session.job(path) if path else {"model": {}, "reduction": {}, "output": {}}
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    options = job["reduction"] | job["output"] | flags
    if "method" in flags:
        options |= {"right": (), "left": ()}
    names = {field.name for field in dataclasses.fields(Settings)}
    settings = Settings(**{name: options[name] for name in names & options.keys()})
    source = merge_source(job["model"], arguments)
    if (
        source.file is None
        and source.example is None
        and not (source.map or source.terms or source.heat)
    ):
        if path and source.size is None:
            raise InputError(
                f"{path} names no model; give it a file or an example under [model], or use --model"
            )
        where = f"{path} names no model" if path else f"no model is named, and no ./{DEFAULT_JOB}"
        session.console.note(f"{where}: reducing the built-in heated rod (--example heated-rod)")
        source = dataclasses.replace(source, example=DEFAULT_EXAMPLE)
    return source, settings, options


def _write(
    engine: Engine,
    folder: OutputFolder,
    result: Reduction,
    content: dict[str, Any],
    save_bases: bool,
    mesh: Mesh | None,
) -> None:
    """Write all files of the run in one change. ``content`` is the report's. Collective."""
    bases = {}
    if save_bases or result.settings.field:
        bases["V"] = result.V
    if save_bases and result.W is not result.V:
        bases["W"] = result.W

    def write(bases_file: Content) -> None:
        files: dict[str, Content] = {results.ROM: hdf5.encode(result.rom)}
        if bases:
            files[results.BASES] = bases_file
        if result.estimate:
            files[results.HISTORY] = history_plot(
                result.estimate.history, result.estimate.tolerance
            )
        folder.write_run(files, content)

    write_through_first_rank(
        write,
        engine.team,
        bases,
        n=engine.system.n,
        rom=result.rom,
        for_a_field=result.settings.field,
        mesh=mesh,
    )
