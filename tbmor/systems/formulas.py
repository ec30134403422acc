"""Formulas as users write them: parsed into trees, and never run or pasted as code."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from tbmor import limits
from tbmor.errors import InputError, nearest_name

_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>{_NAME})"
    r"|(?P<quoted>'(?:[^']|'')+')|(?P<sign>\*\*|\S))"
)
_TYPESET = str.maketrans("−·×", "-**")
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "negative": 3, "^": 4}
_FUNCTIONS = ("abs", "min", "max", "sqrt", "exp", "log", "sin", "cos", "tanh")
UFUNCS: dict[str, Any] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"negative": np.negative, "min": np.minimum, "max": np.maximum},
    **{"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log},
    **{"sin": np.sin, "cos": np.cos, "tanh": np.tanh},
    "sign": np.sign,  # in derivatives only
}
# The derivatives of f = operation(a, b) in a and in b. At a kink they are the means of both sides.
_SLOPES = {
    "+": ["1", "1"],
    "-": ["1", "-1"],
    "*": ["b", "a"],
    "/": ["1 / b", "-(f / b)"],
    "^": ["b * a^(b - 1)", "f * log(a)"],
    "min": ["0.5 - 0.5 * sign(a - b)", "0.5 + 0.5 * sign(a - b)"],
    "max": ["0.5 + 0.5 * sign(a - b)", "0.5 - 0.5 * sign(a - b)"],
    "negative": ["-1"],
    "abs": ["sign(a)"],
    "sign": ["0"],
    "sqrt": ["0.5 / f"],
    "exp": ["f"],
    "log": ["1 / a"],
    "sin": ["cos(a)"],
    "cos": ["-sin(a)"],
    "tanh": ["1 - f^2"],
}

Places = int | np.ndarray  # an index, or several


class Formula(NamedTuple):
    """A ``number`` or a ``name`` with its value, or an operation on ``operands``."""

    operation: str
    operands: tuple["Formula", ...] = ()
    value: Any = None
    depth: int = 0

    @property
    def constant(self) -> float | None:
        return self.value if self.operation == "number" else None

    @property
    def names(self) -> list[str]:
        """In the order in which they first appear."""
        own = [self.value] if self.operation == "name" else []
        return list(dict.fromkeys(own + [name for x in self.operands for name in x.names]))

    def __str__(self) -> str:
        if self.operation == "number":
            return repr(self.value).removesuffix(".0")
        if self.operation == "name":
            plain = re.fullmatch(_NAME, self.value)
            return self.value if plain else "'" + self.value.replace("'", "''") + "'"
        if self.operation not in _BINDING:
            return f"{self.operation}({', '.join(map(str, self.operands))})"
        own, power = _BINDING[self.operation], self.operation == "^"
        if self.operation == "negative":
            return "-" + _bracketed(self.operands[0], own + 1)
        left, right = map(_bracketed, self.operands, (own + power, own + (not power)))
        return f"{left}^{right}" if power else f"{left} {self.operation} {right}"


def _bracketed(x: Formula, binding: int) -> str:
    own = _BINDING.get("negative" if str(x.constant).startswith("-") else x.operation, binding)
    return str(x) if own >= binding else f"({x})"


def number(value: float) -> Formula:
    return Formula("number", value=float(value))


def named(name: str) -> Formula:
    return Formula("name", value=name)


def combined(operation: str, *operands: Formula | float) -> Formula:
    """The operation on these, with numbers worked out, and without terms of 0 or factors of 1."""
    parts = tuple(x if isinstance(x, Formula) else number(x) for x in operands)
    a, b = parts[0].constant, parts[-1].constant
    if a is not None and b is not None:
        with np.errstate(all="ignore"):
            return number(UFUNCS[operation](*(x.value for x in parts)))
    if (operation, a) in (("*", 0), ("/", 0)) or (operation, b) == ("*", 0):
        return number(0)
    if (operation, a) in (("+", 0), ("*", 1)):
        return parts[1]
    if (operation, b) in (("+", 0), ("-", 0), ("*", 1), ("/", 1), ("^", 1)):
        return parts[0]
    return Formula(operation, parts, depth=1 + max(x.depth for x in parts))


def largest(operands: Sequence[Formula]) -> Formula:
    """The maximum of any number of formulas."""
    return _balanced("max", operands)


def total(operands: Sequence[Formula]) -> Formula:
    """The sum of any number of formulas."""
    return _balanced("+", operands) if operands else number(0)


def _balanced(operation: str, operands: Sequence[Formula]) -> Formula:
    """Their sum, minimum or maximum, as a tree that stays shallow however many they are."""
    if len(operands) == 1:
        return operands[0]
    half = (len(operands) + 1) // 2
    halves = (_balanced(operation, x) for x in (operands[:half], operands[half:]))
    return combined(operation, *halves)


def parse(text: Any, longest: int = limits.FORMULA) -> Formula:
    """Numbers, names, + - * / ^, brackets and the functions. Any other name goes in 'quotes'."""
    if isinstance(text, Formula):
        return text
    if isinstance(text, bool) or not isinstance(text, str | int | float | np.number):
        raise InputError(f'{text!r} is no formula such as "h * T_air"')
    text = str(text)
    if len(text) > longest:
        raise InputError(f"a formula has {len(text):,} characters; the limit is {longest:,}")
    if text.strip().lower().lstrip("+-") in ("nan", "inf"):
        raise InputError(f"{text} is not a finite number")
    return _Parser(text).whole()


class _Parser:
    """By precedence climbing."""

    def __init__(self, text: str, functions: Sequence[str] = _FUNCTIONS) -> None:
        self._functions = functions
        found = _TOKEN.finditer(text.translate(_TYPESET).rstrip())
        tokens = [(kind := str(x.lastgroup), x[kind]) for x in found]
        self._text, self._tokens = text, [("end", ""), *reversed(tokens)]

    def whole(self) -> Formula:
        formula = self._expression(1, 0)
        self._expect("", "an operator")
        return formula

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"in {self._text[:60] + '...' * (len(self._text) > 60)!r}, {cause}")

    def _expect(self, sign: str, what: str) -> None:
        if (found := self._tokens.pop()[1]) != sign:
            hint = " (decimals take a point)" * (found == ",")
            where = f"before {found!r}" if found else "at the end"
            raise self._refusal(f"{what} is missing {where}{hint}")

    def _expression(self, binding: int, depth: int) -> Formula:
        left = self._checked(self._operand(depth), depth)
        while True:
            kind, sign = self._tokens[-1]
            sign = "^" if sign == "**" else sign
            if kind != "sign" or (own := _BINDING.get(sign, 0)) < binding:
                return left
            self._tokens.pop()
            right = self._expression(own + (sign != "^"), depth + 1)
            left = self._checked(combined(sign, left, right), depth)

    def _checked(self, formula: Formula, depth: int) -> Formula:
        if max(formula.depth, depth) > limits.NESTING:
            raise self._refusal(f"operations are nested more than {limits.NESTING} deep")
        if not math.isfinite(formula.constant or 0):
            raise self._refusal("a number is not finite")
        return formula

    def _operand(self, depth: int) -> Formula:
        self._checked(number(0), depth)
        kind, text = self._tokens.pop()
        if kind == "number":
            return number(float(text))
        if kind == "quoted":
            return named(text[1:-1].replace("''", "'"))
        if kind == "name":
            return self._call(text, depth) if self._tokens[-1][1] == "(" else named(text)
        if text in ("+", "-"):
            inner = self._expression(_BINDING["negative"], depth + 1)
            return inner if text == "+" else combined("negative", inner)
        if text != "(":
            where = f"before {text!r}" if text else "at the end"
            raise self._refusal(f"a number or a name is missing {where}")
        inner = self._expression(1, depth + 1)
        self._expect(")", "a closing bracket")
        return inner

    def _call(self, function: str, depth: int) -> Formula:
        if function not in self._functions:
            raise self._refusal(f"{function!r} is no function{nearest_name(function, _FUNCTIONS)}")
        operands: list[Formula] = []
        while self._tokens[-1][1] == ("," if operands else "("):
            self._tokens.pop()
            operands.append(self._expression(1, depth + 1))
        self._expect(")", "a closing bracket")
        if (several := function in ("min", "max")) != (len(operands) > 1):
            raise self._refusal(
                f"{function} takes {'two or more values' if several else 'one value'}"
            )
        if several:
            return _balanced(function, operands)
        return combined(function, operands[0])


def substituted(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    if formula.operation == "name":
        return values.get(formula.value, formula)
    operands = [substituted(x, values) for x in formula.operands]
    return combined(formula.operation, *operands) if operands else formula


def derivative(formula: Formula, name: str) -> Formula:
    """At a kink, the mean of the two sides."""
    if not formula.operands:
        return number(1 if formula == named(name) else 0)
    terms = []
    for operand, slope in zip(formula.operands, slopes_of(formula), strict=True):
        inner = derivative(operand, name)
        if inner.constant != 0:
            terms.append(combined("*", slope, inner))
    return total(terms)


def slopes_of(formula: Formula) -> list[Formula]:
    """The derivatives of the formula's outermost operation in each of its operands."""
    values = {"a": formula.operands[0], "b": formula.operands[-1], "f": formula}
    return [substituted(slope, values) for slope in _slopes_of_operation(formula.operation)]


@cache
def _slopes_of_operation(operation: str) -> list[Formula]:
    return [_Parser(text, (*_FUNCTIONS, "sign")).whole() for text in _SLOPES[operation]]


def evaluated(formula: Formula, values: Mapping[str, Any]) -> Any:
    """The formula's value, from those of its names."""
    if formula.operation == "name":
        return values[formula.value]
    if formula.operation == "number":
        return formula.value
    return UFUNCS[formula.operation](*(evaluated(x, values) for x in formula.operands))


def evaluator(formula: Formula, places: Mapping[str, Places]) -> Callable[[Any], Any]:
    """The formula as a function of an array that has each name's values at its place.

    For the time steps, where this is faster than :func:`evaluated`.
    """
    if not formula.operands:
        value = formula.value
        if formula.operation == "number":
            return lambda _: value
        place = places[value]
        return lambda values: values[place]
    ufunc, (a, *rest) = UFUNCS[formula.operation], (evaluator(x, places) for x in formula.operands)
    if not rest:
        return lambda values: ufunc(a(values))
    (b,) = rest
    return lambda values: ufunc(a(values), b(values))
