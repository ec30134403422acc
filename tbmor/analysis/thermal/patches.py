"""Dividing a radiating surface into patches, each of which has nearly one temperature.

The division is a list of cuts. A cut (patch, axis, position) makes a new patch of the facets of an
earlier one whose centres lie beyond that position on that axis. The whole surface is patch 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.systems.matrices import Array, Sparse

MOST_PATCHES = 200  # of one surface; each is an output that is fed back, and a load
PATCHES_WITHOUT_A_STUDY = 32
_SAME_PLACE = 1e-6  # of a patch's extent: centres that are nearer on an axis are not cut apart
_DIGITS = 6  # of a gain, so that rounding does not decide between the cuts of a symmetric part


class Cut(NamedTuple):
    patch: int
    axis: int
    position: float


class Tree(NamedTuple):
    """Cuts in the order of their use: any first few of them are a good division too.

    Attributes:
        cuts: Each takes the most from the variance that those before it have left.
        variances: What is left within the patches, times their areas, after 0, 1, 2, … cuts.
    """

    cuts: list[Cut]
    variances: Array


def patch_numbers(centres: Array, cuts: Sequence[Sequence[float]]) -> Array:
    """The patch of each facet."""
    numbers = np.zeros(len(centres), int)
    for new, (patch, axis, position) in enumerate(cuts, 1):
        numbers[(numbers == patch) & (centres[:, int(axis)] > position)] = new
    return numbers


def patch_rows(facet_rows: Sparse, numbers: Array) -> Sparse:
    """For each patch, the sum of its facets' rows."""
    facets = np.arange(len(numbers))
    return sp.csr_matrix((np.ones(len(numbers)), (numbers, facets))) @ facet_rows


def even_cuts(centres: Array, areas: Array, count: int) -> list[Cut]:
    """Up to ``count`` cuts into compact patches, for a surface whose temperatures are not known."""
    return grow_tree(centres, areas, centres, count).cuts


def grow_tree(centres: Array, areas: Array, values: Array, count: int) -> Tree:
    """Divide a surface so that the ``values`` vary little within each patch: a regression tree.

    Args:
        centres: Of the facets.
        areas: Of the facets.
        values: A row for each facet, such as its temperatures under several loads.
        count: The most cuts to make.
    """
    members = [np.arange(len(centres))]
    offers = [_best_cut(0, centres, areas, values)]
    deviations = values - np.average(values, axis=0, weights=areas)
    left = [float(areas @ (deviations**2).sum(axis=1))]
    cuts: list[Cut] = []
    while len(cuts) < count:
        gain, cut = max(offers, key=lambda offer: offer[0])
        if gain < 0:
            break
        cuts.append(cut)
        left.append(max(left[-1] - gain, 0.0))
        beyond = centres[members[cut.patch], cut.axis] > cut.position
        members.append(members[cut.patch][beyond])
        members[cut.patch] = members[cut.patch][~beyond]
        offers.append(offers[cut.patch])
        for patch in (cut.patch, len(cuts)):
            own = members[patch]
            offers[patch] = _best_cut(patch, centres[own], areas[own], values[own])
    return Tree(cuts, np.array(left))


def _best_cut(patch: int, centres: Array, areas: Array, values: Array) -> tuple[float, Cut]:
    """With what it gains, which is negative if the patch cannot be cut."""
    best = -1.0, Cut(patch, 0, 0.0)
    deviations = areas[:, None] * (values - np.average(values, axis=0, weights=areas))
    for axis, coordinates in enumerate(centres.T):
        order = np.argsort(coordinates, kind="stable")
        steps = np.diff(coordinates[order])
        possible = np.flatnonzero(steps > _SAME_PLACE * np.ptp(centres, axis=0).max())
        if not len(possible):
            continue
        before = np.cumsum(areas[order])[possible]
        moments = (np.cumsum(deviations[order], axis=0)[possible] ** 2).sum(axis=1)
        gains = moments * (1 / before + 1 / (areas.sum() - before))
        k = int(np.argmax(gains >= (1 - 10.0**-_DIGITS) * gains.max()))
        gain = float(f"{gains[k]:.{_DIGITS}g}")
        if gain > best[0]:
            position = coordinates[order[possible[k]]] + steps[possible[k]] / 2
            best = gain, Cut(patch, axis, float(position))
    return best
