"""Frozen responses of the full and the reduced model, by direct solves. Collective."""

from typing import NamedTuple

import numpy as np

from tbmor.analysis.simulation.time_grids import why_not_searchable
from tbmor.analysis.stability.frozen import drives
from tbmor.analysis.worst_case.gauge import NOISE
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.serial import SerialWorkspace
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.interpolation.chains import Chain, Walk
from tbmor.interpolation.recursion import solve_walks
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_LEAST_POINTS = 4  # for each value of the parameters, so that its responses show their peak


class FrozenPair(NamedTuple):
    """Responses by point, output and drive; see :func:`tbmor.analysis.stability.frozen.drives`."""

    omegas: Array
    inputs: Array  # a row for each point
    corner: Array  # for each point, the number of the corner whose parameters it has
    full: Array
    reduced: Array
    noise: Array  # for each output, the level below which it may be the states' rounding


def frozen_pair(
    engine: Engine,
    rom: BilinearSystem,
    box: InputRange,
    band: tuple[float, float],
    corners: Array,
    count: int,
    generator: np.random.Generator,
) -> FrozenPair:
    """At about ``count`` random points, whose parameters are those of the rows of ``corners``."""
    each = max(-(-count // len(corners)), _LEAST_POINTS)
    corner = np.arange(len(corners)).repeat(each)
    inputs = np.where(
        box.naming, corners[corner], box.draw(len(corner), generator, ~box.is_parameter)
    )
    places = (np.arange(each) + generator.random((len(corners), each))) / each
    places[:, 0] = 0  # every corner has the band's lower end, and every second one its top
    places[::2, -1] = 1
    omegas = band[0] * (band[1] / band[0]) ** places.ravel()
    if not engine.space.real:
        omegas *= generator.choice([-1, 1], len(omegas))

    def of_full(space: Workspace, i: int) -> tuple[Array, Array]:
        return _response(space, box, 1j * omegas[i], inputs[i])

    small = SerialWorkspace(rom)

    def of_reduced(i: int) -> Array:
        try:
            return _response(small, box, 1j * omegas[i], inputs[i])[0]
        except SingularError:
            return np.full(full[0].shape, np.inf)

    demand = Demand(len(omegas), 16 * engine.system.m)
    full, noise = zip(*engine.deal(of_full, demand, what="frozen responses"), strict=True)
    reduced = engine.team.map(of_reduced, range(len(omegas)))
    return FrozenPair(omegas, inputs, corner, np.array(full), np.array(reduced), np.max(noise, 0))


def _response(space: Workspace, box: InputRange, s: complex, u: Array) -> tuple[Array, Array]:
    """By output and drive; and each output's level of rounding."""
    model = space.system
    by_channel = drives(model, box, u)
    x0 = np.zeros(model.n) if model.x0 is None or why_not_searchable(model) else model.x0
    start = space.own(x0)[:, None]
    walk = Walk(Chain([s]), False, model.m, model.p, continued=start)
    ((solved,),) = solve_walks(space, [walk], frozen=u)[0]
    x = solved[:, : model.m] @ by_channel
    x[:, :1] += solved[:, model.m :]
    size = space.team.norms(x).max()
    x[:, :1] -= start
    y = space.apply(model.C, s, x)
    if model.D is not None:
        y = y + model.D @ by_channel
    return y, NOISE * size * space.team.norms(space.ports(model.C, s))
