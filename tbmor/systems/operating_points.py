"""Finding a model's inputs by their names, and filling in the values that are not given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.systems.admissible import known_bounds
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


def operating_point(system: BilinearSystem, at: Any = None) -> Array:
    """All channels, from the inputs, with or without the parameters, or from some of them by name.
    A parameter that is not given is in the middle of its range. So is an input, unless it may be 0.
    """
    low, high = np.nan_to_num(known_bounds(system), posinf=0, neginf=0)
    excludes_zero = (low > 0) | (high < 0)
    u = np.where(excludes_zero, (low + high) / 2, 0)
    given = np.flatnonzero(system.given)
    count = len(given) - len(system.parameters)
    for j, x in zip(given[count:], system.parameters, strict=True):
        u[j] = x.middle if low[j] <= x.middle <= high[j] else (low[j] + high[j]) / 2
    try:
        if isinstance(at, Mapping):
            u[[input_index(system, key) for key in at]] = list(at.values())
        elif at is not None:
            includes_parameters = np.size(at) == len(given) > 1
            places = given if includes_parameters else given[: max(count, 1)]
            u[places] = np.ravel(at)
    except InputError:
        raise
    except (ValueError, TypeError):
        u[:] = np.nan
    if not np.isfinite(u).all():
        raise InputError(
            f"an operating point is {count} real inputs, or values by name, not {at!r}"
        )
    return u


def input_index(system: BilinearSystem, key: str | int) -> int:
    """The channel of an input or a parameter, from its name or its place among those."""
    names = [port.name for port in system.input_ports]
    channels = np.flatnonzero(system.given)
    if key in names:
        return int(channels[names.index(key)])
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(channels[key])
    raise InputError(f"there is no input or parameter {key!r}; the model has {', '.join(names)}")
