"""Trying a range of inputs on the full model: frozen responses, and switching signals."""

from dataclasses import dataclass

import numpy as np

from tbmor.analysis.frozen import drives
from tbmor.analysis.switching import Switching, respond_to_all, switching_signals
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.serial import SerialEngine
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SEED = 2**40  # no reduction draws these samples, whatever its own seed
_SIGNALS, _SIGNALS_WITH_PARAMETERS = 4, 16  # the second holds the corners of three parameters
_SAMPLES_A_SIGNAL = 4  # at least, so that the frozen responses at each value have their peak
_FLOOR = 1e-9  # of ‖C‖·‖x‖: an output below it keeps too few digits to have a scale of its own


@dataclass(frozen=True)
class RangeErrors:
    """Errors as shares of each output's full scale, at the same values of the parameters."""

    box: InputRange
    omegas: Array
    inputs: Array
    frozen: Array  # at each of these frequencies and inputs
    signals: list[Switching]
    responses: tuple[Array, Array] | None  # the full and the reduced: by signal, time and output
    switching: Array | None  # by signal and time

    @property
    def largest(self) -> float:
        return float(max(self.frozen.max(), 0 if self.switching is None else self.switching.max()))


def compare_over(
    engine: Engine,
    rom: BilinearSystem,
    box: InputRange,
    band: tuple[float, float],
    count: int,
    *,
    in_time: bool,
) -> RangeErrors:
    """At about ``count`` samples, and ``in_time`` on switching signals. Collective."""
    system, team, generator = engine.system, engine.team, np.random.default_rng(_SEED)
    groups = _SIGNALS_WITH_PARAMETERS if box.parametric else _SIGNALS
    signals = switching_signals(system, box, band, groups, generator) if in_time else []
    held = np.array([x.u[0] for x in signals]) if in_time else box.draw(groups, generator, box.held)
    each = max(-(-count // groups), _SAMPLES_A_SIGNAL)
    inputs = np.where(box.held, held.repeat(each, 0), box.draw(groups * each, generator, ~box.held))
    places = (np.arange(each) + generator.random((groups, each))) / each
    places[:, 0], places[::2, -1] = 0, 1
    omegas = band[0] * (band[1] / band[0]) ** places.ravel()
    omegas *= 1 if engine.space.real else generator.choice([-1, 1], len(omegas))

    def response(space: Workspace, i: int) -> Array:
        """The outputs for each drive; and as a last column, the level of their rounding."""
        s, model = 1j * omegas[i], space.system
        load = space.apply(model.B, s, drives(model, box, inputs[i]))
        try:
            x = space.frozen(s, inputs[i]).solve(load)
        except SingularError:
            if model.n == system.n:
                raise
            return np.full((model.p, load.shape[1] + 1), np.inf)
        y = space.apply(model.C, s, x)
        y += 0 if model.D is None else model.D @ drives(model, box, inputs[i])
        rows = space.team.norms(space.apply(model.C, s, np.eye(model.p), adjoint=True))
        return np.column_stack([y, _FLOOR * rows * space.team.norms(x).max()])

    def of(model: Engine) -> tuple[Array, Array | None]:
        H = model.deal(response, Demand(len(omegas), 16 * system.m), what="frozen responses")
        return np.array(H), respond_to_all(model, signals) if in_time else None

    (H, y), (small_H, small_y) = of(engine), team.first(lambda: of(SerialEngine(rom)))
    sizes = (
        np.abs(H if y is None else H[..., -1:]).max(axis=2).reshape(groups, each, -1).max(axis=1)
    )
    if y is not None:
        sizes = np.maximum(sizes, np.nan_to_num(np.abs(y), posinf=0).max(axis=1))
    scales = np.broadcast_to(sizes if box.parametric else sizes.max(axis=0), sizes.shape).clip(
        1e-300
    )
    with np.errstate(all="ignore"):
        peaks = np.maximum(scales.repeat(each, 0)[:, :, None], np.abs(H))
        frozen = _finite(np.abs(small_H - H) / peaks)[..., :-1].max(axis=(1, 2))
        if y is None or small_y is None:
            return RangeErrors(box, omegas, inputs, frozen, [], None, None)
        switching = _finite(np.abs(small_y - y) / scales[:, None]).max(axis=2)
    return RangeErrors(box, omegas, inputs, frozen, signals, (y, small_y), switching)


def _finite(errors: Array) -> Array:
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
