"""Adding inputs to a model: parameters, laws, and terms that a formula scales."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError, nearest_name
from tbmor.systems.channels import with_inserted_channels, with_mixed_channels
from tbmor.systems.fixing import with_fixed_channels
from tbmor.systems.formulas import Formula, combined, named
from tbmor.systems.functions import Term, term
from tbmor.systems.laws import parse_law
from tbmor.systems.matrices import Stored, times_right
from tbmor.systems.ports import Port, as_port
from tbmor.systems.ranges import Parameter, check_pair
from tbmor.systems.system import BilinearSystem, Terms, as_function

IDLE = "(none)"


def with_parameter(
    system: BilinearSystem,
    name: str,
    range: Sequence[float] | float,
    *,
    K: Terms | None = None,
    B: Terms | None = None,
) -> BilinearSystem:
    """Add a parameter: an input that stays constant in time, anywhere within its range.

    Without ``K`` and ``B``, the model's input of that name becomes the parameter.

    Args:
        system: The model.
        name: The parameter's name. It may end in a unit, as in ``"film [W/(m2.K)]"``.
        range: Its lowest and its highest value.
        K: The n × n terms that are added to K(s), times the parameter. For a first-order model
            K(s) is sE − A, so they are subtracted from A.
        B: The n × 1 load that the parameter scales. With a column for each of several inputs, it
            is added to B(s), times the parameter.

    Returns:
        The new model, whose last input is the parameter.

    Example:
        >>> lag = tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[1.0]])
        >>> leaking = tbmor.with_parameter(lag, "leak", (0, 5), K=[[1.0]])
        >>> tbmor.transfer_function(tbmor.fix(leaking, {"leak": 3}), 0).real
        array([[0.25]])
    """
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"a parameter needs a name, not {name!r}")
    name, unit = as_port(name)
    system = system.making_way_for({name})
    if name in [parameter.name for parameter in system.parameters]:
        raise InputError(f"there are two parameters called {name!r}")
    parameter = Parameter(name, *check_pair(range, f"the range of {name}"), unit)
    N, loads = [t.times(-1.0) for t in as_function(K, name)], list(as_function(B, name))
    inputs, kept = system.input_ports[: -len(system.parameters) or None], list(system.inputs)
    parameters, count = (*system.parameters, parameter), system.m - len(system.parameters)
    if not N and not loads:
        if name not in [x.name for x in inputs]:
            raise InputError(f"the parameter {name} has no terms, and no input has that name")
        order = np.argsort([x.name == name for x in system.channels], kind="stable")
        kept = [system.channels[j] for j in order[: count - 1]]
        changes = {"N": [system.N[j] for j in order], "validity": None}
        mixing = np.eye(system.m)[:, order]
        return with_mixed_channels(system, mixing, **changes, inputs=kept, parameters=parameters)
    blocks = [t for t in loads if t.matrix.shape[1] == len(inputs) > 1]
    own_loads = [t for t in loads if t not in blocks]
    wider = with_inserted_channels(system, system.m, [N], own_loads).replace(
        parameters=parameters,
        inputs=system.channels[:count] if system.laws else kept,
        laws=system.laws,
        results=system.results,
    )
    products = [combined("*", named(name), named(x.name)) for x in inputs] if blocks else []
    laws = {str(product): product for product in products}
    return _with_channels(wider, list(laws), [[] for _ in laws], blocks, laws) if laws else wider


def with_laws(system: BilinearSystem, laws: Mapping[str, str | float]) -> BilinearSystem:
    """Let formulas compute some of the inputs.

    A formula has numbers, names, ``+ - * / ^``, brackets, and the functions abs, min, max, sqrt,
    exp, log, sin, cos and tanh. A name that the model lacks becomes a further input, after the
    others and before the parameters. The name of an output feeds that output back.

    Args:
        system: The model.
        laws: The formulas, by the names of the inputs that they compute.

    Returns:
        The new model, in which those inputs are no longer the user's to give.

    Example:
        >>> part = tbmor.first_order(
        ...     A=[[-1.0]], B=[[1.0, 0.0]], C=[[1.0]], N=[None, [[-1.0]]], inputs=["P", "h"]
        ... )
        >>> with_fan = tbmor.with_laws(part, {"h": "25 * fan^0.8"})
        >>> [port.name for port in with_fan.input_ports]
        ['P', 'fan']
    """
    if not isinstance(laws, Mapping):
        raise InputError(f'laws are a table such as {{"q": "h * T_air"}}, not {laws!r}')
    formulas = {name: parse_law(name, text) for name, text in laws.items()}
    mentioned = {name for formula in formulas.values() for name in formula.names}
    system = system.making_way_for({*formulas, *mentioned})
    inputs = [x.name for x in system.input_ports]
    known = {*inputs, *mentioned}
    if results := sorted(mentioned & set(system.results)):
        raise InputError(f"{results[0]} is a result, which no law can use; write out its formula")
    for name in formulas:
        if name in system.laws or name in [x.name for x in system.output_ports]:
            what = "has a law already" if name in system.laws else "is an output"
            raise InputError(f"{name} {what}; a law computes an input")
        if name not in known:
            hint = nearest_name(str(name), inputs)
            raise InputError(f"there is a law for {name!r}, but no such input{hint}")
    return _with_channels(system, [], [], [], formulas) if formulas else system


class Scaled(NamedTuple):
    """Terms of K(s) and loads (n × 1), all times a formula in the inputs and outputs."""

    factor: Formula
    K: list[Term]
    loads: list[Term]


def film(H: Stored, coefficient: Formula, ambient: Formula) -> list[Scaled]:
    """h H in K(s) and the load h T H 1, for a surface with the mass matrix H."""
    load = term(sp.csr_matrix(H @ np.ones((H.shape[0], 1))), name="ambient")
    return [
        Scaled(coefficient, [term(H, name="film")], []),
        Scaled(combined("*", coefficient, ambient), [], [load]),
    ]


def with_terms(system: BilinearSystem, terms: Sequence[Scaled]) -> BilinearSystem:
    """A factor that is not linear becomes a channel with that law, and a new name an input."""
    system = system.making_way_for({name for x in terms for name in x.factor.names})
    groups: dict[Formula, tuple[list[Term], list[Term]]] = {}
    for formula, K, loads in terms:
        groups.setdefault(formula, ([], []))[0].extend(t.times(-1.0) for t in K)
        groups[formula][1].extend(loads)
    laws = {f"({formula})": formula for formula in groups if formula.constant != 0}
    groups = {formula: groups[formula] for formula in laws.values()}
    columns = sp.identity(len(laws), format="csr")
    B = [
        Term(times_right(t.matrix, columns[j]), t.coefficient, t.name)
        for j, (_, loads) in enumerate(groups.values())
        for t in loads
    ]
    wider = _with_channels(system, list(laws), [N for N, _ in groups.values()], B, laws)
    return with_fixed_channels(wider, {})


def without_idle_input(system: BilinearSystem) -> BilinearSystem:
    """For a model that had only IDLE for an input until :func:`with_terms` gave it some."""
    return with_fixed_channels(system, {0: 0.0}) if system.channels[0].name == IDLE else system


def _with_channels(
    system: BilinearSystem,
    names: list[str],
    N: list[list[Term]],
    loads: list[Term],
    laws: Mapping[str, Formula],
) -> BilinearSystem:
    """With these channels, and an idle one for each name that the ``laws`` need."""
    count, known = system.m - len(system.parameters), {x.name for x in system.channels}
    needed = dict.fromkeys(name for formula in laws.values() for name in formula.names)
    further = [name for name in needed if name not in known and name not in names]
    units = {x.name: x.unit for x in system.output_ports}
    ports = [Port(name, units.get(name, "")) for name in (*names, *further)]
    wider = with_inserted_channels(system, count, N, loads, len(further))
    return wider.replace(
        inputs=[*system.channels[:count], *ports],
        parameters=system.parameters,
        laws={**system.laws.formulas, **laws},
        results=system.results,
        example=None,
    )
