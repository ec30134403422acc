"""Inserting and mixing a model's channels, which are the columns of its B and D."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, size, times_right
from tbmor.systems.results import NO_RESULTS
from tbmor.systems.system import BilinearSystem


def with_inserted_channels(
    system: BilinearSystem, at: int, N: list[list[Term]], loads: list[Term], idle: int = 0
) -> BilinearSystem:
    """With channels from ``at`` on: one for each of N and for each column of the ``loads``, and
    some ``idle`` ones. All its channels are plain ones, without names.
    """
    count = len(N) + idle
    mixing = np.delete(np.eye(system.m + count), np.s_[at : at + count], axis=0)
    plain: dict[str, Any] = {
        "parameters": (),
        "inputs": (),
        "validity": None,
        "laws": {},
        "outputs": (),
        "results": NO_RESULTS,
    }
    all_N = [*system.N[:at], *N, *[[]] * idle, *system.N[at:]]
    wider = with_mixed_channels(system, mixing, N=all_N, **plain)
    places = sp.eye(len(N), wider.m, at, format="csr")
    B = list(wider.B)
    for t in loads:
        if tuple(t.matrix.shape) != (system.n, len(N)):
            raise InputError(
                f"mismatched sizes: the load {t.name} is {size(t.matrix)} but must be "
                f"{system.n}x1, or have a column for each input"
            )
        B.append(Term(times_right(t.matrix, places), t.coefficient, t.name))
    return wider.replace(B=B, outputs=system.outputs)


def with_mixed_channels(system: BilinearSystem, mixing: Array, **changes: Any) -> BilinearSystem:
    """The system with B · mixing and D · mixing."""
    B = system.B.map(lambda t: times_right(t.matrix, sp.csr_matrix(mixing)))
    return system.replace(B=B, D=None if system.D is None else system.D @ mixing, **changes)
