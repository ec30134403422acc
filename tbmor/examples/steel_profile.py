"""Benner and Saak's cooled steel profile, from its published finite element matrices.

The matrices are not shipped. They are in M-M.E.S.S., as ODE_unit_matrices_<n>.mat.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.examples.scenario import Scenario
from tbmor.systems.matrices import loaded
from tbmor.systems.structures import first_order
from tbmor.systems.system import BilinearSystem

_SPRAYS = ((0.0, 1000.0),) * 6 + ((1.0, 1.0),)  # water, in W/(m² K), and the constant ambient
SCENARIO = Scenario(
    band=(1e-8, 1e2), u=lambda _: np.ones(7), end=4500.0, step=1.0, input_range=_SPRAYS
)
VARIABLES = ("M", "S", *(f"{name}_{j}" for name in ("M_GAMMA", "B") for j in range(7)))

_RHO = 1 / (7620 * 654)  # 1 / (density · specific heat)
_CONDUCTIVITY = 26.4
_GAMMA = 7.0164  # the heat transfer coefficient of the seventh, uncontrolled segment
_OUTPUTS = (  # weights by node, counted from 1 on every mesh
    {60: 3, 4: -1, 22: -1},
    {63: 2, 2: -1, 3: -1},
    {51: 1, 43: -1},
    {55: 1, 47: -1},
    {92: 2, 9: -1, 16: -1},
    {83: 3, 10: -1, 15: -1, 34: -1},
)


def assemble(variables: Mapping[str, Any]) -> BilinearSystem:
    """The bilinear model, from the mass, stiffness, boundary and load matrices."""
    n = max(np.shape(variables["M"]), default=0)
    for name in VARIABLES:
        shape = np.shape(variables[name])
        if shape != (1 if name.startswith("B") else n, n) or n < 92:
            raise InputError(f"mismatched sizes: the steel profile's {name} has the shape {shape}")
    data = {name: sp.csr_matrix(loaded(variables[name], name)) for name in VARIABLES}
    loads = [(_GAMMA if j == 6 else 0.02) * _RHO * data[f"B_{j}"] for j in range(7)]
    rows, nodes, weights = np.array([(k, *w) for k, y in enumerate(_OUTPUTS) for w in y.items()]).T
    system = first_order(
        E=data["M"],
        A=-_RHO * (_CONDUCTIVITY * data["S"] + _GAMMA * data["M_GAMMA_6"]),
        N=[*(-_RHO * data[f"M_GAMMA_{j}"] for j in range(6)), None],
        B=sp.vstack(loads).T,
        C=sp.csr_matrix((weights, (rows, nodes - 1)), shape=(len(_OUTPUTS), n)),
    )
    system.example = "steel-profile"
    return system
