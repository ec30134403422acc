"""``modelDescription.xml``: the variables, under the user's names.

The value references count the channels, the outputs, the states and their derivatives.
"""

import xml.etree.ElementTree as ET
from typing import Any

import numpy as np

from tbmor.io.fmu.equations import Equations
from tbmor.systems.admissible import known_bounds
from tbmor.systems.system import BilinearSystem

_TOLERANCE = 1e-8  # for a simulator's solver: an output may be far smaller than the states
_STEPS = 500


def describe(system: BilinearSystem, equations: Equations, identifier: str, guid: str) -> bytes:
    inputs, outputs, validity = system.input_ports, system.output_ports, system.validity
    root = _add(
        None,
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        description=f"A {system.structure} model of order {system.n}"
        + f" {validity}" * bool(validity),
        generationTool="tbmor",
        variableNamingConvention="flat",
        numberOfEventIndicators=0,
    )
    abilities = {"canNotUseMemoryManagementFunctions": "true", "canGetAndSetFMUstate": "true"}
    abilities["providesDirectionalDerivative"] = "true"
    own = {
        "ModelExchange": ("completedIntegratorStepNotNeeded",),
        "CoSimulation": ("canHandleVariableCommunicationStepSize", "canInterpolateInputs"),
    }
    for kind in list(own)[bool(equations.delays) :]:
        flags = abilities | dict.fromkeys(own[kind], "true")
        interface = _add(root, kind, modelIdentifier=identifier, **flags)
        _add(_add(interface, "SourceFiles"), "File", name="unit.c")
    if units := sorted({port.unit for port in (*inputs, *outputs)} - {""}):
        definitions = _add(root, "UnitDefinitions")
        for unit in units:
            _add(definitions, "Unit", name=unit)
    categories = _add(root, "LogCategories")
    for name in ("logStatusWarning", "logStatusError"):
        _add(categories, "Category", name=name)
    end = float(f"{equations.settling:.0e}")
    _add(
        root,
        "DefaultExperiment",
        startTime=0,
        stopTime=end,
        tolerance=_TOLERANCE,
        stepSize=end / _STEPS,
    )
    if validity:
        tool = _add(_add(root, "VendorAnnotations"), "Tool", name="tbmor")
        low, high = validity.band
        _add(
            tool,
            "Validity",
            bandLow=low,
            bandHigh=high,
            error=validity.error,
            tolerance=validity.tolerance,
        )
    _variables(root, system, equations)
    _structure(root, system, equations)
    ET.indent(root)
    return ET.tostring(root, "UTF-8", xml_declaration=True)


def _variables(root: ET.Element, system: BilinearSystem, equations: Equations) -> None:
    variables = _add(root, "ModelVariables")

    def add(name: str, reference: int, real: dict[str, Any], **attributes: str) -> None:
        variable = _add(
            variables, "ScalarVariable", name=name, valueReference=reference, **attributes
        )
        _add(variable, "Real", **real)

    count, stem, bounds = system.m - len(system.parameters), "x", np.array(known_bounds(system))
    for j, port in zip(np.flatnonzero(system.given), system.input_ports, strict=True):
        low, high = (x if np.isfinite(x) else None for x in bounds[:, j].tolist())
        real = {"unit": port.unit or None, "min": low, "max": high, "start": equations.inputs[j]}
        fixed = {"causality": "parameter", "variability": "fixed"}
        add(port.name, j, real, **{"causality": "input"} if j < count else fixed)
    for i, port in enumerate(system.output_ports, system.m):
        add(port.name, i, {"unit": port.unit or None}, causality="output")
    while any(f"{stem}[" in port.name for port in (*system.input_ports, *system.output_ports)):
        stem += "x"
    first, state, live = len(variables) + 1, system.m + system.p, equations.live
    for i in range(live):
        add(f"{stem}[{i + 1}]", state + i, {"start": equations.start[i]}, initial="exact")
    for i in range(live):
        add(f"der({stem}[{i + 1}])", state + live + i, {"derivative": first + i})


def _structure(root: ET.Element, system: BilinearSystem, equations: Equations) -> None:
    """An output depends on an input only by a feedthrough, so that no false loop is seen."""
    structure, states, ports = _add(root, "ModelStructure"), equations.live, len(system.input_ports)
    first, count, laws = ports + system.p + 1, ports - len(system.parameters), system.laws
    outputs, derivatives, initial = (
        _add(structure, x) for x in ("Outputs", "Derivatives", "InitialUnknowns")
    )
    feeds = np.array(
        [laws.acting_on((row != 0) | equations.direct) for row in equations.feedthrough]
    )
    for i, row in enumerate(feeds, ports + 1):
        row = (row | (feeds[laws.sources].any(axis=0) & row[np.flatnonzero(laws.fed)].any()))[
            system.given
        ]
        for parent, known in ((outputs, row[:count]), (initial, row)):
            needs = [*(known.nonzero()[0] + 1), *range(first, first + states)]
            _add(parent, "Unknown", index=i, dependencies=" ".join(map(str, needs)))
    for parent in (derivatives, initial):
        for i in range(states):
            _add(parent, "Unknown", index=first + states + i)


def _add(parent: ET.Element | None, tag: str, **attributes: Any) -> ET.Element:
    element = ET.Element(tag, {key: str(x) for key, x in attributes.items() if x is not None})
    if parent is not None:
        parent.append(element)
    return element
