"""A small model as z′ = f(z, u), y = g(z, u) with its loop closed, and one step of it."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tbmor.analysis.integration.feedback import Feedback, OpenLoop
from tbmor.analysis.integration.tableaux import SDIRK2, Stage, stages_of_step
from tbmor.analysis.simulation.descriptor import explicit, is_singular
from tbmor.errors import InputError
from tbmor.hints import Values
from tbmor.systems.admissible import warn_if_outside
from tbmor.systems.functions import MatrixFunction
from tbmor.systems.matrices import Array, dense
from tbmor.systems.notation import for_inputs
from tbmor.systems.operating_points import operating_point
from tbmor.systems.relaxation import with_internal_states
from tbmor.systems.system import BilinearSystem

_NEWTON_ITERATIONS = 50  # for a stage or a steady state
_CONVERGED = 1e-11  # of the state's size
_REMEMBERED = 8  # models whose matrices are kept, since a filter steps the same one again and again


class Linearisation(NamedTuple):
    """f and g at some state and channels u, with their Jacobians: A and C in z, and B and D in the
    inputs that the user gives.
    """

    u: Array
    f: Array
    y: Array
    A: Array
    B: Array
    C: Array
    D: Array


class _Solved(NamedTuple):
    """The model's equation, solved for its highest derivative."""

    u: Array  # all channels
    K: Array  # the coefficients of K_u, side by side
    derivatives: Array  # x, x′, …, one after the other
    y: Array


class StateSpace:
    """z is x, or (x, x′) for a second-order model; or its own, if there are algebraic unknowns
    or Prony terms.

    Args:
        system: The model.
        form: What it is needed as, for a refusal such as "an FMU cannot express this model".
    """

    def __init__(self, system: BilinearSystem, form: str) -> None:
        system, degree, self.size = explicit(with_internal_states(system), form, delays=False)
        self.system = system

        def side_by_side(F: MatrixFunction) -> Array:
            """The coefficients of x, x′ and x″; the second derivative in s is twice the last."""
            return np.hstack([np.real(dense(F(0, k))) / max(k, 1) for k in range(degree + 1)])

        self._K = side_by_side(system.K)
        self._C = side_by_side(system.C)
        self._bilinear = [j for j, N_j in enumerate(system.N) if N_j]
        N = [side_by_side(system.N[j]) for j in self._bilinear]
        self._N = np.reshape(N, (-1, *self._K.shape))
        self._B = np.real(dense(system.B(0)))
        self._D = np.zeros((system.p, system.m)) if system.D is None else system.D
        start = [system.initial.get(name, np.zeros(system.n)) for name in ("x0", "v0")]
        self.start = np.concatenate(start)[: self.size]

    def at(self, z: Array, u: Array) -> Linearisation:
        size = self.size
        n = self.system.n
        solved = self._with_loop_closed(z, u)
        slopes = self._slopes(solved)
        f = slopes[n : n + size]
        g = self._C @ slopes + np.pad(self._D, ((0, 0), (size, 0)))
        if self.system.laws:
            closing = self._closing(solved.u, g)
            f = f @ closing
            g = g @ closing
        rate = solved.derivatives[n : n + size]
        return Linearisation(
            solved.u, rate, solved.y, f[:, :size], f[:, size:], g[:, :size], g[:, size:]
        )

    def delivered(self, point: Linearisation) -> Linearisation:
        """With the outputs that a user sees, results included, in place of the rows of C."""
        system = self.system
        if system.results.trivial:
            return point
        in_channels, in_outputs = system.delivered_slopes(point.u, point.y)
        return point._replace(
            y=system.delivered(point.u, point.y),
            C=in_outputs @ point.C,
            D=in_outputs @ point.D + in_channels[:, system.given],
        )

    def _with_loop_closed(self, z: Array, u: Array) -> _Solved:
        laws = self.system.laws
        n = self.system.n
        lower = np.pad(z, (0, self._K.shape[1] - n - self.size))  # all derivatives but the highest
        if not laws.sources:
            return self._solved(lower, u)

        def around_loop(fed: Array) -> tuple[Array, _Solved]:
            channels = u.copy()
            channels[laws.fed] = fed
            solved = self._solved(lower, channels)
            return solved.y[laws.sources], solved

        loop = Feedback(len(laws.sources))
        loop.y = self._C[laws.sources, :-n] @ lower
        return loop.solve(around_loop)

    def _solved(self, lower: Array, u: Array) -> _Solved:
        n = self.system.n
        u = self.system.laws.complete(u)
        K = self._K - np.tensordot(u[self._bilinear], self._N, 1)
        highest = np.linalg.solve(K[:, -n:], self._B @ u - K[:, :-n] @ lower)
        derivatives = np.r_[lower, highest]
        return _Solved(u, K, derivatives, self._C @ derivatives + self._D @ u)

    def _slopes(self, solved: _Solved) -> Array:
        """Of all derivatives of x: in z, and then in the channels as if they were independent."""
        n = self.system.n
        loads = self._B.copy()
        loads[:, self._bilinear] += (self._N @ solved.derivatives).T
        K = solved.K
        of_highest = np.linalg.solve(K[:, -n:], np.hstack([-K[:, : self.size], loads]))
        of_lower = np.zeros((K.shape[1] - n, of_highest.shape[1]))
        of_lower[: self.size, : self.size] = np.eye(self.size)
        return np.vstack([of_lower, of_highest])

    def _closing(self, u: Array, g: Array) -> Array:
        """The Jacobian of (z, all channels) in (z, the user's inputs), given that of y."""
        laws = self.system.laws
        through_laws = np.pad(laws.jacobian(u), ((self.size, 0), (0, 0)))
        with_loop_open = np.hstack(
            [np.eye(len(through_laws), self.size), through_laws[:, self.system.given]]
        )
        back = through_laws[:, laws.fed]
        fed = g[laws.sources]
        around = np.linalg.solve(np.eye(len(fed)) - fed @ back, fed @ with_loop_open)
        return with_loop_open + back @ around

    def solved(self, u: Array, known: Array, rate: float) -> tuple[Array, Linearisation]:
        """The z with f(z, u) = rate · (z − known), by Newton's method; at rest for the rate 0."""
        z = known
        linear = not self.system.laws.sources
        for iteration in range(_NEWTON_ITERATIONS):
            point = self.at(z, u)
            if linear and iteration > 0:
                return z, point
            matrix = rate * np.eye(self.size) - point.A
            if rate == 0 and is_singular(matrix):
                raise InputError(
                    f"the model has no steady state{for_inputs(self.system, u)}; give the state"
                )
            change = np.linalg.solve(matrix, point.f - rate * (z - known))
            if iteration > 0 and abs(change).max() <= _CONVERGED * abs(z).max():
                return z, point
            z = z + change
        raise OpenLoop("Newton's method finds no solution of the feedback near this state")

    def state(self, x: Any) -> Array:
        """A user's state, checked."""
        try:
            z = np.ravel(x).astype(float)
        except (TypeError, ValueError):
            raise InputError(f"a state is {self.size} real numbers, not {x!r}") from None
        if len(z) != self.size:
            raise InputError(f"the state has {len(z)} entries, but the model has {self.size}")
        return z


state_space = lru_cache(_REMEMBERED)(StateSpace)


class StepResult(NamedTuple):
    """The end of one time step, with its Jacobians.

    Attributes:
        x: The state after the step.
        y: The outputs after the step.
        A: The Jacobian of x in the state before the step.
        B: The Jacobian of x in the inputs and parameters.
        C: The Jacobian of y in the new x.
        D: The Jacobian of y in the inputs and parameters.
    """

    x: Array
    y: Array
    A: Array
    B: Array
    C: Array
    D: Array


def step(system: BilinearSystem, x: ArrayLike | None, u: Values, h: float) -> StepResult:
    """Take one time step with its Jacobians, as a Kalman filter or a controller needs it.

    The method is the one that :func:`simulate` has for a fixed ``step``.

    Args:
        system: A small real model without delays.
        x: The state to start from, which for a second-order model is (x, x'). None stands for the
            initial state.
        u: The inputs, which are held over the step.
        h: The length of the step.

    Returns:
        The new state and the outputs, with their Jacobians.

    Example:
        >>> lag = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]])
        >>> first = tbmor.step(lag, None, [1.0], 0.1)
        >>> tbmor.step(lag, first.x, [1.0], 0.1).y.round(3)
        array([0.181])
    """
    if not 0 < h < np.inf:
        raise InputError(f"a step must be a positive time, not {h}")
    model = state_space(system, "one step")
    channels = operating_point(system, u)
    size = model.size
    rate = 1 / (SDIRK2.gamma * h)
    points = []

    def solve_stage(_: int, known: list[Array]) -> Stage:
        """The first column is z. The others are its slopes in the old state and in the inputs."""
        z, point = model.solved(channels, known[0][:, 0], rate)
        points.append(point)
        loads = rate * known[0][:, 1:] + np.pad(point.B, ((0, 0), (size, 0)))
        stage = np.column_stack([z, np.linalg.solve(rate * np.eye(size) - point.A, loads)])
        return [stage, rate * (stage - known[0])]

    start = model.start if x is None else model.state(x)
    with_slopes = np.column_stack([start, np.eye(size, size + len(system.input_ports))])
    end = stages_of_step(SDIRK2, h, [with_slopes], solve_stage)[-1][0]
    z, A, B = np.split(end, [1, 1 + size], axis=1)
    last = model.delivered(points[-1])
    warn_if_outside(system, last.u[None])
    return StepResult(z[:, 0], last.y, A, B, last.C, last.D)
