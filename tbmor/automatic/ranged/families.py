"""The families of bases that are tried over a range.

A family is a :class:`Projection` whose leading vectors give a projection of each order. To add one,
write a function of the :class:`Ingredients`, and name it in :func:`families_for`. The function runs
on one rank, and must not communicate. Its V starts with the pinned columns, and its bases are real
if the ingredients are; they need be neither orthonormal nor complete. Whatever else it needs, such
as the surrogate's matrices, becomes a further ingredient in :func:`ingredients_of`.

The families are tried in their order. Unless the model has parameters or resonances, the first that
gives a stable candidate within the aim is the last.

No descent improves them, as it does over a band: it fits the signals at hand, and gains nothing on
others.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.automatic.measure import Projection
from tbmor.automatic.projections import balancing, leading_directions
from tbmor.automatic.ranged import gramians
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.training import Gramians, RangeTraining
from tbmor.automatic.ranged.tuning import RangeTuning
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import gram_factor
from tbmor.systems.matrices import TINY, Array


class Ingredients(NamedTuple):
    """What a family is made of, in the surrogate's coordinates."""

    pinned: Array  # orthonormal columns that every V starts with, such as the initial states
    P: Array  # the Gramians' factors, each of norm one beyond those columns
    Q: Array
    mass: Array  # which pairs them
    tuning: RangeTuning


Family = Callable[[Ingredients], Projection]


def balanced(x: Ingredients) -> Projection:
    """Balanced truncation, which nearly always gives the lowest order."""
    return Projection(*balancing(x.pinned, x.P, x.Q, x.mass))


def balanced_with_mixed_gramians(x: Ingredients) -> Projection:
    """Where one Gramian has directions that the other all but lacks, V and W turn orthogonal, and
    the truncation is unstable. So this adds a little of each Gramian to the other.
    """
    P = gram_factor(np.hstack([x.P, x.tuning.admixture * x.Q]))
    Q = gram_factor(np.hstack([x.Q, x.tuning.admixture * x.P]))
    return Projection(*balancing(x.pinned, P, Q, x.mass))


def orthogonal(x: Ingredients) -> Projection:
    """Proper orthogonal decomposition. It is one-sided, and so keeps a dissipative model stable."""
    return Projection(leading_directions(x.pinned, x.P, x.tuning.adjoint_share * x.Q))


def families_for(context: Context, training: RangeTraining) -> list[Family]:
    """Those that the goal allows, the most promising first."""
    two_sided = context.plan.goal.two_sided
    surrogate = training.surrogate
    if two_sided is None and surrogate.dissipative and surrogate.model.structure == "second-order":
        two_sided = False  # a passive structure keeps its symmetric matrices
    if two_sided is None:
        return [balanced, balanced_with_mixed_gramians, orthogonal]
    return [balanced, balanced_with_mixed_gramians] if two_sided else [orthogonal]


def ingredients_of(
    context: Context, training: RangeTraining, further: Sequence[Gramians] = ()
) -> Ingredients:
    """From the training set's Gramians and ``further`` ones, and from its experiments. Before a
    search has made Gramians of chains, the random signals stand in for those.
    """
    _, random, worst, responses = training.experiments
    box = training.scope.box
    size = None if random is None or box.parametric else random.sizes.max()
    snapshots = [responses.snapshots(box, size)]
    if worst is not None:
        snapshots.append(worst.snapshots)
    if random is not None and not training.gramians:
        snapshots.append(random.snapshots)
    of_experiments = [gramians.of_snapshots(context, training, each) for each in snapshots]
    P, Q = gramians.merged(context, [*training.gramians, *further, *of_experiments])
    pinned = training.surrogate.pinned

    def normalised(factor: Array) -> Array:
        return factor / (la.norm(factor - pinned @ (hermitian(pinned) @ factor)) + TINY)

    mass = gramians.mass_matrix(training)
    return Ingredients(pinned, normalised(P), normalised(Q), mass, context.tuning)
