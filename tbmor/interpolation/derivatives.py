"""Many derivatives of a chain's first level at one point, from one factorisation.

A basis that holds them gives Hermite interpolation there (Theorem 2 of Benner, Gugercin and
Werner). The derivatives themselves soon all point one way, so their span is built by Arnoldi's
method instead. With K(σ + |σ| t) = Σ K_i tⁱ, the Taylor coefficients of x = K⁻¹ B follow from

    x_k = −K_0⁻¹ (K_1 x_{k−1} + K_2 x_{k−2} + …).

That maps the *stack* (x_{k−1}, x_{k−2}, …) to the next one, and each stack is made orthogonal to
those before it (Bai and Su, SIAM J. Sci. Comput. 26, 2005). If K(s) is no polynomial, as with
delays, only the first three derivatives are exact; the further columns are still good directions.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from tbmor.engines.tsqr import orthonormalise
from tbmor.engines.workspace import Solve, Workspace
from tbmor.systems.functions import MatrixFunction
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_DEGREES = {"first-order": 1, "second-order": 2}
_OTHER_DEGREE = 3  # of the Taylor polynomial that stands in for any other K(s)


class Derivatives(NamedTuple):
    """How many there are of the right and of the left chain."""

    right: int
    left: int

    def columns(self, system: BilinearSystem) -> int:
        """Of the sample with these derivatives, if no port depends on s."""
        return system.m * (1 + self.right) + system.p * (1 + self.left)


def solve_derivatives(space: Workspace, s: complex, counts: Derivatives) -> Array:
    """On this rank's rows: the sample [X, Z] at a real point s, and behind it columns that span its
    derivatives. Collective.
    """
    system = space.system
    right = _Arnoldi(space, s, counts.right, adjoint=False)
    left = _Arnoldi(space, s, counts.left, adjoint=True)
    X, Z = space.solve([right.first_request(), left.first_request()], keep=[s])
    columns = [X[:, : system.m], Z[:, : system.p], X[:, system.m :], Z[:, system.p :]]
    right.advance(X)
    left.advance(Z)
    while sides := [side for side in (right, left) if not side.is_finished]:
        solved = space.solve([side.next_request() for side in sides], keep=[s])
        columns += [side.advance(x) for side, x in zip(sides, solved, strict=True)]
    return np.hstack(columns)


class _Arnoldi:
    """The stacks of the right side, or if ``adjoint`` of the left one. Each rank holds its rows of
    their parts one above the other.
    """

    def __init__(self, space: Workspace, s: complex, count: int, *, adjoint: bool) -> None:
        self._space = space
        self._s = s
        self._count = count
        self._adjoint = adjoint
        self._degree = _DEGREES.get(space.system.structure, _OTHER_DEGREE)
        self._stacks: list[Array] = []

    @property
    def is_finished(self) -> bool:
        """Whether it has all its derivatives, or has no columns, as with ports that are zero."""
        return len(self._stacks) > self._count or not self._stacks[-1].shape[1]

    def first_request(self) -> Solve:
        """The loads of the ports; and of their slopes, if they depend on s as velocities do."""
        system = self._space.system
        ports = system.C if self._adjoint else system.B
        directions = np.eye(system.p if self._adjoint else system.m)
        has_slope = any(t.weight(self._s, 1) for t in ports)
        loads = [self._coefficient(ports, order, directions) for order in range(1 + has_slope)]
        return Solve(self._s, np.hstack(loads), self._adjoint)

    def next_request(self) -> Solve:
        K = self._space.system.K
        parts = np.vsplit(self._stacks[-1], self._degree)
        loads = [self._coefficient(K, order, x) for order, x in enumerate(parts, start=1)]
        return Solve(self._s, -sum(loads[1:], loads[0]), self._adjoint)

    def advance(self, solved: Array) -> Array:
        """Take in the answer to the last request, and return the top part of the new stack."""
        team = self._space.team
        rows = len(solved)
        stack = np.zeros((self._degree * rows, solved.shape[1]), solved.dtype, order="F")
        stack[:rows] = solved
        if self._stacks:
            stack[rows:] = self._stacks[-1][: (self._degree - 1) * rows]
        for _ in range(2):  # the second pass removes the rounding of the first
            for earlier in self._stacks:
                stack -= earlier @ team.inner(earlier, stack)
        self._stacks.append(orthonormalise(team, stack)[0])
        return self._stacks[-1][:rows]

    def _coefficient(self, F: MatrixFunction, order: int, x: Array) -> Array:
        """That of tᵒʳᵈᵉʳ in F(σ + |σ| t), times x."""
        derivative = self._space.apply(F, self._s, x, order=order, adjoint=self._adjoint)
        return derivative * (abs(self._s) ** order / factorial(order))
