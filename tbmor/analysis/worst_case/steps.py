"""Responses to steps, from the first instant to rest."""

from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.spread import CACHE_BYTES
from tbmor.analysis.rates.study import Rates
from tbmor.analysis.stability.poles import undelayed_poles
from tbmor.analysis.worst_case.gauge import NOISE
from tbmor.analysis.worst_case.mapped import AnyDynamics, dynamics_of
from tbmor.analysis.worst_case.schedule import Spacing, step_schedule
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.system import BilinearSystem

SPACING = Spacing(per_octave=3, growth=4)  # nine steps for each factorisation
_SCALE_OF_NOISE = 1e-3  # of ‖C‖·‖x‖: the scale of a channel that is zero but for rounding


class ChannelSteps(NamedTuple):
    """A linear model's responses to a unit step in each input, and last to its initial state."""

    y: Array  # by segment, input and output
    states: Array  # for each of those inputs, the largest norm of the state


def channel_steps(dynamics: AnyDynamics) -> ChannelSteps:
    """Collective over the model's team."""
    m = dynamics.system.m
    u = np.broadcast_to(np.eye(m + 1, m)[:, None], (m + 1, len(dynamics.schedule), m))
    with np.errstate(all="ignore"):
        y, x = dynamics.trace(u)
        y[:, :m] -= y[:, m:]
        x[:, :m] -= x[:, m:]
        norms = np.sqrt(dynamics.team.sum((abs(x) ** 2).sum(axis=2)))
    return ChannelSteps(y, np.fmax.reduce(norms, axis=0))


def relative_step_errors(reference: ChannelSteps, reduced: ChannelSteps, rows: Array) -> Array:
    """By output and input: the largest error of a step response, over that response's peak.

    ``rows`` has the norms of the rows of the reference's C, which tell what is only rounding.
    """
    peaks = abs(reference.y).max(axis=0)
    products = np.outer(reference.states, rows)
    scales = np.where(peaks > NOISE * products, peaks, _SCALE_OF_NOISE * products)
    with np.errstate(all="ignore"):
        errors = abs(reduced.y - reference.y).max(axis=0) / scales.clip(TINY)
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf).T


def step_errors(reference: BilinearSystem, rom: BilinearSystem, rates: Rates) -> Array:
    """:func:`relative_step_errors` of two small linear models that have a form in time.

    The result has a row for each output, and a column for each input and for the initial state.
    """
    poles = np.concatenate([undelayed_poles(reference), undelayed_poles(rom)])
    schedule = step_schedule(reference, rates, poles, SPACING, SearchTuning())
    full, small = (
        channel_steps(dynamics_of(Local(x, CACHE_BYTES), schedule)) for x in (reference, rom)
    )
    rows = np.max([np.linalg.norm(t.matrix, axis=1) for t in reference.C], axis=0)
    return relative_step_errors(full, small, rows)
