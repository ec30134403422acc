"""Large matrices that stay in their file until each rank reads its part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from tbmor.errors import InputError
from tbmor.io.formats.text import reading
from tbmor.systems.matrices import Deferred, Sparse, widen

_STATES = 10_000  # a smaller matrix is read at once: that takes no longer than to share the work

Lines = Callable[[range], Sparse]  # some rows of a matrix, from its file
Block = Callable[[range, range], Sparse]


def worth_sharing(rows: int, columns: int, nonzeros: int) -> bool:
    """Whether a sparse matrix is large and square, and more than a term on the boundary."""
    return _STATES <= rows == columns <= nonzeros


@dataclass(frozen=True)
class Unread(Deferred):
    """Can be sent to other ranks. They read it well by rows, or else ``by_columns``."""

    size: int  # stored entries
    by_columns: bool = False
    ndim = 2

    @classmethod
    def of(cls, path: Path, n: int, nonzeros: int, lines: Lines) -> "Unread":
        return cls((n, n), partial(_block, path, _stamp(path), lines), nonzeros)

    @property
    def T(self) -> "Unread":
        return replace(self, block=partial(_transposed, self.block), by_columns=not self.by_columns)

    def __neg__(self) -> "Unread":
        return replace(self, block=partial(_negated, self.block))


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _block(path: Path, stamp: tuple[int, int], lines: Lines, rows: range, columns: range) -> Sparse:
    with reading(path):
        if _stamp(path) != stamp:  # another host may have another file of this name
            raise InputError(f"{path} has changed while it was read")
        block = widen(lines(rows))
    return block if len(columns) == block.shape[1] else block[:, columns.start : columns.stop]


def _transposed(block: Block, rows: range, columns: range) -> Sparse:
    return block(columns, rows).T


def _negated(block: Block, rows: range, columns: range) -> Sparse:
    return -block(rows, columns)
