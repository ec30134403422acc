"""The types of the arguments that several public functions share. docs/api.md lists them."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike


class Communicator(Protocol):
    """An mpi4py or petsc4py communicator. A call that is given one runs on PETSc and is collective:
    every rank of the communicator has to make it.
    """

    @property
    def rank(self) -> int: ...


class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class PetscArray(Protocol):
    """A PETSc matrix or vector."""

    def getSize(self) -> Any: ...


MatrixLike: TypeAlias = ArrayLike | SparseMatrix | PetscArray | Sequence[PetscArray]
"""A NumPy, SciPy or PETSc matrix, or nested lists of numbers. The columns of B and the rows of C
may also be a list of PETSc vectors. tbmor never changes the caller's matrices.
"""

MatrixPerInput: TypeAlias = Sequence[MatrixLike | None] | MatrixLike
"""A list with a matrix for each input, and None for an input that has none. A model with one
input takes the matrix alone too.
"""

Names: TypeAlias = Sequence[str | tuple[str, str]]
"""A name for each input or output. It may have a unit, as in ``"heater [W]"`` or
``("heater", "W")``.
"""

Band: TypeAlias = Sequence[float] | Sequence[str]
"""The lowest and the highest frequency: numbers in rad/s, or text as in ``("10 Hz", "2 kHz")``."""

Ranges: TypeAlias = ArrayLike | Mapping[str, float | Sequence[float]]
"""The values that the inputs can take: one pair ``(low, high)`` for all, a list with a pair for
each, or pairs by name, as in ``{"heater": (0, 50), "fan": (1, 6)}``. For a built-in model,
``"example"`` stands for its own ranges.
"""

Values: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""Values of the inputs and parameters, in the model's order or by name."""

InputSignal: TypeAlias = Callable[[float], ArrayLike] | Values
"""Inputs in time: a function that returns their values at a time, or the values themselves."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file or a folder."""
