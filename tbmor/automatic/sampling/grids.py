"""Grids that resolve a small model's response, and the choice of the next large solves."""

import numpy as np

from tbmor.analysis.channels import DEPTH, SHIFT
from tbmor.analysis.poles import undelayed_poles
from tbmor.analysis.response import both_signs
from tbmor.automatic.sampling.intermediate import SKETCH
from tbmor.automatic.sampling.sampled import Grid, Sampled
from tbmor.engines.team import Team, hermitian
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_PER_DECADE = 8  # resolves a response whose poles are real
_FEWEST, _MOST = 40, 1200  # points; the search solves at all of them for each candidate
_BEND = 0.05  # how far G1 may stray from the line between its neighbours
_CHANNEL_BEND = 0.2  # the same for one channel, whose phase then moves by under 0.7 a point
_REFINEMENTS = 8  # halvings, which reach the peaks of damping ratios near 0.001
_LIGHT_DAMPING = 0.2  # a broader peak shows on the plain grid
_JITTER = 0.2  # of their spacing, by which the seed moves the first frequencies
_ONLY_ROUNDING = 1e-9  # a smaller relative residual, or gap between frequencies, means nothing


def resolve(
    system: BilinearSystem,
    band: tuple[float, float],
    team: Team,
    real: bool,
    by_channel: bool = False,
) -> Sampled:
    """Sample a dense model on a grid that holds its resonances and its bends. Collective."""
    count = np.clip(_PER_DECADE * np.log10(band[1] / band[0]) + 1, _FEWEST, _MOST // 4)
    omegas = both_signs(np.geomspace(*band, int(count)), real)
    peaks = team.first(lambda: resonances(system, band, real))
    sampled = Sampled(system, Grid(np.union1d(omegas, peaks)), team)
    for _ in range(_REFINEMENTS):
        extra = team.broadcast(_where_it_bends(sampled, by_channel and not len(peaks)))
        if not len(extra):
            break
        sampled = sampled.on(np.union1d(sampled.grid.omegas, extra), team)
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


def resonances(system: BilinearSystem, band: tuple[float, float], real: bool) -> Array:
    """The half-power points of the lightly damped poles in the band, sharpest first."""
    poles = undelayed_poles(system)
    poles = poles[
        (np.abs(poles.real) < _LIGHT_DAMPING * np.abs(poles)) & ((poles.imag > 0) | (not real))
    ]
    poles = poles[np.argsort(np.abs(poles.real / poles.imag))]
    widths = np.maximum(np.abs(poles.real), SHIFT * np.abs(poles))
    omegas = (poles.imag[:, None] + widths[:, None] * [-1, 1]).ravel()
    return omegas[(band[0] < np.abs(omegas)) & (np.abs(omegas) < band[1])][: _MOST // 2]


def _where_it_bends(sampled: Sampled, by_channel: bool) -> Array:
    """The middles of the intervals beside a point where G1's size or direction bends.

    A fading channel turns quickly while it is small, which shows only ``by_channel``.
    """
    omegas = sampled.grid.omegas
    if len(omegas) < 3:
        return np.zeros(0)
    G, floors = np.nan_to_num(sampled.G1), np.nan_to_num(sampled.floors())
    peaks = (
        np.maximum(np.abs(G), floors).max(axis=0).clip(1e-150)
    )  # so that no unit hides a channel
    G, floors = ((x / peaks).reshape(len(omegas), -1) for x in (G, floors))
    size = np.maximum(np.linalg.norm(G, axis=1), floors.max(axis=1)).clip(1e-150)
    shape, x = np.column_stack([G / size[:, None], np.log(size)]), np.log(np.abs(omegas))
    with np.errstate(all="ignore"):
        share = ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))[:, None]
        bend = np.linalg.norm(shape[1:-1] - (1 - share) * shape[:-2] - share * shape[2:], axis=1)
        if by_channel:
            turns = G / np.maximum(np.abs(G), np.maximum(floors, DEPTH))
            gaps = np.abs(turns[1:-1] - (1 - share) * turns[:-2] - share * turns[2:])
            bend = np.maximum(bend, gaps.max(axis=1) * _BEND / _CHANNEL_BEND)
    bend = np.pad(np.where(omegas[:-2] * omegas[2:] > 0, np.nan_to_num(bend), 0), 1)
    need = np.maximum(bend[:-1], bend[1:]) * _wide(omegas)
    chosen = np.argsort(-need)[: min(np.count_nonzero(need > _BEND), max(_MOST - len(omegas), 0))]
    return _middles(omegas)[chosen]


def first_frequencies(band: tuple[float, float], count: int, seed: int, real: bool) -> Array:
    """Log-spaced from end to end of the band; the seed shifts those between a little."""
    count = count if real else count // 2
    shifts = np.pad(np.random.default_rng(seed).uniform(-_JITTER, _JITTER, count - 2), 1)
    omegas = band[0] * (band[1] / band[0]) ** ((np.arange(count) + shifts) / (count - 1))
    return np.unique(both_signs(omegas.clip(*band), real))


def relative_residuals(residuals: Array, loads: Array) -> Array:
    """The largest of each matrix's columns, each against its own load."""
    return (np.linalg.norm(residuals, axis=1) / np.linalg.norm(loads, axis=1).clip(1e-150)).max(
        axis=1
    )


def distance(omegas: Array, omega: float) -> Array:
    """About what remains of an error at each frequency after interpolating at ``omega``."""
    return np.abs(omegas - omega) / (np.abs(omegas) + abs(omega))


def next_frequencies(sketched: BilinearSystem, sampled: Sampled, used: Array, count: int) -> Array:
    """Where the intermediate model's residuals are largest, away from one another and ``used``."""
    grid, K = sampled.grid, sketched.K
    B, Ch = grid.values(sketched.B)[:, :SKETCH], hermitian(grid.values(sketched.C))[:, :SKETCH]
    rows = K.map(lambda t: t.matrix[:SKETCH, SKETCH:])
    columns = K.map(lambda t: t.matrix[SKETCH:, :SKETCH])
    right = relative_residuals(B - grid.apply(rows, sampled.X), B)
    left = relative_residuals(Ch - grid.apply(columns, sampled.Z, adjoint=True), Ch)
    gaps = np.min([distance(grid.omegas, omega) for omega in used], axis=0)
    # Once only rounding is left, the widest gaps win.
    need = (
        (np.nan_to_num(np.maximum(right, left), nan=1e10) + _ONLY_ROUNDING)
        * np.sqrt(gaps)
        * (gaps > _ONLY_ROUNDING)
    )
    chosen: list[float] = []
    while len(chosen) < count and need.max() > 0:
        chosen.append(grid.omegas[np.argmax(need)])
        need = need * distance(grid.omegas, chosen[-1]) ** 2
    return np.sort(chosen)
