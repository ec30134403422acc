"""Telling when an input is faster than a reduced model was made for."""

import numpy as np

from tbmor.systems.admissible import known_bounds
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_SLACK = 1.1  # times the steepest slope of a sine at the band's top, across the whole range


def too_fast(system: BilinearSystem, times: Array, u: Array, reported: Array) -> str:
    """What to say of the first input that changes too fast; nothing if there is none.

    A model with a band holds for inputs that take the time π/ω to switch, where ω is the band's
    top. A sharper switch makes the outputs wrong for about that long after it, so it only counts
    if an output is reported within that time.

    Args:
        system: The model.
        times: The start of the simulation, and the ends of its steps.
        u: The channels at those times, with a row for each.
        reported: The times of the outputs.
    """
    validity = system.validity
    if not validity or not validity.input_range or validity.instant or validity.small_inputs:
        return ""
    top = validity.band[1]
    hold = np.pi / top
    low, high = known_bounds(system)
    u = u.real
    before = u[0] if system.initial else np.where((low <= 0) & (high >= 0), 0.0, u[0])
    changes = abs(np.diff(u, axis=0, prepend=before[None]))
    starts = np.r_[times[0], times[:-1]]
    with np.errstate(invalid="ignore"):
        allowed = _SLACK * top * np.outer(times - starts, (high - low) / 2)
    steep = (changes > allowed) & system.given & (low < high)
    steep[:, system.m - len(system.parameters) :] = False
    next_output = np.r_[reported, np.inf][np.searchsorted(reported, starts, side="right")]
    steep[next_output >= times + hold] = False
    if not steep.any():
        return ""
    step, j = np.argwhere(steep)[0]
    return (
        f"the input {system.channels[j].name} changes faster at t = {starts[step]:g} than this "
        f"model was made for: a switch should take {hold:.2g} or longer, so no tolerance holds "
        "just after this one. A model that is reduced without --band holds for any switch"
    )
