"""Finding the states of a field at which a candidate is furthest off. Collective.

The worst input is sought for a few monitored states only, as if they were outputs. All the others
are then evaluated under the signals found, which costs products with the basis and no solve.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.field import Field
from tbmor.analysis.integration.local import Local
from tbmor.analysis.worst_case.mapped import dynamics_of
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.automatic.measure import HOPELESS, Candidate
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.signal_sets import rows_by_rank
from tbmor.automatic.ranged.training import RangeTraining, observed_at
from tbmor.systems.matrices import TINY, Array

_WORST_SIGNALS = 4  # under which every state is evaluated
_INSTANTS = 1000  # at most, at which the errors set the weights of the states


class _States(NamedTuple):
    """In the surrogate's coordinates, by segment, signal and state."""

    of_surrogate: Array
    errors: Array  # of the candidate


def with_worst_states_monitored(
    context: Context, training: RangeTraining, candidate: Candidate, schedule: Schedule, u: Array
) -> RangeTraining:
    """Monitor the state that swings most under these signals, and those that are furthest off."""
    field = training.surrogate.field
    if field is None:
        return training
    states, errors = map(_as_rows, _simulate(context, training, candidate, schedule, u))
    widest, _ = field.worst(states - states[0], 1)
    worst, _ = field.worst(errors, context.tuning.monitored - 1)
    old = training.observed
    observed = observed_at(training.surrogate, old.operators, np.r_[widest, worst], old.peaks)
    return replace(training, observed=observed)


def error_at_any_state(context: Context, training: RangeTraining, candidate: Candidate) -> float:
    """Under the worst signals found, over its scale; zero without a field."""
    field = training.surrogate.field
    schedule, findings = training.lessons.schedule, training.lessons.findings
    if field is None or findings is None or schedule is None:
        return 0.0
    u = findings.u[:_WORST_SIGNALS]
    errors = _simulate(context, training, candidate, schedule, u).errors
    scales = findings.scales(training.gauge)[: len(u), -1:]
    return field.worst(_as_rows(errors / scales), 1)[1]


def with_worst_states_weighted(
    context: Context, training: RangeTraining, candidate: Candidate, field: Field, rows: Array
) -> Field:
    """Raise the weights of the states at which a candidate is furthest off, under these ``rows`` of
    the random signals.

    Gramians bound the mean square of a field's error. Repeating this step turns that into its
    largest value (C. L. Lawson, thesis, UCLA, 1961).
    """
    random = training.experiments.random
    unweighted = training.surrogate.field
    assert random is not None and unweighted is not None
    errors = _simulate(context, training, candidate, random.schedule, random.u[rows]).errors
    shares = _as_rows(errors / random.scales[rows, -1:])
    instants = context.generator(training.draw, "instants").permutation(len(shares))[:_INSTANTS]
    sizes = unweighted.largest(shares[instants])
    relative = sizes / (unweighted.mean(sizes) + TINY)
    return field.weighted((relative + context.tuning.least_weight) ** context.tuning.weight_power)


def _simulate(
    context: Context, training: RangeTraining, candidate: Candidate, schedule: Schedule, u: Array
) -> _States:
    surrogate = training.observed.operators
    reference = dynamics_of(surrogate, schedule)
    reduced = dynamics_of(Local(candidate.rom, surrogate.cache_bytes), schedule)
    V = candidate.projection.V
    V = np.pad(V, ((0, surrogate.system.n - len(V)), (0, 0)))  # of an earlier surrogate, maybe

    def simulate(rows: Array) -> _States:
        with np.errstate(all="ignore"):
            states = reference.mean_states(u[rows])
            rebuilt = reduced.mean_states(u[rows]) @ V.T
            return _States(_bounded(states), _bounded(states - rebuilt))

    parts = context.team.map(simulate, rows_by_rank(len(u), context.team))
    return _States(*(np.concatenate(own, axis=1) for own in zip(*parts, strict=True)))


def _bounded(x: Array) -> Array:
    return np.where(abs(x) < HOPELESS, x, HOPELESS)


def _as_rows(states: Array) -> Array:
    return states.reshape(-1, states.shape[-1])
