"""Holding a tolerance with the loop closed, for a model whose laws use its outputs. Collective."""

from dataclasses import replace

import numpy as np

from tbmor.analysis.worst_case.closed_loop import closed_responses, loop_gain, steps_at_corners
from tbmor.analysis.worst_case.signals import extents, full_scales, peaks_and_swings
from tbmor.analysis.worst_case.switching import Switching
from tbmor.automatic.measure import HOPELESS
from tbmor.automatic.ranged.target import RangeTarget
from tbmor.systems.admissible import excursion
from tbmor.systems.outputs import first_outputs
from tbmor.systems.ranges import ErrorScales, padded
from tbmor.systems.system import BilinearSystem

_REPLAYED = 2  # of the worst signals; each takes some factorisations at every stage


def with_loop_closed(target: RangeTarget, asked: ErrorScales) -> RangeTarget:
    """With scales for the open loop's errors such that the closed loop's meet those ``asked``."""
    model, box, team = target.model, target.box, target.team
    if not model.laws.sources or not target.random:
        return target
    if asked.relative:  # the open loop may drive the outputs much further
        found = closed_responses(team, [model], steps_at_corners(model, box, target.band))
        y = np.stack([x for (x,) in found], axis=1)
        sizes = peaks_and_swings(extents(y, y[0]), np.zeros(len(found), int))
        limits = full_scales(*sizes, target.silence, asked)[0]
        asked = asked._replace(limits=limits[: target.surrogate.model.p + 1])
    scales = padded(target.random[0].scales.max(axis=0), model.p)
    gain = team.first(lambda: loop_gain(model, box, target.band[0], scales))
    return replace(target, box=replace(box, scales=asked._replace(gain=gain)))


def replayed(target: RangeTarget, rom: BilinearSystem) -> tuple[float, str]:
    """The error with the loop closed, under the worst signals and under steps to corners of the
    range; and what to say of an output that then leaves its own range.
    """
    if not rom.laws.sources or not target.found:
        return 0.0, ""
    (schedule, found), box, laws = target.found, target.box, rom.laws
    models = [first_outputs(x, target.judged) for x in (target.model, rom)]
    signals = [Switching(schedule.lengths, u, target.band[1]) for u in found.u[:_REPLAYED]]
    signals += steps_at_corners(rom, box, target.band)
    responses, error, message = closed_responses(target.team, models, signals), 0.0, ""
    scales = found.scales(box, target.silence)[0] * box.scales.gain
    for signal, (y, small) in zip(signals, responses, strict=True):
        with np.errstate(all="ignore"):
            error = max(error, np.nan_to_num(abs(y - small) / scales, nan=HOPELESS).max())
        u = np.tile(box.low, (len(y), 1))
        u[:, laws.fed] = y[:, laws.sources].real
        message = message or excursion(rom, u, signal.times, box)
    return min(error, HOPELESS), message and f"under inputs within their ranges, {message}"
