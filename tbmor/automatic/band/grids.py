"""Grids of frequencies that resolve a small model's response."""

import numpy as np

from tbmor.analysis.frequency.channels import DEPTH, SHIFT, TINY
from tbmor.analysis.frequency.response import both_signs
from tbmor.automatic.points import Points, Sampled
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_PER_DECADE = 8  # resolves a response whose poles are real
_POINTS = (40, 1200)  # the fewest and the most; the search solves at all for each candidate
_BEND = 0.05  # how far G1 may stray from the line between its neighbours


def resolve(
    system: BilinearSystem,
    band: tuple[float, float],
    peaks: Array,
    team: Team,
    real: bool,
    by_channel: bool,
) -> Sampled:
    """Sample a dense model on a grid that holds its ``peaks`` and its bends. Collective."""
    count = np.clip(_PER_DECADE * np.log10(band[1] / band[0]) + 1, _POINTS[0], _POINTS[1] // 4)
    omegas = np.union1d(both_signs(np.geomspace(*band, int(count)), real), peaks[: _POINTS[1] // 2])
    sampled = Sampled(system, Points(1j * omegas), team)
    while len(extra := team.broadcast(_where_it_bends(sampled, by_channel and not len(peaks)))):
        sampled = sampled.on(np.union1d(sampled.points.omegas, extra))
    return sampled


def halved(omegas: Array) -> Array:
    """The grid with a point in the middle of each interval."""
    return np.union1d(omegas, _middles(omegas)[_wide(omegas)])


def _wide(omegas: Array) -> Array:
    """Which intervals may be halved. The middle of a narrower one may be an undamped pole."""
    return np.abs(np.diff(np.log(np.abs(omegas)))) > 3 * SHIFT


def _middles(omegas: Array) -> Array:
    """Geometric means of neighbours. The gap between the two signs repeats its lower end."""
    low, high = omegas[:-1], omegas[1:]
    return np.where(low * high > 0, np.sign(low) * np.sqrt(np.abs(low * high)), low)


def _where_it_bends(sampled: Sampled, by_channel: bool) -> Array:
    """The middles of the intervals beside a point where G1's size or direction bends.

    A fading channel turns quickly while it is small, which shows only ``by_channel``.
    """
    omegas = sampled.points.omegas
    if len(omegas) < 3:
        return np.zeros(0)
    G, floors = np.nan_to_num(sampled.G1), np.nan_to_num(sampled.floors())
    peaks = np.maximum(np.abs(G), floors).max(axis=0).clip(TINY)  # so no unit hides a channel
    G, floors = ((x / peaks).reshape(len(omegas), -1) for x in (G, floors))
    size = np.maximum(np.linalg.norm(G, axis=1), floors.max(axis=1)).clip(TINY)
    shape, x = np.column_stack([G / size[:, None], np.log(size)]), np.log(np.abs(omegas))
    with np.errstate(all="ignore"):
        share = ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))[:, None]
        bend = np.linalg.norm(shape[1:-1] - (1 - share) * shape[:-2] - share * shape[2:], axis=1)
        if by_channel:  # whose phase then moves by under 0.7 from point to point
            turns = G / np.maximum(np.abs(G), np.maximum(floors, DEPTH))
            gaps = np.abs(turns[1:-1] - (1 - share) * turns[:-2] - share * turns[2:])
            bend = np.maximum(bend, gaps.max(axis=1) / 4)
    bend = np.pad(np.where(omegas[:-2] * omegas[2:] > 0, np.nan_to_num(bend), 0), 1)
    need = np.maximum(bend[:-1], bend[1:]) * _wide(omegas)
    room = max(_POINTS[1] - len(omegas), 0)
    return _middles(omegas)[np.argsort(-need)[: min(np.count_nonzero(need > _BEND), room)]]
