"""A model as the C sources take it: real dense terms, on states whose sizes are about one.

Simulators set their absolute tolerances by that size. A second-order model has the states x and
x' / rate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbmor.engines.scaling.units import find_units
from tbmor.engines.serial import SerialWorkspace
from tbmor.io.models import state_space
from tbmor.systems.matrices import Array, dense
from tbmor.systems.system import BilinearSystem

_RINGING = 2.0  # a pole that turns by more radians while it decays by e has to be followed
_RATES = 6  # at which the size of the states is probed


class Part(NamedTuple):
    """A term of K, B or C, times the input of this index unless that is −1."""

    function: str
    input: int
    power: int
    delay: float


@dataclass(frozen=True)
class Equations:
    degree: int
    terms: dict[Part, Array]
    feedthrough: Array
    start: Array  # of the states
    inputs: Array  # at the start
    rate: float
    ringing: float  # the highest frequency of a lightly damped pole
    settling: float  # a time in which the slowest pole has done most of its work

    @property
    def delays(self) -> list[float]:
        return sorted({part.delay for part in self.terms} - {0.0})


def input_bounds(system: BilinearSystem) -> list[tuple[float, float] | None]:
    """For each input and parameter, the range in which the model holds, if that is known."""
    if system.validity and system.validity.input_range:
        return list(system.validity.input_range)
    return [None] * (system.m - len(system.parameters)) + [
        (x.low, x.high) for x in system.parameters
    ]


def equations_of(system: BilinearSystem) -> Equations:
    degree = state_space.explicit_degree(system, "an FMU", delays=True)
    if units := find_units(SerialWorkspace(system)):
        system = units.of(system)
    low, high = np.array([pair or (-1.0, 1.0) for pair in input_bounds(system)]).T
    inputs = state_space.operating_point(system)
    outside = (inputs < low) | (inputs > high)
    held = np.arange(system.m) >= system.m - len(system.parameters)
    inputs = np.where(held & outside, (low + high) / 2, inputs.clip(low, high))
    points = [inputs, low, high] if all(input_bounds(system)) else [inputs]
    matrices = (
        state_space.first_order_matrix(state_space.by_power(system, u, degree)) for u in points
    )
    poles = np.concatenate([np.linalg.eigvals(A) for A in matrices])
    sizes = np.abs(poles[np.abs(poles) > 1e-7 ** (2 / degree) * np.abs(poles).max()])
    slowest, fastest = (sizes.min(), sizes.max()) if len(sizes) else (1.0, 1.0)
    rate = slowest if degree == 2 else 1.0
    size = min(_size(system, u, np.maximum(-low, high), slowest, fastest) for u in points)

    terms: dict[Part, Array] = {}
    for label, t in system.terms():
        c, bilinear = t.monomial(), label[0] == "N"
        part = Part(
            "K" if bilinear else label, int(label[1:] or 0) - 1, int(c.power), float(c.delay)
        )
        factor = np.real(c.scale) * (-1 if bilinear else 1)
        factor *= 1 if label == "B" else size * rate ** min(c.power, 1)
        terms[part] = terms.get(part, 0) + factor * dense(t.matrix)
    x0, v0 = (np.zeros(system.n) if x is None else x / size for x in (system.x0, system.v0))
    return Equations(
        degree,
        terms,
        np.zeros((system.p, system.m)) if system.D is None else system.D,
        np.r_[x0, v0 / rate][: degree * system.n],
        inputs,
        rate,
        np.abs(poles.imag[np.abs(poles.imag) > _RINGING * np.abs(poles.real)]).max(initial=0),
        5 / slowest,
    )


def _size(
    system: BilinearSystem, u: Array, amplitudes: Array, slowest: float, fastest: float
) -> float:
    """A power of two near the largest state that full-sized steps of the inputs cause."""
    sizes = [
        np.abs(x).max() / slowest**k for k, x in enumerate((system.x0, system.v0)) if x is not None
    ]
    for s in np.geomspace(slowest, fastest, _RATES) * (1 + 0.5j):
        K = np.sum([f * t.weight(s) * dense(t.matrix) for f, t in system.frozen_terms(u)], axis=0)
        if not state_space.is_singular(K):
            sizes.append(np.abs(np.linalg.solve(K, dense(system.B(s)) * amplitudes)).max())
    return 2.0 ** np.round(np.log2(max(sizes, default=0) or 1))
