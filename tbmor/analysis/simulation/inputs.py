"""Inputs in time, as users give them: a function, constants, or a table of values."""

import cmath
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.systems.inputs import input_index
from tbmor.systems.matrices import Array, widen
from tbmor.systems.system import BilinearSystem


@dataclass(frozen=True)
class InputTable:
    """Inputs at increasing times: linear between the rows, and constant outside them."""

    times: Array
    values: Array  # by time, and then by scenario if there are several

    def __call__(self, t: float) -> Array:
        i = int(self.times.searchsorted(t))
        if i in (0, len(self.times)):
            return self.values[min(i, len(self.times) - 1)]
        share = (t - self.times[i - 1]) / (self.times[i] - self.times[i - 1])
        return self.values[i - 1] + share * (self.values[i] - self.values[i - 1])


def checked_times(times: Any) -> Array:
    try:
        times = np.array(times, float)
    except (ValueError, TypeError):
        times = np.zeros(0)
    if (
        times.ndim != 1
        or len(times) < 2
        or not np.isfinite(times).all()
        or min(np.diff(times)) <= 0
    ):
        raise InputError("times must be two or more finite numbers that increase")
    return times


def table_of(system: BilinearSystem, u: Any, times: Array) -> InputTable:
    """From values by (scenario,) time and input, or from such values by name. A parameter that
    has no value is in the middle of its range.
    """
    ports, defaults = system.input_ports, {x.name: x.middle for x in system.parameters}
    if isinstance(u, Mapping):
        u = defaults | {system.channels[input_index(system, key)].name: x for key, x in u.items()}
        if missing := [x.name for x in ports if x.name not in u]:
            raise InputError(f"there are no values for {', '.join(missing)}")
    try:
        if isinstance(u, Mapping):
            u = np.stack(np.broadcast_arrays(*(u[x.name] for x in ports), times)[:-1], axis=-1)
        values = widen(np.asarray(u) + 0.0)
        values = values[:, None] if values.shape == times.shape and len(ports) == 1 else values
        values = np.broadcast_to(values, (*values.shape[:-2][:1], len(times), len(ports)))
    except (ValueError, TypeError):
        raise InputError(
            f"u must have a row of {len(ports)} numbers for each of the {len(times)} times, and a "
            "first axis for the scenarios if there are several"
        ) from None
    if not np.isfinite(values).all():
        raise InputError("u contains a NaN or an infinite value")
    return InputTable(times, np.ascontiguousarray(np.moveaxis(values, -2, 0)))


def signal_of(system: BilinearSystem, u: Any) -> Callable[[float], Array]:
    """The channels at each time, from a function, a table or constants for the user's inputs."""
    m, expanded = len(system.input_ports), bool(system.laws)
    if isinstance(u, InputTable) and u.values.shape[-1] == m:
        return InputTable(u.times, system.expanded(u.values))
    if isinstance(u, Mapping):
        u = table_of(system, u, np.zeros(1)).values[0]
    function = u if callable(u) else lambda _: u

    def signal(t: float) -> Array:
        values = np.array(given := function(t))
        if values.shape != (m,) or values.dtype.char != "d":
            values = widen(values.astype(complex).ravel())
            values = values.repeat(m) if values.size == 1 else values
        if values.size != m or not cmath.isfinite(values.dot(values)):
            raise InputError(f"the input at t = {t:g} must be {m} finite numbers, not {given!r}")
        return system.expanded(values) if expanded else values

    return signal
