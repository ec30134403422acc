"""PETSc's binary matrices and vectors, from a build with any scalars and any integers."""

import mmap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor import limits
from tbmor.errors import InputError
from tbmor.io.formats.text import read_bytes, reading
from tbmor.io.formats.unread import Unread, worth_sharing
from tbmor.systems.matrices import Array, Sparse, Stored, check_indices

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1  # in place of the number of nonzeros
MAGICS = tuple(kind.to_bytes(width, "big") for kind in (_MATRIX, _VECTOR) for width in (4, 8))

Bytes = bytes | mmap.mmap


def read(path: Path, lazily: bool = False) -> list[Stored | Unread]:
    """The objects in the file, in order. ``lazily`` leaves large matrices unread, unless packed.

    The file does not say what its scalars are, so each kind is tried: the right one is that with
    which the objects end exactly where the file does. Single precision complex numbers cannot be
    told from real doubles in this way, and are not supported.
    """
    with reading(path):
        lazily = lazily and _mapped(path)[:8].startswith(MAGICS)
        data = _mapped(path) if lazily else read_bytes(path)
        integer = np.dtype(">i8" if data[:4] == bytes(4) else ">i4")
        for scalar in map(np.dtype, (">f8", ">c16", ">f4")):
            if (layout := _layout(path, data, integer, scalar)) is not None:
                return [
                    _Object(path, integer, scalar, *entry).read(data, lazily) for entry in layout
                ]
    raise InputError(f"{path} is a damaged PETSc binary file: its header does not fit its length")


def _layout(
    path: Path, data: Bytes, integer: np.dtype, scalar: np.dtype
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


class _Object(NamedTuple):
    """A matrix or a vector whose numbers start at the offset ``at``."""

    path: Path
    integer: np.dtype
    scalar: np.dtype
    at: int
    rows: int
    columns: int
    nonzeros: int

    def read(self, data: Bytes, lazily: bool) -> Stored | Unread:
        if self.nonzeros == _DENSE:
            values = _numbers(data, self.scalar, self.at, range(self.rows * self.columns))
            return values.reshape(self.rows, self.columns)
        if lazily and worth_sharing(self.rows, self.columns, self.nonzeros):
            return Unread.of(self.path, self.rows, self.nonzeros, self.lines)
        return self.lines(range(self.rows), data)

    def lines(self, wanted: range, data: Bytes | None = None) -> Sparse:
        data, width = _mapped(self.path) if data is None else data, self.integer.itemsize
        lengths = _numbers(data, self.integer, self.at, range(wanted.stop))
        starts = np.r_[0, lengths.cumsum()][wanted.start :]
        fits = (
            starts[-1] == self.nonzeros if wanted.stop == self.rows else starts[-1] <= self.nonzeros
        )
        if lengths.min(initial=0) < 0 or not fits:
            raise InputError(
                f"{self.path} is a damaged PETSc binary file: its row lengths do not add up"
            )
        stored, at = range(starts[0], starts[-1]), self.at + self.rows * width
        indices = _numbers(data, self.integer, at, stored)
        values = _numbers(data, self.scalar, at + self.nonzeros * width, stored)
        matrix = sp.csr_matrix((values, indices, starts - starts[0]), (len(wanted), self.columns))
        check_indices(matrix, str(self.path))
        return matrix


def _numbers(data: Bytes, kind: np.dtype, at: int, wanted: range) -> Array:
    """Some entries of the array that starts at an offset."""
    stored = np.frombuffer(data, kind, len(wanted), at + wanted.start * kind.itemsize)
    return stored.astype(kind.newbyteorder("="))


def _mapped(path: Path) -> mmap.mmap:
    """The file's bytes, which are read as they are touched."""
    with path.open("rb") as stream:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
