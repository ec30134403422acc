"""One sweep of Krotov's method towards the input that maximises an output of a sum of models.

The objective is linear in the states, and the equations are affine in u. So with the adjoint μ of
the old input and the states x of the new one, it changes by exactly Σ (new − old) · μᵀ(B + N x).
A sweep moves each segment's inputs to the ends of their range wherever that term is positive, and
the objective cannot fall. For inputs that act through B alone, one sweep gives the maximum. The
same term chooses among the values of an input that acts through laws.

V. F. Krotov, Global Methods in Optimal Control Theory, Marcel Dekker, 1996.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.worst_case.dynamics import ALL, Dynamics, Rows, Segment
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.laws import Laws
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange

_LEVELS = 9  # that are tried of an input in which a law is not linear, so that it may peak inside


class Trials(NamedTuple):
    """Signals, each with the objective Re(phase · y[output]) at the step ``end``."""

    u: Array
    output: Array
    phase: Array
    end: Array

    def rows(self, which: Rows) -> "Trials":
        return Trials(*(x[which] for x in self))

    def weights(self, p: int) -> Array:
        return self.phase[:, None] * np.eye(p)[self.output]


def sweep(
    models: Sequence[Dynamics], box: InputRange, trials: Trials, bilinear: bool = True
) -> tuple[Array, list[Array]]:
    """Better signals for the first model's output, less the second's if there is one; and each
    model's outputs for them, by step, signal and output.

    Unless ``bilinear``, only the inputs that act through B alone move, which needs no new factors.
    """
    system, team = models[0].system, models[0].operators.team
    free, c, u = box.varying & ~box.held, trials.weights(system.p), trials.u.copy()
    linear, coupled = free & ~bilinear_inputs(system), free & bilinear_inputs(system) & bilinear
    direct, moving = np.zeros(u.shape), coupled.any()
    adjoints = [
        [mu for mu in x.adjoint(u, x.at_ends(sign * c, trials.end), direct) if moving][::-1]
        for x, sign in zip(models, (1, -1), strict=False)
    ]

    active = u.any(axis=1, keepdims=True) | ~box.naming  # of separate inputs, one at a time
    best = _maximiser(system.laws, box)
    u = best(direct := team.broadcast(direct), system.laws.complete(u), linear & active)[0]
    if not moving:
        return u, [x.respond(u) for x in models]
    states, pasts = map(list, zip(*(x.start(len(u)) for x in models), strict=True))
    outputs = []

    def cross(i: int, rows: Rows) -> tuple[list[Segment], Array]:
        segments, gains = [], direct[rows, i]
        for x, state, past, mu in zip(models, states, pasts, adjoints, strict=True):
            segments.append(x.advance(i, u, state, past, rows))
            gains = gains + x.gains(i, segments[-1].stages, mu[i], past, rows)
        return segments, team.broadcast(gains)  # so that rounding cannot part the ranks

    for i in range(u.shape[1]):
        old = u[:, i].copy()
        segments, gains = cross(i, ALL)
        new, promised = best(gains, old, coupled)
        moved = (new != old) & coupled
        rows = np.flatnonzero(moved.any(axis=1))
        while len(rows):  # all inputs at once, or else the most telling one
            u[rows, i] = system.laws.complete(np.where(moved, new, old)[rows])
            tried, after = cross(i, rows)
            gained = (after * (u[rows, i] - old[rows])).sum(axis=1) > 0
            for segment, other in zip(segments, tried, strict=True):
                segment.stages[:, :, rows[gained]] = other.stages[:, :, gained]
                segment.state[:, rows[gained]] = other.state[:, gained]
            rows = rows[~gained]
            u[rows, i] = old[rows]
            if len(rows := rows[moved[rows].sum(axis=1) > 1]):
                moved = np.arange(system.m) == promised.argmax(axis=1)[:, None]
        states = [segment.state for segment in segments]
        crossed = zip(models, segments, pasts, strict=True)
        outputs.append([x.accept(i, u, segment.stages, past) for x, segment, past in crossed])
    return u, [x.smoothed(list(y)) for x, *y in zip(models, *outputs, strict=True)]


def _maximiser(laws: Laws, box: InputRange) -> Callable[..., tuple[Array, Array]]:
    """From (gains, rows of channels, those that may move): the rows with the largest gainsᵀ·u, one
    input after another, and what each input's move adds to that.
    """
    alone = np.eye(len(box.low), dtype=bool)
    lawful = laws.acting_on(laws.computed) & ~laws.computed if laws else ~alone.any(axis=0)
    levels = {
        j: np.linspace(box.low[j], box.high[j], 2 if laws.linear_in(alone[j]) else _LEVELS)
        for j in np.flatnonzero(lawful)
    }

    def best(gains: Array, old: Array, among: Array) -> tuple[Array, Array]:
        u = np.where(among & ~lawful & (gains != 0), np.where(gains > 0, box.high, box.low), old)
        promised = gains * (u - old)
        for j in (j for j in levels if among[..., j].any()):
            tried = np.array([u] * (1 + len(levels[j])))
            tried[1:, ..., j] = levels[j].reshape(-1, *[1] * (u.ndim - 1))
            rises = (((tried := laws.complete(tried)) - u) * gains).sum(axis=-1) * among[..., j]
            u = np.take_along_axis(tried, rises.argmax(axis=0)[None, ..., None], 0)[0]
            promised[..., j] = rises.max(axis=0)
        return u, promised

    return best
