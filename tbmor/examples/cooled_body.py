"""The cooled plate and the cooled block: the heat equation on the unit square or cube.

Side j obeys ∂x/∂ν = −α_j x + u_j (1 − x): it loses heat to the air, and input j is the heat
transfer coefficient of a spray whose temperature is 1 on this scale. Cell-centred finite volumes
give E = I, a symmetric A and diagonal N_j. The outputs are four temperatures.
"""

import numpy as np

from tbmor.examples.scenario import Scenario, banded, tabulated
from tbmor.systems.matrices import Array, Deferred
from tbmor.systems.structures import first_order
from tbmor.systems.system import BilinearSystem

_LOSSES = (0.5, 0.8, 1.1, 1.4, 1.7, 2.0)  # α_j; unequal, so that no symmetry hides a mode
_SPRAYS = ((0.0, 100.0),)  # from none to a Biot number of 100
_SENSORS = ((0.5, 0.5, 0.5), (0.0, 0.4, 0.3), (0.7, 1.0, 0.6), (1.0, 0.0, 1.0))


def scenario(dimension: int) -> Scenario:
    sprays = np.linspace(1, 2, 2 * dimension)
    return Scenario(band=(1e-2, 1e3), u=lambda _: sprays, end=2.0, step=0.005, input_range=_SPRAYS)


def build_plate(size: int = 10_000) -> BilinearSystem:
    return _build(size, 2)


def build_block(size: int = 8_000) -> BilinearSystem:
    return _build(size, 3)


def _build(size: int, dimension: int) -> BilinearSystem:
    k = max(2, round(size ** (1 / dimension)))  # cells along an edge
    n, m = k**dimension, 2 * dimension
    cells = np.minimum((np.array(_SENSORS)[:, :dimension] * k).astype(int), k - 1)
    sensors = cells @ k ** np.arange(dimension)

    def on_side(i: Array, j: Array | int) -> Array:
        """1 for the cells i at side j. Sides 2a and 2a + 1 are the two ends of axis a."""
        return 1.0 * (i // k ** (j // 2) % k == (j % 2) * (k - 1))

    def conduction(i: Array) -> dict[int, Array]:
        neighbours = {
            (2 * (j % 2) - 1) * k ** (j // 2): k**2 * (1 - on_side(i, j)) for j in range(m)
        }
        losses = sum(k * _LOSSES[j] * on_side(i, j) for j in range(m))
        return neighbours | {0: -np.sum(list(neighbours.values()), axis=0) - losses}

    def spray(j: int) -> Deferred:
        return banded(n, lambda i: {0: -k * on_side(i, j)})

    return first_order(
        E=banded(n, lambda i: {0: 1.0}),
        A=banded(n, conduction),
        N=[spray(j) for j in range(m)],
        B=tabulated((n, m), lambda i, j: k * on_side(i, j)),
        C=tabulated((len(sensors), n), lambda row, i: i == sensors[row]),
    )
