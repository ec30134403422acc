"""Prony terms in time: a system with whole powers of s that has the same response.

A term times sτ / (1 + sτ) acts on x − q, where the internal states q follow x with the lag τ:

    (1 + sτ) q = x.

In a model of second order both sides get another factor (1 + sτ). Every state then has a mass, as
the integrators and the FMU like it, and from rest the solution is the same.
"""

from math import comb

import numpy as np
import scipy.sparse as sp

from tbmor.systems.coefficients import Monomial, Relaxing
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array, Deferred, Matrix, Piece, Sparse
from tbmor.systems.system import BilinearSystem


def relaxation_times(system: BilinearSystem) -> list[float]:
    """The distinct times of the system's Prony terms."""
    coefficients = (t.coefficient for _, t in system.terms())
    return sorted({c.time for c in coefficients if isinstance(c, Relaxing)})


def with_internal_states(system: BilinearSystem) -> BilinearSystem:
    """The system without Prony terms in K, N and C, or the same one if it has none.

    Each state is followed by its internal ones, one for each of the :func:`relaxation_times`. So
    rows that one rank holds stay together, and :func:`own_states` picks out the old states.
    """
    times = relaxation_times(system)
    if not times:
        return system
    units = np.eye(1 + len(times))
    own = units[0]

    def widened(function: MatrixFunction, rows: Array) -> list[Term]:
        terms = []
        for t in function:
            c = t.coefficient
            if isinstance(c, Relaxing):
                pattern = np.outer(rows, own - units[1 + times.index(c.time)])
                terms.append(Term(_kronecker(t.matrix, pattern), c.factor, t.name))
            else:
                terms.append(Term(_kronecker(t.matrix, np.outer(rows, own)), c, t.name))
        return terms

    K = widened(system.K, own)
    powers = [t.coefficient.power for t in K if isinstance(t.coefficient, Monomial)]
    return system.replace(
        K=[*K, *_lags(system.n, times, degree=int(max([1, *powers])))],
        N=[widened(N_j, own) for N_j in system.N],
        B=system.B.map(lambda t: _kronecker(t.matrix, own[:, None])),
        C=widened(system.C, np.ones(1)),
    )


def own_states(system: BilinearSystem, states: Array) -> Array:
    """The system's states, from those of :func:`with_internal_states` along the last axis."""
    return states[..., :: 1 + len(relaxation_times(system))]


def _lags(n: int, times: list[float], degree: int) -> list[Term]:
    """The terms of (1 + sτ)^degree q − (1 + sτ)^(degree − 1) x, in the rows of each q."""
    identity = Deferred((n, n), _part_of_identity)
    terms = []
    for power in range(degree + 1):
        pattern = np.zeros((1 + len(times), 1 + len(times)))
        for k, time in enumerate(times, 1):
            pattern[k, k] = comb(degree, power) * time**power
            pattern[k, 0] = -comb(degree - 1, power) * time**power
        terms.append(Term(_kronecker(identity, pattern), Monomial(1.0, power), "relaxation"))
    return terms


def _part_of_identity(rows: range, columns: range) -> Sparse:
    shared = np.arange(max(rows.start, columns.start), min(rows.stop, columns.stop))
    places = shared - rows.start, shared - columns.start
    return sp.csr_matrix((np.ones(len(shared)), places), (len(rows), len(columns)))


def _kronecker(matrix: Matrix, pattern: Array) -> Matrix:
    """The matrix with each entry replaced by that times the pattern, read or spread as it was."""
    height, width = pattern.shape
    shape = (matrix.shape[0] * height, matrix.shape[1] * width)
    if isinstance(matrix, np.ndarray):
        return np.kron(matrix, pattern)
    if isinstance(matrix, Piece):
        rows = range(matrix.rows.start * height, matrix.rows.stop * height)
        columns = range(matrix.columns.start * width, matrix.columns.stop * width)
        return Piece(shape, rows, columns, _kronecker(matrix.values, pattern), matrix.source)
    if not isinstance(matrix, Deferred):
        return sp.kron(matrix, sp.csr_matrix(pattern), format="csr")

    def block(rows: range, columns: range) -> Sparse:
        old_rows = range(rows.start // height, -(-rows.stop // height))
        old_columns = range(columns.start // width, -(-columns.stop // width))
        around = _kronecker(sp.csr_matrix(matrix.block(old_rows, old_columns)), pattern)
        top = rows.start % height
        left = columns.start % width
        return around[top : top + len(rows), left : left + len(columns)]

    return Deferred(shape, block)
