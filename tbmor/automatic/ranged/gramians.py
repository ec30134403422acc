"""Empirical Gramians of the surrogate over a range. Collective.

They are sums over the states x and the adjoint states z that admissible inputs lead to (Lall,
Marsden and Glavaški, Int. J. Robust Nonlinear Control 12, 2002). Most come from long chains of the
paper's kind, whose points σ rise from level to level and whose inputs u and v are random:

    x⁺ = K_u(σ)⁻¹ ((K_u(σ) − K_u(0)) x + B v),    where v has u's bilinear part.

Such a level is a step of the implicit Euler method, so the integrator walks these chains.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from tbmor.analysis.field import Field
from tbmor.analysis.integration.dense import factored, transposes
from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.tableaux import EULER
from tbmor.analysis.worst_case.gauge import Gauge
from tbmor.analysis.worst_case.schedule import coarse_schedule_for
from tbmor.analysis.worst_case.signals import random_sets
from tbmor.automatic.points import Points
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.signal_sets import Snapshots, random_objectives, run_signals
from tbmor.automatic.ranged.training import Gramians, RangeTraining
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import gram_factor
from tbmor.systems.matrices import TINY, Array, widen

_PAIRING_RATES = 50  # over which the mass matrix is averaged


def for_search(context: Context, training: RangeTraining) -> Gramians:
    """Of long chains and of frozen responses. They serve for as long as the surrogate does."""
    parts = [_of_chains(context, training)] if training.in_time else []
    return merged(context, [*parts, _of_frozen_responses(context, training)])


def provisional(context: Context, training: RangeTraining) -> Gramians:
    """For a surrogate that is not searched yet. Its random signals stand in for the chains."""
    random = training.experiments.random
    parts = [] if random is None else [of_snapshots(context, training, random.snapshots)]
    return merged(context, [*parts, _of_frozen_responses(context, training)])


def of_snapshots(context: Context, training: RangeTraining, snapshots: Snapshots) -> Gramians:
    return merged(context, [_columns(context, training, snapshots)])


def _of_chains(context: Context, training: RangeTraining) -> Gramians:
    """From many more chains than the training set has signals, and from other inputs."""
    model = training.observed.model
    scope = training.scope
    box = scope.box
    tuning = context.tuning
    generator = context.generator(training.draw, "gramians")
    poles = training.experiments.all_poles
    rates = scope.rates._replace(top=tuning.above_top * scope.rates.top)
    coarse = coarse_schedule_for(model, box, rates, poles, context.plan.tuning.search)
    schedule = replace(coarse, tableau=EULER)
    parameters = box.draw(tuning.gramian_sets * context.sets_for(box), generator, box.is_parameter)
    size = tuning.gramian_chains_with_parameters if box.parametric else tuning.gramian_chains
    size = max(size, (model.m + training.surrogate.model.p) // 2)
    sets = random_sets(model, box, schedule, parameters, size, generator)
    objectives = [random_objectives(len(u), model.p, schedule, generator) for u in sets]
    gauge = Gauge(box, reserved=scope.reserved)

    def of_tasks(own: range) -> Gramians:
        total = _empty(model.n)
        for i in own:  # no two sets share a factorisation, so none of those is kept beyond its set
            operators = Local(model, training.observed.operators.cache_bytes)
            signals = run_signals(operators, gauge, schedule, sets[i], objectives[i])
            total = _added(context, [total, _columns(context, training, signals.snapshots)])
        return total

    return merged(context, context.team.map(of_tasks, _tasks_by_rank(len(sets), context)))


def _of_frozen_responses(context: Context, training: RangeTraining) -> Gramians:
    _, random, _, responses = training.experiments
    box = training.scope.box
    size = None if random is None or box.parametric else random.sizes.max()
    return of_snapshots(context, training, responses.snapshots(box, size, context.team))


def with_field(context: Context, training: RangeTraining, own: Gramians, field: Field) -> Gramians:
    """The Gramians ``own``, plus that of the adjoint states of all states, at frozen inputs.

    A chain has only one random weight for each observed state. So the chains' own Gramian misses
    most of a field, and the errors would gather there.
    """
    model = training.observed.model
    box = training.scope.box
    loads = field.mean_square()
    rates = np.geomspace(*training.scope.rates.band, context.tuning.field_points)
    corners = box.corners(2, context.generator(training.draw, "field"), box.varying)
    s = 1j * rates if training.convergence.resonances else rates
    weights, terms = Points(s, np.resize(corners, (len(rates), model.m))).K(model)
    stack = transposes(terms)
    sizes = _adjoint_weights(context, training, rates)

    def of_tasks(own: range) -> Gramians:
        total = _empty(model.n)
        for i in own:
            Z = hermitian(factored(stack, widen(weights[i]))(loads, True))
            total = _added(context, [total, Gramians(total.P, sizes[i] * Z)])
        return total

    P, Q = merged(context, context.team.map(of_tasks, _tasks_by_rank(len(rates), context)))
    size = context.tuning.field_share * la.norm(own.Q)
    return merged(context, [own, Gramians(P, Q * (size / (la.norm(Q) + TINY)))])


def merged(context: Context, parts: Sequence[Gramians]) -> Gramians:
    """The sum of the Gramians, with a rank for each side."""
    sides = [part.P for part in parts], [part.Q for part in parts]
    return Gramians(*context.team.map(lambda x: gram_factor(np.hstack(x), context.real), sides))


def mass_matrix(training: RangeTraining) -> Array:
    """What pairs the two Gramians: s · dK_u/ds of size one, averaged over the band. For a
    first-order model that is E.
    """
    rates = np.geomspace(*training.scope.rates.band, _PAIRING_RATES)
    slopes, matrices = _slopes(training, rates)
    weights = widen((slopes / _sizes(slopes, matrices)[:, None]).mean(axis=0))
    return np.asarray(sum(w * matrix for w, matrix in zip(weights, matrices, strict=True)))


def _columns(context: Context, training: RangeTraining, snapshots: Snapshots) -> Gramians:
    """Wide factors: each signal counts as one of its set, and each adjoint state by its rate."""
    states, adjoints, rates = snapshots
    adjoints = adjoints * _adjoint_weights(context, training, rates)[:, None, None]
    weight = 1 / np.sqrt(states.shape[1])
    n = states.shape[2]
    return Gramians(weight * states.reshape(-1, n).T, weight * adjoints.reshape(-1, n).T)


def _adjoint_weights(context: Context, training: RangeTraining, rates: Array) -> Array:
    distinct, numbers = np.unique(rates, return_inverse=True)
    return _sizes(*_slopes(training, distinct))[numbers] ** context.tuning.rate_power


def _slopes(training: RangeTraining, rates: Array) -> tuple[Array, list[Array]]:
    """s · dK_u/ds in the middle of the range: its weights by rate and term, and its matrices."""
    points = Points(rates, np.tile(training.scope.box.middle, (len(rates), 1)))
    factors, terms = points.frozen(training.observed.model)
    slopes = factors * points.weights(terms, 1) * rates[:, None]
    acting = np.flatnonzero(slopes.any(axis=0))
    return slopes[:, acting], [terms[i].matrix for i in acting]


def _sizes(weights: Array, matrices: list[Array]) -> Array:
    return (abs(weights) @ [la.norm(matrix, 1) for matrix in matrices]).clip(TINY)


def _added(context: Context, parts: Sequence[Gramians]) -> Gramians:
    """:func:`merged` on this rank alone."""
    P = gram_factor(np.hstack([part.P for part in parts]), context.real)
    Q = gram_factor(np.hstack([part.Q for part in parts]), context.real)
    return Gramians(P, Q)


def _empty(n: int) -> Gramians:
    return Gramians(np.zeros((n, 0)), np.zeros((n, 0)))


def _tasks_by_rank(count: int, context: Context) -> list[range]:
    ranks = min(context.team.size, count)
    return [range(rank, count, ranks) for rank in range(ranks)]
