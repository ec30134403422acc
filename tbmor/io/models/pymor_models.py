"""Conversion to and from pyMOR's models. pyMOR is an optional extra."""

from typing import Any

import numpy as np

from tbmor.errors import InputError, TbmorError
from tbmor.io.models.export import usual_variables
from tbmor.systems.matrices import dense
from tbmor.systems.structures import first_order, second_order, time_delay
from tbmor.systems.system import BilinearSystem


def to_pymor(system: BilinearSystem) -> Any:
    """Convert a model for pyMOR. This needs the extra ``pymor``.

    Args:
        system: A model without laws, results or an initial state. If it is bilinear it must be of
            first order and without delays, since pyMOR has no class for the others.

    Returns:
        An ``LTIModel``, a ``BilinearModel``, a ``SecondOrderModel`` or a ``LinearDelayModel``.

    Example:
        >>> lag = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]])
        >>> tbmor.to_pymor(lag).order
        1
    """
    models = _pymor()
    from pymor.operators.numpy import NumpyMatrixOperator

    system = system.in_memory()
    variables = usual_variables(system)
    if system.initial:
        raise InputError(
            "the initial state would be lost; convert system.replace(x0=None, v0=None)"
        )
    if (
        variables is None
        or system.laws
        or not system.results.trivial
        or "Ca" in variables
        or not (system.linear or system.structure == "first-order")
    ):
        raise InputError(f"pyMOR has no model class that holds all the terms of {system}")

    def operator(value: Any) -> Any:
        return (
            tuple(map(operator, value)) if isinstance(value, list) else NumpyMatrixOperator(value)
        )

    delays = variables.pop("tau", None)
    if system.structure == "second-order":
        variables.setdefault("Cp", np.zeros((system.p, system.n)))
        variables["E"], variables["D"] = variables["D"], variables.pop("feedthrough")
    variables.setdefault("D", np.zeros((system.p, system.m)))
    operators = {name: operator(value) for name, value in variables.items()}
    if system.structure == "second-order":
        return models.SecondOrderModel(**operators)
    if delays is not None:
        Ad = operators.pop("Ad")
        Ad = Ad if isinstance(Ad, tuple) else (Ad,)
        return models.LinearDelayModel(Ad=Ad, tau=tuple(delays[0].tolist()), **operators)
    return (models.LTIModel if system.linear else models.BilinearModel)(**operators)


def from_pymor(model: Any) -> BilinearSystem:
    """Convert a model of pyMOR. This needs the extra ``pymor``.

    Args:
        model: A continuous-time ``LTIModel``, ``BilinearModel``, ``SecondOrderModel`` or
            ``LinearDelayModel`` without parameters.

    Returns:
        The same model for tbmor.

    Example:
        >>> from pymor.models.iosys import LTIModel
        >>> tbmor.from_pymor(LTIModel.from_matrices(-np.eye(2), np.ones((2, 1)), np.ones((1, 2))))
        <first-order linear system, n = 2, m = 1, p = 1>
    """
    models = _pymor()
    from pymor.algorithms.to_matrix import to_matrix

    kinds = (
        models.LTIModel,
        models.BilinearModel,
        models.SecondOrderModel,
        models.LinearDelayModel,
    )
    if not isinstance(model, kinds) or model.parametric or model.sampling_time:
        raise InputError(
            f"cannot convert this {type(model).__name__}: it must be a continuous-time LTIModel, "
            "BilinearModel, SecondOrderModel or LinearDelayModel without parameters"
        )

    def matrices(*names: str) -> dict[str, Any]:
        return {name: to_matrix(getattr(model, name)) for name in names}

    D = dense(to_matrix(model.D))
    feedthrough = D if D.any() else None
    if isinstance(model, models.SecondOrderModel):
        given = matrices("M", "K", "B", "Cp", "Cv")
        return second_order(**given, D=to_matrix(model.E), feedthrough=feedthrough)
    given = matrices("E", "A", "B", "C")
    if (initial := getattr(model, "initial_data", None)) is not None:
        given["x0"] = np.ravel(initial.as_range_array().to_numpy())
    if isinstance(model, models.LinearDelayModel):
        Ad = [to_matrix(operator) for operator in model.Ad]
        return time_delay(**given, Ad=Ad, delays=model.tau, D=feedthrough)
    N = [to_matrix(operator) for operator in getattr(model, "N", ())]
    return first_order(**given, N=N, D=feedthrough)


def _pymor() -> Any:
    try:
        from pymor.models import iosys
    except ImportError:
        raise TbmorError(
            'pyMOR is not installed; in the clone, run pip install ".[pymor]"'
        ) from None
    return iosys
