"""Judging a candidate over a range: by its poles, at frozen inputs, and for the worst input."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from tbmor.analysis.frequency.rounding import unproven_zeros
from tbmor.analysis.simulation.trajectories import obstacle
from tbmor.analysis.stability import frozen
from tbmor.analysis.stability.poles import Stability
from tbmor.analysis.validation.fields import observing
from tbmor.analysis.worst_case import search
from tbmor.analysis.worst_case.pairs import full_pair, small_pair
from tbmor.analysis.worst_case.schedule import WorstInput, schedule_for
from tbmor.analysis.worst_case.signals import full_scales, random_signals
from tbmor.automatic.measure import FORESEEN, HOPELESS, Candidate, Surrogate, Verdict
from tbmor.automatic.ranged import feedback, monitoring
from tbmor.automatic.ranged.target import MONITORED, SETS, RangeTarget
from tbmor.engines.engine import Engine
from tbmor.systems.coefficients import format_number
from tbmor.systems.outputs import first_outputs
from tbmor.systems.ranges import ErrorScales, format_inputs
from tbmor.systems.system import BilinearSystem

_LOCAL = 0.9  # of the tolerance, for the worst case found: it is only a local maximum
_TRIALS, _SWEEPS = 4, 5  # the fewest starts of the ascent; further sweeps gain a few per cent
_REPLAYED = 2_000  # states, up to which an ascent on the full model costs less than the search
# A state that was not monitored may be off by so much more before the search moves there; so often.
_ELSEWHERE, _MOVES = 1.1, 3
_OUTRUN = 4.0  # an unstable model is matched at rates from this multiple of its growth upwards


def with_instability(engine: Engine, target: RangeTarget, suspect: Stability) -> RangeTarget:
    """Ask the full model about a small one's unstable pole, which may be an artefact. If it is
    none, the band is narrowed to times that are shorter than its growth.
    """
    if suspect.stable is not False or suspect.input is None:
        return target
    if target.instability and _OUTRUN * suspect.poles[0].real < 2 * target.band[0]:
        return target
    pole = frozen.unstable_pole_near(engine, suspect.poles[0], suspect.input, target.band)
    if pole is None:
        return target
    low, own = max(target.band[0], _OUTRUN * pole.real), replace(suspect, poles=np.array([pole]))
    band = low, max(target.band[1], _OUTRUN * low)
    return replace(target, band=band, instability=own, found=None)


def judge(
    engine: Engine, candidate: Candidate, target: RangeTarget, poll: Callable[[], object]
) -> tuple[Verdict, RangeTarget]:
    rom, target = candidate.rom, target.reseeded()
    stability = frozen.stability_over(rom, target.box, target.band, target.team)
    if (narrowed := with_instability(engine, target, stability)) is not target:
        target = narrowed.studied()
    if stability.stable is False and not target.instability:
        target = replace(target, watched=np.vstack([target.watched, np.array([stability.input])]))
        return _verdict(candidate, target, stability, HOPELESS), target
    error = target.team.broadcast(target.frozen("test").errors(rom, target.team).max())
    if not target.random:
        return _verdict(candidate, target, stability, error + target.error[0]), target
    for _ in range(_MOVES):
        target = _searched(candidate, stability, target, poll)
        if (beyond := monitoring.everywhere(target, candidate)) <= _ELSEWHERE * _found(target):
            break
    return _verdict(candidate, target, stability, max(error, beyond)), target


def _found(target: RangeTarget) -> float:
    return target.found[1].shares(target.box, target.silence).max() if target.found else 0.0


def _searched(
    candidate: Candidate, stability: Stability, target: RangeTarget, poll: Callable[[], object]
) -> RangeTarget:
    """With what the search for the worst input finds, from fresh signals and the worst so far."""
    model, box, generator = target.model, target.box, target.generator("worst")
    poles = np.concatenate([*(x for _, x in target.poles), stability.poles])
    schedule, known = target.team.broadcast(schedule_for(model, box, target.band, poles)), []
    if target.found and schedule.ringing_time <= 2 * target.found[0].ringing_time:
        schedule, known = target.found[0], [target.found[1].scales_only()]
    sets = (
        1 + 2 * box.parametric if schedule.ringing.sum() > SETS[True] ** 2 else SETS[box.parametric]
    )
    u = random_signals(model, box, schedule, box.draw(sets, generator, box.held), 2, generator)
    u = np.concatenate([u, *(x.u[:_TRIALS] for x in known)])
    target = monitoring.moved(target, candidate, schedule, u)
    models = _judged(target, target.model), _judged(target, target.observed(candidate))
    pair = small_pair(target.team, models, box, schedule, target.cache_bytes, poll)
    found = search.replay(pair, u)
    found = search.worst_case(pair, search.joined(found, *known), target.silence, _TRIALS, _SWEEPS)
    return replace(target, found=(schedule, found))


def _judged(target: RangeTarget, model: BilinearSystem) -> BilinearSystem:
    return first_outputs(model, target.judged)


def confirm(
    engine: Engine,
    candidate: Candidate,
    verdict: Verdict,
    target: RangeTarget,
    enriched: Callable[[RangeTarget], Surrogate],
) -> tuple[Verdict, RangeTarget]:
    """Go on with the ascent on the full model. If that is large and the surrogate is sure to be
    stable, solve it along the worst signals instead, and go on with the surrogate that this gives.
    """
    if not target.found or verdict.errors[0] >= HOPELESS:
        return verdict, target
    (schedule, found), caveats, studied = target.found, [], target
    full = engine.system.n <= _REPLAYED or not target.surrogate.dissipative
    if not full or target.surrogate.field:
        target = replace(target, surrogate=enriched(target)).observing(target.states)
    box, rom = target.box, _judged(target, target.observed(candidate))
    with engine.monitor.phase("search"), ExitStack() as stack:
        if full:
            wider = stack.enter_context(observing(engine, target.states[:MONITORED]))
            pair = stack.enter_context(full_pair(wider, rom, box, schedule, target.cache_bytes))
        else:
            models = _judged(target, target.model), rom
            pair = small_pair(target.team, models, box, schedule, target.cache_bytes)
            caveats = ["the worst input on the full model, but for some steps; validate replays it"]
        target = replace(
            target, found=(schedule, found := search.reviewed(pair, found, target.silence))
        )
        closed, strayed = feedback.replayed(target, rom)
        beyond = max(closed, monitoring.everywhere(target, candidate))
    newer = _verdict(candidate, target, verdict.stability, beyond)
    verdict = max(newer, verdict, key=lambda each: each.errors[0])
    p, warnings = engine.system.p, [*verdict.warnings, *[strayed] * bool(strayed)]
    silent = (found.sizes(box)[1][:, :p] < target.silence[:p]).all(axis=0) & box.scales.relative
    if reason := unproven_zeros(engine, silent, [x[:2] for x in target.surrogate.points]):
        verdict, warnings = replace(verdict, failure_reason=reason), [*warnings, reason]
    caveats += ["times at which an output that is fed back is outside its range"] * bool(strayed)
    verdict = replace(verdict, caveats=[*verdict.caveats, *caveats], warnings=warnings)
    return verdict, replace(studied, found=target.found)


def _verdict(
    candidate: Candidate, target: RangeTarget, stability: Stability, error: float
) -> Verdict:
    """For the larger of an ``error`` and the worst that the target has found."""
    caveats, warnings, reason, worst = [], [], "", None
    named: dict[str, float | None] = {}
    if why := obstacle(target.model):
        caveats.append(f"judged on frozen responses only, since {why}")
    elif target.found and error < HOPELESS:
        schedule, found = target.found
        error, worst = max(error, min(_found(target), HOPELESS)), WorstInput(schedule, found.u[0])
        named = _in_units(target, found, error / (_found(target) or np.inf))
        if schedule.unfollowed:
            caveats.append(f"resonant drive for longer than {schedule.ringing_time:.3g}")
        elif schedule.early:
            caveats.append(
                f"the drift of a pole below the band beyond t = {schedule.edges[-1]:.2g}"
            )
    if full := target.instability:
        reason = f"the full model is unstable at {format_inputs(np.array(full.input))}"
        warnings.append(
            f"{reason}, with a pole at {format_number(full.poles[0])}, so the reduced model "
            f"holds for times up to about {1 / target.band[0]:.2g}; narrow --input-range"
        )
    return Verdict(
        np.array([error / _LOCAL + target.noise]),
        {"err_range": float(error)} | named,
        stability,
        target.band,
        foreseen=error <= FORESEEN * candidate.errors[0],
        failure_reason=reason,
        caveats=caveats,
        warnings=warnings,
        worst_input=worst,
    )


def _in_units(target: RangeTarget, found: search.Found, factor: float) -> dict[str, float | None]:
    """The errors that a report has beside the verdict's, which is this ``factor`` above theirs."""
    scales, p = target.box.scales, target.surrogate.model.p
    errors = (found.errors * factor * scales.gain).clip(max=HOPELESS)
    named: dict[str, float | None] = {"err_absolute": float(errors[:, :p].max())}
    if scales.field is not None:
        named["err_field"] = float(errors[:, p:].max())
    if scales.limits is not None:
        full = full_scales(
            *found.sizes(target.box), target.silence, ErrorScales(field=scales.field)
        )
        named["err_range"] = float((errors / full).max())
    return named
