"""``modelDescription.xml``: the variables, under the user's names.

The value references count the channels, the outputs, the states, their derivatives and the results.
"""

import xml.etree.ElementTree as ET
from itertools import compress
from typing import Any

import numpy as np

from tbmor.io.fmu.equations import Equations
from tbmor.systems.admissible import known_bounds
from tbmor.systems.notation import describe_validity
from tbmor.systems.system import BilinearSystem

_TOLERANCE = 1e-8  # for a simulator's solver: an output may be far smaller than the states
_STEPS = 500


def describe(system: BilinearSystem, equations: Equations, identifier: str, guid: str) -> bytes:
    inputs, outputs, validity = system.input_ports, system.delivered_ports, system.validity
    root = _add(
        None,
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        description=f"A {system.structure} model of order {system.n}"
        + f" {describe_validity(system)}" * bool(validity),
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
            instant=str(validity.instant).lower(),
            smallInputs=str(validity.small_inputs).lower(),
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
    first_result = system.m + system.p + 2 * equations.live
    references = {x.name: i for i, x in enumerate(system.output_ports, system.m)}
    references |= {name: i for i, name in enumerate(system.results, first_result)}
    for port in system.delivered_ports:
        add(port.name, references[port.name], {"unit": port.unit or None}, causality="output")
    while any(f"{stem}[" in port.name for port in (*system.input_ports, *system.delivered_ports)):
        stem += "x"
    first, state, live = len(variables) + 1, system.m + system.p, equations.live
    for i in range(live):
        add(f"{stem}[{i + 1}]", state + i, {"start": equations.start[i]}, initial="exact")
    for i in range(live):
        add(f"der({stem}[{i + 1}])", state + live + i, {"derivative": first + i})


def _structure(root: ET.Element, system: BilinearSystem, equations: Equations) -> None:
    """An output depends on an input only by a feedthrough, so that no false loop is seen."""
    structure = _add(root, "ModelStructure")
    outputs = _add(structure, "Outputs")
    derivatives = _add(structure, "Derivatives")
    initial = _add(structure, "InitialUnknowns")
    first_output = len(system.input_ports) + 1
    first_state = first_output + len(system.delivered_ports)
    states = range(first_state, first_state + equations.live)
    direct = _direct_dependencies(system, equations)
    for index, port in enumerate(system.delivered_ports, first_output):
        given = [k for k, x in enumerate(system.input_ports, 1) if x.name in direct[port.name]]
        inputs = [k for k in given if k < first_output - len(system.parameters)]
        for parent, known in ((outputs, inputs), (initial, given)):
            _add(parent, "Unknown", index=index, dependencies=" ".join(map(str, [*known, *states])))
    for parent in (derivatives, initial):
        for state in states:
            _add(parent, "Unknown", index=state + len(states))


def _direct_dependencies(system: BilinearSystem, equations: Equations) -> dict[str, set[str]]:
    """For each output and result, the names of all that changes it with no state in between."""
    needs = {name: formula.names for name, formula in system.laws.formulas.items()}
    needs |= system.results.needs
    for port, row in zip(system.output_ports, equations.feedthrough, strict=True):
        needs[port.name] = [
            x.name for x in compress(system.channels, (row != 0) | equations.direct)
        ]
    found = {}
    for port in system.delivered_ports:
        reached: set[str] = set()
        latest = {port.name}
        while latest:
            reached |= latest
            latest = {other for name in latest for other in needs.get(name, ())} - reached
        found[port.name] = reached
    return found


def _add(parent: ET.Element | None, tag: str, **attributes: Any) -> ET.Element:
    element = ET.Element(tag, {key: str(x) for key, x in attributes.items() if x is not None})
    if parent is not None:
        parent.append(element)
    return element
