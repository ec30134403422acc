"""From a system to named variables, as other programs expect them."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.io.models import roles
from tbmor.systems.coefficients import Monomial
from tbmor.systems.system import BilinearSystem


def to_variables(system: BilinearSystem) -> dict[str, Any]:
    """The usual names if they can say it all, else a table of terms. Lists run over the inputs."""
    initial = {name: x[:, None] for name, x in system.initial.items()}
    return (usual_variables(system) or _term_table(system)) | initial


def usual_variables(system: BilinearSystem) -> dict[str, Any] | None:
    """E, A, B, C, N, Ad, tau and D, or M, D, K, B, Cp, Cv, Ca, Np, Nv and feedthrough; or None."""
    if not all(isinstance(t.coefficient, Monomial) for _, t in system.terms()):
        return None
    second = system.structure == "second-order"
    table = roles.SECOND_ORDER if second else roles.FIRST_ORDER
    names = {(role.function, role.power): name for name, role in table.items()}
    sparse = any(sp.issparse(t.matrix) for t in system.K)
    zero = sp.csr_matrix((system.n, system.n)) if sparse else np.zeros((system.n, system.n))
    variables: dict[str, Any] = {name: zero for name, role in table.items() if role.function == "K"}
    delayed: dict[float, Any] = {}
    for label, t in system.terms():
        c = t.monomial()
        name = names.get((label[0], c.power))
        if name is None or (c.delay and name != "A"):
            return None
        matrix = t.matrix * (c.scale / table[name].scale)
        if c.delay:
            delayed[c.delay] = _sum(delayed.get(c.delay), matrix)
        elif label[0] == "N":
            cell, j = variables.setdefault(name, [zero] * system.m), int(label[1:]) - 1
            cell[j] = _sum(cell[j], matrix)
        else:
            variables[name] = _sum(variables.get(name), matrix)
    if delayed:
        matrices = list(delayed.values())
        variables |= {
            "Ad": matrices if matrices[1:] else matrices[0],
            "tau": np.array([[*delayed]]),
        }
    D = np.zeros((system.p, system.m)) if system.D is None else system.D
    if second or system.D is not None:  # even a zero feedthrough tells that D is the damping
        variables["feedthrough" if second else "D"] = D
    return variables


def _sum(total: Any, matrix: Any) -> Any:
    total = matrix if total is None else total + matrix
    return total if sp.issparse(total) else np.asarray(total)


def _term_table(system: BilinearSystem) -> dict[str, Any]:
    variables, rows = {}, []
    for i, (label, t) in enumerate(system.terms(), 1):
        variables[f"T{i}"] = t.matrix
        c = t.numbers()
        function, j = roles.FUNCTIONS.index(label[0]), int(label[1:] or 0)
        row = [function, j, c["scale"].real, c["scale"].imag, c["power"], c["delay"]]
        rows.append([*row, c.get("relaxation", 0)])
    table = np.array(rows, float)
    if system.D is not None:
        variables["feedthrough"] = system.D
    return variables | {roles.TERM_TABLE: table if table[:, -1].any() else table[:, :-1]}
