"""A model as the C sources take it: real dense terms, on states whose sizes are about one.

Simulators set their absolute tolerances by that size. A second-order model has the states x and
x' / rate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbmor.analysis.simulation.descriptor import by_power, explicit, is_singular
from tbmor.engines.scaling.units import find_units
from tbmor.engines.serial import SerialWorkspace
from tbmor.systems.admissible import known_bounds
from tbmor.systems.matrices import Array, dense
from tbmor.systems.operating_points import operating_point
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
    order: int
    degree: int
    live: int  # the states that count; the others only stand for algebraic unknowns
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

    @property
    def direct(self) -> bool:
        """Whether an output holds the highest derivative, through which any input acts at once."""
        return any(part.function == "C" and part.power == self.degree for part in self.terms)


def equations_of(system: BilinearSystem) -> Equations:
    system, degree, live = explicit(system, "an FMU", delays=True)
    if units := find_units(SerialWorkspace(system)):
        system = units.of(system)
    bounds, inputs = np.array(known_bounds(system)), operating_point(system)
    known = np.isfinite(bounds).all(axis=0)
    low, high = np.where(known, bounds, [[-1.0], [1.0]])
    ranged = (known | (system.laws.computed if system.laws else False)).all()
    points = [
        x
        for x in [inputs, low, high][: 1 + 2 * ranged]
        if np.isfinite(system.laws.complete(x)).all()
    ]
    amplitudes = np.nan_to_num(abs(system.laws.complete(np.array([low, high]))), posinf=0).max(
        axis=0
    )
    poles = np.concatenate([_poles(by_power(system, u), live) for u in points] + [[0]])
    sizes = np.abs(poles[np.abs(poles) > 1e-7 ** (2 / degree) * np.abs(poles).max()])
    slowest, fastest = (sizes.min(), sizes.max()) if len(sizes) else (1.0, 1.0)
    rate = slowest if degree == 2 else 1.0
    size = min((_size(system, u, amplitudes, slowest, fastest) for u in points), default=1.0)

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
        system.n,
        degree,
        live,
        terms,
        np.zeros((system.p, system.m)) if system.D is None else system.D,
        np.r_[x0, v0 / rate][: degree * system.n],
        inputs,
        rate,
        np.abs(poles.imag[np.abs(poles.imag) > _RINGING * np.abs(poles.real)]).max(initial=0),
        5 / slowest,
    )


def _poles(sums: list[Array], live: int) -> Array:
    n, size = len(sums[0]), len(sums[0]) * (len(sums) - 1)
    A = np.vstack([np.eye(size - n, size, n), -np.linalg.solve(sums[-1], np.hstack(sums[:-1]))])
    return np.linalg.eigvals(A[:live, :live])


def _size(
    system: BilinearSystem, u: Array, amplitudes: Array, slowest: float, fastest: float
) -> float:
    """A power of two near the largest state that full-sized steps of the inputs cause."""
    sizes = [
        np.abs(x).max() / slowest**k for k, x in enumerate((system.x0, system.v0)) if x is not None
    ]
    for s in np.geomspace(slowest, fastest, _RATES) * (1 + 0.5j):
        K = np.sum([f * t.weight(s) * dense(t.matrix) for f, t in system.frozen_terms(u)], axis=0)
        if not is_singular(K):
            sizes.append(np.abs(np.linalg.solve(K, dense(system.B(s)) * amplitudes)).max())
    return 2.0 ** np.round(np.log2(max(sizes, default=0) or 1))
