"""A model's names, units, parameters and validity as plain lists, which any format can hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.systems.ports import Port, Validity, as_port
from tbmor.systems.ranges import Parameter, check_pair
from tbmor.systems.results import Results
from tbmor.systems.system import BilinearSystem

STRUCT, FILE = "tbmor", "tbmor.json"  # their place in a .mat file, and in a folder


def notes_of(system: BilinearSystem) -> dict[str, Any]:
    notes: dict[str, Any] = {}
    parameters = tuple(Port(x.name, x.unit) for x in system.parameters)
    inputs = system.channels[: system.m - len(parameters)] if system.laws else system.inputs
    groups = {"input": inputs, "parameter": parameters, "output": system.outputs}
    for kind, ports in groups.items():
        if ports:
            notes[f"{kind}_names"] = [x.name for x in ports]
        if any(x.unit for x in ports):
            notes[f"{kind}_units"] = [x.unit for x in ports]
    if system.parameters:
        notes["parameter_ranges"] = [(x.low, x.high) for x in system.parameters]
    if system.laws:
        notes |= {"law_names": list(system.laws), "law_texts": list(system.laws.values())}
    notes |= _notes_of_results(system.results)
    validity = system.validity._asdict() if system.validity else {}
    for key, value in validity.items():
        if value is not None and value is not False:
            notes[key] = 1 if value is True else value
    return notes


def _notes_of_results(results: Results) -> dict[str, list[str]]:
    notes = {
        "result_names": list(results),
        "result_units": [x.unit for x in results.outputs],
        "result_texts": list(results.values()),
        "hidden_names": list(results.hidden),
        "port_names": list(results.ports),
        "port_flow_names": list(results.ports.values()),
    }
    return {key: texts for key, texts in notes.items() if any(texts)}


def _pair(ends: Any, key: str) -> tuple[float, float]:
    if key == "input_range" and list(ends) == [-np.inf, np.inf]:  # an input that may have any size
        return -np.inf, np.inf
    return check_pair(ends, key)


def with_notes(system: BilinearSystem, notes: Mapping[str, Any]) -> BilinearSystem:
    """The system as :func:`notes_of` found it. Other keys are passed over."""

    def texts(key: str) -> list[str]:
        values = np.ravel(np.array(notes.get(key, []), object))
        return [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values]

    def ports(kind: str) -> list[Port]:
        names = texts(f"{kind}_names")
        units = texts(f"{kind}_units") or [""] * len(names)
        return [as_port(pair) for pair in zip(names, units, strict=True)]

    def pairs(key: str, count: int) -> tuple[tuple[float, float], ...]:
        return tuple(_pair(x, key) for x in np.reshape(notes.get(key, []), (count, 2)))

    def number(key: str) -> float | None:
        return float(np.asarray(notes[key]).item()) if key in notes else None

    try:
        named, validity = ports("parameter"), None
        ranges = zip(named, pairs("parameter_ranges", len(named)), strict=True)
        if "band" in notes:
            box = pairs("input_range", system.m) if "input_range" in notes else None
            absolute = tuple(map(float, np.ravel(notes.get("absolute_tolerance", ())))) or None
            errors = number("error"), number("tolerance"), absolute
            marks = bool(number("instant")), bool(number("small_inputs"))
            validity = Validity(pairs("band", 1)[0], box, *errors, *marks)
        return system.replace(
            parameters=[Parameter(x.name, *pair, x.unit) for x, pair in ranges],
            inputs=ports("input"),
            outputs=ports("output"),
            validity=validity,
            laws=dict(zip(texts("law_names"), texts("law_texts"), strict=True)),
            results=Results(
                zip(ports("result"), texts("result_texts"), strict=True),
                texts("hidden_names"),
                dict(zip(texts("port_names"), texts("port_flow_names"), strict=True)),
            ),
        )
    except (ValueError, TypeError) as error:
        raise InputError(
            f"its names, laws, ranges and band do not fit its matrices: {error}"
        ) from None
