"""A small model on a schedule in which it rings: thousands of segments, crossed by :mod:`.maps`.

The segments are taken in the schedule's stretches. Signals that have the same bilinear inputs in a
stretch cross it together. If those inputs are held throughout, one product crosses all of it.

The axes are those of :mod:`.dynamics`. λ is the derivative of an objective in z = (x, x′, …).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.operators import Operators, rows_by_weights
from tbmor.analysis.integration.tableaux import SDIRK4
from tbmor.analysis.worst_case.dynamics import Dynamics, Objectives, Trace
from tbmor.analysis.worst_case.maps import Map, Maps, Ports
from tbmor.analysis.worst_case.schedule import STRETCH, Schedule
from tbmor.errors import SingularError
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

LARGEST_FULL_MODEL = 400  # states; the maps of a larger one cost more than its sparse steps


class WayBack(NamedTuple):
    gains: Array  # the objectives' derivatives through B and D, with the axes of the signals
    adjoints: list[Array]  # λ at the end of each stretch, by signal


class MappedDynamics:
    """For a model without delays, on one rank."""

    def __init__(self, operators: Local, schedule: Schedule, ports: Ports = Ports.OWN) -> None:
        self.system = operators.system
        self.team = operators.team
        self.schedule = schedule
        self.maps = Maps(operators, ports)
        self._operators = operators

    # Forwards

    def start(self, count: int) -> Array:
        integrator = self.maps.integrator
        return np.hstack(integrator.unknowns(integrator.start(count).state))

    def initial_outputs(self, u: Array) -> Array:
        integrator = self.maps.integrator
        step = integrator.step_of(SDIRK4, self.schedule.hold)
        first = self.system.laws.complete(u[:, 0])
        return integrator.outputs(step, integrator.start(len(u)).state, first)

    def cross(self, stretch: slice, z: Array, u: Array) -> tuple[Array, Array]:
        """z at the end of a stretch, and the mean outputs by signal and segment. The laws in the
        signals u have been computed.
        """
        ends = []
        outputs = []
        groups = self._groups(stretch, u)
        for rows, maps in groups:
            loads = u[rows, stretch][:, :, self.maps.loaded].reshape(len(rows), len(maps), -1)
            state = z[rows]
            pieces = []
            for k, (to_state, to_outputs) in enumerate(maps):
                given = np.concatenate((state, loads[:, k]), axis=1)
                state = given.dot(to_state)
                pieces.append(given.dot(to_outputs))
            ends.append(state)
            outputs.append(np.concatenate(pieces, axis=1))
        y = _in_order_of_signals(groups, outputs).reshape(len(u), stretch.stop - stretch.start, -1)
        return _in_order_of_signals(groups, ends), y

    def trace(self, u: Array) -> Trace:
        ends, outputs = zip(*self._stretches(u), strict=True)
        states = np.array(ends)[:, :, : self.system.n]
        return Trace(np.concatenate(outputs, axis=1).swapaxes(0, 1), states)

    def respond(self, u: Array) -> Array:
        """The mean outputs. They are infinite if the matrix of a step is singular."""
        try:
            with np.errstate(all="ignore"):
                return np.concatenate([y for _, y in self._stretches(u)], axis=1).swapaxes(0, 1)
        except SingularError:
            return np.full((len(self.schedule), len(u), self.system.p), np.inf)

    def mean_states(self, u: Array) -> Array:
        with_states = MappedDynamics(self._operators, self.schedule, Ports.MEAN_STATES)
        return with_states.trace(u).outputs

    def _stretches(self, u: Array) -> Iterator[tuple[Array, Array]]:
        u = self.system.laws.complete(u)
        z = self.start(len(u))
        for stretch in self.schedule.stretches:
            z, y = self.cross(stretch, z, u)
            yield z, y

    # Backwards

    def way_back(self, u: Array, objectives: Objectives) -> WayBack:
        u = self.system.laws.complete(u)
        gains = np.zeros(u.shape)
        adjoint = np.zeros_like(self.start(len(u)))
        adjoints = []
        for stretch in reversed(self.schedule.stretches):
            adjoints.append(adjoint)
            adjoint, of_loads = self._cross_back(stretch, adjoint, u, objectives.seeds(stretch))
            gains[:, stretch, self.maps.loaded] = of_loads.real
        return WayBack(gains, adjoints[::-1])

    def direct_gains(self, u: Array, objectives: Objectives) -> Array:
        """The objectives' derivatives through B and D, with the axes of the signals."""
        return self.way_back(u, objectives).gains

    def adjoint_states(self, u: Array, objectives: Objectives) -> Array:
        """The derivatives in a load that is held over the last segment of each stretch, by stretch,
        signal and state. They only suggest directions for a basis, so the maps of the very first
        inputs serve all signals and segments.
        """
        of_any_load = Maps(self._operators, Ports.ANY_LOAD)
        first = self.system.laws.complete(u[0, 0])
        size = self.start(1).shape[1]
        states = []
        adjoints = self.way_back(u, objectives).adjoints
        for stretch, adjoint in zip(self.schedule.stretches, adjoints, strict=True):
            length = self.schedule.lengths[stretch.start]
            to_state, to_outputs = of_any_load.of_segment(length, first)
            state = adjoint @ to_state[size:].T
            seed = objectives.seed(stretch.stop - 1)
            states.append(state if seed is None else state + seed @ to_outputs[size:].T)
        return np.array(states)

    def _cross_back(
        self, stretch: slice, adjoint: Array, u: Array, seeds: Array | None
    ) -> tuple[Array, Array]:
        """λ at the start of a stretch, and the derivatives in v by signal and segment."""
        size = adjoint.shape[1]
        starts = []
        of_loads = []
        groups = self._groups(stretch, u)
        for rows, maps in groups:
            own = adjoint[rows]
            pieces = []
            for k in reversed(range(len(maps))):
                given = own.dot(maps[k].to_state.T)
                if seeds is not None:
                    seed = seeds[rows].reshape(len(rows), len(maps), -1)[:, k]
                    given = given + seed.dot(maps[k].to_outputs.T)
                own = given[:, :size]
                pieces.append(given[:, size:])
            starts.append(own)
            of_loads.append(np.concatenate(pieces[::-1], axis=1))
        shape = len(u), stretch.stop - stretch.start, len(self.maps.loaded)
        by_segment = _in_order_of_signals(groups, of_loads).reshape(shape)
        return _in_order_of_signals(groups, starts), by_segment

    def _groups(self, stretch: slice, u: Array) -> list[tuple[list[int], list[Map]]]:
        """The signals that have the same bilinear inputs in a stretch, with the maps that take
        them across: one for all of it, or one for each segment.
        """
        length = self.schedule.lengths[stretch.start]
        bilinear = u[:, stretch, self.maps.bilinear]
        groups = []
        for rows in rows_by_weights(bilinear.reshape(len(u), -1)).values():
            own = bilinear[rows[0]]
            channels = u[rows[0], stretch]
            if len(own) == STRETCH and (own == own[0]).all():
                groups.append((rows, [self.maps.of_stretch(length, channels[0])]))
            else:
                groups.append((rows, [self.maps.of_segment(length, each) for each in channels]))
        return groups


def _in_order_of_signals(groups: list[tuple[list[int], list[Map]]], parts: list[Array]) -> Array:
    if len(groups) == 1:
        return parts[0]
    rows = [row for own, _ in groups for row in own]
    return np.concatenate(parts)[np.argsort(rows)]


AnyDynamics = Dynamics | MappedDynamics


def suits_maps(system: BilinearSystem, schedule: Schedule) -> bool:
    """For a projection. The answer is the same for all projections of one model."""
    return schedule.rings_long and not has_delays(system)


def has_delays(system: BilinearSystem) -> bool:
    return any(t.monomial().delay for _, t in system.terms())


def full_model_suits_maps(system: BilinearSystem, schedule: Schedule) -> bool:
    return system.n <= LARGEST_FULL_MODEL and suits_maps(system, schedule)


def dynamics_of(projection: Local, schedule: Schedule) -> AnyDynamics:
    """By maps where that is possible and pays, and otherwise by steps."""
    if suits_maps(projection.system, schedule):
        return MappedDynamics(projection, schedule)
    return Dynamics(projection, schedule)


def comparable_dynamics(full: Operators, reduced: Local, schedule: Schedule) -> list[AnyDynamics]:
    """For the full model and a reduced one. They take the same steps, whose errors then cancel."""
    if isinstance(full, Local) and full_model_suits_maps(full.system, schedule):
        return [MappedDynamics(full, schedule), MappedDynamics(reduced, schedule)]
    return [Dynamics(full, schedule), Dynamics(reduced, schedule)]
