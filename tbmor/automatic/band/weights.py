"""The scales that the errors of G1 and G2 are divided by, entry by entry.

For a tolerance every channel of G1 counts by its own size. G2 counts by its norm, in units that
give each input and output of G1 the same peak, and each N_j the same norm.

For an order alone both count by their norms in the user's own units, so that the result is the best
by ``err_G1`` and ``err_G2``. But if those units are far apart, they count in ones that give each
column of X and of Z the same size.
"""

import numpy as np

from tbmor.analysis.frequency import channels
from tbmor.analysis.frequency.channels import TINY
from tbmor.analysis.frequency.response import spectral_norms
from tbmor.automatic.points import Sampled, norms
from tbmor.systems.matrices import Array

_MILD = 1e4  # units that differ by less hide no channel for good


class Weights:
    """The peaks of a model on a grid that resolves it, and the scales that follow on any grid."""

    def __init__(self, sampled: Sampled, tolerance: float | None) -> None:
        self.by_channel, self._level = bool(tolerance), channels.rounding_level(tolerance)
        outputs, inputs = (norms(x).max(axis=0).clip(TINY) for x in (sampled.Z, sampled.X))
        noise, floors = map(sampled.floors, (channels.NOISE, self._level))
        self._channels = channels.Channels(sampled.G1, noise, floors, outputs, inputs)
        self.idle = ~self._channels.live & sampled.B.any(axis=(0, 1))  # zero, though it has a load
        self.silent = ~self._channels.live.any(axis=1) & (outputs > TINY)  # all of an output
        self._units, sides = [(outputs, inputs)], [outputs, inputs]
        if not sampled.system.linear:
            loads = sampled.Y_bounds(np.arange(len(sampled.points))).max(axis=0).clip(TINY)
            sides.append(loads.reshape(-1, len(inputs)).max(axis=1))
            rows, columns = self._channels.units if tolerance else (outputs, inputs)
            self._units.append((rows, (loads.reshape(-1, len(inputs)) * columns / inputs).ravel()))
        self.mild = all(x.max() <= _MILD * x[x > TINY].min(initial=np.inf) for x in sides)

    def _by_norm(self, level: int, G: Array, left: Array, right: Array) -> Array:
        """For a stack G, and the norms of the rows and the columns of its two factors."""

        def norm(rows: Array, columns: Array, rounding: float = self._level) -> Array:
            units = np.outer(rows, columns)
            floor = rounding * (left / rows).max(axis=-1) * (right / columns).max(axis=-1)
            return np.maximum(spectral_norms(G / units), floor)[..., None, None] * units

        rows, columns = self._units[level]
        if not self.mild:
            return norm(rows, columns).clip(TINY)
        own = norm(np.ones(len(rows)), np.ones(len(columns)), channels.FLOOR)
        return (np.minimum(own, norm(rows, columns)) if self.by_channel else own).clip(TINY)

    def first(self, sampled: Sampled, resolved: bool) -> tuple[Array, Array]:
        """The scales of G1, and where a floor stands in for a channel's size.

        On a ``resolved`` grid, a point also answers for the dips between it and its neighbours.
        """
        G, sizes = sampled.G1, np.abs(sampled.G1)
        floors = self._channels.bounded(sampled.floors(self._level))
        floors = np.fmax(floors, channels.SHIFT * np.abs(sampled.slopes))
        if not self.by_channel:
            whole = self._by_norm(0, G, norms(sampled.loads[1]), norms(sampled.X))
            return np.fmax(whole, floors), (sizes < floors).all(axis=(1, 2))
        floors = self._channels.floors(G, floors)
        floored = ((sizes < floors) & self._channels.live).any(axis=(1, 2))
        if resolved and len(G) > 1:
            dips = np.pad(
                _nearest_to_zero(G, sampled.points.omegas), ((1, 1), (0, 0), (0, 0)), "edge"
            )
            sizes = np.fmin(sizes, np.fmin(dips[:-1], dips[1:]))
        return np.fmax(sizes, floors), floored

    def second(self, sampled: Sampled, first: Array, Z: Array, G2: Array) -> Array:
        """The scales of G2, with its axes."""
        left, right = norms(Z)[:, None], sampled.Y_bounds(first)[None]
        return np.ascontiguousarray(
            self._by_norm(1, G2.transpose(0, 2, 1, 3), left, right).transpose(0, 2, 1, 3)
        )


def separable(scales: Array) -> tuple[Array, Array]:
    """For a stack of scales: sizes of the rows and of the columns, whose products are near them."""
    logarithms = np.log(scales)
    half = logarithms.mean(axis=(1, 2))[:, None] / 2
    return np.exp(logarithms.mean(axis=2) - half), np.exp(logarithms.mean(axis=1) - half)


def _nearest_to_zero(G: Array, omegas: Array) -> Array:
    """On the line between neighbours; infinite if that is at an end, or across the two signs."""
    start, step = G[:-1], np.diff(G, axis=0)
    with np.errstate(all="ignore"):
        share = -(start / step).real
    inside = (share > 0) & (share < 1) & (omegas[:-1] * omegas[1:] > 0)[:, None, None]
    return np.where(inside, np.abs(start + np.where(inside, share, 0) * step), np.inf)
