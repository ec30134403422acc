"""Telling a model in kelvin that has lost its surroundings."""

import numpy as np

from tbmor.engines.engine import Engine
from tbmor.engines.operator import row_sums
from tbmor.engines.workspace import Workspace

_KELVIN = (200.0, 2000.0)  # a uniform initial state in this range is taken for a temperature
_CONSERVED = 1e-6  # of a row's moduli: what an export's digits leave of a sum that is zero


def unheld_temperature(engine: Engine) -> str:
    """What to say if heat leaves a uniform initial state where no load could bring any in. For an
    engine in the user's units. Collective.
    """
    system = engine.system
    x0 = system.x0
    if x0 is None or system.structure != "first-order" or not engine.space.real or np.ptp(x0):
        return ""
    count = _count_unheld(engine.space) if _KELVIN[0] <= x0[0] <= _KELVIN[1] else 0
    if not count:
        return ""
    return (
        f"the model starts at {x0[0]:g} everywhere, but nothing holds it there: {count:,} "
        "states lose heat and have no load, so their surroundings are at 0 K; give each film its "
        "ambient"
    )


def _count_unheld(space: Workspace) -> int:
    """The states that lose heat at a uniform temperature, and have no load."""
    system = space.system
    loaded = np.sum([row_sums(space.block(t)) for t in system.B], axis=0) > 0
    losing = np.zeros(len(loaded), bool)
    for function in (system.K, *system.N):
        blocks = [t.weight(0).real * space.block(t) for t in function if t.weight(0)]
        losses = abs(sum(block @ np.ones(system.n) for block in blocks))
        losing |= losses > _CONSERVED * sum(map(row_sums, blocks))
    return int(space.team.sum(np.array([float(np.count_nonzero(losing & ~loaded))]))[0])
