"""A model that is stable at every constant input, and yet grows when its inputs switch.

A spring that is varied at twice a resonance's frequency does that. The full scales are then only
as large as the signals were long, and no tolerance has a meaning. Collective.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.stability.dissipativity import energy_ignores_inputs
from tbmor.analysis.stability.frozen import coupled_inputs
from tbmor.analysis.worst_case.mapped import dynamics_of, has_delays
from tbmor.analysis.worst_case.schedule import Schedule, fastest_resonance
from tbmor.analysis.worst_case.square_waves import suspect_waves
from tbmor.automatic.measure import Candidate, Verdict
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.training import RangeTraining
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array

_LAST_PART = 0.25  # of a signal's duration: about three time constants of the slowest pole
_REPEATS = 3  # of that part; a shorter one is repeated more often
_GROWTH = 10.0  # times an output's peak; a drift or an undamped resonance reaches four times
_INSTANTS = 2**15  # at which a signal is read for its spectrum


class Growth(NamedTuple):
    """A candidate's growth, under bilinear inputs that switch mainly at this frequency."""

    frequency: float
    of_surrogate: bool  # whether that grows too; if not, the projection is to blame


def growth_under_switching(
    context: Context, candidate: Candidate, training: RangeTraining
) -> Growth | None:
    """None unless a signal is found under which the candidate grows exponentially.

    The surrogate's growth alone does not count, since it may have unstable poles that the full
    model lacks.
    """
    if training.lessons.findings is None or not _could_be_pumped(candidate, training):
        return None
    reduced = Local(
        training.with_present_outputs(candidate), training.observed.operators.cache_bytes
    )

    def worst_growth() -> Growth | None:
        found = [*_under_square_waves(reduced, training), *_under_worst_signals(reduced, training)]
        return max(found, key=lambda growth: growth.of_surrogate, default=None)

    return context.team.first(worst_growth)


def _under_square_waves(reduced: Local, training: RangeTraining) -> Iterator[Growth]:
    """Waves that are tuned to the resonances, at the extreme values of any parameters."""
    box = training.scope.box
    rates = training.scope.rates
    fastest = fastest_resonance(training.experiments.all_poles, rates)
    if not fastest or has_delays(reduced.system):
        return
    switches = coupled_inputs(reduced.system, box)
    low_ends = [np.where(box.is_parameter, each.u, box.low) for each in training.experiments.poles]
    for low in np.unique(low_ends, axis=0):
        high = np.where(switches, box.high, low)
        for wave in suspect_waves(reduced, low, high, rates.hold, fastest):
            if wave.pumps(reduced):
                yield Growth(wave.frequency, wave.pumps(training.observed.operators))


def _under_worst_signals(reduced: Local, training: RangeTraining) -> Iterator[Growth]:
    """A model can be pumped without any resonance too. So two signals of the search are repeated:
    the one with the largest error, and the one that drives the outputs furthest.
    """
    schedule, findings = training.lessons.schedule, training.lessons.findings
    assert schedule is not None and findings is not None
    gauge = training.gauge
    full_scales = gauge.full_scales(findings.sizes(gauge))
    worst_row = 0
    for row in sorted({worst_row, findings.furthest_first(gauge)[0]}):
        u = findings.u[row]
        switched = u[:, bilinear_inputs(reduced.system)]
        part = _whole_cycles(_last_part(schedule), switched)
        if _grows(reduced, schedule, u, part, full_scales[row]):
            frequency = _strongest_frequency(schedule.lengths[part], switched[part])
            surrogate = training.observed.operators
            yield Growth(frequency, _grows(surrogate, schedule, u, part, full_scales[row]))


def with_obstacle(context: Context, verdict: Verdict, frequency: float) -> Verdict:
    at = context.plan.goal.frequency_unit.frequency(float(f"{frequency:.2g}"))
    obstacle = f"the model is unstable when its inputs switch at about {at}"
    warning = (
        "the model is stable at the constant inputs that were tried, but switching them at about "
        f"{at} makes its close approximations grow without bound, so no tolerance holds; narrow "
        "--input-range, or add damping"
    )
    warnings = [*verdict.remarks.warnings, warning]
    return replace(verdict, remarks=replace(verdict.remarks, warnings=warnings, obstacle=obstacle))


def _could_be_pumped(candidate: Candidate, training: RangeTraining) -> bool:
    model = training.observed.model
    if training.scope.instability:  # it grows anyway, and the run says so
        return False
    if model.laws.sources:  # the signals are those of the open loop
        return False
    is_dissipative = training.surrogate.dissipative and candidate.projection.one_sided
    if is_dissipative and energy_ignores_inputs(model):
        return False  # that energy falls under any input
    return training.switches


def _last_part(schedule: Schedule) -> Array:
    """From the first ringing segment of the second half to the end; or else the last quarter."""
    edges = schedule.edges
    ringing = np.flatnonzero((schedule.ringing > 0) & (edges[1:] > edges[-1] / 2))
    early = np.count_nonzero(edges[:-1] < (1 - _LAST_PART) * edges[-1])
    first = ringing[0] if len(ringing) else min(early, len(schedule) - 1)
    return np.arange(first, len(schedule))


def _whole_cycles(part: Array, switched: Array) -> Array:
    """Those of these segments that lie between the first and the last rise of the bilinear input
    that rises most often. Repeated, they stay in step with the swing that they pump. If it rises
    less than twice, all of them.
    """
    rises = np.diff(switched[part], axis=0) > 0
    after_rises = 1 + np.flatnonzero(rises[:, rises.sum(axis=0).argmax()])
    return part[after_rises[0] : after_rises[-1]] if len(after_rises) > 1 else part


def _grows(model: Local, schedule: Schedule, u: Array, part: Array, full_scales: Array) -> bool:
    """Whether repeating a part of the signal u takes an output far beyond both its full scale and
    its peak under u itself.
    """
    repeats = _REPEATS * len(_last_part(schedule)) // len(part)
    segments = np.r_[np.arange(part[-1] + 1), np.tile(part, repeats)]
    longer = Schedule(schedule.lengths[segments], schedule.ringing[segments], schedule.hold)
    with np.errstate(all="ignore"):
        y = abs(dynamics_of(model, longer).respond(u[None, segments])[:, 0, : len(full_scales)])
        bounds = _GROWTH * np.maximum(y[: part[-1] + 1].max(axis=0), full_scales)
    return not (np.isfinite(y) & (y <= bounds)).all()


def _strongest_frequency(lengths: Array, switched: Array) -> float:
    """In rad/s: the highest peak in the spectra of some inputs, each scaled to a swing of one."""
    edges = np.cumsum(lengths)
    instants = np.linspace(0, edges[-1], _INSTANTS, endpoint=False)
    values = switched[edges.searchsorted(instants, side="right")]
    swings = np.ptp(values, axis=0)
    spectra = abs(np.fft.rfft(values / np.where(swings > 0, swings, 1), axis=0))
    cycles = 1 + spectra[1:].max(axis=1).argmax()
    return float(2 * np.pi * cycles / edges[-1])
