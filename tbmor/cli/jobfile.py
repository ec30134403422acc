"""Job files: TOML with the names of the flags. Paths in them are relative to the file."""

import os
import tomllib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from tbmor.cli import values
from tbmor.errors import InputError
from tbmor.interpolation.chains import ALL, Chain
from tbmor.io.formats.text import read_text
from tbmor.io.models.roles import FUNCTIONS
from tbmor.io.models.source import nearest_name
from tbmor.systems.ports import as_port
from tbmor.systems.ranges import check_pair

Convert = Callable[[Any], Any]


def read_job(path: Path) -> dict[str, dict[str, Any]]:
    """The file's tables, with checked values under the names that the flags have in Python."""
    text, folder = read_text(path).replace("\u00a0", " "), path.absolute().parent

    def located(value: Any) -> str:
        return str(folder / os.path.expanduser(_text(value)))

    schema: dict[str, dict[str, Convert]] = {
        "model": {
            "file": located,
            "example": _word,
            "size": values.whole,
            "map": lambda value: _expect(value, dict, "a table"),
            "terms": _each(_term),
            "triangle": _word,
            "ignore": _each(_text),
            "parameters": _each(_parameter),
            "rayleigh": _each(values.real),
            "inputs": _each(as_port),
            "outputs": _each(as_port),
        },
        "reduction": {
            "method": _word,
            "band": _each(values.frequency),
            **dict.fromkeys(("points", "levels", "derivatives", "order", "seed"), values.whole),
            "batch": values.whole,
            "two_sided": _switch,
            "tolerance": values.real,
            "input_range": values.input_range,
            "right": _each(_chain),
            "left": _each(_chain),
            "ranks_per_solve": values.whole,
            "solver": _word,
            "memory": values.memory_size,
            "out_of_core": lambda x: (
                {True: "", False: None}[x] if isinstance(x, bool) else located(x)
            ),
            "wall_time": values.duration,
        },
        "output": {"directory": located, "save_bases": _switch, "checkpoints": _switch},
    }
    try:
        job = _table(tomllib.loads(text), {name: _section(name, schema) for name in schema}, schema)
    except (tomllib.TOMLDecodeError, InputError, RecursionError) as error:
        raise InputError(f"{path}: {error}{_hint(text, error)}") from None
    job = {name: job.get(name, {}) for name in schema}
    job["model"]["folder"] = str(folder)
    return job


def _hint(text: str, error: Exception) -> str:
    if not isinstance(error, tomllib.TOMLDecodeError):
        return ""
    if "\\" in text:
        return "; write paths with / or between single quotes"
    return "; TOML wants text in straight quotes, true and false in lower case, and decimal points"


def _section(name: str, schema: Mapping[str, Mapping[str, Convert]]) -> Convert:
    return lambda value: _table(value, schema[name], schema)


def _table(
    table: Any,
    known: Mapping[str, Convert],
    sections: Mapping[str, Mapping[str, Convert]] | None = None,
) -> dict[str, Any]:
    """Convert each value. Keys may have any letter case, and - for _."""
    result = {}
    for key, value in _expect(table, dict, "a table").items():
        name = key.strip().lower().replace("-", "_")
        if name not in known:
            homes = [section for section, keys in (sections or {}).items() if name in keys]
            hint = f"; it belongs under [{homes[0]}]" if homes else nearest_name(name, known)
            raise InputError(f"unknown key {key!r}{hint}")
        if name in result:
            raise InputError(f"the key {name!r} is given twice")
        try:
            result[name] = known[name](value)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return result


def _expect(value: Any, kind: type, what: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"expected {what}, not {value!r}")
    return value


def _text(value: Any) -> str:
    if "\0" in _expect(value, str, "text in quotes"):
        raise InputError(f"{value!r} holds a null character")
    return value


def _word(value: Any) -> str:
    return _text(value).strip().lower()


def _switch(value: Any) -> bool:
    return _expect(value, bool, "true or false")


def _each(convert: Convert) -> Convert:
    return lambda value: [convert(item) for item in _expect(value, list, "a list")]


def _or_all(convert: Convert) -> Convert:
    return lambda value: ALL if isinstance(value, str) and _word(value) == ALL else convert(value)


def _require(table: Mapping[str, Any], *keys: str) -> None:
    if missing := [key for key in keys if key not in table]:
        raise InputError(f"the key {missing[0]!r} is missing")


def _chain(value: Any) -> Chain:
    vector = _each(values.number)
    known = {
        "points": vector,
        "direction": _or_all(vector),
        "scalings": _or_all(_each(_or_all(vector))),
        "derivatives": _each(values.whole),
    }
    table = _table(value, known)
    _require(table, "points")
    return Chain(**table)


def _parameter(value: Any) -> dict[str, Any]:
    known = {
        "name": _text,
        "unit": _text,
        "range": _each(values.real),
        "terms": _each(partial(_term, of_input=False)),
    }
    table = _table(value, known)
    _require(table, "name", "range", "terms")
    check_pair(table["range"], f"the range of {table['name']}")
    return table


def _term(value: Any, of_input: bool = True) -> dict[str, Any]:
    known = {
        "function": lambda name: _word(name).upper(),
        "matrix": _text,
        "input": values.whole,
        "scale": lambda scale: z if (z := values.number(scale)).imag else z.real,
        "power": values.real,
        "delay": values.real,
    }
    table = _table(value, known)
    _require(table, "function", "matrix", *["input"] * (of_input and table.get("function") == "N"))
    if table["function"] not in FUNCTIONS:
        raise InputError(f"function must be one of {', '.join(FUNCTIONS)}")
    return table
