"""The scales that the errors of G1 and G2 are divided by, entry by entry.

For a tolerance every channel of G1 counts by its own size. G2 counts by its norm, in units that
give each input and output of G1 the same peak, and each N_j the same norm.

For an order alone both count by their norms in the user's own units, so that the result is the best
by ``err_G1`` and ``err_G2``. But if those units are far apart, they count in ones that give each
column of X and of Z the same size.
"""

from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.channels import FLOOR, NOISE, SHIFT, Channels, rounding_level
from tbmor.analysis.frequency.response import spectral_norms
from tbmor.automatic.band import levels
from tbmor.automatic.band.fading import Fading, StepPeaks, fading_of
from tbmor.automatic.points import Sampled, norms
from tbmor.systems.matrices import TINY, Array

_ALIKE = 1e4  # units that differ by less hide no channel for good


class Factors(NamedTuple):
    """A size for each row and for each column of a matrix, or of each matrix in a stack."""

    rows: Array
    columns: Array


class BandScales:
    """The peaks of a model's response, and the scales that follow from them on any grid.

    Args:
        sampled: The model, best on a grid that resolves it.
        tolerance: None if only an order is asked for.
        steps: The sizes of its step responses, if those are promised too.

    Attributes:
        units_are_alike: Whether the user's units may be taken as they are.
        zero_channels: Marks those that cannot be told from zero, though their input has a load.
        zero_outputs: The same for outputs, though their row of C is not.
        fading: With ``steps``, where each channel has faded.
    """

    def __init__(
        self, sampled: Sampled, tolerance: float | None, steps: StepPeaks | None = None
    ) -> None:
        self._by_channel = tolerance is not None
        self._rounding = rounding_level(tolerance)
        outputs = norms(sampled.Z).max(axis=0).clip(TINY)
        inputs = norms(sampled.X).max(axis=0).clip(TINY)
        factors = levels.sizes_of_factors(sampled)
        channels = Channels(sampled.G1, NOISE * factors, self._rounding * factors, outputs, inputs)
        self._channels = channels
        self.zero_channels = ~channels.live & sampled.B.any(axis=(0, 1))
        self.zero_outputs = ~channels.live.any(axis=1) & (outputs > TINY)
        self.fading: Fading | None = None
        if steps is not None:
            self.fading = fading_of(sampled, channels.peaks, steps)

        self._G1_units = Factors(outputs, inputs)
        self.units_are_alike = _are_alike(outputs) and _are_alike(inputs)
        if not sampled.system.linear:
            everywhere = np.arange(len(sampled.points))
            loads = levels.second_load_bounds(sampled, everywhere).max(axis=0).clip(TINY)
            loads = loads.reshape(-1, len(inputs))  # by bilinear input, and by input
            rows, columns = channels.units if self._by_channel else self._G1_units
            self._G2_units = Factors(rows, (loads * columns / inputs).ravel())
            self.units_are_alike = self.units_are_alike and _are_alike(loads.max(axis=1))

    def of_G1(self, sampled: Sampled) -> Array:
        """The scales of G1 at any points, with its axes."""
        return self._of_G1(sampled, abs(sampled.G1))

    def of_G1_on_grid(self, sampled: Sampled) -> Array:
        """The same on a fine grid, where a point also answers for the dips beside it."""
        dips = _dips_beside(sampled.G1, sampled.points.omegas)
        return self._of_G1(sampled, np.fmin(abs(sampled.G1), dips))

    def floored(self, sampled: Sampled) -> Array:
        """Marks the points at which a floor stands in for the size of the response."""
        below = abs(sampled.G1) < self._floors(sampled)
        if self._by_channel:
            return (below & self._channels.live).any(axis=(1, 2))
        return below.all(axis=(1, 2))

    def of_G2(self, G2: Array, Z: Array, load_bounds: Array) -> Array:
        """The scales of G2, with its axes.

        Args:
            G2: From :func:`levels.second_level`.
            Z: The adjoint states at its second points.
            load_bounds: :func:`levels.second_load_bounds` at its first points.
        """
        factors = Factors(norms(Z)[:, None], load_bounds[None])
        scales = self._by_norm(levels.swap_middle(G2), factors, self._G2_units)
        return np.ascontiguousarray(levels.swap_middle(scales))

    def _of_G1(self, sampled: Sampled, sizes: Array) -> Array:
        if not self._by_channel:
            factors = Factors(levels.output_norms(sampled), norms(sampled.X))
            sizes = self._by_norm(sampled.G1, factors, self._G1_units)
        scales = np.fmax(sizes, self._floors(sampled))
        if self.fading is None:
            return scales
        return np.fmax(scales, self.fading.least_scales(abs(sampled.points.s)))

    def _floors(self, sampled: Sampled) -> Array:
        """For each entry of G1; docs/units.md has the three kinds."""
        rounding = self._channels.bounded(self._rounding * levels.sizes_of_factors(sampled))
        floors = np.fmax(rounding, SHIFT * abs(levels.slopes(sampled)))
        if self._by_channel:
            return self._channels.floors(sampled.G1, floors)
        return floors

    def _by_norm(self, G: Array, factors: Factors, units: Factors) -> Array:
        """Scales for a stack G whose matrices count as wholes.

        Args:
            G: Each of its matrices is a product of two.
            factors: The norms of the rows of the left one, and of the columns of the right one.
            units: Sizes of the rows and the columns that even them out.
        """
        if not self.units_are_alike:
            return _norms_in(units, G, factors, self._rounding)
        users_units = Factors(np.ones(len(units.rows)), np.ones(len(units.columns)))
        as_given = _norms_in(users_units, G, factors, FLOOR)
        if not self._by_channel:
            return as_given
        return np.minimum(as_given, _norms_in(units, G, factors, self._rounding))


def separable(scales: Array) -> Factors:
    """For a stack of scales: sizes of the rows and of the columns, whose products are near them."""
    logarithms = np.log(scales)
    half_mean = logarithms.mean(axis=(1, 2))[:, None] / 2
    rows = np.exp(logarithms.mean(axis=2) - half_mean)
    columns = np.exp(logarithms.mean(axis=1) - half_mean)
    return Factors(rows, columns)


def _norms_in(units: Factors, G: Array, factors: Factors, rounding: float) -> Array:
    """The norm of each matrix in these units, at least its rounding, times each entry's unit."""
    entry_units = np.outer(units.rows, units.columns)
    left = (factors.rows / units.rows).max(axis=-1)
    right = (factors.columns / units.columns).max(axis=-1)
    sizes = np.maximum(spectral_norms(G / entry_units), rounding * left * right)
    return (sizes[..., None, None] * entry_units).clip(TINY)


def _are_alike(sizes: Array) -> bool:
    return bool(sizes.max() <= _ALIKE * sizes[sizes > TINY].min(initial=np.inf))


def _dips_beside(G: Array, omegas: Array) -> Array:
    """For each entry: how near to zero the lines to its two neighbours pass between their ends."""
    start = G[:-1]
    step = np.diff(G, axis=0)
    with np.errstate(all="ignore"):
        nearest = -(start / step).real  # as a share of the step
    on_one_side = (omegas[:-1] * omegas[1:] > 0)[:, None, None]
    between = (nearest > 0) & (nearest < 1) & on_one_side
    dips = np.where(between, abs(start + np.where(between, nearest, 0) * step), np.inf)
    dips = np.pad(dips, ((1, 1), (0, 0), (0, 0)), constant_values=np.inf)
    return np.fmin(dips[:-1], dips[1:])
