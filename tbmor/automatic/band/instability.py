"""Telling an instability that the full model has too from one that a projection has made."""

from enum import Enum, auto

import numpy as np

from tbmor.analysis.rates.study import Rates
from tbmor.analysis.stability.poles import Band, Stability, grows, unstable_pole_near, verdict_on
from tbmor.engines.engine import Engine
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_SAME_POLE = 1e-3  # relative; a spurious pole moves by far more from one projection to another


class FullModel(Enum):
    """What is known of its stability."""

    UNTESTED = auto()
    UNSTABLE = auto()  # it has a pole in the right half-plane
    STABLE_WHERE_TESTED = auto()  # it lacks the unstable poles of some projection


def stability_of(model: BilinearSystem, rates: Rates) -> Stability:
    """Of a projection. A pole just right of the origin passes for a conserved quantity only if the
    full model is known to have one.
    """
    return verdict_on(model, rates.band if rates.at_origin else None)


def look_up_poles(engine: Engine, poles: Array, band: Band) -> FullModel:
    """Search the full model near the unstable ones among a projection's poles. Collective.

    It is searched near the slowest of those, which a projection gets most exactly, and near the
    one that grows fastest.
    """
    growing = poles[grows(poles, None)]
    slowest = growing[np.argmin(abs(growing))]
    fastest_growing = growing[np.argmax(growing.real)]
    no_input = np.zeros(engine.system.m)
    for guess in dict.fromkeys([slowest, fastest_growing]):
        if unstable_pole_near(engine, complex(guess), no_input, band) is not None:
            return FullModel.UNSTABLE
    return FullModel.STABLE_WHERE_TESTED


def excused_poles(surrogate_poles: Array, band: Band, full_model: FullModel) -> Array:
    """The unstable poles that a candidate may have: the surrogate's own, up to the band's top."""
    if full_model is FullModel.STABLE_WHERE_TESTED:
        return surrogate_poles[:0]
    return surrogate_poles[(surrogate_poles.real > 0) & (abs(surrogate_poles) <= band[1])]


def is_unstable(rom: BilinearSystem, rates: Rates, excused: Array) -> bool:
    """Whether a small model has an unstable pole that is not among the ``excused`` ones."""
    stability = stability_of(rom, rates)
    if stability.stable is not False:
        return False
    growing = stability.poles[grows(stability.poles, None)]
    is_excused = abs(growing[:, None] - excused) <= _SAME_POLE * abs(excused)
    return not is_excused.any(axis=1).all()
