"""What a model's results ask of its outputs, as far as a few states of rest can tell.

A result such as a small difference of two temperatures needs them to be more accurate than their
own scales say, and so it needs faster rates too.
"""

from typing import NamedTuple

import numpy as np

from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.result_errors import full_scales_of_results, output_limits
from tbmor.systems.system import BilinearSystem


class Settled(NamedTuple):
    """Rows of channels and of outputs that a model does reach: at its start, at rest at a corner,
    and at rest with each switching input moved to its other end in turn.
    """

    u: Array
    y: Array


def settled(
    system: BilinearSystem, box: InputRange, corner: Array, start: Array, moved: Array
) -> Settled:
    """From the outputs at the ``start``, and a column for how far they have ``moved``: first on
    their way to rest, and then as each switching input goes from its low end to its high end.
    """
    at_rest = start + moved[:, 0]
    u = [corner, corner]
    y = [start, at_rest]
    bilinear = bilinear_inputs(system)
    for j, change in zip(np.flatnonzero(box.varying & ~box.is_parameter), moved.T[1:], strict=True):
        other = corner.copy()
        if not bilinear[j]:  # or the change would hold for the first instants only
            other[j] = box.high[j] if corner[j] < box.high[j] else box.low[j]
        u.append(other)
        y.append(at_rest + change * (other[j] - corner[j]) / (box.high[j] - box.low[j]))
    through = 0.0 if system.D is None else system.laws.complete(np.array(u)) @ system.D.T
    return Settled(np.array(u), (np.array(y) + through).real)


def limits_for_results(system: BilinearSystem, box: InputRange, known: list[Settled]) -> Array:
    """Limits on the outputs' scales: a column for each separate input, or one for all."""
    if not np.any(box.separate):
        u = np.concatenate([each.u for each in known])
        y = np.concatenate([each.y for each in known])
        return _limits(system, box, u, y)[:, None]
    u, y = known[0]
    pairs = [[0, 1], *([1, k] for k in range(2, len(u)))]
    return np.column_stack([_limits(system, box, u[pair], y[pair]) for pair in pairs])


def _limits(system: BilinearSystem, box: InputRange, u: Array, y: Array) -> Array:
    allowed = box.scales.of_results(full_scales_of_results(system, u, y))
    return output_limits(system, u, y, allowed)
