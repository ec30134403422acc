"""A small model's G1 and G2 on a grid, and the misfit of other models to them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tbmor.analysis.frequency.channels import FLOOR, SHIFT, TINY
from tbmor.analysis.frequency.response import relative_error, spectral_norms
from tbmor.automatic.band.weights import Weights, separable
from tbmor.automatic.measure import HOPELESS, Candidate, Projection
from tbmor.automatic.points import Sampled, norms
from tbmor.automatic.projections import initial_states, project
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_G2_ENTRIES = 450_000  # bounds the cost of one evaluation in the search
_FEWEST_PAIRS = 12  # along each axis, however many ports there are


class Reference:
    """G1 on the whole grid, and G2 at the pairs of an evenly thinned one. Collective.

    Each rank of the ``team`` solves at its ``own`` frequencies, of which the ``first`` are also
    first frequencies of G2. Only the adjoint states then travel, which are the smaller factor.
    A ``share`` of the caller's own stands in for a rank's. ``poll`` is told each order that is
    tried, and says if time is up.
    """

    def __init__(
        self,
        sampled: Sampled,
        weights: Weights,
        real: bool,
        team: Team,
        effort: float = 1.0,
        share: slice | None = None,
        poll: Callable[[int], bool] = lambda order: False,
    ) -> None:
        self.sampled, self.real, self.team, self.poll = sampled, real, team, poll
        self.system, self.points = system, points = sampled.system, sampled.points
        self.pinned = team.broadcast(initial_states(system, real))
        self.scale1, self.floored = weights.first(sampled, resolved=True)
        self.pairs, self.share = np.zeros(0, int), share or slice(team.rank, None, team.size)
        if active := sum(map(bool, system.N)):
            count = int(np.sqrt(effort * _G2_ENTRIES / (system.p * system.m * active)))
            spread = np.linspace(0, len(points) - 1, max(count, _FEWEST_PAIRS))
            self.pairs = np.unique(spread.round().astype(int))
        self.own = np.r_[self.pairs, np.delete(np.arange(len(points)), self.pairs)][self.share]
        self.first, self.mine = np.arange(len(self.pairs[self.share])), sampled.part(self.own)
        if active:
            Z = sampled.Z[self.pairs]
            self.G2 = self.mine.G2(self.first, Z)
            self.scale2 = weights.second(self.mine, self.first, Z, self.G2)

    def joined(self, own: Array) -> Array:
        """Magnitudes at all frequencies, from those at each rank's."""
        whole = np.zeros((len(self.points), *own.shape[1:]))
        whole[self.own[: len(own)]] = own
        return self.team.max(whole)

    def project(self, V: Array, W: Array) -> BilinearSystem:
        return project(self.system, W, V)

    def candidate(self, V: Array, W: Array | None = None) -> Candidate:
        projection = Projection(V, W)
        rom = self.project(V, projection.left)
        return Candidate(projection, rom, self.misfit(rom).largest)

    def misfit(self, other: BilinearSystem | Sampled, keep: bool = False) -> "Misfit":
        with np.errstate(all="ignore"):
            if isinstance(other, Sampled):
                Z, other = other.Z[self.pairs], other.part(self.own)
            else:
                other = Sampled(other, self.mine.points, keep=keep)
                Z = np.zeros((len(self.pairs), *other.Z.shape[1:]), complex)
                Z[self.share] = other.Z[self.first]
                Z = self.team.sum(Z)
            E1, E2 = (other.G1 - self.mine.G1) / self.scale1[self.own], None
            if len(self.pairs):
                E2 = other.G2(self.first, Z)
                E2 -= self.G2
                E2 /= self.scale2
        return Misfit(self, other, Z, E1, E2)

    def weighted(self, sampled: Sampled) -> tuple[Array, Array]:
        """X and Z in the units of the scaled errors."""
        outputs, inputs = separable(self.scale1)
        return sampled.X / inputs[:, None], sampled.Z / outputs[:, None]

    def in_norm(self, misfit: "Misfit") -> Array:
        """``err_G1`` and ``err_G2``: the largest relative errors in the units of the user."""
        full = self.mine
        floors = FLOOR * norms(full.loads[1]).max(axis=1) * norms(full.X).max(axis=1)
        floors = np.fmax(floors, SHIFT * spectral_norms(full.slopes))
        errors = [relative_error(misfit.sampled.G1, full.G1, floors).max(initial=0)]
        if misfit.E2 is not None:
            exact, gap = (x.transpose(0, 2, 1, 3) for x in (self.G2, misfit.E2 * self.scale2))
            sizes = norms(self.sampled.Z[self.pairs]), full.Y_bounds(self.first)
            floors = FLOOR * np.outer(*(x.max(axis=1) for x in sizes))
            errors.append(relative_error(exact + gap, exact, floors).max(initial=0))
        return np.clip(errors, 0, HOPELESS)


@dataclass
class Misfit:
    """Differences over the reference's scales, at this rank's frequencies ω: E1[ω], and unless the
    model is linear E2[ω_2, :, ω, :]. What follows from them is collective, and the same on all.
    """

    reference: Reference
    sampled: Sampled
    Z: Array  # at every ω_2
    E1: Array
    E2: Array | None

    @cached_property
    def frobenius(self) -> list[Array]:
        """Cheap and smooth bounds on the errors, for each level that exists: by ω, and ω_2."""
        reference = self.reference
        sizes = np.zeros((len(self.E1), 1 + len(reference.pairs)))
        with np.errstate(all="ignore"):
            sizes[:, 0] = np.linalg.norm(self.E1, axis=(1, 2))
            if self.E2 is not None:
                parts = self.E2.view(float)
                sizes[reference.first, 1:] = np.sqrt(np.einsum("lpik,lpik->il", parts, parts))
        sizes = reference.joined(np.nan_to_num(sizes, nan=HOPELESS).clip(TINY, HOPELESS))
        return [sizes[:, 0], sizes[reference.pairs, 1:]][: 1 + (self.E2 is not None)]

    @property
    def largest(self) -> Array:
        """The largest relative errors in the spectral norm, for each level that exists."""
        levels = [(self.E1, self.frobenius[0][self.reference.own])]
        if self.E2 is not None:
            levels.append((self.E2.transpose(2, 0, 1, 3), self.frobenius[1][self.reference.share]))
        largest = []
        for stack, bound in levels:
            known = spectral_norms(stack[bound == bound.max(initial=0)][:1]).max(initial=0)
            largest.append(spectral_norms(stack[bound >= min(known, HOPELESS)]).max(initial=known))
        return self.reference.team.max(np.clip(largest, TINY, HOPELESS))
