"""Running the experiments of a training set, and trying other models on them. Collective."""

from collections.abc import Sequence

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.simulation.time_grids import why_not_searchable
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.stability.poles import resonances, undelayed_poles
from tbmor.analysis.worst_case.gauge import Gauge
from tbmor.analysis.worst_case.mapped import suits_maps
from tbmor.analysis.worst_case.schedule import (
    ABOVE_TOP,
    Schedule,
    coarse_schedule_for,
    schedule_for,
)
from tbmor.analysis.worst_case.signals import random_sets
from tbmor.automatic.points import Points
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.draws import Drawer
from tbmor.automatic.ranged.frozen_responses import FrozenResponses, run_frozen
from tbmor.automatic.ranged.signal_sets import (
    SignalSet,
    random_objectives,
    rows_by_rank,
    run_signals,
)
from tbmor.automatic.ranged.training import (
    Experiments,
    FrozenPoles,
    Lessons,
    Observed,
    RangeTraining,
    Scope,
)
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import padded
from tbmor.systems.system import BilinearSystem

_THINNING = 3  # of the snapshots of random signals with parameters, which have many sets
_BELOW_LOW = (1e-1, 1e-2, 1e-3)  # times the lowest rate: frozen responses that show the rest
_ABOVE_TOP = 6  # frozen responses between the top rate and the instant one


def run_experiments(
    context: Context, observed: Observed, scope: Scope, lessons: Lessons, draw: int
) -> Experiments:
    """Fresh ones, on a new surrogate."""
    box = scope.box
    generator = context.generator(draw, "experiments")
    parameters = box.draw(context.sets_for(box), generator, box.is_parameter)
    corners = np.where(
        box.is_parameter, parameters[:2], box.corners(2, generator, ~box.is_parameter)[[0, -1]]
    )
    found = context.team.map(lambda u: undelayed_poles(frozen(observed.model, u)), corners)
    poles = [FrozenPoles(u, own) for u, own in zip(corners, found, strict=True)]

    random = worst = None
    if not why_not_searchable(observed.model):
        random = _run_random(context, observed, scope, np.concatenate(found), parameters, generator)
        worst = run_worst(context, observed, scope, lessons, random)
    responses = frozen_test(context, observed, scope, (poles, random, worst), generator)
    return Experiments(poles, random, worst, responses)


def _run_random(
    context: Context,
    observed: Observed,
    scope: Scope,
    poles: Array,
    parameters: Array,
    generator: np.random.Generator,
) -> SignalSet:
    model = observed.model
    box = scope.box
    gauge = Gauge(box, reserved=scope.reserved)
    schedule = _schedule_of_random_signals(context, model, scope, poles)
    parameters = parameters[: context.sets_on(schedule, box)]
    sets = random_sets(model, box, schedule, parameters, context.tuning.signals, generator)
    objectives = [random_objectives(len(u), model.p, schedule, generator) for u in sets]

    def run(i: int) -> SignalSet:
        signals = run_signals(observed.operators, gauge, schedule, sets[i], objectives[i])
        if not box.parametric:
            return signals
        return signals._replace(snapshots=signals.snapshots.thinned(_THINNING))

    parts = context.team.map(run, range(len(sets)))
    if not box.parametric:  # all sets show the same full scales
        scales = np.max([part.scales for part in parts], axis=0)
        parts = [part._replace(scales=scales) for part in parts]
    return SignalSet.joined(parts)


def _schedule_of_random_signals(
    context: Context, model: BilinearSystem, scope: Scope, poles: Array
) -> Schedule:
    """They follow the resonances where maps make that cheap. They then show what a switch does to a
    model in full swing, which no frozen response can.
    """
    tuning = context.plan.tuning.search
    ringing = context.team.broadcast(schedule_for(model, scope.box, scope.rates, poles, tuning))
    if suits_maps(model, ringing):
        return ringing
    return coarse_schedule_for(model, scope.box, scope.rates, poles, tuning)


def run_worst(
    context: Context, observed: Observed, scope: Scope, lessons: Lessons, random: SignalSet
) -> SignalSet | None:
    """The surrogate's responses to the worst signals of the last verdict, if there was one."""
    findings = lessons.findings
    schedule = lessons.schedule
    if findings is None or schedule is None:
        return None
    p = observed.model.p
    gauge = observed.gauge(scope, random)
    rows = np.arange(min(context.tuning.worst_signals, len(findings.u)))
    trials = findings.trials(rows, findings.shares(gauge)[rows].argmax(axis=1))
    scales = padded(findings.scales(gauge), p)

    def run(own: Array) -> SignalSet:
        objectives = trials.rows(own).objectives(p)
        as_long_as_random = objectives._replace(weights=np.sqrt(p) * objectives.weights)
        u = trials.u[own]
        return run_signals(observed.operators, gauge, schedule, u, as_long_as_random, scales[own])

    return SignalSet.joined(context.team.map(run, rows_by_rank(len(rows), context.team)))


def frozen_test(
    context: Context,
    observed: Observed,
    scope: Scope,
    known: tuple[Sequence[FrozenPoles], SignalSet | None, SignalSet | None],
    generator: np.random.Generator,
    of_candidate: FrozenPoles | None = None,
) -> FrozenResponses:
    """Frozen responses at fresh points: on the imaginary axis over the band, and on the real one
    beyond its ends. There they show the model at rest, and in the first instants of a switch.

    ``known`` has the surrogate's poles, the random signals and the worst ones. If there are no
    signals, these responses are the only test. They then also meet every peak ``of_candidate``,
    since a narrow one of its own would fall between random points.
    """
    poles, random, worst = known
    rates = scope.rates
    has_peaks = scope.box.parametric or count_resonances(context, poles, scope) > 0
    tuning = context.tuning
    count = tuning.many_frozen_points if has_peaks or random is None else tuning.frozen_points
    drawer = Drawer(context, scope.box, random, worst, generator)
    on_axis = drawer.onto_resonances(drawer.across(rates.band, count), poles, rates.band)
    if random is None and of_candidate is not None:
        on_axis += drawer.at_all_resonances(of_candidate, rates.band)

    beyond = [] if rates.growing else [share * rates.low for share in _BELOW_LOW]
    if rates.instant is not None:
        beyond += np.geomspace(rates.top, rates.instant, _ABOVE_TOP + 1)[1:].tolist()
    drawn = on_axis + (drawer.at(np.array(beyond)) if beyond else [])
    s = np.r_[[1j * point.rate for point in on_axis], beyond]
    points = Points(s, np.array([point.u for point in drawn]))
    scales = np.array([point.home.scales for point in drawn if point.home]) if random else None
    return run_frozen(observed.model, scope.box, points, scales, context.team)


def count_resonances(context: Context, poles: Sequence[FrozenPoles], scope: Scope) -> int:
    """The most that a switch can reach at one corner."""
    reach = scope.rates.low, ABOVE_TOP * scope.rates.top
    half_power_points = max(len(resonances(each.poles, reach, context.real)) for each in poles)
    return half_power_points // 2


def random_error(context: Context, training: RangeTraining, model: Local) -> float:
    """Of another small model on the random signals; zero if there are none."""
    random = training.experiments.random
    if random is None:
        return 0.0
    return random.error_of(model, context.team, training.observed.fixed_outputs)


def training_error(
    context: Context,
    training: RangeTraining,
    model: BilinearSystem,
    margin: float,
    enough: float = np.inf,
) -> float:
    """The largest error of another small model on all the experiments.

    Args:
        margin: Multiplies the error on the random signals.
        enough: Once the error exceeds this, the remaining and dearer experiments are left out.
    """
    team = context.team
    experiments = training.experiments
    operators = Local(model, training.observed.operators.cache_bytes)
    error = margin * random_error(context, training, operators)
    if error <= enough:
        errors = experiments.frozen.errors_of(model, team)[:, training.observed.fixed_outputs]
        error = max(error, team.broadcast(float(errors.max())))
    if error <= enough and experiments.worst is not None:
        error = max(error, experiments.worst.error_of(operators, team, slice(None)))
    return error
