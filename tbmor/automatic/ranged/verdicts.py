"""Judging a candidate over a range: by its poles, at frozen inputs, and for the worst input."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from tbmor.analysis import frozen
from tbmor.analysis.poles import Stability
from tbmor.analysis.rounding import unproven_zeros
from tbmor.analysis.simulation import obstacle
from tbmor.analysis.worst_case import search
from tbmor.analysis.worst_case.pairs import full_pair, small_pair
from tbmor.analysis.worst_case.schedule import WorstInput, schedule_for
from tbmor.analysis.worst_case.signals import random_signals
from tbmor.automatic.measure import FORESEEN, HOPELESS, Candidate, Verdict
from tbmor.automatic.ranged.target import SETS, RangeTarget
from tbmor.engines.engine import Engine
from tbmor.systems.coefficients import format_number
from tbmor.systems.ranges import format_inputs
from tbmor.systems.system import BilinearSystem

_LOCAL = 0.9  # of the tolerance, for the worst case found: it is only a local maximum
_TRIALS, _SWEEPS = 4, 5  # the fewest starts of the ascent; further sweeps gain a few per cent
_REPLAYED = 2_000  # states, up to which an ascent on the full model costs less than the search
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
    target = _searched(rom, stability, target, poll)
    return _verdict(candidate, target, stability, error), target


def _searched(
    rom: BilinearSystem, stability: Stability, target: RangeTarget, poll: Callable[[], object]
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
    pair = small_pair(target.team, (model, rom), box, schedule, target.cache_bytes, poll)
    found = search.replay(pair, np.concatenate([u, *(x.u[:_TRIALS] for x in known)]))
    found = search.worst_case(pair, search.joined(found, *known), target.silence, _TRIALS, _SWEEPS)
    return replace(target, found=(schedule, found))


def confirm(
    engine: Engine,
    candidate: Candidate,
    verdict: Verdict,
    target: RangeTarget,
    enriched: Callable[[RangeTarget], RangeTarget],
) -> tuple[Verdict, RangeTarget]:
    """Go on with the ascent on the full model. If that is large and the surrogate is sure to be
    stable, solve it along the worst signals instead, and go on with the surrogate that this gives.
    """
    if not target.found or verdict.errors[0] >= HOPELESS:
        return verdict, target
    rom, box, (schedule, found), caveats = candidate.rom, target.box, target.found, []
    if engine.system.n <= _REPLAYED or not target.surrogate.dissipative:
        pairing = full_pair(engine, rom, box, schedule, target.cache_bytes)
    else:
        target = enriched(target)
        models = target.model, rom
        pairing = nullcontext(small_pair(target.team, models, box, schedule, target.cache_bytes))  # type: ignore[assignment]
        caveats = ["the worst input on the full model, but for some steps; validate replays it"]
    with engine.monitor.phase("search"), pairing as pair:
        found = search.reviewed(pair, found, target.silence)
    target = replace(target, found=(schedule, found))
    newer = _verdict(candidate, target, verdict.stability, 0.0)
    verdict = max(newer, verdict, key=lambda each: each.errors[0])
    silent = (found.sizes(box)[1] < target.silence).all(axis=0)
    if reason := unproven_zeros(engine, silent, [x[:2] for x in target.surrogate.points]):
        verdict = replace(verdict, failure_reason=reason, warnings=[*verdict.warnings, reason])
    return replace(verdict, caveats=[*verdict.caveats, *caveats]), target


def _verdict(
    candidate: Candidate, target: RangeTarget, stability: Stability, error: float
) -> Verdict:
    """For the larger of an ``error`` and the worst that the target has found."""
    caveats, warnings, reason, worst = [], [], "", None
    if why := obstacle(target.model):
        caveats.append(f"judged on frozen responses only, since {why}")
    elif target.found and error < HOPELESS:
        schedule, found = target.found
        error = max(error, min(found.shares(target.box, target.silence).max(), HOPELESS))
        worst = WorstInput(schedule, found.u[0])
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
        {"err_range": float(error)},
        stability,
        target.band,
        foreseen=error <= FORESEEN * candidate.errors[0],
        failure_reason=reason,
        caveats=caveats,
        warnings=warnings,
        worst_input=worst,
    )
