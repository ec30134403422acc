"""A dense statement of the mathematics that shares no code with tbmor's recursion.

G_k is a product of factors in one variable each, and a function of a Jordan block holds the
function's derivatives, so products and inverses of such blocks differentiate each factor.
"""

import math

import numpy as np
import scipy.sparse as sp

import tbmor


def derivative(f, s, order, radius=0.1, nodes=32):
    """Of a scalar function, by Cauchy's integral."""
    if order == 0:
        return f(s)
    roots = np.exp(2j * np.pi * np.arange(nodes) / nodes)
    return (
        np.mean([f(s + radius * w) * w**-order for w in roots])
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


def G(system, points, scalings=None, orders=None):
    """The modified transfer function; the regular one for no scalings."""
    n, product = system.n, np.eye(system.m)
    for level, (s, order) in enumerate(zip(points, orders or [0] * len(points), strict=True)):
        K, B, C, *N = (
            on_jordan_block(F, complex(s), order + 1)
            for F in (system.K, system.B, system.C, *system.N)
        )
        rhs = B[:, : system.m] if level == 0 else np.eye(len(K), n)
        states = np.linalg.solve(K, rhs @ product) * math.factorial(order)
        if level == len(points) - 1:
            return C[-system.p :] @ states
        blocks = [(N_j + 0 * K)[-n:] @ states for N_j in N]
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
