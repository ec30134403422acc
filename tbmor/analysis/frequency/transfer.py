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
    """The transfer function G_k(s_1, …, s_k) of the level k.

    Args:
        system: A model of any size.
        points: s_1 … s_k.
        scalings: The vectors d_1 … d_{k−1} of the modified transfer function, which is p × m.
            Without them the result is the regular one, p × m^k, in which the input of the last N
            varies slowest.
        derivatives: The order of the partial derivative in each point.
        comm: An MPI communicator, over which the call is then collective.
    """
    chain = Chain(points, ALL, scalings, derivatives)
    (walk,) = make_walks(system, [chain], [])

    def evaluate(space: Workspace) -> Array:
        def output(order: int, states: Array) -> Array:
            return space.apply(space.system.C, chain.points[-1], states, order=order)

        (levels,) = solve_walks(space, [walk])
        return leibniz(output, levels[-1], chain.derivatives[-1])

    with open_engine(system, comm) as engine, in_good_units(engine) as (scaled, _):
        G = scaled.solo(evaluate, Demand(1, 16 * walk.columns)).astype(complex)
    is_G1 = chain.derivatives == (0,)
    return G + system.D if is_G1 and system.D is not None else G
