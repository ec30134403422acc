"""One step of a singly diagonally implicit Runge-Kutta method, for a system of any structure.

Both methods are L-stable and stiffly accurate, so stiff and algebraic components need no small
step. Every stage solves with K(σ) − Σ u_j N_j(σ) at σ = 1/(γh).
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from tbmor.analysis.stepping.equations import Equations, Product
from tbmor.errors import InputError
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array, widen
from tbmor.systems.system import BilinearSystem

Inputs = Callable[[float], Array]


class Method(NamedTuple):
    """A Butcher tableau below its diagonal γ. Its last row gives the step."""

    gamma: float
    rows: tuple[tuple[float, ...], ...]
    error: tuple[float, ...] = ()  # the weights of the step less those of an embedded method
    cubic_history: bool = False  # linear interpolation of delayed states serves order two only

    @property
    def nodes(self) -> list[float]:
        return [self.gamma + sum(row) for row in self.rows[:-1]] + [1.0]


SDIRK2 = Method(1 - math.sqrt(0.5), ((), (math.sqrt(0.5),)))
SDIRK4 = Method(  # Hairer and Wanner's, with an embedded method of order three
    1 / 4,
    (
        (),
        (1 / 2,),
        (17 / 50, -1 / 25),
        (371 / 1360, -137 / 2720, 15 / 544),
        (25 / 24, -49 / 48, 125 / 16, -85 / 12),
    ),
    (-3 / 16, -27 / 32, 25 / 32, 0, 1 / 4),
    cubic_history=True,
)
_SAME_TIME = 1e-9  # of a step


class _Part(NamedTuple):
    """A term in time: scale · matrix · x⁽ᵖᵒʷᵉʳ⁾(t − delay), times −u[input] if it has an input."""

    delay: float
    power: int
    scale: complex
    input: int | None
    term: Term


class _Group(NamedTuple):
    """The parts of one power and one delay, and where their weights lie among all."""

    delay: float
    power: int
    at: slice
    product: Product


class _Sum:
    """Parts sorted by delay and power, with their weights as a function of the inputs."""

    def __init__(self, equations: Equations, m: int, F: MatrixFunction, *N: MatrixFunction) -> None:
        functions = [(None, F), *enumerate(N)]
        parts = [
            _Part(c.delay, int(c.power), c.scale, j, t)
            for j, each in functions
            for t in each
            for c in [t.monomial()]
        ]
        self.parts = sorted(parts, key=lambda part: part[:2])
        table = np.zeros((m + 1, len(parts)), complex)
        for i, part in enumerate(self.parts):
            table[m if part.input is None else part.input, i] = part.scale
        table = widen(table)
        self.constant, self._coupling = table[m], -table[:m]
        self.groups, start = [], 0
        for (delay, power), members in groupby(self.parts, key=lambda part: part[:2]):
            terms = [part.term for part in members]
            at, start = slice(start, start + len(terms)), start + len(terms)
            if power or delay or not N:  # the rest of K and N is only ever solved with
                self.groups.append(_Group(delay, power, at, equations.product(terms)))

    def weights(self, u: Array) -> Array:
        return self.constant + u.dot(self._coupling)


class Stepper:
    """A system on its way through time. A state is the list [x, x', …]. Collective."""

    def __init__(self, system: BilinearSystem, equations: Equations, method: Method) -> None:
        self.system, self.equations, self.method = system, equations, method
        self._K = _Sum(equations, system.m, system.K, *system.N)
        self._B, self._C = (_Sum(equations, system.m, F) for F in (system.B, system.C))
        present = [part for part in self._K.parts if not part.delay]
        if not present:
            raise InputError("a model whose terms are all delayed cannot be simulated")
        self._solve = equations.solution([part.term for part in present])
        self._powers = np.array([part.power for part in present])
        parts = self._K.parts + self._C.parts
        self._degree, self._memory = (
            max(x) for x in zip(*((p.power, p.delay) for p in parts), strict=True)
        )
        self._h, self._sigmas = 0.0, np.zeros(0)
        self.restart()

    def restart(self) -> None:
        """Go back to the initial state."""
        zero = self.equations.own(np.zeros(self.system.n))
        x0, v0 = (
            zero if x is None else self.equations.own(x) for x in (self.system.x0, self.system.v0)
        )
        self._history = [x0] + [zero] * self._degree
        self.t, self.state = 0.0, ([x0, v0] + [zero] * self._degree)[: self._degree + 1]
        self._times, self._states = [0.0], [self.state]

    def stages(self, h: float, u: Inputs, inputs: Sequence[Array]) -> list[list[Array]]:
        """The stages of a step, given the ``inputs`` at its nodes. The last is the new state."""
        if h != self._h:
            self._h, self._sigmas = h, (self.method.gamma * h) ** -self._powers.astype(float)
        lasting = inputs[0].tobytes() == inputs[-1].tobytes()
        stages: list[list[Array]] = []
        for row, now in zip(self.method.rows, inputs, strict=True):
            known = self.state[:-1]
            for a, stage in zip(row, stages, strict=True):
                known = [x + (a * h) * slope for x, slope in zip(known, stage[1:], strict=True)]
            t = self.t + (self.method.gamma + sum(row)) * h
            stages.append(self._stage(t, known, u, now, lasting))
        return stages

    def accept(self, t: float, state: list[Array]) -> None:
        self.t, self.state = t, state
        if self._memory:
            outdated = max(bisect_left(self._times, t - self._memory) - 1, 0)
            del self._times[:outdated], self._states[:outdated]
            self._times.append(t)
            self._states.append(state)

    def advance(self, h: float, t: float, u: Inputs) -> None:
        """Take a step of length h, which ends at t."""
        inputs = [u(self.t + node * h) for node in self.method.nodes[:-1]]
        self.accept(t, self.stages(h, u, [*inputs, u(t)])[-1])

    def output(self, state: list[Array] | None = None) -> Array:
        """C's part of the present output; or what a change of the ``state`` adds to it."""
        y: Array = np.zeros(self.system.p)
        for delay, power, at, product in self._C.groups:
            if not delay:
                y = y + product(self._C.constant[at], (state or self.state)[power])
            elif state is None:
                y = y + product(self._C.constant[at], self._past(self.t - delay, power))
        return y

    def _stage(
        self, t: float, known: list[Array], u: Inputs, now: Array, lasting: bool
    ) -> list[Array]:
        """The state at t in which each derivative is σ · (the one below − its known part)."""
        sigma, weights = 1 / (self.method.gamma * self._h), self._K.weights(now)
        offsets = [sigma * x for x in known[:1]]  # derivative k is σ^k x − offsets[k − 1]
        for x in known[1:]:
            offsets.append(sigma * (offsets[-1] + x))
        rhs = self._history[-1] if self._degree else 0 * self._history[0]
        for delay, _, at, product in self._B.groups:
            if not delay or t - delay > _SAME_TIME * self._h:
                rhs = rhs + product(self._B.constant[at], u(t - delay) if delay else now)
        for delay, power, at, product in self._K.groups:
            if delay:
                rhs = rhs - product(weights[at], self._past(t - delay, power))
            else:
                rhs = rhs + product(weights[at], offsets[power - 1])
        before = None if lasting or not offsets else offsets[-1] * sigma**-self._degree
        x = self._solve(weights[: len(self._sigmas)] * self._sigmas, rhs, before)
        return [x] + [sigma**k * x - offset for k, offset in enumerate(offsets, 1)]

    def _past(self, t: float, power: int) -> Array:
        """A derivative of x at an earlier time, between the stored steps."""
        if t <= 0:
            return self._history[power]
        i = min(bisect_left(self._times, t), len(self._times) - 1)
        if i == 0:
            return self._states[0][power]
        older, newer = self._states[i - 1 : i + 1]
        h = self._times[i] - self._times[i - 1]
        z = min((t - self._times[i - 1]) / h, 1.0)
        rise = newer[power] - older[power]
        line = older[power] + z * rise
        if not self.method.cubic_history or power == self._degree or not self._times[i - 1]:
            return line
        before, after = (h * state[power + 1] - rise for state in (older, newer))
        return line + z * (1 - z) * ((1 - z) * before - z * after)
