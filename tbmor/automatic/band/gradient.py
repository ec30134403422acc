"""The smoothed errors of G1 and G2, and their gradients in the bases."""

import numpy as np

from tbmor.automatic.band.misfit import Misfit, Reference
from tbmor.automatic.points import side_by_side, stacked
from tbmor.engines.team import hermitian
from tbmor.systems.functions import MatrixFunction
from tbmor.systems.matrices import Array

_POWER = 8  # the largest error is smoothed to this norm over the grid


def objective(errors: list[Array], *, level: bool) -> tuple[float, list[Array]]:
    """The logarithm of the smoothed errors, and its derivatives in their squares, doubled.

    With ``level`` the errors of G1 and G2 count as one set, as a common tolerance needs.
    Otherwise their logarithms are averaged, with half the weight on G1: its error is quadratic in
    that of the states, and would else take the whole effort.
    """
    peaks = np.array([e.max() for e in errors])
    peaks = np.full_like(peaks, peaks.max()) if level else peaks
    powers = [(e / peak) ** _POWER / e.size for e, peak in zip(errors, peaks, strict=True)]
    sums = np.array([power.sum() for power in powers])
    sums = np.full_like(sums, sums.mean()) if level else sums
    shares = np.ones(len(errors)) if level else np.arange(1.0, len(errors) + 1)
    shares /= shares.sum()
    value = float(shares @ (np.log(peaks) + np.log(sums) / _POWER))
    parts = zip(powers, errors, shares / sums, strict=True)
    return value, [factor * power / e**2 for power, e, factor in parts]


def gradient(
    target: Reference, V: Array, W: Array, misfit: Misfit, seeds: list[Array]
) -> tuple[Array, Array]:
    """The objective's gradients in V and in W, by one adjoint solve on each side. Collective."""
    small, team, system = misfit.sampled, target.team, target.system
    X, Z, points, first = small.X, small.Z, small.points, target.first
    gV, gW = gradients = np.zeros((2, *V.shape), np.result_type(V, W))

    def pull_back(F: MatrixFunction, a: Array, b: Array) -> None:
        """Add the share of the projected F(iω), whose gradient is a(ω) b(ω)ᴴ at the first ω."""
        for t, weights in zip(F, points.weights(F)[: len(a)].T, strict=True):
            left, right = (_columns(x, target.real) for x in (a * weights.conj()[:, None, None], b))
            if left.shape[1] > len(right):  # or else these factors are the cheaper form
                left, right = left @ hermitian(right), np.eye(len(right))
            if F is not system.C:
                gW[:] += t.matrix @ (right if F is system.B else V @ right) @ hermitian(left)
            if F is not system.B:
                gV[:] += (
                    hermitian(t.matrix) @ (left if F is system.C else W @ left) @ hermitian(right)
                )

    def identities(count: int, size: int) -> Array:
        return np.broadcast_to(np.eye(size), (count, size, size))

    S1 = misfit.E1 * (seeds[0][:, None, None] / target.scale1)[target.own]
    adjoint_X = Z @ S1
    pull_back(system.C, S1, X)
    if misfit.E2 is not None:
        Y, rows = small.Y(first), len(target.pairs) * system.p
        S2 = misfit.E2 * (seeds[1][target.share].T[:, None, :, None] / target.scale2)
        S2 = S2.reshape(rows, len(first) * Y.shape[2])
        gY = stacked(side_by_side(misfit.Z) @ S2, len(first), Y.shape[2])
        gZ = team.sum(stacked(side_by_side(Y) @ hermitian(S2), len(target.pairs), system.p))
        active, gX = [j for j, N_j in enumerate(system.N) if N_j], np.zeros_like(X[first])
        for j, part in zip(active, np.split(gY, len(active), axis=2), strict=True):
            gX += points.apply(small.system.N[j], part, first, adjoint=True)
            pull_back(system.N[j], part, X[first])
        adjoint_X[first] += small.solve(gX, adjoint=True)
        adjoint_Z = small.solve(gZ[target.share])
        pull_back(system.K, -Z[first], adjoint_Z)
        pull_back(system.C, identities(len(first), system.p), adjoint_Z)
    pull_back(system.K, -adjoint_X, X)
    pull_back(system.B, adjoint_X, identities(len(points), system.m))
    gV, gW = team.sum(gradients)
    return gV, gW


def _columns(stack: Array, real: bool) -> Array:
    """Side by side; if ``real``, in such parts that products have the complex ones' real parts."""
    flat = side_by_side(stack)
    return np.hstack([flat.real, flat.imag]) if real else flat
