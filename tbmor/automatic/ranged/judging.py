"""Judging a candidate against the surrogate: by its poles, on fresh frozen responses, and under
the worst input that a search finds. Collective.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.stability.constant_inputs import stability_over
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.stability.poles import Stability, undelayed_poles
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.mapped import dynamics_of
from tbmor.analysis.worst_case.pairs import Pair, small_pair
from tbmor.analysis.worst_case.schedule import Schedule, schedule_for
from tbmor.analysis.worst_case.search import Search
from tbmor.analysis.worst_case.signals import random_sets
from tbmor.automatic.measure import HOPELESS, Candidate, Verdict
from tbmor.automatic.ranged import gramians, instability, monitoring, pumping
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.experiments import (
    frozen_test,
    random_error,
    run_experiments,
    run_worst,
)
from tbmor.automatic.ranged.training import FrozenPoles, RangeTraining
from tbmor.automatic.ranged.verdicts import hopeless_verdict, verdict_of, worst_error
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.outputs import first_outputs

_SIGNALS_OF_SET = 2  # among the starts of the search


def judge(
    context: Context, candidate: Candidate, training: RangeTraining
) -> tuple[Verdict, RangeTraining]:
    """The verdict, and a training set that has learnt from a failure."""
    training = replace(training, draw=training.draw + 1)
    scope = training.scope
    stability = stability_over(candidate.rom, scope.box, scope.rates.band, context.team)
    training = _with_instability(context, training, stability)
    if stability.stable is False and not training.scope.instability:
        return hopeless_verdict(candidate, training, stability), training

    frozen_error = _fresh_frozen_error(context, candidate, training, stability)
    if not training.in_time:  # no confirmation will follow, so the surrogate's own error counts
        error = frozen_error + training.convergence.error[0]
        verdict = verdict_of(context, candidate, training, stability, error)
        return verdict, _with_order_after(context, candidate, verdict, training)

    if _has_endless_ringing_of_its_own(context, training, stability):
        verdict = hopeless_verdict(candidate, training, stability)
        return verdict, _with_least_order(candidate.order + 1, training)

    # For a field, the search moves on to states that turn out to be worse than the monitored ones.
    searched = training
    for _ in range(context.tuning.most_searches):
        searched = _with_worst_input(context, candidate, searched, stability)
        at_any_state = monitoring.error_at_any_state(context, searched, candidate)
        if at_any_state <= context.tuning.other_state_ratio * worst_error(searched):
            break
    verdict = verdict_of(context, candidate, searched, stability, max(frozen_error, at_any_state))
    growth = pumping.growth_under_switching(context, candidate, searched)
    if growth and growth.of_surrogate:
        return pumping.with_obstacle(context, verdict, growth.frequency), searched
    if growth:  # the full model does not grow, as far as the surrogate shows
        verdict = hopeless_verdict(candidate, searched, stability)
        learnt = _with_least_order(candidate.order + 1, searched)
        return verdict, with_worst_signals(context, learnt)
    if verdict.passes(context.plan.goal.tolerance) or verdict.error >= HOPELESS:
        return verdict, searched
    learnt = _with_new_margin(context, candidate, searched, verdict)
    learnt = _with_order_after(context, candidate, verdict, learnt)
    return verdict, with_worst_signals(context, learnt)


def _with_order_after(
    context: Context, candidate: Candidate, verdict: Verdict, training: RangeTraining
) -> RangeTraining:
    """If a candidate has met the tolerance in training and then failed, only a clearly higher order
    is worth another verdict.
    """
    tolerance = context.plan.goal.tolerance
    if tolerance is None or verdict.passes(tolerance) or not candidate.meets(tolerance):
        return training
    order = math.ceil(context.tuning.step_after_failure * candidate.order)
    return _with_least_order(order, training)


def _with_least_order(order: int, training: RangeTraining) -> RangeTraining:
    """Later candidates of this surrogate have at least this order."""
    return replace(training, lessons=training.lessons._replace(least_order=order))


def _with_instability(
    context: Context, training: RangeTraining, stability: Stability
) -> RangeTraining:
    """If a candidate's unstable pole is the full model's, narrow the scope. If it is the
    candidate's own, let later candidates be checked at its input.
    """
    if stability.stable is not False:
        return training
    scope = instability.narrowed_by(context, training.scope, stability)
    if scope is None:
        suspect_inputs = np.vstack([training.scope.suspect_inputs, np.array([stability.input])])
        return replace(training, scope=training.scope._replace(suspect_inputs=suspect_inputs))
    lessons = training.lessons.without_findings()
    experiments = run_experiments(context, training.observed, scope, lessons, training.draw)
    training = replace(training, gramians=None, of_earlier_worst=())
    return replace(training, scope=scope, lessons=lessons, experiments=experiments)


def _has_endless_ringing_of_its_own(
    context: Context, training: RangeTraining, stability: Stability
) -> bool:
    """Whether a candidate has a resonance that no search can follow to its end, while the surrogate
    has none at the same input.
    """
    if not _schedule_with(context, training, stability.poles).unfollowed:
        return False
    at_same_input = frozen(training.observed.model, np.array(stability.input))
    poles = context.team.first(partial(undelayed_poles, at_same_input))
    return not _schedule_with(context, training, poles).unfollowed


def _schedule_with(context: Context, training: RangeTraining, further_poles: Array) -> Schedule:
    """That of a search which follows the training set's poles and some further ones."""
    scope = training.scope
    poles = np.r_[training.experiments.all_poles, further_poles]
    tuning = context.plan.tuning.search
    schedule = schedule_for(training.observed.model, scope.box, scope.rates, poles, tuning)
    return context.team.broadcast(schedule)


def _fresh_frozen_error(
    context: Context, candidate: Candidate, training: RangeTraining, stability: Stability
) -> float:
    poles, random, worst, _ = training.experiments
    generator = context.generator(training.draw, "frozen test")
    of_candidate = FrozenPoles(np.array(stability.input), stability.poles)
    test = frozen_test(
        context, training.observed, training.scope, (poles, random, worst), generator, of_candidate
    )
    return context.team.broadcast(float(test.errors_of(candidate.rom, context.team).max()))


def _with_worst_input(
    context: Context, candidate: Candidate, training: RangeTraining, stability: Stability
) -> RangeTraining:
    """With what the search finds, from fresh signals and from the worst ones so far."""
    tuning = context.plan.tuning.search
    schedule, known = _schedule_and_known(context, training, stability)
    starts = _random_starts(context, training, schedule)
    if known is not None:
        starts = np.concatenate([starts, known.u[: tuning.fewest_starts]])
    training = monitoring.with_worst_states_monitored(
        context, training, candidate, schedule, starts
    )

    search = Search(surrogate_pair(context, candidate, training, schedule), training.gauge, tuning)
    findings = search.replay(starts)
    if known is not None and not training.lessons.outdated:  # the full scales still hold
        findings = Findings.joined([findings, known.without_errors()])
    enough = error_that_rejects(context, candidate)
    findings = search.worst_case(findings, enough, at_corners=True)
    lessons = training.lessons._replace(schedule=schedule, findings=findings, outdated=False)
    return replace(training, lessons=lessons)


def error_that_rejects(context: Context, candidate: Candidate) -> float:
    """The error at which a search may stop. If the candidate will be replaced when it fails, that
    is a little above the tolerance. But it may be the best that the order allows. Its error is then
    reported, so the search goes on up to the full scale.
    """
    goal = context.plan.goal
    if goal.tolerance and candidate.meets(goal.tolerance) and candidate.order < goal.order_limit:
        return context.tuning.clearly_failed * goal.tolerance
    return 1.0


def _schedule_and_known(
    context: Context, training: RangeTraining, stability: Stability
) -> tuple[Schedule, Findings | None]:
    """The last verdict's schedule with its findings, if it covers what the poles now ask for.
    Otherwise a new schedule, and no findings.
    """
    needed = _schedule_with(context, training, stability.poles)
    last = training.lessons.schedule
    if last is not None and last.covers(needed):
        return last, training.lessons.findings
    return needed, None


def _random_starts(context: Context, training: RangeTraining, schedule: Schedule) -> Array:
    box = training.scope.box
    sets = context.sets_on(schedule, box)
    generator = context.generator(training.draw, "starts")
    parameters = box.draw(sets, generator, box.is_parameter)
    model = training.observed.model
    return np.concatenate(random_sets(model, box, schedule, parameters, _SIGNALS_OF_SET, generator))


def surrogate_pair(
    context: Context, candidate: Candidate, training: RangeTraining, schedule: Schedule
) -> Pair:
    """The surrogate and the candidate, with the outputs that the search looks at."""
    observed = training.observed
    count = observed.searched_outputs
    reference = observed.operators.sharing_factors(first_outputs(observed.model, count))
    rom = training.as_searched(candidate)
    reduced = Local(rom, reference.cache_bytes / 2)
    models = dynamics_of(reference, schedule), dynamics_of(reduced, schedule)
    return small_pair(context.team, *models, poll=partial(context.poll, candidate.order))


def _with_new_margin(
    context: Context, candidate: Candidate, training: RangeTraining, verdict: Verdict
) -> RangeTraining:
    """Learn from a failure how much worse the worst input is than the random signals.

    The first failure teaches no ratio. It may stem from a few directions that no random signal
    excites, and those are mended by its worst signals alone. Where switches strike a model that
    rings, no such few directions exist.
    """
    is_first_failure = training.experiments.worst is None
    if is_first_failure and not training.switches_while_ringing:
        return training
    rom = Local(training.with_present_outputs(candidate), training.observed.operators.cache_bytes)
    ratio = verdict.error / (random_error(context, training, rom) + TINY)
    margin = min(ratio, context.tuning.largest_margin)
    return replace(training, lessons=training.lessons._replace(margin=margin))


def with_worst_signals(context: Context, training: RangeTraining) -> RangeTraining:
    """The latest findings replace the worst signals, whose snapshots stay in the Gramians."""
    experiments = training.experiments
    assert experiments.random is not None
    kept = list(training.of_earlier_worst)
    if training.gramians and experiments.worst is not None:  # a new surrogate has none yet
        kept.append(gramians.of_snapshots(context, training, experiments.worst.snapshots))
    worst = run_worst(
        context, training.observed, training.scope, training.lessons, experiments.random
    )
    return replace(training, experiments=experiments._replace(worst=worst), of_earlier_worst=kept)
