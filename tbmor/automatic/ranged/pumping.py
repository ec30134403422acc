"""A model that is stable at every constant input, and yet grows when its inputs switch.

A spring that is varied at twice a resonance's frequency does that. The full scales are then only
as large as the signals were long, and no tolerance has a meaning. Collective.
"""

from dataclasses import replace

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.stability.dissipativity import energy_ignores_inputs
from tbmor.analysis.worst_case.mapped import dynamics_of
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.automatic.measure import Candidate, Verdict
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.training import RangeTraining
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array

_LAST_PART = 0.25  # of a signal's duration: about three time constants of the slowest pole
_LEAST_REPEATS = 3  # of that part
_GROWTH = 10.0  # times an output's peak; a drift or an undamped resonance reaches four times
_INSTANTS = 2**15  # at which a signal is read for its spectrum


def frequency_that_pumps(
    context: Context, candidate: Candidate, training: RangeTraining
) -> float | None:
    """The frequency at which the bilinear inputs switch in a signal that makes the surrogate grow
    exponentially; None if no such signal is found.

    Two signals are tried, each with its last part repeated: the one with the largest error, and the
    one that drives the outputs furthest. The candidate, which is stable at constant inputs, must
    grow too. Otherwise the cause may be an unstable pole that only the surrogate has.
    """
    schedule, findings = training.lessons.schedule, training.lessons.findings
    if schedule is None or findings is None or not _could_be_pumped(training):
        return None
    gauge = training.gauge
    sizes = findings.sizes(gauge)
    bounds = _GROWTH * np.maximum(sizes.peaks, gauge.full_scales(sizes))
    surrogate = training.observed.operators
    reduced = Local(training.with_present_outputs(candidate), surrogate.cache_bytes)

    def frequency_of(row: int) -> float | None:
        u = findings.u[row]
        switched = u[:, bilinear_inputs(surrogate.system)]
        part = _last_part(schedule, switched)
        if all(_grows(model, schedule, u, part, bounds[row]) for model in (reduced, surrogate)):
            return _strongest_frequency(schedule.lengths[part], switched[part])
        return None

    found = context.team.map(frequency_of, sorted({0, findings.furthest_first(gauge)[0]}))
    return next((frequency for frequency in found if frequency is not None), None)


def with_obstacle(context: Context, verdict: Verdict, frequency: float) -> Verdict:
    at = context.plan.goal.frequency_unit.frequency(float(f"{frequency:.2g}"))
    obstacle = f"the model is unstable when its inputs switch at about {at}"
    warning = (
        f"the model is stable at the constant inputs that were tried, but switching them at about "
        f"{at} makes it grow without bound, so no tolerance holds; narrow --input-range, or add "
        "damping"
    )
    warnings = [*verdict.remarks.warnings, warning]
    return replace(verdict, remarks=replace(verdict.remarks, warnings=warnings, obstacle=obstacle))


def _could_be_pumped(training: RangeTraining) -> bool:
    model = training.observed.model
    if training.scope.instability:  # it grows anyway, and the run says so
        return False
    if model.laws.sources:  # the signals are those of the open loop
        return False
    if training.surrogate.dissipative and energy_ignores_inputs(model):
        return False  # that energy falls under any input
    return training.switches


def _last_part(schedule: Schedule, switched: Array) -> Array:
    """The last segments, from no earlier than the first switch of these bilinear inputs. If
    resonances ring, these are the segments in which they are followed.
    """
    early = schedule.edges[:-1] < (1 - _LAST_PART) * schedule.edges[-1]
    ringing = np.flatnonzero((schedule.ringing > 0) & (schedule.edges[1:] > schedule.edges[-1] / 2))
    first = ringing[0] if len(ringing) else min(np.count_nonzero(early), len(schedule) - 1)
    first_switch = (switched != switched[0]).any(axis=1).argmax()
    return np.arange(max(first, first_switch), len(schedule))


def _grows(model: Local, schedule: Schedule, u: Array, part: Array, bounds: Array) -> bool:
    """Whether an output leaves its bound, if the signal u goes on by repeating a part of itself."""
    repeats = max(_LEAST_REPEATS, len(schedule) // len(part))
    segments = np.r_[np.arange(len(schedule)), np.tile(part, repeats)]
    longer = Schedule(schedule.lengths[segments], schedule.ringing[segments], schedule.hold)
    with np.errstate(all="ignore"):
        y = dynamics_of(model, longer).respond(u[None, segments])
    return not (abs(y[:, 0, : len(bounds)]) <= bounds).all()


def _strongest_frequency(lengths: Array, switched: Array) -> float:
    """In rad/s: the highest peak in the spectra of some inputs, each scaled to a swing of one."""
    edges = np.cumsum(lengths)
    instants = np.linspace(0, edges[-1], _INSTANTS, endpoint=False)
    values = switched[edges.searchsorted(instants, side="right")]
    swings = np.ptp(values, axis=0)
    spectra = abs(np.fft.rfft(values / np.where(swings > 0, swings, 1), axis=0))
    cycles = 1 + spectra[1:].max(axis=1).argmax()
    return float(2 * np.pi * cycles / edges[-1])
