"""Both models under the user's own input, output by output."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbmor.analysis.simulation.trajectories import Trajectory
from tbmor.analysis.validation.range_errors import RangeErrors
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem


@dataclass(frozen=True)
class LoadCycle:
    """The responses to one input, with a row for each time and a column for each output that the
    model delivers.

    Attributes:
        t: The times.
        full: The full model's outputs.
        reduced: The reduced model's.
        lost: Marks the times from which the full model's response has grown without bound.
        objections: Why the reduced model was not made for this input, if it was not.
        share: The largest error, as the tolerance is compared with it. None if the tolerance does
            not cover this input.
    """

    t: Array
    full: Array
    reduced: Array
    lost: Array
    objections: Sequence[str] = ()
    share: float | None = None

    @property
    def skipped(self) -> Array:
        """Marks where a result has no value on the full model, if it has one at another time."""
        defined = np.isfinite(self.full)
        return ~defined & ~self.lost[:, None] & defined.any(axis=0)

    @property
    def gaps(self) -> Array:
        """Zero where they are ``skipped``. Elsewhere, a value that is not finite makes them so."""
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(abs(self.reduced - self.full), nan=np.inf, posinf=np.inf)
        return np.where(self.skipped, 0.0, gaps)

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


def objections_to_parameters(box: InputRange, response: Trajectory) -> list[str]:
    """The full scales belong to one value of the parameters."""
    assert response.u is not None
    u = response.u.real[np.isfinite(response.u).all(axis=1)]
    values = u[:, box.is_parameter & box.varying]
    if not np.allclose(values, values[:1], atol=0):
        return ["a parameter changes in time, so no tolerance holds"]
    return []


def error_over_scale(cycle: LoadCycle, rom: BilinearSystem, found: RangeErrors) -> float | None:
    """The cycle's largest error, in the form that is compared with the tolerance.

    It includes the modelling error. The cycle's parameters are those that were tried first. Where
    the cycle moves an output further than the other tests did, that is the output's full scale.

    Returns:
        None if the tolerance does not cover this input, or no test has shown the full scales.
    """
    if cycle.objections or found.first_full_scales is None:
        return None
    if np.any(found.box.separate):  # the tolerance is for one input at a time
        return None
    if rom.results and found.results is None:  # the steps have made the full model grow unbounded
        return None
    rule = found.box.scales
    of_rows, of_results = np.split(cycle.sizes, [np.count_nonzero(rom.shown)])
    full_scales = found.first_full_scales[: rom.p].copy()
    full_scales[rom.shown] = np.maximum(full_scales[rom.shown], of_rows)
    scales = rule.of(full_scales)[rom.shown]
    if found.results:
        of_results = np.maximum(found.results.first_full_scales, of_results)
        scales = np.r_[scales, rule.of_results(of_results)]
    with np.errstate(over="ignore"):
        return float(((cycle.errors + found.modelling.of_delivered(rom)) / scales).max())
