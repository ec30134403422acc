"""Two ways across a segment in which the inputs are held, forwards and backwards.

:class:`BySteps` takes the integrator's steps. :class:`ByMap` takes them once for a whole basis of
states, and then crosses by one product with the matrix that this gives. That pays in the thousands
of equal segments in which a small model rings.
"""

from typing import NamedTuple, Protocol

import numpy as np
from cachetools import LRUCache

from tbmor.analysis.integration.adjoint import Adjoint
from tbmor.analysis.integration.integrator import Drive, EarlierInputs, Integrator, Step
from tbmor.analysis.integration.moment import Moment
from tbmor.analysis.integration.operators import rows_by_weights
from tbmor.analysis.integration.tableaux import Stage
from tbmor.systems.matrices import Array


class Crossed(NamedTuple):
    moment: Moment  # at the segment's end
    mean: Stage  # over the segment
    stages: list[Stage]  # which pair with the adjoint states of the way back

    def with_rows(self, rows: Array, other: "Crossed", other_rows: Array) -> "Crossed":
        """With some signals replaced by some of another crossing. The stages are dropped."""
        mean = [own.copy() for own in self.mean]
        for own, new in zip(mean, other.mean, strict=True):
            own[rows] = new[other_rows]
        return Crossed(self.moment.with_rows(rows, other.moment.rows(other_rows)), mean, [])


class Crossing(Protocol):
    """The way across the segments of one length. u has a row of channels for each signal."""

    step: Step

    def ends(self, start: float) -> list[float]:
        """The times that the adjoint comes back through, after the segment's start."""

    def forward(self, moment: Moment, u: Array, earlier: EarlierInputs | None) -> Crossed: ...

    def backward(self, adjoint: Adjoint, u: Array, seed: Array | None) -> Array:
        """The adjoint states μ by stage, signal and state. The ``seed`` weighs the mean outputs."""


class BySteps:
    def __init__(self, integrator: Integrator, step: Step, count: int) -> None:
        self._integrator = integrator
        self.step = step
        self._count = count
        self._shares = [weight / count for weight in step.tableau.weights]  # of the mean

    def ends(self, start: float) -> list[float]:
        return [start + (k + 1) * self.step.h for k in range(self._count)]

    def forward(self, moment: Moment, u: Array, earlier: EarlierInputs | None) -> Crossed:
        return self.driven(moment, self._integrator.drive(self.step, u, earlier))

    def driven(self, moment: Moment, drive: Drive) -> Crossed:
        stages: list[Stage] = []
        for t in self.ends(moment.t):
            stages += self._integrator.stages(self.step, moment, drive)
            moment = self._integrator.after(moment, t, stages[-1])
        return Crossed(moment, mean_of(stages, self._shares * self._count), stages)

    def backward(self, adjoint: Adjoint, u: Array, seed: Array | None) -> Array:
        drives = [self._integrator.drive(self.step, u)] * len(self._shares)
        seeds = [None if seed is None else share * seed for share in self._shares]
        mus: list[Array] = []
        for _ in range(self._count):
            mus = adjoint.step_back(self.step, drives, seeds) + mus
        return np.array(mus)


def mean_of(stages: list[Stage], shares: list[float]) -> Stage:
    mean = [shares[0] * x for x in stages[0]]
    for share, stage in zip(shares[1:], stages[1:], strict=True):
        mean = [total + share * x for total, x in zip(mean, stage, strict=True)]
    return mean


class ByMap:
    """For a dense model without delays. With z = (x, x′, …) and the load b = B u,

        (z at the end, mean of x) = (z at the start, b) · map.

    The means of the derivatives follow from the change of z. The transposed map gives the sum of
    the adjoint states over the stages. So a segment counts as one stage, with the product of two
    means in place of the mean of a product. That only steers the ascent; responses are exact.

    Args:
        steps: The crossing that the maps are made of.
        kept: The maps of all lengths, by their length and their bilinear inputs.
    """

    def __init__(self, integrator: Integrator, steps: BySteps, kept: LRUCache) -> None:
        self._integrator = integrator
        self._steps = steps
        self._kept = kept
        self.step = steps.step
        self._length = steps.ends(0.0)[-1]
        self._degree = integrator.equations.degree
        self._bilinear = np.flatnonzero([bool(N_j) for N_j in integrator.system.N])

    def ends(self, start: float) -> list[float]:
        return [start + self._length]

    def forward(self, moment: Moment, u: Array, earlier: EarlierInputs | None) -> Crossed:
        start = self._integrator.unknowns(moment.state)
        load = self._integrator.load(u, earlier)
        *end, mean_x = self._blocks(self._times_maps(np.hstack([*start, load]), u, transpose=False))
        mean = [mean_x] + [(new - old) / self._length for new, old in zip(end, start, strict=True)]
        state = [*end, mean[-1]]  # no step starts from the highest derivative
        return Crossed(Moment((moment.t + self._length,), (state,)), mean, [mean])

    def backward(self, adjoint: Adjoint, u: Array, seed: Array | None) -> Array:
        end_bar, start_bar = adjoint.leave_step()
        mean_bar = adjoint.seeded(self.step, seed)
        slopes_bar = {k - 1: bar / self._length for k, bar in mean_bar.items() if k > 0}
        bars = [end_bar.get(k, adjoint.zero) + slopes_bar.get(k, 0) for k in range(self._degree)]
        image = np.hstack([*bars, mean_bar.get(0, adjoint.zero)])
        *start, mu = self._blocks(self._times_maps(image, u, transpose=True))
        for k, bar in enumerate(start):
            start_bar[k] = bar - slopes_bar.get(k, 0)
        return mu[None]

    def _blocks(self, rows: Array) -> list[Array]:
        n = self._integrator.system.n
        return [rows[:, k * n : (k + 1) * n] for k in range(self._degree + 1)]

    def _times_maps(self, x: Array, u: Array, transpose: bool) -> Array:
        groups = rows_by_weights(u[:, self._bilinear])
        products = []
        for key, rows in groups.items():
            matrix = self._map(key, u[rows[0]])
            own = x if len(groups) == 1 else x[rows]
            products.append(own.dot(matrix.T if transpose else matrix))
        if len(groups) == 1:
            return products[0]
        return np.concatenate(products)[np.argsort(np.concatenate(list(groups.values())))]

    def _map(self, key: bytes, u: Array) -> Array:
        matrix = self._kept.get((self._length, self.step.h, key))
        if matrix is None:
            *start, load = self._blocks(np.eye((self._degree + 1) * self._integrator.system.n))
            drive = self._integrator.drive(self.step, u[None])._replace(load=load)
            moment, mean, _ = self._steps.driven(Moment((0.0,), ([*start, load],)), drive)
            matrix = np.hstack([*self._integrator.unknowns(moment.state), mean[0]])
            self._kept[self._length, self.step.h, key] = matrix
        return matrix
