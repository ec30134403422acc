"""The constant inputs under which a heat model is studied."""

import numpy as np

from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange

_MOST_FILM_SETTINGS = 6  # each needs factorisations of its own
_MOST_LOAD_SETTINGS = 48  # these share their factorisations
_MOST_PEAKS = 8
_RANDOM_FILM_SETTINGS = 3
_RANDOM_LOAD_SETTINGS = 24


def extreme_settings(
    box: InputRange, films: Array, warming: Array, generator: np.random.Generator
) -> list[Array]:
    """The hottest and the coldest corner, uneven ones between them, and the peaks of the laws.

    Args:
        box: The range of the inputs.
        films: Marks the inputs that change the model's matrix. The others are loads.
        warming: Marks the inputs that warm the part as they rise.
        generator: Chooses among the uneven corners, if there are too many.

    Returns:
        Groups of rows of channels. Within a group the ``films`` have one value.
    """
    hot = np.where(warming, box.high, box.low)
    cold = np.where(warming, box.low, box.high)

    def corners(among: Array, most: int) -> Array:
        singles = np.eye(len(hot), dtype=bool)[among & box.varying]
        uneven = np.vstack([np.where(singles, hot, cold), np.where(singles, cold, hot)])
        rows = np.vstack([hot, cold, generator.permutation(uneven)])
        firsts = np.unique(rows[:, among], axis=0, return_index=True)[1] if among.any() else [0]
        return rows[np.sort(firsts)[:most]]

    loads = corners(~films, _MOST_LOAD_SETTINGS)
    groups = [np.where(films, row, loads) for row in corners(films, _MOST_FILM_SETTINGS)]
    for peak in () if box.peaks is None else box.peaks[:_MOST_PEAKS]:
        groups.append(np.where(np.isnan(peak), np.array([hot, cold]), peak))
    return groups


def random_settings(box: InputRange, films: Array, generator: np.random.Generator) -> list[Array]:
    """Corners and inner points, in groups as :func:`extreme_settings` has them."""
    count = _RANDOM_FILM_SETTINGS if (films & box.varying).any() else 1
    loads = _RANDOM_FILM_SETTINGS * _RANDOM_LOAD_SETTINGS // count
    return [np.where(films, row, box.draw(loads, generator)) for row in box.draw(count, generator)]
