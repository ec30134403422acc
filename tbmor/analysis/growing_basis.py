"""An orthonormal basis that is spread over the ranks, and the system's terms projected onto it."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tbmor.analysis.field import Field
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import RANK_TOLERANCE, left_singular, tsqr
from tbmor.engines.workspace import Workspace
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

SKETCH = 8  # random vectors that estimate the norms of residuals
_SPURIOUS = 0.75  # a new direction with this share of its square in the old basis is rounding
_CHUNK_ROWS = 8192  # keeps the temporaries of an update in the cache

# Chooses which new directions to keep. It is given the projection onto the old basis and all new
# directions, the coordinates there of the columns that are being absorbed, and that basis's rows
# where a field peaks. It returns orthonormal columns with a row for each new direction.
Selection = Callable[[BilinearSystem, Array, Array], Array]


class GrowingBasis:
    """The basis U of a small model that grows, such as the surrogate. All methods are collective.

    It starts with the *pinned* directions, which every reduced model has to keep: the initial
    states, and any other that the caller names.

    The terms are projected onto [Θ, U], where Θ is a few random vectors. The rows and columns of
    Θ then sketch the residuals at any point, on small matrices (Balabanov and Nouy, Adv. Comput.
    Math. 45, 2019).

    Args:
        space: The full model.
        capacity: The columns to reserve memory for. More are possible, at the cost of a copy.
        units: The user's unit of each state on this rank, if the basis is to serve a field.
        further_pinned: This rank's rows of one more state to pin.
        domains: Masks of this rank's rows. If there are any, each column of U lies in one of them.

    Attributes:
        size: The number of columns of U.
        pinned_count: So many of its first columns span the pinned directions.
    """

    def __init__(
        self,
        space: Workspace,
        capacity: int,
        units: Array | None = None,
        further_pinned: Array | None = None,
        domains: Sequence[Array] = (),
    ) -> None:
        self.space = space
        self.size = 0
        self._units = units
        self._domains = domains
        dtype = float if space.real else complex
        theta = _random_signs(space.rows).astype(dtype, order="F")
        self._store = np.empty((len(space.rows), SKETCH + capacity), dtype, order="F")
        self._store[:, :SKETCH] = theta
        self._projected = {t: space.project_term(t, theta, theta) for _, t in space.system.terms()}
        pinned = space.initial_states()
        if further_pinned is not None:
            column = further_pinned[:, None]
            pinned = np.hstack([pinned, column / space.team.norms(column)])
        if pinned.shape[1]:
            self.room_for(pinned.shape[1])[:] = pinned
            self.absorb(pinned.shape[1])
        self.pinned_count = self.size

    @property
    def U(self) -> Array:
        """This rank's rows."""
        return self._store[:, SKETCH : SKETCH + self.size]

    def field(self) -> Field | None:
        """The map from the surrogate's states to the full model's, if that was asked for."""
        if self._units is None:
            return None
        return Field(self.space.team, self.space.rows, self.U, self._units)

    def domain_projectors(self) -> list[Array]:
        """For each domain, the matrix that keeps that part of a state in U's coordinates."""
        return [self.space.team.inner(self.U[rows], self.U[rows]) for rows in self._domains]

    def model(self, sketched: bool = False) -> BilinearSystem:
        """The projection onto U, or if ``sketched`` onto [Θ, U]. Its matrices are views."""
        system = self.space.system
        first = 0 if sketched else SKETCH

        def matrix(label: str, t: Term) -> Array:
            if label == "B":
                return self._projected[t][first:]
            if label == "C":
                return self._projected[t][:, first:]
            return self._projected[t][first:, first:]

        def coordinates(state: Array) -> Array:
            leading = self.space.reduced(self.U[:, : self.pinned_count], state)
            return np.pad(leading, (SKETCH - first, self.size - len(leading)))

        return system.map(matrix, coordinates)

    def room_for(self, count: int) -> Array:
        """The place where the caller puts ``count`` columns before :meth:`absorb`."""
        used = SKETCH + self.size
        height, width = self._store.shape
        if used + count > width:  # pages take no memory until they are written
            grown = np.empty((height, 2 * (used + count)), self._store.dtype, order="F")
            grown[:, :width] = self._store
            self._store = grown
        return self._store[:, used : used + count]

    def absorb(self, count: int, select: Selection | None = None) -> None:
        """Extend U by the columns in :meth:`room_for`, whose norms are at most one.

        Args:
            count: The number of columns.
            select: Chooses the directions to keep. Without it, all are kept.
        """
        old_size = self.size
        self._extend(count, select)
        if self._domains and self.size > old_size:
            self._split_by_domain(old_size)

    def _split_by_domain(self, first: int) -> None:
        """Replace the columns of U from the ``first`` on by their parts in each domain."""
        columns = self.U[:, first:].copy()
        self._change_basis(first, np.zeros((columns.shape[1], 0)))
        for rows in self._domains:
            self.room_for(columns.shape[1])[:] = columns * rows[:, None]
            self._extend(columns.shape[1], None)

    def _extend(self, count: int, select: Selection | None) -> None:
        """This is block Gram-Schmidt, twice (Barlow and Smoktunowicz, Numer. Math. 123, 2013):

            columns = U · first_overlap + Q · R         with an orthonormal Q,
            new     = (Q − U · overlap) · normaliser    with overlap = Uᴴ Q.

        The second pass removes the rounding that the first has magnified. It is made on the small
        projected matrices, and then on the long columns only for the directions that are kept.
        """
        team = self.space.team
        U = self.U
        old_size = self.size
        columns = self.room_for(count)

        first_overlap = team.inner(U, columns)
        _subtract(columns, U, first_overlap)
        Q, R = tsqr(team, columns, self._significant_directions)

        overlap = team.inner(U, Q)
        rotation, lengths = team.first(partial(_directions_beside, overlap))
        normaliser = rotation / lengths
        to_new = np.vstack([-overlap @ normaliser, normaliser])  # from [U, Q]
        self._project_onto_further(Q)
        peak_rows = self._rows_at_peaks()
        self._change_basis(old_size, to_new)

        if select is not None and self.size:
            along_new = hermitian(rotation * lengths) @ R
            coordinates = np.vstack([first_overlap + overlap @ R, along_new])
            peak_rows = np.hstack([peak_rows[:, :old_size], peak_rows @ to_new])
            chosen = select(self.model(), coordinates, peak_rows)
            self._change_basis(old_size, chosen)
            normaliser = normaliser @ chosen
        _multiply(Q, normaliser)
        _subtract(Q[:, : normaliser.shape[1]], U, overlap @ normaliser)

    def keep_only(self, Q: Array) -> None:
        """Keep only U · Q, for orthonormal directions that start with the pinned ones."""
        _multiply(self.U[:, : len(Q)], Q)
        self._projected = {t: A.copy() for t, A in self._projected.items()}
        self._change_basis(0, Q)

    def combine(self, Q: Array) -> Array:
        """Overwrite the leading columns of U with U · Q, and return them. The projected terms do
        not follow, so this is the last use of the basis.
        """
        _multiply(self.U[:, : len(Q)], Q)
        return self.U[:, : Q.shape[1]]

    def _significant_directions(self, R: Array) -> tuple[Array, Array]:
        """The directions in which a triangular factor is more than rounding, and R in them."""
        directions, sizes = left_singular(R)
        rank = min(np.count_nonzero(sizes > RANK_TOLERANCE), self.space.system.n - self.size)
        directions = directions[:, :rank]
        return directions, hermitian(directions) @ R

    def _rows_at_peaks(self) -> Array:
        """The rows of the field's map at which its columns are largest; none without a field."""
        field = self.field()
        if field is None:
            return self.U[:0]
        return field.at(np.unique(field.peaks()))

    def _project_onto_further(self, further: Array) -> None:
        """Count these columns, which lie right behind U, as part of it."""
        space = self.space
        before = self._store[:, : SKETCH + self.size]
        self.size += further.shape[1]
        after = self._store[:, : SKETCH + self.size]
        for label, t in space.system.terms():
            known = self._projected[t]
            if label == "B":
                self._projected[t] = np.vstack([known, space.project_term(t, further, further)])
            elif label == "C":
                self._projected[t] = np.hstack([known, space.project_term(t, further, further)])
            else:
                columns = space.operator(t).project(after, further)
                if space.real and t in space.traits.symmetric:
                    rows = columns[: len(known)].T
                else:
                    rows = hermitian(space.operator(t).project(before, further, adjoint=True))
                self._projected[t] = _bordered(known, rows, columns)

    def _change_basis(self, unchanged: int, S: Array) -> None:
        """Let the projected terms be those of another basis, without touching U itself.

        That basis has the first ``unchanged`` columns of U, and then the last columns of U times S:
        as many of them as S has rows. This overwrites the projected matrices, so no surrogate may
        still hold views of them.
        """
        kept = SKETCH + unchanged
        first = SKETCH + self.size - len(S)
        self.size = unchanged + S.shape[1]
        end = SKETCH + self.size
        for label, t in self.space.system.terms():
            A = self._projected[t]
            if label != "C":
                A[kept:end] = hermitian(S) @ A[first:]
                A = A[:end]
            if label != "B":
                A[:, kept:end] = A[:, first:] @ S
                A = A[:, :end]
            self._projected[t] = A


def _bordered(matrix: Array, rows: Array, columns: Array) -> Array:
    """A new square matrix, with further rows below this one and further columns beside both."""
    size = len(matrix)
    result = np.empty((len(columns), len(columns)), np.result_type(matrix, columns))
    result[:size, :size] = matrix
    result[size:, :size] = rows
    result[:, size:] = columns
    return result


def _directions_beside(overlap: Array) -> tuple[Array, Array]:
    """For orthonormal U and Q with overlap = Uᴴ Q: the rotation that makes the columns of
    Q − U · overlap orthogonal, and their lengths then. Those that are only rounding are left out.
    """
    lost, rotation = np.linalg.eigh(hermitian(overlap) @ overlap)
    genuine = lost < _SPURIOUS
    return rotation[:, genuine], np.sqrt(1 - lost[genuine])


def _subtract(block: Array, U: Array, overlap: Array) -> None:
    """block −= U · overlap. The transposes keep the products in the block's order in memory."""
    if overlap.size:
        for rows in _chunks(len(block)):
            block[rows] -= (overlap.T @ U[rows].T).T


def _multiply(block: Array, Q: Array) -> None:
    """Overwrite the leading columns of the block with block · Q."""
    for rows in _chunks(len(block)):
        block[rows, : Q.shape[1]] = (Q.T @ block[rows].T).T


def _chunks(height: int) -> list[slice]:
    return [slice(start, start + _CHUNK_ROWS) for start in range(0, height, _CHUNK_ROWS)]


def _random_signs(rows: range) -> Array:
    """These rows of Θ: entries ±1 from a hash of the row's number, so on any ranks the same."""
    hashed = np.arange(rows.start + 1, rows.stop + 1, dtype=np.uint64)
    for _ in range(3):
        hashed *= np.uint64(0x9E3779B97F4A7C15)
        hashed ^= hashed >> np.uint64(31)
    bits = (hashed[:, None] >> np.arange(SKETCH, dtype=np.uint64)) & np.uint64(1)
    return 1.0 - 2.0 * bits
