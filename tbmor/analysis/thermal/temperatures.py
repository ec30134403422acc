"""Telling a model in kelvin that has lost its surroundings."""

import numpy as np

from tbmor.engines.engine import Engine
from tbmor.engines.operator import row_sums

_KELVIN = (200.0, 2000.0)  # a uniform initial state in this range is taken for a temperature
_CONSERVED = 1e-6  # of a row's moduli: what an export's digits leave of a sum that is zero


def unheld_temperature(engine: Engine) -> str:
    """What to say if heat leaves a uniform initial state where no load could bring any in. For an
    engine in the user's units. Collective.
    """
    space, system, x0 = engine.space, engine.system, engine.system.x0
    if x0 is None or system.structure != "first-order" or not space.real or np.ptp(x0):
        return ""
    if not _KELVIN[0] <= x0[0] <= _KELVIN[1]:
        return ""
    loaded = np.sum([row_sums(space.block(t)) for t in system.B], axis=0) > 0
    losing = np.zeros(len(loaded), bool)
    for F in (system.K, *system.N):
        blocks = [t.weight(0).real * space.block(t) for t in F if t.weight(0)]
        losses = abs(sum(block @ np.ones(system.n) for block in blocks))
        losing = losing | (losses > _CONSERVED * sum(map(row_sums, blocks)))
    if not (count := space.team.sum(np.array([float(np.count_nonzero(losing & ~loaded))]))[0]):
        return ""
    return (
        f"the model starts at {x0[0]:g} everywhere, but nothing holds it there: {count:,.0f} "
        "states lose heat and have no load, so their surroundings are at 0 K; give each film its "
        "ambient"
    )
