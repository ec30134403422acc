"""Taking inputs out of a model, by holding them at constant values."""

from collections.abc import Mapping, Sequence
from itertools import compress
from numbers import Number
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.systems.admissible import warn_if_outside
from tbmor.systems.channels import with_mixed_channels
from tbmor.systems.formulas import Formula, derivative, number, substituted
from tbmor.systems.functions import Term
from tbmor.systems.matrices import Array, Piece, entries, whole, widen
from tbmor.systems.operating_points import input_index
from tbmor.systems.ranges import LOAD
from tbmor.systems.system import BilinearSystem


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
    return with_fixed_channels(system, {int(j): u[j] for j in np.flatnonzero(~np.isnan(u))})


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


def with_fixed_channels(system: BilinearSystem, values: Mapping[int, complex]) -> BilinearSystem:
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
    fixed = with_mixed_channels(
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
