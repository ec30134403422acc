"""Frequencies, poles and inputs as a message shows them: in the user's names and units."""

import math
from collections.abc import Sequence
from enum import Enum

import numpy as np

from tbmor.systems.matrices import Array
from tbmor.systems.ports import Port
from tbmor.systems.ranges import Pair
from tbmor.systems.system import BilinearSystem

_LISTED = 8  # items of a list that a message spells out
_REAL = 1e-7  # of a pole's size: a smaller imaginary part is rounding


class FrequencyUnit(Enum):
    """The unit in which the user gave the band. All computing is in rad/s."""

    RADIANS = "rad/s"
    HERTZ = "Hz"

    @property
    def size(self) -> float:
        """In rad/s."""
        return 2 * math.pi if self is FrequencyUnit.HERTZ else 1.0

    def frequency(self, omega: float) -> str:
        """From rad/s, as in ``12.5 Hz``."""
        return f"{rounded(omega / self.size)} {self.value}"

    def band(self, low: float, top: float) -> str:
        """From rad/s, as in ``10 to 2000 Hz``."""
        return f"{low / self.size:g} to {top / self.size:g} {self.value}"

    def pole(self, pole: complex) -> str:
        """By its natural frequency and damping ratio, as in ``12.5 Hz with 2% damping``; or as in
        ``-0.01 1/s`` if it does not oscillate.
        """
        if abs(pole.imag) <= _REAL * abs(pole):
            return f"{pole.real:.4g} 1/s"
        damping = -pole.real / abs(pole) + 0.0  # which turns -0 into 0
        return f"{self.frequency(abs(pole))} with {100 * damping:.3g}% damping"


def rounded(value: float, digits: int = 4) -> str:
    """To so many significant digits, with an exponent only if it is very large or small."""
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"


def with_unit(number: str, unit: str) -> str:
    return f"{number} {unit}" if unit else number


def listed(items: Sequence[str]) -> str:
    """With commas between them. Of a long list, only the first ones and the count of the rest."""
    text = ", ".join(items[:_LISTED])
    return text if len(items) <= _LISTED else f"{text} and {len(items) - _LISTED} more"


def chosen_channels(system: BilinearSystem) -> Array:
    """Marks the channels that have ranges of the user's choice: all but those that laws compute,
    and the one that carries constant loads.
    """
    loads = {x.name for x in system.parameters if x.is_load}
    return np.array([x.name not in system.laws and x.name not in loads for x in system.channels])


def named_inputs(system: BilinearSystem, u: Array, among: Array | None = None) -> str:
    """A row of channels as in ``P = 5 W, fan = 1``; only those that ``among`` marks, if given."""
    shown = chosen_channels(system)
    if among is not None:
        shown &= among
    channels = system.channels
    return listed(
        [
            f"{channels[j].name} = {with_unit(rounded(u[j].real), channels[j].unit)}"
            for j in np.flatnonzero(shown)
        ]
    )


def describe_validity(system: BilinearSystem) -> str:
    """What a reduced model was made for, as in ``for any rate and P 0 to 5 W``; else nothing."""
    made = system.validity
    if made is None:
        return ""
    text = "for any rate" if made.instant else f"for {FrequencyUnit.RADIANS.band(*made.band)}"
    if ranges := _named_ranges(system, made.input_range or ()):
        text += f" and small inputs, {ranges}" if made.small_inputs else f" and {ranges}"
    only_absolute = made.absolute_tolerance and not made.tolerance
    if made.error is not None and not only_absolute:
        is_ranged = made.input_range and not made.small_inputs
        measure = "of full scale" if is_ranged else "for small inputs"
        text += f"; estimated error {made.error:.1e} {measure}"
    if made.absolute_tolerance:
        limits = ", ".join(f"{x:g}" for x in made.absolute_tolerance)
        text += f"; absolute tolerance asked for: {limits}"
    return text


def named_range(channel: Port, pair: Pair) -> str:
    """As in ``P 0 to 5 W``."""
    low, high = pair
    ends = f"= {low:g}" if low == high else f"{low:g} to {high:g}"
    return f"{channel.name} {with_unit(ends, channel.unit)}"


def _named_ranges(system: BilinearSystem, pairs: Sequence[Pair]) -> str:
    rows = zip(system.channels, pairs, chosen_channels(system), strict=False)
    limited = [(x, pair) for x, pair, chosen in rows if chosen and np.isfinite(pair).all()]
    return listed([named_range(channel, pair) for channel, pair in limited])


def for_inputs(system: BilinearSystem, u: Array | None) -> str:
    """A part of a sentence, as in `` for P = 5 W``; nothing if there is no input to name."""
    inputs = "" if u is None else named_inputs(system, u)
    return f" for {inputs}" if inputs else ""
