"""The automatic method's loop: sample, test, search, judge. docs/automatic.md describes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tbmor.automatic.goals.goal import ROUNDING, Evidence, Found, Goal
from tbmor.automatic.progress import History
from tbmor.engines import memory
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_STRICTER = 3  # after a search that failed, the intermediate model must be this much better
_ATTEMPTS = 6  # searches on one intermediate model; they cost less than a batch of a large model
_DOUBT_MARGIN = 1.5  # on the intermediate model's error, which the next test may find larger
_LEAST_SHARE = 0.3  # of the tolerance, for the search, however poor the intermediate model
_USEFUL = 1e-3  # an aim for when the doubt is large: that may lie at a few samples only
_TIGHTENING = (0.02, 0.6)  # bounds on the factor by which a missed aim is lowered
_NEGLIGIBLE_DOUBT = 0.5  # of an error: below it, more samples would change little


@dataclass(frozen=True)
class Estimate:
    """The largest errors found, by the goal's measures. ``reached`` is None without a tolerance."""

    err_G1: float | None
    err_G2: float | None
    tolerance: float | None
    reached: bool | None
    reason: str  # why the loop ended
    unseen_frequencies: list[float]
    history: list[dict[str, Any]]
    err_range: float | None = None
    err_channel: float | None = None
    floored: Sequence[tuple[float, float]] = ()  # frequencies at which a floor stands in
    caveats: list[str] = field(default_factory=list)  # what was not checked
    inherent: bool = False  # whether the reason lies in the full model, so that no setting helps


class Outcome(NamedTuple):
    rom: BilinearSystem
    V: Array
    W: Array
    evidence: Evidence
    estimate: Estimate


def reduce_automatically(goal: Goal) -> Outcome:
    """The smallest model found within the goal's tolerance and order; or the best of that order,
    if there is no tolerance or it is out of reach. Collective.
    """
    history, strictness = History(goal), 1.0
    goal.start()
    while True:
        wanted = goal.prepare() / strictness
        sampled = goal.sample()
        doubt = history.record_test(goal.test())
        stuck = history.stuck(sampled)
        if (doubt > wanted).any() and not stuck:
            continue
        found = _search_and_judge(goal, doubt)
        errors = history.record_result(found.rom.n, found.errors + doubt)
        reached = goal.tolerance and errors.max() <= goal.tolerance and not goal.obstacle
        if reached:
            return _finish(goal, found, errors, history, "the tolerance")
        if found.rom.n >= goal.limit and _is_final(goal, found, doubt):
            return _finish(goal, found, errors, history, f"the order limit, {goal.limit}")
        if stuck or goal.obstacle or goal.cramped:
            return _finish(goal, found, errors, history, stuck or "too little memory")
        strictness *= _STRICTER


def _search_and_judge(goal: Goal, doubt: Array) -> Found:
    """Search until the judged errors fit the tolerance, or a further search cannot help."""
    aim, allowed = None, 0.0
    if goal.tolerance:
        allowed = goal.tolerance - doubt.max()
        aim = goal.caution * goal.tolerance - _DOUBT_MARGIN * doubt.max()
        aim = max(aim, _LEAST_SHARE * goal.tolerance, min(doubt.max() / _STRICTER, _USEFUL))
    goal.engine.release()  # the factors are seldom needed again, and the search wants their memory
    memory.give_back()
    goal.monitor.note("searching for the reduced model")
    for _ in range(_ATTEMPTS):
        with goal.monitor.phase("search"):
            found = goal.search(aim)
        if goal.tolerance and (found.errors + doubt).max() <= goal.tolerance:
            break
        if not _agrees(goal, found, doubt):
            goal.look_closer()
        elif aim and found.believed.max() <= aim and doubt.max() < _NEGLIGIBLE_DOUBT * allowed:
            aim = found.believed.max() * np.clip(
                goal.caution * allowed / found.errors.max(), *_TIGHTENING
            )
        else:
            break
        goal.engine.stop_if_asked(None)
    return found


def _agrees(goal: Goal, found: Found, doubt: Array | float) -> bool:
    """Whether the search saw the errors that matter, but for the intermediate model's doubt."""
    return bool((found.errors <= goal.optimism * (found.believed + doubt) + ROUNDING).all())


def _is_final(goal: Goal, found: Found, doubt: Array) -> bool:
    """Whether a better intermediate model would give no better model of this order."""
    return _agrees(goal, found, 0.0) and doubt.max() <= found.errors.max() + ROUNDING


def _finish(goal: Goal, found: Found, errors: Array, history: History, reason: str) -> Outcome:
    monitor, tolerance, evidence = goal.monitor, goal.tolerance, goal.evidence(found)
    goal.engine.release()
    goal.engine.held_bytes = 0
    memory.give_back()  # or the copies below would come on top of the solvers' memory
    with monitor.phase("bases"):
        W = None if found.W is None else goal.intermediate.U[:, : len(found.W)] @ found.W
        V = np.array(goal.intermediate.combine(found.V), order="F")
    estimate = Estimate(
        **goal.name(errors),
        tolerance=tolerance,
        reached=bool(errors.max() <= tolerance and not goal.obstacle) if tolerance else None,
        reason=goal.obstacle or reason,
        unseen_frequencies=evidence.unseen_frequencies,
        history=history.rounds,
        caveats=evidence.caveats,
        floored=evidence.floored,
        inherent=bool(goal.obstacle),
    )
    if estimate.reached is False and not estimate.inherent:
        monitor.warn(
            f"the tolerance {tolerance:g} is out of reach because of {estimate.reason}; "
            f"the best model found has order {found.rom.n} and an error of about {errors.max():.1e}"
        )
    elif not tolerance and found.rom.n < goal.limit:
        monitor.warn(
            f"the order is {found.rom.n}, not {goal.limit}: the solves found no more directions"
        )
    return Outcome(found.rom, V, V if W is None else W, evidence, estimate)
