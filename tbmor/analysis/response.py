"""G1 and G2 on a grid of frequencies, and their relative errors.

With X(s) = K⁻¹B and Z(s) = K⁻ᴴCᴴ, G2(s_1, s_2) = Z(s_2)ᴴ [N_1(s_1) X(s_1), …]. So a q × q grid
costs q factorisations, and of X and Z only the rows that some N_j touches are kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tbmor.analysis import channels
from tbmor.analysis.channels import FLOOR
from tbmor.engines.engine import Engine, Guess
from tbmor.engines.planning import Demand
from tbmor.engines.team import hermitian
from tbmor.engines.workspace import Workspace
from tbmor.interpolation.columns import column_norms, join, split
from tbmor.systems.matrices import Array


def both_sides(space: Workspace, s: complex, start: Array | None = None) -> Array:
    """[X, Z] at s. A real model's columns are pairs of real ones, unless s is real too."""
    paired, system = space.real and bool(s.imag), space.system
    start = None if start is None else join(start, paired)
    loads = np.vstack([space.ports(F, s).T for F in (system.B, system.C)]).T
    solved = space.factors(s).solve_both_sides(loads, system.m, start)
    return split([solved], True) if paired else solved if space.real else solved.astype(complex)


def solve_both_sides(
    engine: Engine, omegas: Array, demand: Demand, guess: Guess | None = None
) -> Iterator[tuple[int, Array]]:
    """Yield (i, :func:`both_sides` at iω_i). An imaginary ω stands for a real point."""
    keys = [
        f"real-{float(-w.imag).hex()}" if w.imag else f"frequency-{float(w.real).hex()}"
        for w in omegas
    ]

    def work(group: Workspace, i: int, start: Array | None) -> Array:
        return both_sides(group, complex(1j * omegas[i]), start)

    return engine.sweep(work, keys, demand, what="frequencies", guess=guess)


class Response:
    """A system's frequency response, filled in by :meth:`record`. Collective."""

    def __init__(self, space: Workspace, omegas: Array) -> None:
        self.space, self.omegas = space, omegas
        system, q = space.system, len(omegas)
        rows, columns = np.zeros((2, len(space.rows)), bool)
        for t in (t for N_j in system.N for t in N_j):
            rows[space.operator(t).rows] = columns[space.operator(t).columns] = True
        self._rows, self._columns = np.flatnonzero(rows), np.flatnonzero(columns)
        self._paired = space.real and np.isrealobj(omegas)
        dtype = float if space.real and not self._paired else complex
        self._X = np.empty((q, len(self._columns), system.m), dtype)
        self._Zh = np.empty((q, system.p, len(self._rows)), dtype)
        self.G1 = np.empty((q, system.p, system.m), complex)
        self.G1_floor = np.empty(q)
        self.norms = np.empty((q, system.p)), np.empty((q, system.m))  # of the columns of Z and X
        self.factor_sizes = np.empty(self.G1.shape)

    @classmethod
    def of(cls, engine: Engine, omegas: Array) -> "Response":
        """Sample the engine's system, with one factorisation for each frequency."""
        response = cls(engine.space, omegas)
        kept = engine.team.sum(np.array([float(response._X.nbytes + response._Zh.nbytes)]))[0]
        system = engine.system
        demand = Demand(len(omegas), 16 * (system.m + system.p), int(kept / system.n))
        for i, block in solve_both_sides(engine, omegas, demand):
            response.record(i, block)
        engine.release()
        return response

    def record(self, i: int, block: Array) -> Array:
        """Take what :func:`solve_both_sides` yielded for frequency i. Return the columns' norms."""
        space, paired, s = self.space, self._paired, 1j * self.omegas[i]
        system, m = space.system, space.system.m
        norms = column_norms(space.team, block, paired)
        X, Z = np.split(block, [m * (1 + paired)], axis=1)
        G1 = join(space.apply(system.C, s, X), paired)
        self.G1[i] = G1 if system.D is None else G1 + system.D
        self.G1_floor[i] = FLOOR * space.norm(system.C, s) * norms[:m].max()
        B, Ch = (space.team.norms(space.ports(F, s)) for F in (system.B, system.C))
        self.factor_sizes[i] = channels.factor_sizes(
            *(x[None] for x in (norms[:m], norms[m:], B, Ch))
        )[0]
        self.norms[0][i], self.norms[1][i] = norms[m:], norms[:m]
        self._X[i] = join(X[self._columns], paired)
        self._Zh[i] = hermitian(join(Z[self._rows], paired))
        return norms

    def bilinear(self, i: int) -> Array:
        """[N_1 X, N_2 X, …] at frequency i, over the inputs that have a bilinear term."""
        space, system = self.space, self.space.system
        s, products = 1j * self.omegas[i], []
        for N_j in filter(None, system.N):
            products.append(np.zeros((len(self._rows), system.m), complex))
            for t in N_j:
                A = space.operator(t)
                rows = _among(self._rows, A.rows)
                products[-1][rows] += t.weight(s) * A.multiply(
                    self._X[i][_among(self._columns, A.columns)]
                )
        return np.hstack(products)

    def G2(self, i: int) -> tuple[Array, Array]:
        """G2(iω_i, iω) for every ω, without the zero blocks of linear inputs, and its floors."""
        Y, (q, p, rows) = self.bilinear(i), self._Zh.shape
        size = max(self.space.norm(N_j, 1j * self.omegas[i]) for N_j in self.space.system.N)
        values = self.space.team.sum(self._Zh.reshape(q * p, rows) @ Y).reshape(q, p, -1)
        return values, FLOOR * self.norms[0].max(axis=1) * size * self.norms[1][i].max()


def _among(kept: Array, touched: Array | slice) -> Array | slice:
    """Where an operator's rows or columns lie among those that are kept."""
    return touched if isinstance(touched, slice) else np.searchsorted(kept, touched)


@dataclass(frozen=True)
class Errors:
    """Pointwise relative errors in the spectral norm. G2[i, j] is at (iω_i, iω_j)."""

    omegas: Array
    G1: Array
    G2: Array | None  # None for a linear model
    channels: Array  # of G1 by frequency, output and input
    floored: Array  # whether a channel is below its floor, by frequency


def compare(full: Response, reduced: Response, tolerance: float | None = None) -> Errors:
    """The errors of one response against another on the same grid. Collective.

    A ``tolerance`` sets the channels' floors as the automatic method does.
    """
    G2 = None
    if not full.space.system.linear:
        rows = range(len(full.omegas))
        G2 = np.array([relative_error(reduced.G2(i)[0], *full.G2(i)) for i in rows])
    rounding = channels.rounding_level(tolerance) * full.factor_sizes
    found = channels.Channels(full.G1, rounding, *(x.max(axis=0) for x in full.norms))
    sizes, floors = np.abs(full.G1), found.floors(full.G1, rounding)
    each = np.abs(reduced.G1 - full.G1) / np.maximum(sizes, floors)
    floored = ((sizes < floors) & found.live).any(axis=(1, 2))
    return Errors(
        full.omegas, relative_error(reduced.G1, full.G1, full.G1_floor), G2, each, floored
    )


def relative_error(approximate: Array, exact: Array, floor: Array) -> Array:
    """‖approximate − exact‖₂ / max(‖exact‖₂, floor) for each matrix of a stack."""
    size = np.maximum(spectral_norms(exact), floor)
    gap = spectral_norms(approximate - exact)
    return np.divide(gap, size, out=np.zeros_like(gap), where=size > 1e-290)


def spectral_norms(stack: Array) -> Array:
    """The 2-norm of each matrix, from the smaller Gram matrix; infinite for a NaN."""
    peaks = np.abs(stack).max(axis=(-2, -1))
    usable = np.isfinite(peaks) & (peaks > 1e-300)
    A = stack[usable] / peaks[usable][:, None, None]
    gram = A @ hermitian(A) if A.shape[1] <= A.shape[2] else hermitian(A) @ A
    norms = np.where(np.isfinite(peaks), 0.0, np.inf)
    norms[usable] = peaks[usable] * np.sqrt(np.linalg.eigvalsh(gram)[:, -1])
    return norms


def both_signs(omegas: Array, real: bool) -> Array:
    """A complex model's response at −ω is no mirror image, so its grid takes both signs."""
    return omegas if real else np.concatenate([-omegas[::-1], omegas])
