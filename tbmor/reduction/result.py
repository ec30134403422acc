"""A reduced model with all that is known of it."""

from collections.abc import Sequence
from dataclasses import dataclass

from tbmor.analysis.rates.study import Rates
from tbmor.analysis.stability.poles import Stability
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.automatic.estimate import Estimate
from tbmor.automatic.history import Stop
from tbmor.interpolation.chains import Walk
from tbmor.interpolation.conditions import Check
from tbmor.settings import Settings
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


@dataclass(frozen=True)
class Reduction:
    """A reduced model and all that is known of it.

    Attributes:
        rom: The reduced model.
        V: This rank's rows of the right basis.
        W: The same of the left basis. For a one-sided projection it equals V.
        two_sided: Whether W differs from V.
        settings: What was asked for, with the band and the range filled in.
        stability: The verdict on the reduced model's poles.
        warnings: All that the run has warned of.
        walks: The chains that a recipe interpolates along; None for the automatic method.
        conditions: How well a recipe's interpolation conditions hold.
        rank: The numerical rank of a recipe's columns.
        estimate: For the automatic method: ``reached`` says whether the tolerance is reached,
            ``reason`` why the search ended, and ``caveats`` what the tolerance does not cover.
            Its ``err_range``, ``err_absolute``, ``err_field``, ``err_G1``, ``err_G2``,
            ``err_channel`` and ``err_step`` mean the same as in a :class:`Validation`, except
            that ``err_channel`` covers the entries of the second transfer function too, and that
            the errors over a range include the ``modelling_error``.
        rates: The slowest and the fastest changes of the inputs that the automatic method judged
            the model for, as frequencies in rad/s.
        input_limit: Without a range, a bilinear model is made for small inputs only. This is about
            the largest size that they may have.
        worst_input: With a range: the input that gave the estimate.
        separate_inputs: Whether the inputs had no range, and were judged one at a time.
        modelling_error: The full model's own error, which the estimate includes.
    """

    rom: BilinearSystem
    V: Array
    W: Array
    two_sided: bool
    settings: Settings
    stability: Stability
    warnings: Sequence[str] = ()
    walks: list[Walk] | None = None
    conditions: Check | None = None
    rank: int | None = None
    estimate: Estimate | None = None
    rates: Rates | None = None
    input_limit: float | None = None
    worst_input: WorstInput | None = None
    separate_inputs: bool = False
    modelling_error: ModellingError | None = None

    @property
    def resumable(self) -> bool:
        """Whether the same job would get further with more time, from its checkpoints."""
        return self.estimate is not None and self.estimate.reason == Stop.WALL_TIME.value
