"""Formulas as users write them: parsed into trees, and never run or pasted as code."""

import math
import re
from collections.abc import Callable, Mapping
from functools import reduce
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
_FUNCTIONS = ("abs", "min", "max", "sqrt", "exp", "log")
_UFUNCS: dict[str, Any] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power},
    **{"negative": np.negative, "min": np.minimum, "max": np.maximum},
    **{"abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log},
    "sign": np.sign,  # in derivatives only
}

Interval = tuple[Any, Any]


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
            return number(_UFUNCS[operation](*(x.value for x in parts)))
    if (operation, a) in (("*", 0), ("/", 0)) or (operation, b) == ("*", 0):
        return number(0)
    if (operation, a) in (("+", 0), ("*", 1)):
        return parts[1]
    if (operation, b) in (("+", 0), ("-", 0), ("*", 1), ("/", 1), ("^", 1)):
        return parts[0]
    return Formula(operation, parts, depth=1 + max(x.depth for x in parts))


def parse(text: Any) -> Formula:
    """Numbers, names, + - * / ^, brackets and the functions. Any other name goes in 'quotes'."""
    if isinstance(text, Formula):
        return text
    if isinstance(text, bool) or not isinstance(text, str | int | float | np.number):
        raise InputError(f'{text!r} is no formula such as "h * T_air"')
    if len(text := str(text)) > limits.FORMULA:
        raise InputError(f"a formula has {len(text):,} characters; the limit is {limits.FORMULA:,}")
    if text.strip().lower().lstrip("+-") in ("nan", "inf"):
        raise InputError(f"{text} is not a finite number")
    return _Parser(text).whole()


class _Parser:
    """By precedence climbing."""

    def __init__(self, text: str) -> None:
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
        if function not in _FUNCTIONS:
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
            return reduce(lambda a, b: combined(function, a, b), operands)
        return combined(function, operands[0])


def substituted(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    if formula.operation == "name":
        return values.get(formula.value, formula)
    operands = [substituted(x, values) for x in formula.operands]
    return combined(formula.operation, *operands) if operands else formula


def derivative(formula: Formula, name: str) -> Formula:
    """At a kink, the mean of the two sides."""
    if not formula.operands:
        return number(formula == named(name))
    a, b, make = formula.operands[0], formula.operands[-1], combined
    match formula.operation:
        case "+" | "-":
            partials = [number(1), number(1 if formula.operation == "+" else -1)]
        case "*":
            partials = [b, a]
        case "/":
            partials = [make("/", 1, b), make("negative", make("/", formula, b))]
        case "^":
            lower = make("*", b, make("^", a, make("-", b, 1)))
            partials = [lower, make("*", formula, make("log", a))]
        case "min" | "max":
            half = make(
                "*", 0.5 if formula.operation == "max" else -0.5, make("sign", make("-", a, b))
            )
            partials = [make("+", 0.5, half), make("-", 0.5, half)]
        case operation:
            slopes = {"negative": number(-1), "abs": make("sign", a), "exp": formula}
            slopes |= {"sqrt": make("/", 0.5, formula), "log": make("/", 1, a), "sign": number(0)}
            partials = [slopes[operation]]
    inner = (derivative(x, name) for x in formula.operands)
    terms = (make("*", x, y) for x, y in zip(partials, inner, strict=True) if y.constant != 0)
    return reduce(lambda total, term: make("+", total, term), terms, number(0))


def evaluator(formula: Formula, places: Mapping[str, int]) -> Callable[[Any], Any]:
    """The formula as a function of an array that has each name's values at its place."""
    if not formula.operands:
        value = formula.value
        if formula.operation == "number":
            return lambda _: value
        place = places[value]
        return lambda values: values[place]
    ufunc, (a, *rest) = _UFUNCS[formula.operation], (evaluator(x, places) for x in formula.operands)
    if not rest:
        return lambda values: ufunc(a(values))
    (b,) = rest
    return lambda values: ufunc(a(values), b(values))


def enclosure(formula: Formula, ranges: Mapping[str, Interval]) -> Interval:
    """Bounds on the formula where it is defined, by interval arithmetic; infinite across a pole."""
    if not formula.operands:
        return ranges[formula.value] if formula.operation == "name" else (formula.value,) * 2
    operation, ends = formula.operation, [enclosure(x, ranges) for x in formula.operands]
    whole = operation == "^" and (formula.operands[1].constant or 0.5).is_integer()
    if operation in ("sqrt", "log", "^") and not whole:
        ends[0] = np.maximum(ends[0][0], 0), np.maximum(ends[0][1], 0)
    # Each operation is monotone in each operand on either side of zero.
    points = [(low, np.clip(0.0, low, high), high) for low, high in ends]
    pairs = [(a, b) for a in points[0] for b in points[1]] if points[1:] else zip(points[0])
    values = np.array(np.broadcast_arrays(*(_UFUNCS[operation](*pair) for pair in pairs)))
    pole = operation == "/" or (operation == "^" and whole and formula.operands[1].value < 0)
    unbounded = np.isnan(values).any(axis=0) | (pole & np.isinf(values).any(axis=0))
    return np.where(unbounded, -np.inf, values.min(0)), np.where(unbounded, np.inf, values.max(0))
