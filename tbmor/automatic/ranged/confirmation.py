"""Letting the full model review a verdict that the surrogate has given. Collective."""

from collections.abc import Callable
from dataclasses import replace

from tbmor.analysis.frequency.rounding import unproven_zeros
from tbmor.analysis.integration.local import Local
from tbmor.analysis.validation.fields import observing
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.pairs import Pair, full_pair
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.analysis.worst_case.search import Search
from tbmor.automatic.measure import HOPELESS, Candidate, Remarks, Surrogate, Verdict
from tbmor.automatic.ranged import feedback, full_replay, judging, monitoring, results
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.training import RangeTraining, observed_at
from tbmor.automatic.ranged.verdicts import usable_share, verdict_of, worst_error


def confirm(
    context: Context,
    candidate: Candidate,
    verdict: Verdict,
    training: RangeTraining,
    sample_more: Callable[[RangeTraining], Surrogate],
) -> tuple[Verdict, RangeTraining]:
    """Go on with the ascent against the full model.

    That takes hundreds of factorisations. So a large model whose surrogate is sure to be stable is
    solved along the worst signals instead, and the ascent goes on against the better surrogate that
    this gives.

        the model               one more batch    the ascent goes on against    then
        small                   for a field       the full model
        large, not dissipative  for a field       the full model
        large and dissipative   always            the better surrogate          a replay in full

    The replay is left out if it would take too long. All states of a field, and a closed loop, are
    only ever compared with a surrogate.
    """
    if training.lessons.findings is None or verdict.error >= HOPELESS:
        return verdict, training  # there is no signal to go on from
    is_small = _is_small(context, training)
    better = training
    if (training.surrogate.dissipative and not is_small) or training.surrogate.field:
        better = _with_better_surrogate(context, training, sample_more)
    in_full = is_small or not better.surrogate.dissipative

    with context.engine.monitor.phase("search"):
        review = _review_in_full if in_full else _review_on_surrogate
        better = _with_findings(better, review(context, candidate, better))
        before_replay = worst_error(better)
        replayed = None if in_full else _replayed(context, candidate, better)
        if replayed is not None:
            better = _with_findings(better, replayed)
        unclimbed = _allowance_for_surprise(context, before_replay, worst_error(better))
        closed = feedback.replay_closed(context, better, better.as_searched(candidate))
        of_results = results.review(context, better)
        at_any_state = monitoring.error_at_any_state(context, better, candidate)
    beyond = max(closed.error, of_results.error, at_any_state, unclimbed)
    tolerance = context.plan.goal.tolerance
    is_closed_loop = bool(training.surrogate.model.laws.sources)
    rests_on_surrogate = not in_full or is_closed_loop or training.surrogate.field is not None
    if tolerance is not None and rests_on_surrogate:  # one batch cannot mend one that is far off
        beyond = max(beyond, float(training.convergence.error.max()))

    reviewed = verdict_of(context, candidate, better, verdict.stability, beyond)
    worse = max(reviewed, verdict, key=lambda each: each.error)
    remarks = _with_findings_of_review(context, better, worse.remarks, closed)
    remarks = replace(remarks, replayed=in_full or replayed is not None)
    for name, error in of_results.singular.items():
        remarks = _with_singular_result(context, remarks, name, error)
    training = replace(training, lessons=better.lessons, draw=training.draw + 1)
    if tolerance is not None and tolerance < worse.error < HOPELESS:
        training = judging.with_worst_signals(context, training)  # for the next batch to follow
    return replace(worse, remarks=remarks), training


def _with_findings(training: RangeTraining, findings: Findings) -> RangeTraining:
    return replace(training, lessons=training.lessons._replace(findings=findings))


def _is_small(context: Context, training: RangeTraining) -> bool:
    """Whether an ascent on the full model costs less than the search has."""
    schedule = training.lessons.schedule
    most = context.tuning.full_ascent_states
    if schedule is not None and schedule.rings_long:
        most = min(most, context.tuning.full_ascent_ringing_states)
    return context.engine.system.n <= most


def _with_better_surrogate(
    context: Context, training: RangeTraining, sample_more: Callable[[RangeTraining], Surrogate]
) -> RangeTraining:
    """Only its surrogate and what is observed of that are new; the experiments do not fit them."""
    surrogate = sample_more(judging.with_worst_signals(context, training))
    old = training.observed
    operators = Local(surrogate.model, old.operators.cache_bytes)
    observed = observed_at(surrogate, operators, old.monitored, old.peaks)
    return replace(training, surrogate=surrogate, observed=observed)


def _review_in_full(context: Context, candidate: Candidate, training: RangeTraining) -> Findings:
    schedule = training.lessons.schedule
    assert schedule is not None
    observed = training.observed
    rom = training.as_searched(candidate)
    with (
        observing(context.engine, observed.monitored) as engine,
        full_pair(engine, rom, schedule, observed.operators.cache_bytes) as pair,
    ):
        return _review(context, candidate, training, pair)


def _review_on_surrogate(
    context: Context, candidate: Candidate, training: RangeTraining
) -> Findings:
    schedule = training.lessons.schedule
    assert schedule is not None
    pair = judging.surrogate_pair(context, candidate, training, schedule)
    return _review(context, candidate, training, pair)


def _review(
    context: Context, candidate: Candidate, training: RangeTraining, pair: Pair
) -> Findings:
    findings = training.lessons.findings
    assert findings is not None
    search = Search(pair, training.gauge, context.plan.tuning.search)
    return search.review(findings, judging.error_that_rejects(context, candidate))


def _replayed(context: Context, candidate: Candidate, training: RangeTraining) -> Findings | None:
    """None if a replay would take too long, or the candidate has failed without one."""
    schedule, findings = training.lessons.schedule, training.lessons.findings
    assert schedule is not None and findings is not None
    tolerance = context.plan.goal.tolerance
    signal = WorstInput(schedule, findings.u[0])
    if tolerance and worst_error(training) > usable_share(context, training) * tolerance:
        return None
    if not full_replay.is_affordable(context, signal, len(training.surrogate.sampling.chains)):
        return None
    return full_replay.with_replay(context, candidate, training, signal)


def _allowance_for_surprise(context: Context, on_surrogate: float, replayed: float) -> float:
    """If a replay shows far more error than the surrogate did, no ascent has climbed that error,
    and other inputs will raise it. It is then multiplied by the ratio that counts as far more.
    """
    tuning = context.plan.tuning.search
    if not tuning.is_surprising(replayed, on_surrogate):
        return 0.0
    return min(tuning.surprising_ratio * replayed, HOPELESS)


def _with_findings_of_review(
    context: Context, training: RangeTraining, remarks: Remarks, closed: feedback.ClosedLoop
) -> Remarks:
    if closed.strayed:
        caveat = "times at which an output that is fed back is outside its range"
        remarks = replace(
            remarks,
            caveats=[*remarks.caveats, caveat],
            warnings=[*remarks.warnings, closed.strayed],
        )
    if obstacle := _unproven_constant(context, training):
        remarks = replace(remarks, obstacle=obstacle, warnings=[*remarks.warnings, obstacle])
    return remarks


def _with_singular_result(context: Context, remarks: Remarks, name: str, error: float) -> Remarks:
    """No accuracy of the outputs is known to be enough for such a result, so a miss is final."""
    cause = f"the result {name}, whose formula may be undefined or infinitely steep in the range"
    tolerance = context.plan.goal.tolerance
    if tolerance is None or error <= tolerance:
        caveat = f"{cause}; it holds wherever the signals that were tried have taken the outputs"
        return replace(remarks, caveats=[*remarks.caveats, caveat])
    warning = (
        f"the tolerance is missed by {cause}. Keep the arguments of its roots and logarithms, and "
        "its divisors, away from zero; or add it to the model after the reduction"
    )
    return replace(remarks, obstacle=cause, warnings=[*remarks.warnings, warning])


def _unproven_constant(context: Context, training: RangeTraining) -> str:
    """An output that has counted as constant has to be so on the full model."""
    findings = training.lessons.findings
    gauge = training.gauge
    if findings is None or not gauge.box.scales.relative:
        return ""
    p = context.engine.system.p
    constant = gauge.is_constant(findings.sizes(gauge))[:, :p].all(axis=0)
    points = [(chain.s, chain.u) for chain in training.surrogate.sampling.chains]
    return unproven_zeros(context.engine, constant, points)
