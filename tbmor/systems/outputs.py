"""States as further outputs of a system, and leaving them out again."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Deferred, Matrix, Stored, times_right
from tbmor.systems.ports import Port
from tbmor.systems.system import BilinearSystem


def with_outputs(system: BilinearSystem, rows: Stored) -> BilinearSystem:
    """The system with the further outputs rows · x."""
    p, count = system.p, rows.shape[0]
    further = Term(sp.eye(p + count, count, -p, format="csr") @ rows, Monomial(), "states")
    names = [Port(f"state\u00a0{k + 1}") for k in range(count)]
    return _resized(system, p + count, [further], names)


def first_outputs(system: BilinearSystem, count: int) -> BilinearSystem:
    return system if count == system.p else _resized(system, count, [], [])


def _resized(
    system: BilinearSystem, count: int, terms: Sequence[Term], names: Sequence[Port]
) -> BilinearSystem:
    selection = sp.eye(system.p, count, format="csr")

    def resized(matrix: Matrix) -> Matrix:
        if not isinstance(matrix, Deferred):
            return times_right(matrix.T, selection).T

        def block(rows: range, columns: range) -> Stored:
            return selection[:, rows.start : rows.stop].T @ matrix.block(range(system.p), columns)

        return Deferred((count, system.n), block)

    C = system.C.map(lambda t: resized(t.matrix))
    return system.replace(
        C=[*(t for t in C if t.name != "states" or np.any(t.matrix)), *terms],
        D=None if system.D is None else selection.T @ system.D,
        outputs=[*system.outputs, *names][:count] if system.outputs else (),
    )
