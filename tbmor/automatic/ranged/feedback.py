"""Holding a tolerance with the loop closed, for a model whose laws use its outputs. Collective."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.tableaux import EULER
from tbmor.analysis.worst_case.closed_loop import loop_gain, steps_to_corners
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.gauge import Gauge, extents
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.automatic.measure import HOPELESS
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.training import Observed, RangeTraining
from tbmor.systems.admissible import excursion
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import first_outputs
from tbmor.systems.ranges import ErrorScales, InputRange, padded
from tbmor.systems.system import BilinearSystem

_REPLAYED = 2  # of the worst signals; each takes some factorisations at every stage
_EULER_STEPS = 8  # in each segment, when an excursion is checked


class ClosedLoop(NamedTuple):
    error: float = 0.0  # as a share of its scale
    strayed: str = ""  # what to say of an output that is fed back and leaves its own range


def scales_for_closed_loop(
    context: Context, observed: Observed, earlier: RangeTraining, asked: ErrorScales
) -> ErrorScales:
    """Scales for the open loop's errors, such that the closed loop's errors meet those ``asked``.

    ``observed`` is the new surrogate, and the ``earlier`` training set gives a first idea of them.
    """
    model = observed.model
    random = earlier.experiments.random
    if not model.laws.sources or random is None:
        return asked
    box, rates = earlier.scope.box, earlier.scope.rates
    if asked.relative:  # the open loop may drive the outputs much further than the closed one
        steps = steps_to_corners(model, box, rates)
        y = np.stack(closed_responses(context, model, steps), axis=1)
        u = np.tile(box.middle, (len(steps), 1, 1))  # so that all steps share their full scales
        start = Dynamics(Local(model), steps[0].schedule).initial_outputs(u)
        gauge = Gauge(box, earlier.gauge.noise).with_scales(asked._replace(for_results=None))
        limits = gauge.scales(gauge.sizes(u, extents(y, start)))[0]
        asked = asked._replace(limits=limits[: earlier.surrogate.model.p + 1])
    scales = padded(random.scales.max(axis=0), model.p)
    gain = context.team.first(lambda: loop_gain(model, box, rates.low, scales))
    return asked._replace(gain=gain)


def replay_closed(context: Context, training: RangeTraining, rom: BilinearSystem) -> ClosedLoop:
    """With the loop closed: under the worst signals, and under steps to corners of the range."""
    schedule, findings = training.lessons.schedule, training.lessons.findings
    if not rom.laws.sources or findings is None or schedule is None:
        return ClosedLoop()
    box = training.scope.box
    signals = [WorstInput(schedule, u) for u in findings.u[:_REPLAYED]]
    signals += steps_to_corners(rom, box, training.scope.rates)
    reference = first_outputs(training.observed.model, rom.p)
    exact = closed_responses(context, reference, signals)
    reduced = closed_responses(context, rom, signals)
    scales = findings.scales(training.gauge)[0] * box.scales.gain
    with np.errstate(all="ignore"):
        errors = [abs(y - other) / scales for y, other in zip(exact, reduced, strict=True)]
    error = np.nan_to_num(np.concatenate(errors), nan=HOPELESS).max()

    strayed = _confirmed_excursion(context, reference, box, signals, exact)
    message = f"under inputs within their ranges, {strayed}" if strayed else ""
    return ClosedLoop(min(float(error), HOPELESS), message)


def _confirmed_excursion(
    context: Context,
    model: BilinearSystem,
    box: InputRange,
    signals: Sequence[WorstInput],
    responses: Sequence[Array],
) -> str:
    """What to say of an output that is fed back and leaves its range; nothing if none does.

    After a switch, a long step of a higher order overshoots by up to a fifth of the jump. So a
    signal whose response leaves the range is run again, by a method that does not overshoot.
    """
    for signal, y in zip(signals, responses, strict=True):
        if not _excursion(model, box, signal, y):
            continue
        careful = _in_euler_steps(signal)
        (y,) = closed_responses(context, model, [careful])
        if message := _excursion(model, box, careful, y):
            return message
    return ""


def _excursion(model: BilinearSystem, box: InputRange, signal: WorstInput, y: Array) -> str:
    channels = np.tile(box.low, (len(y), 1))
    channels[:, model.laws.fed] = y[:, model.laws.sources].real
    return excursion(model, channels, signal.schedule.edges[1:], box)


def _in_euler_steps(signal: WorstInput) -> WorstInput:
    """The same signal, for the implicit Euler method. Its steps are short enough to show the
    model's own overshoot. Segments that follow a resonance have short steps already, and keep them.
    """
    schedule = signal.schedule
    parts = np.where(schedule.ringing > 0, 1, _EULER_STEPS)
    finer = replace(
        schedule,
        lengths=(schedule.lengths / parts).repeat(parts),
        ringing=schedule.ringing.repeat(parts),
        tableau=EULER,
    )
    return WorstInput(finer, signal.u.repeat(parts, axis=0))


def closed_responses(
    context: Context, model: BilinearSystem, signals: Sequence[WorstInput]
) -> list[Array]:
    operators = Local(model)
    return context.team.map(lambda x: Dynamics(operators, x.schedule).respond_closed(x.u), signals)
