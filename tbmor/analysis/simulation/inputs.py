"""Inputs in time, as users give them: a function, constants, or a table of values."""

import cmath
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.systems.matrices import TINY, Array, widen
from tbmor.systems.operating_points import input_index
from tbmor.systems.system import BilinearSystem

_STRAIGHT = 1e-12  # of an input's size: a row that is this near its neighbours' line is no knot


@dataclass(frozen=True)
class InputTable:
    """Inputs that are linear between the rows, and constant outside them. Two rows at one time
    are a jump.
    """

    times: Array
    values: Array  # by time, then by scenario if there are several, and by input

    def __call__(self, t: float) -> Array:
        later = int(self.times.searchsorted(t))
        if later == 0:
            return self.values[0]
        if later == len(self.times):
            return self.values[-1]
        earlier = later - 1
        share = (t - self.times[earlier]) / (self.times[later] - self.times[earlier])
        return self.values[earlier] + share * (self.values[later] - self.values[earlier])

    @property
    def has_scenarios(self) -> bool:
        return self.values.ndim > 2

    def knots(self) -> Array:
        """The times at which an input jumps or changes its slope. A step must not pass over one."""
        if len(self.times) < 3:
            return np.unique(self.times)
        values = self.values.reshape(len(self.times), -1)
        spans = (self.times[2:] - self.times[:-2]).clip(TINY)
        shares = (self.times[1:-1] - self.times[:-2]) / spans
        on_line = values[:-2] + shares[:, None] * (values[2:] - values[:-2])
        bends = (abs(values[1:-1] - on_line) > _STRAIGHT * abs(values).max(axis=0)).any(axis=1)
        return np.unique(self.times[np.r_[True, bends, True]])

    def with_constants(self, constants: Array) -> "InputTable":
        """With further columns that do not change, such as parameters."""
        columns = np.broadcast_to(constants, (*self.values.shape[:-1], len(constants)))
        return InputTable(self.times, np.concatenate([self.values, columns], axis=-1))


def checked_times(times: Any) -> Array:
    try:
        times = np.array(times, float)
    except (ValueError, TypeError):
        times = np.zeros(0)
    enough = times.ndim == 1 and len(times) >= 2 and np.isfinite(times).all()
    if not enough or np.diff(times).min() <= 0:
        raise InputError("times must be two or more finite numbers that increase")
    return times


def table_of(system: BilinearSystem, u: Any, times: Array) -> InputTable:
    """From values by (scenario,) time and input, or from such values by name. A parameter that
    has no value is in the middle of its range.
    """
    count = len(system.input_ports)
    columns = _columns_by_name(system, u) if isinstance(u, Mapping) else None
    try:
        if columns is not None:
            u = np.stack(np.broadcast_arrays(*columns, times)[:-1], axis=-1)
        values = widen(np.asarray(u) + 0.0)
        if count == 1 and values.shape == times.shape:
            values = values[:, None]
        scenarios = values.shape[:-2][:1]
        values = np.broadcast_to(values, (*scenarios, len(times), count))
    except (ValueError, TypeError):
        raise InputError(
            f"u must have a row of {count} numbers for each of the {len(times)} times, and a "
            "first axis for the scenarios if there are several"
        ) from None
    if scenarios == (0,):
        raise InputError("u holds no scenario: its first axis is empty")
    if not np.isfinite(values).all():
        raise InputError("u contains a NaN or an infinite value")
    return InputTable(times, np.ascontiguousarray(np.moveaxis(values, -2, 0)))


def _columns_by_name(system: BilinearSystem, given: Mapping[Any, Any]) -> list[Any]:
    """In the order of the inputs."""
    values = {x.name: x.middle for x in system.parameters}
    values |= {system.channels[input_index(system, key)].name: x for key, x in given.items()}
    missing = [x.name for x in system.input_ports if x.name not in values]
    if missing:
        raise InputError(f"there are no values for {', '.join(missing)}")
    return [values[x.name] for x in system.input_ports]


def signal_of(system: BilinearSystem, u: Any) -> Callable[[float], Array]:
    """The channels at each time, with a row for each scenario, from a function, a table or
    constants for the user's inputs. A table stays a table.
    """
    count = len(system.input_ports)
    if isinstance(u, InputTable) and u.values.shape[-1] == count:
        values = u.values if u.has_scenarios else u.values[:, None]
        return InputTable(u.times, system.expanded(values))
    if isinstance(u, Mapping):
        u = table_of(system, u, np.zeros(1)).values[0]
    has_laws = bool(system.laws)

    def signal(t: float) -> Array:
        given = u(t) if callable(u) else u
        values = np.array(given, ndmin=2)
        if values.shape != (1, count) or values.dtype.char != "d":
            values = widen(values.astype(complex).reshape(1, -1))
            if values.size == 1:
                values = values.repeat(count, axis=1)
        if values.size != count or not cmath.isfinite(sum(values.tolist()[0])):
            raise InputError(
                f"the input at t = {t:g} must be {count} finite numbers, not {given!r}"
            )
        return system.expanded(values) if has_laws else values

    if callable(u):
        return signal
    constants = signal(0.0)
    return lambda _: constants
