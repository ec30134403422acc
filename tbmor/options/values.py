"""Values that flags and job files spell alike."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from tbmor.errors import InputError
from tbmor.options import schema
from tbmor.spelling import plain_numbers
from tbmor.systems.ports import Port, as_port
from tbmor.systems.ranges import check_pairs

EXAMPLE = "example"  # in place of a range: that of the built-in model
_POWERS = {"m": 2, "g": 3, "t": 4}  # of 1000 or 1024, by the prefix of bytes


def number(value: Any, example: str = '2.5 or "0.5+1i"') -> complex:
    """A real number, or a string such as ``"0.5+1i"``, ``"2j"`` or ``"1.5D+02"``.

    A refusal shows the ``example``.
    """
    if isinstance(value, str):
        text = plain_numbers("".join(value.lower().split())).replace("*", "")
        with suppress(ValueError):
            return complex(re.sub(r"i(?=\)?$)", "j", text))
    elif isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308:
        return complex(value)
    kind = "finite number" if isinstance(value, float) else "number"
    raise InputError(f"{value!r} is not a {kind} such as {example}")


def real(value: Any, example: str = "2.5 or 1e-3") -> float:
    z = number(value, example)
    if z.imag:
        raise InputError(f"{value!r} is not a real number")
    return z.real


def whole(value: Any) -> int:
    if isinstance(value, str) and value.isdecimal() and len(value) < 30:
        return int(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    x = real(value, "20")
    if not x.is_integer():
        raise InputError(f"{value!r} is not a whole number")
    return int(x)


def duration(value: Any) -> float:
    """Seconds, from ``5400``, ``90m``, ``90:00``, ``1:30:00``, ``1-12`` or ``2-00:30``."""
    text = str(value).strip().lower()
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(s|m|min|h|d)?", text):
        return float(match[1]) * {"m": 60, "min": 60, "h": 3600, "d": 86400}.get(match[2], 1)
    if match := re.fullmatch(r"(\d+)-(\d+)(?::(\d+))?", text):  # after days, hours come first
        text = f"{match[1]}-{match[2]}:{match[3] or 0}:0"
    if match := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text):
        parts = zip(match.groups("0"), (86400, 3600, 60, 1), strict=True)
        return sum(float(part) * unit for part, unit in parts)
    raise InputError(f"{value!r} is not a time such as 5400, 90m or 01:30:00")


def memory_size(value: Any) -> float:
    """Bytes, from ``20GB``, ``500M`` or ``16GiB``. A bare number counts gigabytes."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(?:([mgt])(i?)b?)?", str(value).strip().lower())
    if not match:
        raise InputError(f"{value!r} is not an amount of memory such as 20GB")
    amount, prefix, binary = match.groups()
    base = 1024 if binary else 1000
    return float(amount) * base ** _POWERS[prefix or "g"]


def input_range(value: Any) -> Any:
    """``example``, or pairs from ``0:100,1``, ``[[0, 100], [1, 1]]`` or ``[0, 100]``; or by name,
    from ``h=5:100,P=1`` or a table.
    """
    if isinstance(value, str):
        if value.strip().lower() == EXAMPLE:
            return EXAMPLE
        value = _split_ranges(value)
    if isinstance(value, dict) and value:
        return check_pairs({name: _ends(ends) for name, ends in value.items()})
    if not isinstance(value, list):
        raise InputError(f"{value!r} is no range such as 0:100,1 or [[0, 100], [1, 1]]")
    return check_pairs([_ends(x) if isinstance(x, list) else real(x) for x in value])


def _split_ranges(text: str) -> list[list[str]] | dict[str, list[str]]:
    entries = [entry.rpartition("=") for entry in text.split(",")]
    names = [name.strip() for name, _, _ in entries]
    ranges = [ends.split(":") for _, _, ends in entries]
    if not any(names):
        return ranges
    if not all(names) or len(set(names)) < len(names):
        raise InputError("give every range its name, and each name once; or none a name")
    return dict(zip(names, ranges, strict=True))


def _ends(ends: Any) -> list[float]:
    """From a list, a number, or text such as ``0:100``."""
    if isinstance(ends, str):
        ends = ends.split(":")
    elif not isinstance(ends, list):
        ends = [ends]
    return [real(end, "the ends of the range 0:100") for end in ends]


def reals(value: Any) -> list[float]:
    """One number, a list of them, or text with commas between them."""
    items = value.split(",") if isinstance(value, str) else value
    return list(map(real, items if isinstance(items, list) else [items]))


def entry(form: str, text: str) -> tuple[str, str]:
    """The two sides of the first equals sign. ``form`` shows what is expected."""
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{text!r} is not {form}")
    return name.strip(), value


def assignment(text: str) -> tuple[str, float]:
    name, equals, value = text.rpartition("=")
    if not equals:
        raise InputError(f"{text!r} is not NAME=VALUE")
    return name.strip(), real(value)


def scratch_folder(value: Any) -> Path | str | None:
    """A folder; or true for the default one, which an empty text stands for; or false for none."""
    if isinstance(value, bool):
        return "" if value else None
    return schema.path(value)


def frequency(value: Any) -> float | str:
    """Radians a second. Text with a unit, such as ``2kHz``, is left for the check of the band."""
    with_unit = isinstance(value, str) and value.strip().lower().endswith(("hz", "rad/s"))
    return plain_numbers(value) if with_unit else real(value, "60 (in rad/s) or 10Hz")


def ports(text: str) -> list[Port]:
    """Names with commas between them. A comma within a unit's brackets separates nothing."""
    return [as_port(name) for name in re.split(r",(?![^[]*\])", text)]
