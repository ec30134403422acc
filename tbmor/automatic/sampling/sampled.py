"""A small dense model solved on a whole grid at once: the search's inner loop."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import zgetrf, zgetrs

from tbmor.analysis.channels import FLOOR, factor_sizes
from tbmor.automatic.sampling.modal import Modes
from tbmor.engines.team import Team, hermitian
from tbmor.systems.functions import MatrixFunction
from tbmor.systems.matrices import Array, times, unstrided
from tbmor.systems.system import BilinearSystem

_MODAL_STATES, _MODAL_POINTS = 32, 150  # from here an eigendecomposition costs less than the LUs
_MODAL_ERROR = 1e-9  # in a channel; a frequency at which it is larger gets its own LU


class Grid:
    """Frequencies, and the values there of the coefficients that all projections share."""

    def __init__(self, omegas: Array) -> None:
        self.omegas = omegas
        self._weights: dict[object, Array] = {}

    def __len__(self) -> int:
        return len(self.omegas)

    def weights(self, F: MatrixFunction) -> Array:
        """A row for each frequency and a column for each term."""
        for t in F:
            if t.coefficient not in self._weights:
                self._weights[t.coefficient] = np.array([t.weight(1j * w) for w in self.omegas])
        return np.column_stack([self._weights[t.coefficient] for t in F])

    def values(self, F: MatrixFunction) -> Array:
        """The stack of F(iω)."""
        return np.tensordot(self.weights(F), np.array([t.matrix for t in F]), 1)

    def apply(
        self, F: MatrixFunction, x: Array, at: Array | slice = slice(None), adjoint: bool = False
    ) -> Array:
        """F(iω) x(ω), or its adjoint times x(ω), for a stack x at the frequencies ``at``."""
        weights, flat = self.weights(F)[at], side_by_side(x)
        weights = weights.conj() if adjoint else weights
        total = sum(
            times(hermitian(t.matrix) if adjoint else t.matrix, flat) * np.repeat(w, x.shape[2])
            for t, w in zip(F, weights.T, strict=True)
        )
        return stacked(np.asarray(total), len(x))


class Sampled:
    """X = K⁻¹B and Z = K⁻ᴴCᴴ at each frequency of a grid, as stacks, and what follows from them.

    A ``team`` shares the frequencies out, but for those that ``known``, the same system on another
    grid, has solved already. ``keep`` holds the LU factors for :meth:`solve`.
    """

    def __init__(
        self,
        system: BilinearSystem,
        grid: Grid,
        team: Team | None = None,
        known: "Sampled | None" = None,
        keep: bool = False,
    ) -> None:
        self.system, self.grid = system, grid
        self.solutions: dict[float, tuple[Array, Array]] = known.solutions if known else {}
        # Found once for all grids, on the first rank; the others know only that they were sought.
        self._modes: list[Modes | None] = known._modes if known else []
        self.B, self.C = grid.values(system.B), grid.values(system.C)
        self._Y: tuple[Array, Array] | None = None
        self._factors: list[tuple[Array, Array]] = []
        weights = grid.weights(system.K)
        transposes = np.array([t.matrix.T for t in system.K], complex)  # so K is in LAPACK's order

        def solve(i: int) -> tuple[Array, Array]:
            lu, pivots, _ = zgetrf(np.tensordot(weights[i], transposes, 1).T, overwrite_a=True)
            if keep:
                self._factors.append((lu, pivots))
            return zgetrs(lu, pivots, self.B[i])[0], zgetrs(lu, pivots, hermitian(self.C[i]), 2)[0]

        new = [i for i, omega in enumerate(grid.omegas) if omega not in self.solutions]
        self._fill_from_modes(new if not keep else [], team or Team())
        new = [i for i in new if grid.omegas[i] not in self.solutions]
        self.solutions.update(zip(grid.omegas[new], (team or Team()).map(solve, new), strict=True))
        X, Z = zip(*(self.solutions[omega] for omega in grid.omegas), strict=True)
        self.X, self.Z = np.array(X), np.array(Z)
        self.G1 = self.C @ self.X + (0 if system.D is None else system.D)

    def _fill_from_modes(self, new: list[int], team: Team) -> None:
        """Solve many frequencies at once, and keep those whose residuals harm no channel."""
        system, grid = self.system, self.grid
        degree = {"first-order": 1, "second-order": 2}.get(system.structure)
        if not degree or system.n < _MODAL_STATES or not new:
            return
        if not self._modes and len(new) < _MODAL_POINTS * degree**3:
            return
        self._modes[:] = self._modes or [None]

        def from_modes() -> dict[float, tuple[Array, Array]]:
            omegas, at = grid.omegas[new], np.array(new)
            B, Ch = self.B[at], hermitian(self.C[at])
            try:
                modes = self._modes[0] or Modes(system, float(np.median(np.abs(omegas))))
            except (np.linalg.LinAlgError, ValueError):
                return {}
            self._modes[0] = modes
            X, Z = modes.solve(omegas, B), modes.solve(omegas, Ch, adjoint=True)
            G, errors = hermitian(Ch) @ X, hermitian(Z) @ (B - grid.apply(system.K, X, at))
            errors = np.maximum(np.abs(errors), np.abs(G - hermitian(Z) @ B))
            good = (errors <= _MODAL_ERROR * np.abs(G)).all(axis=(1, 2))
            return dict(zip(omegas[good], zip(X[good], Z[good], strict=True), strict=True))

        with np.errstate(all="ignore"):
            self.solutions.update(team.first(from_modes))

    @cached_property
    def slopes(self) -> Array:
        """About ω · dG1/dω, from K alone: that is what matters beside poles and zeros."""
        s, total = 1j * self.grid.omegas, np.zeros_like(self.G1)
        for t in self.system.K:
            if (weights := np.array([z * t.weight(z, 1) for z in s])).any():
                product = stacked(times(t.matrix, side_by_side(self.X)), len(s))
                total += weights[:, None, None] * (hermitian(self.Z) @ product)
        return total

    def floors(self, level: float = FLOOR) -> Array:
        """Each channel's level of rounding."""
        stacks = (self.X, self.Z, self.B, hermitian(self.C))
        return level * factor_sizes(
            *(np.nan_to_num(np.linalg.norm(x, axis=1), posinf=0) for x in stacks)
        )

    def on(self, omegas: Array, team: Team) -> "Sampled":
        """The same system on another grid. Collective."""
        return Sampled(self.system, Grid(omegas), team, self)

    def solve(self, rhs: Array, at: Sequence[int] | Array, adjoint: bool = False) -> Array:
        """K⁻¹ rhs or K⁻ᴴ rhs, for a stack at the frequencies ``at``."""
        pairs = zip(at, rhs, strict=True)
        return np.array([zgetrs(*self._factors[i], b, 2 * adjoint)[0] for i, b in pairs])

    def Y(self, at: Array) -> Array:
        """[N_1 X, N_2 X, …] over the inputs that have a bilinear term, at these indices."""
        if self._Y is None or not np.array_equal(self._Y[0], at):
            products = [self.grid.apply(N_j, self.X[at], at) for N_j in self.system.N if N_j]
            self._Y = at, np.concatenate(products, axis=2)
        return self._Y[1]

    def Y_bounds(self, at: Array) -> Array:
        """‖N_j‖ ‖X‖ for each column of Y. Where N_j lies far from an input, Y is X's rounding."""
        X = np.nan_to_num(np.linalg.norm(self.X[at], axis=1), posinf=0)
        sizes = (
            np.abs(self.grid.weights(N_j)[at]) @ [np.linalg.norm(t.matrix, 1) for t in N_j]
            for N_j in self.system.N
            if N_j
        )
        return np.hstack([size[:, None] * X for size in sizes])

    def G2(self, first: Array, second: Array) -> Array:
        """G2 at the frequencies with these indices. Its axes: second, output, first, column."""
        product = hermitian(side_by_side(self.Z[second])) @ side_by_side(self.Y(first))
        return product.reshape(len(second), self.system.p, len(first), -1)

    def G1_floor(self) -> Array:
        """As in :mod:`tbmor.analysis.response`: the level below which G1 is mostly rounding."""
        return FLOOR * peak_norms(hermitian(self.C)) * peak_norms(self.X)

    def G2_floor(self, first: Array, second: Array) -> Array:
        return FLOOR * np.outer(peak_norms(self.Z[second]), self.Y_bounds(first).max(axis=1))


def side_by_side(stack: Array) -> Array:
    return stack.transpose(1, 0, 2).reshape(stack.shape[1], -1)


def stacked(matrix: Array, count: int) -> Array:
    """The inverse of :func:`side_by_side`."""
    return unstrided(matrix.reshape(len(matrix), count, -1).transpose(1, 0, 2))


def peak_norms(stack: Array) -> Array:
    """The norm of the longest column of each matrix."""
    return np.linalg.norm(stack, axis=1).max(axis=1)
