"""The main job: from a system on an engine to a reduced system of the same structure."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tbmor.analysis.frequency.input_sizes import small_signal_limit
from tbmor.analysis.stability.poles import verdict_on
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.thermal.temperatures import unheld_temperature
from tbmor.automatic.band.measure import BandMeasure
from tbmor.automatic.loop import Loop
from tbmor.automatic.measure import Measure
from tbmor.automatic.plan import plan_for
from tbmor.automatic.progress import Progress
from tbmor.automatic.ranged.measure import RangeMeasure
from tbmor.automatic.tuning import Tuning
from tbmor.engines.digest import fingerprint
from tbmor.engines.engine import Engine
from tbmor.engines.scaling.units import Units, in_good_units
from tbmor.errors import InputError
from tbmor.interpolation.projection import interpolate
from tbmor.io.runs.checkpoints import Checkpoints
from tbmor.promise import Promise, promise_for, require_promise
from tbmor.reduction.result import Reduction
from tbmor.reduction.validity import validity_of
from tbmor.settings import DEFAULT_TOLERANCE, Settings
from tbmor.systems.initial_input import initial_state_as_input, without_last_input
from tbmor.systems.notation import for_inputs
from tbmor.systems.system import BilinearSystem


def reduce_on(
    engine: Engine,
    settings: Settings,
    checkpoints: Path | None = None,
    *,
    modelling_error: ModellingError | None = None,
    tuning: Tuning | None = None,
) -> Reduction:
    """Reduce the engine's system. ``checkpoints`` names a folder for its store. Collective."""
    system = engine.system
    require_promise(system, settings)
    if settings.order and settings.order <= len(system.initial):
        raise InputError(f"--order {settings.order} leaves no room beside the initial state")
    has_ports = bool(system.results.ports) and settings.kind == "auto"
    if has_ports:
        settings = _for_ports(system, settings)
    if message := unheld_temperature(engine):
        engine.monitor.warn(message)
    with in_good_units(engine, settings.one_sided) as (scaled, units):
        promise = promise_for(scaled, settings)
        promise = promise._replace(modelling_error=modelling_error, has_ports=has_ports)
        if checkpoints:
            asked = promise.settings.as_dict()
            engine.store = Checkpoints(checkpoints, engine, asked, fingerprint(engine.space))
            scaled.store = engine.store
        result = _reduce_from_initial_state(scaled, promise, tuning)
        result = _with_input_limit(scaled, result)
    _warn_of_instability(engine, result)
    if units:
        result = _in_users_units(engine, result, units)
    rom = result.rom.replace(validity=validity_of(result))
    return replace(result, rom=rom, warnings=engine.monitor.warnings)


def _for_ports(system: BilinearSystem, settings: Settings) -> Settings:
    """A one-sided projection whose basis holds the uniform temperature conserves heat and stays
    passive, so that it is safe in any circuit.
    """
    if settings.two_sided:
        raise InputError(
            "a model with ports is projected on one side, so that it conserves heat in any "
            "circuit; leave out --two-sided, or the ports"
        )
    if settings.order and settings.order <= len(system.initial) + 1:
        raise InputError(
            f"--order {settings.order} leaves no room beside the uniform temperature, which a "
            "model with ports keeps"
        )
    return replace(settings, two_sided=False)


def _reduce_from_initial_state(
    engine: Engine, promise: Promise, tuning: Tuning | None
) -> Reduction:
    """Without a range, the response to the initial state counts as that to one more input."""
    system = engine.system
    if not system.initial or _is_over_range(system, promise.settings):
        return _reduce(engine, promise, system.m, tuning)
    with engine.variant(initial_state_as_input(system)) as wider:
        result = _reduce(wider, promise, system.m, tuning)
    return replace(result, rom=without_last_input(result.rom, system))


def _is_over_range(system: BilinearSystem, settings: Settings) -> bool:
    return settings.kind == "auto" and settings.box(system) is not None


def _reduce(engine: Engine, promise: Promise, inputs: int, tuning: Tuning | None) -> Reduction:
    """``inputs`` is the number of inputs, without the one that stands for an initial state."""
    settings = promise.settings
    if settings.kind == "auto":
        return _reduce_automatically(engine, promise, tuning)
    walks = settings.walks(engine.system, engine.space.real, inputs)
    rom, bases, check = interpolate(engine, walks, settings.order)
    with engine.monitor.phase("stability"):
        stability = engine.team.first(lambda: verdict_on(rom))
    return Reduction(
        rom=rom,
        V=bases.V,
        W=bases.W,
        two_sided=bases.two_sided,
        settings=settings,
        stability=stability,
        walks=walks,
        conditions=check,
        rank=bases.rank,
    )


def _reduce_automatically(engine: Engine, promise: Promise, tuning: Tuning | None) -> Reduction:
    assert promise.rates is not None
    plan = plan_for(engine, promise, tuning)
    for remark in plan.remarks:
        engine.monitor.note(remark)
    box = plan.goal.box
    progress = Progress(engine)
    measure: Measure[Any]
    if box:
        measure = RangeMeasure(engine, plan, progress.poll, box)
    else:
        measure = BandMeasure(engine, plan, progress.poll)
    loop = Loop[Any](engine, plan, measure, progress)
    rom, V, W, verdict, estimate = loop.run()
    settings = replace(
        promise.settings,
        batch=plan.batches.size,
        band=verdict.band,
        input_range=box.pairs if box else None,
    )
    return Reduction(
        rom=rom,
        V=V,
        W=V if W is None else W,
        two_sided=W is not None,
        settings=settings,
        stability=verdict.stability,
        estimate=estimate,
        rates=promise.rates._replace(low=verdict.band[0], top=verdict.band[1]),
        worst_input=verdict.worst_input,
        modelling_error=promise.modelling_error,
        separate_inputs=box is not None and bool(np.any(box.separate)),
    )


def _with_input_limit(engine: Engine, result: Reduction) -> Reduction:
    """Add the size up to which inputs count as small, if a bilinear model has no range."""
    settings = result.settings
    band = settings.band
    if band is None or engine.system.linear or (result.estimate and settings.input_range):
        return result
    accuracy = settings.target or DEFAULT_TOLERANCE
    limit = engine.team.first(lambda: small_signal_limit(result.rom, band, accuracy))
    return replace(result, input_limit=limit)


def _in_users_units(engine: Engine, result: Reduction, units: Units) -> Reduction:
    """The bases of the scaled model are those of the user's model, times its scales."""
    left_scales = engine.space.own(units.R)[:, None]
    right_scales = engine.space.own(units.S)[:, None]
    if result.two_sided or not np.array_equal(units.R, units.S):
        return replace(result, V=right_scales * result.V, W=left_scales * result.W, two_sided=True)
    V = np.multiply(result.V, right_scales, out=result.V)  # a copy may not fit the memory
    return replace(result, V=V, W=V)


def _warn_of_instability(engine: Engine, result: Reduction) -> None:
    """Unless the estimate has named an instability of the full model already."""
    stability = result.stability
    if stability.stable is not False or (result.estimate and result.estimate.inherent):
        return
    if result.estimate:
        advice = "validate shows whether the full model has that pole too"
    elif result.two_sided:
        advice = "if the full model is stable, try --method auto or a one-sided projection"
    else:
        advice = "if the full model is stable, try --method auto"
    where = for_inputs(result.rom, stability.input)
    pole = result.settings.frequency_unit.pole(stability.poles[0])
    engine.monitor.warn(
        f"the reduced model is unstable{where}, with a pole at {pole}, so its "
        f"time response may grow without bound; {advice}"
    )
