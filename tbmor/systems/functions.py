"""Matrix functions: sums of terms ``coefficient(s) · matrix``."""

import cmath
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.hints import MatrixLike
from tbmor.systems.coefficients import (
    Analytic,
    Coefficient,
    Monomial,
    Relaxing,
    coefficient_of,
    format_number,
)
from tbmor.systems.matrices import Matrix, as_matrix, whole


@dataclass(frozen=True, eq=False)
class Term:
    """``coefficient(s) · matrix``. Build one with :func:`term`, which checks the matrix."""

    matrix: Matrix
    coefficient: Coefficient
    name: str = ""

    def weight(self, s: complex, order: int = 0) -> complex:
        """The coefficient's derivative of the given order at s."""
        try:
            value = self.coefficient(s, order)
        except (ZeroDivisionError, OverflowError):
            value = cmath.inf
        if not cmath.isfinite(value):
            what = f"derivative {order} of the coefficient" if order else "the coefficient"
            raise InputError(f"{what} of {self} is not finite at s = {format_number(s)}")
        return value

    def times(self, factor: complex) -> "Term":
        """The term with its coefficient multiplied by a number."""
        return Term(self.matrix, self.coefficient.times(factor), self.name)

    def monomial(self) -> Monomial:
        """The coefficient, which must be a power of s with or without a delay."""
        if not isinstance(self.coefficient, Monomial):
            raise InputError(f"the coefficient of {self} is no power of s")
        return self.coefficient

    def numbers(self) -> dict[str, Any]:
        """The coefficient for a file: its scale, power and delay, and any relaxation."""
        c = self.coefficient
        if isinstance(c, Analytic):
            raise InputError(f"{self} has a coefficient written in Python, which no file can hold")
        return {**vars(c.factor), "relaxation": c.time} if isinstance(c, Relaxing) else vars(c)

    def __str__(self) -> str:
        return f"{self.coefficient}{self.name or 'matrix'}"


def term(
    matrix: MatrixLike,
    coefficient: Callable[[complex, int], complex] | None = None,
    *,
    scale: complex = 1.0,
    power: float = 0,
    delay: float = 0.0,
    relaxation: float | None = None,
    name: str = "",
) -> Term:
    """Build one term of a matrix function of s, for a :class:`BilinearSystem`.

        scale · s^power · exp(−delay · s) · matrix

    Args:
        matrix: The constant matrix.
        coefficient: For any other dependence on s: a function ``coefficient(s, order)`` that
            returns the derivative of that order, and for the order 0 the value. A model with such a
            term can be reduced and evaluated, but neither saved nor simulated.
        scale: A constant factor.
        power: The power of s, which in time is the order of a derivative.
        delay: The delay in time.
        relaxation: A time τ that multiplies the term by sτ / (1 + sτ), which makes it a Prony term.
        name: What messages and files call the matrix.

    Returns:
        The term, which has a ``matrix``, a ``coefficient`` and a ``name``.

    Example:
        >>> K = [tbmor.term([[1.0]], power=0.5), tbmor.term([[2.0]])]  # √s + 2
        >>> tbmor.BilinearSystem(K, B=[[1.0]], C=[[1.0]])
        <general linear system, n = 1, m = 1, p = 1>
    """
    usual = coefficient_of(scale, power, delay, relaxation)
    if coefficient is not None and usual != Monomial():
        raise InputError(
            "give a term either its own coefficient or scale, power, delay and relaxation"
        )
    chosen = usual if coefficient is None else Analytic(coefficient)
    return Term(as_matrix(matrix, name or "a matrix"), chosen, name)


class MatrixFunction:
    """A sum of terms of one shape. With no term it is zero."""

    def __init__(self, terms: Iterable[Term] = ()) -> None:
        self.terms = tuple(terms)

    def __iter__(self) -> Iterator[Term]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    def __call__(self, s: complex, order: int = 0) -> Matrix:
        """Return the derivative of the given order at s."""
        total = sum(t.weight(s, order) * whole(t.matrix, t.name) for t in self)
        return np.asarray(total) if isinstance(total, np.matrix) else total  # sparse plus dense

    def map(self, transform: Callable[[Term], Matrix]) -> "MatrixFunction":
        """Keep the coefficients and names, and replace each matrix by ``transform(term)``."""
        return MatrixFunction(Term(transform(t), t.coefficient, t.name) for t in self)

    def __str__(self) -> str:
        return " + ".join(map(str, self)).replace("+ -", "- ") or "0"
