"""Surfaces that radiate at their mean temperatures: the range of those, and what that costs.

Both come from steady states of the full model with its loop closed, at the corners of the range
that make those surfaces hottest and coldest.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.stepping.feedback import Feedback
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.workspace import Workspace
from tbmor.settings import Settings
from tbmor.systems.admissible import range_of
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange, Pair

_MARGIN = 0.05  # of a range's width: a time step may overshoot, and the parts do not peak together


class Patches(NamedTuple):
    ranges: dict[str, Pair]
    error: float  # of any state at the hot corner, against radiation node by node
    rise: float  # of the state that then differs most from its start


def with_patch_ranges(engine: Engine, settings: Settings, patches: Sequence[str]) -> Settings:
    """The settings with a range for each of the ``patches``. Collective."""
    system, given = engine.system, settings.input_range
    assert system.x0 is not None
    start = float(np.median(system.x0 * engine.units))
    box = range_of(system, {} if given is None else given, dict.fromkeys(patches, (start, start)))
    assert box is not None
    with engine.monitor.phase("radiation"):
        found = study(engine, box, patches)
    ranges = {x.name: pair for x, pair in zip(system.channels, box.pairs, strict=True)}
    ranges |= {name: pair for name, pair in found.ranges.items() if ranges[name] == (start, start)}
    allowed = min(settings.absolute_tolerance or [(settings.target or 1) * found.rise])
    (engine.monitor.warn if found.error > allowed else engine.monitor.note)(
        f"radiation at the mean temperatures of {len(patches)} patch(es) is up to "
        f"{found.error:.2g} K off that node by node, at its hottest; more patches lower that"
    )
    return replace(settings, input_range=list(ranges.values()))


def study(engine: Engine, box: InputRange, names: Sequence[str]) -> Patches:
    """For the patches with these ``names``, in a box that has any range for them. Collective."""
    return engine.solo(lambda space: _study(space, box, names, engine.units), Demand(1, 64))


def _study(space: Workspace, box: InputRange, names: Sequence[str], units: Array) -> Patches:
    system, laws = space.system, space.system.laws
    patches = np.array([x.name in names for x in system.channels])
    outputs, C = np.array(laws.sources)[patches[laws.fed]], [(1.0, t) for t in system.C]
    x0 = space.own(np.zeros(system.n) if system.x0 is None else system.x0)[:, None]
    loop = Feedback(len(laws.sources))
    loop.y = start = space.combine(C, x0)[laws.sources, 0]

    def solved(u: Array, loads: Array, transpose: bool = False) -> Array:
        return space.frozen(0.0, u).solve(loads, transpose).real

    def steady(u: Array) -> tuple[Array, Array]:
        def closed(y: Array) -> tuple[Array, tuple[Array, Array]]:
            now = u.copy()
            now[laws.fed] = y
            now = laws.complete(now)
            x = solved(now, space.apply(system.B, 0.0, now[:, None]).real)
            return space.combine(C, x)[laws.sources, 0], (now, x)

        return loop.solve(closed)

    def pushes(x: Array) -> Array:
        """The load that each channel adds, for each unit of it."""
        through = [space.apply(N_j, 0.0, x).real if N_j else 0 * x for N_j in system.N]
        return space.ports(system.B, 0.0) + np.hstack(through)

    u, x = steady(box.middle)
    adjoint = solved(u, space.ports(system.C, 0.0)[:, outputs].sum(axis=1, keepdims=True), True)
    warms = space.team.inner(adjoint, pushes(x))[0] @ laws.jacobian(u) > 0
    (cold, _), (u, x) = (steady(np.where(x, box.high, box.low)) for x in (~warms, warms))
    ends = np.array([start[patches[laws.fed]], cold[patches], u[patches]])
    margin = _MARGIN * np.ptp(ends, axis=0)
    pairs = zip(
        (ends.min(axis=0) - margin).tolist(), (ends.max(axis=0) + margin).tolist(), strict=True
    )
    # To first order: each node's own temperature in the laws, in place of its patch's.
    loads, own = pushes(x), space.own(units)
    rows = np.flatnonzero(loads[:, laws.jacobian(u)[:, patches].any(axis=1)].any(axis=1))
    local = laws.complete(np.where(patches, (x[:, 0] * own)[rows, None], u))
    residual = np.zeros_like(x)
    residual[rows, 0] = ((local - u) * loads[rows]).sum(axis=1)
    sizes = [abs(each[:, 0] * own).max(initial=0) for each in (solved(u, residual), x - x0)]
    ordered = [x.name for x in system.channels if x.name in names]
    return Patches(dict(zip(ordered, pairs, strict=True)), *space.team.max(np.array(sizes)))
