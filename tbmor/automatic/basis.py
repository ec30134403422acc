"""An orthonormal basis that is spread over the ranks, and the system's terms projected onto it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tbmor.analysis.field import Field
from tbmor.automatic.points import SKETCH
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import RANK_TOLERANCE, left_singular, tsqr
from tbmor.engines.workspace import Workspace
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_SPURIOUS = 0.75  # a new direction with this share of its square in the old basis is rounding
_CHUNK_ROWS = 8192  # keeps the temporaries of an update in the cache

# From the projection onto the basis and all new columns, those columns' coordinates, and that
# basis's rows where a field peaks: the orthonormal directions to keep, among the new ones.
Selection = Callable[[BilinearSystem, Array, Array], Array]


class Basis:
    """U starts with the initial states. All methods are collective.

    The terms are projected onto [Θ, U], where Θ is a few random vectors. The rows and columns of
    Θ then sketch the residuals at any point, on small matrices (Balabanov and Nouy, Adv. Comput.
    Math. 45, 2019).
    """

    def __init__(self, space: Workspace, capacity: int, units: Array | None = None) -> None:
        """With this rank's ``units`` of the states, the basis also serves a field."""
        self.space, self.size, self._units = space, 0, units
        dtype = float if space.real else complex
        self._store = np.empty((len(space.rows), SKETCH + capacity), dtype, order="F")
        self._store[:, :SKETCH] = theta = _signs(space.rows).astype(dtype, order="F")
        self._terms = {t: space.project_term(t, theta, theta) for _, t in space.system.terms()}
        if count := len(space.system.initial):
            self.room_for(count)[:] = space.initial_states()
            self.absorb(count)

    @property
    def U(self) -> Array:
        return self._store[:, SKETCH : SKETCH + self.size]

    def field(self) -> Field | None:
        if self._units is None:
            return None
        return Field(self.space.team, self.space.rows, self.U, self._units)

    def model(self, sketched: bool = False) -> BilinearSystem:
        """The projection onto U, or onto [Θ, U]. Its matrices are views."""
        part = slice(0 if sketched else SKETCH, None)

        def cut(label: str, t: Term) -> Array:
            return self._terms[t][slice(None) if label == "C" else part][
                :, slice(None) if label == "B" else part
            ]

        def state(x: Array) -> Array:
            coordinates = self.space.reduced(self.U[:, : len(self.space.system.initial)], x)
            return np.pad(coordinates, (SKETCH * sketched, self.size - len(coordinates)))

        return self.space.system.map(cut, state)

    def room_for(self, count: int) -> Array:
        """The place where the caller puts ``count`` columns before :meth:`absorb`."""
        used = SKETCH + self.size
        if used + count > self._store.shape[1]:  # pages take no memory until they are written
            grown = np.empty((len(self._store), 2 * (used + count)), self._store.dtype, order="F")
            grown[:, : self._store.shape[1]] = self._store
            self._store = grown
        return self._store[:, used : used + count]

    def absorb(self, count: int, select: Selection | None = None) -> None:
        """Add what ``select`` chooses of these columns, whose norms are at most one.

        This is block Gram-Schmidt, twice. The second pass, which removes the rounding that the
        first has magnified, is made on the small matrices, and then on the chosen directions only.
        """
        team, U, new, k = self.space.team, self.U, self.room_for(count), self.size

        def significant(R: Array) -> tuple[Array, Array]:
            Q, sigma = left_singular(R)
            Q = Q[:, : min(self.space.system.n - k, np.count_nonzero(sigma > RANK_TOLERANCE))]
            return Q, hermitian(Q) @ R

        old = team.inner(U, new)
        _update(new, U, old)
        new, fresh = tsqr(team, new, significant)
        overlap = team.inner(U, new)  # new is orthonormal, so this tells how to normalise the rest
        lost, Q = team.first(partial(np.linalg.eigh, hermitian(overlap) @ overlap))
        lengths, Q = np.sqrt(1 - lost[lost < _SPURIOUS]), Q[:, lost < _SPURIOUS]
        self._extend(new)
        rows = field.at(np.unique(field.peaks())) if (field := self.field()) else self.U[:0]
        self._transform(k, S := np.vstack([-overlap, np.eye(len(fresh))]) @ (Q / lengths))
        T = np.eye(len(lengths))
        if select and self.size:
            coordinates = np.vstack([old + overlap @ fresh, hermitian(Q * lengths) @ fresh])
            T = select(self.model(), coordinates, np.hstack([rows[:, :k], rows @ S]))
            self._transform(k, np.pad(T, ((k, 0), (0, 0))))
        _update(new, U, overlap, Q / lengths @ T)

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

    def _transform(self, k: int, S: Array) -> None:
        """Let the projected terms be those of the basis [U[:, :k], U · S]."""
        S, k, self.size = np.pad(S, ((SKETCH, 0), (0, 0))), SKETCH + k, k + S.shape[1]
        for label, t in self.space.system.terms():
            A = self._terms[t]
            A = A if label == "C" else np.vstack([A[:k], hermitian(S) @ A])
            self._terms[t] = A if label == "B" else np.hstack([A[:, :k], A @ S])

    def compress(self, Q: Array) -> None:
        """Keep only U · Q, for orthonormal directions that start with the initial states."""
        self.combine(Q)
        self._transform(0, Q)

    def combine(self, Q: Array) -> Array:
        """Overwrite the basis's leading columns with U · Q, and return them."""
        U = self.U
        for rows in _chunks(len(U)):
            U[rows, : Q.shape[1]] = (Q.T @ U[rows, : len(Q)].T).T
        return U[:, : Q.shape[1]]


def _update(block: Array, U: Array, overlap: Array, Q: Array | None = None) -> None:
    """Overwrite the leading columns of ``block`` with (block − U · overlap) · Q."""
    overlap = overlap if Q is None else overlap @ Q
    for rows in _chunks(len(block) * (U.size > 0 or Q is not None)):
        own = block[rows].T if Q is None else Q.T @ block[rows].T
        own -= overlap.T @ U[rows].T
        block[rows, : len(own)] = own.T


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK_ROWS) for start in range(0, count, _CHUNK_ROWS)]


def _signs(rows: range) -> Array:
    """Pseudo-random ±1 that depend on the global row alone."""
    x = np.arange(rows.start + 1, rows.stop + 1, dtype=np.uint64)
    for _ in range(3):
        x *= np.uint64(0x9E3779B97F4A7C15)
        x ^= x >> np.uint64(31)
    return 1.0 - 2.0 * (x[:, None] >> np.arange(SKETCH, dtype=np.uint64) & np.uint64(1))
