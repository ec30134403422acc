"""The families of projections that the search over a band starts from. All is collective.

A family gives a candidate of each order. To add one, write a function from a :class:`Projector` to
a ``Family`` here, and list it in ``search.families_for``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.automatic.band.misfit import Misfit, Reference, SecondMisfit
from tbmor.automatic.band.objective import Objective, common_error, mean_of_levels
from tbmor.automatic.measure import Candidate, Projection
from tbmor.automatic.mode_bases import modes_with_static_vectors
from tbmor.automatic.orders import Family
from tbmor.automatic.points import side_by_side
from tbmor.automatic.projections import (
    balancing,
    by_domain,
    leading_directions,
    orthonormal,
    project,
)
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import gram_factor
from tbmor.systems.matrices import TINY, Array

_LEAST_BLAME = 1e-4  # or a column that one round gets exactly right is dropped by the next
_FRUITLESS = 2  # reweightings in a row that gain nothing, and are the last


@dataclass(frozen=True)
class Projector:
    """Makes candidates of the surrogate, and says how good they are."""

    reference: Reference
    pinned: Array  # the surrogate's; a real array for a real model
    domains: list[Array]  # the surrogate's
    aim: float  # for the errors; zero asks for the most accurate candidate of an order
    poll: Callable[[int], bool]  # is told each order that is tried, and says whether to hurry

    @property
    def real(self) -> bool:
        return np.isrealobj(self.pinned)

    @property
    def objective(self) -> Objective:
        return common_error if self.aim > 0 else mean_of_levels

    def candidate(self, projection: Projection) -> Candidate:
        reference = self.reference
        rom = project(reference.system, projection.left, projection.V, reference.team)
        return Candidate(projection, rom, reference.misfit(rom).largest())

    @cached_property
    def unweighted_directions(self) -> Array:
        """The first decomposition of :func:`reweighted`, which is the same for every order."""
        return _decomposition(self, _equal_weights(self.reference))

    def smoothed_error(self, candidate: Candidate) -> float:
        """What candidates that miss the aim are compared by."""
        return math.exp(self.objective(self.reference.misfit(candidate.rom).frobenius).value)


class _BySide(NamedTuple):
    """Numbers for the columns of X, by frequency and input, and of Z, by frequency and output."""

    right: Array
    left: Array


def orthogonal_family(projector: Projector, reweightings: int) -> Family:
    """One-sided projections, which keep a dissipative model so. See :func:`reweighted`."""
    return cache(partial(reweighted, projector, reweightings))


def reweighted(projector: Projector, rounds: int, order: int) -> Candidate:
    """The best of some proper orthogonal decompositions of all X and Z.

    The weights of each follow the errors of the one before, as in C. L. Lawson's method for best
    approximation (thesis, UCLA, 1961). Each input and each output has its own weight at each
    frequency, so a column that no output sees soon costs nothing.

    Args:
        projector: The first candidate that meets its aim is taken.
        rounds: The most decompositions.
        order: Of the candidate.
    """
    reference = projector.reference
    weights = _equal_weights(reference)
    directions = projector.unweighted_directions
    candidates: list[Candidate] = []
    values: list[float] = []
    while True:
        projector.poll(order)
        V = directions[:, :order]
        rom = project(reference.system, V, V, reference.team)
        misfit = reference.misfit(rom)
        candidate = Candidate(Projection(V), rom, misfit.largest())
        if candidate.meets(projector.aim):
            return candidate
        candidates.append(candidate)
        values.append(projector.objective(misfit.frobenius).value)
        if len(values) >= rounds or min(values[-_FRUITLESS:]) > min(values):
            return candidates[int(np.argmin(values))]
        blame = _blame(misfit, projector.objective)
        weights = _BySide(
            right=weights.right * np.sqrt(blame.right.clip(_LEAST_BLAME)),
            left=weights.left * np.sqrt(blame.left.clip(_LEAST_BLAME)),
        )
        directions = _decomposition(projector, weights)


def _equal_weights(reference: Reference) -> _BySide:
    count = len(reference.sampled.points)
    return _BySide(np.ones((count, reference.system.m)), np.ones((count, reference.system.p)))


def _decomposition(projector: Projector, weights: _BySide) -> Array:
    """The leading directions of the weighted snapshots, each frequency's scaled to one size."""
    reference = projector.reference

    def gram_factor_of(side: tuple[Array, Array]) -> Array:
        stack, own_weights = side
        factors = own_weights / np.linalg.norm(stack, axis=(1, 2)).clip(TINY)[:, None]
        return gram_factor(side_by_side(stack * factors[:, None, :]), projector.real)

    X, Z = reference.snapshots(reference.sampled)
    factors = reference.team.map(gram_factor_of, [(X, weights.right), (Z, weights.left)])
    parts = by_domain(projector.domains, *factors)
    return reference.team.first(lambda: leading_directions(projector.pinned, *parts))


def _blame(misfit: Misfit, objective: Objective) -> _BySide:
    """The errors that each snapshot has a part in, as shares of the largest.

    Those of G1 count by their roots, since they are quadratic in the errors of the states. But an
    objective that gives G1 less weight than G2 takes them as they are: only the largest then
    compete with those of G2.
    """
    reference = misfit.reference
    E1 = np.nan_to_num(abs(misfit.E1), posinf=0)
    right = _shares(reference.joined(E1.max(axis=1)))
    left = _shares(reference.joined(E1.max(axis=2)))
    if misfit.second is None or objective is common_error:
        right = np.sqrt(right)
        left = np.sqrt(left)
    if misfit.second is None:
        return _BySide(right, left)
    for_G2 = _blame_for_G2(reference, misfit.second)
    return _BySide(np.maximum(right, for_G2.right), np.maximum(left, for_G2.left))


def _blame_for_G2(reference: Reference, second: SecondMisfit) -> _BySide:
    """X has a part at the first frequency, and Z at the second. A frequency that is not paired
    takes the blame of the nearest that is.
    """
    paired = reference.paired
    m = reference.system.m
    E2 = np.nan_to_num(abs(second.E2), posinf=0)
    _, _, firsts, width = E2.shape
    by_input = E2.max(axis=(0, 1)).reshape(firsts, width // m, m).max(axis=1)
    right = reference.joined(by_input)[paired]
    left = reference.team.max(E2.max(axis=(2, 3), initial=0))
    everywhere = np.arange(len(reference.sampled.points))
    nearest = np.interp(everywhere, paired, np.arange(len(paired))).round().astype(int)
    return _BySide(_shares(right)[nearest], _shares(left)[nearest])


def _shares(sizes: Array) -> Array:
    return sizes / sizes.max(initial=TINY)


def modal_family(projector: Projector) -> Family:
    """For a passive structure: its modes, with the static deflections under its ports' loads."""
    nested = projector.reference.team.first(partial(_modal_basis, projector))
    return cache(lambda order: projector.candidate(nested.leading(order)))


def _modal_basis(projector: Projector) -> Projection:
    """For G1 the deflections of the narrower side are enough."""
    reference = projector.reference
    system = reference.system
    omegas = abs(reference.sampled.points.omegas)
    rate = float(omegas[omegas > 0].min())
    B, Ch = system.B(rate), hermitian(system.C(rate))
    loads = np.hstack([B, Ch])
    if system.linear:
        loads = B if system.m <= system.p else Ch
    loads = gram_factor(loads / np.linalg.norm(loads, axis=0).clip(TINY), projector.real)
    X, Z = map(side_by_side, reference.snapshots(reference.sampled))
    V = modes_with_static_vectors(system, rate, projector.pinned, (X, Z), loads)
    if V is None:
        V = leading_directions(projector.pinned, gram_factor(X, projector.real))
    return Projection(orthonormal(V))


def balanced_family(projector: Projector) -> Family:
    """Two-sided projections by balanced truncation.

    The Gramians ∫ X Xᴴ dω and ∫ Z Zᴴ dω are sums over the grid (Willcox and Peraire, AIAA J. 40,
    2002), with X and Z weighted for the relative error.
    """
    nested = projector.reference.team.first(partial(_balancing_bases, projector))
    return cache(lambda order: projector.candidate(nested.leading(order)))


def _balancing_bases(projector: Projector) -> Projection:
    """The term of K that changes most over the grid serves as the mass matrix."""
    reference = projector.reference
    K = reference.system.K
    points = reference.sampled.points
    widths = np.gradient(points.omegas) if len(points) > 1 else np.ones(1)
    changes = abs(points.weights(K, 1)) * widths[:, None]  # by interval and term
    term_norms = [la.norm(t.matrix, 1) for t in K]
    mass = int(np.argmax((changes * term_norms).max(axis=0)))

    roots = np.sqrt(changes[:, mass])[:, None, None]
    X, Z = reference.snapshots(reference.sampled)
    P = gram_factor(side_by_side(X * roots), projector.real)
    Q = gram_factor(side_by_side(Z * roots), projector.real)
    return Projection(*balancing(projector.pinned, P, Q, K.terms[mass].matrix))
