"""The main job: from a system and settings to a reduced system of the same structure."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tbmor.analysis.frequency.input_sizes import small_signal_limit
from tbmor.analysis.rates.study import Rates
from tbmor.analysis.stability.poles import Stability, verdict_on
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.thermal.temperatures import unheld_temperature
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.automatic.band.measure import BandMeasure
from tbmor.automatic.estimate import Estimate
from tbmor.automatic.history import Stop
from tbmor.automatic.loop import Loop
from tbmor.automatic.measure import Measure
from tbmor.automatic.plan import plan_for
from tbmor.automatic.progress import Progress
from tbmor.automatic.ranged.measure import RangeMeasure
from tbmor.automatic.tuning import Tuning
from tbmor.engines import open_engine
from tbmor.engines.digest import fingerprint
from tbmor.engines.engine import Engine, Resources
from tbmor.engines.scaling.units import Units, in_good_units
from tbmor.errors import InputError, ReductionWarning
from tbmor.flags import for_caller
from tbmor.hints import Band, Communicator, FilePath, Ranges
from tbmor.interpolation.chains import Chain, Walk
from tbmor.interpolation.conditions import Check
from tbmor.interpolation.projection import interpolate
from tbmor.io.runs.checkpoints import Checkpoints
from tbmor.options.declaration import build
from tbmor.promise import Promise, promise_for, require_promise
from tbmor.settings import DEFAULT_TOLERANCE, Settings
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.inputs import initial_state_as_input, without_last_input
from tbmor.systems.matrices import Array
from tbmor.systems.notation import for_inputs
from tbmor.systems.ports import Validity
from tbmor.systems.ranges import Pair
from tbmor.systems.system import BilinearSystem


@dataclass(frozen=True)
class Reduction:
    """A reduced model and all that is known of it.

    Attributes:
        rom: The reduced model.
        V: This rank's rows of the right basis.
        W: The same of the left basis. For a one-sided projection it equals V.
        two_sided: Whether W differs from V.
        settings: What was asked for, with the band and the range filled in.
        stability: The verdict on the reduced model's poles.
        warnings: All that the run has warned of.
        walks: The chains that a recipe interpolates along; None for the automatic method.
        conditions: How well a recipe's interpolation conditions hold.
        rank: The numerical rank of a recipe's columns.
        estimate: For the automatic method: ``reached`` says whether the tolerance is reached,
            ``reason`` why the search ended, and ``caveats`` what the tolerance does not cover.
            Its ``err_range``, ``err_absolute``, ``err_field``, ``err_G1``, ``err_G2``,
            ``err_channel`` and ``err_step`` mean the same as in a :class:`Validation`, except
            that ``err_channel`` covers the entries of the second transfer function too, and that
            the errors over a range include the ``modelling_error``.
        rates: The slowest and the fastest changes of the inputs that the automatic method judged
            the model for, as frequencies in rad/s.
        input_limit: Without a range, a bilinear model is made for small inputs only. This is about
            the largest size that they may have.
        worst_input: With a range: the input that gave the estimate.
        separate_inputs: Whether the inputs had no range, and were judged one at a time.
        modelling_error: The full model's own error, which the estimate includes.
    """

    rom: BilinearSystem
    V: Array
    W: Array
    two_sided: bool
    settings: Settings
    stability: Stability
    warnings: Sequence[str] = ()
    walks: list[Walk] | None = None
    conditions: Check | None = None
    rank: int | None = None
    estimate: Estimate | None = None
    rates: Rates | None = None
    input_limit: float | None = None
    worst_input: WorstInput | None = None
    separate_inputs: bool = False
    modelling_error: ModellingError | None = None

    @property
    def resumable(self) -> bool:
        """Whether the same job would get further with more time, from its checkpoints."""
        return self.estimate is not None and self.estimate.reason == Stop.WALL_TIME.value


def reduce(
    system: BilinearSystem,
    *,
    input_range: Ranges | None = None,
    tolerance: float | None = None,
    absolute_tolerance: float | Sequence[float] | None = None,
    band: Band | None = None,
    field: bool = False,
    order: int | None = None,
    method: Literal["auto", "mtx", "bwt", "sft", "stt"] | None = None,
    points: int | None = None,
    levels: int = 2,
    derivatives: int = 0,
    two_sided: bool | None = None,
    right: Sequence[Chain] = (),
    left: Sequence[Chain] = (),
    batch: int | None = None,
    seed: int = 0,
    comm: Communicator | None = None,
    resources: Resources | None = None,
    checkpoints: FilePath | None = None,
    tuning: Tuning | None = None,
) -> BilinearSystem:
    """Make a small model of the same structure, whose outputs stay within a tolerance.

    Say what the inputs can do with ``input_range``, and how exact the outputs must be with
    ``tolerance`` or ``absolute_tolerance``. The other options have defaults that suit most models.

    Args:
        system: The full model.
        input_range: The values that each input can take. The tolerance is then meant for any
            signal within these ranges, and is tested by a search for the worst one. That is no
            proof. For a tolerance, a bilinear model needs this or a ``band``.
        tolerance: The error that may be left. With ranges it is a share of each output's full
            scale, which is how far the inputs can move that output. Without them it is relative to
            each response. The default is 0.001, unless ``absolute_tolerance`` or ``order`` is
            given.
        absolute_tolerance: The error that may be left, in the outputs' units: one number for all
            outputs, or one for each. It needs ``input_range``.
        band: The frequencies that matter. With ranges, its top limits how fast the inputs switch.
            Without ranges, a bilinear model is made for small inputs only. By default the tolerance
            holds however fast or slowly the inputs change.
        field: Whether the tolerance is to hold at every state too, for :func:`field`.
        order: The number of states to keep. With a tolerance it is the most that are allowed.
        method: ``"auto"``, the default, works to the tolerance. The others are recipes, which
            interpolate at fixed frequencies and promise no error.
        points: For a recipe, the number of frequencies, which are spread over the band on a
            logarithmic scale. For ``"auto"``, the size of its first batch of samples.
        levels: How many of the series of transfer functions a recipe interpolates. The first is the
            linear response, and each further one passes through the bilinear terms once more.
        derivatives: The order up to which a recipe also matches derivatives, at each level.
        two_sided: Whether to project from the left with a basis of its own. By default a recipe
            does not, and ``"auto"`` chooses.
        right: Interpolation conditions of your own, in place of a method.
        left: The same for the left basis.
        batch: How many samples ``"auto"`` takes at a time. The default is 6, or more on more ranks.
        seed: The seed of all random choices.
        comm: The ranks that share the work. Every one of them gets the whole reduced model. A model
            of PETSc matrices brings its own communicator.
        resources: How those ranks may use the machine.
        checkpoints: A folder from which the same call resumes after an interruption.
        tuning: Other constants for the automatic method, for experiments with it. The class is
            ``tbmor.automatic.tuning.Tuning``.

    Returns:
        The reduced model. If the tolerance is out of reach, it is the best one that was found.

    Raises:
        InputError: If the options do not fit the model or each other.

    Warns:
        ReductionWarning: If the tolerance is missed, the reduced model is unstable, or
            interpolation conditions are lost.

    Example:
        >>> part = tbmor.first_order(
        ...     A=np.diag([-1.0, -2.0, -3.0, -4.0]),
        ...     B=np.c_[np.ones(4), np.zeros(4)],
        ...     C=np.ones((1, 4)),
        ...     N=[None, -np.eye(4)],
        ...     inputs=["heater [W]", "cooling"],
        ...     outputs=["sensor [K]"],
        ... )
        >>> ranges = {"heater": (0, 10), "cooling": (0, 2)}
        >>> rom = tbmor.reduce(part, input_range=ranges, absolute_tolerance=0.1)
        >>> rom.n < part.n
        True
    """
    settings = build(Settings, locals())
    return _reduce_for_caller(system, settings, comm, resources, checkpoints, tuning).rom


def reduce_with_report(
    system: BilinearSystem,
    *,
    input_range: Ranges | None = None,
    tolerance: float | None = None,
    absolute_tolerance: float | Sequence[float] | None = None,
    band: Band | None = None,
    field: bool = False,
    order: int | None = None,
    method: Literal["auto", "mtx", "bwt", "sft", "stt"] | None = None,
    points: int | None = None,
    levels: int = 2,
    derivatives: int = 0,
    two_sided: bool | None = None,
    right: Sequence[Chain] = (),
    left: Sequence[Chain] = (),
    batch: int | None = None,
    seed: int = 0,
    comm: Communicator | None = None,
    resources: Resources | None = None,
    checkpoints: FilePath | None = None,
    tuning: Tuning | None = None,
) -> Reduction:
    """Reduce a model as :func:`reduce` does, and also return the verdict, the errors and the bases.

    It takes the same arguments as :func:`reduce`.

    Returns:
        The reduced model and all that is known of it.

    Example:
        >>> A = -np.diag(np.arange(1.0, 21))
        >>> system = tbmor.first_order(A=A, B=np.ones((20, 1)), C=np.ones((1, 20)))
        >>> result = tbmor.reduce_with_report(system, band=(0.1, 10), tolerance=1e-3)
        >>> result.estimate.reached, result.stability.stable
        (True, True)
    """
    settings = build(Settings, locals())
    return _reduce_for_caller(system, settings, comm, resources, checkpoints, tuning)


def _reduce_for_caller(
    system: BilinearSystem,
    settings: Settings,
    comm: Communicator | None,
    resources: Resources | None,
    checkpoints: FilePath | None,
    tuning: Tuning | None,
) -> Reduction:
    """Open an engine, reduce on it, and pass on the run's warnings as Python warnings."""
    require_promise(system, settings)
    folder = None if checkpoints is None else Path(checkpoints)
    with open_engine(system, comm, resources=resources) as engine:
        result = reduce_on(engine, settings, folder, tuning=tuning)
        if isinstance(engine.store, Checkpoints):
            engine.store.remove()
    if engine.team.rank == 0:
        for message in result.warnings:
            warnings.warn(message, ReductionWarning, stacklevel=3)
    return replace(result, warnings=[for_caller(message) for message in result.warnings])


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
    rom = result.rom.replace(validity=_validity(result))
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


def _validity(result: Reduction) -> Validity:
    """What the model file says that the model was made for."""
    settings = result.settings
    estimate = result.estimate
    if settings.band is None:  # explicit chains
        sizes = [abs(s) for walk in result.walks or () for s in walk.points if s] or [1.0]
        return Validity((min(sizes), max(sizes)))
    if estimate is None or result.rates is None:
        return Validity(settings.band)
    errors = [
        estimate.err_range,
        estimate.err_G1,
        estimate.err_G2,
        estimate.err_channel,
        estimate.err_step,
    ]
    small_inputs = result.input_limit is not None
    return Validity(
        band=settings.band,
        input_range=_range_of_validity(result),
        error=None if estimate.inherent else max(x for x in errors if x is not None),
        tolerance=estimate.tolerance,
        absolute_tolerance=settings.absolute_tolerance,
        instant=result.rates.instant is not None,
        small_inputs=small_inputs,
    )


def _range_of_validity(result: Reduction) -> tuple[Pair, ...] | None:
    if result.input_limit is None:
        return result.settings.input_range
    limits = np.where(bilinear_inputs(result.rom), result.input_limit, np.inf)
    return tuple((-limit, limit) for limit in limits.tolist())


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
