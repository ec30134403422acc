"""Bilinear terms of a structure by their usual names: dampers, springs, and a gyroscopic term.

Each has a coefficient, which is a formula. A name in it that the model lacks becomes a further
input, which needs no column in B.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.hints import MatrixLike
from tbmor.systems.coefficients import Relaxing
from tbmor.systems.formulas import Formula, named, parse
from tbmor.systems.functions import term
from tbmor.systems.inputs import Scaled, with_terms
from tbmor.systems.matrices import Matrix, Sparse, as_matrix, size, whole
from tbmor.systems.system import BilinearSystem

POWERS = {"damper": 1, "spring": 0}  # of s, by the kind of element
SPEED = "speed"


def with_damper(
    system: BilinearSystem, coefficient: str | float, place: int | tuple[int, int] | MatrixLike
) -> BilinearSystem:
    """Add an adjustable damper to a second-order model.

    Args:
        system: The model.
        coefficient: The name of an input, such as ``"c1"``, or a formula, such as
            ``"200 + 50 * current^2"``. A name that the model lacks becomes a further input.
        place: A tuple of two indices, from 0, for a damper between those unknowns, or one index for
            a damper to the ground. It can also be a column v such that vᵀx is the damper's stroke,
            several such columns, or the n × n damping matrix for a coefficient of one.

    Returns:
        The new model.

    Example:
        >>> K = [[200.0, -100.0], [-100.0, 100.0]]
        >>> masses = tbmor.second_order(M=np.eye(2), K=K, B=[[0], [1]], Cp=[[0, 1]])
        >>> damped = tbmor.with_damper(masses, "c", (0, 1))
        >>> [port.name for port in damped.input_ports]
        ['u1', 'c']
    """
    return with_terms(system, [element(system, "damper", parse(coefficient), place, "its place")])


def with_spring(
    system: BilinearSystem, coefficient: str | float, place: int | tuple[int, int] | MatrixLike
) -> BilinearSystem:
    """Add an adjustable spring to a second-order model.

    Args:
        system: The model.
        coefficient: The stiffness: the name of an input, or a formula.
        place: As for :func:`with_damper`.

    Returns:
        The new model.

    Example:
        >>> K = [[200.0, -100.0], [-100.0, 100.0]]
        >>> masses = tbmor.second_order(M=np.eye(2), K=K, B=[[0], [1]], Cp=[[0, 1]])
        >>> tbmor.with_spring(masses, "k", 1)  # from the second mass to the ground
        <second-order bilinear system, n = 2, m = 2, p = 1>
    """
    return with_terms(system, [element(system, "spring", parse(coefficient), place, "its place")])


def with_gyroscopic(system: BilinearSystem, G: Any) -> BilinearSystem:
    """The second-order system with speed · G added to its damping."""
    require_second_order(system, "a gyroscopic G")
    return with_terms(system, [Scaled(named(SPEED), [term(G, power=1, name="G")], [])])


def element(
    system: BilinearSystem, kind: str, coefficient: Formula, place: Any, label: str
) -> Scaled:
    """The term of a damper or a spring. ``label`` is what a message calls the ``place``."""
    require_second_order(system, f"a {kind}")
    try:
        matrix = _matrix_of(place, system.n, label)
    except InputError as error:
        raise InputError(f"the {kind} {coefficient}: {error}") from None
    return Scaled(coefficient, [term(matrix, power=POWERS[kind], name=kind)], [])


def require_second_order(system: BilinearSystem, what: str) -> None:
    """Prony terms do not count: with them a structure still has its mass and its stiffness."""
    elastic = [t for t in system.K if not isinstance(t.coefficient, Relaxing)]
    structure = system.replace(K=elastic or system.K).structure
    if structure != "second-order":
        raise InputError(f"{what} needs a second-order model, but this is a {structure} one")


def _matrix_of(place: Any, n: int, label: str) -> Matrix:
    if isinstance(place, tuple | int | np.integer):
        strokes = _between(np.atleast_1d(place), n)
        return strokes @ strokes.T
    if np.ndim(place) == 1:
        place = np.reshape(place, (-1, 1))
    matrix = as_matrix(place, label)
    if tuple(matrix.shape) == (n, n):
        return matrix
    if n not in matrix.shape:
        raise InputError(
            f"mismatched sizes: {label} is {size(matrix)}, but must be a column of {n} or {n}x{n}"
        )
    strokes = sp.csr_matrix(whole(matrix, label))
    return strokes @ strokes.T if strokes.shape[0] == n else strokes.T @ strokes


def _between(indices: Any, n: int) -> Sparse:
    """The column that takes the difference of two unknowns, or picks one."""
    if indices.dtype.kind not in "iu" or indices.shape not in ((1,), (2,)):
        raise InputError("it acts on one unknown or between two, given as whole numbers")
    if indices.min() < 0 or indices.max() >= n:
        raise InputError(f"it names an unknown that is not among the model's {n:,}")
    if len(set(indices)) < len(indices):
        raise InputError("both of its ends are the same unknown")
    signs = [1.0, -1.0][: len(indices)]
    return sp.csr_matrix((signs, (indices, 0 * indices)), (n, 1))
