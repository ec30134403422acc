"""Adding inputs to a system and taking them away: parameters, fixed values, the initial state."""

from collections.abc import Mapping, Sequence
from itertools import compress
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, entries, size, times_right, whole
from tbmor.systems.ports import as_port
from tbmor.systems.ranges import InputRange, Pair, Parameter, check_pair
from tbmor.systems.system import BilinearSystem, as_function

LOAD = Parameter("load", 1.0, 1.0)  # the input that carries the loads of fixed ones


def with_parameter(
    system: BilinearSystem, name: str, range: Any, *, K: Any = None, B: Any = None
) -> BilinearSystem:
    """The system with one more input: a parameter, which stays constant within its ``range``.

    The terms ``K`` (n × n), times the parameter, are added to K(s), which is sE − A for a
    first-order model. The terms ``B`` (n × 1) are the load that it scales. The name may end in a
    unit, as in ``"film [W/(m2.K)]"``.
    """
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"a parameter needs a name, not {name!r}")
    name, unit = as_port(name)
    if name in [parameter.name for parameter in system.parameters]:
        raise InputError(f"there are two parameters called {name!r}")
    parameter = Parameter(name, *check_pair(range, f"the range of {name}"), unit)
    N, loads = [t.times(-1.0) for t in as_function(K, name)], list(as_function(B, name))
    if not N and not loads:
        raise InputError(f"the parameter {name} has no terms")
    return _with_input(system, N, loads).replace(
        parameters=(*system.parameters, parameter), inputs=system.inputs
    )


def fix(system: BilinearSystem, values: Mapping[str | int, complex]) -> BilinearSystem:
    """The smaller system that is left when some parameters or inputs are held at these values.

    Keys are the names of parameters or inputs, or indices from 0. The other inputs
    keep their order. If the fixed ones leave a constant load, that gets a last input, the
    parameter ``load``, whose value is 1.
    """
    u, kept = np.zeros(system.m, complex), np.ones(system.m, bool)
    for key, value in values.items():
        j = input_index(system, key)
        if not isinstance(value, Number) or not np.isfinite(value):
            raise InputError(f"the value of {key} must be a finite number, not {value!r}")
        u[j], kept[j] = value, False
    u = u if u.imag.any() else u.real
    first = system.m - len(system.parameters)
    parameters = [x for j, x in enumerate(system.parameters, first) if kept[j]]
    mixing, N = np.eye(system.m)[:, kept], [system.N[j] for j in np.flatnonzero(kept)]
    loads = [whole(t.matrix, "B") for t in system.B] + [system.D] * (system.D is not None)
    if not kept.any() or any(entries(load @ u).any() for load in loads):
        mixing, parameters = np.column_stack([mixing, u]), [*parameters, LOAD]
    K = [t.times(factor) for factor, t in system.frozen_terms(u.tolist()) if factor]
    N += [as_function(None, "N")] * (mixing.shape[1] - len(N))
    inputs, validity = list(compress(system.inputs, kept)), system.validity
    if validity and validity.input_range:
        pairs = [*compress(validity.input_range, kept), (LOAD.low, LOAD.high)]
        validity = validity._replace(input_range=tuple(pairs[: len(N)]))
    changes = {"parameters": parameters, "inputs": inputs, "validity": validity, "example": None}
    return _mixed(system, mixing, N=N, K=K, **changes)


def input_index(system: BilinearSystem, key: str | int) -> int:
    names = [port.name for port in system.input_ports]
    if key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and 0 <= key < system.m:
        return int(key)
    raise InputError(f"there is no input or parameter {key!r}; the model has {', '.join(names)}")


def range_of(system: BilinearSystem, pairs: Sequence[Pair] | None) -> InputRange | None:
    """The box of these pairs and of the system's parameters; None without pairs or varying ones.

    There is a pair for each input, with or without the parameters, or one for all. An input that
    acts only through B needs none, since it is judged on its own.
    """
    own, count = [(x.low, x.high) for x in system.parameters], system.m - len(system.parameters)
    separate: Any = False
    if pairs is None:
        if all(low == high for low, high in own):
            return None
        if any(system.N[:count]):
            raise InputError("a model with parameters and bilinear inputs needs --input-range")
        pairs, separate = [(0.0, 1.0)] * count, np.arange(system.m) < count
    pairs = list(pairs) * (count if len(pairs) == 1 and count else 1)
    if len(pairs) not in (count, system.m):
        raise InputError(
            f"--input-range has {len(pairs)} entries, but the model has {count} inputs"
            + f" and {len(own)} parameters" * bool(own)
            + "; give one for each input, or one for all"
        )
    low, high = np.array((pairs + own)[: system.m], float).T
    return InputRange(low, high, np.arange(system.m) >= count, separate=separate)


def initial_state_as_input(system: BilinearSystem) -> BilinearSystem:
    """The system with one more input, a unit step in which gives the free response from rest.

    Its column of B(s) is (K(s) − K(0)) x0 + s M v0, which for a first-order model is s E x0.
    """
    loads = []
    for t in system.K:
        c = t.monomial()
        parts = [(system.v0, Monomial(c.scale, c.power - 1))] if c.power > 1 and not c.delay else []
        if c.power or c.delay:
            parts += [(system.x0, c)] + [(system.x0, Monomial(-c.scale))] * (not c.power)
        for state, coefficient in parts:
            if state is not None:
                loads.append(Term(times_right(t.matrix, sp.csr_matrix(state).T), coefficient))
    return _with_input(system.replace(outputs=()), [], loads)


def without_last_input(rom: BilinearSystem, like: BilinearSystem) -> BilinearSystem:
    """Undo :func:`initial_state_as_input` on a projection."""
    rom = rom.replace(B=rom.B.terms[: len(like.B)])
    return _mixed(
        rom,
        np.eye(rom.m, like.m),
        N=rom.N[:-1],
        parameters=like.parameters,
        inputs=like.inputs,
        outputs=like.outputs,
    )


def _with_input(system: BilinearSystem, N: list[Term], loads: list[Term]) -> BilinearSystem:
    """All its inputs are plain ones, without names."""
    plain = {"parameters": (), "inputs": (), "validity": None}
    wider = _mixed(system, np.eye(system.m, system.m + 1), N=[*system.N, N], **plain)
    last, B = sp.eye(1, wider.m, system.m, format="csr"), list(wider.B)
    for t in loads:
        if tuple(t.matrix.shape) != (system.n, 1):
            raise InputError(
                f"mismatched sizes: the load {t.name} is {size(t.matrix)} but must be {system.n}x1"
            )
        B.append(Term(times_right(t.matrix, last), t.coefficient, t.name))
    return wider.replace(B=B)


def _mixed(system: BilinearSystem, mixing: Array, **changes: Any) -> BilinearSystem:
    """The system with B · mixing and D · mixing."""
    B = system.B.map(lambda t: times_right(t.matrix, sp.csr_matrix(mixing)))
    return system.replace(B=B, D=None if system.D is None else system.D @ mixing, **changes)
