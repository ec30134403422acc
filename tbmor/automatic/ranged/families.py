"""The families of bases that are tried over a range.

A family is a :class:`Projection` whose leading vectors give a projection of each order. To add one,
write the function that makes it from the :class:`Ingredients`, and name that function in
:func:`families_for`, among the one-sided or the two-sided ones. It runs on one rank, and must not
communicate. Its V starts with the pinned columns, and its bases are real if the ingredients are;
they need be neither orthonormal nor complete. Whatever else it needs becomes a further ingredient
in :func:`ingredients_of`. docs/architecture.md lists the families.

The families are tried in their order. Unless the model has parameters or resonances, the first that
gives a stable candidate within the aim is the last. The very first also says how exact a surrogate
has to be for an order limit; see :mod:`.preparation`.

No descent improves them, as it does over a band: it fits the signals at hand, and gains nothing on
others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.analysis.stability.frozen import frozen
from tbmor.automatic.measure import Projection
from tbmor.automatic.mode_bases import modes_with_static_vectors
from tbmor.automatic.projections import (
    balancing,
    by_domain,
    leading_directions,
    orthonormal,
    without,
)
from tbmor.automatic.ranged import gramians
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.training import Gramians, RangeTraining, Scope
from tbmor.automatic.ranged.tuning import RangeTuning
from tbmor.engines.tsqr import gram_factor
from tbmor.systems.admissible import enclosing
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.system import BilinearSystem


class Ingredients(NamedTuple):
    """What a family is made of, in the surrogate's coordinates."""

    pinned: Array  # orthonormal columns that every V starts with, such as the initial states
    P: Array  # the Gramians' factors, each of norm one beyond those columns
    Q: Array
    smooth: Gramians  # the same, without what the worst signals have added
    mass: Array  # which pairs them
    model: BilinearSystem  # the surrogate
    domains: list[Array]  # its projectors onto the domains of a coupled model
    tuning: RangeTuning
    scope: Scope


MakeFamily = Callable[[Ingredients], Projection]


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
    snapshots = by_domain(x.domains, x.P, x.tuning.adjoint_share * x.Q)
    return Projection(leading_directions(x.pinned, *snapshots))


def orthogonal_and_smooth(x: Ingredients) -> Projection:
    """The same from the smooth snapshots alone, which bring in the modes one after another. Those
    of the worst signals are mixtures of many modes, and a mixture rings at a frequency of its own.
    """
    return orthogonal(x._replace(P=x.smooth.P, Q=x.smooth.Q))


def modal(x: Ingredients) -> Projection:
    """Modes with static vectors, in the middle of the range. The loads are those of the inputs,
    and those that the bilinear terms make of the states.
    """
    box = enclosing(x.model, x.scope.box)
    low, top = x.scope.rates.band
    mid_band = np.sqrt(low * top)
    of_inputs = x.model.B(mid_band) * box.amplitude
    of_states = [
        size * N_j(mid_band) @ x.P
        for size, N_j in zip(box.amplitude, x.model.N, strict=True)
        if N_j
    ]
    of_switches = np.hstack([x.P[:, :0], *of_states])
    loads = np.hstack([_of_norm_one(of_inputs), _of_norm_one(of_switches)])
    loads = gram_factor(loads, np.isrealobj(x.pinned))
    at_middle = frozen(x.model, x.scope.box.middle)
    V = modes_with_static_vectors(at_middle, low, x.pinned, (x.P, x.Q), loads)
    return orthogonal(x) if V is None else Projection(orthonormal(V))


def _of_norm_one(columns: Array) -> Array:
    return columns / (la.norm(columns) + TINY)


def families_for(context: Context, training: RangeTraining) -> list[MakeFamily]:
    """Those that the goal allows, the most promising first. For a model with ports, or a symmetric
    one with Prony terms, the goal asks for one side.
    """
    two_sided = context.plan.goal.two_sided
    surrogate = training.surrogate
    balancing_families: list[MakeFamily] = [balanced, balanced_with_mixed_gramians]
    if two_sided:
        return balancing_families

    one_sided: list[MakeFamily] = [orthogonal]
    if training.switches_while_ringing and training.experiments.worst is not None:
        one_sided.append(orthogonal_and_smooth)
    if surrogate.is_passive_structure:
        return [modal, *one_sided]  # which keep its matrices symmetric
    if two_sided is None and not surrogate.domains:
        return balancing_families + one_sided
    return one_sided


def ingredients_of(context: Context, training: RangeTraining) -> Ingredients:
    """From the training set's Gramians, and from its worst signals."""
    worst = training.experiments.worst
    pinned = training.surrogate.pinned

    def normalised(factor: Array) -> Array:
        return factor / (la.norm(without(pinned, factor)) + TINY)

    smooth = training.gramians or gramians.provisional(context, training)
    P, Q = smooth
    if worst is not None:
        of_worst = gramians.of_snapshots(context, training, worst.snapshots)
        P, Q = gramians.merged(context, [smooth, *training.of_earlier_worst, of_worst])

    return Ingredients(
        pinned=pinned,
        P=normalised(P),
        Q=normalised(Q),
        smooth=Gramians(normalised(smooth.P), normalised(smooth.Q)),
        mass=gramians.mass_matrix(training),
        model=training.surrogate.model,
        domains=training.surrogate.domains,
        tuning=context.tuning,
        scope=training.scope,
    )
