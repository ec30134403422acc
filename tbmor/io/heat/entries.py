"""The entries of ``[model.heat]``: which one a refusal is about, and the names in their laws."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from tbmor.errors import InputError
from tbmor.systems.formulas import parse

Entry = Mapping[str, Any]

PERFECT = "perfect"  # a contact's conductance that is no law
_LAWS = {
    "materials": ("conductivity",),
    "contacts": ("conductance",),
    "sources": ("power",),
    "films": ("coefficient", "ambient"),
    "radiation": ("emissivity", "ambient"),
    "fixed": ("temperature",),
}


def numbered(entries: Iterable[Entry]) -> Iterator[tuple[int, Entry]]:
    """With the numbers that a user would count: from 1."""
    return enumerate(entries, 1)


@contextmanager
def within(key: str, number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"entry {number} of {key}: {error}") from None


def names_in_laws(spec: Entry, keys: Iterable[str] = tuple(_LAWS)) -> set[str]:
    """The inputs and the probes that the entries under some ``keys`` use."""
    values = [entry[field] for key in keys for entry in spec.get(key, ()) for field in _LAWS[key]]
    laws = [law for value in values for law in (value if isinstance(value, list) else [value])]
    return {name for law in laws if law != PERFECT for name in parse(law).names}
