"""A model that is stable at every constant input, and yet grows when its inputs switch.

A spring that is varied at twice a resonance's frequency does that. The full scales are then only
as large as the signals were long, and no tolerance has a meaning. Collective.
"""

from dataclasses import replace

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.automatic.measure import Candidate, Verdict
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.training import RangeTraining
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array

_OBSTACLE = "the model is unstable when its inputs switch"
_WARNING = (
    "the model is stable at the constant inputs that were tried, but switching them makes it grow "
    "without bound, so no tolerance holds; narrow --input-range, or add damping"
)
_LAST_PART = 0.25  # of a signal's duration: about three time constants of the slowest pole
_REPEATS = 3  # of that part
_GROWTH = 10.0  # times an output's peak; a drift or an undamped resonance reaches four times


def grows_under_switching(context: Context, candidate: Candidate, training: RangeTraining) -> bool:
    """Whether the surrogate grows exponentially, if the ends of two signals are repeated: of the
    one with the largest error, and of the one that drives the outputs furthest.

    The candidate, which is stable at constant inputs, must grow too. Otherwise the cause may be an
    unstable pole that only the surrogate has.
    """
    schedule, findings = training.lessons.schedule, training.lessons.findings
    if schedule is None or findings is None or not _could_be_pumped(training):
        return False
    gauge = training.gauge
    furthest = findings.shares_of_peaks(gauge).sum(axis=1).argmax()
    segments = np.r_[np.arange(len(schedule)), np.tile(_last_part(schedule), _REPEATS)]
    longer = Schedule(schedule.lengths[segments], schedule.ringing[segments], schedule.hold)
    rows = [0, furthest]

    def grows(model: Local) -> bool:
        with np.errstate(all="ignore"):
            y = Dynamics(model, longer).respond(findings.u[rows][:, segments])
        sizes = findings.sizes(gauge)
        bounds = np.maximum(sizes.peaks, gauge.full_scales(sizes))[rows]
        reached = abs(y).max(axis=0)[:, : bounds.shape[1]]
        return not (reached <= _GROWTH * bounds).all()

    surrogate = training.observed.operators
    reduced = Local(training.with_present_outputs(candidate), surrogate.cache_bytes)
    return context.team.first(lambda: grows(reduced) and grows(surrogate))


def with_obstacle(verdict: Verdict) -> Verdict:
    warnings = [*verdict.remarks.warnings, _WARNING]
    return replace(verdict, remarks=replace(verdict.remarks, warnings=warnings, obstacle=_OBSTACLE))


def _could_be_pumped(training: RangeTraining) -> bool:
    box = training.scope.box
    model = training.observed.model
    if training.scope.instability:  # it grows anyway, and the run says so
        return False
    if model.laws.sources:  # the signals are those of the open loop
        return False
    if training.surrogate.dissipative and model.structure == "first-order":
        return False  # its energy falls under any input
    return bool((box.varying & ~box.held & bilinear_inputs(model)).any())


def _last_part(schedule: Schedule) -> Array:
    """The last segments. If resonances ring, these are the ones in which they are followed."""
    early = schedule.edges[:-1] < (1 - _LAST_PART) * schedule.edges[-1]
    ringing = np.flatnonzero((schedule.ringing > 0) & (schedule.edges[1:] > schedule.edges[-1] / 2))
    first = ringing[0] if len(ringing) else min(np.count_nonzero(early), len(schedule) - 1)
    return np.arange(first, len(schedule))
