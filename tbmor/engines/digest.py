"""Checksums of spread data that do not depend on how its rows are split over ranks.

Each entry is mixed with its global position, and the results are added modulo 2⁶⁴. They detect
accidents, not forgeries.
"""

import hashlib

import numpy as np
import scipy.sparse as sp

from tbmor.engines.team import Team
from tbmor.engines.workspace import Workspace
from tbmor.systems.coefficients import Monomial
from tbmor.systems.matrices import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SLAB = 1 << 16  # entries mixed at a time, so that the temporaries stay in the cache


def block_digest(team: Team, rows: range, block: Array) -> int:
    """The checksum of a dense block, of which this rank holds ``rows``. Collective."""
    positions = np.arange(rows.start, rows.stop, dtype=np.uint64) << np.uint64(24)
    local = sum(_mixed(positions + np.uint64(j), x) for j, x in enumerate(block.T))
    return sum(team.allgather(local)) % 2**64


def fingerprint(space: Workspace) -> str:
    """A name for a system's matrices and coefficients. Collective."""
    parts: list[object] = [space.system.n, space.system.m, space.system.p]
    for label, t in space.system.terms():
        block = sp.coo_matrix(space.block(t))
        keep = block.data != 0
        rows = block.row[keep].astype(np.uint64) + np.uint64(space.rows.start)
        local = _mixed(rows << np.uint64(32) | block.col[keep].astype(np.uint64), block.data[keep])
        c = t.coefficient
        if isinstance(c, Monomial):
            coefficient = [complex(c.scale), complex(c.power), complex(c.delay)]
        else:
            coefficient = [c(s) for s in (0.3 + 0.007j, 0.7 + 1.1j, 0.1 + 97j)]
        parts += [label, coefficient, sum(space.team.allgather(local)) % 2**64]
    for name, state in space.system.initial.items():
        parts += [name, block_digest(space.team, space.rows, space.own(state)[:, None])]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _mixed(positions: Array, values: Array) -> int:
    """Σ mix(position, value) over the real and imaginary parts that are not zero."""
    total = 0
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    for which, part in enumerate(parts, 1):
        for start in range(0, len(part), _SLAB):
            words = np.ascontiguousarray(part[start : start + _SLAB]).view(np.uint64)
            x = (positions[start : start + _SLAB] * _GOLDEN + np.uint64(which)) ^ words
            for shift in (32, 29):
                x ^= x >> np.uint64(shift)
                x *= _GOLDEN
            total += int(x[words != 0].sum())
    return total
