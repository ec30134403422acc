"""What a few solves say of a model's units: which entries matter, and what a scaling costs.

The states and the adjoint states come from the ports, at rates from slow to typical. It is found
on one rank.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tbmor.systems.matrices import Array, Sparse

RATES = (1e-6, 1e-3, 1.0)  # of the typical one
RESIDUE = 1e-13  # of what flows through its row or its column: an entry that carries less is none
_LARGEST = 200_000  # states, up to which those solves are affordable


class Probe(NamedTuple):
    """The moduli of K, B, Cᴴ, X and Z at one rate, in the model's own units."""

    K: Sparse
    B: Array
    C: Array
    X: Array
    Z: Array


def probes(
    matrices: Sequence[Sparse], B: Sparse, Ch: Sparse, N: Sparse, R: Array, S: Array
) -> list[Probe]:
    """For K at each rate, solved in the units R and S. A last load goes through N."""
    found = []
    for K in matrices if len(R) <= _LARGEST else ():
        with suppress(RuntimeError), np.errstate(all="ignore"):
            factors = splu(sp.csc_matrix(sp.diags(R) @ K @ sp.diags(S)))
            sides = []
            for loads, through, left, right, kind in ((B, N, R, S, "N"), (Ch, N.T, S, R, "H")):
                b = loads.toarray()
                x = np.abs(factors.solve(left[:, None] * b, kind))
                second = through @ (right * _envelope(x))
                x = np.column_stack([x, np.abs(factors.solve(left * second, kind))])
                sides.append((np.column_stack([b, second]), right[:, None] * x))
            (b, X), (c, Z) = sides
            found += [Probe(abs(K), b, c, X, Z)] * bool(np.isfinite(X).all() & np.isfinite(Z).all())
    return found


def _envelope(X: Array) -> Array:
    return (X / X.max(axis=0).clip(1e-300)).max(axis=1)


def residue(sizes: Sparse, found: Sequence[Probe], R: Array, S: Array) -> Array:
    """Which stored entries of ``sizes`` change no response: |z_i K_ij x_j| is negligible beside the
    rest of row i or of column j at every rate.
    """
    i, j = sizes.tocoo().row, sizes.indices
    negligible, matters = np.zeros((2, sizes.nnz), bool)
    for K, _, _, X, Z in found:
        x, z = S * _envelope(X / S[:, None]), R * _envelope(Z / R[:, None])
        beside = np.maximum((z * (K @ x))[i], (x * (K.T @ z))[j])
        small = z[i] * np.ravel(K[i, j]) * x[j] < RESIDUE * beside
        negligible, matters = negligible | small, matters | (~small & (beside > 0))
    return negligible & ~matters & (i != j)


def loss(found: Sequence[Probe], R: Array, S: Array) -> float:
    """The mean logarithm of ‖C‖·‖X‖ or ‖Z‖·‖B‖ in these units, which sets a channel's rounding."""
    logarithms = []
    for _, *blocks in found:
        with np.errstate(all="ignore"):
            b, c, x, z = (
                np.linalg.norm(A[:, :-1] * w[:, None], axis=0)
                for A, w in zip(blocks, (R, S, 1 / S, 1 / R), strict=True)
            )
            sizes = np.maximum(np.outer(c, x), np.outer(z, b))
            logarithms += np.log(np.nan_to_num(sizes[sizes != 0], nan=np.inf)).tolist()
    return float(np.mean(logarithms or [0.0]))


def evenness(found: Sequence[Probe], R: Array, S: Array) -> Array:
    """The change of log(R / S) after which each state is as large as its adjoint."""
    near = (found[0].K != 0) + (found[0].K.T != 0)  # a position and its velocity count as one place
    x = near @ _envelope(np.hstack([probe.X for probe in found]) / S[:, None])
    z = near @ _envelope(np.hstack([probe.Z for probe in found]) / R[:, None])
    if not (both := (x > 0) & (z > 0)).any():
        return np.zeros(len(R))
    with np.errstate(all="ignore"):
        even = np.log(z) - np.log(x)
    return np.where(both, even, np.median(even[both]))
