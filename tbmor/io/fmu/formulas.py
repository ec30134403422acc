"""A model's laws and results as C functions, each with one for its directional derivative.

No name of the user's appears in them. The channels are u, the outputs y and the results r, and
their changes are du, dy and dr.
"""

import math
from collections.abc import Mapping

from tbmor.systems.formulas import Formula, slopes_of
from tbmor.systems.system import BilinearSystem

_IN_C = {"^": "pow", "abs": "fabs", "min": "fmin", "max": "fmax", "negative": "-"}
_READ = "const double *u, const double *y"


def functions_of(system: BilinearSystem) -> list[str]:
    """The lines of laws, changes_of_laws, results and changes_of_results."""
    channels = {x.name: f"u[{j}]" for j, x in enumerate(system.channels)}
    outputs = {x.name: f"y[{i}]" for i, x in enumerate(system.output_ports)}
    results = {name: f"r[{i}]" for i, name in enumerate(system.results)}
    everything = channels | outputs | results
    return [
        "static void laws(double *u) {",
        *_assignments(system.laws.formulas, channels),
        "}",
        "static void changes_of_laws(const double *u, double *du) {",
        *_changes(system.laws.formulas, channels),
        "}",
        f"static void results({_READ}, double *r) {{",
        *_assignments(system.results.formulas, everything),
        "}",
        f"static void changes_of_results({_READ}, const double *r,",
        "                               const double *du, const double *dy, double *dr) {",
        *_changes(system.results.formulas, everything),
        "}",
    ]


def _assignments(formulas: Mapping[str, Formula], variables: Mapping[str, str]) -> list[str]:
    return [f"    {variables[name]} = {_value(x, variables)};" for name, x in formulas.items()]


def _changes(formulas: Mapping[str, Formula], variables: Mapping[str, str]) -> list[str]:
    return [f"    d{variables[name]} = {_change(x, variables)};" for name, x in formulas.items()]


def _value(formula: Formula, variables: Mapping[str, str]) -> str:
    if formula.operation == "name":
        return variables[formula.value]
    if formula.operation == "number":
        return f"({formula.value!r})" if math.isfinite(formula.value) else "NAN"
    parts = [_value(x, variables) for x in formula.operands]
    if formula.operation in ("+", "-", "*", "/"):
        return f"({parts[0]} {formula.operation} {parts[1]})"
    return f"({_IN_C.get(formula.operation, formula.operation)}({', '.join(parts)}))"


def _change(formula: Formula, variables: Mapping[str, str]) -> str:
    """By the chain rule. unit.c defines ``chained``."""
    if formula.operation == "name":
        return f"d{variables[formula.value]}"
    if formula.operation == "number":
        return "0"
    terms = [
        f"chained({_value(slope, variables)}, {_change(operand, variables)})"
        for operand, slope in zip(formula.operands, slopes_of(formula), strict=True)
        if operand.constant is None
    ]
    return " + ".join(terms)
