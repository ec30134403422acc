"""A damped chain of masses with bilinear springs, with Mehrmann and Stykel's constants.

Forces act on the first and the last mass; the outputs are the second's and the fifth's positions.
"""

from collections.abc import Callable

import numpy as np

from tbmor.examples.scenario import Scenario, banded, tabulated
from tbmor.systems.matrices import Array, Deferred
from tbmor.systems.structures import second_order
from tbmor.systems.system import BilinearSystem

_COUPLING = {-1: -1.0, 0: 3.0, 1: -1.0}


def _input(t: float) -> Array:
    return np.array([np.sin(200 * t) + 200, -np.cos(200 * t) - 200])


# With these signs the inputs stiffen the springs; with the others the chain buckles. The range lies
# around the paper's input: switching between that and zero would pump the chain without bound.
SCENARIO = Scenario(
    band=(1e-2, 1e2), u=_input, end=100.0, step=0.01, input_range=((190.0, 210.0), (-210.0, -190.0))
)


def build(n: int = 1000) -> BilinearSystem:
    def springs(scale: float, S: Callable[[Array], Array] = np.ones_like) -> Deferred:
        """scale · S T S, with T the coupling and S diagonal."""
        return banded(n, lambda i: {k: scale * S(i) * t * S(i + k) for k, t in _COUPLING.items()})

    def rising(i: Array) -> Array:
        return 0.2 * i / (n - 1)

    return second_order(
        M=banded(n, lambda i: {0: 100.0}),
        D=springs(5.0),
        K=springs(2.0),
        Np=[springs(-2.0, lambda i: rising(n - 1 - i)), springs(2.0, rising)],
        B=tabulated((n, 2), lambda i, j: (i == j * (n - 1)) * (1 - 2 * j)),
        Cp=tabulated((2, n), lambda k, i: i == 1 + 3 * k),
    )
