"""The matrices that take a small model across segments in which its bilinear inputs are held.

With z = (x, x′, …) and the channels v that load the model, both as rows,

    z at the end = (z at the start, v) · to_state,
    mean outputs = (z at the start, v) · to_outputs.

Such a *map* is one step of the integrator for a whole basis of z and v, which is then doubled. So
its steps can be far shorter than those that a large model could afford.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.integrator import Integrator
from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.moment import Moment
from tbmor.analysis.integration.tableaux import SDIRK4
from tbmor.analysis.worst_case.crossings import mean_of
from tbmor.analysis.worst_case.schedule import STRETCH
from tbmor.systems.matrices import Array, dense

# A segment has 2⁵ steps. They follow a mode up to about 15 times the top rate; switches can pump
# such modes, although they lie far above the band.
_DOUBLINGS = 5


class Map(NamedTuple):
    to_state: Array
    to_outputs: Array

    @property
    def nbytes(self) -> int:
        return self.to_state.nbytes + self.to_outputs.nbytes

    def twice_as_long(self) -> "Map":
        """For one segment of twice the length, over which v is held and the outputs averaged."""
        size = self.to_state.shape[1]
        to_state = self.to_state @ self.to_state[:size]
        to_state[size:] += self.to_state[size:]
        second_outputs = self.to_state @ self.to_outputs[:size]
        second_outputs[size:] += self.to_outputs[size:]
        return Map(to_state, (self.to_outputs + second_outputs) / 2)

    def twice_in_a_row(self) -> "Map":
        """For twice as many segments, each of which has its own v and its own outputs."""
        size = self.to_state.shape[1]
        direct = self.to_outputs[size:]
        to_state = np.vstack([self.to_state @ self.to_state[:size], self.to_state[size:]])
        second_outputs = self.to_state @ self.to_outputs[:size]
        to_outputs = np.block([[self.to_outputs, second_outputs], [np.zeros_like(direct), direct]])
        return Map(to_state, to_outputs)


class Ports(Enum):
    """What goes into a map beside z, and what comes out."""

    OWN = auto()  # the model's loaded channels, and its outputs
    MEAN_STATES = auto()  # its loaded channels, and x
    ANY_LOAD = auto()  # a load on each equation, and its outputs


class Maps:
    """Makes the maps of one model, and keeps them with its operators.

    Attributes:
        bilinear: The channels that have an N_j. A map holds for one value of each.
        loaded: The channels that have a column in B or D: the entries of v.
    """

    def __init__(self, operators: Local, ports: Ports = Ports.OWN) -> None:
        system = operators.system
        self.integrator = Integrator(operators)
        self._kept = operators.maps
        self._ports = ports
        self.bilinear = np.flatnonzero([bool(N_j) for N_j in system.N])
        columns = [dense(t.matrix) for t in system.B]
        if system.D is not None:
            columns.append(system.D)
        self.loaded = np.flatnonzero(np.vstack(columns).any(axis=0))

    def of_segment(self, length: float, u: Array) -> Map:
        """For one segment, in which the channels are u."""
        return self._kept_or_made((length, 1), u, lambda: self._make(length, u))

    def of_stretch(self, length: float, u: Array) -> Map:
        """For a whole stretch of such segments, in which the bilinear channels are those of u."""

        def make() -> Map:
            result = self.of_segment(length, u)
            for _ in range(STRETCH.bit_length() - 1):
                result = result.twice_in_a_row()
            return result

        return self._kept_or_made((length, STRETCH), u, make)

    def _kept_or_made(self, span: tuple[float, int], u: Array, make: Callable[[], Map]) -> Map:
        key = span, u[self.bilinear].tobytes(), self._ports
        found = self._kept.get(key)
        if found is None:
            found = make()
            if found.nbytes <= self._kept.maxsize:
                self._kept[key] = found
        return found

    def _make(self, length: float, u: Array) -> Map:
        integrator = self.integrator
        n = integrator.system.n
        size = integrator.equations.degree * n
        channels, loads = self._unit_loads()
        channels = np.pad(channels, ((size, 0), (0, 0)))
        loads = np.pad(loads, ((size, 0), (0, 0)))
        start = np.hsplit(np.eye(len(loads), size), integrator.equations.degree)

        step = integrator.step_of(SDIRK4, length / 2**_DOUBLINGS)
        drive = integrator.drive(step, u[None])._replace(load=loads)
        unused_derivative = np.zeros_like(start[0])
        stages = integrator.stages(step, Moment((0.0,), ([*start, unused_derivative],)), drive)
        mean = mean_of(stages, list(SDIRK4.weights))
        wants_states = self._ports is Ports.MEAN_STATES
        outputs = mean[0] if wants_states else integrator.outputs(step, mean, channels)

        result = Map(np.hstack(integrator.unknowns(stages[-1])), outputs)
        for _ in range(_DOUBLINGS):
            result = result.twice_as_long()
        return result

    def _unit_loads(self) -> tuple[Array, Array]:
        """For each entry of v, a row of channels and the row of the load that it makes."""
        system = self.integrator.system
        if self._ports is Ports.ANY_LOAD:
            return np.zeros((system.n, system.m)), np.eye(system.n)
        channels = np.eye(system.m)[self.loaded]
        return channels, self.integrator.load(channels, None)
