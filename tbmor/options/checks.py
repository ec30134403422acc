"""Checks of an option's value. Each takes the flag and the value, and returns its normal form."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from tbmor import limits
from tbmor.errors import InputError


def count(low: int, high: int) -> Callable[[str, Any], int]:
    """The check for a whole number from ``low`` to ``high``."""

    def check(flag: str, value: Any) -> int:
        limits.check_count(flag, value, low, high)
        return int(value)

    return check


def one_of(what: str, choices: Sequence[str]) -> Callable[[str, Any], str]:
    """The check for one of several words. ``what`` names their kind, such as "method"."""

    def check(flag: str, value: Any) -> str:
        if value not in choices:
            raise InputError(f"there is no {what} {value!r}; {flag} takes {', '.join(choices)}")
        return value

    return check


def fraction(flag: str, value: Any) -> float:
    if not (_is_positive(value) and value < 1):
        raise InputError(f"{flag} must lie between 0 and 1, not {value!r}")
    return float(value)


def positive(flag: str, value: Any) -> float:
    if not _is_positive(value):
        raise InputError(f"{flag} must be a positive number, not {value!r}")
    return float(value)


def positives(flag: str, value: Any) -> tuple[float, ...]:
    """One positive number, or several."""
    numbers = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if not numbers or not all(map(_is_positive, numbers)):
        raise InputError(f"{flag} takes positive numbers, not {value!r}")
    return tuple(map(float, numbers))


def _is_positive(value: Any) -> bool:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return is_number and 0 < value < math.inf
