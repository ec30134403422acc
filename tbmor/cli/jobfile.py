"""Job files: TOML with the names of the flags. Paths in them are relative to the file."""

import os
import tomllib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from tbmor.cli import schema, values
from tbmor.cli.heat_tables import formula, heat_table
from tbmor.cli.schema import Convert
from tbmor.cli.structure_tables import element_or_film
from tbmor.errors import InputError
from tbmor.interpolation.chains import ALL, Chain
from tbmor.io.formats.text import read_text
from tbmor.io.models.roles import FUNCTIONS
from tbmor.systems.ports import as_port
from tbmor.systems.ranges import check_pair


def read_job(path: Path) -> dict[str, dict[str, Any]]:
    """The file's tables, with checked values under the names that the flags have in Python."""
    text, folder = read_text(path).replace("\u00a0", " "), path.absolute().parent

    def located(value: Any) -> str:
        return str(folder / os.path.expanduser(schema.text(value)))

    sections: dict[str, dict[str, Convert]] = {
        "model": {
            "file": located,
            "example": schema.word,
            "size": values.whole,
            "map": lambda value: schema.expect(value, dict, "a table"),
            "terms": schema.each(_term),
            "triangle": schema.word,
            "ignore": schema.each(schema.text),
            "parameters": schema.each(_parameter),
            "rayleigh": schema.each(values.real),
            "inputs": schema.each(as_port),
            "outputs": schema.each(as_port),
            "laws": _formulas,
            "results": _formulas,
            "bilinear": schema.each(element_or_film),
            "heat": partial(heat_table, located),
            "time_increment": values.real,
        },
        "reduction": {
            "method": schema.word,
            "band": schema.each(values.frequency),
            **dict.fromkeys(("points", "levels", "derivatives", "order", "seed"), values.whole),
            "batch": values.whole,
            "two_sided": schema.switch,
            "tolerance": values.real,
            "absolute_tolerance": values.reals,
            "field": schema.switch,
            "input_range": values.input_range,
            "right": schema.each(_chain),
            "left": schema.each(_chain),
            "ranks_per_solve": values.whole,
            "solver": schema.word,
            "memory": values.memory_size,
            "out_of_core": lambda x: (
                {True: "", False: None}[x] if isinstance(x, bool) else located(x)
            ),
            "wall_time": values.duration,
        },
        "output": {"directory": located, "save_bases": schema.switch, "checkpoints": schema.switch},
    }
    try:
        job = schema.table(
            tomllib.loads(text), {name: _section(name, sections) for name in sections}, sections
        )
    except (tomllib.TOMLDecodeError, InputError, RecursionError) as error:
        raise InputError(f"{path}: {error}{_hint(text, error)}") from None
    job = {name: job.get(name, {}) for name in sections}
    job["model"]["folder"] = str(folder)
    return job


def _hint(text: str, error: Exception) -> str:
    if not isinstance(error, tomllib.TOMLDecodeError):
        return ""
    if "\\" in text:
        return "; write paths with / or between single quotes"
    return "; TOML wants text in straight quotes, true and false in lower case, and decimal points"


def _section(name: str, sections: Mapping[str, Mapping[str, Convert]]) -> Convert:
    return lambda value: schema.table(value, sections[name], sections)


def _or_all(convert: Convert) -> Convert:
    return lambda value: (
        ALL if isinstance(value, str) and schema.word(value) == ALL else convert(value)
    )


def _formulas(value: Any) -> dict[str, str]:
    return {name: formula(text) for name, text in schema.expect(value, dict, "a table").items()}


def _chain(value: Any) -> Chain:
    vector = schema.each(values.number)
    known = {
        "points": vector,
        "direction": _or_all(vector),
        "scalings": _or_all(schema.each(_or_all(vector))),
        "derivatives": schema.each(values.whole),
    }
    table = schema.table(value, known)
    schema.require(table, "points")
    return Chain(**table)


def _parameter(value: Any) -> dict[str, Any]:
    known = {
        "name": schema.text,
        "unit": schema.text,
        "range": schema.each(values.real),
        "terms": schema.each(partial(_term, of_input=False)),
    }
    table = schema.table(value, known)
    schema.require(table, "name", "range")
    check_pair(table["range"], f"the range of {table['name']}")
    return table


def _term(value: Any, of_input: bool = True) -> dict[str, Any]:
    known = {
        "function": lambda name: schema.word(name).upper(),
        "matrix": schema.text,
        "input": values.whole,
        "scale": lambda scale: z if (z := values.number(scale)).imag else z.real,
        "power": values.real,
        "delay": values.real,
        "relaxation": values.real,
    }
    table = schema.table(value, known)
    schema.require(
        table, "function", "matrix", *["input"] * (of_input and table.get("function") == "N")
    )
    if table["function"] not in FUNCTIONS:
        raise InputError(f"function must be one of {', '.join(FUNCTIONS)}")
    return table
