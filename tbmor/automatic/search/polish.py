"""Improving a projection by descent on its errors, with L-BFGS."""

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize

from tbmor.automatic.sampling.sampled import side_by_side, stacked
from tbmor.automatic.search.target import Candidate, Target
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import left_singular
from tbmor.systems.functions import MatrixFunction
from tbmor.systems.matrices import Array, times

_POWER = 8  # the largest error is smoothed to this norm over the grid
_DIRECTIONS = 100  # in which a basis vector may move


def polish(target: Target, start: Candidate, evaluations: int, *, level: bool) -> Candidate:
    """The best candidate met in so many evaluations. See :func:`objective` for ``level``."""
    one_sided = start.W is start.V
    full, small = target.sampled, start.sampled
    sides = [(start.V, full.X, small.X), (start.W, full.Z, small.Z)]
    charts = [
        _Chart(target.real, *group) for group in ([sides] if one_sided else [sides[:1], sides[1:]])
    ]
    cuts = np.cumsum([chart.size for chart in charts])
    best, lowest = start, np.inf

    def value_and_slope(x: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        bases = [chart.basis(part) for chart, part in zip(charts, np.split(x, cuts), strict=False)]
        candidate = target.candidate(bases[0], bases[-1], keep=True)
        value, seeds = objective(candidate, level=level)
        with np.errstate(all="ignore"):
            gV, gW = gradient(target, candidate, seeds)
            slopes = [gV + gW] if one_sided else [gV, gW]
            slope = np.concatenate([c.slope(g) for c, g in zip(charts, slopes, strict=True)])
        if value < lowest:
            best, lowest = candidate, value
        return value, np.nan_to_num(slope, nan=0, posinf=0, neginf=0)

    if cuts[-1]:
        options = {"maxfun": evaluations, "maxiter": evaluations, "maxcor": 20, "gtol": 0}
        minimize(value_and_slope, np.zeros(cuts[-1]), jac=True, method="L-BFGS-B", options=options)
    V = la.qr(best.V, mode="economic")[0]
    return target.candidate(V, None if one_sided else la.qr(best.W, mode="economic")[0])


def objective(candidate: Candidate, *, level: bool) -> tuple[float, list[Array]]:
    """The logarithm of the smoothed errors, and its derivatives in their squares, doubled.

    With ``level`` the errors of G1 and G2 count as one set, as a common tolerance needs.
    Otherwise their logarithms are averaged, with half the weight on G1: its error is quadratic in
    that of the states, and would else take the whole effort.
    """
    errors = candidate.misfit.frobenius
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


def gradient(target: Target, candidate: Candidate, seeds: list[Array]) -> tuple[Array, Array]:
    """The objective's gradients in V and in W, by one adjoint solve on each side."""
    small, grid, pairs, misfit = candidate.sampled, target.grid, target.pairs, candidate.misfit
    V, W, X, Z = candidate.V, candidate.W, small.X, small.Z
    gV, gW = np.zeros_like(V), np.zeros_like(W)

    def pull_back(F: MatrixFunction, a: Array, b: Array, at: Array | slice = slice(None)) -> None:
        """Add the part of the projected F(iω), whose gradient is a(ω) b(ω)ᴴ."""
        nonlocal gV, gW
        left, right = side_by_side(a), hermitian(side_by_side(b))
        for t, weights in zip(F, grid.weights(F)[at].T, strict=True):
            g = (left * np.repeat(weights.conj(), a.shape[2])) @ right
            g = np.ascontiguousarray(g.real) if target.real else g
            if F is not target.system.C:
                gW += t.matrix @ (hermitian(g) if F is target.system.B else V @ hermitian(g))
            if F is not target.system.B:
                gV += hermitian(t.matrix) @ (g if F is target.system.C else W @ g)

    def identities(count: int, size: int) -> Array:
        return np.broadcast_to(np.eye(size), (count, size, size))

    S1 = misfit.E1 * (seeds[0] / target.size1)[:, None, None]
    adjoint_X = Z @ S1
    pull_back(target.system.C, S1, X)
    if misfit.E2 is not None:
        S2 = misfit.E2 * (seeds[1] / target.size2)[:, None, :, None]
        S2 = S2.reshape(len(pairs) * small.system.p, -1)
        gY = stacked(side_by_side(Z[pairs]) @ S2, len(pairs))
        gZ = stacked(hermitian(S2 @ hermitian(side_by_side(small.Y(pairs)))), len(pairs))
        active = [j for j, N_j in enumerate(small.system.N) if N_j]
        gX = np.zeros_like(X[pairs])
        for j, part in zip(active, np.split(gY, len(active), axis=2), strict=True):
            gX += grid.apply(small.system.N[j], part, pairs, adjoint=True)
            pull_back(target.system.N[j], part, X[pairs], pairs)
        adjoint_X[pairs] += small.solve(gX, pairs, adjoint=True)
        adjoint_Z = small.solve(gZ, pairs)
        pull_back(target.system.K, -Z[pairs], adjoint_Z, pairs)
        pull_back(target.system.C, identities(len(pairs), small.system.p), adjoint_Z, pairs)
    pull_back(target.system.K, -adjoint_X, X)
    pull_back(target.system.B, adjoint_X, identities(len(grid), small.system.m))
    return gV, gW


class _Chart:
    """Coordinates y for the bases V + L y R near V, in which a unit step changes errors by O(1).

    L spans the states' present errors, each scaled to one size, and R whitens the reduced states
    under the same scaling. Without this the problem's condition is that of the snapshots, 1e10.
    """

    def __init__(self, real: bool, *sides: tuple[Array, Array, Array]) -> None:
        self.V, self.real = sides[0][0], real
        errors, states = [], []
        for _, exact, reduced in sides:
            error = exact - stacked(times(self.V, side_by_side(reduced)), len(exact))
            sizes = np.linalg.norm(error, axis=(1, 2)) + 1e-14 * np.linalg.norm(exact, axis=(1, 2))
            scales = 1 / np.maximum(sizes, 1e-150)[:, None, None]
            errors.append(side_by_side(error * scales))
            states.append(side_by_side(reduced * scales))
        E, S = (np.nan_to_num(np.hstack(blocks)) for blocks in (errors, states))
        if real:
            E, S = np.hstack([E.real, E.imag]), np.hstack([S.real, S.imag])
        L, sigma = left_singular(E - self.V @ (hermitian(self.V) @ E))
        keep = min(_DIRECTIONS, len(self.V) - self.V.shape[1])
        self.L = (L * sigma)[:, :keep]
        R, tau = left_singular(S)
        self.R = hermitian(R / np.maximum(tau, max(0.03 * sigma[0], 1e-150)))
        self.shape = (self.L.shape[1], len(self.R))
        self.size = self.shape[0] * self.shape[1] * (1 if real else 2)

    def basis(self, y: Array) -> Array:
        return self.V + self.L @ (y if self.real else y.view(complex)).reshape(self.shape) @ self.R

    def slope(self, g: Array) -> Array:
        return (hermitian(self.L) @ g @ hermitian(self.R)).ravel().view(float)
