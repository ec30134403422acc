"""Signals that switch within a range of inputs, at rates within a band, and responses to them.

A jump holds rates above the band too. Smoothing the inputs would cost a factorisation a step, so
the outputs are smoothed in their place, over the time that a switch at the band's top takes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.simulation.trajectories import BLOW_UP, longest_step, stepping
from tbmor.analysis.stepping.equations import equations_of
from tbmor.analysis.stepping.stepper import SDIRK2, Stepper
from tbmor.engines.engine import Engine
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SPELLS = 4  # in a signal, one from each quarter of the band
_STEPS = 48  # in a spell
_SWITCHES = (1, 2, 6)  # in a spell; each costs a factorisation
_SMOOTHINGS = 3  # first-order lags; a resonance at three times the top is then 30 times weaker
_SLOWEST_SPELL = 5.0  # lasts so many times 1 / ω at the band's lower end, enough to settle


class Switching(NamedTuple):
    """Step k has the length ``steps[k]`` and holds the inputs ``u[k]``."""

    steps: Array
    u: Array
    top: float  # of the band

    @property
    def times(self) -> Array:
        return np.r_[0, np.cumsum(self.steps)]


def switching_signals(
    system: BilinearSystem,
    box: InputRange,
    band: tuple[float, float],
    held: Array,
    generator: np.random.Generator,
) -> list[Switching]:
    """Each signal has spells of different rates: rising in half of the signals, else in any order.
    It takes the parameters, and which separate input is on, from its row of ``held``.
    """
    longest = min(max(_SLOWEST_SPELL / _STEPS / band[0], 1 / band[1]), longest_step(system))
    shortest, count = min(1 / band[1], longest), len(held)
    # The first spell of the first signal is the fastest there is, and its last the slowest.
    places = (np.arange(_SPELLS) + generator.random((count, _SPELLS))) / _SPELLS
    places[::2, -1], places[::4, 0] = 1, 0
    places[1::2] = generator.permuted(places[1::2], axis=1)
    switches = generator.choice(_SWITCHES, (count, _SPELLS))
    values = iter(box.draw(switches.sum(), generator, ~box.held))
    signals = []
    for place, pieces, row in zip(places, switches, held, strict=True):
        u = [np.tile(next(values), (_STEPS // k, 1)) for k in pieces for _ in range(k)]
        steps = np.repeat(shortest * (longest / shortest) ** place, _STEPS)
        free = np.vstack(u) * ((row != 0) | ~box.naming)
        signals.append(Switching(steps, np.where(box.held, row, free), band[1]))
    return signals


def respond_to_all(engine: Engine, signals: Sequence[Switching], what: str = "signals") -> Array:
    """The outputs by signal, time and output; infinite after a blow-up. Collective."""
    steppers: dict[Workspace, Stepper] = {}

    def work(group: Workspace, i: int) -> Array:
        if group not in steppers:
            steppers[group] = Stepper(engine.system, equations_of(group), SDIRK2)
        with np.errstate(all="ignore"):
            return _response(steppers[group], signals[i])

    engine.release()
    outputs = engine.deal(work, stepping(len(signals)), what=what)
    engine.release()
    return np.array(outputs)


def _response(stepper: Stepper, signal: Switching) -> Array:
    stepper.start(signal.u[0], signal.steps[0])
    times, D = signal.times, stepper.system.D

    def earlier(t: float) -> Array:
        return signal.u[np.searchsorted(times[1:-1], t)]

    def output() -> Array:
        return stepper.output() + (0 if D is None else D @ stepper.u)

    rows = [output()]
    for h, t, u in zip(signal.steps, times[1:], signal.u, strict=True):
        try:
            stepper.accept(t, stepper.stages(h, earlier, [u, u])[-1])
        except SingularError:  # the step has met an unstable pole, or the feedback runs away
            break
        if not stepper.equations.peak(stepper.state[0]) < BLOW_UP:
            break
        rows.append(output())
    y = np.vstack([*rows, np.full((len(times) - len(rows), len(rows[0])), np.inf)])
    for _ in range(_SMOOTHINGS):
        for k, lag in enumerate(1 / (signal.steps * signal.top), 1):
            y[k] = (y[k] + lag * y[k - 1]) / (1 + lag)
    return y
