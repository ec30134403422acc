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
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SEED = 2**40  # no reduction draws these samples, whatever its own seed
_CORNERS = 4  # at which steps are tried
_CORNERS_WITH_PARAMETERS = 16  # these hold the corners of three parameters
_SUSPECTS = 2  # values of the parameters at which the ascent runs
_STATES = 8  # of a field, whose worst inputs are sought as if they were outputs
_SWING = 2.0  # a frozen response is that to a whole swing, and an error in time belongs to half


class RangeChecks(NamedTuple):
    """What is tried.

    Attributes:
        gauge: The range, and what the full model's own error takes of the scales.
        rates: Which the signals have.
        points: About the number of frozen responses.
        sweeps: Of the ascent. None tries nothing in time.
        known: The reduction's own worst input.
    """

    gauge: Gauge
    rates: Rates
    points: int
    sweeps: int | None
    known: WorstInput | None = None


class StepErrors(NamedTuple):
    schedule: Schedule
    corners: list[CornerSteps]
    errors: Array  # by corner, segment and output


@dataclass(frozen=True)
class RangeErrors:
    """Errors as shares of each output's full scale at the same values of the parameters, or of
    the smaller scale that an absolute tolerance sets. Monitored states count as outputs.

    Attributes:
        frozen_points: The frozen responses, with ``frozen`` as their errors by point.
        plain: The largest error, if outputs that are constant but for rounding count too.
        gaps: Each output's largest error in time, in its units.
        full_scales: Of the outputs, in their units.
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
    results: ResultErrors | None = None

    @property
    def largest(self) -> float:
        errors = [self.frozen.max()]
        if self.steps:
            errors.append(self.steps.errors.max())
        if self.worst:
            errors += [self.worst.error, self.worst.replayed or 0]
        if self.worst and self.field:
            errors.append(self.field.error / self.worst.scales[-1])
        if self.results:
            errors.append(self.results.shares.max())
        return float(max(errors))

    @property
    def relative(self) -> float:
        """The largest as a share of the full scale, whatever an absolute tolerance says."""
        if self.box.scales.limits is None or self.gaps is None or self.full_scales is None:
            return self.largest
        of_field = self.field.error / self.full_scales[-1] if self.field else 0
        of_results = self.results.relative.max() if self.results else 0
        return float(max((self.gaps / self.full_scales).max(), of_field, of_results))


def compare_fields(
    engine: Engine, rom: BilinearSystem, basis: Basis, checks: RangeChecks
) -> RangeErrors:
    """:func:`compare_over`, with the states that a first signal shows to be furthest off as further
    outputs; and then with all states, under the worst input that it has found.
    """
    box = checks.gauge.box
    generator = np.random.default_rng(_SEED + 2)
    parameters = one_at_a_time(box, box.draw(1, generator, box.held))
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
    responses = frozen_pair(engine, rom, box, checks.rates.band, corners, checks.points, generator)
    if checks.sweeps is None:
        return _frozen_only(engine, checks.gauge, corners, responses)

    poles = _poles(engine, rom, box, corners[0])
    schedule = step_schedule(rom, rates_of_steps(checks.rates), poles, SPACING, SearchTuning())
    steps = steps_at_corners(engine, rom, box, corners, schedule)
    evidence = _Evidence(corners, np.array([each.extents for each in steps]))
    gauge = _with_noise(engine, checks.gauge, evidence.sizes(checks.gauge), responses)
    gaps = np.array([each.gaps for each in steps])

    worst = None
    largest_gaps = gaps.max(axis=(0, 1))
    if np.isfinite([each.full for each in steps]).all():
        first_errors = (gaps / evidence.scales(gauge)[:, None]).max(axis=(1, 2))
        suspects = corners[np.argsort(-first_errors)[: _SUSPECTS if box.parametric else 1]]
        worst, evidence, found_gaps = _worst(engine, rom, checks, gauge, suspects, evidence)
        largest_gaps = np.maximum(largest_gaps, found_gaps)

    def errors_for(gauge: Gauge) -> RangeErrors:
        scales = evidence.scales(gauge)[: len(corners)]
        with np.errstate(all="ignore"):
            of_steps = StepErrors(schedule, steps, gaps / scales[:, None])
        of_frozen = _frozen_errors(responses, _SWING * scales, box)
        return RangeErrors(box, responses, of_frozen, of_steps, worst)

    return replace(
        errors_for(gauge),
        plain=max(errors_for(gauge).largest, errors_for(checks.gauge).largest),
        gaps=largest_gaps,
        full_scales=gauge.full_scales(evidence.sizes(gauge)).max(axis=0),
        results=_of_results(engine, rom, checks, schedule, steps, worst) if rom.results else None,
    )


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
    return errors_of_results(engine.team, rom, box, checks.rates, replays, worst.searched)


class _Evidence(NamedTuple):
    """How far signals have taken the full model's outputs. The first rows are the corners'."""

    parameters: Array  # a row of inputs for each signal, of which the parameters count
    extents: Array

    def sizes(self, gauge: Gauge) -> Sizes:
        return gauge.sizes(self.parameters[:, None], self.extents)

    def scales(self, gauge: Gauge) -> Array:
        return gauge.scales(self.sizes(gauge))

    def scales_of(self, gauge: Gauge, u: Array) -> Array:
        """For a signal that has the parameters of some row."""
        rows = np.vstack([self.parameters, u.max(axis=0)])
        groups = parameter_groups(rows[:, None], gauge.box)
        return self.scales(gauge)[np.argmax(groups == groups[-1])]

    def with_signals(self, u: Array, reached: Array) -> "_Evidence":
        return _Evidence(np.r_[self.parameters, u.max(axis=1)], np.r_[self.extents, reached])


def _corners(system: BilinearSystem, box: InputRange, generator: np.random.Generator) -> Array:
    """Distinct rows of parameters and bilinear inputs, each with one separate input on."""
    count = max(_CORNERS_WITH_PARAMETERS if box.parametric else _CORNERS, len(box.turns()))
    bilinear = ~box.held & bilinear_inputs(system)
    parameters = box.draw(count, generator, box.held)
    switching = np.resize(box.corners(count, generator, bilinear), parameters.shape)
    rows = one_at_a_time(box, np.where(box.held, parameters, switching))
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])]


def _poles(engine: Engine, rom: BilinearSystem, box: InputRange, parameters: Array) -> Array:
    extremes = np.where(box.held, parameters, [box.low, box.high])
    return np.concatenate(engine.team.map(lambda u: undelayed_poles(frozen(rom, u)), extremes))


def _with_noise(engine: Engine, gauge: Gauge, sizes: Sizes, responses: FrozenPair) -> Gauge:
    """An output counts as constant only if the full model shows that it is."""
    quiet = (sizes.swings < responses.noise).all(axis=0)
    if quiet.any():
        points = list(zip(1j * responses.omegas, responses.inputs, strict=True))
        quiet &= ~responding(engine, points).any(axis=1)
    return gauge._replace(noise=np.where(quiet, responses.noise, 0.0))


def _frozen_errors(responses: FrozenPair, scales: Array, box: InputRange) -> Array:
    """By point. At a resonance they are relative to the response itself."""
    own = box.scales.of(abs(responses.full).swapaxes(1, 2)).swapaxes(1, 2)
    with np.errstate(all="ignore"):
        gaps = abs(responses.reduced - responses.full)
        errors = gaps / np.maximum(scales[responses.corner, :, None], own)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max(axis=(1, 2))


def _frozen_only(
    engine: Engine, gauge: Gauge, corners: Array, responses: FrozenPair
) -> RangeErrors:
    """Without signals the frozen responses show the full scales, and each is a whole swing."""
    sizes = abs(responses.full).max(axis=2)
    peaks = np.array([sizes[responses.corner == i].max(axis=0) for i in range(len(corners))])
    evidence = _Evidence(corners, extents(peaks[None], np.zeros_like(peaks)))
    noisy = _with_noise(engine, gauge, evidence.sizes(gauge), responses)
    errors = _frozen_errors(responses, evidence.scales(noisy), gauge.box)
    plain = _frozen_errors(responses, evidence.scales(gauge), gauge.box)
    return RangeErrors(gauge.box, responses, errors, plain=float(max(plain.max(), errors.max())))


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
    findings = search_full_model(engine, rom, gauge, schedule, starts, checks.sweeps or 0)
    signals = [WorstInput(schedule, findings.u[0])]
    if checks.known:
        signals.append(checks.known)
    replays = replay_all(engine, rom, signals)
    gaps = [replay.gaps.max(axis=0) for replay in replays]
    if not rom.laws.sources:
        evidence = evidence.with_signals(findings.u, findings.extents)
        gaps.append(findings.errors.max(axis=0))

    cases = [Worst(x, evidence.scales_of(gauge, x.signal.u)) for x in replays]
    worst = max(cases, key=lambda case: case.error)
    replayed = cases[-1].error if checks.known else None
    searched = [WorstInput(schedule, u) for u in findings.u]
    return worst._replace(replayed=replayed, searched=searched), evidence, np.max(gaps, axis=0)
