"""Grids of frequencies that resolve a small model's response."""

import math

import numpy as np

from tbmor.analysis.frequency.channels import DEPTH, FLOOR, SHIFT
from tbmor.analysis.frequency.response import both_signs
from tbmor.analysis.rates.study import Rates
from tbmor.automatic.band.levels import sizes_of_factors
from tbmor.automatic.band.tuning import BandTuning, GridTuning
from tbmor.automatic.points import Sampled
from tbmor.engines.team import Team
from tbmor.systems.matrices import TINY, Array

_NARROWEST = 3 * SHIFT  # relative; the middle of a narrower interval may be an undamped pole
_FINE = 0.1  # relative; between closer neighbours, as at a resonance, single channels do not count
_TURN = 0.25  # the weight of one channel's bend, whose phase then moves by under 0.7 a point


def extent(rates: Rates, tuning: BandTuning) -> tuple[float, float]:
    """The lowest and the highest frequency that count.

    Steps take everything from rest to the first instant. A model with a pole at the origin has no
    rest, and drifts on while its resonances ring.
    """
    if rates.instant is None:
        return rates.band
    share = tuning.steps.drift if rates.at_origin else tuning.steps.rest
    return share * rates.low, rates.instant


def first_grid(rates: Rates, resonant: Array, real: bool, tuning: BandTuning) -> Array:
    """Log-spaced frequencies over the :func:`extent`, and the first ``resonant`` ones.

    Args:
        rates: Between their ``low`` and ``top`` the grid is dense.
        resonant: Frequencies beside resonances, sharpest first.
        real: Whether the model is real. Otherwise the grid has both signs.
        tuning: The numbers of frequencies.
    """
    grid = tuning.grid
    low, top = rates.response_band
    count = int(np.clip(grid.per_decade * np.log10(top / low) + 1, grid.fewest, grid.most // 4))
    lowest, highest = extent(rates, tuning)
    stretches = [
        _log_spaced(lowest, low, grid.per_decade_beyond),
        np.geomspace(low, top, count),
        _log_spaced(top, rates.top, grid.per_decade),
        _log_spaced(rates.top, highest, grid.per_decade_beyond),
    ]
    return np.union1d(both_signs(np.concatenate(stretches), real), resonant[: grid.most // 2])


def refined(sampled: Sampled, team: Team, tuning: GridTuning, *, by_channel: bool) -> Sampled:
    """The model on a grid whose intervals have been halved until G1 bends little. Collective.

    A fading channel turns quickly while it is small, which shows only ``by_channel``.
    """
    while True:
        further = team.broadcast(_where_it_bends(sampled, tuning, by_channel=by_channel))
        if not len(further):
            return sampled
        sampled = sampled.at_frequencies(np.union1d(sampled.points.omegas, further))


def halved(omegas: Array) -> Array:
    """The grid with a point in the middle of each interval."""
    return np.union1d(omegas, _middles(omegas)[_may_be_halved(omegas)])


def within(band: tuple[float, float], omegas: Array) -> Array:
    """Marks the frequencies, of either sign, that lie in a band."""
    return (band[0] <= abs(omegas)) & (abs(omegas) <= band[1])


def thinned(count: int, most: int) -> Array:
    """The indices of at ``most`` so many of ``count`` points, evenly spread from end to end."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _log_spaced(low: float, high: float, per_decade: float) -> Array:
    return np.geomspace(low, high, math.ceil(per_decade * math.log10(high / low)) + 1)


def _may_be_halved(omegas: Array) -> Array:
    return abs(np.diff(np.log(abs(omegas)))) > _NARROWEST


def _middles(omegas: Array) -> Array:
    """Geometric means of neighbours. The gap between the two signs repeats its lower end."""
    low = omegas[:-1]
    product = low * omegas[1:]
    return np.where(product > 0, np.sign(low) * np.sqrt(abs(product)), low)


def _where_it_bends(sampled: Sampled, tuning: GridTuning, *, by_channel: bool) -> Array:
    """The middles of the intervals beside a point at which G1 bends too much, the worst first."""
    omegas = sampled.points.omegas
    if len(omegas) < 3:
        return np.zeros(0)
    at_points = np.pad(_bends(sampled, by_channel=by_channel), 1)
    in_intervals = np.maximum(at_points[:-1], at_points[1:])
    in_intervals[~_may_be_halved(omegas)] = 0
    room = max(tuning.most - len(omegas), 0)
    count = min(np.count_nonzero(in_intervals > tuning.bend), room)
    return _middles(omegas)[np.argsort(-in_intervals)[:count]]


def _bends(sampled: Sampled, *, by_channel: bool) -> Array:
    """At each inner point: how far the direction of G1, and the logarithm of its size, lie from
    the line between the neighbours. Each channel counts against its peak, so no unit hides one.
    """
    omegas = sampled.points.omegas
    G = np.nan_to_num(sampled.G1).reshape(len(omegas), -1)
    floors = np.nan_to_num(FLOOR * sizes_of_factors(sampled)).reshape(G.shape)
    peaks = np.maximum(abs(G), floors).max(axis=0).clip(TINY)
    G = G / peaks
    floors = floors / peaks
    sizes = np.maximum(np.linalg.norm(G, axis=1), floors.max(axis=1)).clip(TINY)
    shapes = np.column_stack([G / sizes[:, None], np.log(sizes)])
    with np.errstate(all="ignore"):
        bends = np.linalg.norm(_off_the_line(shapes, omegas), axis=1)
        if by_channel:
            phases = G / np.maximum(abs(G), floors.clip(DEPTH))
            turns = _TURN * abs(_off_the_line(phases, omegas)).max(axis=1)
            coarse = abs(np.log(abs(omegas[2:] / omegas[:-2]))) > _FINE
            bends[coarse] = np.maximum(bends, turns)[coarse]
    on_one_side = omegas[:-2] * omegas[2:] > 0
    return np.where(on_one_side, np.nan_to_num(bends), 0)


def _off_the_line(rows: Array, omegas: Array) -> Array:
    """Each inner row, less what its two neighbours interpolate in log ω."""
    x = np.log(abs(omegas))
    share = ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))[:, None]
    return rows[1:-1] - (1 - share) * rows[:-2] - share * rows[2:]
