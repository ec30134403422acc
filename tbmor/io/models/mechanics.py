"""Finding a structure's dampers, springs and gyroscopic term among the variables of its files."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.io.models.lookup import matrix_shape
from tbmor.io.models.pool import Pool
from tbmor.io.models.source import Source
from tbmor.systems.coefficients import Monomial
from tbmor.systems.matrices import Sparse, loaded
from tbmor.systems.mechanics import SPEED, with_gyroscopic
from tbmor.systems.system import BilinearSystem

_DOF = "dof:"
_SHARED = ("m", "k", "a", "e")
_DIGITS = 1e-5  # of G's size: what a short export's rounding leaves of a part that is zero


def borrowed(pool: Pool, reference: str, function: str = "") -> Any:
    """The value of a reference. A variable with a usual name, such as K, keeps that role too: a
    Prony term or a damper is often a multiple of the stiffness.
    """
    usual = {label: value for label, value in pool.unused.items() if _bare(label) in _SHARED}
    value = pool.resolve(reference, function)
    pool.unused |= usual
    return value


def place_of(pool: Pool, reference: str) -> Any:
    """Where a damper or a spring acts, in a form that :func:`tbmor.with_damper` takes.

    ``dof:`` names one or two degrees of freedom. Plain matrices have no nodes, so there it takes
    the numbers of their rows, from 1.
    """
    text = reference.strip()
    if not text.lower().startswith(_DOF):
        return borrowed(pool, text)
    words = [word.strip().removeprefix(_DOF) for word in text.lower().split(",")]
    if len(words) > 2 or len(set(words)) < len(words):
        raise InputError(f"{text} must name one degree of freedom, or two different ones")
    if pool.layout is not None:
        return pool.resolve(text) @ np.array([[1.0], [-1.0]])[: len(words)]
    if not all(re.fullmatch("[0-9]{1,12}", word) for word in words):
        raise InputError(f"the model has rows but no nodes; write dof:12,40 or so, not {text!r}")
    return tuple(int(word) - 1 for word in words)


class Gyroscopic:
    """The matrix that is mapped to G; or a variable of that name, if it can be nothing else.

    G is also a usual name for a conductance or a shear modulus. So the variable must be
    skew-symmetric, stand beside a mass, and not be named for another use.
    """

    def __init__(self, pool: Pool, source: Source) -> None:
        self._label = ""
        self._matrix: Any = None
        mapped = [str(value) for key, value in source.map.items() if self.is_name(key)]
        self._mapped = bool(mapped)
        if mapped:
            self._label = mapped[0]
            self._matrix = pool.resolve(mapped[0])
            return
        named = str(source.references())
        has_mass = any(_bare(x) == "m" for x in (*pool.variables, *source.map))
        for label in [x for x in pool.unused if has_mass and self.is_name(x)]:
            spoken_for = re.search(rf"\b{re.escape(label.rpartition('.')[2])}\b", named)
            if not spoken_for and _is_skew(pool.unused[label], label):
                self._label = label
                self._matrix = pool.take(label)
                return

    @staticmethod
    def is_name(label: str) -> bool:
        return _bare(label) == "g"

    def applied(
        self, system: BilinearSystem, notes: list[str], warnings: list[str]
    ) -> BilinearSystem:
        if not self._label:
            return system
        doubt = "" if self._mapped else self._doubt(system)
        if doubt:
            warnings.append(
                f"{self._label} is not used, since {doubt}; to add {SPEED} * {self._label} to the "
                f"damping, say --map G={self._label}"
            )
            return system
        notes.append(f"gyroscopic: {SPEED} * {self._label} is added to the damping")
        return with_gyroscopic(system, self._matrix)

    def _doubt(self, system: BilinearSystem) -> str:
        if system.structure == "first-order" or matrix_shape(self._matrix)[0] != system.n:
            return "it does not fit the model"
        G = _normalised(self._matrix, self._label)
        for label, t in system.terms():
            c = t.coefficient
            if label[0] in "KN" and isinstance(c, Monomial) and c.power == 1:
                damping = sp.csr_matrix(loaded(t.matrix, t.name))
                skew = _normalised(damping - damping.T, t.name)
                if abs(skew.multiply(G).sum()) > 0.5:  # the cosine of the angle between them
                    return f"{t.name} holds it already"
        return ""


def _bare(label: str) -> str:
    return label.rpartition(".")[2].replace("_", "").lower()


def _normalised(value: Any, label: str) -> Sparse:
    matrix = sp.csr_matrix(loaded(value, label))
    return matrix / (np.linalg.norm(matrix.data) or 1.0)


def _is_skew(value: Any, label: str) -> bool:
    rows, columns = matrix_shape(value)
    if rows != columns or rows < 2 or isinstance(value, list):
        return False
    try:
        matrix = _normalised(value, label)
    except InputError:  # it holds no numbers
        return False
    return bool(matrix.nnz and np.linalg.norm((matrix + matrix.T).data) < _DIGITS)
