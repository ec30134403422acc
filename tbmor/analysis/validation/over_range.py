"""Trying a range of inputs on the full model: frozen responses, steps, and the worst input.

Nothing here comes from the reduction but its model and, as one more signal, its own worst input.
Everything is collective.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.input_sizes import one_at_a_time
from tbmor.analysis.frequency.rounding import responding
from tbmor.analysis.rates.study import Rates
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.stability.poles import undelayed_poles
from tbmor.analysis.validation.fields import Basis, FieldErrors, field_errors, observing
from tbmor.analysis.validation.frozen_responses import FrozenPair, frozen_pair
from tbmor.analysis.validation.own_rates import rates_of_steps
from tbmor.analysis.validation.results import ResultErrors, errors_of_results
from tbmor.analysis.validation.steps import CornerSteps, steps_at_corners
from tbmor.analysis.validation.worst_input import (
    STARTS,
    Replay,
    Worst,
    replay_all,
    search_full_model,
)
from tbmor.analysis.worst_case.gauge import Gauge, Sizes, extents
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput, schedule_for, step_schedule
from tbmor.analysis.worst_case.signals import parameter_groups, random_sets
from tbmor.analysis.worst_case.steps import SPACING
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.engines.engine import Engine
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import with_outputs
from tbmor.systems.ranges import InputRange, padded
from tbmor.systems.result_errors import by_output_and_result
from tbmor.systems.system import BilinearSystem

_SEED = 2**40  # no reduction draws these samples, whatever its own seed
_CORNERS = 4  # at which steps are tried
_CORNERS_WITH_PARAMETERS = 16  # these hold the corners of three parameters
_SUSPECTS = 2  # values of the parameters at which the ascent runs
_STATES = 8  # of a field, whose worst inputs are sought as if they were outputs
_SWING = 2.0  # a frozen response is that to a whole swing, and an error in time belongs to half


class Modelling(NamedTuple):
    """The full model's own error, in the outputs' units. It is added to every error found."""

    rows: Array | float = 0.0  # of C, and last of a field
    results: Array | float = 0.0

    def of_rows(self, count: int) -> Array:
        """Rows beyond the model's own are states of its field."""
        return padded(self.rows, count)

    def of_delivered(self, rom: BilinearSystem) -> Array:
        return np.r_[self.of_rows(rom.p)[rom.shown], np.resize(self.results, len(rom.results))]

    @property
    def of_field(self) -> float:
        return float(np.ravel(self.rows)[-1])


class RangeChecks(NamedTuple):
    """What is tried.

    Attributes:
        gauge: Has the range.
        rates: Which the signals have.
        points: About the number of frozen responses.
        sweeps: Of the ascent. None tries nothing in time.
        known: The reduction's own worst input.
        modelling: The full model's own error.
        reserved: What that takes of each output's scale. It only guides the search.
        parameters: A row of inputs whose parameters are tried first, and searched at.
    """

    gauge: Gauge
    rates: Rates
    points: int
    sweeps: int | None
    known: WorstInput | None = None
    modelling: Modelling = Modelling()
    reserved: Array | float = 0.0
    parameters: Array | None = None


class StepErrors(NamedTuple):
    schedule: Schedule
    corners: list[CornerSteps]
    errors: Array  # by corner, segment and output
    drifts: bool  # whether a pole at the origin may keep them from settling


@dataclass(frozen=True)
class RangeErrors:
    """Errors as shares of each output's full scale at the same values of the parameters, or of
    the smaller scale that an absolute tolerance sets. Monitored states count as outputs. The
    shares include the ``modelling`` error.

    Attributes:
        frozen_points: The frozen responses, with ``frozen`` as their errors by point.
        plain: The largest error, if outputs that are constant but for rounding count too.
        gaps: Each output's largest error in time, in its units, without the modelling error.
        full_scales: Of the outputs, in their units; the largest for any value of the parameters.
        first_full_scales: Those for the parameters that were tried first.
    """

    box: InputRange
    frozen_points: FrozenPair
    frozen: Array
    steps: StepErrors | None = None
    worst: Worst | None = None
    field: FieldErrors | None = None
    plain: float = 0.0
    gaps: Array | None = None
    full_scales: Array | None = None
    first_full_scales: Array | None = None
    results: ResultErrors | None = None
    modelling: Modelling = Modelling()

    @property
    def share_of_field(self) -> float:
        if not (self.worst and self.field):
            return 0.0
        return float((self.field.error + self.modelling.of_field) / self.worst.scales[-1])

    def full_scales_of_delivered(self, rom: BilinearSystem) -> Array:
        """Of the outputs that the model delivers; NaN where no signal has shown one."""
        of_rows = np.full(rom.p, np.nan) if self.full_scales is None else self.full_scales[: rom.p]
        of_results = self.results.full_scales if self.results else np.full(len(rom.results), np.nan)
        return np.r_[of_rows[rom.shown], of_results]

    def scales_of_delivered(self, rom: BilinearSystem) -> Array:
        """What their errors are divided by; NaN as for their full scales."""
        rule = self.box.scales
        full_scales = self.full_scales_of_delivered(rom)
        of_rows, of_results = by_output_and_result(rom, full_scales, hidden=np.nan)
        return np.r_[rule.of(of_rows)[rom.shown], rule.of_results(of_results)]

    @property
    def largest(self) -> float:
        errors = [self.frozen.max(), self.share_of_field]
        if self.steps:
            errors.append(self.steps.errors.max())
        if self.worst:
            errors += [self.worst.error, self.worst.replayed or 0]
        if self.results:
            errors.append(self.results.shares.max())
        return float(max(errors))

    @property
    def relative(self) -> float:
        """The largest as a share of the full scale, whatever an absolute tolerance says."""
        if self.box.scales.limits is None or self.gaps is None or self.full_scales is None:
            return self.largest
        of_rows = (self.gaps + self.modelling.of_rows(len(self.gaps))) / self.full_scales
        of_field = 0.0
        if self.field:
            of_field = (self.field.error + self.modelling.of_field) / self.full_scales[-1]
        of_results = self.results.relative.max() if self.results else 0
        return float(max(of_rows.max(), of_field, of_results))


def compare_fields(
    engine: Engine, rom: BilinearSystem, basis: Basis, checks: RangeChecks
) -> RangeErrors:
    """:func:`compare_over`, with the states that a first signal shows to be furthest off as further
    outputs; and then with all states, under the worst input that it has found.
    """
    box = checks.gauge.box
    generator = np.random.default_rng(_SEED + 2)
    parameters = one_at_a_time(box, box.draw(1, generator, box.is_parameter))
    poles = _poles(engine, rom, box, parameters[0])
    schedule = schedule_for(rom, box, checks.rates, poles, SearchTuning())
    first = field_errors(
        engine, rom, basis, schedule, _starts(rom, checks, schedule, parameters, 1)
    )
    states = np.unique([first.widest, *first.suspects[:_STATES]])
    with observing(engine, states) as wider:
        found = compare_over(wider, with_outputs(rom, basis(states)), checks)
    fields = [first]
    if found.worst:
        worst_schedule, u = found.worst.replay.signal
        fields.append(field_errors(engine, rom, basis, worst_schedule, u[None]))
    worst = max(fields, key=lambda each: each.error)
    of_monitored = 0 if found.gaps is None else found.gaps[rom.p :].max()
    return replace(found, field=worst._replace(error=max(worst.error, of_monitored)))


def compare_over(engine: Engine, rom: BilinearSystem, checks: RangeChecks) -> RangeErrors:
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

    worst = None
    largest_gaps = gaps.max(axis=(0, 1))
    if np.isfinite([each.full for each in steps]).all():
        first_errors = ((gaps + modelling) / evidence.scales(gauge)[:, None]).max(axis=(1, 2))
        suspects = corners[_suspects(checks, first_errors)]
        worst, evidence, found_gaps = _worst(engine, rom, checks, gauge, suspects, evidence)
        largest_gaps = np.maximum(largest_gaps, found_gaps)

    drifts = bool(checks.rates.at_origin)

    def errors_for(gauge: Gauge) -> RangeErrors:
        scales = evidence.scales(gauge)[: len(corners)]
        with np.errstate(all="ignore"):
            of_steps = StepErrors(schedule, steps, (gaps + modelling) / scales[:, None], drifts)
            of_frozen = _frozen_errors(responses, _SWING * scales, box, modelling / scales)
        return RangeErrors(box, responses, of_frozen, of_steps, worst, modelling=checks.modelling)

    full_scales = gauge.full_scales(evidence.sizes(gauge))
    return replace(
        errors_for(gauge),
        plain=max(errors_for(gauge).largest, errors_for(checks.gauge).largest),
        gaps=largest_gaps,
        full_scales=full_scales.max(axis=0),
        first_full_scales=full_scales[0],
        results=_of_results(engine, rom, checks, schedule, steps, worst) if rom.results else None,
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
    worst: Worst | None,
) -> ResultErrors | None:
    """Under the ``steps``, which have this schedule, and under the worst inputs."""
    if worst is None:  # the full model has grown without bound
        return None
    replays = [
        Replay(WorstInput(schedule, np.tile(x.u, (len(schedule), 1))), x.full, x.reduced)
        for x in steps
    ]
    replays.append(worst.replay)
    if checks.known:
        replays += replay_all(engine, rom, [checks.known])
    box = checks.gauge.box
    modelling = checks.modelling.results
    return errors_of_results(
        engine.team, rom, box, checks.rates, replays, worst.searched, modelling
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


def _worst(
    engine: Engine,
    rom: BilinearSystem,
    checks: RangeChecks,
    gauge: Gauge,
    suspects: Array,
    evidence: _Evidence,
) -> tuple[Worst, _Evidence, Array]:
    """The worst input at the ``suspects``' parameters; the evidence with what the search adds to
    it; and each output's largest error under any signal of the search.

    With feedback the search opens the loop. What it finds is replayed with the loop closed, and
    only the closed loop's steps give the full scales.
    """
    poles = _poles(engine, rom, gauge.box, suspects[0])
    schedule = schedule_for(rom, gauge.box, checks.rates, poles, SearchTuning())
    starts = _starts(rom, checks, schedule, suspects, STARTS)
    guide = gauge._replace(reserved=checks.reserved)
    findings = search_full_model(engine, rom, guide, schedule, starts, checks.sweeps or 0)
    signals = [WorstInput(schedule, findings.u[0])]
    if checks.known:
        signals.append(checks.known)
    replays = replay_all(engine, rom, signals)
    gaps = [replay.gaps.max(axis=0) for replay in replays]
    if not rom.laws.sources:
        evidence = evidence.with_signals(findings.u, findings.extents)
        gaps.append(findings.errors.max(axis=0))

    def case_of(replay: Replay) -> Worst:
        full_scales = evidence.full_scales_of(gauge, replay.signal.u)
        scales = gauge.box.scales.of(full_scales)
        return Worst(replay, scales, full_scales, checks.modelling.of_rows(rom.p))

    cases = [case_of(replay) for replay in replays]
    worst = max(cases, key=lambda case: case.error)
    replayed = cases[-1].error if checks.known else None
    searched = [WorstInput(schedule, u) for u in findings.u]
    return worst._replace(replayed=replayed, searched=searched), evidence, np.max(gaps, axis=0)
