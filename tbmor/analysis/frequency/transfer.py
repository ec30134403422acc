"""Regular and modified transfer functions of any level, with derivatives."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from tbmor.engines import open_engine
from tbmor.engines.planning import Demand
from tbmor.engines.scaling.units import in_good_units
from tbmor.engines.workspace import Workspace
from tbmor.hints import Communicator
from tbmor.interpolation.chains import ALL, Chain, make_walks
from tbmor.interpolation.recursion import leibniz, solve_walks
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


def transfer_function(
    system: BilinearSystem,
    points: Sequence[complex] | complex,
    *,
    scalings: Sequence[ArrayLike] | str = ALL,
    derivatives: Sequence[int] | None = None,
    comm: Communicator | None = None,
) -> Array:
    """Evaluate a transfer function G_k(s_1, …, s_k).

    Args:
        system: A model of any size.
        points: The points s_1 … s_k. One point gives G_1, which at s = iω is the usual frequency
            response.
        scalings: The vectors d_1 … d_{k−1} of the modified transfer function. By default the result
            is the regular one.
        derivatives: The order of the partial derivative in each point.
        comm: The ranks that share the work. By default this process does it alone.

    Returns:
        A complex matrix. The modified function is p × m. The regular one is p × m^k, and in its
        columns the input of the last N varies slowest.

    Raises:
        SingularError: If a point is a pole.

    Example:
        >>> lag = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]])
        >>> tbmor.transfer_function(lag, 1j)
        array([[0.5-0.5j]])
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
