"""Random signals in a range of inputs. Signals have the axes: signal, segment, channel."""

import numpy as np

from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_VALUES = 2  # of the bilinear inputs, in one set's segments of one length
# The segments in which the bilinear inputs of a ringing model switch, for the signals in turn.
_SWITCHED_SEGMENTS = (32, 32, 256, 256)
_SWITCHING = (0.9, 0.4, 0.12)  # the chances of a switch at each segment, for the signals in turn


def random_sets(
    system: BilinearSystem,
    box: InputRange,
    schedule: Schedule,
    parameters: Array,
    size: int,
    generator: np.random.Generator,
) -> list[Array]:
    """A set of signals for each row of ``parameters``.

    A set has ``size`` signals, or one for each separate input if that is more. In its segments of
    one length the bilinear inputs take only a few values, corners and inner points, since each
    costs a factorisation. The other inputs switch between their ends.

    Where the model rings for long, the bilinear inputs switch only in the last segments, and in the
    first ones if there is an initial state. Elsewhere they are all low in every second signal, and
    all high in the others. That is far cheaper, and lets the resonances build up.
    """
    size = max(size, len(box.turns()))
    count = len(parameters) * size
    bilinear = ~box.is_parameter & bilinear_inputs(system)
    lengths, length_numbers = np.unique(schedule.lengths, return_inverse=True)
    pools = np.array([_pool(box, bilinear, len(parameters) * _VALUES, generator) for _ in lengths])

    # A segment without a switch repeats the choices of the last segment that had one.
    shape = count, len(schedule)
    switches = generator.random(shape) < np.resize(_SWITCHING, count)[:, None]
    signals = np.arange(count)[:, None]
    last_switch = np.maximum.accumulate(switches * np.arange(len(schedule)), axis=1)
    choices = generator.integers(_VALUES, size=shape)[signals, last_switch]
    coins = generator.random((*shape, system.m))[signals, last_switch]

    from_pools = pools[length_numbers, signals // size * _VALUES + choices]
    if schedule.rings_long:
        for i, switched in enumerate(np.resize(_SWITCHED_SEGMENTS, count)):
            first_held = switched if system.initial else 0
            from_pools[i, first_held:-switched] = box.high if i % 2 else box.low
    from_ends = np.where(coins < 0.5, box.low, box.high)
    if np.any(box.separate):
        from_ends[:, 0] = box.high  # so that each signal shows which input is on
        from_ends *= np.tile(box.turns(size), (len(parameters), 1))[:, None]
    u = np.where(bilinear, from_pools, from_ends)
    u = np.where(box.is_parameter, parameters.repeat(size, axis=0)[:, None], u)
    return np.split(u, len(parameters))


def _pool(box: InputRange, bilinear: Array, size: int, generator: np.random.Generator) -> Array:
    """Points of the range in random order, of which half are corners."""
    points = box.inner(size, generator)
    half = (size + 1) // 2
    points[:half] = np.resize(box.corners(half, generator, bilinear), points[:half].shape)
    return generator.permutation(points)


def parameter_groups(u: Array, box: InputRange) -> Array:
    """A number for each signal. Those with the same parameters, and the same separate input on,
    have the same number, and share their full scales.
    """
    values = np.column_stack([u[:, :, box.naming].max(axis=1), np.zeros(len(u))])
    return np.unique(values, axis=0, return_inverse=True)[1].ravel()


def largest_in_group(values: Array, groups: Array) -> Array:
    """For each row, the largest values of all rows in its group."""
    largest = np.full(values.shape, -np.inf)
    np.maximum.at(largest, groups, values)
    return largest[groups]
