"""What an error in time is divided by: the full scale that responses to signals show."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.worst_case.signals import largest_in_group, parameter_groups
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.ranges import ErrorScales, InputRange, padded

NOISE = 1e-9  # of ‖C‖·‖x‖: an output that swings by less may be only the states' rounding
_RESOLUTION = 1e-6  # the lowest tolerance that an output which is zero should meet
_LEAST_LEFT = 0.1  # of a scale, after the error of the full model itself has been taken off


def extents(y: Array, start: Array) -> Array:
    """By signal and output, with a last axis of five: the largest |y|, Re y, −Re y, Im y and −Im y
    over the segments of a response and its ``start``.
    """
    y = np.concatenate([y, start[None]])
    y = np.where(np.isfinite(y), y, np.nan)
    parts = (np.abs(y), y.real, -y.real, y.imag, -y.imag)
    return np.stack([np.fmax.reduce(x, axis=0, initial=-np.inf) for x in parts], axis=-1)


class Sizes(NamedTuple):
    """Of each output, by signal: over all signals that have the same parameters."""

    peaks: Array  # the largest moduli
    swings: Array  # from the lowest value to the highest


class Gauge(NamedTuple):
    """The rule that turns the outputs' sizes into the scales of their errors.

    Attributes:
        box: The range. Its ``scales`` hold an absolute tolerance, and say which outputs are states.
        noise: For each output, the swing below which it may be only the states' rounding.
        reserved: For each output, the part of its scale that the full model's own error takes.
    """

    box: InputRange
    noise: Array | float = 0.0
    reserved: Array | float = 0.0

    def sizes(self, u: Array, reached: Array) -> Sizes:
        """From the :func:`extents` that these signals have ``reached``."""
        merged = largest_in_group(reached, parameter_groups(u, self.box))
        peak, right, left, up, down = np.moveaxis(merged, -1, 0)
        return Sizes(peak.clip(0), np.maximum(right + left, up + down).clip(0))

    def full_scales(self, sizes: Sizes) -> Array:
        """The smaller of the peak and the swing, so that an offset does not count. An output that
        swings by less than its noise is constant: it counts by its peak, or by a size against which
        the noise is negligible. The states of a field share the largest of their scales.
        """
        peaks = self.box.scales.pooled(sizes.peaks)
        swings = self.box.scales.pooled(sizes.swings)
        noise = padded(self.noise, peaks.shape[-1])
        of_constant = np.maximum(peaks, noise / _RESOLUTION)
        return np.where(self.is_constant(sizes), of_constant, np.minimum(peaks, swings)).clip(TINY)

    def is_constant(self, sizes: Sizes) -> Array:
        swings = self.box.scales.pooled(sizes.swings)
        return swings < padded(self.noise, swings.shape[-1])

    def scales(self, sizes: Sizes) -> Array:
        """What errors are divided by, before they are compared with the tolerance."""
        full_scales = self.full_scales(sizes)
        reserved = np.where(self._overspent(full_scales), 0.0, self._reserved(full_scales))
        return self.box.scales.of(full_scales, reserved).clip(TINY)

    def overspent(self, sizes: Sizes) -> Array:
        """Marks the outputs whose reserve would leave next to nothing. It is not taken off."""
        return self._overspent(self.full_scales(sizes))

    def _overspent(self, full_scales: Array) -> Array:
        return self._reserved(full_scales) > (1 - _LEAST_LEFT) * self.box.scales.own(full_scales)

    def _reserved(self, full_scales: Array) -> Array:
        return padded(self.reserved, full_scales.shape[-1])

    def with_scales(self, scales: ErrorScales) -> "Gauge":
        return self._replace(box=replace(self.box, scales=scales))
