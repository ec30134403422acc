"""Boxes of inputs, and points drawn from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tbmor.errors import InputError
from tbmor.systems.matrices import Array

Pair = tuple[float, float]

_WIDE = 30.0  # over this ratio, even sampling would miss the small values
_AT_EACH_END = 0.15  # the share of an inner point's coordinates at each end: errors peak on faces
_LOGARITHMIC = 0.7  # the share of a wide range's other coordinates that is even in the logarithm
_ALONG_LAWS = 0.4  # the share of the coordinates that follow the levels of an input with such
_LISTED = 16  # up to so many varying inputs, corners are drawn without repeats


class Parameter(NamedTuple):
    """An input that has a name and a range, and stays constant in time."""

    name: str
    low: float
    high: float
    unit: str = ""

    @property
    def middle(self) -> float:
        wide = self.low > 0 and self.high > _WIDE * self.low
        return (self.low * self.high) ** 0.5 if wide else (self.low + self.high) / 2

    @property
    def is_load(self) -> bool:
        """Whether this is LOAD, under whichever name the user's own have left for it."""
        return self._replace(name=self.name.rstrip("_")) == LOAD


LOAD = Parameter("load", 1.0, 1.0)  # the input that carries a model's constant loads


def check_pair(pair: Any, what: str) -> Pair:
    """(low, high), from two numbers or from one that stands for both."""
    try:
        values = np.ravel(pair)
        if values.dtype.kind not in "iuf" or len(values) not in (1, 2):
            raise ValueError
    except ValueError:
        raise InputError(f"{what} takes a low and a high value, not {pair!r}") from None
    low, high = float(values[0]), float(values[-1])
    if not np.isfinite(high - low):
        raise InputError(f"{what} must be finite, not {low:g} to {high:g}")
    if low > high:
        raise InputError(f"{what} has its low end, {low:g}, above its high end, {high:g}")
    return low, high


def check_pairs(pairs: Any) -> tuple[Pair, ...] | dict[str, Pair]:
    """An ``input_range``: one (low, high), a list of them, or a table of them by name."""
    if isinstance(pairs, Mapping) and pairs:
        return {str(name): check_pair(pair, f"the range of {name}") for name, pair in pairs.items()}
    if isinstance(pairs, str) or not isinstance(pairs, Sequence | np.ndarray) or not len(pairs):
        raise InputError(f"--input-range takes a low and a high for each input, not {pairs!r}")
    if all(np.isscalar(entry) for entry in pairs):
        pairs = [pairs]
    return tuple(check_pair(pair, f"entry {j} of --input-range") for j, pair in enumerate(pairs, 1))


def format_pairs(pairs: Sequence[Pair] | Mapping[str, Pair]) -> str:
    """As --input-range spells them."""
    if isinstance(pairs, Mapping):
        return ",".join(f"{name}={format_pairs([pair])}" for name, pair in pairs.items())
    words = [f"{a:g}" if a == b else f"{a:g}:{b:g}" for a, b in pairs]
    return words[0] if len(set(words)) == 1 else ",".join(words)


class ForResults(NamedTuple):
    """What a model's results ask of each output's scale.

    Attributes:
        factors: The scale is at most this share of the output's full scale.
        limits: The scale is at most this, in the output's unit.
        overspent: The names of the results whose tolerance the full model's own error takes up.
    """

    factors: Array
    limits: Array
    overspent: tuple[str, ...] = ()


class ErrorScales(NamedTuple):
    """What an error over a range is divided by: its output's full scale, if that is ``relative``,
    and at most its entry of ``limits``. Outputs from the index ``field`` on are states; they share
    one full scale and the last limit.

    A result has a scale by the same rule, with its entry of ``result_limits``. Its error is held
    through those of the outputs, which ``for_results`` tightens once responses are known.
    """

    relative: bool = True
    limits: Array | None = None
    field: int | None = None
    gain: float = 1.0  # by which feedback may multiply an error
    result_limits: Array | None = None
    for_results: ForResults | None = None

    def pooled(self, sizes: Array) -> Array:
        """Sizes with the outputs on their last axis, and for each state that of the largest."""
        if self.field is None or sizes.shape[-1] == self.field:
            return sizes
        largest = sizes[..., self.field :].max(axis=-1, keepdims=True)
        return np.where(np.arange(sizes.shape[-1]) < self.field, sizes, largest)

    def own(self, full_scales: Array) -> Array:
        """Each output's scale by the user's tolerance alone, before the results tighten it."""
        limits = np.inf if self.limits is None else padded(self.limits, full_scales.shape[-1])
        return np.minimum(np.where(self.relative, full_scales, np.inf), limits)

    def of(self, full_scales: Array, reserved: Array | float = 0.0) -> Array:
        """The scales that the outputs' errors are divided by.

        ``reserved`` is the part of each output's own scale that the full model's modelling error
        uses up, and is taken off. The limits that the results set allow for that error already.
        """
        scales = self.own(full_scales) - reserved
        if self.for_results is not None:
            factors, caps, _ = self.for_results
            outputs = scales[..., : len(caps)]  # states of a field follow them
            np.minimum(outputs, caps, out=outputs)
            if self.relative:
                np.minimum(outputs, factors * full_scales[..., : len(caps)], out=outputs)
        return scales / self.gain

    def of_results(self, full_scales: Array) -> Array:
        limits = np.inf if self.result_limits is None else self.result_limits
        return np.minimum(np.where(self.relative, full_scales, np.inf), limits)


def padded(values: Any, count: int) -> Array:
    """The first ``count`` along the last axis, with the last one repeated if they run out."""
    values = np.atleast_1d(values)
    return values[..., np.arange(count).clip(max=values.shape[-1] - 1)]


@dataclass(frozen=True, eq=False)
class InputRange:
    """low ≤ u ≤ high. ``is_parameter`` marks the inputs that no signal changes.

    ``finest`` is the smallest size at which each input has an effect, where that is known. A range
    that includes zero is sampled logarithmically down to it.

    Laws may be at their largest inside the box. Each row of ``peaks`` is such a place, with NaN for
    the inputs that do not matter to it, and counts as a further corner. ``levels`` has values of
    some inputs that lie closer together where the laws change fast, and so do the inner points.
    """

    low: Array
    high: Array
    is_parameter: Array
    finest: Array | None = None
    separate: Any = False  # marks the inputs that have no size of their own: they are tried singly
    loaded: bool = False  # whether the model responds with all of those off
    scales: ErrorScales = ErrorScales()
    peaks: Array | None = None
    levels: Mapping[int, Array] = field(default_factory=dict)

    @property
    def pairs(self) -> tuple[Pair, ...]:
        return tuple(zip(self.low.tolist(), self.high.tolist(), strict=True))

    @property
    def varying(self) -> Array:
        return self.low < self.high

    @property
    def parametric(self) -> bool:
        """Whether there is more than one value of the parameters."""
        return bool((self.is_parameter & self.varying).any())

    @property
    def naming(self) -> Array:
        """The inputs whose largest values tell which signals share their full scales."""
        return self.is_parameter | self.separate

    def turns(self, count: int = 0) -> Array:
        """Rows that mark the one separate input that is on: ``count`` of them, or one for each."""
        rows = np.eye(len(self.low), dtype=bool)[np.flatnonzero(self.separate)]
        rows = np.pad(rows, ((0, int(self.loaded or not len(rows))), (0, 0)))
        return np.resize(rows, (count or len(rows), len(self.low)))

    @property
    def smallest(self) -> Array:
        """The point nearest the origin."""
        return np.clip(0.0, self.low, self.high)

    @property
    def middle(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def amplitude(self) -> Array:
        return np.maximum(-self.low, self.high)

    def corners(self, most: int, generator: np.random.Generator, among: Any = True) -> Array:
        """All corners ``among`` these inputs, and each with the inputs moved to each peak of the
        laws. Of more than ``most``: the two extreme corners, each peak once, and random others.
        The other inputs are at their high ends.
        """
        corners = self._vertices(most, generator, among)
        peaks = self._peaks_among(among)
        if not len(peaks):
            return corners
        peaks = generator.permutation(peaks)
        moved = np.concatenate([np.where(np.isnan(peaks), x, peaks) for x in corners])
        others = generator.permutation(np.vstack([corners[2:], moved[len(peaks) :]]))
        points = np.vstack([corners[:2], moved[: len(peaks)], others])
        firsts = np.unique(points, axis=0, return_index=True)[1]
        return points[np.sort(firsts)[:most]]

    def _peaks_among(self, among: Any) -> Array:
        if self.peaks is None:
            return np.zeros((0, len(self.low)))
        peaks = np.where(self.varying & among, self.peaks.clip(self.low, self.high), np.nan)
        return peaks[np.isfinite(peaks).any(axis=1)]

    def _vertices(self, most: int, generator: np.random.Generator, among: Any) -> Array:
        free = np.flatnonzero(self.varying & among)
        if len(free) <= _LISTED:
            last = 2 ** len(free) - 1
            inner = 1 + generator.permutation(max(last - 1, 0))
            numbers = np.r_[last, [0] if last else [], inner].astype(int)[:most]
            bits = numbers[:, None] >> np.arange(len(free)) & 1
        else:
            bits = generator.integers(2, size=(most, len(free)))
            bits[:1], bits[1:2] = 1, 0
        points = np.tile(self.high, (len(bits), 1))
        points[:, free] = np.where(bits, self.high[free], self.low[free])
        return points

    def inner(self, count: int, generator: np.random.Generator) -> Array:
        """A Latin hypercube, pushed towards the faces. It is logarithmic over wide ranges, and
        denser where the laws change fast.
        """
        strata = generator.permuted(np.tile(np.arange(count), (len(self.low), 1)), axis=1).T
        z = (strata + generator.random(strata.shape)) / max(count, 1)
        z = ((z - _AT_EACH_END) / (1 - 2 * _AT_EACH_END)).clip(0, 1)
        even = self.low + (self.high - self.low) * z
        # arcsinh(u / unit) is the logarithm far from zero, and passes through it.
        unit = np.abs(self.smallest)
        if self.finest is not None:
            unit = np.maximum(unit, self.finest)
        wide = (unit > 0) & (self.amplitude > _WIDE * unit)
        unit = np.where(wide, unit, 1.0)
        low, high = np.arcsinh(self.low / unit), np.arcsinh(self.high / unit)
        chosen = wide & (generator.random(z.shape) < _LOGARITHMIC) & (z > 0) & (z < 1)
        points = np.where(chosen, unit * np.sinh(low + (high - low) * z), even)
        for j, levels in self.levels.items():
            along = generator.random(count) < _ALONG_LAWS
            points[along, j] = np.interp(z[along, j], np.linspace(0, 1, len(levels)), levels)
        return points.clip(self.low, self.high)

    def draw(self, count: int, generator: np.random.Generator, among: Any = True) -> Array:
        """``count`` points in random order: inner ones, and corners for up to half."""
        corners = self.corners((count + 1) // 2, generator, among)
        points = self.inner(count, generator)
        points[: len(corners)] = np.where(among, corners, points[: len(corners)])
        return generator.permutation(points)

    def __str__(self) -> str:
        return format_pairs(self.pairs)
