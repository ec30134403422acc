"""The search for a small projection of the surrogate that matches G1 and G2. Collective.

Each family gives a start of any order, and a descent improves it. The search begins at the lowest
order at which a start meets the aim by itself, and goes down for as long as a descent still does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tbmor.analysis.stability.dissipativity import dissipative, hysteretic
from tbmor.automatic.band.descent import descend
from tbmor.automatic.band.families import (
    Projector,
    balanced_family,
    modal_family,
    orthogonal_family,
)
from tbmor.automatic.band.tuning import BandTuning
from tbmor.automatic.measure import Candidate, Projection, Surrogate
from tbmor.automatic.orders import Family, best_of, lowest
from tbmor.automatic.plan import Plan

# Of the operations for one descent. A search for a tolerance makes several, and spends more on
# its way down, where they decide the order.
_SHARE_UPWARDS = 0.25
_SHARE_DOWNWARDS = 0.5
# While the aim is missed, the way up takes so many ratios of the order at once.
_STRIDE_IF_INACCURATE = 4


def families_for(projector: Projector, surrogate: Surrogate, plan: Plan) -> list[Family]:
    """The families to try. Where two give equal candidates, the first wins."""
    if plan.goal.two_sided:
        return [balanced_family(projector)]
    orders = plan.tuning.band.orders
    rounds = orders.reweightings if plan.goal.tolerance else orders.reweightings_without_tolerance
    families = [orthogonal_family(projector, rounds)]
    if surrogate.is_passive_structure:
        families.append(modal_family(projector))
    if plan.goal.two_sided is not None:
        return families
    # Over the many decades of a diffusion's steps, two sides save a quarter of the order.
    steps_of_diffusion = plan.goal.rates.instant is not None and plan.batches.real_points
    if steps_of_diffusion or not projector.reference.team.first(lambda: _needs_one_side(surrogate)):
        families.append(balanced_family(projector))
    return families


def _needs_one_side(surrogate: Surrogate) -> bool:
    """Whether the model has a structure that only one-sided projections keep."""
    model = surrogate.model
    if surrogate.domains:
        return True
    return surrogate.dissipative or dissipative(model, delays=False) or hysteretic(model)


@dataclass(frozen=True)
class BandSearch:
    """One search on one surrogate."""

    projector: Projector
    families: list[Family]
    unstable: Callable[[Candidate], bool]  # whether its poles count against a candidate
    tuning: BandTuning

    def most_accurate(self, order: int) -> Candidate:
        """The best candidate found of this order, or the whole surrogate if that is smaller."""
        return self._of_order(order, self.tuning.descent.flops)

    def smallest(self, limit: int, reach: float) -> Candidate:
        """The smallest stable candidate found that meets the aim; or else the best one found.

        Args:
            limit: The largest order.
            reach: If a candidate meets the aim but is unstable, the search for a stable one ends
                at this many times its order.
        """
        projector = self.projector
        n = projector.reference.system.n
        limit = min(limit, n)
        orders = range(min(projector.pinned.shape[1] + 1, limit), limit + 1)
        ratio = 1 / self.tuning.orders.ratio
        starts = [lowest(family, orders, n // 2, projector.aim, ratio) for family in self.families]
        best = self._best_of(starts)
        if not self._is_good(best):
            best = self._upwards(best, limit, reach)
        if self._is_good(best):
            best = self._downwards(best, orders)
        return best

    def _upwards(self, best: Candidate, limit: int, reach: float) -> Candidate:
        """Raise the order until a candidate is good."""
        ratio = self.tuning.orders.ratio
        order = best.order
        while True:
            tried = self._of_order(order, _SHARE_UPWARDS * self.tuning.descent.flops)
            best = self._best_of([best, tried])
            accurate = best.meets(self.projector.aim)
            if self._is_good(best) or order == limit or (accurate and order > reach * best.order):
                return best
            factor = ratio if accurate else ratio**_STRIDE_IF_INACCURATE
            order = min(math.ceil(order / factor), limit)

    def _downwards(self, best: Candidate, orders: range) -> Candidate:
        """Lower the order while the candidates stay good."""
        while True:
            order = int(self.tuning.orders.ratio * best.order)
            if order not in orders or self.projector.poll(order):
                return best
            smaller = self._of_order(order, _SHARE_DOWNWARDS * self.tuning.descent.flops)
            if not self._is_good(smaller):
                return best
            best = smaller

    def _of_order(self, order: int, flops: float) -> Candidate:
        """The best of the families' starts, and of the descents from them."""
        projector = self.projector
        n = projector.reference.system.n
        if order >= n:
            return projector.candidate(Projection(np.eye(n, dtype=projector.pinned.dtype)))
        starts = [family(order) for family in self.families]
        if projector.domains:  # a descent would mix them
            return self._best_of(starts)
        # One descent from the best one-sided start, and one from the best two-sided one.
        by_kind = [[x for x in starts if x.projection.one_sided == kind] for kind in (True, False)]
        chosen = [min(kind, key=projector.smoothed_error) for kind in by_kind if kind]
        descended = [
            descend(projector, start, flops / len(chosen), self.tuning.descent) for start in chosen
        ]
        return self._best_of(descended + starts)

    def _best_of(self, candidates: list[Candidate]) -> Candidate:
        projector = self.projector
        return best_of(candidates, projector.aim, self.unstable, projector.smoothed_error)

    def _is_good(self, candidate: Candidate) -> bool:
        return candidate.meets(self.projector.aim) and not self.unstable(candidate)
