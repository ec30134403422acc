"""Trying a range of inputs on the full model: frozen responses, steps, and the worst input.

Nothing here comes from the reduction but its model and, as one more signal, its own worst input.
Everything is collective.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.input_sizes import one_at_a_time
from tbmor.analysis.frequency.rounding import responding
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.stability.poles import undelayed_poles
from tbmor.analysis.validation.fields import Basis, observing, states_to_watch
from tbmor.analysis.validation.frozen_responses import FrozenPair, frozen_pair
from tbmor.analysis.validation.own_rates import rates_of_steps
from tbmor.analysis.validation.range_errors import RangeChecks, RangeErrors, StepErrors
from tbmor.analysis.validation.replays import Replay, replay_all
from tbmor.analysis.validation.results import ResultErrors, errors_of_results
from tbmor.analysis.validation.stand_in import is_borne_out, stand_in_for
from tbmor.analysis.validation.steps import CornerSteps, steps_at_corners
from tbmor.analysis.validation.worst_input import (
    STARTS,
    Worst,
    search_full_model,
    search_stand_in,
)
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.gauge import Gauge, Sizes, extents
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput, schedule_for, step_schedule
from tbmor.analysis.worst_case.signals import parameter_groups, random_sets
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
_SWING = 2.0  # a frozen response is that to a whole swing, and an error in time belongs to half


class _Models(NamedTuple):
    """What is compared with the full model. For a field, some states are further outputs."""

    rom: BilinearSystem
    stand_in: BilinearSystem | None = None  # for the full model, in the search
    basis: Basis | None = None  # the reduced model's V, if all states count


class _Searched(NamedTuple):
    """What the search for the worst input has found."""

    worst: Worst
    replays: list[Replay]  # all that the full model has been given after it
    evidence: "_Evidence"  # with what the search adds to it
    gaps: Array  # each output's largest error under any of its signals
    for_pictures: Sequence[Replay] = ()


def compare_over(
    engine: Engine, rom: BilinearSystem, checks: RangeChecks, basis: Basis | None
) -> RangeErrors:
    """With the reduced model's ``basis``, the error at all states counts too.

    The search cannot climb every state's error. So a first signal shows which states are furthest
    off, and those count as further outputs. The worst input that it finds is tried at all states.
    """
    if checks.sweeps is None:
        return _compare(engine, _Models(rom), checks)
    box = checks.gauge.box
    generator = np.random.default_rng(_SEED + 2)
    parameters = one_at_a_time(box, box.draw(1, generator, box.is_parameter))
    schedule = _schedule_of_search(engine, rom, checks, parameters[0])
    stand_in = stand_in_for(engine, rom, basis, box, schedule) if checks.allows_stand_in else None
    if basis is None:
        return _compare(engine, _Models(rom, stand_in.model if stand_in else None), checks)

    signals = [WorstInput(schedule, u) for u in _starts(rom, checks, schedule, parameters, 1)]
    if stand_in:
        first = [stand_in.field_errors(engine.system.n, rom, basis, x) for x in signals]
    else:
        first = [x.field for x in replay_all(engine, rom, signals, basis) if x.field]
    states = states_to_watch(first, _STATES)
    models = _Models(
        with_outputs(rom, basis(states)), stand_in.observing(states) if stand_in else None, basis
    )
    del stand_in  # whose basis is large
    with observing(engine, states) as wider:
        found = _compare(wider, models, checks)
    field = max([found.field or first[0], *first], key=lambda each: each.error)
    of_watched = 0 if found.gaps is None else found.gaps[rom.p :].max()
    return replace(found, field=field._replace(error=max(field.error, of_watched)))


def _compare(engine: Engine, models: _Models, checks: RangeChecks) -> RangeErrors:
    rom = models.rom
    box = checks.gauge.box
    generator = np.random.default_rng(_SEED)
    corners = _corners(engine.system, box, generator)
    if checks.parameters is not None:
        corners = np.vstack([np.where(box.is_parameter, checks.parameters, corners[0]), corners])
    responses = frozen_pair(engine, rom, box, checks.rates.band, corners, checks.points, generator)
    if checks.sweeps is None:
        return _frozen_only(engine, checks, corners, responses)

    poles = _poles(engine, rom, box, corners[0])
    schedule = step_schedule(rom, rates_of_steps(checks.rates), poles, SPACING, SearchTuning())
    steps = steps_at_corners(engine, rom, box, corners, schedule)
    evidence = _Evidence(corners, np.array([each.extents for each in steps]))
    gauge = _with_noise(engine, checks.gauge, evidence.sizes(checks.gauge), responses)
    gaps = np.array([each.gaps for each in steps])
    modelling = checks.modelling.of_rows(rom.p)

    searched = None
    largest_gaps = gaps.max(axis=(0, 1))
    if np.isfinite([each.full for each in steps]).all():  # or the full model grows without bound
        first_errors = ((gaps + modelling) / evidence.scales(gauge)[:, None]).max(axis=(1, 2))
        suspects = corners[_suspects(checks, first_errors)]
        searched = _search(engine, models, checks, gauge, suspects, evidence)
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
    fields = [replay.field for replay in searched.replays if replay.field]
    if rom.results:
        found = replace(found, results=_of_results(engine, rom, checks, schedule, steps, searched))
    return replace(
        found,
        field=max(fields, key=lambda each: each.error, default=None),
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
    searched: _Searched,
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


class _Evidence(NamedTuple):
    """How far signals have taken the full model's outputs. The first rows are the corners'."""

    parameters: Array  # a row of inputs for each signal, of which the parameters count
    extents: Array

    def sizes(self, gauge: Gauge) -> Sizes:
        return gauge.sizes(self.parameters[:, None], self.extents)

    def scales(self, gauge: Gauge) -> Array:
        return gauge.scales(self.sizes(gauge))

    def full_scales_of(self, gauge: Gauge, u: Array) -> Array:
        """For a signal that has the parameters of some row."""
        rows = np.vstack([self.parameters, u.max(axis=0)])
        groups = parameter_groups(rows[:, None], gauge.box)
        return gauge.full_scales(self.sizes(gauge))[np.argmax(groups == groups[-1])]

    def with_signals(self, u: Array, reached: Array) -> "_Evidence":
        return _Evidence(np.r_[self.parameters, u.max(axis=1)], np.r_[self.extents, reached])


def _corners(system: BilinearSystem, box: InputRange, generator: np.random.Generator) -> Array:
    """Distinct rows of parameters and bilinear inputs, each with one separate input on."""
    count = max(_CORNERS_WITH_PARAMETERS if box.parametric else _CORNERS, len(box.turns()))
    bilinear = ~box.is_parameter & bilinear_inputs(system)
    parameters = box.draw(count, generator, box.is_parameter)
    switching = np.resize(box.corners(count, generator, bilinear), parameters.shape)
    rows = one_at_a_time(box, np.where(box.is_parameter, parameters, switching))
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def _poles(engine: Engine, rom: BilinearSystem, box: InputRange, parameters: Array) -> Array:
    extremes = np.where(box.is_parameter, parameters, [box.low, box.high])
    return np.concatenate(engine.team.map(lambda u: undelayed_poles(frozen(rom, u)), extremes))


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
    evidence = _Evidence(corners, extents(peaks[None], np.zeros_like(peaks)))
    noisy = _with_noise(engine, gauge, evidence.sizes(gauge), responses)
    modelling = checks.modelling.of_rows(sizes.shape[1])

    def errors_for(scales: Array) -> Array:
        with np.errstate(over="ignore"):
            return _frozen_errors(responses, scales, gauge.box, modelling / scales)

    errors = errors_for(evidence.scales(noisy))
    plain = float(max(errors_for(evidence.scales(gauge)).max(), errors.max()))
    return RangeErrors(gauge.box, responses, errors, plain=plain, modelling=checks.modelling)


def _starts(
    rom: BilinearSystem, checks: RangeChecks, schedule: Schedule, parameters: Array, size: int
) -> Array:
    """Random signals for each row of parameters, and the reduction's own worst input."""
    generator = np.random.default_rng(_SEED + 1)
    sets = random_sets(rom, checks.gauge.box, schedule, parameters, size, generator)
    if checks.known:
        sets.append(checks.known.on(schedule)[None])
    return np.concatenate(sets)


def _schedule_of_search(
    engine: Engine, rom: BilinearSystem, checks: RangeChecks, parameters: Array
) -> Schedule:
    box = checks.gauge.box
    poles = _poles(engine, rom, box, parameters)
    return engine.team.broadcast(schedule_for(rom, box, checks.rates, poles, SearchTuning()))


def _search(
    engine: Engine,
    models: _Models,
    checks: RangeChecks,
    gauge: Gauge,
    suspects: Array,
    evidence: _Evidence,
) -> _Searched:
    """For the worst input at the ``suspects``' parameters: on the stand-in if there is one and the
    full model bears it out, and otherwise on the full model.
    """
    rom, stand_in, _ = models
    schedule = _schedule_of_search(engine, rom, checks, suspects[0])
    starts = _starts(rom, checks, schedule, suspects, STARTS)
    guide = gauge._replace(reserved=checks.reserved)
    known = [checks.known] if checks.known else []

    def replayed(findings: Findings, others: list[WorstInput]) -> _Searched:
        signals = [WorstInput(schedule, findings.u[0]), *others]
        replays = replay_all(engine, rom, signals, models.basis, checks.for_pictures)
        searched = _outcome(rom, checks, gauge, evidence, findings, replays[: len(signals)])
        return searched._replace(for_pictures=replays[len(signals) :])

    if stand_in is not None and not schedule.ringing.any():
        findings = search_stand_in(engine, stand_in, rom, guide, schedule, starts)
        fresh = WorstInput(schedule, starts[1])  # the stand-in was made without this signal
        searched = replayed(findings, [fresh, *known])

        def bears_out(replay: Replay) -> bool:
            full_scales = searched.evidence.full_scales_of(gauge, replay.signal.u)
            return is_borne_out(stand_in, replay, gauge.box.scales.of(full_scales))

        if all(engine.team.map(bears_out, searched.replays)):
            return searched._replace(worst=searched.worst._replace(stand_in=stand_in.n))
        engine.monitor.note("the stand-in is too far off, so the search moves to the full model")
    findings = search_full_model(engine, rom, guide, schedule, starts, checks.sweeps or 0)
    return replayed(findings, known)


def _outcome(
    rom: BilinearSystem,
    checks: RangeChecks,
    gauge: Gauge,
    evidence: _Evidence,
    findings: Findings,
    replays: list[Replay],
) -> _Searched:
    """The first replay is of the worst finding, and the last of the reduction's own worst input, if
    that is known.

    With feedback the search opens the loop. What it finds is replayed with the loop closed, and
    only the closed loop's steps give the full scales.
    """
    gaps = [replay.gaps.max(axis=0) for replay in replays]
    if not rom.laws.sources:
        evidence = evidence.with_signals(findings.u, findings.extents)
        gaps.append(findings.errors.max(axis=0))

    def case_of(replay: Replay) -> Worst:
        full_scales = evidence.full_scales_of(gauge, replay.signal.u)
        scales = gauge.box.scales.of(full_scales)
        return Worst(replay, scales, full_scales, checks.modelling.of_rows(rom.p))

    cases = [case_of(replay) for replay in replays]
    worst = max(cases, key=lambda case: case.error)._replace(
        replayed=cases[-1].error if checks.known else None,
        searched=[WorstInput(replays[0].signal.schedule, u) for u in findings.u],
    )
    return _Searched(worst, replays, evidence, np.max(gaps, axis=0))
