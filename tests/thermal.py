"""A small thermal part in kelvin with its laws, and the same equations for SciPy's integrator."""

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp

import tbmor

SIGMA, START = 5.67e-8, 293.15
RANGES = {"P": (0, 40), "flow": (1, 4), "T_air": (270, 320)}
PRODUCTS = {"h": "10 * flow^0.8", "q": "h * T_air", "heat": "P", "r": 0, "rq": 0}
FEEDBACK = PRODUCTS | {
    "heat": "P * (1 + 0.004 * (chip - 293.15))",
    "r": f"20 * {SIGMA} * (lid^2 + T_air^2) * (lid + T_air)",
    "rq": "r * T_air",
}


def matrices(k):
    """A plate of k × k cells with a stream through it, so that A is not symmetric."""
    T, eye = sp.diags([1.0, -2, 1], [-1, 0, 1], (k, k), "lil"), sp.identity(k)
    T[0, 0] = T[-1, -1] = -1
    stream = sp.diags([np.r_[0, np.ones(k - 1)], -np.ones(k - 1)], [0, -1])
    x, y = np.indices((k, k)).reshape(2, -1) / (k - 1)
    A = 0.8 * (sp.kron(eye, T) + sp.kron(T, eye)) - 0.2 / k * sp.kron(eye, stream)
    side, lid, chip = (
        0.05 * (x == 0) / k,
        0.05 * (x == 1) / k,
        1.0 * (np.hypot(x - 0.6, y - 0.4) < 0.25),
    )
    E = sp.diags((1 + x) * 20 / k**2)
    return E, sp.csr_matrix(A), side, lid, chip / chip.sum()


def part(laws, k=7, start=START):
    E, A, side, lid, chip = matrices(k)
    system = tbmor.first_order(
        E=E,
        A=A,
        B=np.column_stack([chip, 0 * side, side, 0 * lid, lid]),
        N=[None, sp.diags(-side), None, sp.diags(-lid), None],
        C=np.array([chip, lid / lid.sum()]),
        x0=start,
        inputs=["heat [W]", "h", "q", "r", "rq"],
        outputs=["chip [K]", "lid [K]"],
    )
    return tbmor.with_laws(system, laws) if laws else system


def states(k, u, times, feedback):
    """By time, for u(t) = (flow, T_air, P). The laws are stated here once more, as code."""
    E, A, side, lid, chip = matrices(k)

    def slope(t, x):
        (flow, air, P), top = u(t), lid @ x / lid.sum()
        r = 20 * SIGMA * (top**2 + air**2) * (top + air) * feedback
        heat = P * (1 + 0.004 * (chip @ x - 293.15) * feedback)
        return (A @ x + (10 * flow**0.8 * side + r * lid) * (air - x) + heat * chip) / E.diagonal()

    options = {"t_eval": times, "rtol": 1e-9, "atol": 1e-7, "max_step": times[-1] / 300}
    return solve_ivp(slope, times[[0, -1]], np.full(k * k, START), "LSODA", **options).y.T


def outputs(k, x):
    *_, lid, chip = matrices(k)
    return x @ np.array([chip, lid / lid.sum()]).T


def cycle(t):
    """Between the corners of the range, ever faster."""
    z = (1 + np.tanh(8 * np.sin((np.array([1.3, 1, 0.6]) * (t / 60) ** 1.5) + [4, 1, 1]))) / 2
    return np.array([1, 270, 0]) + z * [3, 50, 40]
