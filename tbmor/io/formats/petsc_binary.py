"""PETSc's binary matrices and vectors, from a build with any scalars and any integers."""

import itertools
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from tbmor import limits
from tbmor.errors import InputError
from tbmor.io.formats.text import read_bytes, reading
from tbmor.systems.matrices import Stored, check_indices

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1  # in place of the number of nonzeros
MAGICS = tuple(kind.to_bytes(width, "big") for kind in (_MATRIX, _VECTOR) for width in (4, 8))


def read(path: Path) -> list[Stored]:
    """The objects in the file, in order.

    The file does not say what its scalars are, so each kind is tried: the right one is that with
    which the objects end exactly where the file does. Single precision complex numbers cannot be
    told from real doubles in this way, and are not supported.
    """
    with reading(path):
        data = read_bytes(path)
        integer = np.dtype(">i8" if data[:4] == bytes(4) else ">i4")
        for scalar in map(np.dtype, (">f8", ">c16", ">f4")):
            if (layout := _layout(path, data, integer, scalar)) is not None:
                return [_object(path, data, integer, scalar, *entry) for entry in layout]
    raise InputError(f"{path} is a damaged PETSc binary file: its header does not fit its length")


def _layout(
    path: Path, data: bytes, integer: np.dtype, scalar: np.dtype
) -> list[tuple[int, int, int, int]] | None:
    """(offset, rows, columns, nonzeros) of each object, or None if they do not fill the file."""
    layout, at, width = [], 0, integer.itemsize
    while at + 2 * width <= len(data):
        header = np.frombuffer(data, integer, min(4, (len(data) - at) // width), at).tolist()
        if header[0] == _VECTOR:
            at, rows, columns, count = at + 2 * width, header[1], 1, _DENSE
        elif header[0] == _MATRIX and len(header) == 4:
            at, (rows, columns, count) = at + 4 * width, header[1:]
        else:
            return None
        if min(rows, columns, count + 1) < 0 or max(rows, columns) > limits.STATES:
            raise InputError(
                f"{path} claims an absurd size, {rows}x{columns} with {count} nonzeros"
            )
        limits.check_nonzeros(str(path), count)
        layout.append((at, rows, columns, count))
        if count == _DENSE:
            at += rows * columns * scalar.itemsize
        else:
            at += (rows + count) * width + count * scalar.itemsize
    return layout if at == len(data) else None


def _object(
    path: Path,
    data: bytes,
    integer: np.dtype,
    scalar: np.dtype,
    at: int,
    rows: int,
    columns: int,
    count: int,
) -> Stored:
    kinds = [(scalar, rows * columns)]
    if count != _DENSE:
        kinds = [(integer, rows), (integer, count), (scalar, count)]
    offsets = itertools.accumulate((kind.itemsize * length for kind, length in kinds), initial=at)
    *structure, values = (
        np.frombuffer(data, kind, length, offset).astype(kind.newbyteorder("="))
        for (kind, length), offset in zip(kinds, offsets, strict=False)
    )
    if not structure:
        return values.reshape(rows, columns)
    lengths, indices = structure
    if lengths.min(initial=0) < 0 or lengths.sum() != count:
        raise InputError(f"{path} is a damaged PETSc binary file: its row lengths do not add up")
    matrix = sp.csr_matrix((values, indices, np.r_[0, lengths.cumsum()]), shape=(rows, columns))
    check_indices(matrix, str(path))
    return matrix
