"""Looking over a range of inputs on the intermediate model, to choose the next large solves."""

from typing import NamedTuple

import numpy as np

from tbmor.analysis.frozen import frozen
from tbmor.automatic.sampling.frozen_samples import POINTS_A_TASK, Point, Task
from tbmor.automatic.sampling.grids import relative_residuals, resonances
from tbmor.automatic.sampling.intermediate import SKETCH
from tbmor.automatic.sampling.paths import Paths, Run
from tbmor.engines.team import hermitian
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_AIMED = 2  # one probe in so many goes to a resonance at its own input, where there are any
_TRIALS = 3  # inputs without a resonance, after which a model is taken to have none


class Summary(NamedTuple):
    """What is kept of a run to judge others by."""

    outputs: Array
    scales: Array
    full_scales: Array
    floors: Array

    @classmethod
    def of(cls, run: Run) -> "Summary":
        return cls(run.outputs, run.scales, run.full_scales, run.floors)

    def error_of(self, outputs: Array | None) -> float:
        return float((np.abs(outputs - self.outputs) / self.scales).max())


def resonant_probes(
    model: BilinearSystem, paths: Paths, band: tuple[float, float], real: bool
) -> tuple[Array, Array]:
    """Which probes to move, and to what frequencies: each to a resonance at its own input."""
    chosen: list[int] = []
    omegas = []
    for tried, i in enumerate(range(1, len(paths.probes), _AIMED)):
        if tried == _TRIALS and not chosen:
            break
        if len(peaks := resonances(frozen(model, paths.probes.u[i]), band, real)):
            chosen.append(i)
            omegas.append(peaks[np.random.default_rng(i).integers(len(peaks))])
    return np.array(chosen, int), np.array(omegas)


def residuals(sketched: BilinearSystem, run: Run) -> Array:
    """For the steps and for the probes, the product of the relative residuals of X and of Z."""
    needs = []
    for points, model in ((run.paths.steps, run.steps), (run.paths.probes, run.probes)):
        factors, terms = points.frozen(sketched)
        weights = factors * points.weights(terms)
        rows = np.tensordot(weights, [t.matrix[:SKETCH, SKETCH:] for t in terms], 1)
        columns = np.tensordot(weights, [t.matrix[SKETCH:, :SKETCH] for t in terms], 1)
        B = np.tensordot(points.weights(sketched.B), [t.matrix[:SKETCH] for t in sketched.B], 1)
        C = np.tensordot(points.weights(sketched.C), [t.matrix[:, :SKETCH] for t in sketched.C], 1)
        right = relative_residuals(B - rows @ model.solve(model.B.swapaxes(1, 2)).swapaxes(1, 2), B)
        left = relative_residuals(hermitian(C - model.Z.conj() @ columns), hermitian(C))
        needs.append(np.nan_to_num(right * left if B.any() else left, nan=np.inf))
    return np.array(needs)


def choose(
    paths: Paths, needs: Array, count: int, real_only: bool, generator: np.random.Generator
) -> list[float]:
    """Tasks that end at the neediest points, after a random step with the same parameters.

    They come as plain numbers, for a checkpoint. Real points give half the columns, and serve a
    model whose poles are all real as well as imaginary ones do.
    """
    size, numbers = len(paths.steps) // paths.groups, []
    needs = needs[:1].copy() if real_only else needs.copy()
    for _ in range(count):
        kind, last = np.unravel_index(np.argmax(needs), needs.shape)
        group = last // size
        mates = slice(group * size, (group + 1) * size)
        needs[kind, last] = -1
        unused = np.flatnonzero(needs[0, mates] >= 0)
        first = group * size + generator.choice(unused if len(unused) else size)
        needs[0, first] = -1
        if (
            paths.groups >= count
        ):  # one task tells much about its parameters, so let others have a turn
            needs[:, mates] = -1
        numbers.append(group)
        for points, i in ((paths.steps, first), (paths.probes if kind else paths.steps, last)):
            numbers += [points.s[i].real, points.s[i].imag, *points.u[i]]
    return [float(x) for x in numbers]


def tasks_of(numbers: list[float], m: int) -> tuple[list[Task], Array]:
    """The tasks that :func:`choose` returned, and the group of each."""
    rows = np.reshape(numbers, (-1, 1 + POINTS_A_TASK * (m + 2)))
    tasks: list[Task] = [
        [Point(complex(*point[:2]), point[2:]) for point in row[1:].reshape(-1, m + 2)]
        for row in rows
    ]
    return tasks, rows[:, 0].astype(int)
