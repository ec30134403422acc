"""A team of ranks. This one has a single member; ``petsc.team`` has MPI's."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.linalg as la

from tbmor.errors import TbmorError
from tbmor.systems.matrices import Array, unstrided

T = TypeVar("T")
S = TypeVar("S")


class Team:
    """The ranks that hold the row blocks of a matrix. Every method is collective."""

    rank = 0
    size = 1
    comm: Any = None

    def allgather(self, value: T) -> list[T]:
        return [value]

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere."""
        return self.exchange({0: value}, range(self.size if self.rank == 0 else 0))

    def broadcast(self, value: T) -> T:
        """Return rank 0's value."""
        return value

    def sum(self, array: Array) -> Array:
        return array

    def max(self, array: Array) -> Array:
        return array

    def exchange(self, outgoing: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        """Send ``outgoing[r]`` to rank r, and return what the ``sources`` sent, in their order.

        Only the ranks named need take part.
        """
        return [outgoing[source] for source in sources]

    def neighbours(self) -> list[int]:
        """The team's ranks that share this rank's memory."""
        return [0]

    def any(self, flag: object) -> bool:
        return bool(self.max(np.array([float(bool(flag))]))[0])

    def together(self, action: Callable[[], T]) -> T:
        """Run ``action``. If it raises a TbmorError on any rank, raise that on every rank."""
        result, failure = _attempt(action)
        if self.any(failure):
            raise next(error for error in self.allgather(failure) if error is not None)
        return result

    def first(self, action: Callable[[], T]) -> T:
        """Run ``action`` on rank 0 alone, and share its result or its TbmorError."""
        result, failure = self.broadcast(_attempt(action if self.rank == 0 else lambda: None))
        if failure:
            raise failure
        return result

    def map(self, function: Callable[[S], T], items: Sequence[S] | Array) -> list[T]:
        """Deal the items to the ranks, and give every rank all the results."""
        mine = items[self.rank :: self.size]
        shares = self.allgather(_attempt(lambda: [function(item) for item in mine]))
        if failure := next((error for _, error in shares if error), None):
            raise failure
        return [shares[i % self.size][0][i // self.size] for i in range(len(items))]

    def inner(self, left: Array, right: Array) -> Array:
        """leftᴴ · right, for blocks whose rows are spread over the team."""
        return self.sum(hermitian(left) @ unstrided(right))

    def norms(self, block: Array) -> Array:
        """The 2-norms of a spread block's columns, safe from underflow."""
        mine = np.array([la.norm(x, check_finite=False) if len(x) else 0.0 for x in block.T])
        largest = self.max(mine)
        return largest * np.sqrt(self.sum((mine / largest.clip(1e-300, 1e300)) ** 2))


def _attempt(action: Callable[[], Any]) -> tuple[Any, TbmorError | None]:
    try:
        return action(), None
    except TbmorError as error:
        return None, error


def hermitian(matrix: Array) -> Array:
    """The conjugate transpose of a matrix or of each in a stack, without a copy if real."""
    transposed = matrix.swapaxes(-1, -2)
    return transposed.conj() if np.iscomplexobj(matrix) else transposed


def share(n: int, rank: int, size: int) -> range:
    """The rows of ``rank`` when n rows are split evenly, in order."""
    return range(n * rank // size, n * (rank + 1) // size)


def overlap(rows: range, other: range) -> slice:
    """Where in ``rows`` the rows common to both lie."""
    start = max(rows.start, other.start)
    stop = max(start, min(rows.stop, other.stop))
    return slice(start - rows.start, stop - rows.start)


def meet(rows: range, other: range) -> bool:
    return max(rows.start, other.start) < min(rows.stop, other.stop)
