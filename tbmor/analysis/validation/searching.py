"""Seeking the worst input, on the full model or on its stand-in, and replaying it. Collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.spread import CACHE_BYTES
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.stability.poles import undelayed_poles
from tbmor.analysis.validation.evidence import Evidence
from tbmor.analysis.validation.fields import Basis, FieldErrors
from tbmor.analysis.validation.range_errors import RangeChecks
from tbmor.analysis.validation.replays import Replay, replay_all
from tbmor.analysis.validation.stand_in import StandInRejected, is_confirmed
from tbmor.analysis.validation.worst_input import Worst
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.gauge import Gauge
from tbmor.analysis.worst_case.pairs import small_pair
from tbmor.analysis.worst_case.relayed import searching_pair
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput, schedule_for
from tbmor.analysis.worst_case.search import Search
from tbmor.analysis.worst_case.signals import parameter_groups, random_sets
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.engines.engine import Engine
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SEED = 2**40 + 1  # no reduction draws these signals, whatever its own seed
_STARTS = 2  # the fewest starts of an ascent; on a large model each costs thousands of solves


class ProbedStandIn(NamedTuple):
    """A stand-in for the full model, with the random signal that will put it to the test."""

    model: BilinearSystem
    probe: WorstInput  # which the stand-in was made without
    field_error: float | None = None  # of the reduced model against the stand-in, under the probe


class Models(NamedTuple):
    """What is compared with the full model. For a field, some states are further outputs."""

    rom: BilinearSystem
    basis: Basis | None = None  # the reduced model's V, if all states count
    stand_in: ProbedStandIn | None = None  # if the search is to run on one


class Searched(NamedTuple):
    """What the search for the worst input has found."""

    worst: Worst
    replays: list[Replay]  # on the full model, which count in the verdict
    evidence: Evidence  # with what the search adds to it
    gaps: Array  # each output's largest error under any of its signals
    field_share: float  # the largest error of any state in a replay, over that replay's scale
    field: FieldErrors | None = None  # the largest in its unit, under any signal on the full model
    for_pictures: Sequence[Replay] = ()


def poles_at_extremes(
    engine: Engine, rom: BilinearSystem, box: InputRange, parameters: Array
) -> Array:
    extremes = np.where(box.is_parameter, parameters, [box.low, box.high])
    return np.concatenate(engine.team.map(lambda u: undelayed_poles(frozen(rom, u)), extremes))


def starts_of_search(
    rom: BilinearSystem, checks: RangeChecks, schedule: Schedule, parameters: Array, size: int
) -> Array:
    """Random signals for each row of parameters, and the reduction's own worst input."""
    generator = np.random.default_rng(_SEED)
    sets = random_sets(rom, checks.gauge.box, schedule, parameters, size, generator)
    if checks.known:
        sets.append(checks.known.on(schedule)[None])
    return np.concatenate(sets)


def schedule_of_search(
    engine: Engine, rom: BilinearSystem, checks: RangeChecks, parameters: Array
) -> Schedule:
    box = checks.gauge.box
    poles = poles_at_extremes(engine, rom, box, parameters)
    return engine.team.broadcast(schedule_for(rom, box, checks.rates, poles, SearchTuning()))


def search(
    engine: Engine,
    models: Models,
    checks: RangeChecks,
    gauge: Gauge,
    suspects: Array,
    evidence: Evidence,
) -> Searched:
    """For the worst input at the ``suspects``' parameters.

    Raises:
        StandInRejected: if it has run on a stand-in, and the replays show that to be wrong.
    """
    rom, basis, stand_in = models
    schedule = schedule_of_search(engine, rom, checks, suspects[0])
    starts = starts_of_search(rom, checks, schedule, suspects, _STARTS)
    guide = gauge._replace(reserved=checks.reserved)
    if stand_in is None:
        findings = _on_full_model(engine, rom, guide, schedule, starts, checks.sweeps or 0)
    elif schedule.ringing.any():
        raise StandInRejected("the model has a resonance at some values of its parameters")
    else:
        findings = _on_stand_in(engine, stand_in.model, rom, guide, schedule, starts)

    # The findings come worst first, so these are the worst for each value of the parameters.
    _, firsts = np.unique(parameter_groups(findings.u, gauge.box), return_index=True)
    signals = [stand_in.probe] if stand_in else []
    signals += [WorstInput(schedule, findings.u[i]) for i in np.sort(firsts)]
    signals += [checks.known] if checks.known else []
    replays, for_pictures = replay_all(engine, rom, signals, basis, checks.for_pictures)
    searched = _outcome(rom, checks, gauge, evidence, schedule, findings, replays)
    worst = searched.worst
    if stand_in:
        model, _, field_error = stand_in
        if not is_confirmed(engine.team, model, replays, worst.scales, field_error):
            raise StandInRejected("the stand-in is too far from the full model")
        worst = worst._replace(stand_in=model.n)
    fields = [replay.field for replay in replays if replay.field]
    field = max(fields, key=lambda each: each.error, default=None)
    return searched._replace(worst=worst, field=field, for_pictures=for_pictures)


def _outcome(
    rom: BilinearSystem,
    checks: RangeChecks,
    gauge: Gauge,
    evidence: Evidence,
    schedule: Schedule,
    findings: Findings,
    replays: list[Replay],
) -> Searched:
    """The last of the ``replays`` is that of the reduction's own worst input, if that is known.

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

    # A stand-in's probe may have parameters for which no signal has shown the full scales.
    judged = [replay for replay in replays if evidence.covers(gauge, replay.signal.u)]
    cases = [case_of(replay) for replay in judged]
    field_shares = [
        (case.replay.field.error + checks.modelling.of_field) / case.scales[-1]
        for case in cases
        if case.replay.field
    ]
    worst = max(cases, key=lambda case: case.error)._replace(
        replayed=cases[-1].error if checks.known else None,
        searched=[WorstInput(schedule, u) for u in findings.u],
    )
    return Searched(worst, judged, evidence, np.max(gaps, axis=0), max(field_shares, default=0.0))


def _on_full_model(
    engine: Engine, rom: BilinearSystem, gauge: Gauge, schedule: Schedule, u: Array, sweeps: int
) -> Findings:
    """From the signals u, and with the loop open. The worst findings come first."""
    tuning = SearchTuning(fewest_starts=_STARTS, sweeps=sweeps)
    with searching_pair(engine, rom, schedule, u) as pair:
        ascent = Search(pair, gauge, tuning)
        return ascent.worst_case(ascent.replay(u))


def _on_stand_in(
    engine: Engine,
    stand_in: BilinearSystem,
    rom: BilinearSystem,
    gauge: Gauge,
    schedule: Schedule,
    u: Array,
) -> Findings:
    """:func:`_on_full_model` on a small model, which affords more starts and more sweeps."""
    cache_bytes = min(CACHE_BYTES, engine.free_bytes() / 3)
    reference = Dynamics(Local(stand_in, cache_bytes), schedule)
    reduced = Dynamics(Local(rom, cache_bytes / 2), schedule)
    pair = small_pair(engine.team, reference, reduced, poll=lambda: engine.stop_if_asked(None))
    ascent = Search(pair, gauge, SearchTuning())
    return ascent.worst_case(ascent.replay(u), at_corners=True)
