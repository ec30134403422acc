"""A model as one SPICE subcircuit of capacitors and controlled sources.

Its pins are the inputs, the parameters, the outputs and the results, and a pin's voltage against
the ground is its value. An input draws no current, but for a port, which gives out its flow.
"""

from itertools import compress

import numpy as np

from tbmor.io.spice.circuit import (
    Circuit,
    Node,
    Quantity,
    comment,
    constant,
    identifiers,
    statement,
)
from tbmor.io.spice.equations import Equations, equations_of, rounded
from tbmor.systems.admissible import known_bounds
from tbmor.systems.matrices import Array
from tbmor.systems.notation import describe_validity
from tbmor.systems.ports import Port
from tbmor.systems.system import BilinearSystem

SUFFIXES = (".cir", ".sp", ".spice", ".lib", ".sub", ".subckt")

_PRODUCTS = 8  # in one source, so that no formula is long


def encode(system: BilinearSystem, name: str, remarks: list[str]) -> bytes:
    """The file's content. What its user should know, such as changed names, joins ``remarks``."""
    equations = equations_of(system)
    names = [x.name for x in (*_driven(system), *system.delivered_ports)]
    pins = dict(zip(names, identifiers(names), strict=True))
    (title,) = identifiers([name])
    changed = [f"{own!r} -> {pin}" for own, pin in pins.items() if own != pin]
    if title != name:
        changed.append(f"the subcircuit {name!r} -> {title}")
    if changed:
        remarks.append(f"renamed for SPICE: {', '.join(changed)}")
    if system.results.ports and system.validity and system.validity.error is None:
        remarks.append(
            "this model may not conserve heat or be passive at its ports, so a circuit may make it "
            "unstable; mark the ports on the full model, and reduce that with --method auto"
        )
    lines = [
        *_header(system, pins),
        *statement(f".subckt {title} {' '.join(pins.values())}"),
        *_Builder(system, equations, pins).lines(),
        f".ends {title}",
    ]
    return "".join(f"{line}\n" for line in lines).encode()


def _driven(system: BilinearSystem) -> list[Port]:
    """The inputs and the parameters, but for the one that carries constant loads."""
    loads = {x.name for x in system.parameters if x.is_load}
    return [x for x in system.input_ports if x.name not in loads]


def _header(system: BilinearSystem, pins: dict[str, str]) -> list[str]:
    validity = f" {describe_validity(system)}" if system.validity else ""
    paragraphs = [
        f"A model of order {system.n} from tbmor{validity}.",
        "A pin's voltage against node 0 is its value. With UIC, a transient starts from the "
        "model's initial state; without, from the DC operating point at the inputs of t = 0. "
        "Nothing warns of an input outside its range, where no tolerance holds.",
        "",
    ]
    ranges = dict(zip(system.channels, np.transpose(known_bounds(system)), strict=True))
    parameters = {x.name for x in system.parameters}
    for port in _driven(system):
        role = "parameter, to be held constant" if port.name in parameters else "input"
        if port.name in system.results.ports:
            flow = system.results.ports[port.name]
            role = f"port, whose outward current is {pins.get(flow, f'the hidden output {flow}')}"
        low, high = ranges[port]
        within = f", {low:g} to {high:g}" if np.isfinite(high - low) else ""
        paragraphs.append(f"{_label(port, pins)}: {role}{within}")
    paragraphs += [f"{_label(port, pins)}: output" for port in system.delivered_ports]
    return [line for text in paragraphs for line in comment(text)]


def _label(port: Port, pins: dict[str, str]) -> str:
    """The name with its unit, after the pin's name if that differs."""
    pin = pins[port.name]
    return str(port) if pin == port.name else f"{pin}, for {port}"


class _Builder:
    """Gives each channel, state and output of the equations an inner node."""

    def __init__(self, system: BilinearSystem, equations: Equations, pins: dict[str, str]) -> None:
        self._system = system
        self._equations = equations
        self._pins = pins
        self._circuit = Circuit(pins.values())
        self._states = [self._circuit.inner(f"z{i + 1}") for i in range(len(equations.tau))]
        self._outputs = self._output_nodes()
        self._channels = self._channel_nodes()
        self._known = self._quantities()

    def lines(self) -> list[str]:
        self._add_channels()
        self._add_states()
        self._add_bilinear_terms()
        self._add_outputs()
        self._add_pins()
        return self._circuit.lines

    def _output_nodes(self) -> list[Node]:
        equations = self._equations
        sizes = np.abs(np.hstack([equations.C, equations.D * equations.sizes])).max(axis=1)
        pairs = zip(rounded(equations.c), rounded(np.where(sizes > 0, sizes, 1.0)), strict=True)
        return [Node(self._circuit.inner(f"y{i}"), *pair) for i, pair in enumerate(pairs, 1)]

    def _channel_nodes(self) -> dict[int, Node]:
        """By the channel. The one for constant loads stays at its nominal value, and has none."""
        system = self._system
        loads = {x.name for x in system.parameters if x.is_load}
        pairs = zip(system.channels, self._equations.nominal, self._equations.sizes, strict=True)
        return {
            j: Node(self._circuit.inner(f"u{j + 1}"), nominal, size)
            for j, (port, nominal, size) in enumerate(pairs)
            if port.name not in loads
        }

    def _quantities(self) -> dict[str, Quantity]:
        known = {x.name: constant(1.0) for x in self._system.parameters if x.is_load}
        channels = self._system.channels
        known |= {channels[j].name: node.quantity for j, node in self._channels.items()}
        outputs = zip(self._system.output_ports, self._outputs, strict=True)
        return known | {port.name: node.quantity for port, node in outputs}

    def _add_channels(self) -> None:
        circuit = self._circuit
        circuit.heading("The inputs, and the values of the laws")
        channels = self._system.channels
        given = {x.name for x in compress(channels, self._system.given)}
        for j, node in self._channels.items():
            name = channels[j].name
            if name in given:
                circuit.sum(node.name, {self._pins[name]: 1 / node.size}, -node.nominal / node.size)
            elif name in self._system.laws:
                law = self._system.laws.formulas[name]
                circuit.assign(node, circuit.translated(law, self._known))
            else:  # it is fed back from the output of its name
                circuit.assign(node, self._known[name])

    def _gains(self, on_states: Array, on_channels: Array) -> dict[str, float]:
        """For a sum over z and δ, the factor of each node's voltage."""
        gains = dict(zip(self._states, on_states.tolist(), strict=True))
        return gains | {node.name: on_channels[j] * node.size for j, node in self._channels.items()}

    def _add_states(self) -> None:
        equations = self._equations
        self._circuit.heading("The states")
        for i, state in enumerate(self._states):
            if equations.tau[i]:
                self._circuit.add("C", f"{state} 0 {float(equations.tau[i])!r} IC=0")
            gains = self._gains(-equations.G[i], equations.B[i])
            if gains[state] < 0:  # as a resistor, since PSpice wants a path to ground for each node
                self._circuit.add("R", f"{state} 0 {-1 / gains.pop(state)!r}")
            else:
                self._circuit.add("R", f"{state} 0 1")
                gains[state] += 1
            self._circuit.feed(state, gains, equations.b[i])

    def _add_bilinear_terms(self) -> None:
        """N_j z is a sum of linear sources, so that only its product with δ_j needs a formula."""
        circuit = self._circuit
        terms = {j: N_j for j, N_j in self._equations.N.items() if j in self._channels}
        if terms:
            circuit.heading("The bilinear terms")
        for i, state in enumerate(self._states):
            products = []
            for j, N_j in terms.items():
                if N_j[i].any():
                    channel = self._channels[j]
                    node = circuit.inner(f"w{j + 1}_{i + 1}")
                    gains = (N_j[i] * channel.size).tolist()
                    circuit.sum(node, dict(zip(self._states, gains, strict=True)))
                    products.append(f"V({channel.name})*V({node})")
            for first in range(0, len(products), _PRODUCTS):
                circuit.current(state, " + ".join(products[first : first + _PRODUCTS]))

    def _add_outputs(self) -> None:
        equations = self._equations
        self._circuit.heading("The outputs")
        for node, c, C, D in zip(self._outputs, equations.c, equations.C, equations.D, strict=True):
            gains = self._gains(C / node.size, D / node.size)
            self._circuit.sum(node.name, gains, (c - node.nominal) / node.size)

    def _add_pins(self) -> None:
        circuit = self._circuit
        circuit.heading("The results, and the pins")
        for name, formula in self._system.results.formulas.items():
            self._known[name] = circuit.on_own_node(circuit.translated(formula, self._known))
        for port in self._system.delivered_ports:
            circuit.voltage(self._pins[port.name], self._known[port.name].text)
        for name, flow in self._system.results.ports.items():
            circuit.current(self._pins[name], self._known[flow].text)
