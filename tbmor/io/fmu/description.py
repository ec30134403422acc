"""``modelDescription.xml``: the only place in an FMU where the user's names stand.

The value references count the inputs and parameters, the outputs, the states and their derivatives.
"""

import xml.etree.ElementTree as ET
from typing import Any

from tbmor.io.fmu.equations import Equations, input_bounds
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
    for kind in ("CoSimulation",) if equations.delays else ("ModelExchange", "CoSimulation"):
        own = (
            "canHandleVariableCommunicationStepSize"
            if kind == "CoSimulation"
            else "completedIntegratorStepNotNeeded"
        )
        interface = _add(root, kind, modelIdentifier=identifier, **abilities, **{own: "true"})
        _add(_add(interface, "SourceFiles"), "File", name="unit.c")
    if units := sorted({port.unit for port in (*inputs, *outputs)} - {""}):
        definitions = _add(root, "UnitDefinitions")
        for unit in units:
            _add(definitions, "Unit", name=unit)
    _add(_add(root, "LogCategories"), "Category", name="logStatusError")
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

    def add(name: str, real: dict[str, Any], **attributes: str) -> None:
        variable = _add(
            variables, "ScalarVariable", name=name, valueReference=len(variables), **attributes
        )
        _add(variable, "Real", **real)

    count, stem = system.m - len(system.parameters), "x"
    for j, (port, bounds) in enumerate(zip(system.input_ports, input_bounds(system), strict=True)):
        low, high = bounds or (None, None)
        real = {"unit": port.unit or None, "min": low, "max": high, "start": equations.inputs[j]}
        kind = (
            {"causality": "input"}
            if j < count
            else {"causality": "parameter", "variability": "fixed"}
        )
        add(port.name, real, **kind)
    for port in system.output_ports:
        add(port.name, {"unit": port.unit or None}, causality="output")
    while any(f"{stem}[" in port.name for port in (*system.input_ports, *system.output_ports)):
        stem += "x"
    first = len(variables) + 1
    for i, start in enumerate(equations.start, 1):
        add(f"{stem}[{i}]", {"start": start}, initial="exact")
    for i in range(len(equations.start)):
        add(f"der({stem}[{i + 1}])", {"derivative": first + i})


def _structure(root: ET.Element, system: BilinearSystem, equations: Equations) -> None:
    """An output depends on an input only by a feedthrough, so that no false loop is seen."""
    structure, states = _add(root, "ModelStructure"), len(equations.start)
    first, count = system.m + system.p + 1, system.m - len(system.parameters)
    outputs, derivatives, initial = (
        _add(structure, x) for x in ("Outputs", "Derivatives", "InitialUnknowns")
    )
    for i, row in enumerate(equations.feedthrough, system.m + 1):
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
