"""Explicit state-space forms, for system simulators and for control design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.linalg as la

from tbmor.errors import InputError, TbmorError
from tbmor.systems.coefficients import Monomial
from tbmor.systems.inputs import input_index
from tbmor.systems.matrices import Array, dense
from tbmor.systems.ranges import format_inputs
from tbmor.systems.system import BilinearSystem

_LARGEST = 2_000  # states; the matrices become dense
_SINGULAR = 1e13  # a condition number, in units that even out the rows and the columns


def explicit_degree(system: BilinearSystem, form: str, *, delays: bool) -> int:
    """1 or 2, for a model that can be solved for its highest derivative. Refuses any other."""

    def refuse(reason: str) -> InputError:
        return InputError(f"{form} cannot express this model: {reason}")

    if system.n > _LARGEST:
        raise refuse(
            f"it has {system.n:,} states, and its matrices would be dense; reduce it first"
        )
    if not system.real or (system.D is not None and np.iscomplexobj(system.D)):
        raise refuse("it is complex")
    for label, t in system.terms():
        if not isinstance(c := t.coefficient, Monomial) or not c.integral:
            raise refuse(f"the term {t} of {label}(s) has no whole power of s")
    degree = int(max(t.monomial().power for t in system.K))
    if degree not in (1, 2):
        raise refuse(f"K(s) has the degree {degree}, not 1 or 2")
    for label, t in system.terms():
        c = t.monomial()
        if c.delay and not delays:
            raise refuse(f"the term {t} of {label}(s) has a delay")
        if c.power > (0 if label == "B" else degree - (label == "C" or c.delay > 0)):
            raise refuse(f"the term {t} of {label}(s) needs too high a derivative")
    return degree


def by_power(system: BilinearSystem, u: Array, degree: int) -> list[Array]:
    """The coefficients of K(s) − Σ u_j N_j(s), without its delayed terms. The last is regular."""
    sums = [np.zeros((system.n, system.n)) for _ in range(degree + 1)]
    for factor, t in system.frozen_terms(u):
        if not (c := t.monomial()).delay:
            sums[int(c.power)] += np.real(factor * c.scale) * dense(t.matrix)
    if is_singular(sums[-1]):
        raise InputError(
            f"this model has algebraic equations, which an explicit state-space form cannot hold: "
            f"its {'mass matrix' if degree == 2 else 'matrix E'} is singular"
            + f" at {format_inputs(u)}"
            * bool(u.any())
        )
    return sums


def is_singular(matrix: Array) -> bool:
    for axis in (1, 0):
        matrix = matrix / np.abs(matrix).max(axis=axis, keepdims=True).clip(1e-300)
    return not np.linalg.cond(matrix) < _SINGULAR


def first_order_matrix(sums: list[Array]) -> Array:
    """A of z' = A z, for z = x, or z = (x, x')."""
    n, size = len(sums[0]), len(sums[0]) * (len(sums) - 1)
    return np.vstack([np.eye(size - n, size, n), -np.linalg.solve(sums[-1], np.hstack(sums[:-1]))])


def operating_point(system: BilinearSystem, at: Any = None) -> Array:
    """All inputs and parameters. Those not given are 0, and in the middle of their ranges."""
    count = system.m - len(system.parameters)
    u = np.r_[np.zeros(count), [x.middle for x in system.parameters]]
    try:
        if isinstance(at, Mapping):
            u[[input_index(system, key) for key in at]] = list(at.values())
        elif at is not None:
            u[: system.m if np.size(at) == system.m > 1 else count or 1] = np.ravel(at)
    except InputError:
        raise
    except (ValueError, TypeError):
        u[:] = np.nan
    if not np.isfinite(u).all():
        raise InputError(
            f"an operating point is {count} real inputs, or values by name, not {at!r}"
        )
    return u


def linearised(system: BilinearSystem, at: Any, state: Any) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D for small changes of the inputs, with the parameters held."""
    system = system.in_memory()
    degree = explicit_degree(system, "a linear state-space model", delays=False)
    u = operating_point(system, at)
    sums, n, count = by_power(system, u, degree), system.n, system.m - len(system.parameters)
    A, B = first_order_matrix(sums), dense(system.B(0)).real
    if state is not None:
        z = np.ravel(state).astype(float)
        if len(z) != len(A):
            raise InputError(f"the state has {len(z)} entries, but the model has {len(A)}")
    elif not (B @ u).any() or not any(system.N[:count]):
        z = np.zeros(len(A))
    elif is_singular(sums[0]):
        raise InputError(f"the model has no steady state at {format_inputs(u)}; give the state")
    else:
        z = np.pad(np.linalg.solve(sums[0], B @ u), (0, len(A) - n))
    highest = A[-n:] @ z + np.linalg.solve(sums[-1], B @ u) if state is not None else np.zeros(n)
    derivatives, B = [*np.split(z, degree), highest], np.array(B[:, :count])
    for j, N_j in enumerate(system.N[:count]):
        for t in N_j:
            B[:, j] += np.real(t.monomial().scale) * (
                t.matrix @ derivatives[int(t.monomial().power)]
            )
    C = np.hstack([np.real(dense(system.C(0, power))) for power in range(degree)])
    D = np.zeros((system.p, count)) if system.D is None else system.D[:, :count]
    return (
        A,
        np.vstack([np.zeros((len(A) - n, count)), la.lu_solve(la.lu_factor(sums[-1]), B)]),
        C,
        D,
    )


def to_scipy(system: BilinearSystem, at: Any = None, *, state: Any = None) -> Any:
    """A ``scipy.signal.StateSpace`` for small changes of the inputs about an operating point.

    ``at`` holds the inputs, with or without the parameters, or some of them by name. Inputs
    default to 0, and parameters to the middle of their ranges. The ``state`` is x, or (x, x') for
    a second-order model; it defaults to the steady one.
    """
    from scipy.signal import StateSpace

    return StateSpace(*linearised(system, at, state))


def to_control(system: BilinearSystem, at: Any = None, *, state: Any = None) -> Any:
    """As :func:`to_scipy`, but python-control's ``StateSpace``, with the model's names."""
    try:
        import control
    except ImportError:
        raise TbmorError(
            'python-control is not installed; in the clone, run pip install ".[control]"'
        ) from None
    A, B, C, D = linearised(system, at, state)
    inputs, outputs = (  # there, a dot parts a system's name from its signal's
        [x.name.replace(".", "_") for x in ports]
        for ports in (system.input_ports[: B.shape[1]], system.output_ports)
    )
    return control.ss(A, B, C, D, inputs=inputs, outputs=outputs)
