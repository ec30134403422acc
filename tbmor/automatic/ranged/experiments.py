"""What a small model is tried on over a range: signals in time, and frozen responses.

Both know the surrogate's outputs, so that other models can be compared with it, and both leave
snapshots of its states and adjoint states.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.channels import TINY
from tbmor.analysis.simulation.trajectories import obstacle
from tbmor.analysis.stability.frozen import drives
from tbmor.analysis.worst_case.dynamics import Dynamics, Rows
from tbmor.analysis.worst_case.operators import Dense
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.analysis.worst_case.signals import (
    SILENCE,
    extents,
    full_scales,
    parameter_groups,
    peaks_and_swings,
)
from tbmor.automatic.measure import HOPELESS
from tbmor.automatic.points import Points, Sampled, combine, norms
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_RINGING_SNAPSHOTS = 600  # of one signal; as many as the largest order has directions


class Snapshots(NamedTuple):
    """States and adjoint states by step and signal, each of which belongs to a rate s.

    The states are scaled to about one, so that every value of the parameters counts alike, and
    the adjoint states to errors in shares of the full scale.
    """

    states: Array
    adjoints: Array
    rates: Array  # of the adjoint states


class Signals(NamedTuple):
    """Signals that have the same parameters, and the surrogate's outputs y for them."""

    schedule: Schedule
    u: Array
    y: Array
    scales: Array  # by signal and output
    sizes: Array  # of each signal's states
    snapshots: Snapshots

    def typical(self, row: int, box: InputRange, mixing: np.random.Generator, count: int) -> Array:
        """As columns, random sums of the states of the signals like one ``row``; and of their
        adjoint states, times their rates.
        """
        groups = parameter_groups(self.u, box)
        x, z, rates = (each[:, groups == groups[row]] for each in self.snapshots)
        weights = mixing.standard_normal((count, *rates.shape)) / np.sqrt(rates.shape[1])
        x, z = np.tensordot(weights, x, 2).T, np.tensordot(weights * rates, z, 2).T
        return np.array([x * self.sizes[row], z / self.sizes[row]])

    def thinned(self, stride: int) -> "Signals":
        """With the snapshots of every so many steps, which then stand for all."""
        x, z, rates = (each[::-stride] for each in self.snapshots)
        return self._replace(snapshots=Snapshots(x * stride**0.5, z * stride**0.5, rates))

    def error(self, model: Dense, rows: slice, outputs: Rows) -> float:
        with np.errstate(all="ignore"):
            y = Dynamics(model, self.schedule).respond(self.u[rows])
            errors = np.abs(y - self.y[:, rows]) / self.scales[rows]
        return float(np.nan_to_num(errors, nan=HOPELESS)[..., outputs].max().clip(max=HOPELESS))


def run_signals(
    model: Dense,
    box: InputRange,
    schedule: Schedule,
    u: Array,
    seeds: Array,
    ends: Array | None = None,
    scales: Array | None = None,
) -> Signals:
    """The adjoint states are those of the outputs' sums with weights ``seeds``, at the steps
    ``ends``. Unless ``scales`` are given, the signals together set the full scales.
    """
    dynamics, weights = Dynamics(model, schedule), _thinned(schedule)
    kept = np.split(weights > 0, schedule.first[1:-1])
    ends = np.full(len(u), schedule.first[-1] - 1) if ends is None else ends
    with np.errstate(all="ignore"):
        crossed = zip(dynamics.segments(u), kept, strict=True)
        states, outputs = zip(*((x[own, 0], y) for (x, y), own in crossed), strict=True)
        x, y = _finite(np.concatenate(states)), dynamics.smoothed(list(outputs))
        sizes = norms(x.swapaxes(1, 2)).max(axis=0)[:, None] + TINY
        if scales is None:
            sizes = _largest_alike(sizes, groups := parameter_groups(u, box))
            reached = extents(y[schedule.measured], dynamics.initial_outputs(u))
            quiet = silence(model.system) * sizes
            scales = full_scales(*peaks_and_swings(reached, groups), quiet, box.scales)
        adjoints = dynamics.adjoint(u, dynamics.at_ends(seeds * sizes / scales, ends), 0 * u)
        parts = [mu[own] for mu, own in zip(adjoints, kept[::-1], strict=True)]
        z = _finite(np.concatenate(parts[::-1])).conj()
    rates = schedule.by_step(schedule.sigmas)[weights > 0, None].repeat(len(u), 1)
    weights = weights[weights > 0, None, None]
    snapshots = Snapshots(x * (weights / sizes), z * weights, rates)
    return Signals(schedule, u, y, scales, sizes[:, 0], snapshots)


def _thinned(schedule: Schedule) -> Array:
    """A weight for each step's snapshots. Of the many in which a model rings, most get none."""
    ringing = np.flatnonzero(schedule.by_step(schedule.ringing))
    weights = np.ones(schedule.first[-1])
    if len(ringing) > _RINGING_SNAPSHOTS:
        weights[ringing] = 0
        chosen = np.random.default_rng(0).choice(ringing, _RINGING_SNAPSHOTS, replace=False)
        weights[chosen] = np.sqrt(len(ringing) / _RINGING_SNAPSHOTS)
    return weights


def joined(parts: Sequence[Signals]) -> Signals:
    """Signals on one schedule."""
    _, u, y, scales, sizes, snapshots = zip(*parts, strict=True)
    together = Snapshots(*(np.concatenate(x, axis=1) for x in zip(*snapshots, strict=True)))
    rows = [np.concatenate(x) for x in (u, scales, sizes)]
    return Signals(
        parts[0].schedule, rows[0], np.concatenate(y, axis=1), rows[1], rows[2], together
    )


def silence(system: BilinearSystem) -> Array:
    """For states of size one, the level below which an output is mostly their rounding."""
    rows = [np.linalg.norm(t.matrix, axis=1) for t in system.C]
    return SILENCE * np.max(rows, axis=0) + TINY


class Frozen(NamedTuple):
    """Responses H at frozen inputs: of the transient from the initial state, and to a sine in
    each input that acts linearly. ``sampled`` is the surrogate's.
    """

    sampled: Sampled
    drives: Array
    H: Array
    scales: Array  # by point, output and drive
    limits: Array  # of those, by output

    def errors(self, model: BilinearSystem, team: Team) -> Array:
        """By point, output and drive. At a resonance they are relative to the response itself."""
        with np.errstate(all="ignore"):
            gaps = _respond(model, self.sampled.points, self.drives, team, False)[1] - self.H
            sizes = np.abs(gaps) / np.maximum(self.scales, np.minimum(abs(self.H), self.limits))
        return np.nan_to_num(sizes, nan=HOPELESS).clip(max=HOPELESS)

    def columns(self) -> tuple[Array, Array]:
        """Stacks of the states and adjoint states, each with half of a resonance's excess."""
        excess = np.sqrt(np.maximum(np.abs(self.H) / self.scales, 1).max(axis=(1, 2)))
        X, Z = self.sampled.X @ self.drives, self.sampled.Z / self.scales.min(axis=2)[:, None]
        return _finite(X / excess[:, None, None]), _finite(Z / excess[:, None, None])

    def snapshots(self, box: InputRange, size: float | None) -> Snapshots:
        """Without a ``size`` of the states, that at each value of the parameters is taken."""
        (X, Z), points = self.columns(), self.sampled.points
        groups = parameter_groups(np.array(points.u)[:, None], box)
        sizes = size or _largest_alike(norms(X).max(axis=1) + TINY, groups)[:, None, None]
        X, Z = ((x.swapaxes(1, 2).reshape(-1, 1, x.shape[1])) for x in (X / sizes, Z * sizes))
        return Snapshots(X, Z, np.abs(points.s).repeat(len(Z) // len(points))[:, None])


def run_frozen(
    model: BilinearSystem, box: InputRange, points: Points, scales: Array | None, team: Team
) -> Frozen:
    """Without ``scales``, the largest responses at each value of the parameters stand in."""
    assert points.u is not None
    columns = np.array([drives(model, box, u) for u in points.u])
    columns = np.concatenate(
        [columns, np.ones((len(points), 1, 1)) * np.eye(1, columns.shape[2])], 1
    )
    with np.errstate(all="ignore"):
        sampled, H = _respond(model, points, columns, team)
    if scales is None:
        floors = silence(model)[:, None] * norms(sampled.X @ columns)[:, None]
        peaks = np.fmax(_finite(np.abs(H)), floors).clip(TINY)
        peaks = peaks if np.any(box.separate) else peaks.max(axis=2, keepdims=True)
        peaks = _largest_alike(peaks, parameter_groups(points.u[:, None], box)).swapaxes(1, 2)
        scales = box.scales.of(box.scales.pooled(peaks)).swapaxes(1, 2)
    else:  # these responses belong to whole swings of the inputs, and an error in time to half
        scales = 2 * scales[:, :, None]
    return Frozen(sampled, columns, H, scales, 2 * box.scales.of(np.full(model.p, np.inf))[:, None])


def _respond(
    model: BilinearSystem, points: Points, drives: Array, team: Team, adjoints: bool = True
) -> tuple[Sampled, Array]:
    """The last row of the ``drives`` is for the initial state."""
    x0 = np.zeros(model.n) if model.x0 is None or obstacle(model) else model.x0
    start = np.broadcast_to(x0[:, None], (len(points), model.n, 1))
    loads, (weights, terms) = 0j * start, points.K(model)
    if x0.any():
        weights = weights - points.frozen(model)[0] * [t.weight(0) for t in terms]
        loads = combine(weights, [t.matrix for t in terms], start)
    sampled = Sampled(model, points, team, loads=loads, adjoints=adjoints)
    free = sampled.C @ (sampled.X[:, :, -1:] - start)
    return sampled, np.concatenate([sampled.G1, free], axis=2) @ drives


def _largest_alike(values: Array, groups: Array) -> Array:
    """For each row, the largest values of all in its group."""
    np.maximum.at(largest := np.zeros(values.shape), groups, values)
    return largest[groups]


def _finite(x: Array) -> Array:
    """The states of an unstable model may overflow, and still tell where to sample."""
    return np.where(np.abs(x) < 1 / np.sqrt(TINY), x, 0)
