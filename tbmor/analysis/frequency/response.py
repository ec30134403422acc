"""G1 and G2 of a model of any size on a grid of frequencies, and their relative errors.

With X(s) = K⁻¹B and Z(s) = K⁻ᴴCᴴ, G2(s_1, s_2) = Z(s_2)ᴴ [N_1(s_1) X(s_1), …]. So a q × q grid
costs q factorisations, and of X and Z only the rows that some N_j touches are kept.
"""

from dataclasses import dataclass

import numpy as np

from tbmor.analysis.frequency.channels import FLOOR, Channels, factor_sizes, rounding_level
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.team import hermitian
from tbmor.engines.workspace import Workspace
from tbmor.interpolation.columns import column_norms, join
from tbmor.interpolation.samples import solve_sample
from tbmor.systems.functions import MatrixFunction
from tbmor.systems.matrices import TINY, Array

_COMPLEX_BYTES = 16


class Response:
    """A system's frequency response. :meth:`of` makes one. All methods are collective.

    Attributes:
        G1: By frequency, output and input.
        G1_floor: By frequency: the norm below which G1 is mostly rounding.
        factor_sizes: For each entry of G1, as :func:`channels.factor_sizes` gives them.
        X_norms: Of the columns of X, by frequency and input.
        Z_norms: Of the columns of Z, by frequency and output.
    """

    def __init__(self, space: Workspace, omegas: Array) -> None:
        system = space.system
        count = len(omegas)
        self.space = space
        self.omegas = omegas
        self.G1 = np.empty((count, system.p, system.m), complex)
        self.G1_floor = np.empty(count)
        self.factor_sizes = np.empty(self.G1.shape)
        self.X_norms = np.empty((count, system.m))
        self.Z_norms = np.empty((count, system.p))
        self._rows, self._columns = _touched_by_bilinear_terms(space)
        self._X = np.empty((count, len(self._columns), system.m), complex)
        self._Zh = np.empty((count, system.p, len(self._rows)), complex)

    @classmethod
    def of(cls, engine: Engine, omegas: Array) -> "Response":
        """Sample the engine's system, with one factorisation for each frequency."""
        system = engine.system
        response = cls(engine.space, omegas)
        own_bytes = float(response._X.nbytes + response._Zh.nbytes)
        kept_bytes = engine.team.sum(np.array([own_bytes]))[0]
        task_bytes = _COMPLEX_BYTES * (system.m + system.p)
        demand = Demand(len(omegas), task_bytes, int(kept_bytes / system.n))
        keys = [f"frequency-{float(omega).hex()}" for omega in omegas]

        def solve(group: Workspace, i: int, _: Array | None) -> Array:
            return solve_sample(group, complex(1j * omegas[i]))

        for i, block in engine.sweep(solve, keys, demand, what="frequencies"):
            response._record(i, block)
        engine.release()
        return response

    def G2(self, i: int) -> tuple[Array, Array]:
        """G2(iω_i, iω) for every ω, without the zero blocks of linear inputs; and its floors."""
        space = self.space
        count, p, rows = self._Zh.shape
        Y = np.hstack([self._second_load(N_j, i) for N_j in space.system.N if N_j])
        values = space.team.sum(self._Zh.reshape(count * p, rows) @ Y).reshape(count, p, -1)
        N_norm = max(space.norm(N_j, 1j * self.omegas[i]) for N_j in space.system.N)
        return values, FLOOR * self.Z_norms.max(axis=1) * N_norm * self.X_norms[i].max()

    def _record(self, i: int, block: Array) -> None:
        """Take in what :func:`solve_sample` gives at the frequency i."""
        space = self.space
        system = space.system
        s = 1j * self.omegas[i]
        paired = space.real
        X, Z = np.split(block, [2 * system.m if paired else system.m], axis=1)
        self._X[i] = join(X[self._columns], paired)
        self._Zh[i] = hermitian(join(Z[self._rows], paired))

        self.G1[i] = join(space.apply(system.C, s, X), paired)
        if system.D is not None:
            self.G1[i] += system.D

        X_norms, Z_norms = np.split(column_norms(space.team, block, paired), [system.m])
        B_norms = space.team.norms(space.ports(system.B, s))
        C_norms = space.team.norms(space.ports(system.C, s))
        self.X_norms[i] = X_norms
        self.Z_norms[i] = Z_norms
        self.factor_sizes[i] = factor_sizes(X_norms, Z_norms, B_norms, C_norms)
        self.G1_floor[i] = FLOOR * space.norm(system.C, s) * X_norms.max()

    def _second_load(self, N_j: MatrixFunction, i: int) -> Array:
        """N_j X at the frequency i, on the rows that are kept."""
        load = np.zeros((len(self._rows), self.space.system.m), complex)
        for t in N_j:
            operator = self.space.operator(t)
            X = self._X[i][_places_among(self._columns, operator.columns)]
            rows = _places_among(self._rows, operator.rows)
            load[rows] += t.weight(1j * self.omegas[i]) * operator.multiply(X)
        return load


def _touched_by_bilinear_terms(space: Workspace) -> tuple[Array, Array]:
    """The indices of this rank's rows, and of its columns, in which some N_j has an entry."""
    rows = np.zeros(len(space.rows), bool)
    columns = np.zeros(len(space.rows), bool)
    for N_j in space.system.N:
        for t in N_j:
            rows[space.operator(t).rows] = True
            columns[space.operator(t).columns] = True
    return np.flatnonzero(rows), np.flatnonzero(columns)


def _places_among(kept: Array, touched: Array | slice) -> Array | slice:
    """Where an operator's rows or columns lie among those that are kept."""
    return touched if isinstance(touched, slice) else np.searchsorted(kept, touched)


@dataclass(frozen=True)
class Errors:
    """The relative errors of one frequency response against another."""

    omegas: Array
    G1: Array  # in the spectral norm, by frequency
    G2: Array | None  # the same, with G2[i, j] at (iω_i, iω_j); None for a linear model
    channels: Array  # of each entry of G1, by frequency, output and input
    floored: Array  # whether a channel is below its floor, by frequency
    plain: dict[str, float | None]  # the largest errors without any floor, by their names


def compare(
    full: Response, reduced: Response, tolerance: float | None = None, zero: Array | bool = False
) -> Errors:
    """The errors of one response against another on the same grid. Collective.

    Args:
        full: The exact response, from which all floors follow.
        reduced: The one to be judged.
        tolerance: A very small one raises the floor for rounding.
        zero: Marks the channels that are known to be zero. No other counts as that, and none is
            floored far above the others of its input and its output.
    """
    rounding = rounding_level(tolerance) * full.factor_sizes
    noise = np.where(zero, np.inf, 0)
    channels = Channels(
        full.G1, noise, rounding, full.Z_norms.max(axis=0), full.X_norms.max(axis=0)
    )
    floors = channels.floors(full.G1, channels.bounded(rounding))
    G1_floor = np.minimum(full.G1_floor, channels.bounded(np.inf).max())
    sizes = abs(full.G1)
    gaps = abs(reduced.G1 - full.G1)

    G2 = plain_G2 = None
    if not full.space.system.linear:
        G2, plain_G2 = _errors_of_G2(full, reduced)
    return Errors(
        omegas=full.omegas,
        G1=relative_error(reduced.G1, full.G1, G1_floor),
        G2=G2,
        channels=gaps / np.maximum(sizes, floors),
        floored=((sizes < floors) & channels.live).any(axis=(1, 2)),
        plain={
            "err_G2": plain_G2,
            "err_G1": float(relative_error(reduced.G1, full.G1, 0.0).max()),
            "err_channel": float(_quotients(np.nan_to_num(gaps, nan=np.inf), sizes).max()),
        },
    )


def _errors_of_G2(full: Response, reduced: Response) -> tuple[Array, float]:
    """The relative errors by pair of frequencies, and the largest without a floor."""
    rows = []
    plain = 0.0
    for i in range(len(full.omegas)):
        exact, floors = full.G2(i)
        approximate, _ = reduced.G2(i)
        sizes = spectral_norms(exact)
        gaps = spectral_norms(approximate - exact)
        rows.append(_quotients(gaps, np.maximum(sizes, floors)))
        plain = max(plain, float(_quotients(gaps, sizes).max()))
    return np.array(rows), plain


def relative_error(approximate: Array, exact: Array, floor: Array | float) -> Array:
    """‖approximate − exact‖₂ / max(‖exact‖₂, floor) for each matrix of a stack."""
    return _quotients(spectral_norms(approximate - exact), np.maximum(spectral_norms(exact), floor))


def _quotients(gaps: Array, sizes: Array) -> Array:
    """Where a size is zero there is no relative error, and the result is zero."""
    return np.divide(gaps, sizes, out=np.zeros_like(sizes), where=sizes > TINY)


def spectral_norms(stack: Array) -> Array:
    """The 2-norm of each matrix, from the smaller Gram matrix; infinite for a NaN."""
    peaks = abs(stack).max(axis=(-2, -1))
    norms = np.where(np.isfinite(peaks), 0.0, np.inf)
    usable = np.isfinite(peaks) & (peaks > TINY**2)
    A = stack[usable] / peaks[usable][:, None, None]  # so that the squares do not underflow
    gram = A @ hermitian(A) if A.shape[1] <= A.shape[2] else hermitian(A) @ A
    norms[usable] = peaks[usable] * np.sqrt(np.linalg.eigvalsh(gram)[:, -1])
    return norms


def both_signs(omegas: Array, real: bool) -> Array:
    """A complex model's response at −ω is no mirror image, so its grid takes both signs."""
    return omegas if real else np.concatenate([-omegas[::-1], omegas])
