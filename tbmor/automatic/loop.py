"""The automatic method: sample, compress, judge, and sample again. docs/automatic.md has more."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tbmor.automatic.history import History
from tbmor.automatic.measure import ROUNDING, Candidate, Measure, Surrogate, T, Verdict
from tbmor.automatic.plan import BATCH, Plan
from tbmor.automatic.sampler import Sampler
from tbmor.engines.engine import Engine
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import first_outputs
from tbmor.systems.system import BilinearSystem

_STRICTER = 3  # after a search that failed, the surrogate must be this much better
_ATTEMPTS = 5  # searches on one surrogate; they cost less than a batch of a large model
_TIGHTER = 0.75  # the aim of each, over that of the last
_NOVEL = 100.0  # times the tolerance: the error of an input unlike any that was trained on
_BOLDER = 1.25  # the aim after a verdict with room to spare, which has told how far to trust it
_WORTHWHILE = 0.93  # of the order of a model that has passed: a larger one is not judged
_SAFE = 0.93  # of the tolerance, to displace that model: confirming adds a few per cent
_BATCH_GROWTH = 4  # a batch is this part of all before it, so the rounds grow like a logarithm


@dataclass(frozen=True)
class Estimate:
    """The largest errors found. ``reached`` is None without a tolerance."""

    err_G1: float | None
    err_G2: float | None
    tolerance: float | None
    reached: bool | None
    reason: str  # why the loop ended
    unseen_frequencies: list[float]  # of the last batch, which tested the surrogate before it
    history: list[dict[str, Any]]
    err_range: float | None = None
    err_channel: float | None = None
    floored: Sequence[tuple[float, float]] = ()  # frequencies at which a floor stands in
    caveats: list[str] = field(default_factory=list)  # what was not checked
    inherent: bool = False  # whether the reason lies in the full model, so that no setting helps
    absolute_tolerance: Sequence[float] | None = None
    err_absolute: float | None = None  # over a range: of any output, in its units
    err_field: float | None = None  # the same of any state


class Outcome(NamedTuple):
    rom: BilinearSystem
    V: Array
    W: Array
    verdict: Verdict
    estimate: Estimate
    surrogate: Surrogate


def reduce_automatically(engine: Engine, plan: Plan, measure: Measure[T]) -> Outcome:
    """The smallest model found within the plan's tolerance and order; or the best of that order,
    if there is no tolerance or it is out of reach. Collective.
    """
    sampler, history = Sampler(engine, plan, measure), History(engine, plan)
    strictness, lost = 1.0, np.zeros(1)

    def studied(surrogate: Surrogate, earlier: T | None) -> T:
        with engine.monitor.phase("intermediate model"):
            return measure.target(surrogate, earlier)

    def sampled(target: T, count: int = min(plan.batch, BATCH)) -> Surrogate:
        done = len(target.surrogate.points)
        with engine.monitor.phase("intermediate model"):
            points = measure.next_points(target, count * max(1, done // (_BATCH_GROWTH * count)))
        return sampler.enriched(points, target.wanted / strictness, plan.tests_among(points, done))

    def tested(surrogate: Surrogate, target: T | None) -> T:
        history.record_test(newer := studied(surrogate, target))
        return newer

    first = measure.first_points(sampler.initial)
    wanted = np.array([plan.tolerance or ROUNDING])
    surrogate = sampler.enriched(first, wanted, plan.tests_among(first, 0))
    ready = bool(surrogate.before) and surrogate.dissipative
    target = (tested if ready else studied)(surrogate, None)
    wanted = target.wanted
    while True:
        if not ready:
            if target.surrogate.model.n > plan.capacity:  # what this loses, no samples bring back
                target = studied(sampler.truncated(measure.leading(target, plan.capacity)), target)
                lost = target.error
            target, wanted = tested(sampled(target, plan.batch), target), target.wanted / strictness
        stuck, ready = history.stuck(), False
        if (target.error > np.maximum(target.wanted / strictness, 2 * lost)).any() and not stuck:
            continue
        sampler.pause()
        engine.monitor.note("searching for the reduced model")
        with engine.monitor.phase("search"):
            candidate, verdict, target = _search(plan, measure, target, history.restarted)
        if (passed := _passes(plan, verdict)) or not plan.tolerance:
            verdict, target = measure.confirm(
                candidate, verdict, target, sampled if passed else lambda same: same.surrogate
            )
        if ready := sampler.latest is not target.surrogate and not _passes(plan, verdict):
            target = tested(sampler.latest, target)
        history.record_result(candidate.order, verdict)
        if verdict.worst_input and (candidate.met or not verdict.foreseen):
            stuck = "" if history.restart() else stuck and "stagnation"
        limited = candidate.order >= plan.limit and verdict.foreseen
        if _passes(plan, verdict):
            reason = "the tolerance"
        elif limited and target.error.max() <= verdict.errors.max() + ROUNDING:
            reason = f"the order limit, {plan.limit}"
        elif plan.memory_limited and (lost > wanted).any():
            reason = "too little memory"
        elif not (reason := stuck or verdict.failure_reason):
            strictness *= 1 if passed else _STRICTER
            continue
        with engine.monitor.phase("bases"):
            V, W = sampler.bases(candidate)
        estimate = _estimate(engine, plan, candidate, verdict, history, reason)
        return Outcome(
            first_outputs(candidate.rom, engine.system.p), V, W, verdict, estimate, sampler.latest
        )


def _passes(plan: Plan, verdict: Verdict, share: float = 1.0) -> bool:
    return bool(plan.tolerance and verdict.errors.max() <= share * plan.tolerance)


def _search(
    plan: Plan, measure: Measure[T], target: T, tested: bool
) -> tuple[Candidate, Verdict, T]:
    """Until a candidate passes with little to spare, or a further search cannot help.

    Unless the surrogate has been ``tested`` on worst inputs, the first novel one ends the search.
    """
    share, best, last = 1.0, None, None
    for attempt in range(_ATTEMPTS):
        candidate, target = measure.compress(target, share)
        whole = candidate.order == target.surrogate.model.n
        if best and candidate.order > _WORTHWHILE * best[0].order:
            break
        verdict, learnt = measure.judge(candidate, target)
        unchanged, target = learnt is target, learnt
        if _passes(plan, verdict, _SAFE if best else 1.0):
            best, share = (candidate, verdict, target), _BOLDER
            # A field needs what is to spare: confirming raises its error far more than an output's.
            if unchanged or target.surrogate.field or not _passes(plan, verdict, _TIGHTER**2):
                break
            continue
        new = verdict.worst_input and verdict.errors.max() > _NOVEL * (plan.tolerance or np.inf)
        new = new and not tested
        this = candidate.order, *verdict.errors
        close = best and candidate.order > _WORTHWHILE**2 * best[0].order  # no room in between
        if close or whole or this == last or (new if candidate.met else verdict.foreseen):
            break
        # Each verdict on resonances is dear, and finds further ones unless the aim falls faster.
        share, last = (
            share * _TIGHTER ** (verdict.foreseen + attempt * bool(target.resonances)),
            this,
        )
    return best or (candidate, verdict, target)


def _estimate(
    engine: Engine,
    plan: Plan,
    candidate: Candidate,
    verdict: Verdict,
    history: History,
    reason: str,
) -> Estimate:
    """With the warnings that go with it."""
    reached = _passes(plan, verdict) and not verdict.failure_reason if plan.tolerance else None
    for message in verdict.warnings:
        engine.monitor.warn(message)
    if reached is False and not verdict.failure_reason:
        asked, error = f"{plan.tolerance:g}", f"{verdict.errors.max():.1e}"
        if plan.absolute:
            asked = ",".join(f"{x:g}" for x in plan.absolute)
            error = f"{verdict.errors.max() / plan.tolerance:.2g} times what is allowed"
        engine.monitor.warn(
            f"the tolerance {asked} is out of reach because of {reason}; the best model found has "
            f"order {candidate.order} and an error of about {error}"
        )
    elif not plan.tolerance and candidate.order < plan.limit:
        engine.monitor.warn(
            f"the order is {candidate.order}, not {plan.limit}: the solves found no more directions"
        )
    return Estimate(
        **{"err_G1": None, "err_G2": None} | verdict.named,
        tolerance=None if plan.box and not plan.box.scales.relative else plan.tolerance,
        absolute_tolerance=plan.absolute,
        reached=reached,
        reason=verdict.failure_reason or reason,
        unseen_frequencies=[x.s.imag or x.s.real for x in history.last_batch if not plan.box],
        history=history.rounds,
        caveats=list(verdict.caveats),
        floored=verdict.floored,
        inherent=bool(verdict.failure_reason),
    )
