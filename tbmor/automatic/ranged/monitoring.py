"""Finding the states of a field at which a candidate is furthest off. Collective.

The worst input is sought for a few monitored states only, as if they were outputs. All the others
are then evaluated under the signals found, which costs products with the basis and no solve.
"""

import numpy as np

from tbmor.analysis.frequency.channels import TINY
from tbmor.analysis.stability.frozen import coupled_inputs
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.operators import Dense
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.automatic.measure import HOPELESS, Candidate
from tbmor.automatic.ranged.experiments import Signals
from tbmor.automatic.ranged.target import MONITORED, RangeTarget
from tbmor.systems.matrices import Array

_SIGNALS = 4  # the worst ones, under which every state is evaluated
_INSTANTS = 1000  # of a set of random signals, at which the errors set the weights of the states
# Lawson's update takes the power 1/2, and so more steps; at 1 the errors swing to other states.
_POWER = 0.75
_LEAST = 0.1  # of the mean error, as which a smaller one counts: no state may lose all its weight


def moved(target: RangeTarget, candidate: Candidate, schedule: Schedule, u: Array) -> RangeTarget:
    """The target that monitors the largest errors under these signals, and the largest swing."""
    if not (field := target.surrogate.field):
        return target
    x, errors = _states(target, candidate, schedule, u)
    widest, worst = field.worst(x - x[0], 1)[0], field.worst(errors, MONITORED - 1)[0]
    return target.observing(np.r_[widest, worst, target.states[MONITORED:]])


def everywhere(target: RangeTarget, candidate: Candidate) -> float:
    """The largest error of any state under the worst signals, over its scale; 0 without a field."""
    if not (field := target.surrogate.field) or not target.found:
        return 0.0
    (schedule, found), box = target.found, target.box
    finer, u = schedule.ramped(found.u[:_SIGNALS], coupled_inputs(target.model, box))
    errors = _states(target, candidate, finer, u)[1].reshape(-1, len(u), target.model.n)
    scales = found.scales(box, target.silence)[: len(u), -1:]
    return field.worst((errors / scales).reshape(-1, target.model.n), 1)[1]


def emphasis(target: RangeTarget, candidate: Candidate, signals: Signals) -> Array:
    """The weights of the states, raised where the candidate is furthest off. The Gramians bound a
    mean square; repeating this turns it into the largest error (C. L. Lawson, thesis, UCLA, 1961).
    """
    field, errors = target.surrogate.field, _states(target, candidate, *signals[:2])[1]
    assert field and target.emphasis is not None
    sizes = field.largest(target.generator("instants").permutation(errors)[:_INSTANTS].T)
    weights = target.emphasis * (sizes / (field.mean(sizes) + TINY) + _LEAST) ** _POWER
    return weights / field.mean(weights)


def _states(
    target: RangeTarget, candidate: Candidate, schedule: Schedule, u: Array
) -> tuple[Array, Array]:
    """The surrogate's smoothed states and the candidate's errors in them, a row an instant."""
    models = [Dense(x, target.cache_bytes / 2) for x in (target.surrogate.model, candidate.rom)]

    def states(task: tuple[Dense, Array]) -> Array:
        dynamics = Dynamics(task[0], schedule)
        with np.errstate(all="ignore"):
            return dynamics.smoothed([x[:, 0] for x, _ in dynamics.segments(task[1])])

    parts = np.array_split(u, min(-(-target.team.size // 2), len(u)))
    found = target.team.map(states, [(model, part) for part in parts for model in models])
    x, small = (np.concatenate(found[i::2], axis=1) for i in (0, 1))
    errors = x - small @ np.pad(candidate.V, ((0, x.shape[2] - len(candidate.V)), (0, 0))).T
    finite = (np.where(abs(each) < HOPELESS, each, HOPELESS) for each in (x, errors))
    return next(finite).reshape(-1, x.shape[2]), next(finite).reshape(-1, x.shape[2])
