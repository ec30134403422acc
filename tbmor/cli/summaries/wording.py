"""The phrases that the summaries share, in the user's names and units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbmor.analysis.frequency.channels import DEPTH, rounding_level
from tbmor.analysis.stability.constant_inputs import CONSTANT_INPUTS_ONLY
from tbmor.analysis.stability.poles import Stability
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.notation import (
    FrequencyUnit,
    chosen_channels,
    listed,
    named_inputs,
    named_range,
    rounded,
    with_unit,
)
from tbmor.systems.ranges import Pair
from tbmor.systems.system import BilinearSystem

FULL_SCALE = "how far the inputs can move an output: the smaller of its swing and its peak"
FOR_SINES = " for sines on top of constant inputs only"
_MOST_DIGITS = 17  # which tell any two floats apart


def beside(value: float, limit: float | None) -> str:
    """With two digits, or as many as it takes to show on which side of the limit it lies."""
    for digits in range(2, _MOST_DIGITS):
        text = rounded(value, digits)
        if limit is None or (float(text) <= limit) == (value <= limit):
            return text
    return repr(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def describe_model(system: BilinearSystem) -> str:
    """Its form and its sizes as its user counts them, and on a second line its parameters."""
    kind = "linear" if system.linear else "bilinear"
    states = counted(system.n, "state")
    inputs = counted(len(system.input_ports) - len(system.parameters), "input")
    outputs = counted(len(system.delivered_ports), "output")
    text = f"{system.structure}, {kind}, with {states}, {inputs} and {outputs}"
    ranges = [
        f"{x.name} from {x.low:g} to {with_unit(f'{x.high:g}', x.unit)}"
        for x in system.parameters
        if not x.is_load
    ]
    return f"{text}\n  parameters: {', '.join(ranges)}" if ranges else text


@dataclass(frozen=True)
class Wording:
    """What it takes to speak of one reduced model.

    Attributes:
        rom: Has the names and the units.
        unit: Of frequencies.
        tolerance: The relative one, if the user asked for it.
        absolute_tolerance: One for all outputs, or one for each.
        field: Whether the tolerance covers every state.
        is_heat: Whether the states are the temperatures of a mesh's nodes.
    """

    rom: BilinearSystem
    unit: FrequencyUnit
    tolerance: float | None
    absolute_tolerance: Sequence[float] | None
    field: bool
    is_heat: bool

    # Errors

    def percent(self, share: float) -> str:
        """An error that the relative tolerance is about."""
        limit = None if self.tolerance is None else 100 * self.tolerance
        return f"{beside(100 * share, limit)}%"

    def error_of_output(self, error: float, index: int) -> str:
        """In the unit of that one of the ``delivered_ports``."""
        limits = self.absolute_tolerance
        limit = limits[index % len(limits)] if limits else None
        return with_unit(beside(error, limit), self.rom.delivered_ports[index].unit)

    def error_of_field(self, error: float) -> str:
        limit = min(self.absolute_tolerance) if self.absolute_tolerance else None
        return with_unit(beside(error, limit), self.unit_of_states)

    @property
    def state(self) -> str:
        return "node" if self.is_heat else "state"

    @property
    def unit_of_states(self) -> str:
        return "K" if self.is_heat else ""

    @property
    def outputs_are_alike(self) -> bool:
        """Whether all outputs have the same unit, and the same absolute tolerance."""
        units = {port.unit for port in self.rom.delivered_ports}
        return len(units) == 1 and len(set(self.absolute_tolerance or ())) <= 1

    # What was asked for

    @property
    def places(self) -> str:
        return f"every output and every {self.state}" if self.field else "every output"

    def responses(self, band: tuple[float, float], *, with_steps: bool) -> str:
        """What is judged without a range."""
        sines = f"its response to sines from {self.unit.band(*band)}"
        return f"{sines}, and to steps" if with_steps else sines

    def tolerances(self, *, of_full_scale: bool) -> str:
        """As in ``0.1 K and 0.1% of full scale``."""
        parts = []
        if self.absolute_tolerance:
            parts.append(self._absolute_tolerances(self.absolute_tolerance))
        if self.tolerance:
            share = f"{100 * self.tolerance:g}%"
            parts.append(f"{share} of full scale" if of_full_scale else share)
        return " and ".join(parts)

    def _absolute_tolerances(self, limits: Sequence[float]) -> str:
        ports = self.rom.delivered_ports
        if self.outputs_are_alike:
            return with_unit(f"{limits[0]:g}", ports[0].unit)
        pairs = zip(np.resize(limits, len(ports)), ports, strict=True)
        return listed([f"{with_unit(f'{x:g}', port.unit)} for {port.name}" for x, port in pairs])

    def rows_of_range(
        self, pairs: Sequence[Pair], separate: Array, top: float | None
    ) -> dict[str, str]:
        """The inputs that a verdict is about.

        Args:
            pairs: The range of each channel.
            separate: Marks the channels that have no range, and were tried one at a time.
            top: The top of the band, in rad/s; None if the inputs may switch in an instant.
        """
        channels = self.rom.channels
        ranged = np.flatnonzero(chosen_channels(self.rom) & ~separate)
        ranges = [named_range(channels[j], pairs[j]) for j in ranged]
        lines = [listed(ranges)] if ranges else []
        if separate.any():
            names = listed([channels[j].name for j in np.flatnonzero(separate)])
            lines.append(f"{names} of any size, with one input acting at a time")
        if not lines:
            return {}
        switching = "the inputs may change at any speed, even in an instant"
        if top is not None:
            switching = (
                f"the tolerance is for inputs that take at least {rounded(math.pi / top, 2)} s to "
                f"cross their ranges, since the band ends at {self.unit.frequency(top)}"
            )
        return {"input ranges": "\n".join(lines), "switching": switching}

    @property
    def bilinear_names(self) -> str:
        """The inputs that multiply the states."""
        marked = bilinear_inputs(self.rom) & chosen_channels(self.rom)
        return listed([self.rom.channels[j].name for j in np.flatnonzero(marked)])

    # Stability

    def stability(self, found: Stability) -> str:
        if found.stable is None:
            return f"not known, since {found.caveat}"
        words = "stable" if found.stable else "UNSTABLE"
        caveats = found.caveat.split("; ") if found.caveat else []
        if CONSTANT_INPUTS_ONLY in caveats:
            caveats.remove(CONSTANT_INPUTS_ONLY)
            words += " at constant inputs" if found.stable else ""
        if found.input is None and not self.rom.linear:
            words += f" with {self.bilinear_names} held at zero"
        if not found.stable:
            words += f", with a pole at {self.least_stable_pole(found)}"
        return "; ".join([words, *caveats])

    def least_stable_pole(self, found: Stability) -> str:
        """With the inputs that it depends on."""
        text = self.unit.pole(found.poles[0])
        if found.input is None:
            return text
        inputs = named_inputs(self.rom, found.input, bilinear_inputs(self.rom))
        return f"{text}, for {inputs}" if inputs else text

    def weak_responses(self, spans: Sequence[tuple[float, float]]) -> str:
        """The frequencies at which an error is not relative to the response itself."""
        places = []
        for first, last in spans:
            ends = dict.fromkeys(map(self.unit.frequency, (first, last)))
            places.append(" to ".join(ends))
        return (
            f"at {listed(places)}, a response is too weak or too sharp to measure its error "
            f"against. There the error is divided by {DEPTH:g} of the response's peak, by "
            f"{rounding_level(self.tolerance):g} of the size that it would have if nothing "
            "cancelled, or by its size just beside a zero or a pole"
        )
