"""The integrator's steps across a segment in which the inputs are held, forwards and backwards."""

from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.adjoint import Adjoint
from tbmor.analysis.integration.integrator import EarlierInputs, Integrator, Step
from tbmor.analysis.integration.moment import Moment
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


class Crossing:
    """The way across the segments of one length. u has a row of channels for each signal."""

    def __init__(self, integrator: Integrator, step: Step, count: int) -> None:
        self._integrator = integrator
        self.step = step
        self._count = count
        self._shares = [weight / count for weight in step.tableau.weights]  # of the mean

    def ends(self, start: float) -> list[float]:
        """The ends of the steps, in a segment that has this start."""
        return [start + (k + 1) * self.step.h for k in range(self._count)]

    def forward(self, moment: Moment, u: Array, earlier: EarlierInputs | None) -> Crossed:
        drive = self._integrator.drive(self.step, u, earlier)
        stages: list[Stage] = []
        for t in self.ends(moment.t):
            stages += self._integrator.stages(self.step, moment, drive)
            moment = self._integrator.after(moment, t, stages[-1])
        return Crossed(moment, mean_of(stages, self._shares * self._count), stages)

    def backward(self, adjoint: Adjoint, u: Array, seed: Array | None) -> Array:
        """The adjoint states μ by stage, signal and state. The ``seed`` weighs the mean outputs."""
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
