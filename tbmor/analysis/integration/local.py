"""The operators of a small model, which every rank holds whole: dense, or sparse."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp
from cachetools import LRUCache
from scipy.sparse.linalg import splu

from tbmor.analysis.integration import dense as lapack
from tbmor.analysis.integration.dense import Solve
from tbmor.analysis.integration.operators import (
    SINGULAR_STEP,
    Factored,
    Forms,
    Rows,
    Sum,
    rows_by_weights,
)
from tbmor.engines.pattern import Pattern
from tbmor.engines.team import Team
from tbmor.engines.workspace import Tally
from tbmor.errors import SingularError
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, dense
from tbmor.systems.system import BilinearSystem

_SYMMETRIC = 1e-14  # of the largest entry: the rounding of a one-sided projection
_WORTH_CHOLESKY = 30  # states; below, a factorisation costs less than the Python around it
_SPARSE_ENTRY_BYTES = 24  # of SuperLU's factors, with its indices and its work space
_ONE = np.ones(1).tobytes()  # the usual weight of a single term

Factors = tuple[Solve, float]  # with their size in bytes


class Local:
    """A small model on this rank alone. It keeps the factors that it has used last.

    Args:
        system: With its matrices in memory. They are used as sparse ones if all of K's are.
        cache_bytes: For factors. Without any, only those of the last weights are kept.
        tally: Counts the factorisations.
    """

    def __init__(
        self, system: BilinearSystem, cache_bytes: float = 0.0, tally: Tally | None = None
    ) -> None:
        self.system = system
        self.team = Team()
        self.cache_bytes = cache_bytes
        self._tally = tally or Tally()
        self.sparse = all(sp.issparse(t.matrix) for t in system.K)
        self._factorings: dict[tuple[Term, ...], _Factoring] = {}
        # For callers that make whole segments of time into matrices; each tells its ``nbytes``.
        self.maps: LRUCache = LRUCache(cache_bytes, lambda kept: kept.nbytes)

    def sharing_factors(self, system: BilinearSystem) -> "Local":
        """For the same model with other outputs."""
        if system is self.system:
            return self
        other = Local(system, self.cache_bytes, self._tally)
        other._factorings = self._factorings
        return other

    def own(self, state: Array) -> Array:
        return state

    def sum_of(self, terms: Sequence[Term]) -> Sum:
        if self.sparse and terms[0].matrix.shape == (self.system.n, self.system.n):
            return _SparseSum(terms)
        return _DenseTerm(terms[0]) if len(terms) == 1 else _DenseSum(terms)

    def factoring(self, terms: Sequence[Term]) -> Callable[[Array], Factored]:
        """All who ask for the same terms share their factors."""
        key = tuple(terms)
        if key not in self._factorings:
            factors = _SparseFactors(terms) if self.sparse else _DenseFactors(terms)
            self._factorings[key] = _Factoring(factors, self.cache_bytes, self._tally)
        return self._factorings[key].factored

    def peak(self, x: Array) -> float:
        return abs(x).max()


class _DenseTerm:
    """A sum of one term, which is the usual case, without the work of a sum."""

    def __init__(self, term: Term) -> None:
        self._matrix = dense(term.matrix)
        self._transpose = np.ascontiguousarray(self._matrix.T)

    def times(self, weights: Array, x: Array) -> Array:
        product = x.dot(self._transpose)
        if weights.tobytes() == _ONE:  # multiplying by it would cost as much as the product
            return product
        return product * weights

    def transposed_times(self, weights: Array, x: Array) -> Array:
        return x.dot(self._transpose.T) * weights

    def forms(self, mu: Array) -> Forms:
        left = mu.reshape(-1, mu.shape[2]).dot(self._transpose.T)
        return partial(_forms, left.reshape(*mu.shape[:2], 1, -1))


class _DenseSum:
    """The terms lie side by side, so that one product serves them all."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._count = len(terms)
        self._matrices = np.hstack([dense(t.matrix) for t in terms])

    def times(self, weights: Array, x: Array) -> Array:
        if len(weights) == 1 and len(x) > self._count:  # then the sum is worth forming
            each = self._matrices.reshape(len(self._matrices), self._count, -1)
            return x.dot((weights @ each)[:, 0].T)
        return self._term_by_term(weights, x)

    def _term_by_term(self, weights: Array, x: Array) -> Array:
        weighted = weights[:, :, None] * x[:, None, :]
        return self._right(weighted.reshape(len(x), -1))

    def transposed_times(self, weights: Array, x: Array) -> Array:
        each = self._left(x).reshape(len(x), self._count, -1)
        return (weights[:, None, :] @ each)[:, 0]

    def forms(self, mu: Array) -> Forms:
        left = self._left(mu.reshape(-1, mu.shape[2]))
        return partial(_forms, left.reshape(*mu.shape[:2], self._count, -1))

    def _left(self, x: Array) -> Array:
        return x.dot(self._matrices)

    def _right(self, x: Array) -> Array:
        return x.dot(self._matrices.T)


class _SparseSum(_DenseSum):
    def __init__(self, terms: Sequence[Term]) -> None:
        self._count = len(terms)
        self._matrices = sp.hstack([sp.csr_matrix(t.matrix) for t in terms], "csr")
        self._transposes = self._matrices.T

    def times(self, weights: Array, x: Array) -> Array:
        return self._term_by_term(weights, x)

    def _left(self, x: Array) -> Array:
        return (self._transposes @ x.T).T

    def _right(self, x: Array) -> Array:
        return (self._matrices @ x.T).T


def _forms(left: Array, x: Array, rows: Rows) -> Array:
    """``left`` holds μᵀ · term by stage, signal and term."""
    return (left[:, rows] @ x[..., None])[..., 0].sum(axis=0)


class _DenseFactors:
    """Factors a sum of dense terms."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._stack = lapack.transposes(terms)
        self._flat = self._stack.reshape(len(terms), -1)
        self._shape = self._stack.shape[1:]
        self._try_cholesky = self._shape[0] > _WORTH_CHOLESKY and all(
            np.isrealobj(A) and abs(A - A.T).max() <= _SYMMETRIC * abs(A).max() for A in self._stack
        )

    def one(self, weights: Array, matrix: Array | None = None) -> Factors:
        """Factor the sum of the terms with these weights.

        A caller that has formed this sum may pass it as ``matrix``, which is then overwritten.
        """
        if matrix is None:
            matrix = weights.dot(self._flat).reshape(self._shape)
        if self._try_cholesky and matrix.dtype.kind != "c":
            definite = lapack.by_cholesky(matrix)
            if definite:
                return definite, matrix.nbytes
            self._try_cholesky = False
            return self.one(weights)
        solve, regular = lapack.by_lu(matrix)
        if not regular:
            raise SingularError(SINGULAR_STEP)
        return solve, matrix.nbytes

    def several(self, weights: Array) -> list[Factors]:
        """For each row of weights. One product assembles all their matrices."""
        return list(map(self.one, weights, lapack.assembled(self._stack, weights)))


class _SparseFactors:
    """Factors a sum of sparse terms by SuperLU."""

    def __init__(self, terms: Sequence[Term]) -> None:
        # The rows of the transposes are the columns that SuperLU wants.
        self._pattern = Pattern([sp.csr_matrix(t.matrix.T) for t in terms])
        self._real = all(t.matrix.dtype.kind != "c" for t in terms)

    def one(self, weights: Array) -> Factors:
        real = self._real and np.isrealobj(weights)
        matrix = self._pattern.matrix(self._pattern.values(weights.ravel().tolist(), real)).T
        try:
            lu = splu(matrix, "MMD_AT_PLUS_A", 0.1, options={"SymmetricMode": True})
        except RuntimeError:
            raise SingularError(SINGULAR_STEP) from None

        def solve(b: Array, transpose: bool) -> Array:
            if real and np.iscomplexobj(b):
                return lapack.in_parts(solve, b, transpose)
            return lu.solve(b.T, "T" if transpose else "N").T

        return solve, _SPARSE_ENTRY_BYTES * lu.nnz

    def several(self, weights: Array) -> list[Factors]:
        return list(map(self.one, weights))


class _Factoring:
    """Gives each row of weights its factors: those that are kept, or new ones."""

    def __init__(
        self, factors: _DenseFactors | _SparseFactors, cache_bytes: float, tally: Tally
    ) -> None:
        self._factors = factors
        self._cache_bytes = cache_bytes
        self._tally = tally
        self._kept: LRUCache[bytes, Factors] = LRUCache(cache_bytes, lambda factors: factors[1])
        self._last: tuple[bytes, Factored] | None = None

    def factored(self, weights: Array) -> Factored:
        key = weights.tobytes()
        if self._last is not None and self._last[0] == key:
            return self._last[1]
        if self._cache_bytes or len(weights) > 1:
            factored = self._through_cache(weights)
        else:
            factored = _OneMatrix(self._factors.one(weights)[0])
            self._tally.factorisations += 1
        self._last = key, factored
        return factored

    def _through_cache(self, weights: Array) -> Factored:
        groups = rows_by_weights(weights)
        found = {key: self._kept[key] for key in groups if key in self._kept}
        missing = [key for key in groups if key not in found]
        if missing:
            new = self._factors.several(weights[[groups[key][0] for key in missing]])
            self._tally.factorisations += len(missing)
            for key, factors in zip(missing, new, strict=True):
                found[key] = factors
                if factors[1] <= self._cache_bytes:
                    self._kept[key] = factors
        solves = [found[key][0] for key in groups]
        if len(solves) == 1:
            return _OneMatrix(solves[0])
        return _SeveralMatrices(solves, list(groups.values()))


class _OneMatrix:
    def __init__(self, solve: Solve) -> None:
        self._solve = solve

    def solve(self, b: Array, near: Array | None = None) -> Array:
        return self._solve(b, False)

    def solve_transposed(self, b: Array) -> Array:
        return self._solve(b, True)


class _SeveralMatrices:
    """The signals are sorted by their matrices, so that each matrix solves one block."""

    def __init__(self, solves: list[Solve], rows: list[list[int]]) -> None:
        self._order = np.concatenate(rows)
        self._back = np.argsort(self._order)
        ends = np.cumsum([len(own) for own in rows]).tolist()
        self._blocks = list(zip(solves, [0, *ends[:-1]], ends, strict=True))

    def solve(self, b: Array, near: Array | None = None) -> Array:
        return self._solve(b, transpose=False)

    def solve_transposed(self, b: Array) -> Array:
        return self._solve(b, transpose=True)

    def _solve(self, b: Array, transpose: bool) -> Array:
        b = b[self._order]
        blocks = [solve(b[start:stop], transpose) for solve, start, stop in self._blocks]
        return np.concatenate(blocks)[self._back]
