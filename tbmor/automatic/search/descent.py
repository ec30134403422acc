"""Improving a projection by descent on its errors, with L-BFGS."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from tbmor.automatic.sampling.sampled import side_by_side, stacked
from tbmor.automatic.search.starts import orthonormal
from tbmor.automatic.search.target import Candidate
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import left_singular
from tbmor.systems.matrices import Array, times

_DIRECTIONS = 100  # in which a basis vector may move
_MEMORY = 20  # of L-BFGS: all the evaluations between two restarts
_WHITENING = 0.03  # of the largest error; a state that is weaker than this is not magnified further
_ROUNDING = 1e-14  # the least error of a state, relative to it

Slope = Callable[[Array, Array], tuple[float, Array, Array]]


class Snapshots(NamedTuple):
    """Stacks of the intermediate model's states on one side, and of a candidate's."""

    exact: Array
    reduced: Array


def descend(
    start: Candidate, slope: Slope, right: Snapshots, left: Snapshots, evaluations: int
) -> Candidate:
    """The best candidate met in so many evaluations of ``slope(V, W)``, which gives the objective
    and its gradients in V and in W.
    """
    target, one_sided = start.target, start.W is start.V
    fixed = hermitian(start.V) @ target.pinned
    charts = [_Chart(start.V, [right, left] if one_sided else [right], fixed, target.real)]
    if not one_sided:
        charts.append(_Chart(start.W, [left], fixed[:, :0], target.real))
    cuts = np.cumsum([chart.size for chart in charts])
    best, lowest = [start.V, start.W], np.inf

    def value_and_slope(x: Array) -> tuple[float, Array]:
        nonlocal best, lowest
        bases = [chart.basis(part) for chart, part in zip(charts, np.split(x, cuts), strict=False)]
        with np.errstate(all="ignore"):
            value, gV, gW = slope(bases[0], bases[-1])
            parts = zip(charts, [gV + gW] if one_sided else [gV, gW], strict=True)
            gradient = np.concatenate([chart.slope(g) for chart, g in parts])
        if value < lowest:
            best, lowest = bases, value
        return value, np.nan_to_num(gradient, nan=0, posinf=0, neginf=0)

    if cuts[-1]:
        options = {"maxfun": evaluations, "maxiter": evaluations, "maxcor": _MEMORY, "gtol": 0}
        minimize(value_and_slope, np.zeros(cuts[-1]), jac=True, method="L-BFGS-B", options=options)
    return target.candidate(orthonormal(best[0]), None if one_sided else orthonormal(best[1]))


class _Chart:
    """Coordinates y for the bases V + L y R near V, in which a unit step changes errors by O(1).

    L spans the states' present errors, each scaled to one size, and R whitens the reduced states
    under the same scaling. Without this the problem's condition is that of the snapshots, 1e10.
    V · fixed does not move.
    """

    def __init__(self, V: Array, sides: Sequence[Snapshots], fixed: Array, real: bool) -> None:
        self.V, self.real = V, real
        errors, states = [], []
        for exact, reduced in sides:
            error = exact - stacked(times(self.V, side_by_side(reduced)), len(exact))
            sizes = np.linalg.norm(error, axis=(1, 2)) + _ROUNDING * np.linalg.norm(
                exact, axis=(1, 2)
            )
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
