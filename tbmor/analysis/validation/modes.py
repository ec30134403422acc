"""The modes of a full and a reduced model over the ranges of the inputs that move them.

With the inputs held at u, a mode is a pole s of K − Σ u_j N_j with a positive imaginary part. Its
natural frequency is |s|, and its damping ratio is −Re s / |s|.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.stability.poles import poles_by_projection, verdict_on
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.workspace import Workspace
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.coefficients import Monomial
from tbmor.systems.matrices import Array, dense
from tbmor.systems.ports import Port
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_MODES = 8  # the plot reaches up to so many of the reduced model's modes, at both ends of a sweep
_SEARCHED = 14  # poles of the full model; more than are shown, since it may have further modes
_LIGHT = 0.5  # a model vibrates only if one of its modes has a smaller damping ratio
_HEAVY = 0.99  # a pole with a larger damping ratio hardly oscillates, and counts as no mode
_MARGIN = 1.05  # room above the highest mode, which may rise between the ends of a sweep
_MOST_SWEPT_ALONE = 3  # so many inputs get a sweep each; more are swept together
_REDUCED_SHARES = np.linspace(0, 1, 33)
_FULL_SHARES = np.linspace(0, 1, 5)  # each takes a factorisation
_SKEW = 1e-8  # the share of its largest entry by which a matrix may miss being skew-symmetric


class Modes(NamedTuple):
    """Those of one model along a sweep. The arrays have an entry for each mode at each place.

    Attributes:
        places: The swept input's value; or, of several, the share of their ranges.
        poles: In 1/s.
    """

    places: Array
    poles: Array

    def up_to(self, frequency: float) -> "Modes":
        kept = abs(self.poles) <= frequency
        return Modes(self.places[kept], self.poles[kept])


class Sweep(NamedTuple):
    """Some inputs go from their low ends to their high ends, with all others in their middles.

    Attributes:
        inputs: Those that are swept.
        is_speed: Whether that is one input, whose terms are gyroscopic.
    """

    inputs: list[Port]
    is_speed: bool
    full: Modes
    reduced: Modes


def sweeps_of_modes(
    engine: Engine, rom: BilinearSystem, box: InputRange, top: float
) -> list[Sweep]:
    """One for each input that changes the matrices; none unless the model vibrates. Collective.

    Args:
        engine: Has the full model.
        rom: The reduced one.
        box: The ranges of the inputs.
        top: The highest frequency that matters, in rad/s.
    """
    moving = np.flatnonzero(bilinear_inputs(rom) & box.varying & rom.given).tolist()
    groups = [moving] if len(moving) > _MOST_SWEPT_ALONE else [[j] for j in moving]
    sweeps = []
    for channels in groups:
        path = _Path(rom, box, channels)
        highest = engine.team.first(partial(_highest_frequency, path, top))
        if not highest:
            continue
        poles = engine.team.map(path.reduced_poles, _REDUCED_SHARES.tolist())
        reduced = path.modes(_REDUCED_SHARES, poles).up_to(highest)
        full = path.modes(_FULL_SHARES, _full_poles(engine, path, highest)).up_to(highest)
        inputs = [rom.channels[j] for j in channels]
        sweeps.append(Sweep(inputs, _is_speed(rom, channels), full, reduced))
    return sweeps


class _Path(NamedTuple):
    """The way of some ``channels`` through their ranges, on which a share runs from 0 to 1."""

    rom: BilinearSystem
    box: InputRange
    channels: list[int]

    def inputs_at(self, share: float) -> Array:
        u = self.box.middle
        u[self.channels] = (self.box.low + share * (self.box.high - self.box.low))[self.channels]
        return self.rom.laws.complete(u)

    def reduced_poles(self, share: float) -> Array:
        return _oscillating(verdict_on(frozen(self.rom, self.inputs_at(share))).poles)

    def modes(self, shares: Array, poles: list[Array]) -> Modes:
        """From the poles at each of these shares."""
        places = shares
        if len(self.channels) == 1:
            places = np.array([self.inputs_at(share)[self.channels[0]] for share in shares])
        return Modes(places.repeat([len(own) for own in poles]), np.concatenate(poles))


def _highest_frequency(path: _Path, top: float) -> float:
    """Up to which the modes are shown; zero if none is lightly damped at an end of the path."""
    poles = np.r_[path.reduced_poles(0.0)[:_MODES], path.reduced_poles(1.0)[:_MODES]]
    poles = poles[abs(poles) <= top]
    vibrates = (damping_ratios(poles) < _LIGHT).any()
    return _MARGIN * float(abs(poles).max()) if vibrates else 0.0


def _full_poles(engine: Engine, path: _Path, highest: float) -> list[Array]:
    """At each of a few shares, the modes nearest the middle of the frequencies that are shown."""
    shift = highest * (0.01 + 0.5j)  # beside the axis, on which an undamped model has its poles

    def search(space: Workspace, i: int) -> Array:
        u = path.inputs_at(_FULL_SHARES[i])
        return _oscillating(poles_by_projection(space, _SEARCHED, shift, u))

    return engine.deal(search, Demand(len(_FULL_SHARES)), what="modes")


def damping_ratios(poles: Array) -> Array:
    return -poles.real / abs(poles)


def _oscillating(poles: Array) -> Array:
    """The modes among some poles, lowest first."""
    poles = poles[poles.imag > 0]
    poles = poles[abs(damping_ratios(poles)) < _HEAVY]
    return poles[np.argsort(abs(poles))]


def _is_speed(rom: BilinearSystem, channels: list[int]) -> bool:
    if len(channels) > 1 or not rom.N[channels[0]]:
        return False
    terms = rom.N[channels[0]]
    # A skew matrix that multiplies the displacements is a circulatory force, and not gyroscopic.
    if not all(isinstance(t.coefficient, Monomial) and t.coefficient.power == 1 for t in terms):
        return False
    matrices = [dense(t.matrix) for t in terms]
    return all(abs(A + A.T).max() <= _SKEW * abs(A).max() for A in matrices)
