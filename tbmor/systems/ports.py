"""What a model says of itself beside its matrices: names, units, and where it holds."""

import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

from tbmor.errors import InputError

_WITH_UNIT = re.compile(r"(.*\S)\s+\[([^][]*)\]", re.DOTALL)
_UNPRINTABLE = ("Cc", "Cs", "Cn", "Zl", "Zp")  # Unicode's categories that XML or a table may lose


class Port(NamedTuple):
    """An input or an output."""

    name: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


class Validity(NamedTuple):
    """What a reduced model was made for, and the largest error that the automatic method found.

    With an ``input_range`` that error is a share of the full scale; without, a relative one.

    A model that is ``instant`` holds for instant switches too, so its band is no limit on the
    inputs, and only records the rates that this took. One for ``small_inputs`` was judged by its
    transfer functions alone: its error is relative, and its ``input_range`` says how small the
    bilinear inputs have to be. The other inputs then have infinite ends.
    """

    band: tuple[float, float]
    input_range: tuple[tuple[float, float], ...] | None = None
    error: float | None = None
    tolerance: float | None = None
    absolute_tolerance: tuple[float, ...] | None = None
    instant: bool = False
    small_inputs: bool = False


def as_port(value: Any) -> Port:
    """From ``"name"``, ``"name [unit]"``, a pair, or a table with those two keys."""
    if isinstance(value, str):
        match = _WITH_UNIT.fullmatch(value.strip())
        value = match.groups() if match else (value,)
    elif isinstance(value, Mapping) and "name" in value and value.keys() <= set(Port._fields):
        value = (value["name"], value.get("unit", ""))
    texts = isinstance(value, tuple | list) and all(isinstance(x, str) for x in value)
    if not texts or len(value) not in (1, 2) or not value[0].strip():
        raise InputError(f'{value!r} is no name such as "heater" or "heater [W]"')
    if any(unicodedata.category(c) in _UNPRINTABLE for c in "".join(value)):
        raise InputError(f"the name or unit {' '.join(value)!r} holds a control character")
    return Port(*(str(x).strip() for x in value))


def as_ports(values: Any, count: int, what: str) -> tuple[Port, ...]:
    """None of them, or ``count``."""
    ports = tuple(map(as_port, [values] if isinstance(values, str | Port) else values))
    if len(ports) not in (0, count):
        raise InputError(f"there are {len(ports)} names for the model's {count} {what}")
    return ports


def refuse_repeats(ports: Iterable[Port]) -> None:
    name, count = Counter(port.name for port in ports).most_common(1)[0]
    if count > 1:
        raise InputError(f"two inputs, parameters or outputs are called {name!r}")


def unused_name(wanted: str, taken: Container[str]) -> str:
    """A name of tbmor's own making, with underscores added until no user's name is the same."""
    while wanted in taken:
        wanted += "_"
    return wanted
