"""Random signals in a range of inputs, and the full scale that responses to signals show."""

import numpy as np

from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import ErrorScales, InputRange, padded
from tbmor.systems.system import BilinearSystem

SILENCE = 1e-9  # of ‖C‖·‖x‖: an output that swings by less may be only the states' rounding
_RESOLUTION = 1e-6  # the lowest tolerance that an output which is zero should meet
_VALUES = 2  # of the bilinear inputs, in one set's segments of one length
_SWITCHING = (0.9, 0.4, 0.12)  # the chances of a switch at each segment, for the signals in turn


def random_signals(
    system: BilinearSystem,
    box: InputRange,
    schedule: Schedule,
    held: Array,
    count: int,
    generator: np.random.Generator,
) -> Array:
    """``count`` signals, or one for each separate input, for each row of parameters ``held``.

    Among those, in segments of one length, the bilinear inputs take only a few values, corners and
    inner points, since each costs a factorisation. The other inputs switch between their ends.
    """
    count, values = max(count, len(box.turns())), _VALUES
    levels = np.unique(schedule.lengths, return_inverse=True)[1]
    coupled, shape = ~box.held & bilinear_inputs(system), (len(held) * count, len(levels))

    def pool(size: int) -> Array:
        points, half = box.inner(size, generator), (size + 1) // 2
        points[:half] = np.resize(box.corners(half, generator, coupled), (half, system.m))
        return generator.permutation(points)

    pools = np.array([pool(len(held) * values) for _ in range(levels.max() + 1)])
    switches = generator.random(shape) < np.resize(_SWITCHING, shape[0])[:, None]
    rows = np.arange(shape[0])[:, None]
    since = rows, np.maximum.accumulate(switches * np.arange(shape[1]), axis=1)
    bilinear = pools[levels, rows // count * values + generator.integers(values, size=shape)[since]]
    linear = np.where(generator.random((*shape, system.m))[since] < 0.5, box.low, box.high)
    if np.any(box.separate):
        linear[:, 0] = box.high  # so that each signal shows which input is on
        linear *= np.tile(box.turns(count), (len(held), 1))[:, None]
    return np.where(box.held, held.repeat(count, 0)[:, None], np.where(coupled, bilinear, linear))


def extents(y: Array, start: Array) -> Array:
    """The largest |y|, ±Re y and ±Im y along the first axis and at the ``start``, as a last."""
    y = np.concatenate([y, start[None]])
    y = np.where(np.isfinite(y), y, np.nan)
    parts = (np.abs(y), y.real, -y.real, y.imag, -y.imag)
    return np.stack([np.fmax.reduce(x, axis=0, initial=-np.inf) for x in parts], axis=-1)


def parameter_groups(u: Array, box: InputRange) -> Array:
    """For each signal, the number of its value of the parameters, and of its separate input."""
    values = np.column_stack([u[:, :, box.naming].max(axis=1), np.zeros(len(u))])
    return np.unique(values, axis=0, return_inverse=True)[1].ravel()


def peaks_and_swings(extent: Array, groups: Array) -> tuple[Array, Array]:
    """By signal and output, over all signals of the same group."""
    merged = np.full(extent.shape, -np.inf)
    np.maximum.at(merged, groups, extent)
    peak, right, left, up, down = np.moveaxis(merged[groups], -1, 0)
    return peak.clip(0), np.maximum(right + left, up + down).clip(0)


def full_scales(peaks: Array, swings: Array, silence: Array | float, scales: ErrorScales) -> Array:
    """The smaller of the two, so that an offset does not count, as the ``scales`` limit it. An
    output that swings by less than its ``silence`` is constant: it counts by its peak, or by a size
    at which that is negligible.
    """
    peaks, swings = scales.pooled(peaks), scales.pooled(swings)
    silence = padded(silence, peaks.shape[-1])
    constant = np.maximum(peaks, silence / _RESOLUTION)
    return scales.of(np.where(swings < silence, constant, np.minimum(peaks, swings))).clip(1e-290)
