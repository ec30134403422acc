"""What a run of the automatic method is to deliver."""

from dataclasses import dataclass

from tbmor.analysis.rates.study import Rates
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.automatic.measure import HOPELESS
from tbmor.systems.notation import FrequencyUnit
from tbmor.systems.ranges import InputRange


@dataclass(frozen=True)
class Goal:
    """Errors are compared with ``tolerance``, also where the user gave an absolute one: the
    scales of the box then make an error of that size count as ``tolerance``.
    """

    rates: Rates
    box: InputRange | None
    tolerance: float | None  # None asks for the best model of the order limit
    absolute_tolerance: tuple[float, ...] | None
    order_limit: int
    two_sided: bool | None  # None leaves the choice to the search
    modelling_error: ModellingError | None = None  # which takes a part of the tolerance
    has_ports: bool = False  # the uniform state is then pinned, so that heat is conserved
    frequency_unit: FrequencyUnit = FrequencyUnit.RADIANS  # for messages

    @property
    def band(self) -> tuple[float, float]:
        return self.rates.band

    def describe_tolerance(self) -> str:
        """As the user gave it."""
        if self.absolute_tolerance:
            return ",".join(f"{limit:g}" for limit in self.absolute_tolerance)
        return f"{self.tolerance:g}"

    def describe(self, error: float) -> str:
        """The end of a sentence about a model with this error."""
        if error >= HOPELESS:
            return "is unstable, undamped or singular"
        if self.absolute_tolerance and self.tolerance:
            return f"is off by about {error / self.tolerance:.2g} times what is allowed"
        return f"is off by about {error:.1e}"
