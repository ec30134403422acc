"""The scales of a linear model without a band, beyond the band of its poles.

Steps need all frequencies, from rest to the first instant. To hold a relative error at all of them
would follow each channel down through many decades, at a high order and to no one's use. So beyond
the band of the poles a channel keeps its relative error only until it has faded to DEPTH of its
peak. From there on its error counts against its step response.
"""

import math
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.channels import DEPTH
from tbmor.analysis.rates.study import Rates
from tbmor.automatic.points import Points, Sampled
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


class StepPeaks(NamedTuple):
    """What the error of a faded channel counts against, outside a band."""

    band: tuple[float, float]
    sizes: Array  # by output and input


class Fading(NamedTuple):
    """Each channel counts by its own size from ``low`` to ``top``, and elsewhere by its ``steps``.
    All three are by output and input.
    """

    low: Array
    top: Array
    steps: Array

    def least_scales(self, rates: Array) -> Array:
        """By rate, output and input."""
        rates = rates[:, None, None]
        return np.where((rates < self.low) | (rates > self.top), self.steps, 0.0)


def step_peaks(model: BilinearSystem, rates: Rates, share: float, team: Team) -> StepPeaks | None:
    """A ``share`` of the size of each step response; None unless steps are promised. Collective.

    For a real σ, G1(σ) = σ ∫ exp(−σt) y(t) dt is a mean of the step response y. So the largest
    |G1(σ)| is a lower bound on its peak, and is near it.
    """
    if rates.instant is None:
        return None
    decades = math.ceil(math.log10(rates.top / rates.low))
    sigmas = np.geomspace(rates.low, rates.top, decades + 1)
    with np.errstate(all="ignore"):
        means = Sampled(model, Points(sigmas), team, adjoints=False).G1
    sizes = np.nan_to_num(abs(means), posinf=0).max(axis=0)
    return StepPeaks(rates.response_band, share * sizes)


def fading_of(sampled: Sampled, peaks: Array, steps: StepPeaks) -> Fading:
    """Each channel counts by its own size up to the first point at which it has faded for good.

    Args:
        sampled: The model at some points.
        peaks: Of each channel over them; zero for one that counts as zero.
        steps: Their band counts for every channel.
    """
    rates = abs(sampled.points.s)
    ascending = np.unique(rates)
    places = np.searchsorted(ascending, rates)
    next_lower = np.r_[0.0, ascending][places]
    next_higher = np.r_[ascending, np.inf][places + 1]
    unfaded = (abs(sampled.G1) > DEPTH * peaks) & (peaks > 0)
    low, top = steps.band
    return Fading(
        low=np.where(unfaded, next_lower[:, None, None], low).min(axis=0).clip(max=low),
        top=np.where(unfaded, next_higher[:, None, None], top).max(axis=0).clip(min=top),
        steps=np.minimum(steps.sizes, peaks),  # the means of an unstable model may be of any size
    )
