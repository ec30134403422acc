"""What the automatic method reports of its result."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from tbmor.automatic.history import History, Stop
from tbmor.automatic.measure import HOPELESS, Verdict
from tbmor.automatic.plan import Plan
from tbmor.automatic.progress import Judged
from tbmor.engines.memory import format_bytes
from tbmor.engines.monitor import Monitor

_REMEDIES = {
    Stop.STAGNATION.value: "More solves did not improve it; loosen the tolerance",
    Stop.ROUNDING.value: "The full model's own solves are no more exact; loosen the tolerance",
    Stop.WALL_TIME.value: "Run again with a longer --wall-time",
}


@dataclass(frozen=True)
class Estimate:
    """The largest errors found, as the entry ``estimate`` of report.json has them.

    An error that the measure does not look at is None.
    """

    tolerance: float | None
    absolute_tolerance: Sequence[float] | None
    reached: bool | None  # None without a tolerance
    reason: str  # why the loop ended
    inherent: bool  # whether that reason lies in the full model, so that no setting helps
    history: list[dict[str, Any]]
    unseen_frequencies: list[float]  # of the last batch, which tested the surrogate before it
    floored: Sequence[tuple[float, float]] = ()  # frequencies at which a floor stands in
    caveats: list[str] = field(default_factory=list)  # what the tolerance does not cover
    err_memory: float | None = None  # that cutting the surrogate to fit the memory has added
    # Without a range, relative errors:
    err_G1: float | None = None
    err_G2: float | None = None
    err_channel: float | None = None
    err_step: float | None = None  # of a linear model without a band
    # Over a range:
    replayed: bool = False  # whether the worst input has run on the full model itself
    err_range: float | None = None  # as a share of the full scale
    err_absolute: float | None = None  # of any output, in its units
    err_field: float | None = None  # of any state, in its units


def estimate_of(
    plan: Plan, result: Judged, history: History, stop: Stop, lost_to_cut: float
) -> Estimate:
    goal = plan.goal
    remarks = result.verdict.remarks
    only_absolute = goal.box is not None and not goal.box.scales.relative
    unseen = [] if goal.box else [chain.s.imag or chain.s.real for chain in history.last_batch]
    return Estimate(
        tolerance=None if only_absolute else goal.tolerance,
        absolute_tolerance=goal.absolute_tolerance,
        reached=None if goal.tolerance is None else stop is Stop.TOLERANCE,
        reason=_reason(plan, result, stop),
        inherent=stop is Stop.MODEL,
        history=history.as_list(),
        unseen_frequencies=unseen,
        floored=remarks.floored,
        caveats=list(remarks.caveats),
        replayed=remarks.replayed,
        err_memory=float(lost_to_cut) if plan.room.memory_limited and lost_to_cut else None,
        **result.verdict.reported,
    )


def _reason(plan: Plan, result: Judged, stop: Stop) -> str:
    if stop is Stop.MODEL:
        return result.verdict.remarks.obstacle
    if stop is Stop.ORDER:
        return f"{stop.value}, {plan.goal.order_limit}"
    if stop is Stop.FACTORISATIONS:
        return f"the limit of {plan.tuning.loop.most_factorisations} factorisations"
    return stop.value


def warn_of_shortfall(monitor: Monitor, plan: Plan, result: Judged, estimate: Estimate) -> None:
    """Pass on the verdict's warnings, and say if the model is not what was asked for."""
    goal = plan.goal
    order = result.candidate.order
    for message in result.verdict.remarks.warnings:
        monitor.warn(message)
    if estimate.reached is None and order < goal.order_limit:
        monitor.warn(
            f"the order is {order}, not {goal.order_limit}: the solves found no more directions"
        )
    if estimate.reached is None and _is_useless_though_stable(result.verdict):
        monitor.warn(
            f"the reduced model of order {order} rings for ever, grows when its inputs switch, or "
            "is singular. The intermediate model shows none of that, so try another order"
        )
    if estimate.reached is None and estimate.err_memory:
        monitor.warn(_describe_lack_of_memory(plan, estimate))
    if estimate.reached is not False or estimate.inherent:
        return
    message = (
        f"the tolerance {goal.describe_tolerance()} is out of reach because of {estimate.reason}; "
        f"the best model found has order {order}, and {goal.describe(result.verdict.error)}"
    )
    if result.verdict.passes(goal.tolerance):
        message += ", but the full model has not confirmed that"
    if remedy := _REMEDIES.get(estimate.reason):
        message += f". {remedy}"
    monitor.warn(message)
    if estimate.reason == Stop.MEMORY.value or estimate.err_memory:
        monitor.warn(_describe_lack_of_memory(plan, estimate))


def _is_useless_though_stable(verdict: Verdict) -> bool:
    """An unstable model has a warning of its own, and so has a fault of the full model."""
    is_explained = verdict.stability.stable is False or verdict.remarks.obstacle
    return verdict.error >= HOPELESS and not is_explained


def _describe_lack_of_memory(plan: Plan, estimate: Estimate) -> str:
    message = f"the memory held the surrogate to {plan.room.capacity} states"
    if estimate.err_memory:
        message += f", which adds about {estimate.err_memory:.1e} to the error"
    return f"{message}; give the job about {format_bytes(plan.room.lacking_bytes)} more"
