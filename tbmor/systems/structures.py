"""Constructors for the three usual structures.

Matrices are NumPy, SciPy or PETSc ones. Bilinear terms come as a list with one entry an input,
None where that input is linear. B and C may be lists of PETSc vectors. ``inputs`` and ``outputs``
are lists of names, as in ``"heater [W]"``.
"""

from itertools import zip_longest
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.systems.coefficients import Monomial
from tbmor.systems.constraints import without_unit_rows
from tbmor.systems.functions import Term, term
from tbmor.systems.matrices import Deferred, Piece, entries, identity
from tbmor.systems.mechanics import require_second_order, with_gyroscopic
from tbmor.systems.system import BilinearSystem, per_input


def first_order(
    *,
    A: Any,
    B: Any,
    C: Any,
    N: Any = None,
    E: Any = None,
    D: Any = None,
    x0: Any = None,
    inputs: Any = (),
    outputs: Any = (),
) -> BilinearSystem:
    """E x' = A x + Σ u_j N_j x + B u,  y = C x + D u.  E defaults to the identity."""
    return time_delay(
        A=A, Ad=[], delays=[], B=B, C=C, N=N, E=E, D=D, x0=x0, inputs=inputs, outputs=outputs
    )


def time_delay(
    *,
    A: Any,
    Ad: Any,
    delays: Any,
    B: Any,
    C: Any,
    N: Any = None,
    E: Any = None,
    D: Any = None,
    x0: Any = None,
    inputs: Any = (),
    outputs: Any = (),
) -> BilinearSystem:
    """E x' = A x + Σ Ad_i x(t − τ_i) + Σ u_j N_j x + B u,  y = C x + D u.

    ``Ad`` and ``delays`` are one matrix and one number, or lists of equal length. ``x0`` is also
    the history before t = 0.
    """
    matrices, delays = per_input(Ad, "Ad"), np.ravel(delays).astype(float)
    if len(matrices) != len(delays):
        raise InputError(f"there are {len(matrices)} matrices Ad but {len(delays)} delays")
    K = [term(A, scale=-1.0, name="A")]
    K.insert(0, term(identity(K[0].matrix.shape[0]) if E is None else E, power=1, name="E"))
    for i, (matrix, delay) in enumerate(zip(matrices, delays, strict=True), 1):
        name = "Ad" if len(delays) == 1 else f"Ad{i}"
        K.append(term(matrix, scale=-1.0, delay=float(delay), name=name))
    bilinear = [_optional(N_j, f"N{j}") for j, N_j in enumerate(per_input(N, "N"), 1)]
    system = BilinearSystem(
        K, term(B, name="B"), term(C, name="C"), bilinear, D, x0=x0, inputs=inputs, outputs=outputs
    )
    return without_unit_rows(system)


def second_order(
    *,
    M: Any,
    K: Any,
    B: Any,
    D: Any = None,
    Cp: Any = None,
    Cv: Any = None,
    Ca: Any = None,
    Np: Any = None,
    Nv: Any = None,
    feedthrough: Any = None,
    x0: Any = None,
    v0: Any = None,
    rayleigh: Any = None,
    G: Any = None,
    inputs: Any = (),
    outputs: Any = (),
) -> BilinearSystem:
    """M x'' + D x' + K x = Σ u_j (Np_j x + Nv_j x') + B u,
    y = Cp x + Cv x' + Ca x'' + feedthrough · u.

    ``rayleigh = (α, β)`` adds α M + β K to D. A gyroscopic ``G`` adds speed · G to D, and
    ``speed`` is a further input unless one of the ``inputs`` has that name.
    """
    position, velocity = per_input(Np, "Np"), per_input(Nv, "Nv")
    if position and velocity and len(position) != len(velocity):
        raise InputError(f"mismatched sizes: Np has {len(position)} entries, Nv {len(velocity)}")
    N = [
        _optional(Np_j, f"Np{j}") + _optional(Nv_j, f"Nv{j}", power=1)
        for j, (Np_j, Nv_j) in enumerate(zip_longest(position, velocity), 1)
    ]
    sensors = (("Cp", Cp, 0), ("Cv", Cv, 1), ("Ca", Ca, 2))
    system = BilinearSystem(
        [term(M, power=2, name="M"), *_optional(D, "D", power=1), term(K, name="K")],
        term(B, name="B"),
        [term(C, power=power, name=name) for name, C, power in sensors if C is not None],
        N,
        feedthrough,
        x0=x0,
        v0=v0,
        inputs=inputs,
        outputs=outputs,
    )
    if rayleigh is not None:
        system = with_rayleigh(system, rayleigh)
    return system if G is None else with_gyroscopic(system, G)


def with_rayleigh(system: BilinearSystem, factors: Any) -> BilinearSystem:
    """A second-order system with α M + β K added to its damping."""
    values = np.ravel(factors)
    if (
        values.dtype.kind not in "iuf"
        or len(values) != 2
        or not (0 <= values.min() <= values.max() < np.inf)
    ):
        raise InputError(f"--rayleigh takes α and β of α M + β K, neither below 0, not {factors!r}")
    require_second_order(system, "--rayleigh")
    shares = {2.0: float(values[0]), 0.0: float(values[1])}
    damping = [
        Term(t.matrix, Monomial(shares[c.power] * c.scale, 1), t.name)
        for t in system.K
        if isinstance(c := t.coefficient, Monomial) and shares.get(c.power)
    ]
    return system.replace(K=[*system.K, *damping], validity=None)


def _optional(matrix: Any, name: str, power: int = 0) -> list[Term]:
    """The term, or none if its matrix is missing or known to be zero."""
    if matrix is None:
        return []
    t = term(matrix, power=power, name=name)
    return [t] if isinstance(t.matrix, Deferred | Piece) or entries(t.matrix).any() else []
