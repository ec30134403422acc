"""The search for the worst input.

Random signals give the starts. The inputs that act linearly are then set to their maximum for
every output, and the outputs that are furthest off go on to Krotov's ascent in all inputs. The
result is a local maximum, and so a lower bound; without bilinear inputs it is the maximum.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tbmor.analysis.stability.frozen import coupled_inputs
from tbmor.analysis.worst_case.ascent import Trials, sweep
from tbmor.analysis.worst_case.dynamics import Dynamics, Rows
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.analysis.worst_case.signals import (
    extents,
    full_scales,
    parameter_groups,
    peaks_and_swings,
)
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_FINALISTS = 2  # trials that take all sweeps
# Local maxima multiply with the bilinear inputs; with four of them they can differ twofold.
# So there are this many starts for each such input, as far as a sweep's operations allow.
_STARTS, _FLOPS = 8, 8e9
_CONVERGED = 1.03  # a sweep that gains less is the last
_EARLIER = 1.5  # an error that is so much larger at another time moves the objective there
_SIGNAL_BYTES = 5e7  # of the adjoint states and outputs of the trials that run together

Work = Callable[[Sequence[Dynamics]], Any]  # on the reference and the reduced model
Simulation = Callable[[Sequence[Dynamics], Trials], tuple[Array, list[Array]]]


class Pair(NamedTuple):
    """A reference model and a reduced one, wherever they live. ``deal`` runs each work once."""

    system: BilinearSystem  # the reference
    box: InputRange
    schedule: Schedule
    deal: Callable[[list[Work]], list[Any]]
    workers: int
    together: float = np.inf  # the most trials in one run, if each has factors of its own


class Found(NamedTuple):
    """Signals, and by signal and output what they do."""

    u: Array
    errors: Array  # the largest at any time
    ends: Array  # the step at which a further sweep should raise the error ...
    phases: Array  # ... and in which direction
    extents: Array  # of the reference's outputs
    extreme: Array  # whether an ascent has sought this output's full scale with this signal

    def rows(self, which: Rows) -> "Found":
        return Found(*(x[which] for x in self))

    def trials(self, signals: Array, outputs: Array) -> Trials:
        at = signals, outputs
        return Trials(self.u[signals], outputs, self.phases[at], self.ends[at])

    def sizes(self, box: InputRange) -> tuple[Array, Array]:
        """Each output's peak and its swing, over the signals with the same parameters."""
        return peaks_and_swings(self.extents, parameter_groups(self.u, box))

    def scales(self, box: InputRange, silence: Array | float = 0.0) -> Array:
        return full_scales(*self.sizes(box), silence, box.scales)

    def shares(self, box: InputRange, silence: Array | float = 0.0) -> Array:
        """The errors over the full scales."""
        with np.errstate(over="ignore"):
            return self.errors / self.scales(box, silence)

    def scales_only(self) -> "Found":
        return self._replace(errors=np.zeros(self.errors.shape))

    def worst_first(self, box: InputRange, silence: Array | float) -> "Found":
        return self.rows(np.argsort(-self.shares(box, silence).max(axis=1), kind="stable"))


def joined(*parts: Found) -> Found:
    return Found(*map(np.concatenate, zip(*parts, strict=True)))


def on_schedule(pair: Pair, schedule: Schedule) -> Pair:
    """The same models, and the factors that they hold, on another schedule."""

    def moved(work: Work, models: Sequence[Dynamics]) -> Any:
        return work([Dynamics(x.operators, schedule) for x in models])

    return pair._replace(
        schedule=schedule, deal=lambda works: pair.deal([partial(moved, x) for x in works])
    )


def replay(pair: Pair, u: Array) -> Found:
    last = np.full(len(u), pair.schedule.first[-1] - 1)
    return _run(pair, Trials(u, 0 * last, np.ones(len(u)), last), _replay, aimed=False)


def worst_case(pair: Pair, found: Found, silence: Array | float, trials: int, sweeps: int) -> Found:
    """What was ``found``, with the signals that ascents from it reach; the worst come first."""
    box, coupled = pair.box, coupled_inputs(pair.system, pair.box)
    if (box.varying & ~box.held & ~coupled).any():
        peaks = found.extents[..., 0] / found.sizes(box)[0].clip(1e-290)
        largest, worst = (
            _on_best_signals(found, box, x) for x in (peaks, found.shares(box, silence))
        )
        erring = _run(pair, _both_ways(worst), partial(_erring, box, False))
        extremes = [_extremes(pair, largest, bilinear=False)] if box.scales.relative else []
        found = joined(found, erring, *extremes)
    if coupled.any():
        # The full scales first: those that random signals show are too small.
        groups = parameter_groups(found.u, box)
        signals, outputs = _leaders(found, box, silence, trials)
        if (
            field := box.scales.field
        ) is not None:  # the states share that of the one that swings most
            widest = field + found.sizes(box)[1][signals, field:].argmax(axis=1)
            pairs = np.column_stack([signals, np.where(outputs < field, outputs, widest)])
            distinct = np.column_stack([groups[signals], pairs[:, 1]])
            signals, outputs = pairs[np.unique(distinct, axis=0, return_index=True)[1]].T
        same = groups == groups[signals, None]
        new = ~(same & found.extreme[:, outputs].T).any(axis=1)
        if new.any() and box.scales.relative:
            peaks = np.where(same, found.extents[:, outputs, 0].T, -1)
            starts = found.trials(peaks.argmax(axis=1)[new], outputs[new])
            found = joined(found, _extremes(pair, starts, bilinear=True))
        if sweeps:
            starts = _starts(found, box, silence, max(trials, _affordable(pair)))
            found = _ascend(pair, starts, found, silence, sweeps)
    return _ramped(pair, found.worst_first(box, silence), silence, trials)


def reviewed(pair: Pair, found: Found, silence: Array | float, sweeps: int = 1) -> Found:
    """What a better reference makes of the signals that another has ``found``, worst first.

    The worst are replayed, and those that drive an output furthest: they excite the most, and so
    show best what the other reference lacks. The worst of these then ascend further.
    """
    furthest = np.argsort(-(found.extents[..., 0] / found.sizes(pair.box)[0].clip(1e-290)).sum(1))
    rows = np.union1d(range(_FINALISTS), furthest[:_FINALISTS])
    new = _run(
        pair, found.trials(rows, found.shares(pair.box, silence)[rows].argmax(axis=1)), _replay
    )
    found = joined(new, found.scales_only())
    if sweeps:
        found = _ascend(
            pair,
            found.trials(*_leaders(found, pair.box, silence, _FINALISTS)),
            found,
            silence,
            sweeps,
        )
    return _ramped(pair, found.worst_first(pair.box, silence), silence, _FINALISTS)


def _ramped(pair: Pair, found: Found, silence: Array | float, count: int) -> Found:
    """The errors of the first signals when their switches take time. The others then only count
    towards the full scales.
    """
    box = pair.box
    finer, u = pair.schedule.ramped(found.u[:count], coupled_inputs(pair.system, box))
    if finer is pair.schedule:
        return found

    errors = np.pad(
        replay(on_schedule(pair, finer), u).errors, ((0, len(found.u) - len(u)), (0, 0))
    )
    return found._replace(errors=errors).worst_first(box, silence)


def _ascend(pair: Pair, trials: Trials, found: Found, silence: Array | float, sweeps: int) -> Found:
    """From the second sweep on the better half goes on. The first says little about a start."""
    box, largest = pair.box, 0.0
    linear = not coupled_inputs(pair.system, box).any()
    for left in reversed(range(sweeps)):
        new = _run(pair, trials, partial(_erring, box, True), bilinear=True, most=pair.together)
        each = np.arange(len(new.u))
        shares = joined(new, found).shares(pair.box, silence)[each, trials.output]
        if not left or linear or not _CONVERGED * largest < shares.max() < 1:
            break
        order = np.argsort(-shares, kind="stable")
        count = max(len(each) // (1 + (left < sweeps - 1)), _FINALISTS)
        largest, found = shares.max(), joined(found, new.rows(order[count:]))
        trials = new.trials(order[:count], trials.output[order[:count]])
    return joined(new, found)


def _affordable(pair: Pair) -> int:
    """How many starts. A factorisation costs n³, and a step some n²."""
    n, schedule = pair.system.n, pair.schedule
    cost = np.count_nonzero(schedule.ringing == 0) * n**3 + 30 * schedule.first[-1] * n**2
    return int(min(_FLOPS / cost, _STARTS * coupled_inputs(pair.system, pair.box).sum()))


def _starts(found: Found, box: InputRange, silence: Array | float, count: int) -> Trials:
    """Each output's worst signal, then those in the other direction, then the next worst."""
    shares, rounds = found.shares(box, silence), []
    for _ in range(-(-count // 2)):
        signals, outputs = _best_for_each_output(found, box, shares)
        chosen = np.argsort(-shares[signals, outputs], kind="stable")[: max(count // 2, 4)]
        rounds.append(_both_ways(found.trials(signals[chosen], outputs[chosen])))
        shares[signals, outputs] = -1
    return Trials(*map(np.concatenate, zip(*rounds, strict=True))).rows(slice(count))


def _best_for_each_output(found: Found, box: InputRange, scores: Array) -> tuple[Array, Array]:
    """For each value of the parameters and each output, the signal of the highest score."""
    groups, p = parameter_groups(found.u, box), scores.shape[1]
    best = [np.where(groups[:, None] == g, scores, -np.inf).argmax(0) for g in np.unique(groups)]
    return np.concatenate(best), np.tile(np.arange(p), len(best))


def _on_best_signals(found: Found, box: InputRange, scores: Array) -> Trials:
    """For each value of the parameters one signal serves all outputs, so that they share its
    factorisations.
    """
    sums = np.broadcast_to(scores.sum(axis=1, keepdims=True), scores.shape)
    return found.trials(*_best_for_each_output(found, box, sums))


def _extremes(pair: Pair, starts: Trials, bilinear: bool) -> Found:
    """The reduced model finds the signals of the largest outputs, and the reference measures."""

    def simulation(models: Sequence[Dynamics], trials: Trials) -> tuple[Array, list[Array]]:
        u, (y,) = sweep(models[1:], pair.box, trials, bilinear)
        u = models[0].operators.team.broadcast(u)
        return u, [models[0].respond(u), y]

    ones = np.ones(len(starts.u), int)
    trials = _both_ways(starts._replace(phase=ones, end=ones * (pair.schedule.scaling_steps - 1)))
    found = _run(pair, trials, simulation, aimed=False, bilinear=bilinear)
    return found._replace(extreme=bilinear & (trials.output[:, None] == np.arange(pair.system.p)))


def _leaders(
    found: Found, box: InputRange, silence: Array | float, count: int
) -> tuple[Array, Array]:
    signals, outputs = _best_for_each_output(found, box, shares := found.shares(box, silence))
    chosen = np.argsort(-shares[signals, outputs], kind="stable")[:count]
    return signals[chosen], outputs[chosen]


def _both_ways(trials: Trials) -> Trials:
    opposite = trials._replace(phase=-trials.phase)
    return Trials(*map(np.concatenate, zip(trials, opposite, strict=True)))


def _replay(models: Sequence[Dynamics], trials: Trials) -> tuple[Array, list[Array]]:
    return trials.u, [x.respond(trials.u) for x in models]


def _erring(
    box: InputRange, bilinear: bool, models: Sequence[Dynamics], trials: Trials
) -> tuple[Array, list[Array]]:
    return sweep(models, box, trials, bilinear)


def _run(
    pair: Pair,
    trials: Trials,
    simulation: Simulation,
    aimed: bool = True,
    bilinear: bool = False,
    most: float = np.inf,
) -> Found:
    """Unless the trials are ``aimed`` at the errors, a sweep would best raise those at the end.

    Trials that run together share their factors. Their memory limits that to ``most`` or fewer,
    above all in a sweep of the ``bilinear`` inputs, which keeps every adjoint state.
    """

    def run(part: Trials, models: Sequence[Dynamics]) -> Found:
        with np.errstate(all="ignore"):
            u, (y, other) = simulation(models, part)
            gaps = np.nan_to_num(y - other, nan=np.inf, posinf=np.inf, neginf=-np.inf)
            sizes, each = np.abs(gaps), np.arange(len(u))
            errors, ends = sizes.max(axis=0), np.array(len(y) - 1)
            if aimed:
                ends = np.where(
                    errors > _EARLIER * sizes[part.end, each], sizes.argmax(0), part.end[:, None]
                )
            elif pair.system.initial:
                ends = np.where(errors > _EARLIER * sizes[-1], sizes.argmax(0), ends)
            ends = np.broadcast_to(ends, errors.shape)
            last = np.take_along_axis(gaps, ends[None], 0)[0]
            phases = np.nan_to_num(last.conj() / np.abs(last), nan=1)
        sizes = extents(y[pair.schedule.measured], models[0].initial_outputs(u))
        return Found(u, errors, ends, phases, sizes, np.zeros(errors.shape, bool))

    adjoints = bilinear and coupled_inputs(pair.system, pair.box).any()
    each = 16 * pair.schedule.first[-1] * (pair.system.n * adjoints + 4 * pair.system.p)
    each += 64 * pair.system.n * np.diff(pair.schedule.first).max()
    count = len(order := np.argsort(parameter_groups(trials.u, pair.box), kind="stable"))
    size = int(max(min(-(-count // pair.workers), _SIGNAL_BYTES / each, most), 1))
    works: list[Work] = [
        partial(run, trials.rows(order[i : i + size])) for i in range(0, count, size)
    ]
    return joined(*pair.deal(works)).rows(np.argsort(order))
