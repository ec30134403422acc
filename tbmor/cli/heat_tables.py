"""The tables of a job file that describe heat: ``[model.heat]``, and terms from exports."""

from typing import Any

from tbmor import limits
from tbmor.cli import schema, values
from tbmor.cli.schema import Convert
from tbmor.errors import InputError
from tbmor.systems.formulas import parse
from tbmor.systems.ports import as_port

_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "in": 0.0254, "ft": 0.3048}
_MOST_PATCHES = 200  # each is an output and two channels


def formula(value: Any) -> str:
    return str(parse(value))


def bilinear_entry(value: Any) -> dict[str, Any]:
    known: dict[str, Convert] = dict.fromkeys(("coefficient", "ambient"), formula)
    known |= dict.fromkeys(("matrix", "export"), schema.text)
    entry = schema.table(value, known | dict.fromkeys(("value", "base"), values.real))
    schema.require(entry, "coefficient", *["value"] * ("export" in entry))
    if ("matrix" in entry) == ("export" in entry) or (
        "matrix" in entry and {"value", "base"} & set(entry)
    ):
        raise InputError("give either a matrix, or an export with the value that it was made at")
    if "export" in entry and entry["value"] == entry.get("base", 0):
        raise InputError("the export's value must differ from that of the model's own")
    return entry


def heat_table(located: Convert, value: Any) -> dict[str, Any]:
    material: dict[str, Convert] = {"conductivity": _conductivity, "capacity": _positive}
    radiation = {"emissivity": _emissivity, "ambient": _kelvin}
    known = {
        "mesh": located,
        "length_unit": _length,
        "initial": values.real,
        "materials": _entries(material, region=_region),
        "sources": _entries({"region": _region, "power": formula}),
        "films": _entries({"region": _region, "coefficient": _coefficient, "ambient": formula}),
        "radiation": _entries({"region": _region, **radiation}, patches=_patches),
        "fixed": _entries({"region": _region, "temperature": formula}),
        "probes": _entries({"name": lambda x: str(as_port(x))}, region=_region, point=_point),
    }
    table = schema.table(value, known)
    schema.require(table, "mesh")
    if any(("region" in x) == ("point" in x) for x in table.get("probes", ())):
        raise InputError("a probe has either a point or a region")
    return table


def _entries(required: dict[str, Convert], **optional: Convert) -> Convert:
    def entry(value: Any) -> dict[str, Any]:
        table = schema.table(value, required | optional)
        schema.require(table, *required)
        return table

    return schema.each(entry)


def _region(value: Any) -> Any:
    """A name, a tag's number, or two opposite corners of a box."""
    if isinstance(value, dict):
        schema.require(box := schema.table(value, {"box": _region}), "box")
        return box["box"]
    if isinstance(value, list) and len(value) == 2:
        return list(map(_point, value))
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{value!r} is neither a name nor a box such as [[0, 0], [1, 2]]")
    return schema.text(str(value)).strip()


def _point(value: Any) -> list[float]:
    return schema.each(values.real)(value)


def _positive(value: Any) -> float:
    if not 0 < (number := values.real(value)) < float("inf"):
        raise InputError(f"{value!r} is not a positive number")
    return number


def _conductivity(value: Any) -> Any:
    return schema.each(_positive)(value) if isinstance(value, list) else _positive(value)


def _length(value: Any) -> float:
    if isinstance(value, str) and value.strip()[:1].isalpha():
        if (metres := _LENGTHS.get(schema.word(value).replace("μ", "µ"))) is None:
            raise InputError(f"{value!r} is none of {', '.join(_LENGTHS)}, nor a number of metres")
        return metres
    return _positive(value)


def _bounded(low: float, high: float, what: str) -> Convert:
    def checked(value: Any) -> str:
        if (number := parse(value).constant) is not None and not low <= number <= high:
            raise InputError(f"{number:g} is no {what}")
        return formula(value)

    return checked


_coefficient = _bounded(0, float("inf"), "film coefficient, which cannot be negative")
_emissivity = _bounded(0, 1, "emissivity, which lies between 0 and 1")
_kelvin = _bounded(0, float("inf"), "temperature in kelvin")


def _patches(value: Any) -> int:
    limits.check_count("it", count := values.whole(value), 1, _MOST_PATCHES)
    return count
