"""A small dense model solved at many points at once: the inner loop of both measures."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tbmor.analysis.frequency.channels import FLOOR, TINY, factor_sizes
from tbmor.analysis.integration.dense import Solve, factored, transposes
from tbmor.automatic.measure import SampleChain
from tbmor.automatic.modal import Modes
from tbmor.engines.team import Team, hermitian
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array, times, unstrided, widen
from tbmor.systems.system import BilinearSystem

SKETCH = 8  # random vectors that estimate the norms of residuals
_MODAL_POINTS = 150  # from here an eigendecomposition costs less than the LUs
_MODAL_ERROR = 1e-9  # in a channel; a frequency at which it is larger gets its own LU

Terms = MatrixFunction | Sequence[Term]
Which = Array | slice


class Points:
    """Values of s, with frozen inputs u if there is a range, and the coefficients there."""

    def __init__(self, s: Array, u: Array | None = None) -> None:
        self.s, self.u, self.omegas = s + 0j, u, s.imag
        self._weights: dict[object, Array] = {}

    @classmethod
    def of(cls, points: Sequence[SampleChain]) -> "Points":
        u = None if points[0].u is None else np.array([x.u for x in points])
        return cls(np.array([x.s for x in points]), u)

    def __len__(self) -> int:
        return len(self.s)

    def weights(self, F: Terms, order: int = 0) -> Array:
        """A row for each point and a column for each term."""
        for t in F:
            if (t.coefficient, order) not in self._weights:
                self._weights[t.coefficient, order] = np.array([t.weight(s, order) for s in self.s])
        return np.column_stack([self._weights[t.coefficient, order] for t in F])

    def frozen(self, system: BilinearSystem) -> tuple[Array, list[Term]]:
        """The factors, by point and term, of the terms of K_u = K − Σ u_j N_j; and those terms."""
        factors = np.ones((len(self), len(system.K)))
        if self.u is None:
            return factors, list(system.K)
        inputs = [j for j, N_j in enumerate(system.N) for _ in N_j]
        return np.hstack([factors, -system.laws.complete(self.u)[:, inputs]]), [
            t for F in (system.K, *system.N) for t in F
        ]

    def K(self, system: BilinearSystem) -> tuple[Array, list[Term]]:
        """The weights and the terms of K_u(s)."""
        factors, terms = self.frozen(system)
        return factors * self.weights(terms), terms

    def values(self, F: MatrixFunction) -> Array:
        """The stack of F(s)."""
        return np.tensordot(self.weights(F), np.array([t.matrix for t in F]), 1)

    def apply(self, F: Terms, x: Array, at: Which = slice(None), adjoint: bool = False) -> Array:
        """F(s) x(s), or its adjoint times x(s), for a stack x at the points ``at``."""
        return combine(self.weights(F)[at], [t.matrix for t in F], x, adjoint)


def combine(weights: Array, matrices: Sequence[Array], x: Array, adjoint: bool = False) -> Array:
    """Σ weights[i, j] · matrices[j], or its adjoint, times each x[i]."""
    flat, weights = side_by_side(x), weights.conj() if adjoint else weights
    total = np.zeros((matrices[0].shape[adjoint], flat.shape[1]), complex)
    for A, w in zip(matrices, weights.T, strict=True):
        if w.any():
            total += times(hermitian(A) if adjoint else A, flat) * np.repeat(w, x.shape[2])
    return stacked(total, len(x), x.shape[2])


class Sampled:
    """X = K_u⁻¹B and Z = K_u⁻ᴴCᴴ at each point, as stacks, and what follows from them.

    A ``team`` shares the points out, but for those that ``known``, the same system at other
    points, has solved already. ``keep`` holds the LU factors for :meth:`solve`. A stack of
    further ``loads`` gets the last columns of X. Without ``adjoints``, Z has no columns.
    """

    def __init__(
        self,
        system: BilinearSystem,
        points: Points,
        team: Team | None = None,
        *,
        known: "Sampled | None" = None,
        keep: bool = False,
        loads: Array | None = None,
        adjoints: bool = True,
    ) -> None:
        self.system, self.points, self._team = system, points, team or Team()
        self.B, self.C = points.values(system.B), points.values(system.C)
        right = self.B if loads is None else np.dstack([self.B, loads])
        self.loads = right, hermitian(self.C[:, : system.p * adjoints])
        self._Y: tuple[Array, Array] | None = None
        self._solvers: dict[int, Solve] = {}
        weights, terms = points.K(system)
        stack = transposes(terms)

        def solve(i: int) -> tuple[Array, Array]:
            solver = factored(stack, widen(weights[i]))
            if keep:
                self._solvers[i] = solver
            b, c = (widen(side[i].T) for side in self.loads)
            return solver(b, False).T, solver(c.conj(), True).T.conj() if adjoints else c.T

        self.X, self.Z = (np.empty(side.shape, complex) for side in self.loads)
        new = np.arange(len(points))
        if known:
            _, mine, theirs = np.intersect1d(points.s, known.points.s, return_indices=True)
            self.X[mine], self.Z[mine], new = known.X[theirs], known.Z[theirs], np.delete(new, mine)
        if not keep and points.u is None:
            new = self._fill_from_modes(new)
        for i, (X, Z) in zip(new, self._team.map(solve, new), strict=True):
            self.X[i], self.Z[i] = X, Z
        self.G1 = self.C @ self.X[:, :, : system.m] + (0 if system.D is None else system.D)

    def _fill_from_modes(self, new: Array) -> Array:
        """Solve at many frequencies at once, and return those whose residuals harm a channel."""
        system, points = self.system, self.points
        degree = {"first-order": 1, "second-order": 2}.get(system.structure, np.inf)
        if len(new) < _MODAL_POINTS * degree**3 * self._team.size:
            return new

        def from_modes() -> tuple[Array, Array, Array]:
            s, (B, Ch) = points.s[new], (side[new] for side in self.loads)
            try:
                modes = Modes(system, float(np.median(np.abs(s))))
            except (np.linalg.LinAlgError, ValueError):
                return new[:0], B[:0], Ch[:0]
            X, Z = modes.solve(s, B), modes.solve(s, Ch, adjoint=True)
            G, errors = hermitian(Ch) @ X, hermitian(Z) @ (B - points.apply(system.K, X, new))
            errors = np.maximum(np.abs(errors), np.abs(G - hermitian(Z) @ B))
            good = (errors <= _MODAL_ERROR * np.abs(G)).all(axis=(1, 2))
            return new[good], X[good], Z[good]

        with np.errstate(all="ignore"):
            done, X, Z = self._team.first(from_modes)
        self.X[done], self.Z[done] = X, Z
        return np.setdiff1d(new, done)

    def on(self, omegas: Array) -> "Sampled":
        """The same system at other frequencies. Collective."""
        return Sampled(self.system, Points(1j * omegas), self._team, known=self)

    def part(self, at: Array) -> "Sampled":
        """At the frequencies with these indices only."""
        return Sampled(self.system, Points(self.points.s[at]), known=self)

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """K⁻¹ rhs or K⁻ᴴ rhs, for a stack at the first points, with the factors that were kept."""
        x = np.zeros(rhs.shape, complex)
        for i, b in enumerate(rhs):
            x[i] = self._solvers[i](b.T.conj() if adjoint else b.T, adjoint).T
        return x.conj() if adjoint else x

    def residuals(self, sketched: BilinearSystem) -> Array:
        """At each point, the largest residual of a column on the full model, over its load."""
        K, points = sketched.K, self.points
        B, Ch = points.values(sketched.B), hermitian(points.values(sketched.C))
        right = combine(points.weights(K), [t.matrix[:SKETCH, SKETCH:] for t in K], self.X)
        left = combine(points.weights(K), [t.matrix[SKETCH:, :SKETCH] for t in K], self.Z, True)
        loads = np.dstack([B[:, :SKETCH], Ch[:, :SKETCH]])
        return (norms(loads - np.dstack([right, left])) / norms(loads).clip(TINY)).max(axis=1)

    @cached_property
    def slopes(self) -> Array:
        """About s · dG1/ds, from K alone: that is what matters beside poles and zeros."""
        K = self.system.K
        weights = self.points.weights(K, 1) * self.points.s[:, None]
        return hermitian(self.Z) @ combine(weights, [t.matrix for t in K], self.X)

    def floors(self, level: float = FLOOR) -> Array:
        """Each channel's level of rounding."""
        return level * factor_sizes(*map(norms, (self.X, self.Z, *self.loads)))

    def Y(self, at: Array) -> Array:
        """[N_1 X, N_2 X, …] over the inputs that have a bilinear term, at these indices."""
        if self._Y is None or not np.array_equal(self._Y[0], at):
            products = [self.points.apply(N_j, self.X[at], at) for N_j in self.system.N if N_j]
            self._Y = at, np.concatenate(products, axis=2)
        return self._Y[1]

    def Y_bounds(self, at: Array) -> Array:
        """‖N_j‖ ‖X‖ for each column of Y. Where N_j lies far from an input, Y is X's rounding."""
        sizes = (
            np.abs(self.points.weights(N_j)[at]) @ [np.linalg.norm(t.matrix, 1) for t in N_j]
            for N_j in self.system.N
            if N_j
        )
        X = norms(self.X[at])
        return np.hstack([size[:, None] * X for size in sizes])

    def G2(self, first: Array, Z: Array) -> Array:
        """G2 at the points with the indices ``first``, and at second ones with the adjoint states
        Z. Its axes: second, output, first, column.
        """
        Y = self.Y(first)
        product = hermitian(side_by_side(Z)) @ side_by_side(Y)
        return product.reshape(len(Z), self.system.p, len(first), Y.shape[2])


def side_by_side(stack: Array) -> Array:
    return stack.transpose(1, 0, 2).reshape(stack.shape[1], len(stack) * stack.shape[2])


def stacked(matrix: Array, count: int, width: int) -> Array:
    """The inverse of :func:`side_by_side`."""
    return unstrided(matrix.reshape(len(matrix), count, width).transpose(1, 0, 2))


def norms(stack: Array) -> Array:
    """Of the columns of each matrix."""
    return np.nan_to_num(np.linalg.norm(stack, axis=1), nan=1e150, posinf=1e150)
