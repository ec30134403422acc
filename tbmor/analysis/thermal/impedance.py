"""The thermal impedance Z_th(t): how far a temperature has risen, for each watt of a step."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.analysis.validation.replays import Replay
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput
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
        t: Times after the step, in seconds. Each value is the mean over a time step around one.
        full: In K/W.
        reduced: In K/W.
    """

    source: str
    output: str
    t: Array
    full: Array
    reduced: Array


def steps_of_sources(rom: BilinearSystem) -> list[WorstInput]:
    """The signals that show the impedances; none for a model that is not thermal.

    In the first, all sources are at their lowest power, and all other inputs in the middle of their
    ranges. In each further one, one source is at its highest instead. A source is an input in W
    that has a range.
    """
    low, high = (ends[rom.given] for ends in known_bounds(rom))
    is_power = np.array([port.unit == "W" for port in rom.input_ports])
    sources = np.flatnonzero(is_power & (low < high))
    is_thermal = rom.structure == "first-order" and rom.real and any(_temperatures_among(rom))
    if not (is_thermal and len(sources) and np.isfinite([low, high]).all()):
        return []
    resting = np.where(is_power, low, (low + high) / 2)
    stepped = [np.where(np.arange(len(low)) == j, high, resting) for j in sources]
    lengths = _step_lengths(_slowest_time(rom, resting))
    schedule = Schedule(lengths, np.zeros(len(lengths), int), hold=lengths[0] / 2)
    return [
        WorstInput(schedule, np.tile(rom.expanded(inputs), (len(lengths), 1)))
        for inputs in (resting, *stepped)
    ]


def impedances_from(rom: BilinearSystem, replays: Sequence[Replay]) -> list[Impedance]:
    """One for each source whose responses are finite, from the replays of :func:`steps_of_sources`.

    Z_th is what a source's step adds to the response without it.
    """
    if not replays:
        return []
    is_temperature = _temperatures_among(rom)
    outputs = list(compress(rom.delivered_ports, is_temperature))
    resting, *steps = replays
    schedule = resting.signal.schedule
    shown = slice(_STEPS_IN_A_DECADE, None)  # the first steps only start the integration
    times = (schedule.edges[1:] - schedule.lengths / 2)[shown]

    def temperatures(replay: Replay) -> Array:
        """By model, time and output."""
        y = np.array([replay.full, replay.reduced])[:, shown, : rom.p]
        return rom.delivered(replay.signal.u[shown], y)[..., is_temperature].real

    found = []
    for step in steps:
        change = (step.signal.u[0] - resting.signal.u[0])[rom.given]
        source = int(change.argmax())
        with np.errstate(all="ignore"):
            full, reduced = (temperatures(step) - temperatures(resting)) / change[source]
        warmest = int(abs(full[-1]).argmax())
        curves = full[:, warmest], reduced[:, warmest]
        if np.isfinite(curves).all():
            names = rom.input_ports[source].name, outputs[warmest].name
            found.append(Impedance(*names, times, *curves))
    return found


def _temperatures_among(rom: BilinearSystem) -> list[bool]:
    """Marks them among the outputs that the model delivers."""
    return [port.unit in _TEMPERATURE_UNITS for port in rom.delivered_ports]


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
