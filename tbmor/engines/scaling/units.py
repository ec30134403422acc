"""Finding diagonal R and S for K → R K S, B → R B, C → C S, and working in those units.

R_i S_i brings the diagonal of K near one. R_i / S_i says which equation belongs to which state, and
so what a one-sided projection is. A model whose entries do not outweigh their diagonals keeps that
pairing, and with it symmetry and dissipativity; :mod:`pairing` finds one for any other.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tbmor.engines.choice import LARGE
from tbmor.engines.domains import domains_of
from tbmor.engines.engine import Engine
from tbmor.engines.scaling import pairing, probing
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError
from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, Matrix, Piece, Sparse
from tbmor.systems.system import BilinearSystem

_COARSENESS = 4  # sizes are rounded to powers of 2⁴: nothing is rounded, and most models stay as is
_MATERIALS = 8  # up to 2⁸, contrasts are left to multigrid, whose coarse levels rest on constants
_OUTWEIGHS = 4.0  # no entry of a definite matrix exceeds its diagonals, and few of an upwind one do
_COUPLES = 1e-6  # a weaker entry does not tell the units of one part against those of another
_MILD = np.log(1e4)  # a pairing that spreads less than this costs no accuracy worth a change


class Units(NamedTuple):
    """Whole vectors. R is S itself where the pairing stays."""

    R: Array
    S: Array

    def of(self, system: BilinearSystem) -> BilinearSystem:
        def scaled(label: str, t: Term) -> Matrix:
            return _scaled(
                t.matrix, None if label == "C" else self.R, None if label == "B" else self.S
            )

        return system.map(scaled, lambda x: x / self.S)


@contextmanager
def in_good_units(engine: Engine, one_sided: bool = False) -> Iterator[tuple[Engine, Units | None]]:
    """The engine itself if its units are good, else one for the scaled system. Collective.

    For a projection that has to be ``one_sided`` in the user's units too, R is S. So it is for a
    coupled model, each of whose domains has to stay symmetric.
    """
    if engine.well_scaled:
        yield engine, None
        return
    with engine.monitor.phase("scaling"):
        units = find_units(engine.space, bool(engine.iterative) or engine.system.n >= LARGE)
    if units and units.R is not units.S and (one_sided or domains_of(engine.space)):
        units = Units(mean := np.sqrt(np.abs(units.R * units.S)), mean)
    with engine.variant(units.of(engine.system)) if units else nullcontext(engine) as scaled:
        scaled.well_scaled, scaled.units = True, units.S if units else scaled.units
        scaled.choose_solver()
        yield scaled, units


def find_units(space: Workspace, may_iterate: bool = False) -> Units | None:
    """None if the system's own will do. Collective."""
    team, K = space.team, space.system.K
    blocks = {t: sp.csr_matrix(space.block(t)) for t in K}
    _refuse_empty_rows(space)
    diagonals = {
        t: np.concatenate(team.allgather(x.diagonal(space.rows.start))) for t, x in blocks.items()
    }
    rate = typical_rate(diagonals)
    weights = {t: _weight(t, rate) for t in K}
    sizes = sum(weights[t] * abs(blocks[t]) for t in K)
    diagonal = sum(weights[t] * np.abs(diagonals[t]) for t in K)
    with np.errstate(divide="ignore"):
        h = -np.log(diagonal) / 2
    g, strength = np.zeros(len(h)), _strengths(space, sizes, h)
    paired = not team.any((strength.data > _OUTWEIGHS).any())
    if not (paired and np.isfinite(h).all() and _connected(space, strength)):
        rates = (sum(t.weight(x * rate) * A for t, A in blocks.items()) for x in probing.RATES)
        matrices = sizes, blocks[_leading(K.terms)], *_ports(space), *rates
        whole = [team.gather(x) for x in matrices]
        found, h, counts = team.first(
            lambda: pairing.find([sp.vstack(x, "csr") for x in whole], h, paired)
        )
        g, diagonal = found if np.ptp(found) > _MILD else g, np.where(counts, diagonal, np.inf)
    # Rounding residue gives no equation its sign.
    diagonals = {
        t: x * (weights[t] * np.abs(x) > probing.RESIDUE * diagonal) for t, x in diagonals.items()
    }
    exponents = np.round((h - np.median(h)) / np.log(2) / _COARSENESS) * _COARSENESS
    if may_iterate:
        exponents[np.abs(exponents) <= _MATERIALS] = 0
    S, signs = 2.0**exponents, _signs(space, diagonals)
    if g.any() or (signs < 0).any():
        g = g - np.median(g)
        return Units(signs * S * np.exp(g / 2), S * np.exp(-g / 2))
    return Units(S, S) if exponents.any() else None


def typical_rate(diagonals: dict[Term, Array]) -> float:
    """The s at which the lowest and the highest power weigh alike in a typical row."""
    by_power: dict[float, Array] = {}
    for t, diagonal in diagonals.items():
        if isinstance(c := t.coefficient, Monomial):
            by_power[c.power] = by_power.get(c.power, 0) + np.abs(c.scale * diagonal)
    top = max(by_power, default=0)
    for low in sorted(by_power)[:-1]:
        if (both := (by_power[low] > 0) & (by_power[top] > 0)).any():
            return float(np.median(by_power[low][both] / by_power[top][both]) ** (1 / (top - low)))
    return 1.0


def _weight(t: Term, rate: float) -> float:
    c = t.coefficient
    return abs(c.scale) * rate**c.power if isinstance(c, Monomial) else abs(c(1j * rate))


def _leading(terms: tuple[Term, ...]) -> Term:
    return max(terms, key=lambda t: getattr(t.coefficient, "power", 0))


def _ports(space: Workspace) -> list[Sparse]:
    """|B| with the initial states' loads, |Cᴴ| and |N|."""
    system, zero = space.system, sp.csr_matrix((len(space.rows), space.system.n))
    B, Ch = (sum(abs(sp.csr_matrix(space.block(t))) for t in F) for F in (system.B, system.C))
    mass = abs(sp.csr_matrix(space.block(_leading(system.K.terms))))
    B = sp.hstack([B, *(sp.csr_matrix(mass @ np.abs(x)).T for x in system.initial.values())], "csr")
    return [B, Ch, sum((abs(sp.csr_matrix(space.block(t))) for F in system.N for t in F), zero)]


def _strengths(space: Workspace, sizes: Sparse, h: Array) -> Sparse:
    """Each entry over the geometric mean of its two diagonals; zero where one of them is."""
    factors = np.exp(np.where(np.isfinite(h), h, -np.inf))
    return _scaled(sizes, space.own(factors), factors)


def _connected(space: Workspace, strength: Sparse) -> bool:
    """Each rank joins the states that its rows couple, and only the parts are sent on."""
    n, start, team = space.system.n, space.rows.start, space.team
    indptr = np.pad(strength.indptr, (start, n - space.rows.stop), "edge")
    graph = sp.csr_matrix((strength.data > _COUPLES, strength.indices.copy(), indptr), (n, n))
    graph.eliminate_zeros()
    labels = connected_components(graph, directed=False)[1]
    owners = np.concatenate(team.allgather(space.own(labels) + np.int64(n) * team.rank))
    foreign = np.unique(graph.indices[(graph.indices < start) | (graph.indices >= space.rows.stop)])
    links = np.unique(np.c_[labels[foreign] + np.int64(n) * team.rank, owners[foreign]], axis=0)
    parts = np.unique(owners)
    ends = np.searchsorted(parts, np.vstack(team.allgather(links))).T
    joined = sp.coo_matrix((np.ones(ends.shape[1]), tuple(ends)), (len(parts),) * 2)
    return connected_components(joined, directed=False)[0] == 1


def _signs(space: Workspace, diagonals: dict[Term, Array]) -> Array:
    """Signs for the equations that give a definite model its positive diagonal back, and make the
    constraints of a symmetric first-order one skew: either way, one side then keeps it stable.
    """
    system, signs = space.system, np.zeros(space.system.n)
    if system.structure == "general":
        return signs + 1
    for t in sorted(diagonals, key=lambda t: (bool(t.monomial().delay), -t.monomial().power)):
        signs = np.where(signs, signs, np.sign((t.monomial().scale * diagonals[t]).real))
    if signs.all() or system.structure != "first-order":
        return np.where(signs, signs, 1)
    static = sum(t.weight(0) * sp.csr_matrix(space.block(t)) for t in system.K)
    parts = space.team.gather(static)

    def of_constraints() -> Array:
        A = sp.vstack(parts, "csr")
        mutual = (A.multiply(A.T) @ signs).real
        return np.where(signs, signs, np.where(mutual > 0, -1, 1))

    return space.team.first(of_constraints)


def _refuse_empty_rows(space: Workspace) -> None:
    system = space.system
    used = sum(
        np.asarray(abs(space.block(t)).sum(axis=1)).ravel()
        for _, t in system.frozen_terms(np.zeros(system.m))
    )
    rows = np.concatenate(space.team.allgather(space.rows.start + 1 + np.flatnonzero(used == 0)))
    if len(rows):
        raise InputError(
            f"row {rows[0]}{f' and {len(rows) - 1:,} more' * (len(rows) > 1)} of K(s) is empty, "
            "counting from 1, so K(s) is singular for every s; remove constrained unknowns"
        )


def _scaled(matrix: Matrix, left: Array | None, right: Array | None) -> Matrix:
    if isinstance(matrix, Piece):
        rows, columns = (
            None if x is None else x[part.start : part.stop]
            for x, part in ((left, matrix.rows), (right, matrix.columns))
        )
        return Piece(
            matrix.shape, matrix.rows, matrix.columns, _scaled(matrix.values, rows, columns)
        )
    if not sp.issparse(matrix):
        return matrix * (1 if left is None else left[:, None]) * (1 if right is None else right)
    matrix = matrix.tocsr()
    data = matrix.data * (1 if left is None else left.repeat(np.diff(matrix.indptr)))
    data *= 1 if right is None else right[matrix.indices]
    return sp.csr_matrix((data, matrix.indices, matrix.indptr), matrix.shape)
