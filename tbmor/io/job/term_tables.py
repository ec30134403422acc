"""The tables of a job file that describe general terms, and parameters that scale them."""

from typing import Any

from tbmor.errors import InputError
from tbmor.io.models.roles import FUNCTIONS
from tbmor.options import schema, values
from tbmor.systems.ranges import check_pair


def term_table(value: Any) -> dict[str, Any]:
    """One of ``[model] terms``. A bilinear one says which input it belongs to."""
    table = _term(value)
    if table["function"] == "N":
        schema.require(table, "input")
    return table


def parameter_table(value: Any) -> dict[str, Any]:
    """One of ``[model] parameters``."""
    known = {
        "name": schema.text,
        "unit": schema.text,
        "range": schema.each(values.real),
        "terms": schema.each(_term),
    }
    table = schema.table(value, known)
    schema.require(table, "name", "range")
    check_pair(table["range"], f"the range of {table['name']}")
    return table


def _term(value: Any) -> dict[str, Any]:
    known = {
        "function": lambda name: schema.word(name).upper(),
        "matrix": schema.text,
        "input": values.whole,
        "scale": _scale,
        "power": values.real,
        "delay": values.real,
        "relaxation": values.real,
    }
    table = schema.table(value, known)
    schema.require(table, "function", "matrix")
    if table["function"] not in FUNCTIONS:
        raise InputError(f"function must be one of {', '.join(FUNCTIONS)}")
    return table


def _scale(value: Any) -> complex | float:
    number = values.number(value)
    return number if number.imag else number.real
