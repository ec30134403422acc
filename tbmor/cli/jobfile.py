"""Job files: TOML with the names of the options. Paths in them are relative to the file."""

import re
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

from tbmor.cli.run_options import Output, TimeLimit
from tbmor.engines.engine import Resources
from tbmor.errors import InputError
from tbmor.io.formats.text import read_text
from tbmor.io.models.source import Source
from tbmor.options import schema
from tbmor.options.declaration import options_of
from tbmor.options.schema import Convert
from tbmor.settings import Settings

# The tables of a job file, and the classes that declare their keys and the flags of run
TABLES: dict[str, tuple[type, ...]] = {
    "model": (Source,),
    "reduction": (Settings, Resources, TimeLimit),
    "output": (Output,),
}


def read_job(path: Path) -> dict[str, dict[str, Any]]:
    """Each of the TABLES, with the checked values that the file gives, by the options' names."""
    text = read_text(path).replace("\u00a0", " ")
    folder = path.absolute().parent
    keys = {name: _keys(records) for name, records in TABLES.items()}
    readers = {name: partial(schema.table, known=keys[name], sections=keys) for name in TABLES}
    try:
        given = schema.table(tomllib.loads(text), readers, keys)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}{_advice_on_syntax(str(error))}") from None
    except (InputError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None
    job = {name: _located(given.get(name, {}), folder) for name in TABLES}
    job["model"]["folder"] = str(folder)
    return job


def _keys(records: tuple[type, ...]) -> dict[str, Convert]:
    return {name: x.read for record in records for name, x in options_of(record).items()}


def _located(value: Any, folder: Path) -> Any:
    """The value with each Path in it, at any depth, as the text of its place below ``folder``."""
    if isinstance(value, Path):
        return str(folder / value)
    if isinstance(value, dict):
        return {key: _located(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [_located(item, folder) for item in value]
    return value


def _advice_on_syntax(error: str) -> str:
    """For the slips whose message from tomllib does not say what to do."""
    if re.search("escape|hex value", error, re.IGNORECASE):
        return "; write paths with / or between single quotes"
    if error.startswith(("Invalid", "Expected", "Unclosed")):
        return "; TOML wants straight quotes, true and false in lower case, and decimal points"
    return ""
