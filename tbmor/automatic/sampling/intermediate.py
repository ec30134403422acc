"""The intermediate model: a projection onto all that the large solves have found.

Its basis U holds K⁻¹B and K⁻ᴴCᴴ at each sampled frequency. By Theorems 1 and 3 it matches G1
with its derivative there, and G2 at every pair of those frequencies.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg as la

from tbmor.engines.serial import SerialWorkspace
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import left_singular, tsqr
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

SKETCH = 8  # random vectors that estimate the norms of residuals
_NEGLIGIBLE = 1e-13  # the part of a unit column that may be left out of the basis
_SPURIOUS = 0.75  # a new direction with this share of its square in the old basis is rounding
_CHUNK_ROWS = 8192  # keeps the temporaries of an update in the cache


class Intermediate:
    """The basis, and every term projected onto it as it grows. All methods are collective.

    The terms are projected onto [Θ, U], where Θ is a few random vectors. The rows and columns of
    Θ then sketch the residuals, on small matrices, at any frequency.
    """

    def __init__(self, space: Workspace, capacity: int) -> None:
        self.space, self.size = space, 0
        dtype = float if space.real else complex
        self._store = np.empty((len(space.rows), SKETCH + capacity), dtype, order="F")
        self._store[:, :SKETCH] = _signs(space.rows)
        self._snapshots = np.zeros((0, 0), dtype)  # all columns tried, in U's coordinates
        theta = self._store[:, :SKETCH]
        self._terms = {t: space.project_term(t, theta, theta) for _, t in space.system.terms()}
        if count := len(space.system.initial):
            self.room_for(count)[:] = space.initial_states()
            self.absorb(count)
        self._pinned = self.size  # the leading columns, which span the initial states and stay

    @property
    def U(self) -> Array:
        return self._store[:, SKETCH : SKETCH + self.size]

    def model(self, sketched: bool = False) -> BilinearSystem:
        """The projection onto U, or onto [Θ, U]."""
        part = slice(0 if sketched else SKETCH, None)

        def cut(label: str, t: Term) -> Array:
            rows = slice(None) if label == "C" else part
            columns = slice(None) if label == "B" else part
            return np.ascontiguousarray(self._terms[t][rows, columns])

        basis = self._store[:, : SKETCH + self.size][:, part]
        return self.space.system.map(cut, partial(self.space.reduced, basis))

    def guess(self, solve: Callable[[Workspace, int], Array], i: int) -> Array | None:
        """What ``solve`` makes of task i on the intermediate model, as full states."""
        if not self.size:
            return None
        small = SerialWorkspace(self.model())
        small.real = self.space.real
        try:
            return (self.space.team.first(lambda: solve(small, i)).T @ self.U.T).T
        except SingularError:
            return None

    def room_for(self, count: int) -> Array:
        """The place where the caller puts ``count`` columns before :meth:`absorb`."""
        used = SKETCH + self.size
        if used + count > self._store.shape[1]:  # pages take no memory until they are written
            grown = np.empty((len(self._store), 2 * (used + count)), self._store.dtype, order="F")
            grown[:, :used] = self._store[:, :used]
            self._store = grown
        return self._store[:, used : used + count]

    def absorb(self, count: int) -> None:
        """Add what is new in these columns, whose norms are at most one."""
        team, U, new = self.space.team, self.U, self.room_for(count)
        room = self.space.system.n - self.size

        def significant(R: Array) -> tuple[Array, Array]:
            Q, sigma = left_singular(R)
            Q = Q[:, : min(room, np.count_nonzero(sigma > _NEGLIGIBLE))]
            return Q, hermitian(Q) @ R

        # Block Gram-Schmidt, twice: the second pass removes the rounding that the first magnifies.
        old = team.inner(U, new)
        _update(new, U, old)
        new, fresh = tsqr(team, new, significant)
        if self.size and len(fresh):
            # Now new is orthonormal, so its overlap with U alone tells how to normalise the rest.
            overlap = team.inner(U, new)
            lost, Q = team.first(lambda: np.linalg.eigh(hermitian(overlap) @ overlap))
            lengths, Q = np.sqrt(1 - lost[lost < _SPURIOUS]), Q[:, lost < _SPURIOUS]
            _update(new, U, overlap, Q / lengths)
            old += overlap @ fresh
            new, fresh = new[:, : len(lengths)], hermitian(Q * lengths) @ fresh
        earlier = np.pad(self._snapshots, ((0, len(fresh)), (0, 0)))
        self._snapshots = np.hstack([earlier, np.vstack([old, fresh])])
        self._extend(new)

    def _extend(self, new: Array) -> None:
        space, used = self.space, SKETCH + self.size
        self.size += new.shape[1]
        basis = self._store[:, : SKETCH + self.size]
        for label, t in space.system.terms():
            if label in "BC":
                part = space.project_term(t, new, new)
                self._terms[t] = np.concatenate([self._terms[t], part], axis=int(label == "C"))
                continue
            columns = space.operator(t).project(basis, new)
            if space.real and t in space.traits.symmetric:
                rows = columns[:used].T
            else:
                rows = hermitian(space.operator(t).project(basis[:, :used], new, adjoint=True))
            self._terms[t] = np.hstack([np.vstack([self._terms[t], rows]), columns])

    def leading(self, size: int) -> Array:
        """The ``size`` directions in U that best represent the columns tried."""
        k = self._pinned
        rest = self.space.team.first(lambda: left_singular(self._snapshots[k:])[0])
        return la.block_diag(np.eye(k), rest)[:, : max(size, k)]

    def compress(self, Q: Array) -> None:
        """Keep only U · Q, for orthonormal directions that start with the initial states."""
        if Q.shape[1] >= self.size:
            return
        self.combine(Q)
        self._snapshots, self.size = hermitian(Q) @ self._snapshots, Q.shape[1]
        extended = la.block_diag(np.eye(SKETCH), Q)
        for label, t in self.space.system.terms():
            matrix = self._terms[t] if label == "C" else hermitian(extended) @ self._terms[t]
            self._terms[t] = matrix if label == "B" else matrix @ extended

    def combine(self, Q: Array) -> Array:
        """Overwrite the basis's leading columns with U · Q, and return them."""
        U = self.U
        for rows in _chunks(len(U)):
            U[rows, : Q.shape[1]] = (Q.T @ U[rows, : len(Q)].T).T
        return U[:, : Q.shape[1]]


def _update(block: Array, U: Array, overlap: Array, Q: Array | None = None) -> None:
    """Overwrite the leading columns of ``block`` with (block − U · overlap) · Q."""
    for rows in _chunks(len(block)):
        rest = block[rows].T - overlap.T @ U[rows].T
        rest = rest if Q is None else Q.T @ rest
        block[rows, : len(rest)] = rest.T


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK_ROWS) for start in range(0, count, _CHUNK_ROWS)]


def _signs(rows: range) -> Array:
    """Pseudo-random ±1 that depend on the global row alone."""
    x = np.arange(rows.start + 1, rows.stop + 1, dtype=np.uint64)
    for _ in range(3):
        x *= np.uint64(0x9E3779B97F4A7C15)
        x ^= x >> np.uint64(31)
    return 1.0 - 2.0 * (x[:, None] >> np.arange(SKETCH, dtype=np.uint64) & np.uint64(1))
