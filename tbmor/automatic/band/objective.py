"""Smooth stand-ins for the largest error, which a descent can lower.

The largest of some errors e_i is smoothed to (mean of e_i⁸)^(1/8). Each objective takes the errors
of G1 and, unless the model is linear, those of G2: see :attr:`Misfit.frobenius`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tbmor.systems.matrices import Array

_POWER = 8


class Smoothed(NamedTuple):
    """The logarithm of a smoothed error, and its derivatives."""

    value: float
    sensitivities: list[Array]  # for each e_i: the derivative in e_i, over e_i


Objective = Callable[[list[Array]], Smoothed]


def common_error(errors: list[Array]) -> Smoothed:
    """The errors of G1 and G2 count as one set, as a tolerance for both needs."""
    peak = max(level.max() for level in errors)
    powers = [(level / peak) ** _POWER / (level.size * len(errors)) for level in errors]
    mean = sum(power.sum() for power in powers)
    sensitivities = [power / (mean * level**2) for power, level in zip(powers, errors, strict=True)]
    return Smoothed(float(np.log(peak) + np.log(mean) / _POWER), sensitivities)


def mean_of_levels(errors: list[Array]) -> Smoothed:
    """The logarithms of the two errors are averaged, with half as much weight on that of G1. It is
    quadratic in the error of the states, and would otherwise take the whole effort.
    """
    shares = [1.0] if len(errors) == 1 else [1 / 3, 2 / 3]
    value = 0.0
    sensitivities = []
    for share, level in zip(shares, errors, strict=True):
        own = common_error([level])
        value += share * own.value
        sensitivities.append(share * own.sensitivities[0])
    return Smoothed(value, sensitivities)
