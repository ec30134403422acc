"""Values that flags and job files spell alike."""

import re
from pathlib import Path
from typing import Any

from tbmor.errors import InputError
from tbmor.options import schema
from tbmor.spelling import plain_numbers
from tbmor.systems.ports import Port, as_port
from tbmor.systems.ranges import check_pairs

EXAMPLE = "example"  # in place of a range: that of the built-in model


def number(value: Any) -> complex:
    """A real number, or a string such as ``"0.5+1i"``, ``"2j"`` or ``"1.5D+02"``."""
    if isinstance(value, str):
        text = plain_numbers("".join(value.lower().split())).replace("*", "")
        try:
            return complex(re.sub(r"i(?=\)?$)", "j", text))
        except ValueError:
            pass
    elif isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308:
        return complex(value)
    kind = "finite number" if isinstance(value, float) else "number"
    raise InputError(f'{value!r} is not a {kind} such as 2.5 or "0.5+1i"')


def real(value: Any) -> float:
    if (z := number(value)).imag:
        raise InputError(f"{value!r} is not a real number")
    return z.real


def whole(value: Any) -> int:
    if isinstance(value, str) and value.isdecimal() and len(value) < 30:
        return int(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    if not (x := real(value)).is_integer():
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
    return float(match[1]) * (1024 if match[3] else 1000) ** ("mgt".index(match[2] or "g") + 2)


def input_range(value: Any) -> Any:
    """``example``, or pairs from ``0:100,1``, ``[[0, 100], [1, 1]]`` or ``[0, 100]``; or by name,
    from ``h=5:100,P=1`` or a table.
    """
    if isinstance(value, str):
        if value.strip().lower() == EXAMPLE:
            return EXAMPLE
        entries = [entry.rpartition("=") for entry in value.split(",")]
        names, value = [x[0].strip() for x in entries], [x[2].split(":") for x in entries]
        if any(names) and not (all(names) and len(set(names)) == len(names)):
            raise InputError("give every range its name, and each name once; or none a name")
        value = dict(zip(names, value, strict=True)) if any(names) else value
    if isinstance(value, dict) and value:
        pairs = {name: x.split(":") if isinstance(x, str) else x for name, x in value.items()}
        return check_pairs({name: reals(x) for name, x in pairs.items()})
    if not isinstance(value, list):
        raise InputError(f"{value!r} is no range such as 0:100,1 or [[0, 100], [1, 1]]")
    return check_pairs([list(map(real, x)) if isinstance(x, list) else real(x) for x in value])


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
    return plain_numbers(value) if with_unit else real(value)


def ports(text: str) -> list[Port]:
    """Names with commas between them. A comma within a unit's brackets separates nothing."""
    return [as_port(name) for name in re.split(r",(?![^[]*\])", text)]
