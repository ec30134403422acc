"""G1 and G2 on a grid of frequencies, and their relative errors.

With X(s) = K⁻¹B and Z(s) = K⁻ᴴCᴴ, G2(s_1, s_2) = Z(s_2)ᴴ [N_1(s_1) X(s_1), …]. So a q × q grid
costs q factorisations, and of X and Z only the rows that some N_j touches are kept.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tbmor.analysis.frequency import channels
from tbmor.analysis.frequency.channels import FLOOR
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.team import hermitian
from tbmor.engines.workspace import Workspace
from tbmor.interpolation.columns import column_norms, join
from tbmor.interpolation.samples import solve_sample
from tbmor.systems.matrices import Array


class Response:
    """A system's frequency response, filled in by :meth:`record`. Collective."""

    def __init__(self, space: Workspace, omegas: Array) -> None:
        self.space, self.omegas = space, omegas
        system, q = space.system, len(omegas)
        rows, columns = np.zeros((2, len(space.rows)), bool)
        for t in (t for N_j in system.N for t in N_j):
            rows[space.operator(t).rows] = columns[space.operator(t).columns] = True
        self._rows, self._columns = np.flatnonzero(rows), np.flatnonzero(columns)
        self._X = np.empty((q, len(self._columns), system.m), complex)
        self._Zh = np.empty((q, system.p, len(self._rows)), complex)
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
        keys, points = [f"frequency-{float(w).hex()}" for w in omegas], (1j * omegas).tolist()
        for i, block in engine.sweep(
            lambda group, i, _: solve_sample(group, points[i]), keys, demand, what="frequencies"
        ):
            response.record(i, block)
        engine.release()
        return response

    def record(self, i: int, block: Array) -> None:
        """Take :func:`solve_sample` at frequency i."""
        space, paired, s = self.space, self.space.real, 1j * self.omegas[i]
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
    plain: dict[str, float | None]  # the largest errors without any floor


def compare(
    full: Response, reduced: Response, tolerance: float | None = None, zero: Array | bool = False
) -> Errors:
    """The errors of one response against another on the same grid. Collective.

    The floors follow from the full response and the ``tolerance``. Only a channel that is marked
    as ``zero`` counts as that, and none is floored far above the others of its input and output.
    """
    G2 = None
    plain: dict[str, float | None] = {"err_G2": None}
    if not full.space.system.linear:
        pairs = ((reduced.G2(i)[0], *full.G2(i)) for i in range(len(full.omegas)))
        G2, unfloored = np.array([relative_error(x, y, [z, 0 * z]) for x, y, z in pairs]).swapaxes(
            0, 1
        )
        plain = {"err_G2": float(unfloored.max())}
    rounding = channels.rounding_level(tolerance) * full.factor_sizes
    noise, units = np.where(zero, np.inf, 0), (x.max(axis=0) for x in full.norms)
    found = channels.Channels(full.G1, noise, rounding, *units)
    sizes, floors = np.abs(full.G1), found.floors(full.G1, found.bounded(rounding))
    gaps, floored = np.abs(reduced.G1 - full.G1), ((sizes < floors) & found.live).any(axis=(1, 2))
    lowest = np.minimum(full.G1_floor, found.bounded(np.inf).max())
    G1, unfloored = relative_error(reduced.G1, full.G1, [lowest, 0 * lowest])
    entries = relative_error(reduced.G1[..., None, None], full.G1[..., None, None], 0.0)
    plain |= {"err_G1": float(unfloored.max()), "err_channel": float(entries.max())}
    return Errors(full.omegas, G1, G2, gaps / np.maximum(sizes, floors), floored, plain)


def relative_error(approximate: Array, exact: Array, floor: Any) -> Array:
    """‖approximate − exact‖₂ / max(‖exact‖₂, floor) for each matrix of a stack."""
    size = np.maximum(spectral_norms(exact), floor)
    gap = spectral_norms(approximate - exact)
    return np.divide(gap, size, out=np.zeros_like(size), where=size > 1e-290)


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
