"""Improving a projection by descent on its smoothed errors, with L-BFGS."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.channels import NOISE
from tbmor.automatic.band import levels
from tbmor.automatic.band.families import Projector
from tbmor.automatic.band.gradient import gradient
from tbmor.automatic.band.tuning import DescentTuning
from tbmor.automatic.measure import Candidate, Projection
from tbmor.automatic.points import Sampled, side_by_side, stacked
from tbmor.automatic.projections import orthonormal, project, without
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import left_singular
from tbmor.systems.matrices import TINY, Array, times

# What Python costs at one frequency, and at one entry of G2, in operations of the BLAS.
_FLOPS_OF_A_FREQUENCY = 3e6
_FLOPS_OF_AN_ENTRY = 300
_WHITENING = 0.03  # of the largest error; a state that is weaker than this is not magnified further


class _Evaluation(NamedTuple):
    """The objective at a projection, and its gradients in the two bases."""

    value: float
    in_V: Array
    in_W: Array


class _Snapshots(NamedTuple):
    """Stacks of states, or of adjoint states, in the units of the scaled errors."""

    exact: Array  # the surrogate's
    reduced: Array  # the projection's, in its own coordinates


def descend(
    projector: Projector, start: Candidate, flops: float, tuning: DescentTuning
) -> Candidate:
    """Rounds of L-BFGS, each in new coordinates, until the aim is met or they gain little.

    Args:
        projector: Has the reference, the objective and the aim.
        start: The result has its order, and is one-sided if it is.
        flops: About the most operations to spend.
        tuning: The lengths of the rounds.
    """
    affordable = flops / _flops_of_evaluation(projector, start.order)
    if affordable <= 1:
        return start
    remaining = int(np.clip(affordable, tuning.fewest_evaluations, tuning.most_evaluations))
    candidate = start
    last_value = math.inf
    while remaining > 0 and not candidate.meets(projector.aim):
        in_a_hurry = projector.poll(candidate.order)
        value = projector.smoothed_error(candidate)
        if in_a_hurry or value > (1 - tuning.least_gain) * last_value:
            break
        evaluations = min(remaining, tuning.evaluations_per_round)
        candidate = _one_round(projector, candidate, evaluations, tuning.directions)
        remaining -= evaluations
        last_value = value
    return candidate


def _flops_of_evaluation(projector: Projector, order: int) -> float:
    """Solving at each frequency, projecting each term, and forming G2."""
    reference = projector.reference
    system = reference.system
    terms = len(system.K) + sum(len(N_j) for N_j in system.N)
    entries_of_a_pair = system.p * system.m * len(levels.bilinear_functions(system))
    solving = len(reference.sampled.points) * (6 * order**3 + _FLOPS_OF_A_FREQUENCY)
    projecting = 6 * system.n**2 * order * terms
    forming = len(reference.paired) ** 2 * entries_of_a_pair * (24 * order + _FLOPS_OF_AN_ENTRY)
    return solving + projecting + forming


def _one_round(
    projector: Projector, start: Candidate, evaluations: int, directions: int
) -> Candidate:
    """The best candidate met in so many evaluations. Collective.

    The first rank steers. It sends each projection that L-BFGS tries to the others, since all share
    its evaluation, and sends None at the end.
    """
    reference = projector.reference
    team = reference.team
    with np.errstate(all="ignore"):
        small = Sampled(start.rom, reference.sampled.points, team)

    best = start.projection
    if team.rank == 0:
        chart = _ProjectionChart(projector, start.projection, small, directions)
        best = _minimise(
            chart, lambda tried: _evaluate(projector, team.broadcast(tried)), evaluations
        )
        team.broadcast(None)
    else:
        _follow(projector)
    return projector.candidate(team.broadcast(best))


def _follow(projector: Projector) -> None:
    nothing: Projection | None = None
    while True:
        tried = projector.reference.team.broadcast(nothing)
        if tried is None:
            return
        _evaluate(projector, tried)


def _evaluate(projector: Projector, projection: Projection) -> _Evaluation:
    reference = projector.reference
    V = projection.V
    W = projection.left
    projector.poll(V.shape[1])
    with np.errstate(all="ignore"):
        rom = project(reference.system, W, V, reference.team)
        misfit = reference.misfit(rom, keep_factors=True)
        value, sensitivities = projector.objective(misfit.frobenius)
        in_V, in_W = gradient(misfit, sensitivities, V, W)
    return _Evaluation(value, np.nan_to_num(in_V), np.nan_to_num(in_W))


def _minimise(
    chart: "_ProjectionChart", evaluate: Callable[[Projection], _Evaluation], evaluations: int
) -> Projection:
    """The best projection that L-BFGS tries, with orthonormal bases."""
    best = chart.start
    least = math.inf

    def value_and_slope(coordinates: Array) -> tuple[float, Array]:
        nonlocal best, least
        projection = chart.projection(coordinates)
        found = evaluate(projection)
        if found.value < least:
            best = projection
            least = found.value
        return found.value, np.nan_to_num(chart.slope(found), nan=0, posinf=0, neginf=0)

    if chart.size:
        from scipy.optimize import minimize  # slow to load, and most runs need no descent

        options = {"maxfun": evaluations, "maxiter": evaluations, "maxcor": evaluations, "gtol": 0}
        minimize(
            value_and_slope, np.zeros(chart.size), jac=True, method="L-BFGS-B", options=options
        )
    return Projection(orthonormal(best.V), None if best.W is None else orthonormal(best.W))


class _ProjectionChart:
    """Real coordinates for the projections near ``start``: those of V, and then those of W.

    ``small`` is that projection on the whole grid.
    """

    def __init__(
        self, projector: Projector, start: Projection, small: Sampled, directions: int
    ) -> None:
        reference = projector.reference
        X, Z = reference.snapshots(reference.sampled)
        small_X, small_Z = reference.snapshots(small)
        right = _Snapshots(X, small_X)
        left = _Snapshots(Z, small_Z)
        pinned = hermitian(start.V) @ projector.pinned

        self.start = start
        self._of_W: _BasisChart | None = None
        if start.W is None:
            self._of_V = _BasisChart(start.V, [right, left], pinned, directions)
            self.size = self._of_V.size
        else:
            self._of_V = _BasisChart(start.V, [right], pinned, directions)
            self._of_W = _BasisChart(start.W, [left], pinned[:, :0], directions)
            self.size = self._of_V.size + self._of_W.size

    def projection(self, coordinates: Array) -> Projection:
        V = self._of_V.basis(coordinates[: self._of_V.size])
        if self._of_W is None:
            return Projection(V)
        return Projection(V, self._of_W.basis(coordinates[self._of_V.size :]))

    def slope(self, found: _Evaluation) -> Array:
        """The gradient in the coordinates."""
        if self._of_W is None:
            return self._of_V.slope(found.in_V + found.in_W)
        return np.concatenate([self._of_V.slope(found.in_V), self._of_W.slope(found.in_W)])


class _BasisChart:
    """Coordinates y for the bases V + L y R near V, in which a unit step changes errors by O(1).

    L spans the present errors of the states, each scaled to one size, and R whitens the reduced
    states under the same scaling. Without this the problem's condition is that of the snapshots,
    about 1e10.

    Args:
        V: An orthonormal basis, real for a real model.
        sides: The snapshots that it has to hold.
        pinned: Orthonormal columns, for which V · pinned must not move.
        directions: The most columns of L.
    """

    def __init__(
        self, V: Array, sides: Sequence[_Snapshots], pinned: Array, directions: int
    ) -> None:
        self._V = V
        scaled = [_errors_and_states(V, side) for side in sides]
        errors = self._joined([errors for errors, _ in scaled])
        states = self._joined([states for _, states in scaled])

        L, error_sizes = left_singular(without(V, errors))
        self._L = (L * error_sizes)[:, : min(directions, len(V) - V.shape[1])]
        R, state_sizes = left_singular(states)
        R = R / state_sizes.clip(max(_WHITENING * error_sizes[0], TINY))
        self._R = hermitian(without(pinned, R))

        self._shape = (self._L.shape[1], len(self._R))
        entries = math.prod(self._shape)
        self.size = 2 * entries if np.iscomplexobj(V) else entries

    def basis(self, coordinates: Array) -> Array:
        y = coordinates.view(self._V.dtype).reshape(self._shape)
        return self._V + self._L @ y @ self._R

    def slope(self, in_basis: Array) -> Array:
        return (hermitian(self._L) @ in_basis @ hermitian(self._R)).ravel().view(float)

    def _joined(self, blocks: list[Array]) -> Array:
        columns = np.nan_to_num(np.hstack(blocks))
        if np.iscomplexobj(self._V):
            return columns
        return np.hstack([columns.real, columns.imag])


def _errors_and_states(V: Array, side: _Snapshots) -> tuple[Array, Array]:
    """As columns, scaled so that the error at each frequency has the norm one."""
    count, _, width = side.exact.shape
    errors = side.exact - stacked(times(V, side_by_side(side.reduced)), count, width)
    sizes = np.linalg.norm(errors, axis=(1, 2)) + NOISE * np.linalg.norm(side.exact, axis=(1, 2))
    factors = 1 / sizes.clip(TINY)[:, None, None]
    return side_by_side(errors * factors), side_by_side(side.reduced * factors)
