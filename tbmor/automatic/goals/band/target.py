"""The search's view of G1 and G2 over a band."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from tbmor.analysis.dissipativity import dissipative, hysteretic
from tbmor.analysis.poles import verdict_on
from tbmor.automatic.goals.band import starts
from tbmor.automatic.goals.band.gradient import objective
from tbmor.automatic.goals.band.misfit import Misfit, Reference
from tbmor.automatic.goals.band.shares import Share
from tbmor.automatic.sampling.sampled import Sampled
from tbmor.automatic.search.descent import Snapshots, descend
from tbmor.automatic.search.target import Balanced, Candidate, Helpers, Part, Target
from tbmor.systems.matrices import Array, unstrided
from tbmor.systems.system import BilinearSystem

_CALLS = 3e6  # Python's overhead at one frequency, in the operations that BLAS does meanwhile
_PER_ENTRY = 300  # the same for the elementwise work on one entry of G2
_MOST_SHARES = 8  # of a step of descent; each repeats the projection and the solves for G2
_SAME_POLE = 1e-3  # relative; a spurious pole moves by far more from one projection to another


class BandTarget(Target):
    def __init__(self, reference: Reference) -> None:
        super().__init__(reference.system, reference.real)
        self.reference = reference
        self._shares: dict[Part, Share] = {}

    def _misfit_of(self, rom: BilinearSystem) -> Misfit:
        return self.reference.misfit(Sampled(rom, self.reference.grid))

    def value(self, candidate: Candidate, level: bool) -> float:
        return objective(candidate.misfit.frobenius, level=level)[0]

    def unstable(self, rom: BilinearSystem) -> bool:
        if dissipative(rom) or (verdict := verdict_on(rom)).stable is not False:
            return False
        own = self._own_growing_poles
        growing = verdict.poles[verdict.poles.real > 0]
        return not (abs(growing[:, None] - own) <= _SAME_POLE * abs(own)).any(axis=1).all()

    @cached_property
    def _own_growing_poles(self) -> Array:
        """The target's unstable poles, up to the band's top. Faster ones may be artefacts."""
        verdict = verdict_on(self.system)
        poles = verdict.poles[(verdict.poles.real > 0) & (verdict.stable is False)]
        return poles[abs(poles) <= abs(self.reference.grid.omegas).max()]

    @cached_property
    def _compressed(self) -> Array:
        return starts.compressed(self, self.reference)

    def quick(self, order: int) -> Candidate:
        return self.candidate(self._compressed[:, :order])

    def compressions(self, order: int) -> Iterator[Candidate]:
        return starts.reweighted(self, self.reference, order)

    def greedy(self, order: int, aim: float | None) -> Array:
        return starts.greedy(self, self.reference, order, aim)

    def balanced(self) -> Balanced | None:
        if dissipative(self.system, delays=False) or hysteretic(self.system):
            return None  # one side keeps that property
        V, W = starts.balanced(self, self.reference)
        return lambda order, _: self.candidate(V[:, :order], W[:, :order])

    def descent_cost(self, start: Candidate) -> float:
        r, system, E2 = start.order, self.system, start.misfit.E2
        solves = len(self.reference.grid) * (6 * r**3 + _CALLS)
        projections = 6 * system.n**2 * r * (len(system.K) + sum(map(len, system.N)))
        return solves + projections + (0 if E2 is None else (24 * r + _PER_ENTRY) * E2.size)

    def descend(
        self, start: Candidate, evaluations: int, level: bool, helpers: Helpers
    ) -> Candidate:
        full, small = map(self.reference.weighted, (self.reference.sampled, start.misfit.sampled))
        right, left = map(Snapshots, full, small)
        return descend(start, partial(self.slope, level, helpers), right, left, evaluations)

    def slope(
        self, level: bool, helpers: Helpers, V: Array, W: Array
    ) -> tuple[float, Array, Array]:
        """The objective, and its gradients in V and in W."""
        self.hurried = self.hurry(V.shape[1])
        count = min(
            helpers.count, _MOST_SHARES, len(self.reference.pairs) or len(self.reference.grid)
        )
        parts = [(index, count) for index in range(count)]
        errors = helpers.deal([(BandTarget._errors, part, V, W) for part in parts])
        levels = list(zip(*errors, strict=True))
        value, seeds = objective([np.concatenate(x, axis=-1) for x in levels], level=level)
        cuts = [np.cumsum([e.shape[-1] for e in each[:-1]], dtype=int) for each in levels]
        shared = zip(parts, *map(partial(np.split, axis=-1), seeds, cuts), strict=True)
        gV, gW = np.sum(helpers.deal([(BandTarget._gradient, *job) for job in shared]), axis=0)
        return value, gV, gW

    def _errors(self, part: Part, V: Array, W: Array) -> list[Array]:
        if part not in self._shares:
            self._shares[part] = Share(self.reference, part)
        with np.errstate(all="ignore"):
            return self._shares[part].errors(unstrided(V), unstrided(W))

    def _gradient(self, part: Part, *seeds: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self._shares[part].gradient(list(seeds))
