"""Solves with a slowly changing matrix, from the span of earlier solutions."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from tbmor.engines.kept_factors import KeptFactors
from tbmor.engines.operator import row_sums
from tbmor.engines.solver import Solver
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import left_singular
from tbmor.engines.workspace import Workspace
from tbmor.systems.functions import Term
from tbmor.systems.matrices import TINY, Array

_CAPACITY = 40  # basis vectors; a product with more would cost as much as a sparse solve
_RECENT = 24  # solutions whose span survives when the basis is full
_CORRECTIONS = 6  # for one system; beyond that, new factors are cheaper
_TRIFLE = 2e5  # bytes; factors so small are made faster than a basis is used
# A residual must be this small against the part of the load that changes the solution, since time
# steps add up their errors. Responses then agree with those of direct solves to about 1e-8.
_RESIDUAL = 1e-6
_BACKWARD_ERRORS = (4e-15, 1e-10)  # what rounding leaves; and the most, even for a large change


class RecyclingSolver:
    """Solves Σ weights[i] · terms[i] · x = b, for one set of weights after another. Collective.

    The answer is a Galerkin solution in a small basis. While its residual is too large, old factors
    turn that residual into a further basis vector. Successive time steps mostly need none or one.
    Multigrid starts from that Galerkin solution instead.

    ``many`` is that of :class:`KeptFactors`.
    """

    def __init__(self, space: Workspace, terms: Sequence[Term], *, many: bool = False) -> None:
        self._space, self._team, self._terms = space, space.team, terms
        self._factors = KeptFactors(space, terms, many=many)
        self._row_sums = np.array([row_sums(space.block(t)) for t in terms])
        self._Q: Array = np.empty((len(space.rows), 0))
        self._projected: Array = np.zeros((len(terms), 0, 0))
        self._recent: deque[Array] = deque(maxlen=_RECENT)

    def solve_each(
        self, weights: Array, blocks: Sequence[Array], where: str, transpose: bool
    ) -> list[Array]:
        """:meth:`solve` for each block, with its row of weights."""
        pairs = zip(weights, blocks, strict=True)
        return [self.solve(own, b, where, transpose) for own, b in pairs]

    def solve(self, weights: Array, b: Array, where: str, transpose: bool = False) -> Array:
        """For a block b, and weights that come often enough to repay their own factors.

        ``where`` names the matrix in an error.
        """
        solver = self._factors.of(tuple(weights.tolist()), where)
        if not self._is_real(weights, b):
            return solver.solve(b, transpose)
        if self._space.accuracy and b.shape[1] <= _CORRECTIONS:
            return self._iterated(solver, weights, b, transpose)
        return solver.solve(b, transpose).real

    def solve_near(self, weights: Array, b: Array, before: Array, where: str) -> Array:
        """For one vector b, whose solution is a small change of ``before``."""
        old = self._factors.latest
        has_other_factors = old is not None and old.weights != tuple(weights)
        if old and has_other_factors and (self._team.size > 1 or old.footprint() > _TRIFLE):
            x = self._recycled(old, weights, b, before)
            if x is not None:
                return x
        return self.solve(weights, b[:, None], where)[:, 0]

    def _is_real(self, weights: Array, b: Array) -> bool:
        return self._space.real and np.isrealobj(weights) and np.isrealobj(b)

    def _iterated(self, solver: Solver, weights: Array, b: Array, transpose: bool) -> Array:
        """Start from the model that is reduced to the latest solutions, and add the new ones."""
        self._make_room(real=True)
        small = np.tensordot(weights, self._projected, 1)
        start = None
        with suppress(np.linalg.LinAlgError):
            y = np.linalg.solve(small.T if transpose else small, self._team.inner(self._basis, b))
            start = self._basis @ y
        x = solver.solve(b, transpose, start).real
        for column in x.T:
            self._extend(column)
        self._recent.extend(self._team.inner(self._basis, x / self._team.norms(x).clip(TINY)).T)
        return x

    def _make_room(self, real: bool) -> None:
        """For a few more basis vectors."""
        if self._Q.shape[1] == 0 or (not real and np.isrealobj(self._Q)):
            height = len(self._space.rows)
            self._Q = np.empty((height, _CAPACITY), float if real else complex, order="F")
            self._projected = np.zeros((len(self._terms), 0, 0), self._Q.dtype)
            self._recent.clear()
        elif len(self._basis.T) + _CORRECTIONS > _CAPACITY:
            self._restart()

    def _recycled(self, old: Solver, weights: Array, b: Array, before: Array) -> Array | None:
        real = self._is_real(weights, b)
        scale = np.abs(weights) @ self._row_sums
        parts = list(zip(weights, self._terms, strict=True))
        self._make_room(real)
        projected_b = self._team.inner(self._basis, b[:, None])[:, 0]
        for step in range(_CORRECTIONS + 1):
            try:
                y = np.linalg.solve(np.tensordot(weights, self._projected, 1), projected_b)
            except np.linalg.LinAlgError:
                return None
            x = self._basis @ y
            residual = b - self._space.combine(parts, x[:, None])[:, 0]
            peaks = [np.abs(z).max(initial=0) for z in (residual / scale, b / scale, x - before, x)]
            error, load, change, size = self._team.max(
                np.nan_to_num(peaks, nan=np.inf, posinf=np.inf)
            )
            allowed = _RESIDUAL * load * change / max(size, 1e-150) ** 2
            if error <= np.clip(allowed, *_BACKWARD_ERRORS) * size < np.inf:
                self._recent.append(y)
                return x
            if step == _CORRECTIONS or not np.isfinite(error):
                break
            correction = old.estimate(residual[:, None])[:, 0]
            q = self._extend(correction.real if real else correction)
            if q is None:
                break
            projected_b = np.r_[projected_b, self._team.inner(q, b[:, None])[0]]
        return None

    @property
    def _basis(self) -> Array:
        return self._Q[:, : self._projected.shape[1]]

    def _extend(self, direction: Array) -> Array | None:
        """Add what is new in a vector to the basis, and return that; None if there is nothing."""
        team, q, k = self._team, direction[:, None], self._projected.shape[1]
        for _ in range(2):  # Gram-Schmidt, twice if the first pass cancelled much
            before = team.norms(q)[0]
            q = q - self._basis @ team.inner(self._basis, q)
            if (size := team.norms(q)[0]) > 0.5 * before:
                break
        else:
            return None
        self._Q[:, k : k + 1] = q = q / size
        self._projected = np.pad(self._projected, ((0, 0), (0, 1), (0, 1)))
        for t, small in zip(self._terms, self._projected, strict=True):
            operator = self._space.operator(t)
            small[:, k] = operator.project(self._basis, q)[:, 0]
            mirrored = self._space.real and t in self._space.traits.symmetric
            row = small[:, k] if mirrored else operator.project(self._basis, q, adjoint=True)[:, 0]
            small[k] = row.conj()
        return q

    def _restart(self) -> None:
        k = self._projected.shape[1]
        recent = np.array([np.pad(y, (0, k - len(y))) for y in self._recent]).reshape(-1, k)
        U = self._team.first(lambda: left_singular(recent.T)[0])
        self._Q[:, : U.shape[1]] = self._basis @ U
        self._projected = hermitian(U) @ self._projected @ U
        self._recent = deque(recent @ U.conj(), _RECENT)
