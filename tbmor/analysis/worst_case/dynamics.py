"""Time steps on a schedule, and their discrete adjoint, for any structure and many signals.

A step from the derivatives x, x′, … finds the stage X from the model's equation, in which
X′ = σ (X − x), X″ = σ (X′ − x′) and so on. The outputs are the stage's, so algebraic and stiff
parts do not ring in them. Signals have the axes: signal, segment, channel. The loop is open: an
output that is fed back is one more input.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from tbmor.analysis.worst_case.operators import Operators, Solve
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array, widen

Rows = Array | slice
Past = dict[int, Array]  # stages by their step, with the history at −1
Seeds = dict[int, Array]  # by step: a weight for each signal and output
ALL = slice(None)


class _Part(NamedTuple):
    """scale · matrix · x⁽ᵖᵒʷᵉʳ⁾(t − delay), times −u[input] if it has an input."""

    term: Term
    scale: complex
    power: int
    delay: float
    input: int | None

    def weight(self, u: Array) -> complex:
        return self.scale if self.input is None else -self.scale * u[self.input]


class _Terms(NamedTuple):
    """The parts of K, N and C as segments of one length see them."""

    weights: Array  # of K and N in the matrix of a step, but for the inputs
    memory: list[_Part]  # those of them that load a step
    C: list[_Part]
    N: list[tuple[list[Term], Array, _Part]]  # by power and delay, with a row of scales for each


class Segment(NamedTuple):
    stages: Array  # by step, derivative, signal and state
    state: Array  # at its end: by derivative, signal and state


def _parts(F: MatrixFunction, j: int | None = None) -> list[_Part]:
    return [
        _Part(t, c.scale if c.scale.imag else c.scale.real, int(c.power), c.delay, j)
        for t in F
        for c in [t.monomial()]
    ]


class Dynamics:
    """A model on a schedule. Collective over the team of its operators."""

    def __init__(self, operators: Operators, schedule: Schedule) -> None:
        system = operators.system
        self.operators, self.system, self.schedule = operators, system, schedule
        self._N = [part for j, N_j in enumerate(system.N) for part in _parts(N_j, j)]
        self._K, self._B, self._C = _parts(system.K) + self._N, _parts(system.B), _parts(system.C)
        self._degree = max(1, *(part.power for part in self._K + self._C))
        seen = self._N + self._C + [part for part in self._K if part.delay]
        self._kept = max(self._degree, *(part.power + 1 for part in seen))  # a stage's derivatives
        self._memory = max(part.delay for part in self._K + self._C)
        self._bilinear = np.array([bool(N_j) for N_j in system.N])
        self._inputs = [x.input for x in self._N]
        self._sigmas, self._ends = schedule.sigmas.tolist(), np.cumsum(schedule.lengths)
        self._terms = list(map(cache(self._terms_for), schedule.lengths, self._sigmas))

    def _terms_for(self, length: float, sigma: float) -> _Terms:
        K, C = (
            [x._replace(delay=0.0) if x.delay < 0.999 * length else x for x in parts]
            for parts in (self._K, self._C)
        )
        weights = widen(np.array([x.scale * sigma**x.power * (not x.delay) for x in K], complex))
        kinds: dict[tuple[int, float], list[_Part]] = {}
        for part in K[len(self.system.K) :]:
            kinds.setdefault((part.power, part.delay), []).append(part)
        inputs = np.eye(self.system.m)
        N = [
            ([x.term for x in xs], np.array([x.scale * inputs[x.input] for x in xs]), xs[0])
            for xs in kinds.values()
        ]
        return _Terms(weights, [x for x in K if x.power or x.delay], C, N)

    def _groups(self, i: int, u: Array) -> Iterator[tuple[Rows, Array, Solve]]:
        """The rows of u that share the matrix of a step in segment i, and its solver."""
        groups: dict[bytes, list[int]] = {}
        for row, values in enumerate(u[:, self._bilinear]):
            groups.setdefault(values.tobytes(), []).append(row)
        for rows in groups.values():
            weights, now = self._terms[i].weights.copy(), u[rows[0]]
            weights[len(self.system.K) :] *= -now[self._inputs]
            at = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else np.array(rows)
            yield at, now, self.operators.solver(weights)

    def start(self, count: int) -> tuple[Array, Past]:
        """The initial derivatives, and the past."""
        zero, x0, v0 = (
            np.tile(self.operators.own(np.zeros(self.system.n) if x is None else x), (count, 1))
            for x in (None, self.system.x0, self.system.v0)
        )
        rest = [zero] * self._kept
        return np.array([x0, v0, *rest])[: self._degree], {-1: np.array([x0, *rest])}

    def initial_outputs(self, u: Array) -> Array:
        (state, past), u = self.start(len(u)), self.system.laws.complete(u[:, :1])
        at_start = [*state, *past[-1][len(state) :]]
        y = sum(x.scale * self.operators.times(x.term, at_start[x.power]) for x in self._C)
        return np.asarray(y if self.system.D is None else y + u[:, 0] @ self.system.D.T)

    def _earlier(self, i: int, k: int, delay: float) -> list[tuple[int, float]]:
        """The steps before segment i between which step k's time less a delay lies, with their
        weights.
        """
        t, times = self.schedule.times[k] - delay, self.schedule.times
        if t <= 0 or i == 0:
            return [(-1, 1.0)]
        stride, j = self.schedule.stride, int(np.searchsorted(times, t))
        j = min(j + (-j - 1) % stride, self.schedule.first[i] // stride * stride - 1)
        before = times[j - stride] if j >= stride else 0.0
        z = min((t - before) / (times[j] - before), 1.0) if j >= 0 else 0.0
        return [(max(j - stride, -1), 1 - z), (j, z)]

    def _delayed(self, part: _Part, i: int, k: int, past: Past, rows: Rows) -> Array:
        earlier = self._earlier(i, k, part.delay)
        return np.asarray(sum(z * past[j][part.power, rows] for j, z in earlier))

    def _seen(self, part: _Part, i: int, stages: Array, past: Past, rows: Rows) -> Array:
        """What a part multiplies in segment i: a row for each step and signal."""
        if not part.delay:
            return stages[:, part.power].reshape(-1, stages.shape[-1])
        return np.concatenate([self._delayed(part, i, k, past, rows) for k in self._steps(i)])

    def _steps(self, i: int) -> range:
        return range(*self.schedule.first[i : i + 2])

    def _driving(self, k: int, delay: float) -> int:
        """The segment whose input a term of B takes at step k; −1 before the start."""
        t = self.schedule.times[k] * (1 - 1e-12) - delay
        return int(np.searchsorted(self._ends, t)) if t > 0 else -1

    def advance(self, i: int, u: Array, state: Array, past: Past, rows: Rows = ALL) -> Segment:
        """Cross segment i with some ``rows`` of the signals."""
        sigma, times, relaxations = self._sigmas[i], self.operators.times, self.schedule.relaxations
        indices, u, state = np.arange(len(u))[rows], u[rows], state[:, rows].copy()
        stages = np.empty((len(relaxations[i]), self._kept, *state.shape[1:]), state.dtype)
        loads = np.zeros(state.shape[1:], state.dtype)
        for part in self._B:
            loads += 0 if part.delay else part.scale * times(part.term, u[:, i])
        for at, now, solve in self._groups(i, u[:, i]):
            x, load = list(state[:, at]), loads[at]
            for stage, k, w in zip(stages, self._steps(i), relaxations[i], strict=True):
                b, offsets = load, [sigma * each for each in x]  # X⁽ᵖ⁾ = σᵖ X − offsets[p − 1]
                for p in range(1, len(x)):
                    offsets[p] += sigma * offsets[p - 1]
                for part in self._terms[i].memory:
                    known = (
                        -self._delayed(part, i, k, past, indices[at])
                        if part.delay
                        else offsets[part.power - 1]
                    )
                    b = b + part.weight(now) * times(part.term, known)
                for part in self._B:
                    if part.delay and (j := self._driving(k, part.delay)) >= 0:
                        b = b + part.scale * times(part.term, u[at, j])
                X = solve(b, False)
                for p in range(self._kept):
                    stage[p, at] = derivative = sigma**p * X - offsets[p - 1] if p else X
                    if p < len(x):
                        x[p] = derivative if w == 1 else x[p] + w * (derivative - x[p])
            state[:, at] = x
        return Segment(stages, state)

    def gains(self, i: int, stages: Array, mu: Array, past: Past, rows: Rows = ALL) -> Array:
        """The derivatives of the objective in the inputs of segment i, through N."""
        left, gains = mu[:, rows].reshape(-1, mu.shape[-1]), 0
        for terms, scales, part in self._terms[i].N:
            forms = self.operators.forms(terms, left, self._seen(part, i, stages, past, rows))
            gains = gains + forms.dot(scales).real
        return np.reshape(gains, (len(stages), -1, self.system.m)).sum(axis=0)

    def accept(self, i: int, u: Array, stages: Array, past: Past) -> Array:
        """Add a segment to the past, and return its outputs by step, signal and output."""
        y = sum(
            part.scale * self.operators.times(part.term, self._seen(part, i, stages, past, ALL))
            for part in self._terms[i].C
        )
        if self._memory:
            past.update(zip(self._steps(i), stages, strict=True))
            needed = np.searchsorted(self.schedule.times, self._ends[i] - self._memory) - 4
            for k in [k for k in past if 0 <= k < needed]:
                del past[k]
        y = np.reshape(y, (len(stages), len(u), -1))
        return y if self.system.D is None else y + u[:, i] @ self.system.D.T

    def segments(self, u: Array) -> Iterator[tuple[Array, Array]]:
        """The stages of each segment in turn, and their outputs."""
        (state, past), u = self.start(len(u)), self.system.laws.complete(u)
        for i in range(u.shape[1]):
            stages, state = self.advance(i, u, state, past)
            yield stages, self.accept(i, u, stages, past)

    def smoothed(self, outputs: list[Array]) -> Array:
        y = np.concatenate(outputs)
        return (self.schedule.smoothing @ y.reshape(len(y), -1)).reshape(y.shape)

    def respond(self, u: Array) -> Array:
        """The smoothed outputs by step, signal and output."""
        with np.errstate(all="ignore"):
            return self.smoothed([y for _, y in self.segments(u)])

    def at_ends(self, c: Array, ends: Array) -> Seeds:
        """For the objectives Re cᵀy, with each signal's smoothed y at its own step of ``ends``."""
        shares = self.schedule.smoothing[ends].T.toarray()
        return {k: shares[k, :, None] * c for k in np.flatnonzero(shares.any(axis=1)).tolist()}

    def adjoint(self, u: Array, seeds: Seeds, gains: Array) -> Iterator[Array]:
        """The adjoint stages μ of each segment, from the last to the first, for the objectives
        Re Σ seeds[k]ᵀ y[k]. Their derivatives in the channels through B and D are added to
        ``gains``.
        """
        times, schedule = self.operators.times, self.schedule
        state, u = 0 * self.start(len(u))[0], self.system.laws.complete(u)
        owed: dict[tuple[int, int], Array] = {}  # to a stage, by its step and derivative

        def owe(part: _Part, i: int, k: int, rows: Rows, amount: Array) -> None:
            for j, z in self._earlier(i, k, part.delay) if part.delay else [(k, 1.0)]:
                if (j, part.power) not in owed:
                    owed[j, part.power] = np.zeros(state.shape[1:], state.dtype)
                owed[j, part.power][rows] += z * amount

        for i in reversed(range(u.shape[1])):
            sigma, steps = self._sigmas[i], self._steps(i)
            mu = np.empty((len(steps), *state.shape[1:]), state.dtype)
            for k in filter(seeds.__contains__, steps):
                for part in self._terms[i].C:
                    owe(part, i, k, ALL, part.scale * times(part.term, seeds[k], True))
                if self.system.D is not None:
                    gains[:, i] += (seeds[k] @ self.system.D).real
            due = {key: owed.pop(key) for key in list(owed) if key[0] >= steps.start}
            for at, now, solve in self._groups(i, u[:, i]):
                x = list(state[:, at])
                for k, w in zip(steps[::-1], schedule.relaxations[i][::-1], strict=True):
                    stage = [w * each for each in x] + [0.0]
                    for p in range(len(stage)) if due else ():
                        stage[p] = stage[p] + due[k, p][at] if (k, p) in due else stage[p]
                    b = stage[0]
                    for p in range(1, len(stage)):
                        b = b + sigma**p * stage[p]
                    mu[k - steps.start, at] = z = solve(b, True)
                    offsets = [-each for each in stage[1:]]
                    for part in self._terms[i].memory:
                        amount = part.weight(now) * times(part.term, z, True)
                        if part.delay:
                            owe(part, i, k, at, -amount)
                        else:
                            offsets[part.power - 1] = offsets[part.power - 1] + amount
                    total: Array | float = 0.0
                    for p in reversed(range(len(x))):
                        total = sigma * (total + offsets[p])
                        x[p] = total if w == 1 else total + (1 - w) * x[p]
                state[:, at] = x
            for part in self._B:
                for k, z in zip(steps, mu, strict=True) if part.delay else [(-1, mu.sum(axis=0))]:
                    if (j := self._driving(k, part.delay) if part.delay else i) >= 0:
                        gains[:, j] += (part.scale * times(part.term, z, True)).real
            yield mu
