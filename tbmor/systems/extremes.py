"""What the laws do over a range of inputs: their bounds, their peaks, and where they change fast.

Samples can miss a narrow peak or a pole, but interval arithmetic cannot. So the range is halved
again and again wherever the bounds of a part leave room for something that no sample has shown
(R. E. Moore, Methods and Applications of Interval Analysis, SIAM, 1979).
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tbmor.systems.formulas import Formula
from tbmor.systems.intervals import enclosure
from tbmor.systems.laws import Laws
from tbmor.systems.matrices import Array

_SAMPLES = 4096  # random points at which every law has to be finite
_HALVINGS = 60  # of each input's range; a part that is then still unbounded holds a pole
_PARTS = 256  # that are halved at a time: those whose bounds leave the most room
_ACCURACY = 1e-5  # of an extreme value, as a share of the law's span
_RESOLUTION = 0.02  # of a law's span: a scan along one input sees every bump that is higher
_SCANNED = (128, 2048)  # parts of a scan: at its start, and at most
_LINES = 4  # peaks through which an input is scanned, beside the lowest and the highest corner
_LOCAL_PEAKS = 8  # along one input, beside the laws' extremes: the most prominent ones
_LEVELS = 9  # of an input, at equal distances along the curve that the laws make of it
_SAME = 1e-4  # of an input's range, and of the laws' spans: closer peaks count as one


class Survey(NamedTuple):
    """``low`` and ``high`` bound every channel. Each row of ``peaks`` holds the inputs at which
    some law has a maximum or a minimum inside the range, and NaN for those that do not matter to
    it. ``levels`` has, for each input in which a law is not affine, values from its low end to its
    high end that lie closer together where the laws change fast.
    """

    low: Array
    high: Array
    peaks: Array
    levels: Mapping[int, Array]


def survey(laws: Laws, low: Array, high: Array) -> Survey:
    """Study the laws for low ≤ u ≤ high, and refuse one that is not finite somewhere in there."""
    if not laws:
        return Survey(low, high, np.zeros((0, len(low))), {})
    ends = (tuple(np.where(laws.computed, 0.0, x).tolist()) for x in (low, high))
    return _survey(tuple(laws.formulas.items()), tuple(laws.channels), *ends)


@lru_cache(maxsize=8)  # a run asks about one range many times
def _survey(
    formulas: tuple[tuple[str, Formula], ...],
    channels: tuple[str, ...],
    lows: tuple[float, ...],
    highs: tuple[float, ...],
) -> Survey:
    laws = Laws(dict(formulas), channels, ())
    low, high = laws.bounds(np.array(lows), np.array(highs))
    with np.errstate(all="ignore"):
        spans = _sampled_spans(laws, np.array(lows), np.array(highs))
        shapes = _shapes(laws, low, high)
        peaks = []
        for inputs, group in _doubtful_groups(laws, shapes, low, high).items():
            search = _Search(laws, group, list(inputs), low, high)
            search.run()
            low[group], high[group] = search.bounds()
            spans[group] = np.maximum(spans[group], search.spans())
            peaks += search.peaks()
        levels = {}
        for j in np.flatnonzero(shapes.bent.any(axis=0)).tolist():
            lines = [x for x in peaks if np.isfinite(x[j])][:_LINES]
            scan = _Scan(laws, j, np.flatnonzero(shapes.depends[:, j]), lines, low, high, spans)
            levels[j] = scan.levels()
            if shapes.turning[:, j].any():
                peaks += scan.peaks()
        return Survey(low, high, _distinct(laws, peaks, low, high, spans), levels)


def _sampled_spans(laws: Laws, low: Array, high: Array) -> Array:
    """By how much each channel varies over random points, many of them on the range's faces."""
    shares = 3 * np.random.default_rng(0).random((_SAMPLES, len(low))) - 1
    values = laws.complete(low + shares.clip(0, 1) * (high - low))
    laws.refuse(values, ~np.isfinite(values))
    return np.ptp(values, axis=0)


class _Shapes(NamedTuple):
    """Entry (i, j) says how channel i follows the input j."""

    depends: Array
    turning: Array  # it may both rise and fall
    bent: Array  # it may not be affine


def _shapes(laws: Laws, low: Array, high: Array) -> _Shapes:
    """By the chain rule, from the signs that each law's slopes can have."""
    ranges = {name: (low[j], high[j]) for name, j in laws.places.items()}
    depends = np.diag((low < high) & ~laws.computed)
    rises = depends.copy()
    falls = np.zeros_like(depends)
    bent = np.zeros_like(depends)
    for i, j, slope in laws.partials:
        least, most = enclosure(slope, ranges)
        depends[i] |= depends[j]
        if most > 0:
            rises[i] |= rises[j]
            falls[i] |= falls[j]
        if least < 0:
            rises[i] |= falls[j]
            falls[i] |= rises[j]
        bent[i] |= bent[j]
        for name in slope.names:
            bent[i] |= depends[j] & depends[laws.places[name]]
    return _Shapes(depends, rises & falls & bent, bent)


def _doubtful_groups(
    laws: Laws, shapes: _Shapes, low: Array, high: Array
) -> dict[tuple[int, ...], list[int]]:
    """The laws that may have a peak or a pole, by the inputs on which they depend."""
    doubtful = shapes.turning.any(axis=1) | ~np.isfinite(high - low)
    groups: dict[tuple[int, ...], list[int]] = {}
    for i in (laws.places[name] for name in laws):
        if doubtful[i] and shapes.depends[i].any():
            groups.setdefault(tuple(np.flatnonzero(shapes.depends[i]).tolist()), []).append(i)
    return groups


class _Search:
    """Branch and bound for the extremes of a ``group`` of laws that share their ``inputs``.

    A minimum is the maximum of the law's negative, so there are two objectives for each law.
    """

    def __init__(
        self, laws: Laws, group: list[int], inputs: list[int], low: Array, high: Array
    ) -> None:
        self._laws = laws.needed_for(group)
        self._group = group
        self._inputs = inputs
        self._low = low.copy()
        self._high = high.copy()
        self._best = np.full(2 * len(group), -np.inf)  # of each objective, at the points so far
        self._places = np.zeros((2 * len(group), len(low)))  # where that was
        self._ceiling = self._best.copy()  # of each objective, on the parts that were set aside

    def run(self) -> None:
        lows = self._low[None]
        highs = self._high[None]
        self._try(np.vstack([lows, highs]))  # first, so that a plateau's place is a corner
        for j in self._inputs * _HALVINGS:
            lows, highs = _halved(lows, highs, j)
            self._try(np.vstack([(lows + highs) / 2, lows, highs]))
            least, most = self._laws.bounds(lows, highs)
            ceilings = self._objectives(least, most)
            kept = self._most_promising(ceilings)
            aside = ceilings[~kept].max(axis=0, initial=-np.inf)
            self._ceiling = np.maximum(self._ceiling, aside)
            if not kept.any():
                return
            lows = lows[kept]
            highs = highs[kept]
        self._ceiling = np.maximum(self._ceiling, ceilings.max(axis=0))
        unbounded = np.zeros(lows.shape, bool)
        unbounded[:, self._group] = ~np.isfinite(most - least)[kept][:, self._group]
        self._laws.refuse((lows + highs) / 2, unbounded)

    def bounds(self) -> tuple[Array, Array]:
        most, negated_least = np.split(self._ceiling, 2)
        return -negated_least, most

    def spans(self) -> Array:
        most, negated_least = np.split(self._best, 2)
        return most + negated_least

    def peaks(self) -> list[Array]:
        """The places of the extremes, but for those at corners."""
        inside = (self._places > self._low) & (self._places < self._high)
        own = np.isin(np.arange(len(self._low)), self._inputs)
        return list(np.where(own, self._places, np.nan)[(inside & own).any(axis=1)])

    def _objectives(self, least: Array, most: Array) -> Array:
        return np.hstack([most[:, self._group], -least[:, self._group]])

    def _try(self, points: Array) -> None:
        values = self._laws.complete(points)
        self._laws.refuse(values, ~np.isfinite(values))
        objectives = self._objectives(values, values)
        better = objectives.max(axis=0) > self._best
        self._best[better] = objectives.max(axis=0)[better]
        self._places[better] = points[objectives.argmax(axis=0)[better]]

    def _most_promising(self, ceilings: Array) -> Array:
        """Marks the parts that may hold a better value than the best so far."""
        room = _shares(ceilings - self._best, np.tile(self.spans(), 2)).max(axis=1)
        kept = np.zeros(len(room), bool)
        kept[np.argsort(-room, kind="stable")[:_PARTS]] = True
        return kept & (room > _ACCURACY)


def _halved(lows: Array, highs: Array, j: int) -> tuple[Array, Array]:
    """Each part as two, cut across the input j."""
    middles = (lows[:, j] + highs[:, j]) / 2
    lows = np.repeat(lows, 2, axis=0)
    highs = np.repeat(highs, 2, axis=0)
    highs[::2, j] = middles
    lows[1::2, j] = middles
    return lows, highs


def _shares(changes: Array, spans: Array) -> Array:
    """Changes over spans. Of a law that has seemed constant, any change is a large share."""
    return np.where(changes > 0, changes / np.abs(spans), 0.0)


class _Scan:
    """The channels that follow the input j, along a few lines on which only that input changes."""

    def __init__(
        self,
        laws: Laws,
        j: int,
        followers: Array,
        peaks: list[Array],
        low: Array,
        high: Array,
        spans: Array,
    ) -> None:
        self._laws = laws.needed_for(followers)
        self._j = j
        self._followers = followers
        self._spans = spans[followers]
        self._peaks = peaks
        self._lines = np.array([low, high, *(np.where(np.isnan(x), high, x) for x in peaks)])
        self._nodes = self._refined(np.linspace(low[j], high[j], _SCANNED[0] + 1))
        values = self._laws.complete(self._points(self._nodes))
        self._laws.refuse(values, ~np.isfinite(values))
        self._curves = self._as_curves(_shares(values - values.min(axis=0), spans))

    def levels(self) -> Array:
        """At equal distances, where a step counts by the channel that changes most in it."""
        steps = np.abs(np.diff(self._curves, axis=0)).max(axis=1)
        distances = np.r_[0, np.cumsum(np.minimum(steps, 1))]
        return np.interp(np.linspace(0, distances[-1], _LEVELS), distances, self._nodes)

    def peaks(self) -> list[Array]:
        """The most prominent local maxima and minima that the search has not found."""
        from scipy.signal import find_peaks  # slow to load, and few models have such laws

        prominences = np.zeros(len(self._nodes))
        for curve in (*self._curves.T, *-self._curves.T):
            found, about = find_peaks(curve, prominence=_RESOLUTION)
            prominences[found] = np.maximum(prominences[found], about["prominences"])
        prominences[np.isin(self._nodes, [x[self._j] for x in self._peaks])] = 0
        chosen = [k for k in np.argsort(-prominences)[:_LOCAL_PEAKS] if prominences[k]]
        own = np.arange(self._lines.shape[1]) == self._j
        return [np.where(own, self._nodes[k], np.nan) for k in chosen]

    def _points(self, nodes: Array) -> Array:
        """A row for each node on each line."""
        points = np.tile(self._lines, (len(nodes), 1))
        points[:, self._j] = np.repeat(nodes, len(self._lines))
        return points

    def _as_curves(self, values: Array) -> Array:
        """From rows of points to a row for each node, with a column for each line and follower."""
        return values[:, self._followers].reshape(-1, len(self._lines) * len(self._followers))

    def _refined(self, nodes: Array) -> Array:
        """With further nodes, until no channel can change much between two of them."""
        nodes = np.union1d(nodes, [x[self._j] for x in self._peaks])
        spans = np.tile(self._spans, len(self._lines))
        for _ in range(_HALVINGS):
            least, most = self._laws.bounds(self._points(nodes[:-1]), self._points(nodes[1:]))
            coarse = _shares(self._as_curves(most - least), spans).max(axis=1) > _RESOLUTION
            middles = (nodes[:-1] + nodes[1:])[coarse] / 2
            if not coarse.any() or len(nodes) + len(middles) > _SCANNED[1]:
                break
            nodes = np.union1d(nodes, middles)
        return nodes


def _distinct(laws: Laws, peaks: list[Array], low: Array, high: Array, spans: Array) -> Array:
    """The peaks as rows, without those at which every channel is as at an earlier one."""
    rows = np.reshape(peaks, (-1, len(low)))
    values = laws.complete(np.where(np.isnan(rows), high, rows))
    kept: list[int] = []
    for k, row in enumerate(values):
        gaps = _shares(np.abs(values[kept] - row), spans).max(axis=1)
        if (gaps > _SAME).all():
            kept.append(k)
    return rows[kept]
