"""The rates that a reduced model has to resolve, found with a few solves. Collective."""

import math
from typing import NamedTuple

import numpy as np

from tbmor.analysis.rates import slowest as arnoldi
from tbmor.analysis.rates.fastest import fastest_rates, has_poles
from tbmor.analysis.rates.switches import Corner, Rest, Switches, SwitchProbe
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

BELOW_SLOWEST = 3.0  # the lowest rate lies at least this far below the slowest pole
_TOWARDS_REST = 1e-6  # of a band's lower end, where no poles tell when a model is at rest
_TRUSTED = 6  # of Arnoldi's estimates; the further ones may lie anywhere
_WIDEST_OF_POLES = 1e5  # a band without a tolerance ends at most this far above the slowest pole


class Study(NamedTuple):
    """What the full model says of its rates, in rad/s."""

    slowest: float  # of its poles, but for those at the origin
    at_origin: bool  # whether it has such: a rigid body, or a conserved quantity
    fastest: float  # about that of its poles, but for penalty rows
    instant: float  # what is faster than this happens at once
    switches: Switches | None  # if they were asked for
    poles: Array  # estimates of the few slowest at the smallest inputs, slowest first

    @property
    def low(self) -> float:
        """A rate at which the model is at rest: a whole decade."""
        return 10.0 ** math.floor(math.log10(self.slowest / BELOW_SLOWEST))

    @property
    def band_of_poles(self) -> tuple[float, float]:
        """Whole decades around the dominant poles."""
        top = min(max(self.fastest, BELOW_SLOWEST * self.slowest), _WIDEST_OF_POLES * self.slowest)
        return self.low, 10.0 ** math.ceil(math.log10(top))

    def rates_within(self, band: tuple[float, float]) -> "Rates":
        """For inputs that switch no faster than the band's top. A constant input is in any range,
        so the lower end does not cut off the rest.
        """
        low, top = band
        return Rates(min(low, self.low), top, at_origin=self.at_origin, slowest=self.slowest)

    def rates_of_switches(self, least_top: float = 0.0) -> "Rates":
        """For instant switches."""
        assert self.switches is not None
        top = max(rounded_up(self.switches.top), least_top)
        rates = self.rates_within((self.low, top))
        return rates._replace(instant=max(self.instant, top), jumps=self.switches.jumps)


class Rates(NamedTuple):
    """The rates at which a model is judged, in rad/s.

    Attributes:
        low: The lowest one, at which the model is about at rest.
        top: An input holds its value for π / top, and the outputs are averaged over that time.
        instant: For instant switches: the outputs stay put from ``top`` up to this rate.
        at_origin: Whether the full model has a pole at the origin.
        slowest: The size of its slowest other pole, where that is known.
        jumps: Whether an output jumps with a switch, through a state that has no inertia.
        growing: Whether the full model is unstable, so that ``low`` limits the time.
        top_of_poles: For a linear model without a range or a band, where the band of its poles
            ends. Its steps may need a higher ``top``.
    """

    low: float
    top: float
    instant: float | None = None
    at_origin: bool = False
    slowest: float | None = None
    jumps: bool = False
    growing: bool = False
    top_of_poles: float | None = None

    @property
    def band(self) -> tuple[float, float]:
        return self.low, self.top

    @property
    def response_band(self) -> tuple[float, float]:
        """Without a range: where the relative error of the frequency response is promised."""
        return self.low, self.top_of_poles or self.top

    @property
    def hold(self) -> float:
        return math.pi / self.top

    @property
    def settles(self) -> bool:
        """Whether the model comes to rest under any constant input."""
        return not self.at_origin and not self.growing


def study_rates(engine: Engine, box: InputRange | None, tolerance: float | None = None) -> Study:
    """Look at the full model with its inputs at their smallest and at their largest.

    Args:
        engine: Holds the model, in good units.
        box: The range of the inputs. Without one they are zero, and each takes a step on its own.
        tolerance: If given, also find the rate that instant switches need for it.

    Raises:
        InputError: if K(s) has no poles to take a time scale from.
    """
    system = engine.system
    box = box or unit_steps(system)
    columns = 2 * arnoldi.STEPS + (4 * system.m if tolerance else 0)

    def study(space: Workspace) -> Study:
        return _study(space, box, engine.units, tolerance)

    try:
        return engine.solo(study, Demand(1, 8 * columns))
    except SingularError as error:
        raise SingularError(f"no band can be estimated, so give --band: {error}") from None


def rates_down_to_rest(engine: Engine, box: InputRange, band: tuple[float, float]) -> Rates:
    """:meth:`Study.rates_within`, also for a model that has no poles to go by."""
    if not has_poles(engine.space):
        return Rates(_TOWARDS_REST * band[0], band[1])
    return study_rates(engine, box).rates_within(band)


def unit_steps(system: BilinearSystem) -> InputRange:
    """The range in which each input goes from 0 to 1 on its own. Parameters keep their ranges."""
    held = np.arange(system.m) >= system.m - len(system.parameters)
    separate = system.given & ~held
    low = np.zeros(system.m)
    high = np.where(separate, 1.0, 0.0)
    low[held] = [x.low for x in system.parameters]
    high[held] = [x.high for x in system.parameters]
    return InputRange(low, high, held, separate=separate, loaded=bool(system.initial))


def _study(space: Workspace, box: InputRange, units: Array, tolerance: float | None) -> Study:
    space.expect_few_loads()
    probe = SwitchProbe(space, box, units)
    corners: list[Corner] = []
    rests: list[Rest] = []
    for u in _extreme_inputs(box):
        if corners and _have_the_same_K(space.system, corners[0].u, u):
            corners.append(corners[0]._replace(u=u))
        else:
            fastest = fastest_rates(space, u)
            corners.append(Corner(u, arnoldi.slowest_poles(space, u, fastest), fastest))
        if tolerance:  # while the factors are at hand
            rests.append(probe.rest(corners[-1]))
    return Study(
        slowest=min(corner.slowest.rate for corner in corners),
        at_origin=any(corner.slowest.at_origin for corner in corners),
        fastest=max(corner.fastest.rate for corner in corners),
        instant=min(corner.fastest.instant for corner in corners),
        switches=_switches(probe, box, corners, rests, tolerance) if tolerance else None,
        poles=corners[0].slowest.poles[:_TRUSTED],
    )


def _extreme_inputs(box: InputRange) -> list[Array]:
    """The inputs nearest to zero, and those farthest from it. Separate inputs are off."""
    largest = np.where(-box.low > box.high, box.low, box.high)
    largest = np.where(box.separate, 0.0, largest)
    return [box.smallest] if (largest == box.smallest).all() else [box.smallest, largest]


def _have_the_same_K(system: BilinearSystem, u: Array, other: Array) -> bool:
    return bool((u == other)[bilinear_inputs(system)].all())


def _switches(
    probe: SwitchProbe, box: InputRange, corners: list[Corner], rests: list[Rest], tolerance: float
) -> Switches:
    """The smallest inputs damp the least, so they stand for all. But each value of the parameters
    has full scales of its own.
    """
    if not box.parametric:
        return probe.switches(corners[0], rests, tolerance)
    pairs = zip(corners, rests, strict=True)
    found = [probe.switches(corner, [rest], tolerance) for corner, rest in pairs]
    return max(found, key=lambda switches: switches.top)._replace(
        jumps=any(each.jumps for each in found),
        constrained=any(each.constrained for each in found),
        impulsive=next((each.impulsive for each in found if each.impulsive is not None), None),
    )


def rounded_up(rate: float) -> float:
    """To 1, 2 or 5 times a power of ten, so that rounding in the solves does not change a run."""
    exponent = math.floor(math.log10(rate))
    steps = (float(f"{digit}e{exponent}") for digit in (1, 2, 5, 10))
    return next(step for step in steps if step >= rate * (1 - 1e-9))
