"""The search for a small projection of the surrogate over a range. Collective.

Balanced truncation with the empirical Gramians of the snapshots does nearly all of the work (Lall,
Marsden and Glavaški, Int. J. Robust Nonlinear Control 12, 2002). Descent is left out: it fits the
signals at hand, and gains nothing on others.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.linalg as la

from tbmor.analysis.frequency.channels import TINY
from tbmor.analysis.stability.frozen import least_stable
from tbmor.analysis.worst_case.operators import factored, transposes
from tbmor.analysis.worst_case.schedule import ABOVE_BAND
from tbmor.analysis.worst_case.signals import parameter_groups
from tbmor.automatic.measure import Candidate
from tbmor.automatic.orders import best_of, lowest
from tbmor.automatic.points import Points
from tbmor.automatic.projections import (
    balancing,
    initial_states,
    leading_directions,
    project,
)
from tbmor.automatic.ranged.experiments import Signals, Snapshots, run_frozen
from tbmor.automatic.ranged.target import SETS, SIGNALS, RangeTarget
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import RANK_TOLERANCE, gram_factor
from tbmor.systems.matrices import Array, widen

# Adjoint states count with this power of their rate. At one, the Hankel singular values bound each
# time scale's error alike; less favours slow modes, whose errors add up over many switches.
_EMPHASIS = 0.5
_TRACE = 1e-4  # of the other Gramian's factor; more costs accuracy at low orders
_ADJOINT_SHARE = 0.3  # in a one-sided basis
_FIELD_POINTS = 10  # of a field's Gramian; the adjoint states change slowly with the rate
_FIELD_SHARE = 3.0  # its size, over that of the outputs and the states that are observed
_ONE_MORE_POINT = 12  # a greedy step takes a further point for so many vectors, to bound the steps
_STEP = 1.03  # to within which the order is found

Bases = Callable[[int], tuple[Array, Array | None]]  # V and W of an order; W is None if it is V


def smallest(
    target: RangeTarget,
    families: Iterator[Bases],
    limit: int,
    aim: float,
    poll: Callable[[int], bool],
) -> Candidate:
    """The smallest stable projection found within ``aim``, or else the best of order ``limit``.

    The first family mostly wins. With parameters or resonances it may not, and a further one is
    then searched too if it beats the best so far at one order less.
    """
    model, verdicts, best, good = target.model, {}, None, False
    limit, low = min(limit, model.n), initial_states(model, target.real).shape[1] + 1

    def candidate(bases: Bases, order: int) -> Candidate:
        poll(order)
        V, W = bases(order)
        rom = project(model, W := V if W is None else W, V)
        error = target.training_error(rom, target.optimism, 2 * aim or np.inf)
        return Candidate(V, W, rom, np.array([error]), error <= aim)

    def unstable(x: Candidate) -> bool:
        if target.instability or (target.surrogate.dissipative and x.W is x.V):
            return False
        if x.rom not in verdicts:
            verdicts[x.rom] = least_stable(x.rom, target.watched, target.band, target.team)
        return verdicts[x.rom].stable is False

    for bases in families:
        family, top = cache(partial(candidate, bases)), best.order - 1 if best and good else limit
        if good and aim and (top < low or not family(top).met):
            continue
        start, patient = top if good else target.order or model.n // 2, bases(1)[1] is None
        orders = range(min(low, top), top + 1)
        found = lowest(family, orders, start, aim, _STEP, patient) if aim else family(limit)
        best = best_of([best, found] if best else [found], aim, unstable)
        good = (best.met if aim else best.errors[0] < 1) and not unstable(best)
        if good and not (target.box.parametric or target.resonances):
            break
    assert best is not None
    return best


def with_gramians(target: RangeTarget) -> RangeTarget:
    """Those of many more signals than the training errors have, and of other ones."""
    if target.gramians or not target.random:
        return target
    box, generator, ports = (
        target.box,
        target.generator("gramians"),
        target.model.m + target.surrogate.model.p,
    )
    held = box.draw(2 * SETS[box.parametric], generator, box.held)
    count = max(SIGNALS * (3 - box.parametric), ports // 2)
    own = [np.zeros((target.model.n, 0))] * 2

    def add(signals: Signals) -> None:
        new = _weighted(target, signals.snapshots)
        own[:] = (gram_factor(np.hstack(x), target.real) for x in zip(own, new, strict=True))

    target.run(held, count, generator, add)
    target = replace(target, gramians=[_merged(target, target.team.allgather(own))])
    return with_field_gramian(target, target.emphasis)


def with_field_gramian(target: RangeTarget, emphasis: Array | None) -> RangeTarget:
    """That of the adjoint states of all states, at frozen inputs. A signal has only one weight for
    each state, so the signals' own Gramian misses most of a field, and its errors gather there.
    """
    if not (field := target.surrogate.field):
        return target
    emphasis = np.ones(len(field.U)) if emphasis is None else emphasis
    box, loads, generator = target.box, field.mean_square(emphasis), target.generator("field")
    rates = np.geomspace(*target.band, _FIELD_POINTS)
    u = np.resize(box.corners(2, generator, box.varying), (len(rates), len(box.low)))
    weights, terms = Points(rates * (1j if target.resonances else 1), u).K(target.model)
    stack, sizes = transposes(terms), _slopes(target, rates)[1] ** _EMPHASIS

    def factor(own: range) -> tuple[Array, Array]:
        Q = none = np.zeros((target.model.n, 0))
        for i in own:
            Z = hermitian(factored(stack, widen(weights[i]))(loads, True))
            Q = gram_factor(np.hstack([Q, sizes[i] * Z]), target.real)
        return none, Q

    count = min(target.team.size, len(rates))
    shares = [range(i, len(rates), count) for i in range(count)]
    Q = _merged(target, target.team.map(factor, shares))[1]
    Q = Q * (_FIELD_SHARE * la.norm(target.gramians[0][1]) / (la.norm(Q) + TINY))
    return replace(target, emphasis=emphasis, field_gramian=Q)


def _merged(target: RangeTarget, factors: Sequence[Sequence[Array]]) -> tuple[Array, Array]:
    P, Q = target.team.map(lambda i: gram_factor(np.hstack([x[i] for x in factors])), (0, 1))
    return P, Q


def gramians_of(target: RangeTarget, snapshots: Sequence[Snapshots]) -> list[tuple[Array, Array]]:
    def factors(each: Snapshots) -> tuple[Array, Array]:
        x, z = _weighted(target, each)
        return gram_factor(x, target.real), gram_factor(z, target.real)

    return target.team.map(factors, snapshots)


def _weighted(target: RangeTarget, snapshots: Snapshots) -> tuple[Array, Array]:
    rates, at = np.unique(snapshots.rates.ravel(), return_inverse=True)
    x, z = (each.reshape(-1, each.shape[2]).T / np.sqrt(each.shape[1]) for each in snapshots[:2])
    return x, z * _slopes(target, rates)[1][at] ** _EMPHASIS


def _slopes(target: RangeTarget, rates: Array) -> tuple[Array, Array]:
    """The weights of the terms of s · dK_u/ds in the middle of the range, and its size."""
    points = Points(rates, np.tile(target.box.middle, (len(rates), 1)))
    factors, terms = points.frozen(target.model)
    slopes = factors * points.weights(terms, 1) * rates[:, None]
    sizes = [la.norm(t.matrix, 1) if w.any() else 0 for t, w in zip(terms, slopes.T, strict=True)]
    return slopes, (np.abs(slopes) @ sizes).clip(TINY)


def families(target: RangeTarget, two_sided: bool | None, real_points: bool) -> Iterator[Bases]:
    """Nested bases, the most promising first."""
    assert target.responses is not None
    team, model, pinned = target.team, target.model, initial_states(target.model, target.real)
    sets = [*target.worst, *([] if target.gramians else target.random)]
    size = None if target.box.parametric or not target.random else target.random[0].sizes.max()
    snapshots = [target.responses.snapshots(target.box, size), *(x.snapshots for x in sets)]
    whole = [] if (Q := target.field_gramian) is None else [(Q[:, :0], Q)]
    P, Q = _merged(target, [*target.gramians, *whole, *gramians_of(target, snapshots)])
    P, Q = (x / (la.norm(x - pinned @ (hermitian(pinned) @ x)) + TINY) for x in (P, Q))
    slopes, sizes = _slopes(target, np.geomspace(*target.band))
    pairs = zip(
        widen((slopes / sizes[:, None]).mean(axis=0)),
        model.frozen_terms(target.box.low),
        strict=True,
    )
    mass = np.asarray(sum(w * t.matrix for w, (_, t) in pairs))

    def nested(V: Array, W: Array | None = None) -> Bases:
        return lambda order: (V[:, :order], None if W is None else W[:, :order])

    def balanced(trace: float) -> tuple[Array, Array]:
        """Where one Gramian has directions that the other all but lacks, V and W turn orthogonal
        and the truncation is unstable. So a second try gives each a ``trace`` of the other.
        """
        mixed = [gram_factor(np.hstack([x, trace * y])) for x, y in ((P, Q), (Q, P)) if trace]
        return balancing(pinned, *(mixed or (P, Q)), mass)  # type: ignore[call-arg]

    for trace in (0.0, _TRACE) * (two_sided is not False):
        yield nested(*team.first(partial(balanced, trace)))
    if not two_sided:  # proper orthogonal decomposition keeps a dissipative model stable
        yield nested(team.first(partial(leading_directions, pinned, P, _ADJOINT_SHARE * Q)))
    if not two_sided and target.box.parametric:
        yield _greedy(target, team.broadcast(pinned), real_points)


def _greedy(target: RangeTarget, V: Array, real_points: bool) -> Bases:
    """Add the state of the worst frozen response, and its output's adjoint state, and repeat.

    Where a parameter pins some states, as a huge film coefficient does, only whole snapshots obey
    it: averages over several values of the parameter lock.
    """
    box, (low, top), generator = target.box, target.band, target.generator("greedy")
    held = [*box.draw(2 * SETS[True], generator, box.held), *(x.u[0, 0] for x in target.worst)]
    z = (np.arange(SIGNALS) + generator.random((len(held), SIGNALS)) - 1) / (SIGNALS - 1)
    s = low * (ABOVE_BAND * top / low) ** z.ravel().clip(0)
    u = np.where(box.held, np.repeat(held, SIGNALS, 0), box.draw(len(s), generator))
    points = Points(s * (real_points or 1j), np.where(box.separate, box.high, u))
    responses = run_frozen(target.model, box, points, None, target.team)
    (X, Z), groups = responses.columns(), parameter_groups(np.array(points.u)[:, None], box)

    def grown(basis: Array, errors: Array) -> Array:
        order = np.argsort(-errors.max(axis=(1, 2)), kind="stable")
        firsts = np.sort(np.unique(groups[order], return_index=True)[1])
        for i in order[firsts[: 1 + basis.shape[1] // _ONE_MORE_POINT]]:
            output, drive = np.unravel_index(np.argmax(errors[i]), errors[i].shape)
            for column in (X[i, :, drive], Z[i, :, output]):
                for x in (column.real, column.imag) if target.real else (column,):
                    for _ in range(2):
                        x = x - basis @ (hermitian(basis) @ x)
                    if (rest := la.norm(x)) > RANK_TOLERANCE * la.norm(column):
                        basis = np.column_stack([basis, x / rest])
        return basis

    def bases(order: int) -> tuple[Array, None]:
        nonlocal V
        while (size := V.shape[1]) < order:
            errors = np.abs(responses.H) / responses.scales
            errors = responses.errors(project(target.model, V, V), target.team) if size else errors
            if (V := target.team.first(partial(grown, V, errors))).shape[1] == size:
                break
        return V[:, :order], None

    return bases
