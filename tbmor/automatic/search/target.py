"""What the search asks of a goal's errors on the intermediate model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la

from tbmor.automatic.search.crew import Job
from tbmor.engines.team import hermitian
from tbmor.engines.tsqr import RANK_TOLERANCE
from tbmor.systems.matrices import Array, unstrided
from tbmor.systems.system import BilinearSystem

HOPELESS = 1e30  # stands for the error of a candidate that is singular or blows up


@dataclass
class Candidate:
    """A projection of the intermediate model. W is V itself if it is one-sided."""

    target: "Target"
    V: Array
    W: Array
    rom: BilinearSystem
    misfit: Any  # the target's own record, whose ``largest`` holds the errors

    @property
    def order(self) -> int:
        return self.V.shape[1]

    @property
    def bases(self) -> tuple[Array, Array | None]:
        return self.V, None if self.W is self.V else self.W

    @property
    def errors(self) -> Array:
        return self.misfit.largest

    @cached_property
    def unstable(self) -> bool:
        return self.target.unstable(self.rom)


Balanced = Callable[[int, bool], Candidate]  # of an order; the flag asks for the best of several
Part = tuple[int, int]  # of some work: its index, and the number of parts


@dataclass(frozen=True)
class Helpers:
    """So many ranks, each with its own target. Job i always goes to the same one."""

    count: int
    deal: Callable[[list[Job]], list[Any]]


class Target(ABC):
    """A dense model to be matched. Every basis starts with ``pinned``, its initial states."""

    def __init__(self, system: BilinearSystem, real: bool) -> None:
        self.system, self.real = system, real
        self.hurry: Callable[[int], bool] = lambda order: False  # asked at every candidate
        self.hurried = False  # whether time is up, so that nothing more is to be refined
        states = np.reshape(list(system.initial.values()), (-1, system.n)).T
        self.pinned = extended(
            np.zeros((system.n, 0), float if real else complex), list(states.T), real
        )

    def candidate(self, V: Array, W: Array | None = None) -> Candidate:
        one_sided, V = W is None or W is V, unstrided(V)
        W = V if one_sided or W is None else unstrided(W)
        self.hurried = self.hurry(V.shape[1])
        with np.errstate(all="ignore"):
            rom = project(self.system, W, V)
            return Candidate(self, V, W, rom, self._misfit_of(rom))

    @abstractmethod
    def _misfit_of(self, rom: BilinearSystem) -> Any: ...

    @abstractmethod
    def value(self, candidate: Candidate, level: bool) -> float:
        """The logarithm of a smoothed error. With ``level`` all measures count alike."""

    @abstractmethod
    def unstable(self, rom: BilinearSystem) -> bool:
        """Whether a model is unstable in a way that another candidate may avoid."""

    @abstractmethod
    def quick(self, order: int) -> Candidate:
        """A first guess, with a few times the errors that the search will reach."""

    @abstractmethod
    def compressions(self, order: int) -> Iterator[Candidate]:
        """One-sided projections onto the leading directions of weighted snapshots."""

    @abstractmethod
    def greedy(self, order: int, aim: float | None) -> Array:
        """A basis grown where the error is worst, up to ``order`` or to errors below ``aim``."""

    @abstractmethod
    def balanced(self) -> Balanced | None:
        """Balanced truncation to any order; None if two sides are not worth their risk."""

    def nominal(self, system: BilinearSystem) -> BilinearSystem:
        """The linear system whose poles the search tries to move."""
        return system

    def descent_cost(self, start: Candidate) -> float:
        """The operations of one step of descent; infinite where descent does not pay."""
        return np.inf

    def descend(
        self, start: Candidate, evaluations: int, level: bool, helpers: Helpers
    ) -> Candidate:
        return start


def project(system: BilinearSystem, W: Array, V: Array) -> BilinearSystem:
    """The projection of a dense system, whose initial states lie in the span of V."""
    left = hermitian(W)

    def projected(label: str, matrix: Array) -> Array:
        matrix = matrix if label == "C" else left @ matrix
        return matrix if label == "B" else matrix @ V

    return system.map(lambda label, t: projected(label, t.matrix), lambda x: la.lstsq(V, x)[0])


def extended(V: Array, columns: list[Array], real: bool) -> Array:
    """An orthonormal V with what is new in the columns, or in their two parts if it is real."""
    for column in columns:
        size = la.norm(column, check_finite=False)
        for x in (column.real, column.imag) if real else (column,):
            for _ in range(2):
                x = x - V @ (hermitian(V) @ x)
            if (rest := la.norm(x, check_finite=False)) > RANK_TOLERANCE * size:
                V = np.column_stack([V, x / rest])
    return V
