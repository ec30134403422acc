"""One sweep of Krotov's method towards the input that maximises an output of a sum of models.

The objective is linear in the states, and the equations are affine in u. So with the adjoint μ of
the old input and the states x of the new one, it changes by exactly Σ (new − old) · μᵀ(B + N x).
A sweep moves each segment's inputs to the ends of their range wherever that term is positive, and
the objective cannot fall. For inputs that act through B alone, one sweep gives the maximum.

V. F. Krotov, Global Methods in Optimal Control Theory, Marcel Dekker, 1996.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frozen import bilinear_inputs
from tbmor.analysis.worst_case.dynamics import ALL, Dynamics, Rows, Segment
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange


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
        [mu for mu in x.adjoint(u, sign * c, trials.end, direct) if moving][::-1]
        for x, sign in zip(models, (1, -1), strict=False)
    ]

    def extreme(gains: Array, old: Array, among: Array) -> Array:
        return np.where(among & (gains != 0), np.where(gains > 0, box.high, box.low), old)

    active = u.any(axis=1, keepdims=True) | ~box.naming  # of separate inputs, one at a time
    u = extreme(direct := team.broadcast(direct), u, linear & active)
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
        new = extreme(gains, old, coupled)
        moved = new != old
        rows = np.flatnonzero(moved.any(axis=1))
        while len(rows):  # all inputs at once, or else the most telling one
            u[rows, i] = np.where(moved, new, old)[rows]
            tried, after = cross(i, rows)
            gained = (after * (u[rows, i] - old[rows])).sum(axis=1) > 0
            for segment, other in zip(segments, tried, strict=True):
                segment.stages[:, :, rows[gained]] = other.stages[:, :, gained]
                segment.state[:, rows[gained]] = other.state[:, gained]
            rows = rows[~gained]
            u[rows, i] = old[rows]
            if len(rows := rows[moved[rows].sum(axis=1) > 1]):
                moved = np.arange(system.m) == (gains * (new - old)).argmax(axis=1)[:, None]
        states = [segment.state for segment in segments]
        crossed = zip(models, segments, pasts, strict=True)
        outputs.append([x.accept(i, u, segment.stages, past) for x, segment, past in crossed])
    return u, [x.smoothed(list(y)) for x, *y in zip(models, *outputs, strict=True)]
