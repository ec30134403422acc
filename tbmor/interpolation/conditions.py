"""Checking a reduced model against every condition that the theorems promise.

Each condition is a product of a left column, a term and a right column. Those of the full model
therefore need no further solve, and the same code evaluates those of the reduced model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np

from tbmor.engines.serial import SerialEngine
from tbmor.engines.team import hermitian
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.interpolation.chains import Walk
from tbmor.interpolation.columns import Columns, collect_columns, column_norms, join
from tbmor.systems.coefficients import format_number
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array, dense
from tbmor.systems.system import BilinearSystem

TOLERANCE = 1e-6  # a larger mismatch counts as a lost condition
_FLOOR = 1e-6  # a value this far below the product of its factors' norms is mostly rounding


class Value(NamedTuple):
    """Conditions of one kind at one point: a column of ``values`` and a size for each."""

    kind: str
    level: int
    point: complex
    values: Array
    bounds: Array


@dataclass(frozen=True)
class Check:
    """How well the conditions hold. A mismatch is relative to the full model's value."""

    count: int
    lost: int
    largest_mismatch: float
    worst: str
    condition_number: float  # the largest of the reduced K(σ)


class Conditions:
    """The values that a system gives to the conditions of some walks. Collective."""

    def __init__(self, space: Workspace, walks: Sequence[Walk], columns: Columns) -> None:
        self._space, self._walks, self._columns = space, walks, columns
        self._norms = [column_norms(space.team, side, space.real) for side in columns]
        self._slices: dict[Walk, list[list[slice]]] = {}
        self._products: dict[Term, Array] = {}
        ends = [0, 0]
        for walk in walks:
            self._slices[walk] = [[] for _ in walk.points]
            for level, (width, top) in enumerate(zip(walk.widths, walk.derivatives, strict=True)):
                for _ in range(top + 1):
                    ends[walk.left] += width
                    self._slices[walk][level].append(
                        slice(ends[walk.left] - width, ends[walk.left])
                    )
        self.values = [value for walk in walks for value in self._of_walk(walk)]
        del self._space, self._columns

    def check(self, rom: BilinearSystem) -> Check:
        """Compare these values with those of a reduced model."""
        points = {s for walk in self._walks for s in walk.points}
        condition_number = max(float(np.linalg.cond(dense(rom.K(s)))) for s in points)
        count = sum(len(value.bounds) for value in self.values)
        with SerialEngine(rom) as engine:
            try:
                reduced = Conditions(
                    engine.space, self._walks, collect_columns(engine, self._walks)
                )
            except SingularError as error:
                worst = "the reduced " + str(error).split(";")[0]
                return Check(count, count, np.inf, worst, condition_number)
        mismatches = []
        for full, small in zip(self.values, reduced.values, strict=True):
            size = np.maximum(np.abs(full.values).max(axis=0), _FLOOR * full.bounds)
            gap = np.abs(full.values - small.values).max(axis=0)
            mismatches.append(np.divide(gap, size, out=np.zeros_like(gap), where=size > 1e-290))
        peaks = [mismatch.max() for mismatch in mismatches]
        largest, value = max(peaks), self.values[np.argmax(peaks)]
        lost = sum(int((mismatch > TOLERANCE).sum()) for mismatch in mismatches)
        worst = f"{value.kind}, level {value.level + 1}, at s = {format_number(value.point)}"
        return Check(count, lost, float(largest), worst, condition_number)

    def _of_walk(self, walk: Walk) -> Iterator[Value]:
        system = self._space.system
        two_sided = self._columns.left.shape[1] > 0
        for level, (s, x) in enumerate(zip(walk.points, self._slices[walk], strict=True)):
            for order in range(len(x)):
                if walk.left:  # Theorems 1(b) and 2(b)
                    yield Value("left", level, s, *self._leibniz(system.B, s, x, order, left=True))
                    continue
                yield Value("right", level, s, *self._leibniz(system.C, s, x, order))
                if two_sided and not system.linear:  # Theorems 1(c) and 2(c), for every z
                    parts = [self._leibniz(N_j, s, x, order) for N_j in system.N if N_j]
                    values = np.array([values.ravel() for values, _ in parts])
                    bounds = np.outer(self._norms[True], np.max([b for _, b in parts], axis=0))
                    yield Value("mixed", level, s, values, bounds.ravel())
        for other in () if walk.left else self._walks:
            if other.left and other.points[::-1] == walk.points and other.chain.mirrors(walk.chain):
                yield from self._gradient(walk, other)

    def _gradient(self, right: Walk, left: Walk) -> Iterator[Value]:
        """Theorem 3: one more derivative in each point. Those in the scalings are mixed values.

        At one level the value is a(s) x(s), with K x = r and yᴴ = a K⁻¹. Its derivative of order
        L = ℓ + 1 is  Σ binom(L, i) (a⁽ⁱ⁾ − yᴴ K⁽ⁱ⁾) x⁽ᴸ⁻ⁱ⁾ + yᴴ r⁽ᴸ⁾  over i ≥ 1, and so needs no
        column beyond those at hand.
        """
        system, rows = self._space.system, self._slices[left][::-1]
        for level, (s, x) in enumerate(zip(right.points, self._slices[right], strict=True)):
            y, L = rows[level][0], len(x)
            through_K, bounds = self._leibniz(system.K, s, x, L, start=1)
            if level == len(rows) - 1:
                a = hermitian(left.directions) @ self._leibniz(system.C, s, x, L, start=1)[0]
            else:
                above = rows[level + 1][-1]
                parts = [
                    self._leibniz(N_j, s, x, L, start=1)[0][above]
                    if N_j
                    else np.zeros((above.stop - above.start, len(bounds)))
                    for N_j in system.N
                ]
                a = np.vstack(list(np.tensordot(right.scalings(level), parts, 1)))
            values = a - through_K[y]
            if level == 0:
                for t in system.B:
                    values += t.weight(s, L) * self._product(t)[y] @ right.directions
            bounds = np.outer(self._norms[True][y], bounds)
            yield Value("gradient", level, s, values.reshape(1, -1), bounds.ravel())

    def _leibniz(
        self,
        F: MatrixFunction,
        s: complex,
        x: Sequence[slice],
        order: int,
        *,
        left: bool = False,
        start: int = 0,
    ) -> tuple[Array, Array]:
        """Σ binom(order, i) F⁽ⁱ⁾ x⁽ᵒʳᵈᵉʳ⁻ⁱ⁾ over i ≥ start, seen from the other side's columns.

        Also returns, for each column, the same sum of the factors' norms.
        """
        values, bounds = [], []
        for i in range(start, order + 1):
            at, weight = x[order - i], comb(order, i)
            for t in F:
                product = self._product(t)[at].T if left else self._product(t)[:, at]
                values.append(weight * t.weight(s, i) * product)
            bounds.append(weight * self._space.norm(F, s, i) * self._norms[left][at])
        return np.sum(values, axis=0), np.sum(bounds, axis=0)

    def _product(self, t: Term) -> Array:
        """The term's matrix between the complex left and right columns."""
        if t not in self._products:
            space = self._space
            product = space.project_term(t, self._columns.left, self._columns.right)
            if t not in space.system.B.terms:
                product = join(product, space.real)
            if t not in space.system.C.terms:
                product = hermitian(join(hermitian(product), space.real))
            self._products[t] = product
        return self._products[t]
