"""The surrogate's G1 and G2 on a grid, and the misfit of other models to them.

Arrays of errors have an entry for G1, and a second one for G2 unless the model is linear.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.channels import FLOOR, SHIFT
from tbmor.analysis.frequency.response import relative_error, spectral_norms
from tbmor.automatic.band import grids, levels
from tbmor.automatic.band.scales import BandScales, separable
from tbmor.automatic.band.tuning import GridTuning
from tbmor.automatic.measure import HOPELESS
from tbmor.automatic.points import Sampled, norms
from tbmor.engines.team import Team
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.system import BilinearSystem


def paired_points(sampled: Sampled, effort: float, tuning: GridTuning) -> Array:
    """The indices of the frequencies at all of whose pairs G2 is compared; none if it is zero.

    Args:
        sampled: The surrogate on its grid.
        effort: Multiplies the entries of G2 that the tuning allows.
        tuning: Bounds their number.
    """
    system = sampled.system
    if system.linear:
        return np.zeros(0, int)
    entries_of_a_pair = system.p * system.m * len(levels.bilinear_functions(system))
    count = int(np.sqrt(effort * tuning.G2_entries / entries_of_a_pair))
    return grids.thinned(len(sampled.points), max(count, tuning.fewest_G2_frequencies))


class Reference:
    """What other models are compared with: G1 on a grid, and G2 at pairs of its frequencies.

    Each rank solves the other model at a share of the frequencies, and forms G2 with those as its
    first ones. Only the adjoint states then travel, which are the smaller factor. Collective.

    Args:
        sampled: The surrogate on the whole grid.
        scales: What errors are divided by.
        paired: The indices of the frequencies of G2.
        team: Shares the frequencies.
        share: The part of them to take, if not this rank's.

    Attributes:
        own: The indices of this rank's frequencies. The paired ones come first.
        own_paired: Where those lie among its own: 0, 1, 2, …
        mine: The surrogate at its own frequencies.
        G1_scales: On the whole grid.
        G2: With the axes of :func:`levels.second_level`, at this rank's first frequencies.
        G2_scales: Likewise.
    """

    def __init__(
        self,
        sampled: Sampled,
        scales: BandScales,
        paired: Array,
        team: Team,
        share: slice | None = None,
    ) -> None:
        self.sampled = sampled
        self.system = sampled.system
        self.paired = paired
        self.team = team
        self.share = share or slice(team.rank, None, team.size)
        unpaired = np.delete(np.arange(len(sampled.points)), paired)
        self.own = np.concatenate([paired, unpaired])[self.share]
        self.own_paired = np.arange(len(paired[self.share]))
        self.mine = sampled.part(self.own)
        self.G1_scales = scales.of_G1_on_grid(sampled)
        if len(paired):
            Z = sampled.Z[paired]
            load_bounds = levels.second_load_bounds(self.mine, self.own_paired)
            self.G2 = levels.second_level(Z, levels.second_loads(self.mine, self.own_paired))
            self.G2_scales = scales.of_G2(self.G2, Z, load_bounds)

    def misfit(self, other: BilinearSystem, *, keep_factors: bool = False) -> "Misfit":
        """Of a small model. Its gradient needs the LU factors kept."""
        with np.errstate(all="ignore"):
            mine = Sampled(other, self.mine.points, keep=keep_factors)
            Z = np.zeros((len(self.paired), other.n, other.p), complex)
            Z[self.share] = mine.Z[self.own_paired]
            return self._misfit(mine, self.team.sum(Z))

    def misfit_of_sampled(self, other: Sampled) -> "Misfit":
        """Of a model that has been solved on the whole grid."""
        with np.errstate(all="ignore"):
            return self._misfit(other.part(self.own), other.Z[self.paired])

    def joined(self, sizes: Array) -> Array:
        """Sizes at all frequencies, from those at the first of each rank's own."""
        whole = np.zeros((len(self.sampled.points), *sizes.shape[1:]))
        whole[self.own[: len(sizes)]] = sizes
        return self.team.max(whole)

    def snapshots(self, sampled: Sampled) -> tuple[Array, Array]:
        """X and Z of a model on the whole grid, in the units of the scaled errors."""
        outputs, inputs = separable(self.G1_scales)
        return sampled.X / inputs[:, None], sampled.Z / outputs[:, None]

    def _misfit(self, mine: Sampled, Z: Array) -> "Misfit":
        E1 = (mine.G1 - self.mine.G1) / self.G1_scales[self.own]
        if not len(self.paired):
            return Misfit(self, mine, E1, None)
        Y = levels.second_loads(mine, self.own_paired)
        E2 = levels.second_level(Z, Y)
        E2 -= self.G2
        E2 /= self.G2_scales
        return Misfit(self, mine, E1, SecondMisfit(E2, Z, Y))


class SecondMisfit(NamedTuple):
    """The scaled error of another model's G2 = Zᴴ Y, with those two factors."""

    E2: Array  # with the axes of the reference's G2
    Z: Array  # at all paired frequencies
    Y: Array  # at this rank's paired frequencies


@dataclass
class Misfit:
    """The differences between another model and the reference, over the reference's scales."""

    reference: Reference
    sampled: Sampled  # the other model, at this rank's frequencies
    E1: Array  # of G1 there
    second: SecondMisfit | None  # None for a linear model

    @cached_property
    def frobenius(self) -> list[Array]:
        """Cheap and smooth bounds on the errors: of G1 by frequency, and of G2 by its first and its
        second frequency. Collective.
        """
        reference = self.reference
        sizes = np.zeros((len(self.E1), 1 + len(reference.paired)))  # so one message takes both
        with np.errstate(all="ignore"):
            sizes[:, 0] = np.linalg.norm(self.E1, axis=(1, 2))
            if self.second is not None:
                parts = self.second.E2.view(float)
                sizes[reference.own_paired, 1:] = np.sqrt(np.einsum("lpik,lpik->il", parts, parts))
        sizes = reference.joined(np.nan_to_num(sizes, nan=HOPELESS).clip(TINY, HOPELESS))
        if self.second is None:
            return [sizes[:, 0]]
        return [sizes[:, 0], sizes[reference.paired, 1:]]

    def largest(self) -> Array:
        """The largest scaled errors, in the spectral norm. Collective."""
        reference = self.reference
        errors = [_largest_norm(self.E1, self.frobenius[0][reference.own])]
        if self.second is not None:
            by_pair = self.second.E2.transpose(2, 0, 1, 3)
            errors.append(_largest_norm(by_pair, self.frobenius[1][reference.share]))
        return reference.team.max(np.clip(errors, TINY, HOPELESS))

    def in_users_units(self, band: tuple[float, float]) -> Array:
        """``err_G1`` and ``err_G2`` at this rank's frequencies: the largest relative errors in the
        spectral norm, with no scales. For G1 only the frequencies in the ``band`` count.
        """
        reference = self.reference
        exact = reference.mine
        rounding = FLOOR * levels.output_norms(exact).max(axis=1) * norms(exact.X).max(axis=1)
        floors = np.fmax(rounding, SHIFT * spectral_norms(levels.slopes(exact)))
        of_G1 = relative_error(self.sampled.G1, exact.G1, floors)
        errors = [of_G1[grids.within(band, exact.points.omegas)].max(initial=0)]
        if self.second is not None:
            G2 = levels.swap_middle(reference.G2)
            gap = levels.swap_middle(self.second.E2 * reference.G2_scales)
            left = norms(reference.sampled.Z[reference.paired]).max(axis=1)
            right = levels.second_load_bounds(exact, reference.own_paired).max(axis=1)
            errors.append(
                relative_error(G2 + gap, G2, FLOOR * np.outer(left, right)).max(initial=0)
            )
        return np.clip(errors, 0, HOPELESS)


def _largest_norm(stack: Array, bounds: Array) -> float:
    """The largest spectral norm in a stack. It is computed only where its bound could beat that of
    the matrix with the largest bound.
    """
    likeliest = stack[bounds == bounds.max(initial=0)][:1]
    to_beat = spectral_norms(likeliest).max(initial=0)
    return float(spectral_norms(stack[bounds >= min(to_beat, HOPELESS)]).max(initial=to_beat))
