"""Bases for the search to improve on. No one of them is best for every model."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from tbmor.automatic.goals.band.misfit import Reference
from tbmor.automatic.sampling.grids import distance
from tbmor.automatic.sampling.sampled import side_by_side
from tbmor.automatic.search.starts import balancing, gram_factor, leading_directions
from tbmor.automatic.search.target import Candidate, Target, extended
from tbmor.systems.matrices import Array

_ONE_MORE_POINT = 32  # a greedy step takes a further point for so many vectors, to bound the steps
_REWEIGHTINGS = 6  # the errors have levelled out by then
_PATIENCE = 2  # rounds without a gain
_LEAST_BLAME = 1e-4  # or a column that one round gets exactly right is dropped by the next


def greedy(target: Target, reference: Reference, order: int, aim: float | None) -> Array:
    """Interpolate where the error is worst, along its leading singular vectors, and repeat.

    Stops at ``order`` vectors, at errors below ``aim``, or when a step adds no direction.
    """
    full, V = reference.sampled, target.pinned
    middle = len(reference.grid) // 2
    c, b = _leading_pair(full.G1[middle] / reference.scale1[middle])
    columns = _columns(reference, middle, b, middle, c)
    step = 0
    while (grown := extended(V, columns, target.real)[:, :order]).shape[1] > V.shape[1]:
        V, candidate = grown, target.candidate(grown)
        errors = [e.copy() for e in candidate.misfit.frobenius]
        if V.shape[1] == order or (aim and candidate.misfit.largest.max() <= aim):
            break
        columns = []
        for _ in range(1 + V.shape[1] // _ONE_MORE_POINT):
            step += 1
            level = np.argmax([e.max() for e in errors]) if aim else step % len(errors)
            columns += (_second_level if level else _first_level)(
                reference, candidate, errors[level]
            )
    return V if V.shape[1] else np.eye(len(V), 1, dtype=V.dtype)


def _first_level(target: Reference, candidate: Candidate, errors: Array) -> list[Array]:
    """X b and Z c at the worst frequency. Damps ``errors`` near it, for the step's next choice."""
    i = int(np.argmax(errors))
    c, b = _leading_pair(candidate.misfit.E1[i])
    errors *= distance(target.grid.omegas, target.grid.omegas[i])
    return _columns(target, i, b, i, c)


def _second_level(target: Reference, candidate: Candidate, errors: Array) -> list[Array]:
    """X(ω_1) b and Z(ω_2) c at the worst pair: by Theorem 1(c) they match cᴴ G2 b for every d."""
    assert candidate.misfit.E2 is not None
    second, first = np.unravel_index(np.argmax(errors), errors.shape)
    c, db = _leading_pair(candidate.misfit.E2[second, :, first])
    b = _leading_pair(db.reshape(-1, target.system.m))[1].conj()
    omegas = target.grid.omegas[target.pairs]
    errors *= np.outer(distance(omegas, omegas[second]), distance(omegas, omegas[first]))
    return _columns(target, target.pairs[first], b, target.pairs[second], c)


def _columns(reference: Reference, i: int, b: Array, j: int, c: Array) -> list[Array]:
    """X b and Z c, for directions in the units of the scaled errors."""
    full = reference.sampled
    return [full.X[i] @ (b * reference.inputs[i]), full.Z[j] @ (c * reference.outputs[j])]


def _leading_pair(matrix: Array) -> tuple[Array, Array]:
    U, _, Vh = la.svd(np.nan_to_num(matrix, nan=1, posinf=1, neginf=1))
    return U[:, 0], Vh[0].conj()


def compressed(target: Target, reference: Reference, weights: list[Array] | None = None) -> Array:
    """The leading directions of all X and Z, with a weight for each column at each frequency."""
    factors = []
    for stack, weight in zip(reference.weighted(reference.sampled), weights or (1, 1), strict=True):
        scales = weight / np.linalg.norm(stack, axis=(1, 2)).clip(1e-150)[:, None]
        factors.append(gram_factor(side_by_side(stack * scales[:, None, :]), target.real))
    return leading_directions(target.pinned, *factors)


def reweighted(target: Target, reference: Reference, order: int) -> Iterator[Candidate]:
    """Compressions whose weights follow the errors of the one before, as in Lawson's method.

    Each input and output has its own weight, so a column that no output sees soon costs nothing.
    """
    q, m, p = len(reference.grid), target.system.m, target.system.p
    weights = [np.ones((q, m)), np.ones((q, p))]
    history: list[float] = []
    for _ in range(_REWEIGHTINGS):
        candidate = target.candidate(compressed(target, reference, weights)[:, :order])
        yield candidate
        misfit, history = candidate.misfit, [*history, target.value(candidate, True)]
        if len(history) > _PATIENCE and min(history[-_PATIENCE:]) >= min(history[:-_PATIENCE]):
            return
        E1 = np.nan_to_num(np.abs(misfit.E1), posinf=0)
        blame = [np.sqrt(E1.max(axis=axis) / E1.max(initial=1e-300)) for axis in (1, 2)]
        if misfit.E2 is not None:
            E2 = np.nan_to_num(np.abs(misfit.E2), posinf=0).reshape(*misfit.E2.shape[:3], -1, m)
            nearest = (
                np.interp(np.arange(q), reference.pairs, np.arange(len(E2))).round().astype(int)
            )
            for side, axes in enumerate(((0, 1, 3), (2, 3, 4))):
                blame[side] = np.maximum(
                    blame[side], E2.max(axis=axes)[nearest] / E2.max(initial=1e-300)
                )
        weights = [w * np.sqrt(e.clip(_LEAST_BLAME)) for w, e in zip(weights, blame, strict=True)]


def balanced(target: Target, reference: Reference) -> tuple[Array, Array]:
    """Nested V and W. The Gramians are sums over the grid, weighted for the relative error."""
    K, omegas = target.system.K, reference.grid.omegas
    widths = np.gradient(omegas) if len(omegas) > 1 else np.ones(1)
    slopes = np.abs([[t.weight(1j * w, 1) for t in K] for w in omegas]) * widths[:, None]
    norms = [la.norm(t.matrix, 1) for t in K]
    mass = int(np.argmax((slopes * norms).max(axis=0)))  # the term that varies most with s
    scales = np.sqrt(slopes[:, mass])[:, None, None]
    P, Q = (
        gram_factor(side_by_side(stack * scales), target.real)
        for stack in reference.weighted(reference.sampled)
    )
    return balancing(target.pinned, P, Q, K.terms[mass].matrix)
