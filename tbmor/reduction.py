"""The main job: from a system and settings to a reduced system of the same structure."""

import os
import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from tbmor.analysis.frequency.default_band import estimate_band
from tbmor.analysis.frequency.response import relative_error
from tbmor.analysis.stability.frozen import frozen, small_signal_limit
from tbmor.analysis.stability.poles import Stability, verdict_on
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.thermal.temperatures import unheld_temperature
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.automatic.band.measure import BandMeasure
from tbmor.automatic.loop import Estimate, Outcome, reduce_automatically
from tbmor.automatic.measure import Measure
from tbmor.automatic.plan import plan_for
from tbmor.automatic.points import Points, Sampled
from tbmor.automatic.ranged.measure import RangeMeasure
from tbmor.engines import open_engine
from tbmor.engines.digest import fingerprint
from tbmor.engines.engine import Engine, Resources
from tbmor.engines.scaling.units import in_good_units
from tbmor.errors import InputError, ReductionWarning
from tbmor.examples import scenario_of
from tbmor.interpolation.bases import Bases, make_bases
from tbmor.interpolation.chains import Chain, Walk
from tbmor.interpolation.columns import collect_columns
from tbmor.interpolation.conditions import Check, Conditions
from tbmor.io.runs.checkpoints import Checkpoints
from tbmor.settings import DEFAULT_TOLERANCE, Settings
from tbmor.systems.coefficients import format_number
from tbmor.systems.inputs import initial_state_as_input, without_last_input
from tbmor.systems.matrices import Array
from tbmor.systems.ports import Validity
from tbmor.systems.ranges import format_inputs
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
    input_limit: float | None = None  # without a range: the inputs that G1 and G2 describe
    worst_input: WorstInput | None = None  # with one: what gave the estimate
    separate_inputs: bool = False  # whether they had no range, and were judged one at a time


def reduce(system: BilinearSystem, **options: Any) -> BilinearSystem:
    """Return a small system of the same structure. Collective over ``comm``, if one is given.

    The options are those of ``tbmor run``: ``method``, ``band``, ``points``, ``levels``,
    ``derivatives``, ``two_sided``, ``order``, ``tolerance``, ``absolute_tolerance``,
    ``input_range``, ``field``, ``batch`` and ``seed``; or lists of :class:`~tbmor.Chain` as
    ``right`` and ``left``. :func:`reduce_with_report` has the rest.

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
    settings.box(system)
    with open_engine(system, comm, resources=resources) as engine:
        result = reduce_on(engine, settings, None if checkpoints is None else Path(checkpoints))
        if isinstance(engine.store, Checkpoints):
            engine.store.remove()
    for message in result.warnings if engine.team.rank == 0 else ():
        warnings.warn(message, ReductionWarning, stacklevel=2)
    return result


def completed(engine: Engine, settings: Settings) -> Settings:
    """Spell out the range of inputs, and fill in a
    missing band: the example's own, or one that spans the poles. For an engine in good units.
    Collective.
    """
    if (box := settings.box(engine.system)) and not np.any(box.separate):
        settings = replace(settings, input_range=box.pairs)
    if settings.band is not None or settings.kind == "chains":
        return settings
    if scenario := scenario_of(engine.system):
        band, origin = scenario.band, "the example's own"
    else:
        with engine.monitor.phase("band"):
            band, origin = estimate_band(engine, box), "estimated from the poles"
    engine.monitor.note(f"no --band given: using {band[0]:g} to {band[1]:g} rad/s, {origin}")
    return replace(settings, band=band)


def reduce_on(
    engine: Engine,
    settings: Settings,
    checkpoints: Path | None = None,
    *,
    modelling_error: ModellingError | None = None,
) -> Reduction:
    """Reduce the engine's system. ``checkpoints`` names a folder for its store. Collective."""
    if message := unheld_temperature(engine):
        engine.monitor.warn(message)
    with in_good_units(engine, settings.one_sided) as (scaled, units):
        settings = completed(scaled, settings)
        if checkpoints:
            identity = settings.as_dict(), fingerprint(engine.space)
            engine.store = scaled.store = Checkpoints(checkpoints, engine, *identity)
        result = _reduce_from_initial_state(scaled, settings)
    if units:  # the bases go back to the user's units
        R, S = (engine.space.own(x)[:, None] for x in units)
        W = None if result.W is result.V and units.R is units.S else R * result.W
        V = np.multiply(result.V, S, out=result.V)
        result = replace(result, V=V, W=V if W is None else W)
    return replace(result, rom=result.rom.replace(validity=_validity(result)))


def _validity(result: Reduction) -> Validity | None:
    settings, found = result.settings, result.estimate
    if settings.band is None or found is None:
        return Validity(settings.band) if settings.band else None
    errors = (found.err_range, found.err_G1, found.err_G2, found.err_channel)
    error = None if found.inherent else max(x for x in errors if x is not None)
    tolerances = found.tolerance, settings.absolute_tolerance
    return Validity(settings.band, settings.input_range, error, *tolerances)


def _reduce_from_initial_state(engine: Engine, settings: Settings) -> Reduction:
    monitor, system = engine.monitor, engine.system
    if unused := settings.unused():
        monitor.warn(f"the method {settings.kind} makes no use of {', '.join(unused)}")
    if settings.order and settings.order <= len(system.initial):
        raise InputError(f"--order {settings.order} leaves no room beside the initial state")
    ranged = settings.kind == "auto" and settings.box(system)
    if system.initial and not ranged:  # the free response is then the response to one more input
        with engine.variant(initial_state_as_input(system)) as wider:
            result = _reduce(wider, settings, system.m)
        result = replace(result, rom=without_last_input(result.rom, system))
    else:
        result = _reduce(engine, settings, system.m)
    if not ranged and not system.linear and settings.band:
        band, accuracy = settings.band, settings.target or DEFAULT_TOLERANCE
        limit = engine.team.first(lambda: small_signal_limit(result.rom, band, accuracy))
        result = replace(result, input_limit=limit)
    if result.stability.stable is False and not (result.estimate and result.estimate.inherent):
        _warn_of_instability(engine, result)
    return result


def _reduce(engine: Engine, settings: Settings, inputs: int) -> Reduction:
    """``inputs`` counts the user's own."""
    warnings = engine.monitor.warnings
    if settings.kind == "auto":
        return _reduce_automatically(engine, settings)
    walks = settings.walks(engine.system, engine.space.real, inputs)
    rom, bases, check = _interpolate(engine, walks, settings.order)
    with engine.monitor.phase("stability"):
        verdict = engine.team.first(lambda: verdict_on(rom))
    return Reduction(
        rom, bases.V, bases.W, settings, verdict, walks, check, bases.rank, None, warnings
    )


def _reduce_automatically(engine: Engine, settings: Settings) -> Reduction:
    plan, system = plan_for(engine, settings), engine.system
    for remark in plan.remarks:
        engine.monitor.note(remark)
    poll = partial(_poll, engine)
    measure = (
        RangeMeasure(engine, plan, poll, plan.box) if plan.box else BandMeasure(engine, plan, poll)
    )
    outcome = reduce_automatically(engine, plan, cast(Measure, measure))
    rom, V, W, verdict, estimate, surrogate = outcome
    tested = surrogate.points[: len(surrogate.points) - len(estimate.unseen_frequencies)]
    points = sorted((x.s for x in tested if x.u is None), key=lambda s: s.real + s.imag)
    walks = [Walk(Chain([s]), left, system.m, system.p) for left in (False, True) for s in points]
    return Reduction(
        rom,
        V,
        W,
        replace(
            settings, batch=plan.batch, band=verdict.band, input_range=plan.box and plan.box.pairs
        ),
        verdict.stability,
        walks,
        engine.team.first(partial(_at_samples, outcome)),
        estimate=estimate,
        warnings=engine.monitor.warnings,
        worst_input=verdict.worst_input,
        separate_inputs=bool(plan.box and np.any(plan.box.separate)),
    )


def _poll(engine: Engine, order: int) -> bool:
    """Give a sign of life and poll for cancellation. Collective.

    A run that has solved nothing new would be stopped here again and again. So at the wall time
    it is told True, and makes do with what it has found.
    """
    engine.monitor.pulse(f"searching: at order {order}")
    engine.stop_if_asked(0.0 if engine.solved and engine.store else None)
    return engine.team.any(engine.monitor.reason_to_stop(0.0))


def _at_samples(outcome: Outcome) -> Check:
    """The mismatch of the responses there. None counts as lost, since none was promised."""
    with np.errstate(all="ignore"):
        own = Sampled(outcome.rom, Points.of(outcome.surrogate.points))
        mismatches = relative_error(own.C @ own.X, np.array(outcome.surrogate.values), 0.0)
    s, u = outcome.surrogate.points[int(np.argmax(mismatches))][:2]
    worst = f"G1 at s = {format_number(s)}" + ("" if u is None else f", {format_inputs(u)}")
    K = (outcome.rom if u is None else frozen(outcome.rom, u)).K(s)
    return Check(
        len(mismatches), 0, float(mismatches.max()), worst, float(np.linalg.cond(np.nan_to_num(K)))
    )


def _warn_of_instability(engine: Engine, result: Reduction) -> None:
    verdict, advice = result.stability, "; if the full model is stable, try --method auto"
    if result.settings.kind == "auto":
        # The search prefers any stable model of about this accuracy, so it has found none.
        advice = "; validate shows whether the full model has that pole too"
    elif result.W is not result.V:
        advice += " or a one-sided projection"
    where = "" if verdict.input is None else f" for {format_inputs(verdict.input)}"
    engine.monitor.warn(
        f"the reduced model is unstable{where}, with a pole at {verdict.poles[0]:.3g}, so its time "
        f"response may grow without bound{advice}"
    )


def _interpolate(
    engine: Engine, walks: list[Walk], order: int | None
) -> tuple[BilinearSystem, Bases, Check]:
    space, monitor = engine.space, engine.monitor
    with monitor.phase("solves"):
        columns = collect_columns(engine, walks)
    with monitor.phase("conditions"):
        conditions = Conditions(space, walks, columns)
    with monitor.phase("tsqr"):
        bases = make_bases(space.team, columns, order, space.initial_states())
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
