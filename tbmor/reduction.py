"""The main job: from a system and settings to a reduced system of the same structure."""

import os
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from tbmor.analysis.poles import Stability, stability
from tbmor.automatic.loop import Estimate, reduce_automatically
from tbmor.automatic.sampling.band import estimate_band
from tbmor.engines import open_engine
from tbmor.engines.digest import fingerprint
from tbmor.engines.engine import Engine, Resources
from tbmor.errors import ReductionWarning
from tbmor.examples import scenario_of
from tbmor.interpolation.bases import Bases, make_bases
from tbmor.interpolation.chains import Walk
from tbmor.interpolation.columns import collect_columns
from tbmor.interpolation.conditions import Check, Conditions
from tbmor.io.runs.checkpoints import Checkpoints
from tbmor.settings import Settings
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_NEARLY_SINGULAR = 1e14  # a condition number of the reduced K(σ)


@dataclass(frozen=True)
class Reduction:
    """A reduced model and all that is known of it. V and W hold this rank's rows."""

    rom: BilinearSystem
    V: Array
    W: Array
    settings: Settings
    stability: Stability
    walks: list[Walk]
    conditions: Check
    rank: int | None = None  # the numerical rank of a recipe's columns
    estimate: Estimate | None = None  # of the automatic method
    warnings: list[str] = field(default_factory=list)


def reduce(system: BilinearSystem, **options: Any) -> BilinearSystem:
    """Return a small system of the same structure. Collective over ``comm``, if one is given.

    The options are those of ``tbmor run``: ``method``, ``band``, ``points``, ``levels``,
    ``derivatives``, ``two_sided``, ``order``, ``tolerance`` and ``seed``; or lists of
    :class:`~tbmor.Chain` as ``right`` and ``left``. See :func:`reduce_with_report` for the rest.
    Lost conditions, instability and a missed tolerance each raise a ReductionWarning.
    """
    return reduce_with_report(system, **options).rom


def reduce_with_report(
    system: BilinearSystem,
    *,
    comm: Any = None,
    resources: Resources | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Reduction:
    """:func:`reduce`, with the bases and all the checks.

    With an mpi4py or petsc4py ``comm`` the PETSc engine does the work, and every rank gets the
    whole reduced model. ``checkpoints`` names a folder from which a repeated call resumes.
    """
    settings = Settings(**options)
    with open_engine(system, comm, resources=resources) as engine:
        settings = with_band(engine, settings)
        store = None
        if checkpoints is not None:
            model = fingerprint(engine.space)
            engine.store = store = Checkpoints(Path(checkpoints), engine, settings.as_dict(), model)
        result = reduce_on(engine, settings)
        if store:
            store.remove()
    for message in result.warnings if engine.team.rank == 0 else ():
        warnings.warn(message, ReductionWarning, stacklevel=2)
    return result


def with_band(engine: Engine, settings: Settings) -> Settings:
    """Fill in a missing band: the example's own, or one that spans the poles. Collective."""
    if settings.band is not None or settings.kind == "chains":
        return settings
    if scenario := scenario_of(engine.system):
        band, origin = scenario.band, "the example's own"
    else:
        with engine.monitor.phase("band"):
            band, origin = estimate_band(engine), "estimated from the poles"
    engine.monitor.note(f"no --band given: using {band[0]:g} to {band[1]:g} rad/s, {origin}")
    return replace(settings, band=band)


def reduce_on(engine: Engine, settings: Settings) -> Reduction:
    """Reduce the engine's system. The settings need their band. Collective."""
    monitor, team = engine.monitor, engine.team
    if unused := settings.unused():
        monitor.warn(f"the method {settings.kind} makes no use of {', '.join(unused)}")
    estimate = rank = None
    if settings.kind == "auto":
        assert settings.band is not None
        rom, V, W, walks, check, estimate = reduce_automatically(
            engine,
            settings.band,
            tolerance=settings.target,
            order=settings.order,
            seed=settings.seed,
        )
    else:
        walks = settings.walks(engine.system, engine.space.real)
        rom, bases, check = _interpolate(engine, walks, settings.order)
        V, W, rank = bases.V, bases.W, bases.rank
    with monitor.phase("stability"):
        verdict = team.first(lambda: stability(rom))
    if verdict.stable is False:
        advice = "try another --order or a wider --band"
        if settings.kind != "auto":
            advice = (
                "try --method auto"
                + ", a one-sided projection" * (W is not V)
                + ", or other points"
            )
        monitor.warn(
            f"the reduced model is unstable, with a pole at {verdict.poles[0]:.3g}, so its time "
            f"response may grow without bound; if the full model is stable, {advice}"
        )
    return Reduction(rom, V, W, settings, verdict, walks, check, rank, estimate, monitor.warnings)


def _interpolate(
    engine: Engine, walks: list[Walk], order: int | None
) -> tuple[BilinearSystem, Bases, Check]:
    space, monitor = engine.space, engine.monitor
    with monitor.phase("solves"):
        columns = collect_columns(engine, walks)
    with monitor.phase("conditions"):
        conditions = Conditions(space, walks, columns)
    with monitor.phase("tsqr"):
        bases = make_bases(space.team, columns, order)
    with monitor.phase("projection"):
        rom = space.project(bases.W, bases.V)
    with monitor.phase("conditions"):
        check = space.team.first(lambda: conditions.check(rom))
    if order and rom.n < order:
        monitor.warn(
            f"the order is {rom.n}, not {order}: there are no more nonzero columns or states"
        )
    singular = not check.condition_number < _NEARLY_SINGULAR
    if check.lost:
        if rom.n < bases.rank:
            cause = (
                f"truncation from rank {bases.rank} to order {rom.n}; raise --order to keep them"
            )
        elif singular or np.isinf(check.largest_mismatch):
            cause = "a nearly singular reduced K(s); try other points or directions, or one side"
        else:
            cause = "rounding, in nearly dependent columns or an ill-conditioned reduced K(s)"
        monitor.warn(
            f"{check.lost} of {check.count} interpolation conditions are missed, by up to "
            f"{check.largest_mismatch:.1e} ({check.worst}), through {cause}"
        )
    return rom, bases, check
