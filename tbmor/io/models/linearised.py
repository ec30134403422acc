"""Linear state-space models about an operating point, for control design."""

from typing import Any

from numpy.typing import ArrayLike

from tbmor.analysis.simulation.state_space import state_space
from tbmor.errors import TbmorError
from tbmor.hints import Values
from tbmor.systems.admissible import bilinear_inputs, warn_if_outside
from tbmor.systems.matrices import Array
from tbmor.systems.operating_points import operating_point
from tbmor.systems.system import BilinearSystem


def linearised(system: BilinearSystem, at: Any, state: Any) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D for small changes of the inputs, with the parameters held."""
    model, u = state_space(system, "a linear state-space model"), operating_point(system, at)
    count = len(system.input_ports) - len(system.parameters)
    if state is not None:
        point = model.at(model.state(state), u)
    else:
        point = model.at(model.start if system.laws.sources else 0 * model.start, u)
        if _depends_on_state(system) and point.f.any():
            point = model.solved(u, model.start, 0.0)[1]
    warn_if_outside(system, point.u[None])
    point = model.delivered(point)
    return point.A, point.B[:, :count], point.C, point.D[:, :count]


def _depends_on_state(system: BilinearSystem) -> bool:
    """Whether the linearisation does. If not, it needs no steady state, which may not exist."""
    bilinear = bilinear_inputs(system)[: system.m - len(system.parameters)].any()
    return bool(bilinear or system.laws.sources or system.results)


def to_scipy(
    system: BilinearSystem, at: Values | None = None, *, state: ArrayLike | None = None
) -> Any:
    """Linearise a small model about an operating point, for ``scipy.signal``.

    Args:
        system: The model.
        at: The inputs at that point, with or without the parameters, or some of them by name. The
            others are in the middle of their ranges, but an input is 0 if its range allows that.
        state: The state at that point, which for a second-order model is (x, x'). By default it is
            the steady state.

    Returns:
        A ``scipy.signal.StateSpace`` for small changes of the inputs.

    Example:
        >>> part = tbmor.first_order(
        ...     A=[[-1.0]], B=[[1.0, 0.0]], C=[[1.0]], N=[None, [[-1.0]]], inputs=["P", "h"]
        ... )
        >>> tbmor.to_scipy(part, at={"P": 8, "h": 3}).A
        array([[-4.]])
    """
    from scipy.signal import StateSpace

    return StateSpace(*linearised(system, at, state))


def to_control(
    system: BilinearSystem, at: Values | None = None, *, state: ArrayLike | None = None
) -> Any:
    """Linearise a small model for python-control. This needs the extra ``control``.

    Args:
        system: The model.
        at: The inputs at the operating point, as for :func:`to_scipy`.
        state: The state at that point. By default it is the steady state.

    Returns:
        A ``control.StateSpace`` with the model's names, in which a dot becomes an underscore.

    Example:
        >>> part = tbmor.first_order(
        ...     A=[[-1.0]], B=[[1.0, 0.0]], C=[[1.0]], N=[None, [[-1.0]]], inputs=["P", "h"]
        ... )
        >>> tbmor.to_control(part, at={"P": 8, "h": 3}).input_labels
        ['P', 'h']
    """
    try:
        import control
    except ImportError:
        raise TbmorError(
            'python-control is not installed; in the clone, run pip install ".[control]"'
        ) from None
    A, B, C, D = linearised(system, at, state)
    names = [x.name for x in (*system.input_ports[: B.shape[1]], *system.delivered_ports)]
    for k, name in enumerate(names):  # there, a dot parts a system's name from its signal's
        if "." in name:
            name = name.replace(".", "_")
            while name in names:
                name += "_"
            names[k] = name
    return control.ss(A, B, C, D, inputs=names[: B.shape[1]], outputs=names[B.shape[1] :])
