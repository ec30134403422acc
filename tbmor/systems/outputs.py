"""Adding outputs and taking them away: further rows of C, and results."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.systems.coefficients import Monomial
from tbmor.systems.formulas import Formula
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Deferred, Matrix, Stored, times_right
from tbmor.systems.ports import Port
from tbmor.systems.results import Results
from tbmor.systems.system import BilinearSystem

_STATES = "states"  # the name of the term of C that holds the states of a field


def with_results(
    system: BilinearSystem,
    formulas: Mapping[str, str | float | Formula],
    *,
    hidden: Iterable[str] = (),
    ports: Mapping[str, str] | None = None,
) -> BilinearSystem:
    """Add results: outputs that formulas compute from the model's inputs and outputs.

    Add them before reducing, so that the tolerance covers them too.

    Args:
        system: The model.
        formulas: By the results' names, as in ``{"Q [W]": "h * (T - T_air)"}``. A formula is
            written as for :func:`with_laws`. It may use inputs, parameters, the values of laws,
            outputs and other results.
        hidden: Outputs that are there only for the formulas. Simulations and exports leave them
            out.
        ports: For each input that a circuit may drive, the name of the result or output that flows
            out of the model there. In a SPICE subcircuit that is the current of the input's pin.

    Returns:
        The new model.

    Example:
        >>> part = tbmor.first_order(
        ...     A=[[-1.0]], B=[[1.0, 0.0]], C=[[1.0]], N=[None, [[-1.0]]], inputs=["P", "h"]
        ... )
        >>> with_flow = tbmor.with_results(part, {"Q [W]": "h * y1"})
        >>> [str(port) for port in with_flow.delivered_ports]
        ['y1', 'Q [W]']
    """
    if not isinstance(formulas, Mapping):
        raise InputError(
            f'results are a table such as {{"Q": "h * (T - T_air)"}}, not {formulas!r}'
        )
    old = system.results
    hidden = [hidden] if isinstance(hidden, str) else hidden
    results = Results(
        [*old.pairs(), *formulas.items()], [*old.hidden, *hidden], {**old.ports, **(ports or {})}
    )
    if results.trivial:
        return system
    system = system.making_way_for({name for names in results.needs.values() for name in names})
    validity = system.validity
    if validity and (formulas or ports):  # the reduction knew nothing of these
        validity = validity._replace(error=None, tolerance=None, absolute_tolerance=None)
    return system.replace(results=results, validity=validity)


def with_outputs(system: BilinearSystem, rows: Stored) -> BilinearSystem:
    """The system with the states rows · x of a field as further outputs, which
    :func:`first_outputs` takes away again. A no-break space keeps their names apart from a user's.
    """
    count = rows.shape[0]
    placed = sp.eye(system.p + count, count, -system.p, format="csr") @ rows
    states = [Port(f"state\u00a0{k + 1}") for k in range(count)]
    return _resized(system, system.p + count, [Term(placed, Monomial(), _STATES)], states)


def first_outputs(system: BilinearSystem, count: int) -> BilinearSystem:
    return system if count == system.p else _resized(system, count, [], [])


def _resized(
    system: BilinearSystem, count: int, terms: Sequence[Term], names: Sequence[Port]
) -> BilinearSystem:
    selection = sp.eye(system.p, count, format="csr")

    def resized(matrix: Matrix) -> Matrix:
        if not isinstance(matrix, Deferred):
            return times_right(matrix.T, selection).T

        def block(rows: range, columns: range) -> Stored:
            return selection[:, rows.start : rows.stop].T @ matrix.block(range(system.p), columns)

        return Deferred((count, system.n), block)

    C = system.C.map(lambda t: resized(t.matrix))
    return system.replace(
        C=[*(t for t in C if t.name != _STATES or np.any(t.matrix)), *terms],
        D=None if system.D is None else selection.T @ system.D,
        outputs=[*system.outputs, *names][:count] if system.outputs else (),
    )
