"""A small model's G1 and G2 on a grid, and the misfit of other models to them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tbmor.analysis.channels import SHIFT
from tbmor.analysis.response import relative_error, spectral_norms
from tbmor.automatic.goals.band.weights import Weights
from tbmor.automatic.sampling.sampled import Sampled
from tbmor.automatic.search.target import HOPELESS, Part
from tbmor.systems.matrices import Array

_G2_ENTRIES = 450_000  # bounds the cost of one evaluation in the search
_FEWEST_PAIRS = 16  # along each axis, however many ports there are
_TINY = 1e-150


class Reference:
    """G1 on the whole grid, and G2 at the pairs of an evenly thinned one.

    One of several parts has only some of the second frequencies.
    """

    def __init__(
        self,
        sampled: Sampled,
        weights: Weights,
        real: bool,
        effort: float = 1.0,
        part: Part = (0, 1),
    ) -> None:
        self.sampled, self.real = sampled, real
        self.system, self.grid, self.G1 = sampled.system, sampled.grid, sampled.G1
        self.scale1, self.floored = weights.first(sampled, resolved=True)
        # Factors for each input and each output at each frequency, whose products undo the scales
        logarithms = np.log(self.scale1)
        half = logarithms.mean(axis=(1, 2))[:, None] / 2
        self.inputs, self.outputs = (np.exp(half - logarithms.mean(axis=axis)) for axis in (1, 2))
        self.pairs = np.zeros(0, int)
        if not self.system.linear:
            active = sum(map(bool, self.system.N))
            count = int(np.sqrt(effort * _G2_ENTRIES / (self.system.p * self.system.m * active)))
            spread = np.linspace(0, len(self.grid) - 1, max(count, _FEWEST_PAIRS))
            self.pairs = pairs = np.unique(spread.round().astype(int))
            self.second = pairs[part[0] % len(pairs) :: part[1]]
            self.G2 = sampled.G2(pairs, self.second)
            self.scale2 = weights.second(sampled, pairs, self.second, self.G2)

    def misfit(self, other: Sampled) -> "Misfit":
        """Of a model sampled on the same grid."""
        with np.errstate(all="ignore"):
            E1 = (other.G1 - self.G1) / self.scale1
            if not len(self.pairs):
                return Misfit(other, E1, None)
            E2 = other.G2(self.pairs, self.second)
            E2 -= self.G2
            E2 /= self.scale2
        return Misfit(other, E1, E2)

    def weighted(self, sampled: Sampled) -> tuple[Array, Array]:
        """X and Z in the units of the scaled errors."""
        return sampled.X * self.inputs[:, None], sampled.Z * self.outputs[:, None]

    def in_norm(self, misfit: "Misfit") -> Array:
        """``err_G1`` and ``err_G2``: the largest relative errors in the units of the user."""
        full = self.sampled
        floors = np.fmax(full.G1_floor(), SHIFT * spectral_norms(full.slopes))
        errors = [relative_error(misfit.sampled.G1, full.G1, floors).max()]
        if misfit.E2 is not None:
            exact, gap = (x.transpose(0, 2, 1, 3) for x in (self.G2, misfit.E2 * self.scale2))
            errors.append(
                relative_error(exact + gap, exact, full.G2_floor(self.pairs, self.second)).max()
            )
        return np.clip(errors, 0, HOPELESS)


@dataclass
class Misfit:
    """Differences over the reference's scales: E1[ω], and E2[ω_2, :, ω_1, :] unless linear."""

    sampled: Sampled
    E1: Array
    E2: Array | None

    @cached_property
    def frobenius(self) -> list[Array]:
        """Cheap and smooth bounds on the errors, for each level that exists."""
        with np.errstate(all="ignore"):
            norms = [np.linalg.norm(self.E1, axis=(1, 2))]
            if self.E2 is not None:
                parts = self.E2.view(float)
                norms.append(np.sqrt(np.einsum("lpik,lpik->li", parts, parts)))
        return [np.nan_to_num(e, nan=HOPELESS).clip(_TINY, HOPELESS) for e in norms]

    @cached_property
    def largest(self) -> Array:
        """The largest relative errors in the spectral norm, for each level that exists."""
        stacks = [self.E1] if self.E2 is None else [self.E1, self.E2.transpose(0, 2, 1, 3)]
        largest = []
        for stack, bound in zip(stacks, self.frobenius, strict=True):
            known = spectral_norms(stack[bound == bound.max()][:1])[0]
            largest.append(spectral_norms(stack[bound >= min(known, bound.max())]).max())
        return np.clip(largest, _TINY, HOPELESS)
