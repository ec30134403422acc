"""From a new surrogate to its training set, and to how far it has converged. Collective."""

from dataclasses import replace
from functools import partial

import numpy as np

from tbmor.analysis.frequency.input_sizes import as_felt
from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.spread import CACHE_BYTES
from tbmor.analysis.stability.constant_inputs import probes
from tbmor.analysis.stability.frozen import drives
from tbmor.automatic.measure import ROUNDING, Convergence, Surrogate
from tbmor.automatic.projections import project
from tbmor.automatic.ranged import feedback, instability, results
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.experiments import (
    count_resonances,
    run_experiments,
    training_error,
)
from tbmor.automatic.ranged.families import families_for, ingredients_of
from tbmor.automatic.ranged.training import Lessons, Observed, RangeTraining, Scope, observed_at
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import with_outputs
from tbmor.systems.ranges import ErrorScales, InputRange
from tbmor.systems.result_errors import by_row
from tbmor.systems.system import BilinearSystem

_FAR_ABOVE = 1.5  # times the order limit: a surrogate from which to ask what that limit allows


def train(
    context: Context, box: InputRange, surrogate: Surrogate, earlier: RangeTraining | None
) -> RangeTraining:
    observed = observe(context, surrogate, earlier)
    if earlier is None:
        scope = _first_scope(context, box, surrogate.model)
        lessons = Lessons(context.tuning.first_margin)
        draw = 0
    else:
        scales = _scales_of_round(context, observed, earlier, box.scales)
        scope = earlier.scope._replace(box=replace(earlier.scope.box, scales=scales))
        lessons = earlier.lessons._replace(outdated=True, least_order=0)
        draw = earlier.draw + 1
    if not surrogate.dissipative:
        suspect = instability.suspicion_of(context, surrogate.model, scope)
        if narrowed := instability.narrowed_by(context, scope, suspect):
            scope = narrowed
            lessons = lessons.without_findings()

    experiments = run_experiments(context, observed, scope, lessons, draw)
    resonances = count_resonances(context, experiments.poles, scope)
    untested = Convergence(np.ones(1), np.ones(1), 0.0, resonances)
    training = RangeTraining(surrogate, observed, scope, experiments, lessons, untested, draw)
    convergence = Convergence(
        error=np.array([_error_of_previous(context, training, earlier)]),
        allowed=np.array([_allowed_error(context, training)]),
        noise=_noise(context, training),
        resonances=resonances,
    )
    training = replace(training, convergence=convergence)
    scales_need_responses = surrogate.model.results or surrogate.model.laws.sources
    if earlier is None and scales_need_responses:
        return train(context, box, surrogate, training)
    return training


def observe(context: Context, surrogate: Surrogate, earlier: RangeTraining | None) -> Observed:
    """A field keeps its monitored states, and is observed where the new basis peaks."""
    cache_bytes = min(CACHE_BYTES, context.engine.free_bytes() / 3)
    operators = Local(surrogate.model, cache_bytes)
    if surrogate.field is None:
        return Observed(operators, np.zeros(0, int), np.zeros(0, int))
    if earlier is not None and _was_cut(surrogate):
        return observed_at(surrogate, operators, earlier.observed.monitored, earlier.observed.peaks)
    peaks = np.unique(surrogate.field.peaks())
    monitored = (
        earlier.observed.monitored if earlier else np.resize(peaks, context.tuning.monitored)
    )
    return observed_at(surrogate, operators, monitored, peaks)


def _was_cut(surrogate: Surrogate) -> bool:
    return surrogate.previous is not None and surrogate.previous.model.n > surrogate.model.n


def _first_scope(context: Context, box: InputRange, model: BilinearSystem) -> Scope:
    goal = context.plan.goal
    felt = context.team.first(partial(as_felt, model, box, goal.rates.low))
    reserved: Array | float = 0.0
    if goal.modelling_error and goal.tolerance:
        reserved = by_row(model, goal.modelling_error.by_output) / goal.tolerance
    return Scope(felt, goal.rates, reserved, suspect_inputs=probes(model, felt, 2)[:2])


def _scales_of_round(
    context: Context, observed: Observed, earlier: RangeTraining, asked: ErrorScales
) -> ErrorScales:
    """What this round's errors are divided by, so that the user's own meet the scales ``asked``."""
    asked = results.scales_for_results(context, earlier, asked)
    return feedback.scales_for_closed_loop(context, observed, earlier, asked)


def _error_of_previous(
    context: Context, training: RangeTraining, earlier: RangeTraining | None
) -> float:
    """The training error of the surrogate before this one; one if there is none."""
    surrogate = training.surrogate
    if surrogate.previous is None or earlier is None:
        return 1.0
    previous = surrogate.previous.model
    if surrogate.field is not None and _was_cut(surrogate):
        previous = earlier.observed.model  # whose basis is gone, but which has the same outputs
    elif surrogate.field is not None:
        rows = surrogate.field.at(training.observed.states)
        previous = with_outputs(previous, rows[:, : previous.n])
    return training_error(context, training, previous, _margin_of_surrogates(context, training))


def _margin_of_surrogates(context: Context, training: RangeTraining) -> float:
    return context.tuning.ringing_margin if training.switches_while_ringing else 1.0


def _allowed_error(context: Context, training: RangeTraining) -> float:
    """A share of the tolerance; or of what the order limit allows, if that is more."""
    goal = context.plan.goal
    reachable = goal.tolerance or 0.0
    large_enough = _FAR_ABOVE * goal.order_limit if goal.tolerance else goal.order_limit
    if training.surrogate.model.n > large_enough:
        family = families_for(context, training)[0]
        whole = context.team.first(partial(family, ingredients_of(context, training)))
        projection = whole.leading(goal.order_limit)
        rom = project(training.observed.model, projection.left, projection.V)
        error = training_error(context, training, rom, _margin_of_surrogates(context, training))
        reachable = max(reachable, min(error, 1.0))
    return context.tuning.surrogate_share * reachable + ROUNDING


def _noise(context: Context, training: RangeTraining) -> float:
    """What rounding has done at the samples, as a share of the scales."""
    model = training.surrogate.model
    sampling = training.surrogate.sampling
    box = training.scope.box
    drive_sizes = np.abs([drives(model, box, np.array(chain.u)) for chain in sampling.chains])
    scales = training.experiments.frozen.scales.max(axis=(0, 2))[: model.p]
    noise = (np.array(sampling.noise) @ drive_sizes).max(axis=2) / scales
    return context.team.broadcast(float(noise.max()))
