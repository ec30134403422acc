"""A small model as z′ = f(z, u), y = g(z, u) with its loop closed, and one step of it."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tbmor.analysis.simulation.descriptor import explicit, is_singular
from tbmor.analysis.stepping.feedback import Feedback, OpenLoop
from tbmor.analysis.stepping.stepper import SDIRK2
from tbmor.errors import InputError
from tbmor.systems.admissible import warn_if_outside
from tbmor.systems.inputs import operating_point
from tbmor.systems.matrices import Array, dense
from tbmor.systems.ranges import format_inputs
from tbmor.systems.system import BilinearSystem

_NEWTON, _CONVERGED = 50, 1e-11  # iterations for a stage or a steady state, and of its size
_REMEMBERED = 8  # models whose matrices are kept, since a filter steps the same one again and again


class Point(NamedTuple):
    """f and g at some state and channels, and their Jacobians in z and in what the user gives."""

    u: Array
    f: Array
    y: Array
    A: Array
    B: Array
    C: Array
    D: Array


class StateSpace:
    """z is x, or (x, x′) for a second-order model; or its own, if there are algebraic unknowns."""

    def __init__(self, system: BilinearSystem, form: str) -> None:
        system, degree, self.size = explicit(system, form, delays=False)
        self.system = system
        n, powers = system.n, range(degree + 1)

        def side_by_side(F: Any) -> Array:
            return np.hstack([np.real(dense(F(0, k))) / max(k, 1) for k in powers])

        self._K, self._C = side_by_side(system.K), side_by_side(system.C)
        self._bilinear = [j for j, N_j in enumerate(system.N) if N_j]
        self._N = np.reshape(
            [side_by_side(system.N[j]) for j in self._bilinear], (-1, *self._K.shape)
        )
        self._B = np.real(dense(system.B(0)))
        self._D = np.zeros((system.p, system.m)) if system.D is None else system.D
        start = [system.initial.get(name, np.zeros(n)) for name in ("x0", "v0")]
        self.start = np.concatenate(start)[: self.size]

    def at(self, z: Array, u: Array) -> Point:
        laws, n, size = self.system.laws, self.system.n, self.size
        lower = np.pad(z, (0, self._K.shape[1] - n - size))

        def outputs(fed: Array) -> tuple[Array, tuple[Array, ...]]:
            now = u.copy()
            now[laws.fed if laws else []] = fed
            K = self._K - np.tensordot((now := laws.complete(now))[self._bilinear], self._N, 1)
            whole = np.r_[lower, np.linalg.solve(K[:, -n:], self._B @ now - K[:, :-n] @ lower)]
            y = self._C @ whole + self._D @ now
            return y[laws.sources], (now, K, whole, y)

        loop = Feedback(len(laws.sources))
        loop.y = self._C[laws.sources, :-n] @ lower
        u, K, whole, y = loop.solve(outputs) if laws.sources else outputs(loop.y)[1]
        loads = self._B.copy()
        loads[:, self._bilinear] += (self._N @ whole).T
        # The derivatives of (z, the highest derivative) and of y, in z and then in the channels
        highest = np.linalg.solve(K[:, -n:], np.hstack([-K[:, :size], loads]))
        slopes = np.vstack(
            [
                np.eye(len(lower), highest.shape[1]) * (np.arange(len(lower)) < size)[:, None],
                highest,
            ]
        )
        f, g = slopes[n : n + size], self._C @ slopes + np.pad(self._D, ((0, 0), (size, 0)))
        if laws:
            J = laws.jacobian(u)
            free, back = (
                np.vstack([np.zeros((size, x.sum())), J[:, x]])
                for x in (self.system.given, laws.fed)
            )
            free, fed = np.hstack([np.eye(len(free), size), free]), g[laws.sources]
            closed = free + back @ np.linalg.solve(np.eye(len(fed)) - fed @ back, fed @ free)
            f, g = f @ closed, g @ closed
        return Point(u, whole[n : n + size], y, f[:, :size], f[:, size:], g[:, :size], g[:, size:])

    def solved(self, u: Array, known: Array, rate: float) -> tuple[Array, Point]:
        """The z with f(z, u) = rate · (z − known), by Newton's method."""
        z, linear = known, not self.system.laws.sources
        for iteration in range(_NEWTON):
            point = self.at(z, u)
            if linear and iteration:
                return z, point
            matrix = rate * np.eye(self.size) - point.A
            if not rate and is_singular(matrix):
                raise InputError(
                    f"the model has no steady state at {format_inputs(u)}; give the state"
                )
            change = np.linalg.solve(matrix, point.f - rate * (z - known))
            if iteration and abs(change).max() <= _CONVERGED * abs(z).max():
                return z, point
            z = z + change
        raise OpenLoop("Newton's method finds no solution of the feedback near this state")

    def state(self, x: Any) -> Array:
        try:
            z = np.ravel(x).astype(float)
        except (TypeError, ValueError):
            raise InputError(f"a state is {self.size} real numbers, not {x!r}") from None
        if len(z) != self.size:
            raise InputError(f"the state has {len(z)} entries, but the model has {self.size}")
        return z


state_space = lru_cache(_REMEMBERED)(StateSpace)


class Step(NamedTuple):
    """The state x and the outputs y after a step. A and B are the Jacobians of x in the state
    before and in the inputs and parameters; C and D are those of y in the new x and in the latter.
    """

    x: Array
    y: Array
    A: Array
    B: Array
    C: Array
    D: Array


def step(system: BilinearSystem, x: Any, u: Any, h: float) -> Step:
    """One step of the length h from the state x, or from the initial one if that is None.

    The inputs ``u`` are held over it, and go in order or by name. The state is x, or (x, x′) for a
    second-order model. The method is that of :func:`tbmor.simulate` with a ``step``.
    """
    if not 0 < h < np.inf:
        raise InputError(f"a step must be a positive time, not {h}")
    model, u = state_space(system, "one step"), operating_point(system, u)
    z, rate = model.start if x is None else model.state(x), 1 / (SDIRK2.gamma * h)
    slopes = np.eye(model.size, model.size + len(system.input_ports))  # of z, in (x, u)
    for weight in (1 / SDIRK2.gamma - 1, 1):
        stage, point = model.solved(u, z, rate)
        loads = rate * slopes + np.pad(point.B, ((0, 0), (model.size, 0)))
        moved = np.linalg.solve(rate * np.eye(model.size) - point.A, loads)
        z, slopes = z + weight * (stage - z), slopes + weight * (moved - slopes)
    warn_if_outside(system, point.u[None])
    return Step(z, point.y, slopes[:, : model.size], slopes[:, model.size :], point.C, point.D)
