"""Which models have a form in time, and the times and steps that they can take."""

import math

import numpy as np

from tbmor import limits
from tbmor.errors import InputError
from tbmor.systems.coefficients import Monomial, Relaxing
from tbmor.systems.matrices import Array
from tbmor.systems.relaxation import relaxation_times
from tbmor.systems.system import BilinearSystem

DEFAULT_INTERVALS = 1000
_DIGITS = 11  # to which intervals count as equal, so that they share their factors

Steps = list[list[float]]  # for each interval between two times, the lengths of its steps


def why_not_searchable(system: BilinearSystem) -> str:
    """Why the integrator cannot take the system as it is, if it cannot."""
    if reason := _why_not_in_time(system):
        return reason
    if relaxation_times(system):  # a simulation adds internal states, which a search cannot
        return "the search for the worst input does not take Prony terms"
    return ""


def _why_not_in_time(system: BilinearSystem) -> str:
    for label, t in system.terms():
        c = t.coefficient
        if isinstance(c, Relaxing) and label != "B":
            c = c.factor
        if not isinstance(c, Monomial) or not c.integral or (label == "B" and c.power):
            return (
                f"the term {t} of {label}(s) cannot be simulated: that needs whole powers of s, "
                "and none in B(s)"
            )
    return ""


def longest_step(system: BilinearSystem) -> float:
    """The shortest delay of a state. A longer step would need the state within itself."""
    delays = [t.numbers()["delay"] for label, t in system.terms() if label != "B"]
    return min((delay for delay in delays if delay), default=math.inf)


def time_grid(system: BilinearSystem, end: float, step: float | None) -> Array:
    """Equal steps from 0 to ``end``, of at most ``step``; by default a thousand.

    Raises:
        InputError: if the system has no form in time, or cannot take such steps.
    """
    if reason := _why_not_in_time(system):
        raise InputError(reason)
    _require_positive("--end", end)
    longest = longest_step(system)
    if step is None:
        step = min(end / DEFAULT_INTERVALS, longest)
    _require_positive("--step", step)
    if step > longest:
        raise InputError(f"--step {step:g} is longer than the shortest delay, {longest:g}")
    if end / step > limits.STEPS:
        raise InputError(
            f"--end and --step give {end / step:.3g} steps; the limit is {limits.STEPS:,}"
        )
    return np.linspace(0, end, math.ceil(end / step * (1 - 1e-12)) + 1)


def steps_for(system: BilinearSystem, times: Array, step: float | None) -> Steps:
    """Equal steps in each interval, of at most ``step`` and of at most the shortest delay."""
    if reason := _why_not_in_time(system):
        raise InputError(reason)
    duration = times[-1] - times[0]
    if step is None:
        step = min(duration, longest_step(system))
    time_grid(system, duration, step)  # which refuses a step that cannot be taken
    steps = []
    for length in map(rounded, np.diff(times).tolist()):
        count = math.ceil(length / step * (1 - 1e-9))
        steps.append([length / count] * count)
    return steps


def rounded(length: float) -> float:
    """An interval without the rounding of its two ends."""
    return float(f"{length:.{_DIGITS}g}")


def _require_positive(name: str, time: float) -> None:
    if not 0 < time < math.inf:
        raise InputError(f"{name} must be a positive time, not {time}")
