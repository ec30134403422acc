"""A system laid out on a team: the interface that the mathematics is written against."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from tbmor.engines.memory import left_below
from tbmor.engines.operator import Operator, zero_block
from tbmor.engines.solver import Solver
from tbmor.engines.team import Team, hermitian, share
from tbmor.systems.coefficients import format_number
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array, Stored, entries, widen
from tbmor.systems.notation import for_inputs
from tbmor.systems.system import BilinearSystem

_NOISE = 1e-14  # ε, and what assembling a matrix and factoring it add


class Solve(NamedTuple):
    """A request for K(point)⁻¹ · rhs, or K(point)⁻ᴴ · rhs. An iteration starts from the guess."""

    point: complex
    rhs: Array
    adjoint: bool = False
    guess: Array | None = None


@dataclass
class Tally:
    """What the solvers have done. Setting up multigrid counts as a factorisation."""

    analyses: int = 0
    factorisations: int = 0
    largest_backward_error: float = 0.0
    iterations: int = 0
    fallbacks: int = 0  # iterative solvers that gave way to factors

    def add(self, other: "Tally | Solver") -> None:
        self.analyses += other.analyses
        self.iterations += other.iterations
        self.fallbacks += other.fallbacks
        self.factorisations += other.factorisations
        self.largest_backward_error = max(self.largest_backward_error, other.largest_backward_error)


@dataclass(frozen=True)
class Traits:
    """What is known of a system's matrices, the same on every rank."""

    real: bool
    symmetric: frozenset[Term] = field(default_factory=frozenset)  # equal to their transposes


class Workspace(ABC):
    """Applies terms, solves at points and projects. Every method is collective over the team.

    A block of states is an array of this rank's ``rows``. A block of inputs or outputs is whole,
    and the same on every rank.
    """

    def __init__(self, system: BilinearSystem, team: Team, traits: Traits) -> None:
        self.system, self.team, self.traits = system, team, traits
        self.rows = share(system.n, team.rank, team.size)
        self.real = traits.real
        self.symmetric = all(t in traits.symmetric for t in system.K)
        self.budget = math.inf  # the bytes that factors may take on each rank
        self.ceiling = math.inf  # the resident size that solvers may bring this rank to
        self.accuracy: float | None = None  # the residual of iterative solves; None for direct ones
        self.tally = Tally()
        self._operators: dict[Term, Operator] = {}
        self._solvers: list[Solver] = []
        self._factors: dict[complex, Solver] = {}
        self._frozen: Solver | None = None

    @abstractmethod
    def block(self, t: Term) -> Stored:
        """This rank's rows of a term's matrix; for a term of C, of its conjugate transpose."""

    @abstractmethod
    def _make_operator(self, block: Stored, owned: range) -> Operator: ...

    @abstractmethod
    def _make_solver(
        self, blocks: Sequence[Stored], symmetric: bool, few_loads: bool
    ) -> Solver: ...

    def operator(self, t: Term) -> Operator:
        """The operator of :meth:`block`, made on first use."""
        if t not in self._operators:
            block = self.block(t)
            ports = range(block.shape[1] if self.team.rank == 0 else 0)
            tall = t in self.system.B.terms or t in self.system.C.terms
            self._operators[t] = self._make_operator(block, ports if tall else self.rows)
        return self._operators[t]

    def solver(self, terms: Sequence[Term], *, few_loads: bool = False) -> Solver:
        """A new solver for combinations of n × n terms. :meth:`release` frees it.

        ``few_loads`` says that it will be given one load after another, and not wide blocks.
        """
        symmetric = all(t in self.traits.symmetric for t in terms)
        self._solvers.append(
            self._make_solver([self.block(t) for t in terms], symmetric, few_loads)
        )
        return self._solvers[-1]

    def combine(
        self, parts: Iterable[tuple[complex, Term]], x: Array, *, adjoint: bool = False
    ) -> Array:
        """(Σ weight · matrix) · x, or the adjoint times x, for terms of one shape.

        The result is real if the model, x and the type of the weights are.
        """
        parts = list(parts)
        first = parts[0][1] if parts else None
        is_output = first in self.system.C.terms
        to_ports = not adjoint if is_output else adjoint and first in self.system.B.terms
        height = (self.system.p if is_output else self.system.m) if to_ports else len(self.rows)
        real = self.real and np.isrealobj(x) and all(isinstance(w, float) for w, _ in parts)
        total = zero_block((height, x.shape[1]), float if real else complex)
        for weight, t in parts:
            if weight:
                A, weight = self.operator(t), weight.conjugate() if adjoint else weight
                if adjoint != is_output:
                    total[A.columns] += weight * A.multiply(x[A.rows], adjoint=True)
                else:
                    total[A.rows] += weight * A.multiply(x[A.columns])
        return self.team.sum(total) if to_ports else total

    def apply(
        self, F: MatrixFunction, s: complex, x: Array, *, order: int = 0, adjoint: bool = False
    ) -> Array:
        """The derivative of F at s, or that derivative's adjoint, times x. It is real where the
        model, x and the coefficients are.
        """
        weights = widen(np.array([t.weight(s, order) for t in F], complex))
        return self.combine(zip(weights, F, strict=True), x, adjoint=adjoint)

    def apply_frozen(
        self, u: Array, s: complex, x: Array, *, order: int = 0, adjoint: bool = False
    ) -> Array:
        """:meth:`apply` for K − Σ u_j N_j."""
        parts = self.system.frozen_terms(u)
        weights = widen(np.array([factor * t.weight(s, order) for factor, t in parts], complex))
        return self.combine(zip(weights, (t for _, t in parts), strict=True), x, adjoint=adjoint)

    def ports(self, F: MatrixFunction, s: complex) -> Array:
        """B(s), or C(s)ᴴ, as a block of states: a real one, where it can be."""
        if F is self.system.C:
            return self.apply(F, s, np.eye(self.system.p), adjoint=True)
        return self.apply(F, s, np.eye(self.system.m))

    def norm(self, F: MatrixFunction, s: complex, order: int = 0) -> float:
        """The size of the derivative of F at s, from its terms' largest row sums."""
        return sum(abs(t.weight(s, order)) * self.operator(t).norm for t in F)

    def count_entries(self) -> float:
        """The stored entries of the fullest term of K."""
        own = np.array([entries(self.block(t)).size for t in self.system.K], float)
        return float(self.team.sum(own).max())

    def canonical(self, s: complex) -> complex:
        """The point whose factors serve s: a real model's also serve the conjugate point."""
        return complex(s.real + 0.0, abs(s.imag) if self.real else s.imag + 0.0)

    def factored(self, s: complex) -> bool:
        return self.canonical(s) in self._factors

    def solve(
        self, requests: Sequence[Solve], keep: Collection[complex] = (), frozen: Array | None = None
    ) -> list[Array]:
        """Answer requests at one canonical point, in as few block solves as symmetry allows.

        Args:
            requests: Their answers are real where the matrix and all right-hand sides are.
            keep: Canonical points whose factors stay for later, while the budget lasts.
            frozen: Inputs u, to solve with K − Σ u_j N_j in place of K.
        """
        point = self.canonical(requests[0].point)
        solver = self.factors(point, keep) if frozen is None else self.frozen(point, frozen)
        order = sorted(range(len(requests)), key=lambda i: requests[i].adjoint)
        ordered = [requests[i] for i in order]

        def at_point(request: Solve, block: Array) -> Array:
            """A real model's solution at the conjugate point is the conjugate one."""
            return block if request.point == point else block.conj()

        loads = _side_by_side([at_point(each, each.rhs) for each in ordered])
        guesses = [at_point(each, each.guess) for each in ordered if each.guess is not None]
        start = _side_by_side(guesses) if len(guesses) == len(ordered) else None
        direct = sum(each.rhs.shape[1] for each in ordered if not each.adjoint)
        solved = solver.solve_both_sides(loads, direct, start)
        ends = np.cumsum([each.rhs.shape[1] for each in ordered])
        blocks = dict(zip(order, np.split(solved, ends[:-1], axis=1), strict=True))
        return [at_point(request, blocks[i]) for i, request in enumerate(requests)]

    def factors(self, point: complex, keep: Collection[complex] = ()) -> Solver:
        """The solver for K at a canonical point."""
        if point not in self._factors:
            held = list(self._factors)
            spare = [s for s in held if s not in keep]
            if held and not spare:
                each = self._factors[held[0]].footprint()  # and at most that again for the matrix
                full = (len(held) + 1) * each > self.budget or 2 * each > left_below(self.ceiling)
                spare = held[-1:] if self.team.any(full) else []
            solver = self._factors.pop(spare[0]) if spare else self.solver(self.system.K.terms)
            where = f"K(s) is singular at the point s = {format_number(point)}"
            advice = "move the point, or the band, off the pole"
            solver.factor([t.weight(point) for t in self.system.K], f"{where}; {advice}")
            self._factors[point] = solver
        return self._factors[point]

    def expect_few_loads(self) -> None:
        """Say that, until :meth:`release`, frozen inputs will come with one load after another."""
        parts = self.system.frozen_terms(np.zeros(self.system.m))
        self._frozen = self._frozen or self.solver([t for _, t in parts], few_loads=True)

    def frozen(self, s: complex, u: Array) -> Solver:
        """The factors of K(s) − Σ u_j N_j(s). All (s, u) share one analysis."""
        parts = self.system.frozen_terms(u)
        self._frozen = self._frozen or self.solver([t for _, t in parts])
        self._frozen.factor(
            [factor * t.weight(s) for factor, t in parts],
            f"the model has a pole at s = {format_number(s)}{for_inputs(self.system, u)}",
        )
        return self._frozen

    def noise(self, s: complex, u: Array, X: Array, Z: Array) -> Array:
        """What rounding may make of Zᴴ K_u(s) X, entry by entry: a multiple of ε |Z|ᵀ |K_u| |X|."""
        total = np.zeros((Z.shape[1], X.shape[1]))
        for factor, t in self.system.frozen_terms(u):
            if weight := abs(factor * t.weight(s)):
                moduli = self._make_operator(abs(self.block(t)), self.rows)
                total += weight * moduli.project(np.abs(Z), np.abs(X)).real
                moduli.close()
        return _NOISE * total

    def project_term(self, t: Term, W: Array, V: Array) -> Array:
        """Wᴴ · matrix · V; for a term of B without V, and for a term of C without W."""
        if t in self.system.B.terms:
            return self.operator(t).project(W, np.eye(self.system.m))
        if t in self.system.C.terms:
            return hermitian(self.operator(t).project(V, np.eye(self.system.p)))
        return self.operator(t).project(W, V)

    def project(self, W: Array, V: Array) -> BilinearSystem:
        """The reduced system: every matrix projected, every coefficient kept."""
        return self.system.map(lambda _, t: self.project_term(t, W, V), partial(self.reduced, V))

    def own(self, state: Array) -> Array:
        """This rank's rows of a whole state."""
        return state[self.rows.start : self.rows.stop]

    def reduced(self, V: Array, state: Array) -> Array:
        """The coordinates of a whole state that lies in the span of an orthonormal V."""
        return self.team.inner(V, self.own(state)[:, None])[:, 0]

    def initial_states(self) -> Array:
        """x0 and v0, where they are not zero, as columns of norm one."""
        states = [self.own(x) / np.linalg.norm(x) for x in self.system.initial.values()]
        return np.reshape(states, (len(states), len(self.rows))).T

    def shed(self) -> None:
        """Free the operators' copies of their matrices, until their next products."""
        for operator in self._operators.values():
            operator.close()

    def release(self) -> None:
        """Free all factors and operators. They are made again if they are needed again."""
        for solver in self._solvers:
            self.tally.add(solver)
            solver.close()
        self.shed()
        self._solvers, self._factors, self._operators, self._frozen = [], {}, {}, None


def _side_by_side(blocks: Sequence[Array]) -> Array:
    """A new block, column by column in memory."""
    return np.vstack([block.T for block in blocks]).T
