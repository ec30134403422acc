"""The ways in which files store one matrix for each input."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError


def split_by_input(value: Any, name: str, n: int, m: int, *, numpy: bool) -> tuple[list[Any], str]:
    """Return m matrices from a cell array, a wide matrix or a 3-D array, and which it was.

    NumPy users put the input first in a 3-D array, and MATLAB users last.
    """
    shape = () if isinstance(value, list) else np.shape(value)
    if isinstance(value, list) and len(value) == m:
        return value, "a cell array"
    if shape == (n, n) and m == 1:
        return [value], "one matrix"
    if shape == (n, n * m):
        wide = value.tocsc() if sp.issparse(value) else value
        return [wide[:, j * n : (j + 1) * n] for j in range(m)], "side by side"
    if shape == (n, n, n) and m == n > 1 and numpy:
        raise InputError(f"which axis of {name} counts the inputs? Save {name}1, {name}2, ...")
    if shape in ((n, n, m), (m, n, n)):
        return list(np.moveaxis(value, 2, 0) if shape == (n, n, m) else value), "a 3-D array"
    if shape == (n, n):
        raise InputError(
            f"{name} is one {n}x{n} matrix, but there are {m} inputs; "
            f"say which it belongs to, such as with --map N1={name}"
        )
    found = f"has {len(value)} cells" if isinstance(value, list) else f"has the shape {shape}"
    raise InputError(
        f"mismatched sizes: {name} {found}, but the model has {n} states and {m} inputs"
    )
