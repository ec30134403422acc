"""The thermal impedance Z_th(t): how far a temperature has risen, for each watt of a step."""

from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.analysis.simulation.trajectories import respond
from tbmor.engines import open_engine
from tbmor.engines.engine import Engine
from tbmor.errors import SingularError
from tbmor.systems.admissible import known_bounds
from tbmor.systems.matrices import Array, dense
from tbmor.systems.system import BilinearSystem

_TEMPERATURE_UNITS = ("", "K", "C", "°C", "degC")
_DECADES = 7  # of time that are shown
_STEPS_IN_A_DECADE = 18  # of one length, so that a decade takes one factorisation
_SETTLED = 5.0  # time constants after which a step has had its effect


class Impedance(NamedTuple):
    """That of one source, at the output that it warms most.

    Attributes:
        source: The input's name.
        output: The output's name.
        t: Times after the step, in seconds.
        full: In K/W.
        reduced: In K/W.
    """

    source: str
    output: str
    t: Array
    full: Array
    reduced: Array


def thermal_impedances(engine: Engine, rom: BilinearSystem) -> list[Impedance]:
    """One for each input in W that has a range; none for a model that is not thermal. Collective.

    A source steps from its lowest power to its highest, with the other sources at their lowest and
    all other inputs in the middle of their ranges. Z_th is what that step adds to the response
    without it. Both models take the same time steps.

    Args:
        engine: Has the full model.
        rom: The reduced one.
    """
    low, high = (ends[rom.given] for ends in known_bounds(rom))
    is_power = np.array([port.unit == "W" for port in rom.input_ports])
    sources = np.flatnonzero(is_power & (low < high))
    is_temperature = [port.unit in _TEMPERATURE_UNITS for port in rom.delivered_ports]
    thermal = rom.structure == "first-order" and rom.real and len(sources) and any(is_temperature)
    if not thermal or not np.isfinite([low, high]).all():
        return []
    resting = np.where(is_power, low, (low + high) / 2)
    lengths = _step_lengths(engine.team.first(lambda: _slowest_time(rom, resting)))
    times = np.r_[0.0, np.cumsum(lengths)]
    steps = [[length] for length in lengths.tolist()]

    def temperatures(model: Engine, u: Array) -> Array:
        response = respond(model, u, times, steps=steps)
        assert response.u is not None
        return model.system.delivered(response.u, response.y)[:, is_temperature].real

    def rises(model: Engine) -> list[Array]:
        without = temperatures(model, resting)
        stepped = (np.where(np.arange(len(low)) == j, high, resting) for j in sources)
        return [temperatures(model, u) - without for u in stepped]

    try:
        with open_engine(rom) as small:
            of_reduced = rises(small)
        of_full = rises(engine)
    except SingularError as error:
        engine.monitor.warn(f"there is no picture of the thermal impedance, since {error}")
        return []
    outputs = list(compress(rom.delivered_ports, is_temperature))
    shown = slice(1 + _STEPS_IN_A_DECADE, None)  # the first steps only start the integration
    found = []
    for j, full, reduced in zip(sources, of_full, of_reduced, strict=True):
        warmest = int(abs(full[-1]).argmax())
        curves = (rise[shown, warmest] / (high[j] - low[j]) for rise in (full, reduced))
        found.append(
            Impedance(rom.input_ports[j].name, outputs[warmest].name, times[shown], *curves)
        )
    return found


def _slowest_time(rom: BilinearSystem, inputs: Array) -> float:
    """The largest time constant at these inputs, with what is fed back as low as it may be."""
    channels = np.where(
        rom.given, rom.expanded(inputs), np.nan_to_num(known_bounds(rom)[0], neginf=0)
    )
    terms = rom.frozen_terms(channels)
    K, E = (
        sum(factor * t.weight(0, order) * dense(t.matrix) for factor, t in terms)
        for order in (0, 1)
    )
    times = abs(la.eigvals(E, K))
    return float(times[np.isfinite(times)].max(initial=0.0)) or 1.0


def _step_lengths(slowest: float) -> Array:
    """From zero to a power of ten at which a step has settled.

    Those of a decade are equal to the last bit, or each would take a factorisation of its own.
    """
    last = np.ceil(np.log10(_SETTLED * slowest))
    edges = [0.0, *10.0 ** np.arange(last - _DECADES, last + 1)]
    return np.repeat(np.diff(edges) / _STEPS_IN_A_DECADE, _STEPS_IN_A_DECADE)
