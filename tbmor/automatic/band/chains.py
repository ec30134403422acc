"""Where the full model is sampled over a band.

A symmetric definite model of first order is sampled at real points. The real point ``stretch`` · ω
then stands for the frequency ω, for as long as it shows the surrogate's error there.

Where the factorisations of any other model are dear, the first batches are one real point each,
with many derivatives. Points on the imaginary axis follow only if those were not enough.
"""

import numpy as np

from tbmor.analysis.frequency.response import both_signs
from tbmor.analysis.growing_basis import SKETCH
from tbmor.automatic.band import grids
from tbmor.automatic.band.training import BandTraining
from tbmor.automatic.band.tuning import PointTuning
from tbmor.automatic.measure import SampleChain
from tbmor.automatic.plan import Plan
from tbmor.automatic.points import Points, Sampled, combine, norms
from tbmor.engines.team import Team, hermitian
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.system import BilinearSystem

_ONLY_ROUNDING = 1e-9  # a smaller relative residual, or distance between points, means nothing


def first_chains(plan: Plan, real: bool) -> list[SampleChain]:
    """Log-spaced from end to end of the band. The seed shifts the inner points a little.

    A model that is not ``real`` gets half as many frequencies, each with both signs.
    """
    low, top = plan.goal.band
    tuning = plan.tuning.band.points
    if batch := _with_derivatives(plan, 0):
        return batch
    count = plan.batches.first if real else plan.batches.first // 2
    shifts = np.random.default_rng(plan.batches.seed).uniform(-1, 1, count - 2)
    places = np.arange(count) + tuning.jitter * np.pad(shifts, 1)
    omegas = (low * (top / low) ** (places / (count - 1))).clip(low, top)
    factor = tuning.stretch if plan.batches.real_points else 1j
    return [SampleChain(complex(factor * omega)) for omega in np.unique(both_signs(omegas, real))]


def next_chains(plan: Plan, training: BandTraining, count: int, team: Team) -> list[SampleChain]:
    """From one to ``count`` chains, where the surrogate's residuals are largest. Collective.

    Each point that is chosen lowers the need for its neighbours.
    """
    tuning = plan.tuning.band.points
    stretch = tuning.stretch
    surrogate = training.surrogate
    if batch := _with_derivatives(plan, len(surrogate.sampling.chains)):
        return batch
    eligible = grids.within(_band_to_sample(plan, training), training.grid.sampled.points.omegas)
    omegas = training.grid.sampled.points.omegas[eligible]
    residuals = _residuals(training.grid.sampled, surrogate.sketched)[eligible]

    sampled_omegas = [chain.s.imag or chain.s.real / stretch for chain in surrogate.sampling.chains]
    gaps = np.min([_distances(omegas, omega) for omega in sampled_omegas], axis=0)
    gaps[gaps <= _ONLY_ROUNDING] = 0
    # Once only rounding is left in the residuals, the widest gaps win.
    needs = team.broadcast((residuals + _ONLY_ROUNDING) * np.sqrt(gaps))

    # The first is taken even if all have been sampled. That batch then shows that nothing is new.
    chosen: list[int] = []
    while not chosen or (len(chosen) < count and needs.max() > 0):
        chosen.append(int(np.argmax(needs)))
        needs = needs * _distances(omegas, omegas[chosen[-1]]) ** 2
    chosen.sort(key=lambda i: abs(omegas[i]))

    points = 1j * omegas[chosen]
    if plan.batches.real_points and surrogate.dissipative:
        blind = _real_points_are_blind(training, omegas[chosen], residuals[chosen], tuning, team)
        points = np.where(blind, points, stretch * omegas[chosen])
    return [SampleChain(complex(s)) for s in points]


def _with_derivatives(plan: Plan, solved: int) -> list[SampleChain]:
    """The batch after so many ``solved`` chains, if it has derivatives; otherwise nothing."""
    derivatives = plan.batches.derivatives
    shares = plan.tuning.band.points.points_of_derivatives
    if derivatives is None or solved >= len(shares):
        return []
    return [SampleChain(complex(shares[solved] * plan.goal.band[1]), derivatives=derivatives)]


def _real_points_are_blind(
    training: BandTraining, omegas: Array, residuals: Array, tuning: PointTuning, team: Team
) -> Array:
    """Marks the frequencies whose ``residuals`` matter, and do not show at their real points.

    In a narrow band the real points lie close together. The surrogate is then soon exact at all of
    them, and no further one changes it, however wrong it still is on the imaginary axis.
    """
    surrogate = training.surrogate
    at_real_points = Sampled(surrogate.model, Points(tuning.stretch * omegas), team)
    unseen = residuals > tuning.blindness * _residuals(at_real_points, surrogate.sketched)
    # The error of G1 is about the product of the two sides' residuals.
    matter = residuals**2 > tuning.harmless_residual * training.convergence.allowed.min()
    return team.broadcast(unseen & matter)


def _band_to_sample(plan: Plan, training: BandTraining) -> tuple[float, float]:
    """Steps are judged beyond the band too, but need few samples there. The study of the rates
    has shown on the full model that no pole lies below the band, and that above it the response
    stays put within a share of the tolerance. So samples go further up only as far as some channel
    has not faded, and its relative error is promised.
    """
    low, top = plan.goal.band
    fading = training.grid.scales.fading
    if fading is None:
        return low, top
    return low, max(top, fading.top.max())


def _distances(omegas: Array, other: float) -> Array:
    """About what remains of an error at each frequency, after interpolating at the ``other``."""
    return abs(omegas - other) / (abs(omegas) + abs(other))


def _residuals(sampled: Sampled, sketched: BilinearSystem) -> Array:
    """At each point: the largest residual of a column of X or Z on the full model, over its load.

    The sketch Θᴴ (B − K U X) stands in for the residual. At a pole of the surrogate it is huge.
    """
    points = sampled.points
    weights = points.weights(sketched.K)
    rows = [t.matrix[:SKETCH, SKETCH:] for t in sketched.K]
    columns = [t.matrix[SKETCH:, :SKETCH] for t in sketched.K]
    B = points.values(sketched.B)[:, :SKETCH]
    Ch = hermitian(points.values(sketched.C))[:, :SKETCH]
    right = norms(B - combine(weights, rows, sampled.X)) / norms(B).clip(TINY)
    left = norms(Ch - combine(weights, columns, sampled.Z, adjoint=True)) / norms(Ch).clip(TINY)
    return np.maximum(right.max(axis=1), left.max(axis=1))
