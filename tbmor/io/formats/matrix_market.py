"""Matrix Market files, in every storage kind.

SciPy's reader is not used: it takes Fortran's 1.5D+02 for 1.5, and trusts the header's sizes.
"""

import io
import re
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from tbmor import limits
from tbmor.errors import InputError
from tbmor.io.formats.numerals import read_rows
from tbmor.io.formats.text import peek, read_text, reading
from tbmor.systems.matrices import Array, Stored

_VALUES = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_MIRRORS = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}
_MARK = "written by tbmor"
_LINE = re.compile(r"^[^\S\n]*([^%\s].*)$", re.MULTILINE)  # neither blank nor a comment


def read(path: Path) -> Stored:
    """A COO matrix, or an array for the ``array`` layout."""
    with reading(path):
        text = read_text(path).lstrip()
        banner = text.partition("\n")[0].lower().lstrip("%").split()
        layout, field, symmetry = (banner + [""] * 5)[2:5]
        if (
            layout not in ("coordinate", "array")
            or field not in _VALUES
            or symmetry not in _MIRRORS
        ):
            raise InputError(f"{path}: unknown kind of Matrix Market file, {' '.join(banner)!r}")
        header = _LINE.search(text, text.find("\n") % (len(text) + 1))
        words = header[1].partition("%")[0].split() if header else []
        coordinate = layout == "coordinate"
        if not header or len(words) != 2 + coordinate or not all(w.isdecimal() for w in words):
            raise InputError(f"{path}: the line of sizes is missing or malformed")
        rows, columns, *claimed = (int(word[:30]) for word in words)
        if max(rows, columns) > limits.STATES:
            raise InputError(f"{path} claims an absurd size, {rows}x{columns}")
        if symmetry != "general" and rows != columns:
            raise InputError(f"{path}: a {symmetry} matrix cannot be {rows}x{columns}")
        skew = symmetry == "skew-symmetric"
        full = rows * columns if symmetry == "general" else rows * (rows + 1 - 2 * skew) // 2
        count = claimed[0] if coordinate else full
        limits.check_nonzeros(str(path), count)
        table = _table(path, text, header.end(), count, 2 * coordinate + _VALUES[field])
        if field == "complex":
            values = table[:, -2] + 1j * table[:, -1]
        else:
            values = np.ones(count) if field == "pattern" else table[:, -1].copy()
        if coordinate:
            i, j = _indices(path, table, rows, columns)
        elif symmetry == "general":
            return values.reshape(columns, rows).T
        else:
            j, i = np.triu_indices(rows, int(skew))
        if mirror := _MIRRORS[symmetry]:
            if (i < j).any() and (i > j).any():
                raise InputError(f"{path} is marked {symmetry} but has entries in both triangles")
            off = i != j
            i, j, values = np.r_[i, j[off]], np.r_[j, i[off]], np.r_[values, mirror(values[off])]
        matrix = sp.coo_matrix((values, (i, j)), shape=(rows, columns))
        return matrix if coordinate else matrix.toarray()


def _table(path: Path, text: str, start: int, count: int, width: int) -> Array:
    """The ``count`` entries after the header, each of ``width`` numbers."""
    table = read_rows(path, text, start, len(text), width, comment="%")
    if len(table) != count:
        raise InputError(
            f"{path}: the header promises {count:,} entries, but {len(table):,} follow"
        )
    return table


def _indices(path: Path, table: Array, rows: int, columns: int) -> tuple[Array, Array]:
    pairs = table[:, :2]
    good = ((pairs >= 1) & (pairs <= (rows, columns)) & (pairs == np.floor(pairs))).all(axis=1)
    if not good.all():
        i, j = pairs[np.argmin(good)]
        raise InputError(
            f"{path}: the index ({i:.0f}, {j:.0f}) is out of range for a {rows}x{columns} matrix; "
            "indices are whole numbers from 1"
        )
    return pairs[:, 0].astype(np.int32) - 1, pairs[:, 1].astype(np.int32) - 1


def encode(matrix: Stored) -> bytes:
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, matrix, comment=_MARK, precision=17, symmetry="general")
    return stream.getvalue()


def is_own(path: Path) -> bool:
    """Whether :func:`encode` wrote this file."""
    return _MARK.encode() in peek(path, 200)
