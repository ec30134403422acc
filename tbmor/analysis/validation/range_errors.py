"""What is tried over a range of inputs, and the errors that this finds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbmor.analysis.rates.study import Rates
from tbmor.analysis.validation.fields import FieldErrors
from tbmor.analysis.validation.frozen_responses import FrozenPair
from tbmor.analysis.validation.replays import Replay
from tbmor.analysis.validation.results import ResultErrors
from tbmor.analysis.validation.steps import CornerSteps
from tbmor.analysis.validation.worst_input import Worst
from tbmor.analysis.worst_case.gauge import Gauge
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange, padded
from tbmor.systems.result_errors import by_output_and_result
from tbmor.systems.system import BilinearSystem


class Modelling(NamedTuple):
    """The full model's own error, in the outputs' units. It is added to every error found."""

    rows: Array | float = 0.0  # of C, and last of a field
    results: Array | float = 0.0

    def of_rows(self, count: int) -> Array:
        """Rows beyond the model's own are states of its field."""
        return padded(self.rows, count)

    def of_delivered(self, rom: BilinearSystem) -> Array:
        return np.r_[self.of_rows(rom.p)[rom.shown], np.resize(self.results, len(rom.results))]

    @property
    def of_field(self) -> float:
        return float(np.ravel(self.rows)[-1])


class RangeChecks(NamedTuple):
    """What is tried.

    Attributes:
        gauge: Has the range.
        rates: Which the signals have.
        points: About the number of frozen responses.
        sweeps: Of an ascent on the full model. None tries nothing in time.
        allows_stand_in: Whether the search may run on a stand-in for a large model instead.
        known: The reduction's own worst input.
        modelling: The full model's own error.
        reserved: What that takes of each output's scale. It only guides the search.
        parameters: A row of inputs whose parameters are tried first, and searched at.
        for_pictures: Signals on one schedule that are replayed beside the others, but not judged.
    """

    gauge: Gauge
    rates: Rates
    points: int
    sweeps: int | None
    allows_stand_in: bool = False
    known: WorstInput | None = None
    modelling: Modelling = Modelling()
    reserved: Array | float = 0.0
    parameters: Array | None = None
    for_pictures: Sequence[WorstInput] = ()


class StepErrors(NamedTuple):
    schedule: Schedule
    corners: list[CornerSteps]
    errors: Array  # by corner, segment and output
    drifts: bool  # whether a pole at the origin may keep them from settling


@dataclass(frozen=True)
class RangeErrors:
    """Errors as shares of each output's full scale at the same values of the parameters, or of
    the smaller scale that an absolute tolerance sets. Monitored states count as outputs. The
    shares include the ``modelling`` error.

    Attributes:
        frozen_points: The frozen responses, with ``frozen`` as their errors by point.
        plain: The largest error, if outputs that are constant but for rounding count too.
        gaps: Each output's largest error in time, in its units, without the modelling error.
        full_scales: Of the outputs, in their units; the largest for any value of the parameters.
        first_full_scales: Those for the parameters that were tried first.
        field_share: The largest error of any state under the worst inputs, each over its own scale.
        for_pictures: The replays of :attr:`RangeChecks.for_pictures`.
    """

    box: InputRange
    frozen_points: FrozenPair
    frozen: Array
    steps: StepErrors | None = None
    worst: Worst | None = None
    field: FieldErrors | None = None
    plain: float = 0.0
    gaps: Array | None = None
    full_scales: Array | None = None
    first_full_scales: Array | None = None
    results: ResultErrors | None = None
    modelling: Modelling = Modelling()
    field_share: float = 0.0
    for_pictures: Sequence[Replay] = ()

    @property
    def share_of_field(self) -> float:
        """The ``field`` may be from a signal whose own scale is not known, so it counts against
        the largest one.
        """
        if not self.field or self.full_scales is None or not self.worst:
            return 0.0
        largest_scale = self.box.scales.of(self.full_scales)[-1]
        of_field = (self.field.error + self.modelling.of_field) / largest_scale
        return float(max(of_field, self.field_share))

    def full_scales_of_delivered(self, rom: BilinearSystem) -> Array:
        """Of the outputs that the model delivers; NaN where no signal has shown one."""
        of_rows = np.full(rom.p, np.nan) if self.full_scales is None else self.full_scales[: rom.p]
        of_results = self.results.full_scales if self.results else np.full(len(rom.results), np.nan)
        return np.r_[of_rows[rom.shown], of_results]

    def scales_of_delivered(self, rom: BilinearSystem) -> Array:
        """What their errors are divided by; NaN as for their full scales."""
        rule = self.box.scales
        full_scales = self.full_scales_of_delivered(rom)
        of_rows, of_results = by_output_and_result(rom, full_scales, hidden=np.nan)
        return np.r_[rule.of(of_rows)[rom.shown], rule.of_results(of_results)]

    @property
    def largest(self) -> float:
        errors = [self.frozen.max(), self.share_of_field]
        if self.steps:
            errors.append(self.steps.errors.max())
        if self.worst:
            errors += [self.worst.error, self.worst.replayed or 0]
        if self.results:
            errors.append(self.results.shares.max())
        return float(max(errors))

    @property
    def relative(self) -> float:
        """The largest as a share of the full scale, whatever an absolute tolerance says."""
        if self.box.scales.limits is None or self.gaps is None or self.full_scales is None:
            return self.largest
        of_rows = (self.gaps + self.modelling.of_rows(len(self.gaps))) / self.full_scales
        of_field = 0.0
        if self.field:
            of_field = (self.field.error + self.modelling.of_field) / self.full_scales[-1]
        of_results = self.results.relative.max() if self.results else 0
        return float(max(of_rows.max(), of_field, of_results))
