"""Samples in units of the errors that the surrogate is allowed over a band.

If the surrogate misses X and Z at a sample by X̃ and Z̃, then G1 is off by Z̃ᴴ K X̃ there. G2 is off
by Zᴴ N_j X̃ with the Z of any other point, and by Z̃ᴴ Y with the Y of any other point.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.automatic.band import levels
from tbmor.automatic.band.fading import step_peaks
from tbmor.automatic.band.scales import BandScales, Factors, separable
from tbmor.automatic.measure import Sample, SampleChain, WeightedSample
from tbmor.automatic.plan import Plan
from tbmor.automatic.points import Points, Sampled, side_by_side
from tbmor.engines.team import Team, hermitian
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


class _SecondLevel(NamedTuple):
    """What the errors of G2 need, at all the points."""

    ZhN: dict[Term, Array]  # Zᴴ times each term of the N_j, with a row for each point and output
    Yh: Array  # a row for each point, bilinear input and input
    allowed: Array  # by second point, output, first point, bilinear input and input


def weigh(
    plan: Plan,
    model: BilinearSystem,
    earlier: Sequence[SampleChain],
    samples: list[Sample],
    allowed: Array,
    team: Team,
) -> list[WeightedSample]:
    """See :meth:`Measure.weigh`. Collective.

    Args:
        plan: Has the goal.
        model: A projection that holds the samples.
        earlier: The chains solved before. About a batch of them serve as other points.
        samples: The new ones.
        allowed: The surrogate's relative errors. The first is for G1, and the last for G2.
        team: Shares the solves.
    """
    tuning = plan.tuning.band
    allowed = tuning.points.sample_share * allowed
    stride = 1 + len(earlier) // plan.batches.size
    others = sorted(earlier, key=lambda chain: abs(chain.s))[::stride]
    sampled = Sampled(model, Points.of([*(sample.chain for sample in samples), *others]), team)
    steps = step_peaks(model, plan.goal.rates, tuning.steps.share, team)
    scales = BandScales(sampled, plan.goal.tolerance, steps)
    G1_scales = scales.of_G1(sampled)
    second = None if model.linear else _second_level(sampled, scales, allowed[-1])

    weighted = []
    for i, sample in enumerate(samples):
        units = _units_below(G1_scales[i])
        right = left = np.zeros((0, model.n))
        if second is not None:
            right, left = _costs_in_G2(model, sample, i, units, second)
        X = sample.X / units.columns
        Z = sample.Z / units.rows
        weighted.append(WeightedSample(X, Z, right, left, allowed[0]))
    return weighted


def _units_below(scales: Array) -> Factors:
    """Of the outputs and the inputs, such that no channel counts less than by its own scale."""
    inputs = separable(scales[None]).columns[0]
    return Factors((scales / inputs).min(axis=1), inputs)


def _second_level(sampled: Sampled, scales: BandScales, allowed: float) -> _SecondLevel:
    everywhere = np.arange(len(sampled.points))
    Y = levels.second_loads(sampled, everywhere)
    G2 = levels.second_level(sampled.Z, Y)
    G2_scales = scales.of_G2(G2, sampled.Z, levels.second_load_bounds(sampled, everywhere))
    Zh = hermitian(side_by_side(sampled.Z))
    return _SecondLevel(
        ZhN={t: Zh @ t.matrix for N_j in sampled.system.N for t in N_j},
        Yh=hermitian(side_by_side(Y)),
        allowed=allowed * G2_scales.reshape(*G2.shape[:3], -1, sampled.system.m),
    )


def _costs_in_G2(
    model: BilinearSystem, sample: Sample, i: int, units: Factors, second: _SecondLevel
) -> tuple[Array, Array]:
    """Rows that take X̃ and Z̃ at the point i, in these units, to shares of G2's allowed error."""
    as_first = (second.allowed[:, :, i] / units.columns).min(axis=-1)
    blocks = []
    for j, N_j in enumerate(levels.bilinear_functions(model)):
        ZhN_j = sum(t.weight(sample.chain.s) * second.ZhN[t] for t in N_j)
        blocks.append(ZhN_j / as_first[:, :, j].reshape(-1, 1))
    right = np.vstack(blocks)

    as_second = (second.allowed[i] / units.rows[:, None, None, None]).min(axis=0)
    left = second.Yh / as_second.reshape(-1, 1)
    if np.isrealobj(sample.X):
        return right.real, left.real
    return right, left
