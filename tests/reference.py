"""A dense statement of the mathematics that shares no code with tbmor's recursion.

G_k is a product of factors in one variable each, and a function of a Jordan block holds the
function's derivatives, so products and inverses of such blocks differentiate each factor.
"""

import itertools
import math
from functools import lru_cache

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import tbmor


def derivative(f, s, order, radius=0.1, nodes=32):
    """By Cauchy's integral."""
    if order == 0:
        return f(s)
    roots = np.exp(2j * np.pi * np.arange(nodes) / nodes)
    return (
        np.mean([f(s + radius * w) * w**-order for w in roots], axis=0)
        * math.factorial(order)
        / radius**order
    )


def on_jordan_block(F, s, size):
    """The block Toeplitz matrix of F's Taylor coefficients at s."""
    total = 0
    for t in F:
        c, matrix = t.coefficient, t.matrix.toarray() if sp.issparse(t.matrix) else t.matrix

        def f(z, c=c):
            return (
                c.function(z, 0)
                if hasattr(c, "function")
                else c.scale * z**c.power * np.exp(-c.delay * z)
            )

        taylor = sum(
            derivative(f, s, i) / math.factorial(i) * np.eye(size, k=-i) for i in range(size)
        )
        total = total + np.kron(taylor, matrix)
    return total


@lru_cache(maxsize=32)
def _level(system, s, order):
    """The factors of K, and the blocks of B, C and each N_j that this derivative uses."""
    K, B, C, *N = (
        on_jordan_block(F, s, order + 1) for F in (system.K, system.B, system.C, *system.N)
    )
    last_rows = [(N_j + 0 * K)[-system.n :].copy() for N_j in N]
    return la.lu_factor(K), B[:, : system.m], C[-system.p :], last_rows


def G(system, points, scalings=None, orders=None):
    """The modified transfer function; the regular one for no scalings."""
    n, product = system.n, np.eye(system.m)
    for level, (s, order) in enumerate(zip(points, orders or [0] * len(points), strict=True)):
        factors, B, C, N = _level(system, complex(s), int(order))
        rhs = B if level == 0 else np.eye(len(B), n)
        states = la.lu_solve(factors, rhs @ product) * math.factorial(order)
        if level == len(points) - 1:
            return C @ states
        blocks = [N_j @ states for N_j in N]
        product = (
            np.hstack(blocks) if scalings is None else np.tensordot(scalings[level], blocks, 1)
        )


def relaxation(s, order):
    """A user's own coefficient, 1 / (s + 3)."""
    return (-1) ** order * math.factorial(order) / (s + 3) ** (order + 1)


def general_system(n=40, m=2, p=3, *, real=False, seed=0, own=True):
    """Unsymmetric, with K, B, C and N all depending on s."""
    random = _random(np.random.default_rng(seed), real)
    term, eye = tbmor.term, np.eye(n)
    K = [
        term(0.3 * eye + 0.2 * random(n, n), power=2),
        term(eye + random(n, n), power=1),
        term(2 * eye + 2 * random(n, n)),
        term(random(n, n), scale=0.5, delay=0.3),
        term(0.3 * random(n, n), power=0.5),
        *[term(random(n, n), relaxation)] * own,
    ]
    N = [[term(random(n, n)), term(random(n, n), power=1, delay=0.1 * j)] for j in range(m)]
    B = [term(random(n, m)), term(random(n, m), power=1, delay=0.2)]
    C = [term(random(p, n)), term(random(p, n), power=2)]
    return tbmor.BilinearSystem(K, B, C, N)


def matrices(n=12, m=2, p=3, *, real=True, seed=0):
    """E, A, B, C and N of a stable unsymmetric first-order system."""
    random = _random(np.random.default_rng(seed), real)
    return {
        "E": np.eye(n) + 0.2 * random(n, n),
        "A": 0.5 * random(n, n) - np.diag(np.linspace(1.5, 9, n)),
        "B": random(n, m),
        "C": random(p, n),
        "N": [random(n, n) for _ in range(m)],
    }


def structured(structure, **options):
    x, y = matrices(**options), matrices(**options | {"seed": 99})
    if structure == "first-order":
        return tbmor.first_order(**x, D=y["C"] @ y["B"])
    if structure == "time-delay":
        return tbmor.time_delay(**x, Ad=[0.3 * N for N in y["N"][:1] * 2], delays=[0.5, 0.8])
    if structure == "second-order":
        named = {"M": x["E"], "D": y["E"], "K": -x["A"], "Cp": x["C"], "Cv": y["C"]}
        return tbmor.second_order(**named, B=x["B"], Np=x["N"], Nv=y["N"])
    return general_system(**{"n": 12, "real": True} | options, own=False)


STRUCTURES = ("first-order", "second-order", "time-delay", "general")


def _random(generator, real):
    def random(*shape):
        x = generator.standard_normal(shape)
        x = x if real else (x + 1j * generator.standard_normal(shape)) / 1.4
        return x / np.sqrt(max(shape))

    return random


def euler(system, inputs, h):
    """Outputs from the initial state on, by backward differences, for one row of inputs a step."""
    system = system.in_memory()
    x0 = np.zeros(system.n) if system.x0 is None else system.x0
    past = [x0 - h * (0 if system.v0 is None else system.v0), x0]

    def dense(t):
        return t.coefficient.scale * (t.matrix.toarray() if sp.issparse(t.matrix) else t.matrix)

    def output(u):
        slope = (past[-1] - past[-2]) / h
        y = sum(dense(t) @ (slope if t.coefficient.power else past[-1]) for t in system.C)
        return y if system.D is None else y + system.D @ u

    outputs, held = [output(inputs[0])], None
    for u in inputs:
        if held is None or (u != held).any():
            terms = [(t.coefficient, dense(t)) for t in system.K]
            terms += [
                (t.coefficient, -w * dense(t)) for w, N in zip(u, system.N, strict=True) for t in N
            ]
            held, inverse = u, np.linalg.inv(sum(A / h**c.power for c, A in terms if not c.delay))
        rhs = sum(dense(t) @ u for t in system.B)
        for c, A in terms:
            if c.delay:
                back = round(c.delay / h)
                rhs = rhs - A @ (past[-back] if back < len(past) else x0)
            elif c.power:
                rhs = rhs + A @ (past[-1] if c.power == 1 else 2 * past[-1] - past[-2]) / h**c.power
        past.append(inverse @ rhs)
        outputs.append(output(u))
    return np.array(outputs)


def switching_error(system, rom, pairs, h, steps=200):
    """The largest error over four signals between the corners, as a share of each output's peak."""
    generator, (low, high) = np.random.default_rng(7), np.array(pairs, float).reshape(-1, 2).T
    signals = [
        np.where(generator.random((k, system.m)) < 0.6, high, low).repeat(steps // k, axis=0)
        for k in (2, 4, 10, 25)
    ]
    y, small = (np.array([euler(x, u, h) for u in signals]) for x in (system, rom))
    return (abs(small - y) / abs(y).max(axis=(0, 1))).max()


def band_error(system, rom, omegas):
    """The largest relative error of G1, and of G2 at the pairs of every fourth frequency."""

    def responses(model):
        model = model.in_memory()
        K, B, C, *N = (
            [on_jordan_block(F, 1j * w, 1) for w in omegas[:: 1 if k < 3 else 4]]
            for k, F in enumerate((model.K, model.B, model.C, *filter(None, model.N)))
        )
        X = np.linalg.solve(K, np.array(B))
        yield np.array(C) @ X + (0 if model.D is None else model.D)
        if N:
            Z = np.linalg.solve(np.swapaxes(K[::4], 1, 2), np.swapaxes(C[::4], 1, 2))
            yield Z.swapaxes(1, 2)[:, None] @ np.concatenate([np.array(x) @ X[::4] for x in N], 2)

    def sizes(stack):
        return np.linalg.norm(stack, 2, axis=(-2, -1))

    pairs = zip(responses(system), responses(rom), strict=True)
    return max((sizes(x - y) / sizes(x)).max() for x, y in pairs)


class Discrete:
    """A model in first-order form under the trapezoidal rule, as x⁺ = F(u) x + g(u) for one
    segment. With delays the state holds their history, on steps that divide them.
    """

    def __init__(self, system, h, steps):
        self.system, self.h, self.steps, self.maps = system.in_memory(), h, steps, {}
        n, second = system.n, system.structure == "second-order"
        self.size = n * (1 + second)
        self.lags = max(round(t.coefficient.delay / h) for t in system.K)
        x0, v0 = (np.zeros(n) if x is None else x for x in (system.x0, system.v0))
        self.start = np.r_[np.tile(np.r_[x0, v0][: self.size], 1 + self.lags), 1]
        C = np.hstack([self.part(self.system.C, k) for k in range(1 + second)])
        self.C = np.pad(C, ((0, 0), (0, len(self.start) - self.size)))
        sums = [self.system.K, *self.system.N]
        self.delays = sorted({t.coefficient.delay for terms in sums for t in terms} - {0})
        kinds, zero = [(2, 0), (1, 0), (0, 0), *((0, x) for x in self.delays)], np.zeros((n, n))
        self.parts = np.array(
            [[self.part(x, *kind) if x else zero for kind in kinds] for x in sums]
        )
        self.B = self.part(self.system.B, 0)

    def part(self, terms, power, delay=0):
        chosen = (t for t in terms if (t.coefficient.power, t.coefficient.delay) == (power, delay))
        zero = np.zeros(next(iter(terms)).matrix.shape)
        return sum((t.coefficient.scale * sp.csr_matrix(t.matrix).toarray() for t in chosen), zero)

    def step(self, u):
        """The new state's leading part, as a matrix on the old state."""
        n, h, size = self.system.n, self.h, self.size
        M, E, A, *delayed = np.tensordot(np.r_[1, -u], self.parts, 1)
        A, b = -A, self.B @ u
        if size > n:
            one, zero = np.eye(n), np.zeros((n, n))
            A, b = np.block([[zero, one], [A, -E]]), np.r_[np.zeros(n), b]
            E = np.block([[one, zero], [zero, M]])
        row = np.zeros((size, len(self.start)), np.result_type(A, b, self.start))
        row[:, :size], row[:, -1] = E + h / 2 * A, h * b
        for delay, term in zip(self.delays, delayed, strict=True):
            for lag in (round(delay / h) - 1, round(delay / h)):
                row[:, lag * n : (lag + 1) * n] -= h / 2 * term
        return E - h / 2 * A, row

    def map(self, u):
        if (key := u.tobytes()) not in self.maps:
            top = np.linalg.solve(*self.step(u))
            F = np.eye(len(self.start), k=-self.size, dtype=top.dtype)
            F[: self.size], F[-1] = top, np.eye(len(F))[-1]
            self.maps[key] = np.linalg.matrix_power(F, self.steps)
        return self.maps[key]

    def replay(self, signal):
        """The outputs at the segments' ends, if each switch is a raised cosine over its segment."""
        x, y = self.start, [self.C @ self.start]
        for before, u in zip([signal[0], *signal], signal, strict=False):
            if (before == u).all():
                x = self.map(u) @ x
            for k in range(self.steps * (before != u).any()):
                rise = np.sin(np.pi / 2 * (k + 0.5) / self.steps) ** 2
                left, row = self.step(before + rise * (u - before))
                x = np.r_[np.linalg.solve(left, row @ x), x[: -1 - self.size], 1]
            y.append(self.C @ x)
        return y


def worst_error(system, rom, pairs, hold, segments=120, steps=4):
    """The largest error at the ends of the segments, over the full scale, that coordinate ascent
    finds: it tries each corner of the range in each segment, against the exact adjoint. A switch
    then takes its whole segment, as the promise assumes.
    """
    pairs = np.broadcast_to(np.array(pairs, float).reshape(-1, 2), (system.m, 2))
    corners, generator = (
        np.array(list(itertools.product(*map(set, pairs)))),
        np.random.default_rng(3),
    )
    if delays := [t.coefficient.delay for t in system.K if t.coefficient.delay]:
        steps = max(math.ceil(hold / (h := min(delays) / 5)), 4)
    models = [Discrete(x, h if delays else hold / steps, steps) for x in (system, rom)]

    def sweep(choices, weights):
        """Improve the corners that ``choices`` numbers, by ascent and segment, in place."""
        adjoints = [[w @ x.C] for w, x in zip(weights, models, strict=True)]
        for column in choices.T[:0:-1]:
            for z, x in zip(adjoints, models, strict=True):
                pairs = zip(z[-1], corners[column], strict=True)
                z.append(np.array([row @ x.map(u) for row, u in pairs]))
        states = [np.tile(x.start, (len(choices), 1)) for x in models]
        for i in range(segments):
            tried = [  # for each model, by corner, ascent and state
                np.array([s @ x.map(u).T for u in corners])
                for x, s in zip(models, states, strict=True)
            ]
            gains = sum((z[-1 - i] * s).sum(axis=2) for z, s in zip(adjoints, tried, strict=True))
            choices[:, i] = gains.real.argmax(axis=0)
            states = [s[choices[:, i], range(len(choices))] for s in tried]

    def outputs(signal):
        feedthrough = 0 if system.D is None else np.vstack([signal[:1], signal]) @ system.D.T
        return np.array([x.replay(signal) for x in models]) + feedthrough

    # Each output is driven up and down: by itself, and less that of the reduced model.
    rows = [sign * c for c in np.eye(system.p) for sign in (1, -1)]
    weights = np.array([(c, -k * c) for c in rows for k in (0, 1)]).swapaxes(0, 1)
    choices = np.array([generator.integers(len(corners), size=segments) for _ in weights[0]])
    for _ in range(4):
        sweep(choices, weights)
    y, small = np.hstack([outputs(corners[own]) for own in choices])
    swing = np.maximum(np.ptp(y.real, axis=0), np.ptp(y.imag, axis=0))
    return (abs(y - small).max(axis=0) / np.minimum(abs(y).max(axis=0), swing)).max()
