"""Comparing a reduced model with its full model. Collective."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tbmor import limits
from tbmor.analysis.frequency.channels import NOISE, SHIFT
from tbmor.analysis.frequency.input_sizes import as_felt
from tbmor.analysis.frequency.response import Errors, Response, both_signs, compare, spectral_norms
from tbmor.analysis.frequency.rounding import responding
from tbmor.analysis.rates.study import Rates
from tbmor.analysis.simulation.time_grids import time_grid, why_not_searchable
from tbmor.analysis.simulation.trajectories import Signal, Trajectory, as_delivered, respond
from tbmor.analysis.stability.constant_inputs import stability_over
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.stability.poles import (
    Stability,
    nearest,
    nearest_poles,
    stability,
    unstable_pole_near,
)
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.validation.fields import Basis
from tbmor.analysis.validation.load_cycle import (
    LoadCycle,
    error_over_scale,
    objections_to_parameters,
)
from tbmor.analysis.validation.over_range import compare_over
from tbmor.analysis.validation.own_rates import Switching, rates_of_steps, rates_to_check
from tbmor.analysis.validation.range_errors import Modelling, RangeChecks, RangeErrors
from tbmor.analysis.validation.result import Validation
from tbmor.analysis.validation.results import describe_undefined
from tbmor.analysis.validation.steps import errors_by_channel
from tbmor.analysis.worst_case.gauge import Gauge
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.engines import open_engine
from tbmor.engines.engine import Engine
from tbmor.engines.scaling.units import in_good_units
from tbmor.engines.serial import SerialEngine
from tbmor.errors import InputError, SingularError, TbmorError
from tbmor.hints import Band, Communicator, InputSignal, Ranges
from tbmor.interpolation.methods import check_band, frequencies
from tbmor.settings import DEFAULT_TOLERANCE, Settings
from tbmor.systems.admissible import excursion, range_of
from tbmor.systems.matrices import Array
from tbmor.systems.notation import for_inputs
from tbmor.systems.ranges import InputRange
from tbmor.systems.result_errors import by_output_and_result, by_row
from tbmor.systems.system import BilinearSystem

DEFAULT_GRID = 50
DEFAULT_SWEEPS = 3  # of the ascent; the first gains most, and each costs a hundred factorisations


class Claim(NamedTuple):
    """What a reduced model is said to hold for."""

    band: tuple[float, float]
    switching: Switching = Switching.WITHIN_BAND
    box: InputRange | None = None
    tolerance: float | None = None
    basis: Basis | None = None  # V, if the claim covers a field
    modelling_error: ModellingError | None = None  # which is added to every error found
    inherent_cause: str = ""  # what in the full model has kept the run from its tolerance


class Effort(NamedTuple):
    """How hard a claim is tried."""

    grid: int = DEFAULT_GRID
    sweeps: int | None = DEFAULT_SWEEPS  # None tries nothing in time
    known: WorstInput | None = None  # the reduction's own worst input
    small_signal: bool = True  # whether G1 and G2 are compared, although the claim has a range
    allows_stand_in: bool = True  # whether the search may run on one, in place of a large model
    for_pictures: Sequence[WorstInput] = ()  # signals that are replayed over a range, unjudged


class UsersInput(NamedTuple):
    """An input that both models are simulated with."""

    u: Signal | Any
    times: Array
    controlled: bool


def validate(
    system: BilinearSystem,
    rom: BilinearSystem,
    *,
    input_range: Ranges | None = None,
    band: Band | None = None,
    grid: int = DEFAULT_GRID,
    sweeps: int | None = None,
    basis: Array | None = None,
    small_signal: bool = True,
    u: InputSignal = 1.0,
    end: float | None = None,
    step: float | None = None,
    comm: Communicator | None = None,
) -> Validation:
    """Test a reduced model against its full model, by default for what it was made for.

    Over ranges of inputs, both models are given sines, steps, and the input that a search finds to
    make them differ most. Without ranges, their transfer functions are compared over the band.

    Args:
        system: The full model.
        rom: The reduced model.
        input_range: The ranges to test, as for :func:`reduce`. By default they are the reduced
            model's own.
        band: The frequencies to test, whose top also limits how fast the inputs of a range switch.
            By default it is the reduced model's own. If that was made without a band, it is tested
            with instant switches.
        grid: The number of frequencies.
        sweeps: Seek the worst input on the full model itself, in so many passes. By default a
            large model is searched on a small stand-in, which is far quicker, and any other in
            three passes.
        basis: All rows of the reduction's V. The error of every state is then tested too.
        small_signal: Whether to compare the transfer functions even if there are ranges.
        u: An input of your own, such as a load cycle: a function of time, or constants. It is used
            only if ``end`` is given.
        end: The final time of the simulation with that input.
        step: Its fixed time step. By default the steps follow their errors.
        comm: The ranks that share the work. By default this process does it alone.

    Returns:
        The verdict and the errors.

    Example:
        >>> A = -np.diag(np.arange(1.0, 21))
        >>> system = tbmor.first_order(A=A, B=np.ones((20, 1)), C=np.ones((1, 20)))
        >>> rom = tbmor.reduce(system, band=(0.1, 10), tolerance=1e-3)
        >>> found = tbmor.validate(system, rom, u=np.sin, end=10, step=0.1)
        >>> found.within_tolerance
        True
        >>> found.cycle.errors < 0.01  # for each output, under that input
        array([ True])
    """
    validity = rom.validity
    if band is None and validity is None:
        raise InputError("give a band: this reduced model does not say what it was made for")
    if input_range is None:
        input_range = _own_range(system, rom)
    asked = settings_of(rom, input_range, basis is not None)
    tolerance = validity.tolerance if validity else None
    band = validity.band if validity and band is None else check_band(band)
    is_instant = validity is not None and validity.instant and band == validity.band
    claim = Claim(
        band=band,
        switching=Switching.INSTANTLY if is_instant else Switching.WITHIN_BAND,
        box=asked.box(system),
        tolerance=asked.target if asked.absolute_tolerance else tolerance,
        basis=None if basis is None else basis.__getitem__,
    )
    effort = Effort(grid, small_signal=small_signal)
    if sweeps is not None:
        effort = effort._replace(sweeps=sweeps, allows_stand_in=False)
    users = None if end is None else UsersInput(u, time_grid(system, end, step), step is None)
    with open_engine(system, comm) as engine, in_good_units(engine) as (scaled, _):
        return validate_on(scaled, rom, claim, effort, users)


def _own_range(system: BilinearSystem, rom: BilinearSystem) -> Ranges | None:
    """The ``input_range`` that the reduced model was made with."""
    made = rom.validity
    if made is None or made.small_inputs:
        return None
    with suppress(InputError):  # which says that this model cannot do without ranges
        implied = range_of(system, None)
        if implied and implied.pairs == made.input_range and not made.absolute_tolerance:
            return None
    return made.input_range


def settings_of(rom: BilinearSystem, input_range: Any, field: bool) -> Settings:
    """What a model's errors over this range are to be measured against."""
    made = None if input_range is None else rom.validity
    return Settings(
        input_range=input_range,
        tolerance=made.tolerance if made else None,
        absolute_tolerance=made.absolute_tolerance if made else None,
        field=field,
    )


def validate_on(
    engine: Engine, rom: BilinearSystem, claim: Claim, effort: Effort, users: UsersInput | None
) -> Validation:
    """:func:`validate` on an engine that holds the full model in good units."""
    system = engine.system
    monitor = engine.monitor
    limits.check_count("--grid", effort.grid, 1, limits.GRID)
    limits.check_count("--sweeps", effort.sweeps or 0, 0, limits.SWEEPS)
    if [bool(N_j) for N_j in rom.N] != [bool(N_j) for N_j in system.N] or rom.p != system.p:
        raise InputError(f"the reduced model {rom} does not belong to the full model {system}")
    rom = rom.in_memory()
    if claim.box:
        claim = claim._replace(
            box=engine.team.first(partial(as_felt, rom, claim.box, claim.band[0]))
        )
    if why_not_searchable(system):
        effort = effort._replace(sweeps=None)

    errors = norms = None
    # G1 and G2 would take the values of laws for zero.
    if claim.box is None or (effort.small_signal and not system.laws):
        with monitor.phase("frequency response"):
            errors, norms = _frequency_errors(engine, rom, claim, effort.grid)
    with monitor.phase("poles"):
        verdict = _stability(engine, rom, claim)
        growth = _growth_of_full_model(engine, verdict, claim.band)
    spuriously_unstable = verdict.stable is False and growth is None
    result = Validation(errors, norms, verdict, spuriously_unstable, tolerance=claim.tolerance)
    if users:
        with monitor.phase("simulation"):
            result = _with_responses(engine, rom, claim, result, users)
    if claim.box:
        with monitor.phase("input range"):
            parameters = _parameters_of_users_input(result, claim.box)
            found = _over_range(engine, rom, claim, effort, growth, parameters)
            return _with_range(result, rom, found)
    has_steps = growth is None and verdict.stable is not None  # hysteretic damping has none
    if system.linear and effort.sweeps is not None and has_steps:
        with monitor.phase("steps"):
            return replace(result, channel_steps=_channel_steps(engine, rom, claim))
    return result


def _frequency_errors(
    engine: Engine, rom: BilinearSystem, claim: Claim, grid: int
) -> tuple[Errors, tuple[Array, Array]]:
    omegas = both_signs(frequencies(claim.band, grid), engine.space.real)
    with SerialEngine(rom) as small:
        try:
            full = Response.of(engine, omegas)
            reduced = Response.of(small, omegas)
        except SingularError:  # the grid has met an undamped pole
            omegas = omegas * (1 + 2 * SHIFT)
            full = Response.of(engine, omegas)
            reduced = Response.of(small, omegas)
        zero = (np.abs(full.G1) <= NOISE * full.factor_sizes).all(axis=0)
        if zero.any() and full.G1[:, zero].any():  # it is not known yet that these are rounding
            zero &= ~responding(engine, [(1j * w, None) for w in omegas])[:, :-1]
        errors = compare(full, reduced, claim.tolerance, zero)
    return errors, (spectral_norms(full.G1), spectral_norms(reduced.G1))


def _stability(engine: Engine, rom: BilinearSystem, claim: Claim) -> Stability:
    if claim.box:
        return stability_over(rom, claim.box, claim.band, engine.team)
    return engine.team.first(lambda: stability(rom))


def _growth_of_full_model(
    engine: Engine, verdict: Stability, band: tuple[float, float]
) -> float | None:
    """The rate at which it grows, if it has an unstable pole where the reduced model has one."""
    if verdict.stable is not False:
        return None
    u = np.zeros(engine.system.m) if verdict.input is None else verdict.input
    pole = unstable_pole_near(engine, verdict.poles[0], u, band)
    return None if pole is None else pole.real


def _with_responses(
    engine: Engine, rom: BilinearSystem, claim: Claim, result: Validation, users: UsersInput
) -> Validation:
    exact = respond(engine, users.u, users.times, controlled=users.controlled)

    def of_reduced() -> tuple[Trajectory, list[str]]:
        with SerialEngine(_without_ranges_of_feedback(rom)) as small:
            return respond(small, users.u, users.times, like=exact), small.monitor.warnings

    reduced, objections = engine.team.first(of_reduced)
    assert exact.u is not None
    if not objections and (strayed := excursion(rom, exact.u, exact.t)):
        objections = [strayed]
    if claim.box:
        objections = [*objections, *objections_to_parameters(claim.box, exact)]
    outputs = as_delivered(engine.system, exact).y, as_delivered(rom, reduced).y
    lost = ~np.isfinite(exact.y).all(axis=1)
    cycle = LoadCycle(exact.t, *outputs, lost, objections)
    return replace(result, responses=(exact, reduced), cycle=cycle)


def _without_ranges_of_feedback(rom: BilinearSystem) -> BilinearSystem:
    """Its simulation objects to the user's inputs only. Whether an output that is fed back leaves
    its range is for the full model to say, or a wrong model could excuse itself.
    """
    made = rom.validity
    if not (made and made.input_range and rom.laws.sources):
        return rom
    pairs = zip(made.input_range, rom.given, strict=True)
    ranges = tuple(pair if is_given else (-np.inf, np.inf) for pair, is_given in pairs)
    return rom.replace(validity=made._replace(input_range=ranges))


def _parameters_of_users_input(result: Validation, box: InputRange) -> Array | None:
    """Its first row, if it counts in the verdict and needs full scales of its own."""
    if not (result.responses and result.cycle and box.parametric) or result.cycle.objections:
        return None
    exact, _ = result.responses
    assert exact.u is not None
    return exact.u[0].real.clip(box.low, box.high)


def _with_range(result: Validation, rom: BilinearSystem, found: RangeErrors) -> Validation:
    """The user's own input counts as one more test, if it stays within the range."""
    cycle = result.cycle
    if cycle:
        cycle = replace(cycle, share=error_over_scale(cycle, rom, found))
    return replace(result, over_range=found, cycle=cycle)


def _rates(engine: Engine, claim: Claim) -> Rates:
    tolerance = claim.tolerance or DEFAULT_TOLERANCE
    return rates_to_check(engine, claim.box, claim.band, claim.switching, tolerance)


def _channel_steps(engine: Engine, rom: BilinearSystem, claim: Claim) -> Array | None:
    rates = _rates(engine, claim)
    return None if rates.instant is None else errors_by_channel(engine, rom, rates_of_steps(rates))


def _over_range(
    engine: Engine,
    rom: BilinearSystem,
    claim: Claim,
    effort: Effort,
    growth: float | None,
    parameters: Array | None,
) -> RangeErrors:
    assert claim.box is not None
    if growth is None:
        rates = _rates(engine, claim)
    else:  # it never comes to rest, so it is followed for the time of its growth
        rates = Rates(max(claim.band[0], growth), claim.band[1], growing=True)
    modelling = _modelling(rom, claim.modelling_error)
    checks = RangeChecks(
        gauge=Gauge(claim.box),
        rates=rates,
        points=effort.grid,
        sweeps=effort.sweeps,
        allows_stand_in=effort.allows_stand_in,
        known=effort.known,
        modelling=modelling,
        reserved=modelling.rows / claim.tolerance if claim.tolerance else 0.0,
        parameters=parameters,
        for_pictures=effort.for_pictures,
    )
    found = compare_over(engine, rom, checks, claim.basis)
    if found.results:
        for message in describe_undefined(rom, found.results):
            engine.monitor.warn(message)
    return found


def _modelling(rom: BilinearSystem, error: ModellingError | None) -> Modelling:
    if error is None:
        return Modelling()
    _, of_results = by_output_and_result(rom, error.outputs, hidden=0.0)
    return Modelling(by_row(rom, error.by_output), of_results)


def with_poles(engine: Engine, result: Validation, count: int, target: float) -> Validation:
    """With both models' poles nearest a ``target`` beside the origin, which may itself be one."""
    monitor = engine.monitor
    verdict = result.stability
    if not count or verdict.stable is None:
        return result
    try:
        with monitor.phase("poles"):
            found = _poles_at(engine, verdict.input, count, target)
    except TbmorError as error:
        monitor.note(f"the full model's poles were not computed: {error}")
        return result
    if np.any(found.real > 1e-9 * np.abs(found) + 1e-2 * target):
        where = for_inputs(engine.system, verdict.input)
        monitor.warn(f"the full model itself has a pole in the right half-plane{where}")
    return replace(result, poles=(found, nearest(verdict.poles, count, target)))


def _poles_at(engine: Engine, u: Array | None, count: int, target: float) -> Array:
    if u is None:
        return nearest_poles(engine, count, target)
    with engine.variant(frozen(engine.system, u)) as held:
        return nearest_poles(held, count, target)
