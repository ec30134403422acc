"""The elements of a subcircuit, in words that ngspice, LTspice and PSpice read alike.

The dialects differ in ``^``, which may be an exclusive or, in ``**`` and ``pwr`` for a negative
base, and in their own behavioural sources. So a formula goes into an E or G source with ``VALUE``,
and a power is a product, or the ``pwr`` of a modulus. No line is longer than PSpice allows.
"""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from itertools import count
from typing import NamedTuple

import numpy as np

from tbmor.systems.formulas import UFUNCS, Formula

_WIDTH = 100  # of a line; PSpice reads 132 characters
_LONGEST_NAME = 60
_LONGEST_PART = 250  # characters of a formula, beyond which a part of it gets a node of its own
_MULTIPLIED = 4  # the highest whole power that is written as a product
_TINY = "1e-30"  # keeps the slope of a root finite at zero, where a fan or a pump is off
# Names of the ground, and words that some dialect takes for part of a statement
_RESERVED = {"gnd", "time", "temp", "temper", "hertz", "value", "vol", "cur", "poly", "table"}
_RESERVED |= {"laplace", "freq", "params", "optional", "text", "dc", "ac"}


class Quantity(NamedTuple):
    """An expression, and its value while the subcircuit's inner nodes are at 0 V."""

    text: str
    nominal: float


class Node(NamedTuple):
    """A node that stands for the quantity nominal + size · voltage."""

    name: str
    nominal: float
    size: float

    @property
    def quantity(self) -> Quantity:
        text = f"({_number(self.nominal)} + {_number(self.size)}*V({self.name}))"
        return Quantity(text, self.nominal)


def constant(value: float) -> Quantity:
    return Quantity(_number(value), value)


def identifiers(names: Iterable[str]) -> list[str]:
    """The names with only letters, digits and underscores, and distinct in any letter case."""
    taken = set(_RESERVED)
    found = []
    for name in names:
        word = re.sub(r"\W", "_", name[:_LONGEST_NAME], flags=re.ASCII)
        word = word if word[:1].isalpha() else f"p{word}"
        while word.lower() in taken:
            word += "_"
        taken.add(word.lower())
        found.append(word)
    return found


def comment(text: str) -> list[str]:
    """Lines that stay comments. In ngspice, backslashes at a line's end would join the next one."""
    return ["* " + line.rstrip("\\ ") for line in textwrap.wrap(text, _WIDTH)] or ["*"]


def statement(text: str) -> list[str]:
    if len(text) <= _WIDTH:
        return [text]
    return textwrap.wrap(
        text, _WIDTH, subsequent_indent="+ ", break_long_words=False, break_on_hyphens=False
    )


class Circuit:
    """Collects the lines between ``.subckt`` and ``.ends``. Node 0 is the ground."""

    def __init__(self, pins: Iterable[str]) -> None:
        self.lines: list[str] = []
        self._numbers = count(1)
        self._prefix = "n_"
        spellings = [pin.lower() for pin in pins]
        while any(pin.startswith(self._prefix) for pin in spellings):
            self._prefix += "_"

    def inner(self, name: str) -> str:
        """The name of an inner node, which no pin has."""
        return self._prefix + name

    def heading(self, text: str) -> None:
        self.lines += ["*", *comment(text)]

    def add(self, kind: str, words: str) -> None:
        self.lines += statement(f"{kind}{next(self._numbers)} {words}")

    def feed(self, node: str, gains: Mapping[str, float], current: float = 0.0) -> None:
        """Drive a current into the node, and one of each gain times its node's voltage."""
        for other, gain in gains.items():
            if gain:
                self.add("G", f"0 {node} {other} 0 {float(gain)!r}")
        if current:
            self.add("I", f"0 {node} {float(current)!r}")

    def sum(self, node: str, gains: Mapping[str, float], offset: float = 0.0) -> None:
        """Give the node the voltage offset + Σ gain · voltage."""
        self.add("R", f"{node} 0 1")
        self.feed(node, gains, offset)

    def voltage(self, node: str, expression: str) -> None:
        self.add("E", f"{node} 0 VALUE={{{expression}}}")

    def current(self, node: str, expression: str) -> None:
        """Drive this current into the node."""
        self.add("G", f"0 {node} VALUE={{{expression}}}")

    def assign(self, node: Node, quantity: Quantity) -> None:
        self.voltage(node.name, f"({quantity.text} - {_number(node.nominal)})/{_number(node.size)}")

    def on_own_node(self, quantity: Quantity) -> Quantity:
        """The same quantity, from a new node."""
        nominal = float(f"{quantity.nominal:.6g}") if math.isfinite(quantity.nominal) else 0.0
        node = Node(self.inner(f"f{next(self._numbers)}"), nominal, 1.0)
        self.assign(node, quantity)
        return node.quantity

    def translated(self, formula: Formula, known: Mapping[str, Quantity]) -> Quantity:
        if formula.operation == "name":
            return known[formula.value]
        if formula.operation == "number":
            return constant(formula.value)
        parts = [self.translated(x, known) for x in formula.operands]
        parts = [self.on_own_node(x) if len(x.text) > _LONGEST_PART else x for x in parts]
        with np.errstate(all="ignore"):
            nominal = float(UFUNCS[formula.operation](*(x.nominal for x in parts)))
        return Quantity(_operation(formula, parts[0].text, parts[-1].text), nominal)


def _number(value: float) -> str:
    return f"({float(value)!r})" if value < 0 else repr(abs(float(value)))


def _operation(formula: Formula, a: str, b: str) -> str:
    """Roots and logarithms take a modulus, since an iteration may pass through negative values."""
    match formula.operation:
        case "+" | "-" | "*" | "/":
            return f"({a} {formula.operation} {b})"
        case "negative":
            return f"(0 - {a})"
        case "min" | "max":
            return f"{formula.operation}({a}, {b})"
        case "sqrt" | "log":
            return f"{formula.operation}(abs({a}) + {_TINY})"
        case "^":
            return _power(a, b, formula.operands[1].constant)
    return f"{formula.operation}({a})"


def _power(base: str, exponent: str, value: float | None) -> str:
    if value is not None and value in range(1, _MULTIPLIED + 1):
        return "(" + " * ".join([base] * int(value)) + ")"
    if value is not None and value % 2 == 1:  # an odd power keeps the base's sign
        return f"({base} * pwr(abs({base}) + {_TINY}, {_number(value - 1)}))"
    return f"pwr(abs({base}) + {_TINY}, {exponent})"
