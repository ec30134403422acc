"""A small dense model solved at many points at once: the inner loop of both measures.

A *stack* is an array with a matrix for each point, on its first axis.
"""

import math
from collections.abc import Sequence

import numpy as np

from tbmor.analysis.integration.dense import Solve, assembled, by_lu, transposes
from tbmor.automatic.measure import SampleChain
from tbmor.automatic.modal import Modes
from tbmor.engines.team import Team, hermitian
from tbmor.systems.coefficients import Coefficient
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import TINY, Array, times, unstrided, widen
from tbmor.systems.system import BilinearSystem

# From so many points on each rank, one eigendecomposition costs less than an LU at each. That of a
# second-order model has twice the size, and so eight times the cost.
_MODAL_POINTS = {"first-order": 150, "second-order": 1200}
_MODAL_ERROR = 1e-9  # of a channel; a point at which the modes miss by more gets its own LU
_BLOCK_BYTES = 4e6  # of the matrices that are assembled together; more would leave the cache

Terms = MatrixFunction | Sequence[Term]


class Points:
    """Values of s, and the coefficients of a system's terms there.

    Args:
        s: The points.
        u: A row of frozen inputs for each point, if there is a range.
    """

    def __init__(self, s: Array, u: Array | None = None) -> None:
        self.s = s + 0j
        self.u = u
        self._weights: dict[tuple[Coefficient, int], Array] = {}

    @classmethod
    def of(cls, chains: Sequence[SampleChain]) -> "Points":
        """The points and the frozen inputs of some chains."""
        s = np.array([chain.s for chain in chains])
        if chains[0].u is None:
            return cls(s)
        return cls(s, np.array([chain.u for chain in chains]))

    def __len__(self) -> int:
        return len(self.s)

    @property
    def omegas(self) -> Array:
        """The frequencies of points on the imaginary axis."""
        return self.s.imag

    def weights(self, F: Terms, order: int = 0) -> Array:
        """The coefficients, or their derivatives: a row for each point, a column for each term."""
        columns = []
        for t in F:
            key = (t.coefficient, order)
            if key not in self._weights:
                self._weights[key] = np.array([t.weight(s, order) for s in self.s])
            columns.append(self._weights[key])
        return np.column_stack(columns)

    def frozen(self, system: BilinearSystem) -> tuple[Array, list[Term]]:
        """For K_u = K − Σ u_j N_j: the factors 1 and −u_j, by point and term; and those terms."""
        factors = np.ones((len(self), len(system.K)))
        if self.u is None:
            return factors, list(system.K)
        bilinear_terms = [t for N_j in system.N for t in N_j]
        input_of_term = [j for j, N_j in enumerate(system.N) for _ in N_j]
        inputs = system.laws.complete(self.u)[:, input_of_term]
        return np.hstack([factors, -inputs]), [*system.K, *bilinear_terms]

    def K(self, system: BilinearSystem) -> tuple[Array, list[Term]]:
        """The weights and the terms with K_u(s[i]) = Σ_k weights[i, k] · terms[k].matrix."""
        factors, terms = self.frozen(system)
        return factors * self.weights(terms), terms

    def values(self, F: MatrixFunction) -> Array:
        """The stack of F(s)."""
        return np.tensordot(self.weights(F), np.array([t.matrix for t in F]), 1)

    def apply(self, F: Terms, x: Array, at: Array, *, adjoint: bool = False) -> Array:
        """F(s) x, or F(s)ᴴ x, for a stack x at the points with the indices ``at``."""
        return combine(self.weights(F)[at], [t.matrix for t in F], x, adjoint)


class Sampled:
    """A small dense model, solved at some points. Collective over the ``team``.

    Args:
        system: The model.
        points: Where to solve it.
        team: Shares the points out. Every rank gets all results.
        known: The same model at other points. Those that both have are not solved again.
        keep: Whether to hold the LU factors, for :meth:`solve`. That takes a team of one.
        loads: A stack of further right-hand sides, which get the last columns of X.
        adjoints: Whether to solve for Z. Otherwise it has no columns.

    Attributes:
        B: The stack of B(s).
        C: The stack of C(s).
        X: The states K_u(s)⁻¹ B(s), by point, state and input.
        Z: The adjoint states K_u(s)⁻ᴴ C(s)ᴴ, by point, state and output.
        G1: The response C X + D, by point, output and input.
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
        self.system = system
        self.points = points
        self.B = points.values(system.B)
        self.C = points.values(system.C)
        self._team = team or Team()
        self._right_loads = self.B if loads is None else np.dstack([self.B, loads])
        self._left_loads = hermitian(self.C if adjoints else self.C[:, :0])
        self._solvers: dict[int, Solve] = {}
        self.X = np.empty(self._right_loads.shape, complex)
        self.Z = np.empty(self._left_loads.shape, complex)

        unsolved = np.arange(len(points))
        if known is not None:
            unsolved = self._copy_from(known)
        if not keep and self._modes_pay(len(unsolved)):
            unsolved = self._solve_by_modes(unsolved)
        if len(unsolved):
            self._solve_by_factors(unsolved, keep=keep)

        self.G1 = self.C @ self.X[:, :, : system.m]
        if system.D is not None:
            self.G1 += system.D

    def at_frequencies(self, omegas: Array) -> "Sampled":
        """The same model on another grid. Collective."""
        return Sampled(self.system, Points(1j * omegas), self._team, known=self)

    def part(self, at: Array) -> "Sampled":
        """The same model at the points with these indices only."""
        return Sampled(self.system, Points(self.points.s[at]), known=self)

    def solve(self, loads: Array) -> Array:
        """K⁻¹ times a stack at the leading points, with the factors that were kept."""
        states = np.empty(loads.shape, complex)
        for i, load in enumerate(loads):
            states[i] = self._solvers[i](load.T, False).T
        return states

    def solve_adjoint(self, loads: Array) -> Array:
        """The same with K⁻ᴴ."""
        conjugates = np.empty(loads.shape, complex)
        for i, load in enumerate(loads.conj()):
            conjugates[i] = self._solvers[i](load.T, True).T
        return conjugates.conj()

    def _copy_from(self, known: "Sampled") -> Array:
        """Take over the points in common, and return the indices of the others."""
        _, mine, theirs = np.intersect1d(self.points.s, known.points.s, return_indices=True)
        self.X[mine] = known.X[theirs]
        self.Z[mine] = known.Z[theirs]
        return np.delete(np.arange(len(self.points)), mine)

    def _solve_by_factors(self, at: Array, *, keep: bool) -> None:
        """The matrices of a block of points are assembled by one product. A solver takes its loads
        as rows, and transposes without conjugating.
        """
        weights, terms = self.points.K(self.system)
        weights = widen(weights)
        matrices = transposes(terms)
        matrices = matrices.astype(np.result_type(matrices, weights), copy=False)
        right_rows = np.ascontiguousarray(widen(self._right_loads).swapaxes(1, 2))
        left_rows = np.ascontiguousarray(hermitian(widen(self._left_loads)))

        def solve_block(block: Array) -> tuple[Array, Array]:
            X_rows = np.empty((len(block), *right_rows.shape[1:]), complex)
            Z_rows = np.empty((len(block), *left_rows.shape[1:]), complex)
            for k, transpose in enumerate(assembled(matrices, weights[block])):
                i = block[k]
                solver, _ = by_lu(transpose)
                X_rows[k] = solver(right_rows[i], False)
                if Z_rows.size:
                    Z_rows[k] = solver(left_rows[i], True)
                if keep:
                    self._solvers[i] = solver
            return X_rows.swapaxes(1, 2), hermitian(Z_rows)

        ranks = self._team.size
        blocks_of_a_rank = math.ceil(len(at) * matrices[0].nbytes / (ranks * _BLOCK_BYTES))
        blocks = np.array_split(at, min(ranks * blocks_of_a_rank, len(at)))
        for block, (X, Z) in zip(blocks, self._team.map(solve_block, blocks), strict=True):
            self.X[block] = X
            self.Z[block] = Z

    def _modes_pay(self, count: int) -> bool:
        """Frozen inputs would need an eigendecomposition each, and the check needs Z."""
        if self.points.u is not None or not self.Z.size:
            return False
        if count < min(_MODAL_POINTS.values()):
            return False
        return count >= _MODAL_POINTS.get(self.system.structure, np.inf) * self._team.size

    def _solve_by_modes(self, at: Array) -> Array:
        """Solve at many points at once, and return those at which that was too inexact."""
        with np.errstate(all="ignore"):
            solved, X, Z = self._team.first(lambda: self._accurate_modal_solutions(at))
        self.X[solved] = X
        self.Z[solved] = Z
        return np.setdiff1d(at, solved)

    def _accurate_modal_solutions(self, at: Array) -> tuple[Array, Array, Array]:
        """Those of the points whose residuals harm no channel, with their X and Z."""
        s = self.points.s[at]
        B = self._right_loads[at]
        Ch = self._left_loads[at]
        try:
            modes = Modes(self.system, float(np.median(abs(s))))
        except (np.linalg.LinAlgError, ValueError):
            return at[:0], B[:0], Ch[:0]
        X = modes.solve(s, B)
        Z = modes.solve_adjoint(s, Ch)
        G = hermitian(Ch) @ X
        error_of_X = hermitian(Z) @ (B - self.points.apply(self.system.K, X, at))
        error_of_Z = G - hermitian(Z) @ B
        errors = np.maximum(abs(error_of_X), abs(error_of_Z))
        accurate = (errors <= _MODAL_ERROR * abs(G)).all(axis=(1, 2))
        return at[accurate], X[accurate], Z[accurate]


def combine(weights: Array, matrices: Sequence[Array], x: Array, adjoint: bool = False) -> Array:
    """The stack of A_i x[i], or of A_iᴴ x[i], where A_i = Σ_k weights[i, k] · matrices[k]."""
    if adjoint:
        weights = weights.conj()
        matrices = [hermitian(matrix) for matrix in matrices]
    count, _, width = x.shape
    columns = side_by_side(x)
    total = np.zeros((len(matrices[0]), count * width), complex)
    for matrix, by_point in zip(matrices, weights.T, strict=True):
        if by_point.any():
            total += times(matrix, columns) * np.repeat(by_point, width)
    return stacked(total, count, width)


def side_by_side(stack: Array) -> Array:
    """The matrix [stack[0], stack[1], …]."""
    count, height, width = stack.shape
    return stack.transpose(1, 0, 2).reshape(height, count * width)


def stacked(matrix: Array, count: int, width: int) -> Array:
    """The inverse of :func:`side_by_side`, for ``count`` matrices of this ``width``."""
    return unstrided(matrix.reshape(len(matrix), count, width).transpose(1, 0, 2))


def norms(stack: Array) -> Array:
    """The norm of each column, by point and column. It is finite even at a pole."""
    return np.nan_to_num(np.linalg.norm(stack, axis=1), nan=1 / TINY, posinf=1 / TINY)
