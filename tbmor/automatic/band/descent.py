"""Improving a projection by descent on its errors, with L-BFGS."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from tbmor.analysis.frequency.channels import NOISE
from tbmor.automatic.band.gradient import gradient, objective
from tbmor.automatic.band.misfit import Reference
from tbmor.automatic.measure import Candidate
from tbmor.automatic.points import Sampled, side_by_side, stacked
from tbmor.automatic.projections import orthonormal
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import left_singular
from tbmor.systems.matrices import Array, times

_DIRECTIONS = 100  # in which a basis vector may move
_WHITENING = 0.03  # of the largest error; a state that is weaker than this is not magnified further


def descend(reference: Reference, start: Candidate, evaluations: int, level: bool) -> Candidate:
    """The best candidate met in so many evaluations. Collective: the first rank steers, and all
    share each evaluation.
    """
    team, one_sided = reference.team, start.projection.one_sided
    with np.errstate(all="ignore"):
        small = Sampled(start.rom, reference.points, team)

    def evaluate(V: Array, W: Array) -> tuple[float, Array, Array]:
        reference.poll(V.shape[1])
        with np.errstate(all="ignore"):
            misfit = reference.misfit(reference.project(V, W), keep=True)
            value, seeds = objective(misfit.frobenius, level=level)
            return value, *gradient(reference, V, W, misfit, seeds)

    def steer() -> list[Array]:
        right, left = zip(*map(reference.weighted, (reference.sampled, small)), strict=True)
        fixed = hermitian(start.projection.V) @ reference.pinned
        charts = [
            _Chart(
                start.projection.V, [right, left] if one_sided else [right], fixed, reference.real
            )
        ]
        charts += (
            []
            if one_sided
            else [_Chart(start.projection.left, [left], fixed[:, :0], reference.real)]
        )
        cuts, best = (
            np.cumsum([chart.size for chart in charts]),
            (np.inf, [start.projection.V, start.projection.left]),
        )

        def value_and_slope(x: Array) -> tuple[float, Array]:
            nonlocal best
            bases = [chart.basis(y) for chart, y in zip(charts, np.split(x, cuts), strict=False)]
            value, gV, gW = evaluate(*team.broadcast([bases[0], bases[-1]]))
            parts = zip(charts, [gV + gW] if one_sided else [gV, gW], strict=True)
            slope = np.concatenate([chart.slope(np.nan_to_num(g)) for chart, g in parts])
            best = (value, bases) if value < best[0] else best
            return value, np.nan_to_num(slope, nan=0, posinf=0, neginf=0)

        if cuts[-1]:
            options = dict.fromkeys(("maxfun", "maxiter", "maxcor"), evaluations) | {"gtol": 0}
            minimize(
                value_and_slope, np.zeros(cuts[-1]), jac=True, method="L-BFGS-B", options=options
            )
        team.broadcast([])
        return [orthonormal(basis) for basis in best[1][: 2 - one_sided]]

    none: list[Array] = []
    while team.rank and (bases := team.broadcast(none)):
        evaluate(*bases)
    return reference.candidate(*team.broadcast(none if team.rank else steer()))


class _Chart:
    """Coordinates y for the bases V + L y R near V, in which a unit step changes errors by O(1).

    L spans the states' present errors, each scaled to one size, and R whitens the reduced states
    under the same scaling. Without this the problem's condition is that of the snapshots, 1e10.
    V · fixed does not move. Each side has the stacks of the surrogate's states and of the start's.
    """

    def __init__(
        self, V: Array, sides: Sequence[Sequence[Array]], fixed: Array, real: bool
    ) -> None:
        self.V, self.real = V, real
        errors, states = [], []
        for exact, reduced in sides:
            error = exact - stacked(times(self.V, side_by_side(reduced)), *exact.shape[::2])
            sizes = np.linalg.norm(error, axis=(1, 2)) + NOISE * np.linalg.norm(exact, axis=(1, 2))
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
        self.R = hermitian(R / np.maximum(tau, max(_WHITENING * sigma[0], 1e-150)))
        self.R -= self.R @ fixed @ hermitian(fixed)
        self.shape = (self.L.shape[1], len(self.R))
        self.size = self.shape[0] * self.shape[1] * (1 if real else 2)

    def basis(self, y: Array) -> Array:
        return self.V + self.L @ (y if self.real else y.view(complex)).reshape(self.shape) @ self.R

    def slope(self, g: Array) -> Array:
        return (hermitian(self.L) @ g @ hermitian(self.R)).ravel().view(float)
