"""Interval arithmetic: bounds on a formula from bounds on its names.

The bounds hold every value, but are too wide where a name appears twice. That excess shrinks with
the ranges, so bisection makes them as tight as one likes.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from tbmor.systems.formulas import Formula

Interval = tuple[Any, Any]  # the low and the high ends: numbers, or arrays of one shape


def enclosure(formula: Formula, ranges: Mapping[str, Interval]) -> Interval:
    """Bounds on the formula where it is defined. They are infinite across a pole."""
    if formula.operation == "name":
        return ranges[formula.value]
    if formula.operation == "number":
        return formula.value, formula.value
    operands = [enclosure(x, ranges) for x in formula.operands]
    low, high = _operation(formula, operands[0], operands[-1])
    # An end that is no number, such as ∞ − ∞, says nothing.
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def largest_size(formula: Formula, ranges: Mapping[str, Interval]) -> Any:
    """A bound on the formula's modulus."""
    low, high = enclosure(formula, ranges)
    return np.maximum(-low, high)


def _operation(formula: Formula, a: Interval, b: Interval) -> Interval:
    """Bounds from those of the first operand, a, and of the last, b."""
    if formula.operation == "^":
        return _power(a, b, formula.operands[1].constant)
    if len(formula.operands) == 2:
        return _OF_TWO[formula.operation](a, b)
    return _OF_ONE[formula.operation](a)


def _rising(function: Any, *operands: Interval) -> Interval:
    """Of a function that rises with each of its operands."""
    lows, highs = zip(*operands, strict=True)
    return function(*lows), function(*highs)


def _hull(values: list[Any]) -> Interval:
    low = high = values[0]
    for value in values[1:]:
        low = np.minimum(low, value)
        high = np.maximum(high, value)
    return low, high


def _with_zero(a: Interval) -> tuple[Any, Any, Any]:
    """The ends, and the point between them that is nearest to zero."""
    return a[0], np.minimum(np.maximum(a[0], 0.0), a[1]), a[1]


def _not_negative(a: Interval) -> Interval:
    return np.maximum(a[0], 0.0), np.maximum(a[1], 0.0)


def _unbounded_at_zero(bounds: Interval, divisor: Interval) -> Interval:
    pole = np.logical_and(divisor[0] <= 0, divisor[1] >= 0)
    return np.where(pole, -np.inf, bounds[0]), np.where(pole, np.inf, bounds[1])


def _quotient(a: Interval, b: Interval) -> Interval:
    return _unbounded_at_zero(_hull([np.divide(x, y) for x in a for y in b]), b)


def _power(base: Interval, exponent: Interval, constant: float | None) -> Interval:
    if constant is None or not constant.is_integer():
        return _hull([np.power(x, y) for x in _not_negative(base) for y in exponent])
    bounds = _hull([np.power(x, constant) for x in _with_zero(base)])
    return _unbounded_at_zero(bounds, base) if constant < 0 else bounds


def _wave(function: Any, a: Interval, crest: float) -> Interval:
    """Of a sine or a cosine, which is 1 at the ``crest`` and −1 half a period later."""

    def passes(phase: float) -> Any:
        first = np.ceil((a[0] - phase) / (2 * np.pi))
        return phase + 2 * np.pi * first <= a[1]

    low, high = _hull([function(a[0]), function(a[1])])
    return np.where(passes(crest + np.pi), -1.0, low), np.where(passes(crest), 1.0, high)


_OF_TWO: dict[str, Callable[[Interval, Interval], Interval]] = {
    "+": partial(_rising, np.add),
    "-": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "*": lambda a, b: _hull([x * y for x in a for y in b]),
    "/": _quotient,
    "min": partial(_rising, np.minimum),
    "max": partial(_rising, np.maximum),
}
_OF_ONE: dict[str, Callable[[Interval], Interval]] = {
    "negative": lambda a: (-a[1], -a[0]),
    "abs": lambda a: _hull([abs(x) for x in _with_zero(a)]),
    "sign": partial(_rising, np.sign),
    "sqrt": lambda a: _rising(np.sqrt, _not_negative(a)),
    "exp": partial(_rising, np.exp),
    "log": lambda a: _rising(np.log, _not_negative(a)),
    "sin": partial(_wave, np.sin, crest=np.pi / 2),
    "cos": partial(_wave, np.cos, crest=0.0),
    "tanh": partial(_rising, np.tanh),
}
