"""Checking the tables of a job file, key by key."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tbmor.errors import InputError, nearest_name

Convert = Callable[[Any], Any]


def table(
    given: Any,
    known: Mapping[str, Convert],
    sections: Mapping[str, Mapping[str, Convert]] | None = None,
) -> dict[str, Any]:
    """Convert each value. Keys may have any letter case, and - for _.

    ``sections`` has the keys of the file's main tables, to say where a misplaced key belongs.
    """
    result = {}
    for key, value in expect(given, dict, "a table").items():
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


def expect(value: Any, kind: type, what: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"expected {what}, not {value!r}")
    return value


def text(value: Any) -> str:
    if "\0" in expect(value, str, "text in quotes"):
        raise InputError(f"{value!r} holds a null character")
    return value


def word(value: Any) -> str:
    return text(value).strip().lower()


def path(value: Any) -> Path:
    """A file's name, which the reader of the job file then places relative to that file."""
    return Path(os.path.expanduser(text(value)))


def switch(value: Any) -> bool:
    return expect(value, bool, "true or false")


def each(convert: Convert) -> Convert:
    return lambda value: [convert(item) for item in expect(value, list, "a list")]


def named(convert: Convert) -> Convert:
    """For a table whose keys are the user's own names."""
    return lambda value: {key: convert(x) for key, x in expect(value, dict, "a table").items()}


def require(given: Mapping[str, Any], *keys: str) -> None:
    if missing := [key for key in keys if key not in given]:
        raise InputError(f"the key {missing[0]!r} is missing")
