"""Drawing points (s, u) for samples and for frozen responses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.input_sizes import one_at_a_time
from tbmor.analysis.stability.poles import resonances
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.signal_sets import SignalSet
from tbmor.automatic.ranged.training import FrozenPoles
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange

_ACROSS_BAND = 12  # points
_LEAST_DAMPING = 1e-9  # the ratio down to which a peak is met on its flanks


class Home(NamedTuple):
    """A signal that has the parameters of a point, and so lends it its scales and its states."""

    signals: SignalSet
    row: int

    @property
    def scales(self) -> Array:
        return self.signals.scales[self.row]


class Drawn(NamedTuple):
    """A rate, which is negative for some points of a complex model, and frozen inputs."""

    rate: float
    u: Array
    home: Home | None  # None if the model has no form in time


class Drawer:
    """Draws points with one generator, so that every rank gets the same ones.

    Args:
        context: Of the run.
        box: The range.
        random: The random signals; None if the model has no form in time.
        worst: The worst signals so far, if any.
    """

    def __init__(
        self,
        context: Context,
        box: InputRange,
        random: SignalSet | None,
        worst: SignalSet | None,
        generator: np.random.Generator,
    ) -> None:
        self._context = context
        self._box = box
        self._random = random
        self._worst = worst
        self._generator = generator

    def across(self, band: tuple[float, float], count: int) -> list[Drawn]:
        """A point in each of ``count`` parts of the band, in random order, with the ends likely.
        Every second one takes its inputs from a worst signal, once there are such.
        """
        generator = self._generator
        low, top = band
        places = (np.arange(count) + generator.random(count) - 0.5) / (count - 1)
        rates = low * (top / low) ** generator.permutation(places).clip(0, 1)
        if not self._context.real:
            rates *= generator.choice([-1, 1], count)
        points = self.at(rates)
        if self._worst is not None:
            for i in range(1, count, 2):
                points[i] = self._along_worst(self._worst, rates[i])
        return points

    def at(self, rates: Array) -> list[Drawn]:
        """Random inputs for each of these rates."""
        box = self._box
        inputs = one_at_a_time(box, box.draw(len(rates), self._generator))
        if self._random is None:  # a few values of the parameters, so that each shows its peaks
            firsts = np.arange(len(rates)) % self._context.sets_for(box)
            inputs[:, box.is_parameter] = inputs[firsts][:, box.is_parameter]
            return [Drawn(rate, u, None) for rate, u in zip(rates, inputs, strict=True)]
        rows = np.resize(self._generator.permutation(len(self._random.u)), len(rates))
        return [
            self._at_home(rate, u, Home(self._random, row))
            for rate, u, row in zip(rates, inputs, rows, strict=True)
        ]

    def onto_resonances(
        self, points: list[Drawn], poles: Sequence[FrozenPoles], band: tuple[float, float]
    ) -> list[Drawn]:
        """Move every second point to a resonance at one of the corners whose poles are known."""
        peaks = [resonances(each.poles, band, self._context.real) for each in poles]
        moved = list(points)
        for i in range(0, len(points), 2):
            corner = i // 2 % len(poles)
            if len(peaks[corner]):
                rate = self._generator.choice(peaks[corner])
                moved[i] = self._with_parameters_of(poles[corner].u, rate, points[i])
        return moved

    def at_all_resonances(self, poles: FrozenPoles, band: tuple[float, float]) -> list[Drawn]:
        """At the inputs of these poles: a point on each flank of each resonance, and a few across
        the band, which show how large the response is at those inputs.
        """
        flanks = resonances(poles.poles, band, self._context.real, _LEAST_DAMPING)
        if not len(flanks):
            return []
        points = self.at(np.r_[flanks, np.geomspace(*band, _ACROSS_BAND)])
        return [self._with_parameters_of(poles.u, point.rate, point) for point in points]

    def _with_parameters_of(self, corner: Array, rate: float, point: Drawn) -> Drawn:
        box = self._box
        u = np.where(box.separate, point.u, corner)
        if self._random is None:
            return Drawn(rate, u, None)
        alike = (self._random.u[:, 0, box.is_parameter] == corner[box.is_parameter]).all(axis=1)
        row = self._generator.choice(np.flatnonzero(alike))
        return self._at_home(rate, u, Home(self._random, row))

    def _along_worst(self, worst: SignalSet, rate: float) -> Drawn:
        """With the inputs that a worst signal has in a segment of about this rate."""
        row = int(self._generator.integers(len(worst.u)))
        mismatches = abs(np.log(worst.schedule.lengths * abs(rate)))
        segment = self._generator.choice(np.flatnonzero(mismatches <= mismatches.min() + 1))
        return self._at_home(rate, worst.u[row, segment], Home(worst, row))

    def _at_home(self, rate: float, u: Array, home: Home) -> Drawn:
        """With the home's parameters, and its separate input on."""
        own = home.signals.u[home.row].max(axis=0)
        return Drawn(rate, np.where(self._box.naming, own, u), home)
