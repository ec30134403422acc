"""Constructors for the three usual structures."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tbmor.errors import InputError
from tbmor.hints import MatrixLike, MatrixPerInput, Names
from tbmor.systems.coefficients import Monomial
from tbmor.systems.constraints import without_unit_rows
from tbmor.systems.functions import Term, term
from tbmor.systems.matrices import Deferred, Piece, entries, identity
from tbmor.systems.mechanics import require_second_order, with_gyroscopic
from tbmor.systems.system import BilinearSystem, per_input


def first_order(
    *,
    A: MatrixLike,
    B: MatrixLike,
    C: MatrixLike,
    N: MatrixPerInput | None = None,
    E: MatrixLike | None = None,
    D: MatrixLike | None = None,
    x0: ArrayLike | None = None,
    inputs: Names = (),
    outputs: Names = (),
) -> BilinearSystem:
    """Build a first-order model with n states, m inputs and p outputs.

        E x' = A x + Σ u_j N_j x + B u,    y = C x + D u

    Args:
        A: The n × n matrix of the states.
        B: The n × m matrix of the inputs.
        C: The p × n matrix of the outputs.
        N: For each input, the n × n matrix N_j by which it multiplies the states, or None. Leave it
            out for a linear model.
        E: The n × n mass or capacity matrix. By default it is the identity.
        D: The p × m feedthrough. By default it is zero.
        x0: The initial state. By default it is zero.
        inputs: The names of the inputs. By default they are u1, u2, and so on.
        outputs: The names of the outputs. By default they are y1, y2, and so on.

    Returns:
        The model.

    Example:
        >>> tbmor.first_order(
        ...     A=[[-2.0, 1.0], [1.0, -2.0]],
        ...     B=[[1.0, 0.0], [0.0, 0.0]],
        ...     C=[[0.0, 1.0]],
        ...     N=[None, -np.eye(2)],
        ...     inputs=["heater [W]", "cooling"],
        ...     outputs=["sensor [K]"],
        ... )
        <first-order bilinear system, n = 2, m = 2, p = 1>
    """
    return time_delay(
        A=A, Ad=[], delays=[], B=B, C=C, N=N, E=E, D=D, x0=x0, inputs=inputs, outputs=outputs
    )


def time_delay(
    *,
    A: MatrixLike,
    Ad: Sequence[MatrixLike] | MatrixLike,
    delays: ArrayLike,
    B: MatrixLike,
    C: MatrixLike,
    N: MatrixPerInput | None = None,
    E: MatrixLike | None = None,
    D: MatrixLike | None = None,
    x0: ArrayLike | None = None,
    inputs: Names = (),
    outputs: Names = (),
) -> BilinearSystem:
    """Build a first-order model whose states also act after delays.

        E x' = A x + Σ Ad_i x(t − τ_i) + Σ u_j N_j x + B u,    y = C x + D u

    Args:
        A: The n × n matrix of the present states.
        Ad: The n × n matrix of the delayed states, or a list with one for each delay.
        delays: The delay τ, or a list of them.
        B: The n × m matrix of the inputs.
        C: The p × n matrix of the outputs.
        N: For each input, the n × n matrix N_j, or None. Leave it out for a linear model.
        E: By default the identity.
        D: The p × m feedthrough. By default it is zero.
        x0: The initial state, which is also the history before t = 0. By default it is zero.
        inputs: The names of the inputs. By default they are u1, u2, and so on.
        outputs: The names of the outputs. By default they are y1, y2, and so on.

    Returns:
        The model.

    Example:
        >>> tbmor.time_delay(A=[[-2.0]], Ad=[np.eye(1)], delays=[0.5], B=[[1.0]], C=[[1.0]])
        <time-delay linear system, n = 1, m = 1, p = 1>
    """
    matrices = per_input(Ad, "Ad")
    delays = np.ravel(delays).astype(float)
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
    M: MatrixLike,
    K: MatrixLike,
    B: MatrixLike,
    D: MatrixLike | None = None,
    Cp: MatrixLike | None = None,
    Cv: MatrixLike | None = None,
    Ca: MatrixLike | None = None,
    Np: MatrixPerInput | None = None,
    Nv: MatrixPerInput | None = None,
    feedthrough: MatrixLike | None = None,
    x0: ArrayLike | None = None,
    v0: ArrayLike | None = None,
    rayleigh: Sequence[float] | None = None,
    G: MatrixLike | None = None,
    inputs: Names = (),
    outputs: Names = (),
) -> BilinearSystem:
    """Build a second-order model, such as a structure, with n unknowns, m inputs and p outputs.

        M x'' + D x' + K x = Σ u_j (Np_j x + Nv_j x') + B u
        y = Cp x + Cv x' + Ca x'' + feedthrough · u

    At least one of ``Cp``, ``Cv`` and ``Ca`` is needed.

    Args:
        M: The n × n mass matrix.
        K: The n × n stiffness matrix.
        B: The n × m matrix of the loads.
        D: The n × n damping matrix. By default it is zero.
        Cp: The p × n matrix of the displacements in the outputs.
        Cv: The p × n matrix of the velocities in the outputs.
        Ca: The p × n matrix of the accelerations in the outputs.
        Np: For each input, the n × n matrix by which it multiplies the displacements, or None.
        Nv: For each input, the n × n matrix by which it multiplies the velocities, or None.
        feedthrough: The p × m matrix of the inputs in the outputs. By default it is zero.
        x0: The initial displacements. By default they are zero.
        v0: The initial velocities. By default they are zero.
        rayleigh: The factors (α, β) with which α M + β K is added to the damping.
        G: A gyroscopic matrix, which adds speed · G to the damping. ``speed`` becomes a further
            input, unless one of the ``inputs`` has that name.
        inputs: The names of the inputs. By default they are u1, u2, and so on.
        outputs: The names of the outputs. By default they are y1, y2, and so on.

    Returns:
        The model.

    Example:
        >>> K = [[200.0, -100.0], [-100.0, 100.0]]
        >>> tbmor.second_order(M=np.eye(2), K=K, B=[[0], [1]], Cp=[[0, 1]], rayleigh=(0, 1e-3))
        <second-order linear system, n = 2, m = 1, p = 1>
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
