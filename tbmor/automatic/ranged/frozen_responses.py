"""Frozen responses: the transfer functions of a small model with its inputs held at u.

Each point (s, u) has several *drives*. The first is the step from the initial state to the inputs
u, and each further one is the whole swing of an input that acts linearly.
"""

from typing import NamedTuple

import numpy as np

from tbmor.analysis.simulation.time_grids import why_not_searchable
from tbmor.analysis.stability.frozen import drives
from tbmor.analysis.worst_case.signals import largest_in_group, parameter_groups
from tbmor.automatic.measure import HOPELESS
from tbmor.automatic.points import Points, Sampled, combine, norms
from tbmor.automatic.ranged.signal_sets import Snapshots, finite, noise_of
from tbmor.engines.team import Team
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SWING = 2.0  # a drive is a whole swing of an input, and an error in time belongs to half of one


class FrozenResponses(NamedTuple):
    """The surrogate's, with the axes: point, output, drive."""

    model: BilinearSystem
    points: Points
    drives: Array  # by point, channel and drive; a last channel stands for the initial state
    H: Array
    scales: Array  # of the errors
    ceilings: Array  # of those scales, by output: what an absolute tolerance allows

    def errors_of(self, model: BilinearSystem, team: Team) -> Array:
        """Another model's. Where a response exceeds the full scale, at a resonance or under a
        drift, the error is relative to the response itself. Collective.
        """
        with np.errstate(all="ignore"):
            other = _sampled(model, self.points, team, adjoints=False)
            gaps = abs(_responses(other, self.drives) - self.H)
            errors = gaps / np.maximum(self.scales, np.minimum(abs(self.H), self.ceilings))
        return np.nan_to_num(errors, nan=HOPELESS).clip(max=HOPELESS)

    def snapshots(self, box: InputRange, size: float | None, team: Team) -> Snapshots:
        """The states and the adjoint states, as instants of one signal. Collective.

        They are solved for here, and not kept. Only the Gramians need them, and a field has an
        adjoint state for each of its hundreds of observed states.

        Args:
            box: The range.
            size: Of the states; by default the largest at each value of the parameters.
        """
        points = self.points
        with np.errstate(all="ignore"):
            sampled = _sampled(self.model, points, team, adjoints=True)
        # Each side takes half of the excess of a response over its scale.
        excess = np.sqrt(np.maximum(abs(self.H) / self.scales, 1).max(axis=(1, 2)))[:, None, None]
        X = finite(sampled.X @ self.drives / excess)
        Z = finite(sampled.Z / self.scales.min(axis=2)[:, None] / excess)
        sizes = (
            size or _largest_by_parameters(norms(X).max(axis=1) + TINY, points, box)[:, None, None]
        )
        return Snapshots(
            states=_as_instants(X / sizes),
            adjoints=_as_instants(Z * sizes),
            rates=abs(points.s).repeat(Z.shape[2]),
        )


def run_frozen(
    model: BilinearSystem, box: InputRange, points: Points, scales: Array | None, team: Team
) -> FrozenResponses:
    """The surrogate's frozen responses. Collective.

    Args:
        scales: Of errors in time, by point and output. A model that has no form in time has none,
            and its largest responses at each value of the parameters stand in.
    """
    assert points.u is not None
    by_channel = np.array([drives(model, box, u) for u in points.u])
    of_initial_state = np.zeros_like(by_channel[:, :1])
    of_initial_state[:, :, 0] = 1
    all_drives = np.concatenate([by_channel, of_initial_state], axis=1)
    with np.errstate(all="ignore"):
        sampled = _sampled(model, points, team, adjoints=False)
        H = _responses(sampled, all_drives)
    if scales is None:
        noise = noise_of(model)[:, None] * norms(sampled.X @ all_drives)[:, None]
        own_scales = _scales_from_peaks(np.fmax(finite(abs(H)), noise), points, box)
    else:
        own_scales = _SWING * scales[:, :, None].clip(max=HOPELESS)  # the surrogate may blow up
    ceilings = _SWING * box.scales.of(np.full(model.p, np.inf))[:, None]
    return FrozenResponses(model, points, all_drives, H, own_scales, ceilings)


def _scales_from_peaks(sizes: Array, points: Points, box: InputRange) -> Array:
    if not np.any(box.separate):  # or else each drive counts by its own response
        sizes = sizes.max(axis=2, keepdims=True)
    peaks = _largest_by_parameters(sizes.clip(TINY), points, box).swapaxes(1, 2)
    return box.scales.of(box.scales.pooled(peaks)).swapaxes(1, 2)


def _largest_by_parameters(values: Array, points: Points, box: InputRange) -> Array:
    return largest_in_group(values, parameter_groups(np.array(points.u)[:, None], box))


def _initial_state(model: BilinearSystem) -> Array:
    return np.zeros(model.n) if model.x0 is None or why_not_searchable(model) else model.x0


def _sampled(model: BilinearSystem, points: Points, team: Team, *, adjoints: bool) -> Sampled:
    """With (K_u(s) − K_u(0)) x0 as a further load."""
    x0 = _initial_state(model)
    loads = np.zeros((len(points), model.n, 1), complex)
    if x0.any():
        factors, terms = points.frozen(model)
        weights = factors * (points.weights(terms) - [t.weight(0) for t in terms])
        loads = combine(weights, [t.matrix for t in terms], loads + x0[:, None])
    return Sampled(model, points, team, loads=loads, adjoints=adjoints)


def _responses(sampled: Sampled, drives: Array) -> Array:
    moved = sampled.X[:, :, -1:] - _initial_state(sampled.system)[:, None]
    return np.concatenate([sampled.G1, sampled.C @ moved], axis=2) @ drives


def _as_instants(stack: Array) -> Array:
    return stack.swapaxes(1, 2).reshape(-1, 1, stack.shape[1])
