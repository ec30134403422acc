"""One-sided bases for the search to improve on. No one of them is best for every model."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from tbmor.automatic.sampling.sampled import side_by_side
from tbmor.automatic.search.target import Candidate, Target
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import left_singular
from tbmor.systems.matrices import Array


def greedy(target: Target, order: int, aim: float | None) -> Array:
    """Interpolate where the error is worst, along its leading singular vectors, and repeat.

    Stops at ``order`` vectors, at errors below ``aim``, or when a step adds no direction.
    """
    full = target.sampled
    V = np.zeros((target.system.n, 0), float if target.real else complex)
    middle = len(target.grid) // 2
    c, b = _leading_pair(full.G1[middle])
    columns = [full.X[middle] @ b, full.Z[middle] @ c]
    step = 0
    while (grown := _extended(V, columns, target.real)[:, :order]).shape[1] > V.shape[1]:
        V, candidate = grown, target.candidate(grown)
        errors = [e.copy() for e in candidate.misfit.frobenius]
        if V.shape[1] == order or (aim and candidate.misfit.largest.max() <= aim):
            break
        columns = []
        for _ in range(1 + V.shape[1] // 32):
            step += 1
            level = np.argmax([e.max() for e in errors]) if aim else step % len(errors)
            columns += (_second_level if level else _first_level)(target, candidate, errors[level])
    return V if V.shape[1] else np.eye(len(V), 1, dtype=V.dtype)


def _first_level(target: Target, candidate: Candidate, errors: Array) -> list[Array]:
    """X b and Z c at the worst frequency. Damps ``errors`` near it, for the step's next choice."""
    i = int(np.argmax(errors))
    c, b = _leading_pair(candidate.misfit.E1[i])
    errors *= distance(target.grid.omegas, target.grid.omegas[i])
    return [target.sampled.X[i] @ b, target.sampled.Z[i] @ c]


def _second_level(target: Target, candidate: Candidate, errors: Array) -> list[Array]:
    """X(ω_1) b and Z(ω_2) c at the worst pair: by Theorem 1(c) they match cᴴ G2 b for every d."""
    assert candidate.misfit.E2 is not None
    second, first = np.unravel_index(np.argmax(errors), errors.shape)
    c, db = _leading_pair(candidate.misfit.E2[second, :, first])
    b = _leading_pair(db.reshape(-1, target.system.m))[1].conj()
    omegas, full = target.grid.omegas[target.pairs], target.sampled
    errors *= np.outer(distance(omegas, omegas[second]), distance(omegas, omegas[first]))
    return [full.X[target.pairs[first]] @ b, full.Z[target.pairs[second]] @ c]


def distance(omegas: Array, omega: float) -> Array:
    """About what remains of an error at each frequency after interpolating at ``omega``."""
    return np.abs(omegas - omega) / (np.abs(omegas) + abs(omega))


def _leading_pair(matrix: Array) -> tuple[Array, Array]:
    U, _, Vh = la.svd(np.nan_to_num(matrix, nan=1, posinf=1, neginf=1))
    return U[:, 0], Vh[0].conj()


def _extended(V: Array, columns: list[Array], real: bool) -> Array:
    for column in columns:
        size = la.norm(column, check_finite=False)
        for x in (column.real, column.imag) if real else (column,):
            for _ in range(2):
                x = x - V @ (hermitian(V) @ x)
            if (rest := la.norm(x, check_finite=False)) > 1e-13 * size:
                V = np.column_stack([V, x / rest])
    return V


def compressed(target: Target, weights: list[Array] | None = None) -> Array:
    """The leading directions of all X and Z, with a weight for each column at each frequency."""
    factors = []
    for stack, weight in zip((target.sampled.X, target.sampled.Z), weights or (1, 1), strict=True):
        scales = weight / np.linalg.norm(stack, axis=(1, 2)).clip(1e-150)[:, None]
        factors.append(gram_factor(stack * scales[:, None, :], target.real))
    return left_singular(np.hstack(factors))[0]


def reweighted(target: Target, order: int, rounds: int = 6) -> Iterator[Candidate]:
    """Compressions whose weights follow the errors of the one before, as in Lawson's method.

    Each input and output has its own weight, so a column that no output sees soon costs nothing.
    """
    q, m, p = len(target.grid), target.system.m, target.system.p
    weights = [np.ones((q, m)), np.ones((q, p))]
    for _ in range(rounds):
        candidate = target.candidate(compressed(target, weights)[:, :order])
        yield candidate
        misfit = candidate.misfit
        E1 = np.nan_to_num(np.abs(misfit.E1), posinf=0)
        blame = [np.sqrt(E1.max(axis=axis) / E1.max(initial=1e-300)) for axis in (1, 2)]
        if misfit.E2 is not None:
            E2 = np.nan_to_num(np.abs(misfit.E2), posinf=0).reshape(*misfit.E2.shape[:3], -1, m)
            nearest = np.interp(np.arange(q), target.pairs, np.arange(len(E2))).round().astype(int)
            for side, axes in enumerate(((0, 1, 3), (2, 3, 4))):
                blame[side] = np.maximum(
                    blame[side], E2.max(axis=axes)[nearest] / E2.max(initial=1e-300)
                )
        weights = [w * np.sqrt(e.clip(1e-4)) for w, e in zip(weights, blame, strict=True)]


def gram_factor(stack: Array, real: bool) -> Array:
    """A factor, at most square, of the Gram matrix of the snapshots."""
    flat = np.nan_to_num(side_by_side(stack))
    flat = np.hstack([flat.real, flat.imag]) if real else flat
    return hermitian(la.qr(hermitian(flat), mode="raw")[1])
