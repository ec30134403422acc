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
from tbmor.analysis.validation.stand_in import is_borne_out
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
from tbmor.errors import TbmorError
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SEED = 2**40 + 1  # no reduction draws these signals, whatever its own seed
_STARTS = 2  # the fewest starts of an ascent; on a large model each costs thousands of solves


class StandInTest(NamedTuple):
    """A stand-in for the full model, with a random signal that it was made without."""

    stand_in: BilinearSystem
    signal: WorstInput
    field_error: float | None = None  # of the reduced model against it, under that signal


class Models(NamedTuple):
    """What is compared with the full model. For a field, some states are further outputs."""

    rom: BilinearSystem
    basis: Basis | None = None  # the reduced model's V, if all states count
    test: StandInTest | None = None  # if the search is to run on a stand-in


class Searched(NamedTuple):
    """What the search for the worst input has found."""

    worst: Worst
    replays: list[Replay]  # that the full model has been given after it, and that are judged
    evidence: Evidence  # with what the search adds to it
    gaps: Array  # each output's largest error under any of its signals
    field: FieldErrors | None = None  # the worst under any signal that the full model was given
    for_pictures: Sequence[Replay] = ()


class NotBorneOut(TbmorError):
    """A stand-in has turned out to be unreliable."""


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
        NotBorneOut: if it has run on a stand-in, and the replays show that to be wrong.
    """
    rom, basis, test = models
    schedule = schedule_of_search(engine, rom, checks, suspects[0])
    starts = starts_of_search(rom, checks, schedule, suspects, _STARTS)
    guide = gauge._replace(reserved=checks.reserved)
    known = [checks.known] if checks.known else []
    if test is None:
        findings = _on_full_model(engine, rom, guide, schedule, starts, checks.sweeps or 0)
        signals = [WorstInput(schedule, findings.u[0]), *known]
        replays, for_pictures = replay_all(engine, rom, signals, basis, checks.for_pictures)
        searched = _outcome(rom, checks, gauge, evidence, findings, replays)
        return searched._replace(field=_worst_field(replays), for_pictures=for_pictures)

    if schedule.ringing.any():
        raise NotBorneOut("the model has a resonance at some values of its parameters")
    findings = _on_stand_in(engine, test.stand_in, rom, guide, schedule, starts)
    # The findings come worst first, so these are the worst for each value of the parameters.
    _, firsts = np.unique(parameter_groups(findings.u, gauge.box), return_index=True)
    proposed = [WorstInput(schedule, findings.u[i]) for i in np.sort(firsts)]
    signals = [test.signal, *proposed, *known]
    (random, *replays), for_pictures = replay_all(engine, rom, signals, basis, checks.for_pictures)
    searched = _outcome(rom, checks, gauge, evidence, findings, replays)
    scales = searched.worst.scales
    if not is_borne_out(engine.team, test.stand_in, [random, *replays], scales, test.field_error):
        raise NotBorneOut("the stand-in is too far from the full model")
    worst = searched.worst._replace(stand_in=test.stand_in.n)
    field = _worst_field([random, *replays])
    return searched._replace(worst=worst, field=field, for_pictures=for_pictures)


def _worst_field(replays: Sequence[Replay]) -> FieldErrors | None:
    fields = [replay.field for replay in replays if replay.field]
    return max(fields, key=lambda each: each.error, default=None)


def _outcome(
    rom: BilinearSystem,
    checks: RangeChecks,
    gauge: Gauge,
    evidence: Evidence,
    findings: Findings,
    replays: list[Replay],
) -> Searched:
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
    return Searched(worst, replays, evidence, np.max(gaps, axis=0))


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
