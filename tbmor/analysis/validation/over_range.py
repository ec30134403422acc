"""Trying a range of inputs on the full model: frozen responses, steps, and the worst input.

Nothing here comes from the reduction but its model and, as one more signal, its own worst input.
Everything is collective.
"""

from dataclasses import replace

import numpy as np

from tbmor.analysis.frequency.input_sizes import one_at_a_time
from tbmor.analysis.frequency.rounding import responding
from tbmor.analysis.integration.spread import is_large
from tbmor.analysis.validation.evidence import Evidence
from tbmor.analysis.validation.fields import Basis, observing, states_to_watch
from tbmor.analysis.validation.frozen_responses import FrozenPair, frozen_pair
from tbmor.analysis.validation.own_rates import rates_of_steps
from tbmor.analysis.validation.range_errors import RangeChecks, RangeErrors, StepErrors
from tbmor.analysis.validation.replays import Replay, replay_all
from tbmor.analysis.validation.results import ResultErrors, errors_of_results
from tbmor.analysis.validation.searching import (
    Models,
    ProbedStandIn,
    Searched,
    poles_at_extremes,
    schedule_of_search,
    search,
    starts_of_search,
)
from tbmor.analysis.validation.stand_in import StandInRejected, stand_in_for
from tbmor.analysis.validation.steps import CornerSteps, steps_at_corners
from tbmor.analysis.worst_case.gauge import Gauge, Sizes, extents
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput, step_schedule
from tbmor.analysis.worst_case.steps import SPACING
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.engines.engine import Engine
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import with_outputs
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SEED = 2**40  # no reduction draws these samples, whatever its own seed
_CORNERS = 4  # at which steps are tried
_CORNERS_WITH_PARAMETERS = 16  # these hold the corners of three parameters
_SUSPECTS = 2  # values of the parameters at which the ascent runs
_STATES = 8  # of a field, whose worst inputs are sought as if they were outputs
# A frozen response is that to a sine whose amplitude is an input's whole range. A sine within the
# range has half that amplitude, and so half the error.
_SWING = 2.0


def compare_over(
    engine: Engine, rom: BilinearSystem, checks: RangeChecks, basis: Basis | None
) -> RangeErrors:
    """With the reduced model's ``basis``, the error at all states counts too."""
    if checks.sweeps is None:
        return _compare(engine, Models(rom), checks)
    if checks.allows_stand_in and is_large(engine.space):
        try:
            return _compare_with_stand_in(engine, rom, checks, basis)
        except StandInRejected as cause:
            engine.release()
            engine.monitor.note(f"{cause}, so the search will run on the full model, which is slow")
    if basis is None:
        return _compare(engine, Models(rom), checks)
    replays, _ = replay_all(engine, rom, _trial_signals(engine, rom, checks, count=1), basis)
    first = [replay.field for replay in replays if replay.field]
    found = _compare_fields(engine, Models(rom, basis), checks, states_to_watch(first, _STATES))
    fields = [found.field, *first] if found.field else first
    return replace(found, field=max(fields, key=lambda each: each.error))


def _trial_signals(
    engine: Engine, rom: BilinearSystem, checks: RangeChecks, count: int
) -> list[WorstInput]:
    """So many random ones, or one for each separate input; and the reduction's worst input."""
    box = checks.gauge.box
    generator = np.random.default_rng(_SEED + 2)
    parameters = one_at_a_time(box, box.draw(1, generator, box.is_parameter))
    schedule = schedule_of_search(engine, rom, checks, parameters[0])
    starts = starts_of_search(rom, checks, schedule, parameters, count)
    return [WorstInput(schedule, u) for u in starts]


def _compare_with_stand_in(
    engine: Engine, rom: BilinearSystem, checks: RangeChecks, basis: Basis | None
) -> RangeErrors:
    """With the search on a stand-in for the full model.

    Raises:
        StandInRejected: if the full model has none, or it fails its test.
    """
    signals = _trial_signals(engine, rom, checks, count=2)
    probe = signals[1]  # which switches less often than the first, and takes fewer factorisations
    stand_in = stand_in_for(engine, rom, basis, checks.gauge.box, checks.rates, probe.schedule)
    if basis is None:
        return _compare(engine, Models(rom, stand_in=ProbedStandIn(stand_in.model, probe)), checks)
    first = [stand_in.field_errors(engine.system.n, rom, basis, signal) for signal in signals]
    states = states_to_watch(first, _STATES)
    probed = ProbedStandIn(stand_in.observing(states), probe, first[1].error)
    del stand_in  # whose basis is large
    return _compare_fields(engine, Models(rom, basis, probed), checks, states)


def _compare_fields(
    engine: Engine, models: Models, checks: RangeChecks, states: Array
) -> RangeErrors:
    """The search cannot climb every state's error. So only these ``states``, which first signals
    have shown to be furthest off, count as further outputs. The worst input that it finds is then
    tried at all states.
    """
    rom, basis, _ = models
    assert basis is not None
    with observing(engine, states) as wider:
        found = _compare(wider, models._replace(rom=with_outputs(rom, basis(states))), checks)
    if found.field is None or found.gaps is None:
        return found
    # Another signal than those that were replayed may have done more at a watched state.
    error = max(found.field.error, found.gaps[rom.p :].max())
    return replace(found, field=found.field._replace(error=error))


def _compare(engine: Engine, models: Models, checks: RangeChecks) -> RangeErrors:
    rom = models.rom
    box = checks.gauge.box
    generator = np.random.default_rng(_SEED)
    corners = _corners(engine.system, box, generator)
    if checks.parameters is not None:
        corners = np.vstack([np.where(box.is_parameter, checks.parameters, corners[0]), corners])
    if checks.known and box.parametric and rom.laws.sources:
        # With feedback only steps give full scales, so the known input's parameters need a corner.
        corners = np.vstack([corners, np.where(box.naming, checks.known.u.max(axis=0), corners[0])])
    responses = frozen_pair(engine, rom, box, checks.rates.band, corners, checks.points, generator)
    if checks.sweeps is None:
        return _frozen_only(engine, checks, corners, responses)

    poles = poles_at_extremes(engine, rom, box, corners[0])
    schedule = step_schedule(rom, rates_of_steps(checks.rates), poles, SPACING, SearchTuning())
    steps = steps_at_corners(engine, rom, box, corners, schedule)
    evidence = Evidence(corners, np.array([each.extents for each in steps]))
    gauge = _with_noise(engine, checks.gauge, evidence.sizes(checks.gauge), responses)
    gaps = np.array([each.gaps for each in steps])
    modelling = checks.modelling.of_rows(rom.p)

    searched = None
    largest_gaps = gaps.max(axis=(0, 1))
    if np.isfinite([each.full for each in steps]).all():  # or the full model grows without bound
        first_errors = ((gaps + modelling) / evidence.scales(gauge)[:, None]).max(axis=(1, 2))
        suspects = corners[_suspects(checks, first_errors)]
        searched = search(engine, models, checks, gauge, suspects, evidence)
        evidence = searched.evidence
        largest_gaps = np.maximum(largest_gaps, searched.gaps)

    worst = searched.worst if searched else None
    drifts = bool(checks.rates.at_origin)

    def errors_for(gauge: Gauge) -> RangeErrors:
        scales = evidence.scales(gauge)[: len(corners)]
        with np.errstate(all="ignore"):
            of_steps = StepErrors(schedule, steps, (gaps + modelling) / scales[:, None], drifts)
            of_frozen = _frozen_errors(responses, _SWING * scales, box, modelling / scales)
        return RangeErrors(box, responses, of_frozen, of_steps, worst, modelling=checks.modelling)

    full_scales = gauge.full_scales(evidence.sizes(gauge))
    found = replace(
        errors_for(gauge),
        plain=max(errors_for(gauge).largest, errors_for(checks.gauge).largest),
        gaps=largest_gaps,
        full_scales=full_scales.max(axis=0),
        first_full_scales=full_scales[0],
    )
    if searched is None:
        return found
    if rom.results:
        found = replace(found, results=_of_results(engine, rom, checks, schedule, steps, searched))
    return replace(
        found,
        field=searched.field,
        field_share=searched.field_share,
        for_pictures=searched.for_pictures,
    )


def _suspects(checks: RangeChecks, errors: Array) -> list[int]:
    """The corners at whose parameters the ascent runs, from the errors of their steps."""
    count = _SUSPECTS if checks.gauge.box.parametric else 1
    suspects = np.argsort(-errors)[:count].tolist()
    if checks.parameters is not None and 0 not in suspects:
        suspects.append(0)  # steps alone may show too small a full scale
    return suspects


def _of_results(
    engine: Engine,
    rom: BilinearSystem,
    checks: RangeChecks,
    schedule: Schedule,
    steps: list[CornerSteps],
    searched: Searched,
) -> ResultErrors:
    """Under the ``steps``, which have this schedule, and under the worst inputs."""
    replays = [
        Replay(WorstInput(schedule, np.tile(x.u, (len(schedule), 1))), x.full, x.reduced)
        for x in steps
    ]
    replays += searched.replays
    box = checks.gauge.box
    modelling = checks.modelling.results
    return errors_of_results(
        engine.team, rom, box, checks.rates, replays, searched.worst.searched, modelling
    )


def _corners(system: BilinearSystem, box: InputRange, generator: np.random.Generator) -> Array:
    """Distinct rows of parameters and bilinear inputs, each with one separate input on."""
    count = max(_CORNERS_WITH_PARAMETERS if box.parametric else _CORNERS, len(box.turns()))
    bilinear = ~box.is_parameter & bilinear_inputs(system)
    parameters = box.draw(count, generator, box.is_parameter)
    switching = np.resize(box.corners(count, generator, bilinear), parameters.shape)
    rows = one_at_a_time(box, np.where(box.is_parameter, parameters, switching))
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def _with_noise(engine: Engine, gauge: Gauge, sizes: Sizes, responses: FrozenPair) -> Gauge:
    """An output counts as constant only if the full model shows that it is."""
    quiet = (sizes.swings < responses.noise).all(axis=0)
    if quiet.any():
        points = list(zip(1j * responses.omegas, responses.inputs, strict=True))
        quiet &= ~responding(engine, points).any(axis=1)
    return gauge._replace(noise=np.where(quiet, responses.noise, 0.0))


def _frozen_errors(
    responses: FrozenPair, scales: Array, box: InputRange, modelling: Array
) -> Array:
    """By point. At a resonance they are relative to the response itself.

    The ``scales``, and the shares that the ``modelling`` error adds, are by corner and output.
    """
    own = box.scales.of(abs(responses.full).swapaxes(1, 2)).swapaxes(1, 2)
    with np.errstate(all="ignore"):
        gaps = abs(responses.reduced - responses.full)
        errors = gaps / np.maximum(scales[responses.corner, :, None], own)
        errors += modelling[responses.corner, :, None]
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max(axis=(1, 2))


def _frozen_only(
    engine: Engine, checks: RangeChecks, corners: Array, responses: FrozenPair
) -> RangeErrors:
    """Without signals the frozen responses show the full scales, and each is a whole swing."""
    gauge = checks.gauge
    sizes = abs(responses.full).max(axis=2)
    peaks = np.array([sizes[responses.corner == i].max(axis=0) for i in range(len(corners))])
    evidence = Evidence(corners, extents(peaks[None], np.zeros_like(peaks)))
    noisy = _with_noise(engine, gauge, evidence.sizes(gauge), responses)
    modelling = checks.modelling.of_rows(sizes.shape[1])

    def errors_for(scales: Array) -> Array:
        with np.errstate(over="ignore"):
            return _frozen_errors(responses, scales, gauge.box, modelling / scales)

    errors = errors_for(evidence.scales(noisy))
    plain = float(max(errors_for(evidence.scales(gauge)).max(), errors.max()))
    return RangeErrors(gauge.box, responses, errors, plain=plain, modelling=checks.modelling)
