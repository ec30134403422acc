"""The variables that a model did not use. Above all, no term of it may go unnoticed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.io.models import roles
from tbmor.io.models.lookup import matrix_shape


def review_leftovers(
    unused: Mapping[str, Any], n: int, m: int, *, structure_chosen: bool
) -> tuple[list[str], list[str]]:
    """Refuse what looks like part of the model. Return the other n × n names, and the rest.

    If the user has chosen the structure, the matrices of another one are no cause for doubt.
    """
    squares = [label for label, value in unused.items() if matrix_shape(value) == (n, n) and n > 1]
    for label, value in unused.items():
        role = _role_of(label)
        leave_out = f"if it is no part of the model, leave it out with --ignore {label}"
        unreadable = value is None and role in ("N", "Np", "Nv")
        if unreadable or _looks_bilinear(label, value, n, m):
            raise InputError(
                f"{label} looks like a bilinear term, by its name or its size, but is not used; "
                f"if it is one, say --map N={label}, or --map N2={label} for the second input "
                f"alone; {leave_out}"
            )
        if _looks_quadratic(label, value, n):
            raise InputError(
                f"{label} has the size of a quadratic term such as H kron(x, x), and tbmor reduces "
                f"only models that are linear in the state; {leave_out}"
            )
        if label in squares and role and not structure_chosen:
            raise InputError(
                f"{label} looks like part of the model, by its name and its size, but is not used; "
                f"say what it is with --map ROLE={label}, where ROLE is E or A in a first-order "
                f"model, and M, D or K in a second-order one; {leave_out}"
            )
    return squares, [label for label in unused if label not in squares]


def _role_of(label: str) -> str | None:
    parsed = roles.parse(label)
    return parsed[0] if parsed else None


def _looks_bilinear(label: str, value: Any, n: int, m: int) -> bool:
    if isinstance(value, list):
        return any(matrix_shape(item) == (n, n) for item in value)
    shape = np.shape(value)
    bare = label.rpartition(".")[2].lower()
    if shape == (n, n):
        return n > 1 and (bare.startswith("n") or "bil" in bare)
    return shape in ((n, n * m), (n * m, n), (n, n, m), (m, n, n))


def _looks_quadratic(label: str, value: Any, n: int) -> bool:
    """The factor of x ⊗ x or x ⊗ x ⊗ x, also as a tensor; or, under a usual name, of the products
    x_i x_j with i ≤ j alone.
    """
    if isinstance(value, list) or n == 1:
        return False
    shapes = [(n, n**2), (n**2, n), (n, n, n), (n, n**3)]
    if label.rpartition(".")[2].upper() in ("F", "H", "Q"):
        shapes.append((n, n * (n + 1) // 2))
    return np.shape(value) in shapes
