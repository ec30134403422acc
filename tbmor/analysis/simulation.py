"""Time responses, by the two-stage SDIRK method of order two.

The method is L-stable and stiffly accurate, so stiff and algebraic components need no small
step, and a jump of the input at t = 0 costs no accuracy. Both stages solve with the one matrix
K(σ) − Σ u_j N_j(σ) at σ = 1/(γh): while the inputs are constant, one factorisation serves all
steps. Delayed states are interpolated linearly, which keeps the order.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tbmor import limits
from tbmor.engines import open_engine
from tbmor.engines.engine import Engine
from tbmor.engines.monitor import Monitor
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError
from tbmor.systems.coefficients import Monomial
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

Signal = Callable[[float], Any]

GAMMA = 1 - math.sqrt(0.5)
DEFAULT_STEPS = 1000
_BLOW_UP = 1e150


@dataclass(frozen=True)
class Trajectory:
    """Times t and outputs y, a row a time. y is NaN from where an unstable response blew up."""

    t: Array
    y: Array


def simulate(
    system: BilinearSystem,
    u: Signal | Any = 1.0,
    *,
    end: float,
    step: float | None = None,
    comm: Any = None,
) -> Trajectory:
    """The response from rest, with zero history, up to the time ``end``.

    ``u`` is a callable that returns the m inputs at a time, or constants for a step. ``step`` is
    shortened to divide ``end``; by default there are 1,000. Collective over ``comm``, if given.
    """
    times = time_grid(system, end, step)
    with open_engine(system, comm) as engine:
        return respond(engine, u, times)


def time_grid(system: BilinearSystem, end: float, step: float | None) -> Array:
    """Equal steps from 0 to ``end``. Refuses a system that has no form in the time domain."""
    delays = []
    for label, t in system.terms():
        c = t.coefficient
        if not isinstance(c, Monomial) or not c.integral or (label == "B" and c.power):
            raise InputError(
                f"the term {t} of {label}(s) cannot be simulated: that needs whole powers of s, "
                "and none in B(s)"
            )
        delays += [c.delay] if c.delay and label != "B" else []
    for name, value in (("--end", end), ("--step", 1.0 if step is None else step)):
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive time, not {value}")
    step = step or min([end / DEFAULT_STEPS, *delays])
    if step > min(delays, default=math.inf):
        raise InputError(f"--step {step:g} is longer than the shortest delay, {min(delays):g}")
    if end / step > limits.STEPS:
        raise InputError(
            f"--end and --step give {end / step:.3g} steps; the limit is {limits.STEPS:,}"
        )
    return np.linspace(0, end, math.ceil(end / step * (1 - 1e-12)) + 1)


def respond(engine: Engine, u: Signal | Any, times: Array) -> Trajectory:
    """Simulate on one solver group of the engine. Collective."""
    signal = _checked(u if callable(u) else lambda _: u, engine.system.m)
    y = engine.solo(lambda group: _Stepper(group, signal, times).run(engine.monitor))
    D = engine.system.D
    real = engine.space.real and (D is None or np.isrealobj(D))
    return Trajectory(times, y.real if real and not any(signal(t).imag.any() for t in times) else y)


def output_error(full: Trajectory, reduced: Trajectory) -> Array:
    """‖y − ŷ‖ / ‖y‖ at each time, with ‖y‖ no less than 1e-10 of its peak."""
    size = np.linalg.norm(full.y, axis=1)
    size = np.maximum(size, max(1e-10 * np.nanmax(size), 1e-300))
    return np.nan_to_num(
        np.linalg.norm(full.y - reduced.y, axis=1) / size, nan=np.inf, posinf=np.inf
    )


def _checked(u: Signal, m: int) -> Callable[[float], Array]:
    def signal(t: float) -> Array:
        values = np.ravel(np.asarray(u(t), complex))
        if values.size not in (1, m) or not np.isfinite(values).all():
            raise InputError(f"the input at t = {t:g} must be {m} finite numbers, not {u(t)!r}")
        return np.broadcast_to(values, m)

    return signal


class _Part(NamedTuple):
    """A term in time: scale · matrix · x⁽ᵖᵒʷᵉʳ⁾(t − delay), times −u[input] if it has an input."""

    term: Term
    scale: complex
    power: int
    delay: float
    input: int | None


def _parts(F: MatrixFunction, input: int | None = None) -> list[_Part]:
    return [
        _Part(t, c.scale, int(c.power), c.delay, input)
        for t in F
        if isinstance(c := t.coefficient, Monomial)
    ]


class _Stepper:
    """A state is the list [x, x', …] up to the highest derivative that any term takes."""

    def __init__(self, space: Workspace, u: Callable[[float], Array], times: Array) -> None:
        system = space.system
        self.space, self.u, self.times, self.h = space, u, times, times[1]
        parts = _parts(system.K) + [x for j, N_j in enumerate(system.N) for x in _parts(N_j, j)]
        self.present = [part for part in parts if not part.delay]
        self.delayed = [part for part in parts if part.delay]
        self.inputs, self.outputs = _parts(system.B), _parts(system.C)
        self.degree = max(part.power for part in parts + self.outputs)
        self.zero = np.zeros((len(space.rows), 1), complex)
        longest = max(part.delay for part in parts + self.outputs)
        self.past = deque([[self.zero] * (self.degree + 1)], math.ceil(longest / self.h) + 2)
        self.steps = 0
        if not self.present:
            raise InputError("a model whose terms are all delayed cannot be simulated")
        self.solver = space.solver([part.term for part in self.present])

    def run(self, monitor: Monitor) -> Array:
        space, D, h = self.space, self.space.system.D, self.h
        y = np.full((len(self.times), space.system.p), np.nan, complex)
        y[0] = 0
        for t, later in zip(self.times, self.times[1:], strict=False):
            state = self.past[-1]
            first = self._stage(t + GAMMA * h, state[:-1])
            known = [state[k] + (1 - GAMMA) * h * first[k + 1] for k in range(self.degree)]
            self.past.append(self._stage(later, known))
            if space.team.any(np.abs(self.past[-1][0]).max(initial=0) > _BLOW_UP):
                break
            self.steps += 1
            y[self.steps] = sum(
                space.combine([(part.scale, part.term)], self._state_at(later, part))[:, 0]
                for part in self.outputs
            )
            monitor.progress("time steps", self.steps, len(y) - 1)
        return y if D is None else y + np.array([D @ self.u(t) for t in self.times])

    def _stage(self, t: float, known: list[Array]) -> list[Array]:
        """The state at t for which each derivative is σ · (the one below − its known part)."""
        space, sigma, u = self.space, 1 / (GAMMA * self.h), self.u(t)

        def weight(part: _Part) -> complex:
            return complex(part.scale if part.input is None else -part.scale * u[part.input])

        offsets = [self.zero]  # the k-th derivative is σ^k x − offsets[k]
        for part_known in known:
            offsets.append(sigma * (offsets[-1] + part_known))
        rhs = self.zero.copy()
        for part in self.inputs:
            if t - part.delay > 1e-9 * self.h:
                acting = self.u(t - part.delay) if part.delay else u
                rhs += space.combine([(complex(part.scale), part.term)], acting[:, None])
        for part in self.delayed:
            rhs -= space.combine([(weight(part), part.term)], self._state_at(t, part))
        for part in self.present:
            if part.power:
                rhs += space.combine([(weight(part), part.term)], offsets[part.power])
        self.solver.factor(
            [weight(part) * sigma**part.power for part in self.present],
            f"the matrix of a time step is singular at t = {t:g}; try another --step",
        )
        x = self.solver.solve(rhs)
        return [sigma**k * x - offset for k, offset in enumerate(offsets)]

    def _state_at(self, t: float, part: _Part) -> Array:
        """The part's derivative of x at t − delay, between the stored steps."""
        back = max(self.steps - (t - part.delay) / self.h, 0.0)
        i = int(back)
        if i + 1 >= len(self.past):
            return self.past[0][part.power]
        newer, older = self.past[-1 - i][part.power], self.past[-2 - i][part.power]
        return newer + (back - i) * (older - newer)
