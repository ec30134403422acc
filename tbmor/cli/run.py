"""``tbmor run``."""

import argparse
import dataclasses
from functools import partial
from pathlib import Path
from typing import Any

from tbmor.analysis.plots.history import history_plot
from tbmor.automatic.derivative_plan import derivatives_for
from tbmor.automatic.sizes import useful_ranks, working_ranks
from tbmor.automatic.tuning import PlanTuning
from tbmor.cli import report, signals, slurm
from tbmor.cli.dry_run.command import Job, allocation_asked, dry_run
from tbmor.cli.heat_fitting import fit_heat_model
from tbmor.cli.jobfile import TABLES
from tbmor.cli.run_options import Output, TimeLimit
from tbmor.cli.session import Session, merge_source
from tbmor.cli.summaries.run import summary_of_run
from tbmor.engines.digest import fingerprint
from tbmor.engines.engine import Engine, Resources
from tbmor.errors import TOLERANCE_MISSED, InputError
from tbmor.io.formats import hdf5
from tbmor.io.models.source import Source
from tbmor.io.runs import results
from tbmor.io.runs.atomic import Content
from tbmor.io.runs.bases import write_through_first_rank
from tbmor.io.runs.checkpoints import Checkpoints
from tbmor.io.runs.output_folder import OutputFolder
from tbmor.io.runs.visibility import require_shared
from tbmor.options.declaration import build, overridden
from tbmor.reduction.job import reduce_on
from tbmor.reduction.result import Reduction
from tbmor.settings import Settings
from tbmor.systems.mesh import Mesh
from tbmor.systems.system import BilinearSystem

DEFAULT_JOB = "tbmor.toml"
DEFAULT_EXAMPLE = "heated-rod"


def run(arguments: argparse.Namespace, session: Session) -> int:
    console = session.console
    source, options = _request(arguments, session)
    settings = build(Settings, options)
    output = build(Output, options)
    directory = Path(output.directory)
    asked = allocation_asked(arguments.ranks, arguments.nodes, build(Resources, options).memory)
    if asked and not arguments.dry_run:
        raise InputError(
            "--ranks and --nodes are for --dry-run; mpiexec or srun starts a run's ranks"
        )
    parallel = session.parallel(arguments.engine)
    if not parallel:
        console.note("running on the serial engine, without PETSc or MPI")
    end_of_job = signals.elapsed() + slurm.seconds_left()
    console.wall_time = min(build(TimeLimit, options).wall_time, end_of_job)

    def complex_points(system: BilinearSystem) -> bool:
        if settings.kind != "auto":
            return True
        with_derivatives = derivatives_for(system, settings, PlanTuning()) is not None
        return system.structure != "first-order" and not with_derivatives

    planned = settings.kind == "auto" and not (settings.batch or options.get("ranks_per_solve"))
    opened = partial(
        session.open,
        parallel=parallel,
        complex_points=complex_points,
        working_ranks=partial(working_ranks, settings) if planned else None,
    )
    if arguments.dry_run:
        dry_run(session, Job(source, settings, session.resources(options), opened), asked)
        return 0

    folder = OutputFolder(directory, session.writer, console)
    save_bases = output.save_bases
    checkpoints = None
    try:
        session.team.first(folder.claim)
        if output.checkpoints:  # all else is written by rank 0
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
            if session.census:
                content["useful_ranks"] = useful_ranks(session.census.nonzeros)
            plots = engine.team.first(partial(_plots, result, verbose=arguments.verbose))
            written = _write(engine, folder, result, content, plots, save_bases, session.mesh)
            if isinstance(engine.store, Checkpoints) and not result.resumable:
                engine.store.remove()
    finally:
        folder.release()
    summary = summary_of_run(result, content, directory, written)
    console.note(summary.text(verbose=arguments.verbose))
    return TOLERANCE_MISSED if result.estimate and result.estimate.reached is False else 0


def _request(arguments: argparse.Namespace, session: Session) -> tuple[Source, dict[str, Any]]:
    """The job file overridden by the flags: the model, and all other options by their names."""
    path = arguments.job
    unnamed = path is None and arguments.file is None and arguments.example is None
    if unnamed and session.team.first(Path(DEFAULT_JOB).exists):
        path = DEFAULT_JOB
        session.console.note(f"reading ./{DEFAULT_JOB}")
    job = session.job(path) if path else {name: {} for name in TABLES}
    options = job["reduction"] | job["output"]
    if arguments.method is not None:  # it takes the place of the job's chains
        options |= {"right": (), "left": ()}
    for record in (*TABLES["reduction"], *TABLES["output"]):
        options = overridden(record, options, vars(arguments))
    source = merge_source(job["model"], vars(arguments))
    return _or_default_example(source, path, session), options


def _or_default_example(source: Source, job_path: str | None, session: Session) -> Source:
    """A request that names no model gets the built-in one, unless its job file must be at fault."""
    if source.file is not None or source.example is not None:
        return source
    if source.map or source.terms or source.heat:
        return source
    if job_path and source.size is None:
        raise InputError(
            f"{job_path} names no model; give it a file or an example under [model], or use --model"
        )
    why = f"{job_path} names no model" if job_path else f"no model is named, and no ./{DEFAULT_JOB}"
    session.console.note(f"{why}: reducing the built-in heated rod (--example heated-rod)")
    return dataclasses.replace(source, example=DEFAULT_EXAMPLE)


def _plots(result: Reduction, *, verbose: bool) -> dict[str, bytes]:
    """The history shows why a tolerance was missed. Otherwise it is a detail, and a slow one."""
    estimate = result.estimate
    if estimate is None or not (verbose or estimate.reached is False):
        return {}
    return {results.HISTORY: history_plot(estimate.history, estimate.tolerance)}


def _write(
    engine: Engine,
    folder: OutputFolder,
    result: Reduction,
    content: dict[str, Any],
    plots: dict[str, bytes],
    save_bases: bool,
    mesh: Mesh | None,
) -> list[str]:
    """Write all files of the run in one change, and return the names of those that the first rank
    has written. ``content`` is the report's. Collective.
    """
    written: list[str] = []
    bases = {}
    if save_bases or result.settings.field:
        bases["V"] = result.V
    if save_bases and result.W is not result.V:
        bases["W"] = result.W

    def write(bases_file: Content) -> None:
        files: dict[str, Content] = {results.ROM: hdf5.encode(result.rom), **plots}
        if bases:
            files[results.BASES] = bases_file
        folder.write_run(files, content)
        written.extend(results.own_files(folder.path, results.REPORT))

    write_through_first_rank(
        write,
        engine.team,
        bases,
        n=engine.system.n,
        rom=result.rom,
        for_a_field=result.settings.field,
        mesh=mesh,
    )
    return written
