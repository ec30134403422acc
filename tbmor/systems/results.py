"""Results: outputs that formulas compute from a model's inputs and from its other outputs.

A result does not act back on the model. So the matrices, the reduction and the integrators know
only the p rows of C, and the results are worked out afterwards, instant by instant.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from tbmor import limits
from tbmor.errors import InputError, nearest_name
from tbmor.systems.formulas import Formula, evaluated, parse, slopes_of, substituted
from tbmor.systems.ports import Port, as_port, refuse_repeats

_LONGEST = limits.FORMULA * 1000  # characters; a hottest value names hundreds of outputs

Gradient = dict[str, Any]  # the derivatives of one quantity, by the names that it depends on


class Results(Mapping[str, str]):
    """The text of each result by its name, in the order in which they were given.

    Parameters
    ----------
    formulas
        Pairs of a name, which may end in a unit as in ``"Q [W]"``, and its formula.
    hidden
        The outputs that only formulas use, and that a user does not see.
    ports
        For each input that a circuit may drive, the result or output that is the flow out of the
        model into that input: the heat that its films give to an ambient temperature.
    """

    def __init__(
        self,
        formulas: Iterable[tuple[Any, Any]] = (),
        hidden: Iterable[str] = (),
        ports: Mapping[str, str] | None = None,
    ) -> None:
        pairs = [(as_port(name), text) for name, text in formulas]
        if pairs:
            refuse_repeats(port for port, _ in pairs)
        self.outputs = tuple(port for port, _ in pairs)
        self.hidden = tuple(dict.fromkeys(hidden))
        self.ports = dict(ports or {})
        parsed = {port.name: _parsed(port.name, text) for port, text in pairs}
        self.needs = {name: formula.names for name, formula in parsed.items()}
        self.formulas = {name: parsed[name] for name in _in_order(self.needs)}  # as they are needed

    def __getitem__(self, name: str) -> str:
        return str(self.formulas[name])

    def __iter__(self) -> Iterator[str]:
        return (port.name for port in self.outputs)

    def __len__(self) -> int:
        return len(self.outputs)

    @property
    def trivial(self) -> bool:
        """Whether a user sees just the rows of C, and there is no port."""
        return not (self.outputs or self.hidden or self.ports)

    def pairs(self) -> list[tuple[Port, Formula]]:
        return [(port, self.formulas[port.name]) for port in self.outputs]

    def with_values(self, values: Mapping[str, Formula]) -> "Results":
        """With these formulas in place of some inputs, which are then no ports any more."""
        pairs = [(port, substituted(formula, values)) for port, formula in self.pairs()]
        ports = {name: flow for name, flow in self.ports.items() if name not in values}
        return Results(pairs, self.hidden, ports)

    def check(self, channels: Sequence[str], inputs: Sequence[str], outputs: Sequence[str]) -> None:
        """Refuse a name that the model lacks. Its ``inputs`` are the channels that a user gives."""
        known = {*channels, *outputs, *self}
        for result, names in self.needs.items():
            _require(names, known, f"the result {result} needs", "input or output")
        _require(self.hidden, set(outputs), "hidden names", "output")
        _require(self.ports, set(inputs), "ports names", "input")
        _require(self.ports.values(), {*outputs, *self}, "ports names the flow", "output")
        if not self.outputs and len(self.hidden) == len(outputs):
            raise InputError("every output is hidden, and there is no result")


def _parsed(name: str, text: Any) -> Formula:
    try:
        return parse(text, _LONGEST)
    except InputError as error:
        raise InputError(f"the result {name}: {error}") from None


def _in_order(needs: Mapping[str, Sequence[str]]) -> list[str]:
    try:
        return [name for name in TopologicalSorter(needs).static_order() if name in needs]
    except CycleError as error:
        cycle = " needs ".join(error.args[1][::-1])
        raise InputError(f"the results form a cycle: {cycle}") from None


def _require(names: Iterable[str], known: Collection[str], subject: str, kind: str) -> None:
    for name in names:
        if name not in known:
            hint = nearest_name(str(name), known)
            raise InputError(f"{subject} {name!r}, which is no {kind}{hint}")


def worked_out(formulas: Mapping[str, Formula], known: Mapping[str, Any]) -> dict[str, Any]:
    """The ``known`` values, and those of the formulas. Each may use the ones before it."""
    values = dict(known)
    with np.errstate(all="ignore"):
        for name, formula in formulas.items():
            values[name] = evaluated(formula, values)
    return values


def gradients(formulas: Mapping[str, Formula], values: Mapping[str, Any]) -> dict[str, Gradient]:
    """For each formula, its derivatives in the names that none of the formulas computes."""
    found: dict[str, Gradient] = {}

    def add(gradient: Gradient, part: Formula, weight: Any) -> None:
        """Add the derivatives of a part of the formula, in which the whole has this slope."""
        if part.operation == "name":
            for name, slope in found.get(part.value, {part.value: 1.0}).items():
                gradient[name] = gradient.get(name, 0.0) + weight * slope
        elif part.operands:
            for operand, slope in zip(part.operands, slopes_of(part), strict=True):
                inner = np.where(weight != 0, weight * evaluated(slope, values), 0.0)
                add(gradient, operand, inner)

    with np.errstate(all="ignore"):
        for name, formula in formulas.items():
            gradient: Gradient = {}
            add(gradient, formula, 1.0)
            found[name] = gradient
    return found


NO_RESULTS = Results()
