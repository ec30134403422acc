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
    small, points, team, system = misfit.sampled, target.points, target.team, target.system
    X, Z, every = small.X, small.Z, np.arange(len(target.points))
    gV, gW = np.zeros_like(V), np.zeros_like(W)

    def pull_back(F: MatrixFunction, a: Array, b: Array, at: Array = every) -> None:
        """Add this rank's share of the projected F(iω), whose gradient is a(ω) b(ω)ᴴ."""
        nonlocal gV, gW
        mine = slice(team.rank, None, team.size)
        left, right = side_by_side(a[mine]), hermitian(side_by_side(b[mine]))
        for t, weights in zip(F, points.weights(F)[at[mine]].T, strict=True):
            g = (left * np.repeat(weights.conj(), a.shape[2])) @ right
            g = np.ascontiguousarray(g.real) if target.real else g
            if F is not system.C:
                gW += t.matrix @ (hermitian(g) if F is system.B else V @ hermitian(g))
            if F is not system.B:
                gV += hermitian(t.matrix) @ (g if F is system.C else W @ g)

    def identities(count: int, size: int) -> Array:
        return np.broadcast_to(np.eye(size), (count, size, size))

    S1 = misfit.E1 * (seeds[0][:, None, None] / target.scale1)
    adjoint_X = Z @ S1
    pull_back(system.C, S1, X)
    if misfit.E2 is not None:
        pairs, own = target.pairs, target.share
        S2 = misfit.E2 * (seeds[1][own, None, :, None] / target.scale2)
        S2 = S2.reshape(-1, len(pairs) * S2.shape[3])
        gY = team.sum(stacked(side_by_side(Z[pairs[own]]) @ S2, len(pairs)))
        gZ, gX = np.zeros_like(Z[pairs]), np.zeros_like(X[pairs])
        rows = S2 @ hermitian(side_by_side(small.Y(pairs)))
        gZ[own] = hermitian(rows.reshape(-1, system.p, V.shape[1]))
        active = [j for j, N_j in enumerate(system.N) if N_j]
        for j, part in zip(active, np.split(gY, len(active), axis=2), strict=True):
            gX += points.apply(small.system.N[j], part, pairs, adjoint=True)
            pull_back(system.N[j], part, X[pairs], pairs)
        adjoint_X[pairs] += small.solve(gX, pairs, adjoint=True)
        adjoint_Z = small.solve(team.sum(gZ), pairs)
        pull_back(system.K, -Z[pairs], adjoint_Z, pairs)
        pull_back(system.C, identities(len(pairs), system.p), adjoint_Z, pairs)
    pull_back(system.K, -adjoint_X, X)
    pull_back(system.B, adjoint_X, identities(len(points), system.m))
    return team.sum(gV), team.sum(gW)
