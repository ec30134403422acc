"""One step of a singly diagonally implicit Runge-Kutta method, for a system of any structure.

Both methods are L-stable and stiffly accurate, so stiff and algebraic components need no small
step. Every stage solves with K(σ) − Σ u_j N_j(σ) at σ = 1/(γh).
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import groupby
from operator import add
from typing import NamedTuple

import numpy as np

from tbmor.analysis.stepping.equations import Equations, Product
from tbmor.analysis.stepping.feedback import Feedback
from tbmor.errors import InputError
from tbmor.systems.admissible import known_bounds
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
_AT_ONCE = 1e-10  # of a step: the time in which a state without mass follows the others at t = 0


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
            constant = None if self._coupling[:, at].any() else self.constant[at]
            self.groups.append(_Group(delay, power, at, equations.product(terms, constant)))
        self.loading = [x for x in self.groups if x.power or x.delay]  # the rest is solved with

    def weights(self, u: Array) -> Array:
        return self.constant + u.dot(self._coupling)


class Stepper:
    """A system on its way through time. A state is the list [x, x', …]. Collective.

    Inputs are rows of channels, of which the stepper fills in those that laws compute and outputs
    feed back. Where the model knows its range, ``visited`` has each step's end and its channels.
    """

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
        self._h, self._sigma, self._sigmas = 0.0, 0.0, np.zeros(0)
        self._nodes, self._laws = method.nodes, system.laws or None
        self._watched = np.isfinite(known_bounds(system)).any()
        if system.laws.sources and any(x.delay for x in self._B.groups):
            raise InputError("a model with both feedback and a delay in B(s) cannot be simulated")

    def start(self, u: Array, h: float) -> None:
        """Go to the initial state, with these inputs, for steps of about the length h."""
        zero = self.equations.own(np.zeros(self.system.n)) + np.zeros((*u.shape[:-1], 1))
        x0, v0 = (
            zero if x is None else zero + self.equations.own(x)
            for x in (self.system.x0, self.system.v0)
        )
        self._history = [x0] + [zero] * self._degree
        self.t, self.state = 0.0, ([x0, v0] + [zero] * self._degree)[: self._degree + 1]
        self._times, self._states = [0.0], [self.state]
        self._feedback = Feedback(len(self.system.laws.sources))
        self._feedback.y = self.output()[..., self.system.laws.sources].real
        self.visited: list[tuple[float, Array]] = []
        state = self._closed(lambda now: self._accelerated(now, _AT_ONCE * h), 0.0, u)
        self._times, self._states = [], []
        self.accept(0.0, state)

    def _accelerated(self, now: Array, h: float) -> list[Array]:
        """The initial state with its highest derivative, if an output is made of that."""
        top = int(self._powers.max())
        if not top or all(x.power < top or x.delay for x in self._C.groups):
            return self.state
        weights, rhs = self._K.weights(now), self._history[-1]
        for delay, _, _, product in self._B.groups:
            rhs = rhs if delay else rhs + product(now, now)
        for delay, power, at, product in self._K.groups:
            if delay or power < top:
                rhs = rhs - product(
                    weights[..., at], (self._history if delay else self.state)[power]
                )
        highest = self._solve(
            weights[..., : len(self._powers)] * h ** (top - self._powers), rhs, None
        )
        return [*self.state[:top], highest, *self.state[top + 1 :]]

    def stages(self, h: float, u: Inputs, inputs: Sequence[Array]) -> list[list[Array]]:
        """The stages of a step, given the ``inputs`` at its nodes. The last is the new state."""
        if h != self._h:
            self._h, self._sigma = h, 1 / (self.method.gamma * h)
            self._sigmas = self._sigma**self._powers
            self._feedback.forget()
        lasting = not (self.equations.dense or self.system.laws.sources)
        lasting = lasting and inputs[0].tobytes() == inputs[-1].tobytes()
        stages: list[list[Array]] = []
        for row, node, now in zip(self.method.rows, self._nodes, inputs, strict=True):
            known, t = self.state[:-1], self.t + node * h
            for a, stage in zip(row, stages, strict=True):
                known = [x + (a * h) * slope for x, slope in zip(known, stage[1:], strict=True)]
            if self._laws:
                stages.append(self._closed(partial(self._stage, t, known, u, lasting), t, now))
            else:
                self.u = now
                stages.append(self._stage(t, known, u, lasting, now))
        return stages

    def damped(self, change: list[Array]) -> list[Array]:
        """What is left of a change of the state after one stage of the last step."""
        return [*self._stage(None, change[:-1], lambda _: self.u, True, self.u)[:-1], change[-1]]

    def _closed(self, stage: Callable[[Array], list[Array]], t: float, now: Array) -> list[Array]:
        """The ``stage`` at the time t for the channels that its own outputs complete."""
        laws, D = self.system.laws, self.system.D

        def outputs(fed: Array) -> tuple[Array, tuple[Array, list[Array]]]:
            u = now + 0.0
            u[laws.fed] = fed
            if not np.isfinite(u := laws.complete(u)).all():
                return fed + np.nan, (u, self.state)
            y = self.output(state := stage(u), t) + (0 if D is None else D @ u)
            return y[laws.sources].real, (u, state)

        if laws.sources:
            self.u, state = self._feedback.solve(outputs)
            return state
        self.u = laws.complete(now)
        if not (finite := np.isfinite(self.u).reshape(-1, self.system.m).all(axis=0)).all():
            name = self.system.channels[int(np.argmin(finite))].name
            raise InputError(f"the law {name} = {laws[name]} is not finite at t = {t:g}")
        return stage(self.u)

    def accept(self, t: float, state: list[Array]) -> None:
        """Take the last of the :meth:`stages` as the state at the time t."""
        self.t, self.state = t, state
        if self._watched:
            self.visited.append((t, self.u))
        if self._memory:
            outdated = max(bisect_left(self._times, t - self._memory) - 1, 0)
            del self._times[:outdated], self._states[:outdated]
            self._times.append(t)
            self._states.append(state)

    def advance(self, h: float, t: float, u: Inputs) -> None:
        """Take a step of length h, which ends at t."""
        inputs = [u(self.t + node * h) for node in self._nodes[:-1]]
        self.accept(t, self.stages(h, u, [*inputs, u(t)])[-1])

    def output(self, state: list[Array] | None = None, t: float | None = None) -> Array:
        """C's part of the present output, or of a ``state``'s at the time t. Without a time, what
        a change of the state adds to it.
        """
        y, t = None, self.t if state is None else t
        for delay, power, _, product in self._C.groups:
            x = (state or self.state)[power]
            if delay:
                x = 0 * x if t is None else self._past(t - delay, power)
            y = product(x, x) if y is None else y + product(x, x)
        assert y is not None
        return y

    def _stage(
        self, t: float | None, known: list[Array], u: Inputs, lasting: bool, now: Array
    ) -> list[Array]:
        """The state at t in which each derivative is σ · (the one below − its known part).
        Without a time, nothing else loads it.
        """
        sigma, weights = self._sigma, self._K.weights(now)
        offsets: list[Array] = []  # derivative k is σ^k x − offsets[k − 1]
        for x in known:
            offsets.append(sigma * (offsets[-1] + x if offsets else x))
        loads = []
        for delay, _, _, product in () if t is None else self._B.groups:
            if not delay:
                loads.append(product(now, now))
            elif t is not None and t - delay > _SAME_TIME * self._h:
                loads.append(product(now, self.system.laws.complete(u(t - delay))))
        for delay, power, at, product in self._K.loading:
            if not delay:
                loads.append(product(weights[..., at], offsets[power - 1]))
            elif t is not None:
                loads.append(product(weights[..., at], -self._past(t - delay, power)))
        rhs = reduce(add, loads) if loads else 0 * self._history[0]
        unused = lasting or self.equations.dense or not offsets
        before = None if unused else offsets[-1] * sigma**-self._degree
        present = weights[..., : len(self._sigmas)] if self._memory else weights
        state = [self._solve(present * self._sigmas, rhs, before)]
        for k, offset in enumerate(offsets, 1):
            state.append(sigma**k * state[0] - offset)
        return state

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
