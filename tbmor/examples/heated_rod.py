"""A heated rod with delayed feedback: v_t = v_ζζ − 2 sin ζ · (v(t) − v(t − 1)) on (0, π).

The paper leaves N, B and C open, so this is a reconstruction. Each of five inputs heats its own
fifth of the rod, additively and bilinearly; each of two outputs averages over a half.
"""

import numpy as np

from tbmor.examples.scenario import Scenario, banded, tabulated
from tbmor.systems.matrices import Array, Deferred
from tbmor.systems.structures import time_delay
from tbmor.systems.system import BilinearSystem

INPUTS, OUTPUTS = 5, 2


def _input(t: float) -> Array:
    wave = 0.05 * (np.exp(10j * t) + np.exp(5j * t))
    return np.array([wave.real, wave.imag, 0.01, 0.01, 0.01])


# The rod runs away when all inputs reach 1.
SCENARIO = Scenario(band=(1e-4, 1e4), u=_input, end=10.0, step=0.01, input_range=((-0.5, 0.5),))


def build(n: int = 5000) -> BilinearSystem:
    h = np.pi / (n + 1)
    lengths = np.diff(-(-np.arange(OUTPUTS + 1) * n // OUTPUTS))  # nodes in each output's section

    def feedback(i: Array) -> Array:
        return 2 * np.sin((i + 1) * h)

    def section(j: int) -> Deferred:
        return banded(n, lambda i: {0: 1.0 * (i * INPUTS // n == j)})

    return time_delay(
        E=banded(n, lambda i: {0: 1.0}),
        A=banded(n, lambda i: {-1: h**-2, 0: -2 * h**-2 - feedback(i), 1: h**-2}),
        Ad=banded(n, lambda i: {0: feedback(i)}),
        delays=1.0,
        N=[section(j) for j in range(INPUTS)],
        B=tabulated((n, INPUTS), lambda i, j: i * INPUTS // n == j),
        C=tabulated((OUTPUTS, n), lambda k, i: (i * OUTPUTS // n == k) / np.sqrt(lengths[k])),
    )
