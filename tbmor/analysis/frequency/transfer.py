"""Regular and modified transfer functions of any level, with derivatives."""

from collections.abc import Sequence
from typing import Any

from tbmor.engines import open_engine
from tbmor.engines.planning import Demand
from tbmor.engines.scaling.units import in_good_units
from tbmor.engines.workspace import Workspace
from tbmor.interpolation.chains import ALL, Chain, make_walks
from tbmor.interpolation.recursion import leibniz, solve_walks
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


def transfer_function(
    system: BilinearSystem,
    points: Sequence[complex] | complex,
    *,
    scalings: Any = ALL,
    derivatives: Sequence[int] | None = None,
    comm: Any = None,
) -> Array:
    """G_k(s_1, …, s_k) for k points. Collective over ``comm``, if one is given.

    Without ``scalings`` this is the regular transfer function, p × m^k, in which the input of the
    last N varies slowest. With the vectors d_1 … d_{k−1} it is the modified one, p × m.
    ``derivatives`` gives the order of the partial derivative in each point.
    """
    chain = Chain(points, ALL, scalings, derivatives)
    (walk,) = make_walks(system, [chain], [])
    s, order = chain.points[-1], chain.derivatives[-1]

    def evaluate(space: Workspace) -> Array:
        x = solve_walks(space, [walk])[0][-1]
        return leibniz(lambda i, y: space.apply(space.system.C, s, y, order=i), x, order)

    with open_engine(system, comm) as engine, in_good_units(engine) as (scaled, _):
        G = scaled.solo(evaluate, Demand(1, 16 * walk.columns)).astype(complex)
    return G + system.D if system.D is not None and chain.derivatives == (0,) else G
