"""What a validation has found."""

from dataclasses import dataclass

import numpy as np

from tbmor.analysis.frequency.response import Errors
from tbmor.analysis.simulation.trajectories import Trajectory, output_error
from tbmor.analysis.stability.poles import Stability
from tbmor.analysis.validation.load_cycle import LoadCycle
from tbmor.analysis.validation.range_errors import RangeErrors
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


@dataclass(frozen=True)
class Validation:
    """What the tests of a reduced model against its full model have found.

    An error that was not measured is None.

    Attributes:
        within_tolerance: Whether the reduced model has held its tolerance in all tests. None if it
            was made without one.
        err_range: Over ranges, the largest error as a share of the full scale.
        err_absolute: Over ranges, the largest error of any output in time, in its unit.
        err_field: The same of any state, if a basis was given.
        err_step: The largest error of any step, as a share of its scale.
        err_G1: The largest relative error of the first transfer function. Like the next two, it
            describes small inputs around zero, of which a tolerance over ranges promises nothing.
            A model with laws has none of the three.
        err_G2: The same of the second transfer function.
        err_channel: The same of any one entry of the first.
        err_sim: Under your own input, the largest relative error of the outputs at any time.
        cycle: Under that input, the times ``t``, the outputs ``full`` and ``reduced``, and each
            output's largest error in its unit, as ``errors``.
        stability: That of the reduced model.
    """

    errors: Errors | None  # of G1 and G2, by frequency
    # Each pair holds the full model's result, and then the reduced model's.
    G1_norms: tuple[Array, Array] | None
    stability: Stability
    spuriously_unstable: bool = False  # whether it has an unstable pole that the full model lacks
    # For a linear model that was made without a band: the error of each step response over its
    # peak, by output and input, and last for the initial state.
    channel_steps: Array | None = None
    responses: tuple[Trajectory, Trajectory] | None = None  # to the user's input
    cycle: LoadCycle | None = None
    poles: tuple[Array, Array] | None = None  # the dominant ones
    over_range: RangeErrors | None = None
    tolerance: float | None = None  # which ``promised_error`` is compared with

    @property
    def within_tolerance(self) -> bool | None:
        return None if self.tolerance is None else bool(self.promised_error <= self.tolerance)

    @property
    def err_range(self) -> float | None:
        """Over a range: the largest error found, as a share of the full scale."""
        return self.over_range.relative if self.over_range else None

    @property
    def err_absolute(self) -> float | None:
        """Over a range: the largest error of any output in time, in its units."""
        found = self.over_range
        if found is None or found.gaps is None:
            return None
        of_results = found.results.gaps.max() if found.results else 0
        return float(max(found.gaps[: found.box.scales.field].max(), of_results))

    def output_errors(self, rom: BilinearSystem) -> Array | None:
        """Over a range: the largest error in time of each output that the model delivers."""
        found = self.over_range
        if found is None or found.gaps is None:
            return None
        of_results = found.results.gaps if found.results else np.full(len(rom.results), np.inf)
        return np.r_[found.gaps[: rom.p][rom.shown], of_results]

    @property
    def err_field(self) -> float | None:
        """The same of any state."""
        return self.over_range.field.error if self.over_range and self.over_range.field else None

    @property
    def err_step(self) -> float | None:
        """The largest error of any step, from its first instant to rest, over its scale."""
        if self.over_range and self.over_range.steps:
            return float(self.over_range.steps.errors.max())
        return None if self.channel_steps is None else float(self.channel_steps.max())

    @property
    def err_G1(self) -> float | None:
        return None if self.errors is None else float(self.errors.G1.max())

    @property
    def err_G2(self) -> float | None:
        if self.errors is None or self.errors.G2 is None:
            return None
        return float(self.errors.G2.max())

    @property
    def err_channel(self) -> float | None:
        """The largest relative error of any one entry of G1."""
        return None if self.errors is None else float(self.errors.channels.max())

    @property
    def worst_channel(self) -> dict[str, float] | None:
        """Its output and its input, counted from 1, and its frequency."""
        if self.errors is None:
            return None
        k, i, j = np.unravel_index(np.argmax(self.errors.channels), self.errors.channels.shape)
        frequency = float(self.errors.omegas[k])
        return {"output": int(i) + 1, "input": int(j) + 1, "frequency": frequency}

    @property
    def err_sim(self) -> float | None:
        return float(output_error(*self.responses).max()) if self.responses else None

    @property
    def plain(self) -> dict[str, float | None]:
        """The errors without any floor, by their names. Rounding may make them meaningless."""
        of_G = {} if self.errors is None else self.errors.plain
        return of_G | {"err_range": self.over_range.plain if self.over_range else None}

    @property
    def promised_error(self) -> float:
        """The largest of the errors that a tolerance is about."""
        if self.spuriously_unstable:
            return np.inf
        if self.over_range:
            of_cycle = self.cycle.share if self.cycle else None
            return max(self.over_range.largest, of_cycle or 0.0)
        return max(self.err_G1 or 0, self.err_G2 or 0, self.err_channel or 0, self.err_step or 0)
