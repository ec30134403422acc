"""Adding inputs and taking them away: parameters, laws, fixed values, the initial state."""

from collections.abc import Mapping, Sequence
from itertools import compress
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError, nearest_name
from tbmor.systems.admissible import known_bounds, warn_if_outside
from tbmor.systems.coefficients import Monomial
from tbmor.systems.formulas import Formula, combined, derivative, named, number, substituted
from tbmor.systems.functions import Term, term
from tbmor.systems.laws import parse_law
from tbmor.systems.matrices import Array, Piece, Stored, entries, size, times_right, whole, widen
from tbmor.systems.ports import Port, as_port
from tbmor.systems.ranges import LOAD, Parameter, check_pair
from tbmor.systems.results import NO_RESULTS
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
        return _mixed(system, mixing, **changes, inputs=kept, parameters=parameters)
    blocks = [t for t in loads if t.matrix.shape[1] == len(inputs) > 1]
    wider = _inserted(system, system.m, [N], [t for t in loads if t not in blocks]).replace(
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
    return _fixed(_with_channels(system, list(laws), [N for N, _ in groups.values()], B, laws), {})


def without_idle_input(system: BilinearSystem) -> BilinearSystem:
    """For a model that had only IDLE for an input until :func:`with_terms` gave it some."""
    return _fixed(system, {0: 0.0}) if system.channels[0].name == IDLE else system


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
    wider = _inserted(system, count, N, loads, len(further))
    return wider.replace(
        inputs=[*system.channels[:count], *ports],
        parameters=system.parameters,
        laws={**system.laws.formulas, **laws},
        results=system.results,
        example=None,
    )


def fix(
    system: BilinearSystem,
    values: Mapping[str, complex] | Mapping[int, complex] | Mapping[str | int, complex],
) -> BilinearSystem:
    """Hold some inputs or parameters at constant values, which leaves a model with fewer.

    The other inputs keep their order. If the fixed ones leave a constant load, that gets a last
    input: the parameter ``load``, whose value is 1, or ``load_`` if that name is taken. A law that
    turns linear becomes part of the matrices.

    Args:
        system: A full or a reduced model.
        values: By the names of the inputs and parameters, or by their indices from 0.

    Returns:
        The new model.

    Warns:
        ReductionWarning: If a value lies outside the range that the model holds for.

    Example:
        >>> part = tbmor.first_order(
        ...     A=[[-1.0]], B=[[1.0, 0.0]], C=[[1.0]], N=[None, [[-1.0]]], inputs=["P", "h"]
        ... )
        >>> tbmor.fix(part, {"h": 2.5})
        <first-order linear system, n = 1, m = 1, p = 1>
    """
    u = np.full(system.m, np.nan, complex)
    for key, value in values.items():
        if not isinstance(value, Number) or not np.isfinite(value):
            raise InputError(f"the value of {key} must be a finite number, not {value!r}")
        u[input_index(system, key)] = value
    warn_if_outside(system, u.real[None])
    return _fixed(system, {int(j): u[j] for j in np.flatnonzero(~np.isnan(u))})


class _Folding(NamedTuple):
    """The old channels as constants + mixing · (the channels that are ``kept``)."""

    constants: Array
    mixing: Array
    kept: Array
    laws: dict[str, Formula]  # that remain
    gone: dict[str, Formula]  # each of the other channels, in terms of those that are kept


def _folding(system: BilinearSystem, values: Mapping[int, complex]) -> _Folding:
    """Take out the channels with these values, and those whose laws are then affine."""
    names = [x.name for x in system.channels]
    places = system.laws.places
    fed = set(compress(names, system.laws.fed))
    constants = np.zeros(system.m, complex)
    constants[list(values)] = list(values.values())
    mixing = np.eye(system.m)
    gone = {names[j]: number(value.real) for j, value in values.items()}
    laws = {}
    for name, original in system.laws.formulas.items():
        law = substituted(original, gone)
        slopes = {other: derivative(law, other).constant for other in law.names}
        if None in slopes.values() or fed & set(slopes):
            laws[name] = law
            continue
        gone[name] = law
        j = places[name]
        constants[j] = substituted(law, dict.fromkeys(slopes, number(0))).value
        mixing[j] = 0
        mixing[j, [places[other] for other in slopes]] = list(slopes.values())
        if not np.isfinite([constants[j], *mixing[j]]).all():
            raise InputError(f"the law {name} = {original} is not finite at these values")
    unfed = fed - {name for law in laws.values() for name in law.names}
    kept = np.array([name not in gone and name not in unfed for name in names])
    return _Folding(widen(constants), mixing[:, kept], kept, laws, gone)


def _fixed(system: BilinearSystem, values: Mapping[int, complex]) -> BilinearSystem:
    """The system without the channels that have these values, or that follow affine laws."""
    constants, mixing, kept, laws, gone = _folding(system, values)
    first_parameter = system.m - len(system.parameters)
    parameters = list(compress(system.parameters, kept[first_parameter:]))
    N = [_weighted_N(system, column) for column in mixing.T]
    carriers = [j for j, x in enumerate(parameters, len(N) - len(parameters)) if x.is_load]
    if carriers:
        mixing = mixing + np.outer(constants, np.eye(len(N))[carriers[0]])
    elif not kept.any() or _loads(system, constants):
        mixing = np.column_stack([mixing, constants])
        parameters.append(LOAD)
        N.append([])
    validity = system.validity
    if validity and validity.input_range:
        pairs = [*compress(validity.input_range, kept), (LOAD.low, LOAD.high)]
        validity = validity._replace(input_range=tuple(pairs[: len(N)]))
    names_matter = system.inputs or system.laws or not system.results.trivial
    fixed = _mixed(
        system,
        mixing,
        K=[*system.K, *_weighted_N(system, -constants)],
        N=N,
        inputs=list(compress(system.channels[:first_parameter], kept)) if names_matter else [],
        parameters=parameters,
        laws=laws,
        results=system.results.with_values(gone),
        validity=validity,
        example=None,
    )
    return fixed.replace(B=_merged(fixed.B.terms))


def _weighted_N(system: BilinearSystem, weights: Array) -> list[Term]:
    """The terms of Σ weights_j N_j(s)."""
    pairs = zip(weights.tolist(), system.N, strict=True)
    return [t.times(weight) for weight, N_j in pairs if weight for t in N_j]


def _merged(terms: Sequence[Term]) -> list[Term]:
    """With the sparse terms of one coefficient added up."""
    found: dict[object, Term] = {}
    for t in terms:
        key = t.coefficient if sp.issparse(t.matrix) else t
        found[key] = Term(found[key].matrix + t.matrix, t.coefficient, "B") if key in found else t
    return list(found.values())


def _loads(system: BilinearSystem, u: Array) -> bool:
    """Whether these inputs give a load. Of a matrix that is spread, no rank can tell alone."""
    if not u.any() or any(isinstance(t.matrix, Piece) and t.matrix.spread for t in system.B):
        return bool(u.any())
    loads = [whole(t.matrix, "B") for t in system.B] + [system.D] * (system.D is not None)
    return any(entries(load @ u).any() for load in loads)


def operating_point(system: BilinearSystem, at: Any = None) -> Array:
    """All channels, from the inputs, with or without the parameters, or from some of them by name.
    A parameter that is not given is in the middle of its range. So is an input, unless it may be 0.
    """
    low, high = np.nan_to_num(known_bounds(system), posinf=0, neginf=0)
    u, given = np.where((low > 0) | (high < 0), (low + high) / 2, 0), np.flatnonzero(system.given)
    count = len(given) - len(system.parameters)
    for j, x in zip(given[count:], system.parameters, strict=True):
        u[j] = x.middle if low[j] <= x.middle <= high[j] else (low[j] + high[j]) / 2
    try:
        if isinstance(at, Mapping):
            u[[input_index(system, key) for key in at]] = list(at.values())
        elif at is not None:
            u[given[: None if np.size(at) == len(given) > 1 else count or 1]] = np.ravel(at)
    except InputError:
        raise
    except (ValueError, TypeError):
        u[:] = np.nan
    if not np.isfinite(u).all():
        raise InputError(
            f"an operating point is {count} real inputs, or values by name, not {at!r}"
        )
    return u


def input_index(system: BilinearSystem, key: str | int) -> int:
    """The channel of an input or a parameter, from its name or its place among those."""
    names, channels = [port.name for port in system.input_ports], np.flatnonzero(system.given)
    if key in names:
        return int(channels[names.index(key)])
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(channels[key])
    raise InputError(f"there is no input or parameter {key!r}; the model has {', '.join(names)}")


def initial_state_as_input(system: BilinearSystem) -> BilinearSystem:
    """The system with one more input, a unit step in which gives the free response from rest.

    Its column of B(s) is (K(s) − K(0)) x0 + s M v0, which for a first-order model is s E x0.
    """
    loads = []
    for t in system.K:
        c = t.monomial()
        parts = [(system.v0, Monomial(c.scale, c.power - 1))] if c.power > 1 and not c.delay else []
        if c.power or c.delay:
            parts += [(system.x0, c)] + [(system.x0, Monomial(-c.scale))] * (not c.power)
        for state, coefficient in parts:
            if state is not None:
                loads.append(Term(times_right(t.matrix, sp.csr_matrix(state).T), coefficient))
    return _inserted(system, system.m, [[]], loads).replace(outputs=())


def without_last_input(rom: BilinearSystem, like: BilinearSystem) -> BilinearSystem:
    """Undo :func:`initial_state_as_input` on a projection."""
    rom = rom.replace(B=rom.B.terms[: len(like.B)])
    return _mixed(
        rom,
        np.eye(rom.m, like.m),
        N=rom.N[:-1],
        parameters=like.parameters,
        inputs=like.channels[: like.m - len(like.parameters)] if like.laws else like.inputs,
        laws=like.laws,
        outputs=like.outputs,
        results=like.results,
    )


def _inserted(
    system: BilinearSystem, at: int, N: list[list[Term]], loads: list[Term], idle: int = 0
) -> BilinearSystem:
    """With channels from ``at`` on: one for each of N and for each column of the ``loads``, and
    some ``idle`` ones. All its channels are plain ones, without names.
    """
    count = len(N) + idle
    mixing = np.delete(np.eye(system.m + count), np.s_[at : at + count], axis=0)
    plain: dict[str, Any] = {
        "parameters": (),
        "inputs": (),
        "validity": None,
        "laws": {},
        "outputs": (),
        "results": NO_RESULTS,
    }
    wider = _mixed(system, mixing, N=[*system.N[:at], *N, *[[]] * idle, *system.N[at:]], **plain)
    places, B = sp.eye(len(N), wider.m, at, format="csr"), list(wider.B)
    for t in loads:
        if tuple(t.matrix.shape) != (system.n, len(N)):
            raise InputError(
                f"mismatched sizes: the load {t.name} is {size(t.matrix)} but must be "
                f"{system.n}x1, or have a column for each input"
            )
        B.append(Term(times_right(t.matrix, places), t.coefficient, t.name))
    return wider.replace(B=B, outputs=system.outputs)


def _mixed(system: BilinearSystem, mixing: Array, **changes: Any) -> BilinearSystem:
    """The system with B · mixing and D · mixing."""
    B = system.B.map(lambda t: times_right(t.matrix, sp.csr_matrix(mixing)))
    return system.replace(B=B, D=None if system.D is None else system.D @ mixing, **changes)
