"""A small model's G1 and G2 on a grid, and the misfit of other models to them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tbmor.analysis.channels import FLOOR, SHIFT, TINY
from tbmor.analysis.response import relative_error, spectral_norms
from tbmor.automatic.band.weights import Weights, separable
from tbmor.automatic.measure import HOPELESS, Candidate
from tbmor.automatic.points import Sampled, norms
from tbmor.automatic.projections import initial_states, project
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_G2_ENTRIES = 450_000  # bounds the cost of one evaluation in the search
_FEWEST_PAIRS = 12  # along each axis, however many ports there are


class Reference:
    """G1 on the whole grid, and G2 at the pairs of an evenly thinned one. Collective.

    Each rank of the ``team`` has a share of G2's second frequencies; a ``share`` of the caller's
    own stands in for that. ``poll`` is told each order that is tried, and says if time is up.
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
            self.pairs = pairs = np.unique(spread.round().astype(int))
            self.G2 = sampled.G2(pairs, pairs[self.share])
            self.scale2 = weights.second(sampled, pairs, pairs[self.share], self.G2)

    def project(self, V: Array, W: Array) -> BilinearSystem:
        return project(self.system, W, V)

    def candidate(self, V: Array, W: Array | None = None) -> Candidate:
        W = V if W is None else W
        return Candidate(V, W, rom := self.project(V, W), self.misfit(rom).largest)

    def misfit(self, other: BilinearSystem | Sampled, keep: bool = False) -> "Misfit":
        with np.errstate(all="ignore"):
            if not isinstance(other, Sampled):
                other = Sampled(other, self.points, self.team, keep=keep)
            E1, E2 = (other.G1 - self.sampled.G1) / self.scale1, None
            if len(self.pairs):
                E2 = other.G2(self.pairs, self.pairs[self.share])
                E2 -= self.G2
                E2 /= self.scale2
        return Misfit(self, other, E1, E2)

    def weighted(self, sampled: Sampled) -> tuple[Array, Array]:
        """X and Z in the units of the scaled errors."""
        outputs, inputs = separable(self.scale1)
        return sampled.X / inputs[:, None], sampled.Z / outputs[:, None]

    def in_norm(self, misfit: "Misfit") -> Array:
        """``err_G1`` and ``err_G2``: the largest relative errors in the units of the user."""
        full = self.sampled
        floors = FLOOR * norms(full.loads[1]).max(axis=1) * norms(full.X).max(axis=1)
        floors = np.fmax(floors, SHIFT * spectral_norms(full.slopes))
        errors = [relative_error(misfit.sampled.G1, full.G1, floors).max()]
        if misfit.E2 is not None:
            exact, gap = (x.transpose(0, 2, 1, 3) for x in (self.G2, misfit.E2 * self.scale2))
            sizes = norms(full.Z[self.pairs[self.share]]), full.Y_bounds(self.pairs)
            floors = FLOOR * np.outer(*(x.max(axis=1) for x in sizes))
            errors.append(relative_error(exact + gap, exact, floors).max(initial=0))
        return np.clip(errors, 0, HOPELESS)


@dataclass
class Misfit:
    """Differences over the reference's scales: E1[ω], and unless the model is linear this rank's
    share of E2[ω_2, :, ω_1, :]. What follows from them is collective, and the same on all ranks.
    """

    reference: Reference
    sampled: Sampled
    E1: Array
    E2: Array | None

    @cached_property
    def frobenius(self) -> list[Array]:
        """Cheap and smooth bounds on the errors, for each level that exists."""
        with np.errstate(all="ignore"):
            sizes = [np.linalg.norm(self.E1, axis=(1, 2))]
            if self.E2 is not None:
                sizes.append(np.zeros((len(self.reference.pairs),) * 2))
                parts = self.E2.view(float)
                sizes[1][self.reference.share] = np.sqrt(np.einsum("lpik,lpik->li", parts, parts))
        bounded = (np.nan_to_num(e, nan=HOPELESS).clip(TINY, HOPELESS) for e in sizes)
        return [self.reference.team.max(e) for e in bounded]

    @property
    def largest(self) -> Array:
        """The largest relative errors in the spectral norm, for each level that exists."""
        levels = [(self.E1, self.frobenius[0])]
        if self.E2 is not None:
            levels.append((self.E2.transpose(0, 2, 1, 3), self.frobenius[1][self.reference.share]))
        largest = []
        for stack, bound in levels:
            known = spectral_norms(stack[bound == bound.max(initial=0)][:1]).max(initial=0)
            largest.append(spectral_norms(stack[bound >= min(known, HOPELESS)]).max(initial=known))
        return self.reference.team.max(np.clip(largest, TINY, HOPELESS))
