"""Direct solves with a linear combination of fixed matrices, behind a residual check."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from tbmor.engines.operator import panels, row_sums, zero_block
from tbmor.engines.team import Team
from tbmor.errors import SingularError
from tbmor.systems.matrices import Array, Stored

_BACKWARD_ERROR = 1e-13  # a solve is accepted below this, and refined or redone above it
_NO_DIGITS = 1e-2  # a backward stable solve with this relative residual means a singular matrix
_REFINEMENTS = 2  # exact factors that need more are unstable
_DIRECTIONS = 8  # that a preconditioned iteration keeps; each takes two copies of the block
_BLOCK_ENTRIES = 2**24  # on a rank, solved at a time: a solve takes several copies of them


class Solver(ABC):
    """Factors Σ weights[i] · blocks[i] for one set of weights after another. Collective.

    ``blocks`` are this rank's rows. ``symmetric`` promises that each matrix equals its transpose.
    """

    refinements = _REFINEMENTS  # more, for factors that are only approximate

    def __init__(self, team: Team, blocks: Sequence[Stored], symmetric: bool) -> None:
        self.team, self.symmetric = team, symmetric
        self.weights: tuple[complex, ...] | None = None
        self.analyses = self.factorisations = self.iterations = self.fallbacks = 0
        self.largest_backward_error = 0.0
        self._real_blocks = not team.any(any(block.dtype.kind == "c" for block in blocks))
        self.real = False  # whether the matrix that is held is
        self._height = max(blocks[0].shape[1] // team.size, 1)
        self._affordable = np.inf  # entries of a block, where memory is short
        self._row_sums = np.array([row_sums(block) for block in blocks])

    @property
    def backward_error(self) -> float:
        return _BACKWARD_ERROR

    def factor(self, weights: Sequence[complex], where: str) -> None:
        """Factor the combination unless that is the one held. ``where`` names it in errors."""
        if tuple(weights) == self.weights:
            return
        self.weights, self._where = tuple(weights), where
        self.real = self._is_real(weights)
        self._assemble(self.weights)
        while not self._factor():
            if not self._take_more_care():
                raise self._singular()
        self.factorisations += 1

    def _is_real(self, weights: Sequence[complex]) -> bool:
        return self._real_blocks and not any(w.imag for w in weights)

    def solve(self, rhs: Array, transpose: bool = False, start: Array | None = None) -> Array:
        """Solve with the matrix or its plain transpose, for a block of right-hand sides.

        A real matrix and a real block give a real answer, at less cost. An iteration sets out
        from ``start``, which it overwrites.
        """
        if self.real and np.iscomplexobj(rhs) and not self.team.any(rhs.imag.any()):
            return self.solve(rhs.real, transpose, start).astype(complex)
        dtype = float if self.real and np.isrealobj(rhs) else complex
        if len(parts := self._panels(0, rhs.shape[1], rhs.shape[1] * self._height)) > 1:
            x = zero_block(rhs.shape, dtype)
            for part in parts:
                x[:, part] = self.solve(
                    rhs[:, part], transpose, None if start is None else start[:, part]
                )
            return x
        sizes = self._peaks(rhs)
        live = sizes >= np.finfo(float).tiny
        if not live.all():
            x = zero_block(rhs.shape, dtype)
            if live.any():
                x[:, live] = self.solve(
                    rhs[:, live], transpose, None if start is None else start[:, live]
                )
            return x
        b = np.asfortranarray(rhs * (1 / sizes), dtype=dtype)
        if start is not None:
            start = np.asfortranarray(start if dtype is complex else start.real, dtype)
            start /= sizes
        with np.errstate(all="ignore"):
            while (solution := self._refined(b, transpose and not self.symmetric, start)) is None:
                if not (self._take_more_care() and self._factor()):
                    raise self._singular()
        solution *= sizes
        return solution

    def solve_both_sides(self, loads: Array, k: int, start: Array | None = None) -> Array:
        """K⁻¹ times the first k loads and K⁻ᴴ times the others, at once if K is symmetric.

        ``loads`` and ``start`` are overwritten.
        """
        for block in (loads, start):
            if block is not None and np.iscomplexobj(block):
                block.imag[:, k:] *= -1
        x, total = loads if self.real else loads.astype(complex, copy=False), loads.shape[1]
        for first, stop in [(0, total)] if self.symmetric else [(0, k), (k, total)]:
            for part in self._panels(first, stop, _BLOCK_ENTRIES):
                x[:, part] = self.solve(
                    x[:, part], first >= k, None if start is None else start[:, part]
                )
        if np.iscomplexobj(x):
            x.imag[:, k:] *= -1
        return x

    def _panels(self, first: int, stop: int, entries: int) -> list[slice]:
        """Runs of columns with at most so many entries on a rank, or fewer if memory is short."""
        return panels(first, stop, self._height, int(min(entries, self._affordable)))

    def estimate(self, rhs: Array) -> Array:
        """One substitution, unchecked: for a caller that checks residuals of its own."""
        return self._substitute(np.asfortranarray(rhs, None if self.real else complex), False)

    def _refined(self, b: Array, transpose: bool, start: Array | None) -> Array | None:
        """The solution for columns b of size one, or None if the factors cannot give it."""
        scale = np.abs(np.array(self.weights)) @ self._row_sums
        if transpose:
            scale = np.full_like(scale, self._peaks(scale[:, None])[0])
        x = self._substitute(b, transpose, start)
        earlier: list[tuple[Array, Array]] = []
        for step in range(self.refinements + 1):
            residual = self._multiply(x, transpose)
            residual -= b
            error = (self._peaks(residual, scale) / self._peaks(x)).max()  # each row on its scale
            if error <= self.backward_error:
                self.largest_backward_error = max(self.largest_backward_error, float(error))
                return x if self._peaks(residual).max() <= _NO_DIGITS else None
            if step == self.refinements or not np.isfinite(error):
                break
            correction = self._substitute(np.asfortranarray(residual), transpose)
            if self.refinements > _REFINEMENTS:
                correction = self._accelerated(correction, residual, earlier, transpose)
            x -= correction
        return None

    def _accelerated(
        self, z: Array, residual: Array, earlier: list[tuple[Array, Array]], transpose: bool
    ) -> Array:
        """A step of the conjugate residual method for each column, with the factors as its
        preconditioner. ``earlier`` holds the last directions and their orthonormal images.
        """

        def dots(left: Array, right: Array) -> Array:
            return self.team.sum((left.conj() * right).sum(axis=0))

        image = self._multiply(z, transpose)
        for direction, other in earlier:
            overlap = dots(other, image)
            z, image = z - overlap * direction, image - overlap * other
        lengths = self.team.norms(image).clip(1e-300)
        z, image = z / lengths, image / lengths
        earlier[:] = [*earlier[-_DIRECTIONS:], (z, image)]
        return z * dots(image, residual)

    def _peaks(self, block: Array, scale: Array | None = None) -> Array:
        moduli = (np.abs(x) if scale is None else np.abs(x) / scale for x in block.T)
        peaks = np.array([x.max(initial=0) for x in moduli])
        peaks[np.isnan(peaks)] = np.inf  # MPI's maximum may drop a NaN
        return self.team.max(peaks)

    def _singular(self) -> SingularError:
        self.weights = None
        return SingularError(self._where)

    def _take_more_care(self) -> bool:
        """Switch to slower and safer settings, or return False if there are none."""
        return False

    def footprint(self) -> float:
        """The bytes that the factors take on the fullest rank, where that is known."""
        return 0.0

    @abstractmethod
    def _assemble(self, weights: Sequence[complex]) -> None: ...

    @abstractmethod
    def _factor(self) -> bool:
        """Factor the assembled matrix. Return False on meeting a zero pivot."""

    @abstractmethod
    def _substitute(self, b: Array, transpose: bool, start: Array | None = None) -> Array:
        """May overwrite ``start``."""

    @abstractmethod
    def _multiply(self, x: Array, transpose: bool) -> Array: ...

    @abstractmethod
    def close(self) -> None:
        """Free the factors. Collective."""
