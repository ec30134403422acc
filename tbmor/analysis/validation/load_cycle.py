"""Both models under the user's own input, output by output."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbmor.analysis.validation.over_range import RangeErrors
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.system import BilinearSystem


@dataclass(frozen=True)
class LoadCycle:
    """The responses to one input, with a row for each time and a column for each output that the
    model delivers.

    Attributes:
        t: The times.
        full: The full model's outputs.
        reduced: The reduced model's.
        objections: Why the reduced model was not made for this input, if it was not.
        share: The largest error, as the tolerance is compared with it. None if the tolerance does
            not cover this input.
    """

    t: Array
    full: Array
    reduced: Array
    objections: Sequence[str] = ()
    share: float | None = None

    @property
    def gaps(self) -> Array:
        """Zero where the full model's output is undefined, and infinite where only the other is."""
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(abs(self.reduced - self.full), nan=np.inf, posinf=np.inf)
        return np.where(np.isfinite(self.full), gaps, 0.0)

    @property
    def errors(self) -> Array:
        """The largest error of each output, in its unit."""
        return self.gaps.max(axis=0)

    @property
    def times_of_errors(self) -> Array:
        return self.t[self.gaps.argmax(axis=0)]

    @property
    def sizes(self) -> Array:
        """How far this input moves each output: the smaller of its swing and its peak."""
        full = np.where(np.isfinite(self.full), self.full, np.nan)
        swings = np.fmax.reduce(full.real) - np.fmin.reduce(full.real)
        return np.fmax(np.minimum(swings, np.fmax.reduce(abs(full))), TINY)

    def worst_outputs(self, count: int) -> Array:
        """So many of those with the largest errors for their sizes, in the model's order."""
        with np.errstate(over="ignore"):
            return np.sort(np.argsort(-self.errors / self.sizes, kind="stable")[:count])


def share_of_tolerance(cycle: LoadCycle, rom: BilinearSystem, found: RangeErrors) -> float | None:
    """The cycle's largest error over its scale, if the range that was ``found`` covers it."""
    if cycle.objections or found.full_scales is None or np.any(found.box.separate):
        return None
    if rom.results and found.results is None:
        return None
    rule = found.box.scales
    of_rows, of_results = np.split(cycle.sizes, [np.count_nonzero(rom.shown)])
    full_scales = found.full_scales[: rom.p].copy()
    full_scales[rom.shown] = np.maximum(full_scales[rom.shown], of_rows)
    scales = rule.of(full_scales)[rom.shown]
    if found.results:
        scales = np.r_[scales, rule.of_results(np.maximum(found.results.full_scales, of_results))]
    with np.errstate(over="ignore"):
        return float((cycle.errors / scales).max())
