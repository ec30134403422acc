"""The tables of a job file that describe heat: ``[model.heat]``, and terms from exports."""

import math
from typing import Any

from tbmor import limits
from tbmor.analysis.thermal.patches import MOST_PATCHES
from tbmor.errors import InputError
from tbmor.io.heat.entries import PERFECT
from tbmor.options import schema, values
from tbmor.options.schema import Convert
from tbmor.systems.formulas import parse
from tbmor.systems.ports import as_port

_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "in": 0.0254, "ft": 0.3048}
_KINDS_OF_PROBE = ("point", "region", "hottest", "heat_flow")


def formula(value: Any) -> str:
    return str(parse(value))


def bilinear_entry(value: Any) -> dict[str, Any]:
    known: dict[str, Convert] = {
        "coefficient": formula,
        "ambient": formula,
        "matrix": schema.text,
        "export": schema.text,
        "value": values.real,
        "base": values.real,
    }
    entry = schema.table(value, known)
    schema.require(entry, "coefficient")
    of_an_export = {"export", "value", "base"} & set(entry)
    if "matrix" in entry and not of_an_export:
        return entry
    if "matrix" in entry or "export" not in entry:
        raise InputError("give either a matrix, or an export with the value that it was made at")
    schema.require(entry, "value")
    if entry["value"] == entry.get("base", 0):
        raise InputError("the export's value must differ from that of the model's own")
    return entry


def heat_table(located: Convert, value: Any) -> dict[str, Any]:
    """Check ``[model.heat]``. ``located`` turns a file's name into its path."""
    known = {
        "mesh": located,
        "length_unit": _length,
        "initial": values.real,
        "bodies": _bodies,
        "materials": _entries(
            {"conductivity": _conductivity, "capacity": _capacity}, region=_region
        ),
        "contacts": _entries({"between": _two_regions, "conductance": _conductance}),
        "sources": _entries({"region": _region, "power": formula}),
        "films": _entries({"region": _region, "coefficient": _coefficient, "ambient": formula}),
        "radiation": _entries(
            {"region": _region, "emissivity": _emissivity, "ambient": _kelvin}, patches=_patches
        ),
        "fixed": _entries({"region": _region, "temperature": formula}),
        "probes": _list_of(_probe),
        "outputs": _entries({"file": schema.text, "names": _names}, reference=values.real),
        "ports": _ports,
    }
    table = schema.table(value, known)
    schema.require(table, "mesh")
    return table


def _entries(required: dict[str, Convert], **optional: Convert) -> Convert:
    def entry(value: Any) -> dict[str, Any]:
        table = schema.table(value, required | optional)
        schema.require(table, *required)
        return table

    return _list_of(entry)


def _list_of(convert: Convert) -> Convert:
    """Like ``schema.each``, with the entry's number in a refusal."""

    def entries(value: Any) -> list[Any]:
        converted = []
        for k, entry in enumerate(schema.expect(value, list, "a list"), 1):
            try:
                converted.append(convert(entry))
            except InputError as error:
                raise InputError(f"entry {k}: {error}") from None
        return converted

    return entries


def _probe(value: Any) -> dict[str, Any]:
    known = {"name": _name, **dict.fromkeys(_KINDS_OF_PROBE, _region), "point": _point}
    probe = schema.table(value, known)
    schema.require(probe, "name")
    if len(probe) != 2:
        raise InputError(f"a probe has a name and one of {', '.join(_KINDS_OF_PROBE)}")
    return probe


def _name(value: Any) -> str:
    return str(as_port(value))


def _names(value: Any) -> list[str]:
    if not schema.expect(value, list, "a list"):
        raise InputError("the list is empty")
    return [_name(name) for name in value]


def _ports(value: Any) -> list[str]:
    names = [name.strip() for name in schema.each(schema.text)(value)]
    return list(dict.fromkeys(names))


def _bodies(value: Any) -> list[Any]:
    if not schema.expect(value, list, "a list"):
        raise InputError("the list is empty, which would leave out the whole mesh")
    return [_region(region) for region in value]


def _region(value: Any) -> Any:
    """A name or a box, perhaps in a table that says whether a volume or a surface is meant."""
    if not isinstance(value, dict):
        return _name_or_box(value)
    table = schema.table(value, dict.fromkeys(("box", "volume", "surface"), _name_or_box))
    if len(table) != 1:
        raise InputError("a region as a table has one of the keys box, volume and surface")
    return table.get("box", table)


def _name_or_box(value: Any) -> Any:
    """A name, a tag's number, or two opposite corners of a box."""
    if isinstance(value, list) and len(value) == 2:
        return [_point(corner) for corner in value]
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{value!r} is neither a name nor a box such as [[0, 0], [1, 2]]")
    return schema.text(str(value)).strip()


def _two_regions(value: Any) -> list[Any]:
    if len(schema.expect(value, list, "a list of two regions")) != 2:
        raise InputError(f"a contact is between two regions, not {len(value)}")
    return [_region(region) for region in value]


def _point(value: Any) -> list[float]:
    return schema.each(values.real)(value)


def _positive(value: Any) -> float:
    number = values.real(value)
    if not 0 < number < math.inf:
        raise InputError(f"{value!r} is not a positive number")
    return number


def _conductivity(value: Any) -> Any:
    """A number or a law, or one of those for each axis."""
    if isinstance(value, list):
        return [_positive_law(item) for item in value]
    return _positive_law(value)


def _positive_law(value: Any) -> float | str:
    law = parse(value)
    return str(law) if law.constant is None else _positive(law.constant)


def _capacity(value: Any) -> float:
    law = parse(value)
    if law.constant is None:
        raise InputError(
            "a capacity cannot be a law: it multiplies the rate of the temperature, and a reduced "
            "model, its FMU and its netlist need that matrix constant. Give the value at a typical "
            "temperature; it does not change the temperatures at rest"
        )
    return _positive(law.constant)


def _conductance(value: Any) -> str:
    if isinstance(value, str) and schema.word(value) == PERFECT:
        return PERFECT
    return _bounded(0, math.inf, "conductance, which cannot be negative")(value)


def _length(value: Any) -> float:
    if not (isinstance(value, str) and value.strip()[:1].isalpha()):
        return _positive(value)
    unit = schema.word(value).replace("μ", "µ")
    if unit not in _LENGTHS:
        raise InputError(f"{value!r} is none of {', '.join(_LENGTHS)}, nor a number of metres")
    return _LENGTHS[unit]


def _bounded(low: float, high: float, what: str) -> Convert:
    """Takes a law, or a number from ``low`` to ``high``."""

    def checked(value: Any) -> str:
        law = parse(value)
        if law.constant is not None and not low <= law.constant <= high:
            raise InputError(f"{law.constant:g} is no {what}")
        return str(law)

    return checked


_coefficient = _bounded(0, math.inf, "film coefficient, which cannot be negative")
_emissivity = _bounded(0, 1, "emissivity, which lies between 0 and 1")
_kelvin = _bounded(0, math.inf, "temperature in kelvin")


def _patches(value: Any) -> int:
    count = values.whole(value)
    limits.check_count("their number", count, 1, MOST_PATCHES)
    return count
