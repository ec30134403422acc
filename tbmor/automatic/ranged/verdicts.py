"""Putting what has been found of a candidate over a range into a verdict."""

from itertools import compress

import numpy as np

from tbmor.analysis.simulation.time_grids import why_not_searchable
from tbmor.analysis.stability.poles import Stability
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput
from tbmor.automatic.measure import HOPELESS, Candidate, Remarks, Verdict
from tbmor.automatic.ranged import instability
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.training import RangeTraining
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import padded


def worst_error(training: RangeTraining) -> float:
    """The largest error that the last search has found, over its scale."""
    findings = training.lessons.findings
    return 0.0 if findings is None else min(float(findings.shares(training.gauge).max()), HOPELESS)


def usable_share(context: Context, training: RangeTraining) -> float:
    """The share of the tolerance that the worst input found may take. Others may be worse."""
    tuning = context.tuning
    has_field = training.surrogate.field is not None
    return tuning.local_maximum_of_field if has_field else tuning.local_maximum


def hopeless_verdict(
    candidate: Candidate, training: RangeTraining, stability: Stability
) -> Verdict:
    """On a candidate that grows, or rings for ever, where the full model does not."""
    return Verdict(
        errors=np.array([HOPELESS]),
        reported={"err_range": HOPELESS},
        foreseen=candidate.errors[0] >= HOPELESS,
        stability=stability,
        band=training.scope.rates.band,
    )


def verdict_of(
    context: Context,
    candidate: Candidate,
    training: RangeTraining,
    stability: Stability,
    other_error: float,
) -> Verdict:
    """For the larger of the worst input's error and the ``other_error``, of all other tests."""
    schedule, findings = training.lessons.schedule, training.lessons.findings
    error = max(other_error, worst_error(training))
    reported: dict[str, float | None] = {"err_range": error}
    worst_input = None
    if findings is not None and schedule is not None and error < HOPELESS:
        reported |= _errors_for_report(context, training, findings, error)
        worst_input = WorstInput(schedule, findings.u[0])
    return Verdict(
        errors=np.array([error / usable_share(context, training) + training.convergence.noise]),
        reported=reported,
        foreseen=_is_foreseen(context, candidate, training, error),
        stability=stability,
        band=training.scope.rates.band,
        remarks=_remarks(context, training),
        worst_input=worst_input,
    )


def _is_foreseen(
    context: Context, candidate: Candidate, training: RangeTraining, error: float
) -> bool:
    """Where switches strike a model that rings, every candidate has worst inputs of its own. So at
    a given order they are no surprise, and another attempt would only meet others.
    """
    if context.plan.goal.tolerance is None and training.switches_while_ringing:
        return True
    return bool(error <= context.plan.tuning.loop.foreseen * candidate.errors[0])


def _errors_for_report(
    context: Context, training: RangeTraining, findings: Findings, error: float
) -> dict[str, float | None]:
    """In the outputs' units, and as a share of the full scale whatever the tolerance was.

    The errors of the worst inputs are raised to the verdict's ``error``, and those of the full
    model itself are added.
    """
    gauge = training.gauge
    scales = gauge.box.scales
    p = training.surrogate.model.p
    factor = scales.gain * error / (worst_error(training) or np.inf)
    errors = (factor * findings.errors).clip(max=HOPELESS)
    errors += padded(gauge.reserved, errors.shape[1]) * (context.plan.goal.tolerance or 0)
    reported: dict[str, float | None] = {"err_absolute": float(errors[:, :p].max())}
    if scales.field is not None:
        reported["err_field"] = float(errors[:, p:].max())
    if scales.limits is not None or np.any(gauge.reserved):
        reported["err_range"] = float((errors / gauge.full_scales(findings.sizes(gauge))).max())
    if scales.for_results is not None:  # the verdict's error bounds theirs, over their scales
        reported = _with_results(reported, errors[:, :p], training, error)
    return reported


def _with_results(
    reported: dict[str, float | None], errors: Array, training: RangeTraining, error: float
) -> dict[str, float | None]:
    scales = training.gauge.box.scales
    absolute = errors[:, training.surrogate.model.shown].max(initial=0)
    if scales.result_limits is not None:
        absolute = max(absolute, error * scales.result_limits.max())
    relative = max(reported.get("err_range") or 0, error if scales.relative else 0)
    return reported | {"err_absolute": float(absolute), "err_range": relative}


def _remarks(context: Context, training: RangeTraining) -> Remarks:
    caveats = _caveats(training)
    scope = training.scope
    if scope.instability:
        cause, warning = instability.describe(context, scope.instability, scope)
        return Remarks(caveats, [warning], obstacle=cause)
    schedule = training.lessons.schedule
    if schedule is not None and schedule.unfollowed:
        return _of_endless_ringing(context, schedule, caveats)
    modelling_error = context.plan.goal.modelling_error
    if modelling_error and (names := " and ".join(_overspent(training))):
        cause = modelling_error.cause
        warning = f"the error of {cause} alone takes up the tolerance of {names}"
        return Remarks(
            caveats,
            [f"{warning}. {modelling_error.remedy}"],
            obstacle=f"the error in {names} from {cause}",
        )
    return Remarks(caveats)


def _caveats(training: RangeTraining) -> list[str]:
    if why := why_not_searchable(training.observed.model):
        return [f"inputs that switch, since {why}"]
    schedule = training.lessons.schedule
    if training.scope.rates.at_origin and schedule is not None:
        return [
            "the model has a pole at the origin, so an output may drift for ever; its full scale "
            f"is what it reaches by t = {schedule.edges[-1]:.2g}, and later its error is relative "
            "to its own size"
        ]
    return []


def _of_endless_ringing(context: Context, schedule: Schedule, caveats: list[str]) -> Remarks:
    assert schedule.unfollowed is not None
    frequency = context.plan.goal.frequency_unit.frequency(schedule.unfollowed)
    cause = f"a resonance at {frequency} that has next to no damping"
    warning = (
        f"{cause} was followed only up to t = {schedule.ringing_time:.3g}, and a longer drive may "
        "break the tolerance; --rayleigh adds damping"
    )
    return Remarks(caveats, [warning], obstacle=cause)


def _overspent(training: RangeTraining) -> list[str]:
    """The names of the outputs and results whose tolerance the full model's own error takes up."""
    findings = training.lessons.findings
    gauge = training.gauge
    ports = training.surrogate.model.output_ports
    names = []
    if findings is not None:
        marked = gauge.overspent(findings.sizes(gauge)).any(axis=0)
        names += [port.name for port in compress(ports, marked)]
        if marked[len(ports) :].any():
            names.append("the field")
    if gauge.box.scales.for_results is not None:
        names += gauge.box.scales.for_results.overspent
    return names
