"""What a model of any origin may be given beside its terms: an initial state, damping,
names, dampers, springs, a gyroscopic term, other bilinear terms, parameters, laws and results.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.io.models.lookup import matrix_shape
from tbmor.io.models.mechanics import Gyroscopic, place_of
from tbmor.io.models.pool import Pool
from tbmor.io.models.source import Source
from tbmor.systems.formulas import number, parse
from tbmor.systems.functions import Term, term
from tbmor.systems.inputs import (
    Scaled,
    film,
    with_laws,
    with_parameter,
    with_terms,
    without_idle_input,
)
from tbmor.systems.matrices import loaded, size
from tbmor.systems.mechanics import element
from tbmor.systems.outputs import with_results
from tbmor.systems.ports import Port
from tbmor.systems.structures import with_rayleigh
from tbmor.systems.system import BilinearSystem

_INITIAL = ("x0", "v0")
_DIGITS = 1e-11  # of an entry: two exports that differ by less differ by their rounding


def _initial_name(label: str) -> str | None:
    bare = label.rpartition(".")[2].replace("_", "").lower()
    return bare if bare in _INITIAL else None


def without_extras(source: Source) -> Source:
    names = {
        key: value
        for key, value in source.map.items()
        if not _initial_name(key) and not Gyroscopic.is_name(key)
    }
    return replace(source, map=names, parameters=(), bilinear=())


class Extras:
    """Takes its variables from the pool at once, so that they do not count as left over."""

    def __init__(self, pool: Pool, source: Source) -> None:
        mapped = {_initial_name(key): str(x) for key, x in source.map.items() if _initial_name(key)}
        self._mapped = {name: (label, pool.resolve(label)) for name, label in mapped.items()}
        self._named = [
            (name, label, pool.take(label))
            for label in list(pool.unused)
            if (name := _initial_name(label)) and name not in mapped
        ]
        self._source = source
        self._parameters = [
            (
                spec,
                [
                    (each, pool.resolve(each["matrix"], each["function"]))
                    for each in spec.get("terms", ())
                ],
            )
            for spec in source.parameters
        ]
        self._bilinear = [(spec, _bilinear_value(pool, spec)) for spec in source.bilinear]
        self._gyroscopic = Gyroscopic(pool, source)
        self.adds_inputs = bool(self._bilinear)

    def states(self) -> int:
        """The length of the initial state or the size of a bilinear term, or 0 without either."""
        values = [entry[-1] for entry in (*self._mapped.values(), *self._named, *self._bilinear)]
        return max([0, *(max(matrix_shape(value)) for value in values)])

    def applied(
        self, system: BilinearSystem, notes: list[str], warnings: list[str]
    ) -> BilinearSystem:
        initial = dict(self._mapped)
        for name, label, value in self._named:
            if sorted(matrix_shape(value)) != [1, system.n] or (
                name == "v0" and system.structure == "first-order"
            ):
                warnings.append(
                    f"{label} is not used, since it does not fit as an initial state; if it is "
                    f"one, say --map {name}={label}"
                )
            elif initial.setdefault(name, (label, value))[0] != label:
                raise InputError(
                    f"both {initial[name][0]} and {label} could be {name}; "
                    f"choose with --map {name}={label}"
                )
        if initial:
            system = system.replace(**{str(name): value for name, (_, value) in initial.items()})
            notes.append(
                "initial state: " + ", ".join(f"{name} = {x[0]}" for name, x in initial.items())
            )
        if (source := self._source).rayleigh is not None:
            system = with_rayleigh(system, source.rayleigh)
            notes.append("Rayleigh damping: {:g} M + {:g} K".format(*source.rayleigh))
        names = {"inputs": source.inputs, "outputs": source.outputs}
        if (system.laws or not system.results.trivial) and any(names.values()):
            kind = "laws" if system.laws else "results"
            raise InputError(
                f"the model has {kind}, which go by its names; those cannot be changed"
            )
        system = system.replace(**{key: value for key, value in names.items() if value})
        system = self._gyroscopic.applied(system, notes, warnings)
        if terms := [x for pair in self._bilinear for x in _bilinear_terms(system, *pair)]:
            system = without_idle_input(with_terms(system, terms))
        for spec, pairs in (x for x in self._parameters if x[1]):
            found = [_term(spec["name"], system, *each) for each in pairs]
            K, B = ([t for function, t in found if function == wanted] for wanted in "KB")
            system = with_parameter(system, _name(spec), spec["range"], K=K, B=B)
        system = with_laws(system, source.laws)
        for spec, _ in (x for x in self._parameters if not x[1]):  # inputs that stay constant
            system = with_parameter(system, _name(spec), spec["range"])
        return with_results(system, source.results)


def _name(parameter: Mapping[str, Any]) -> str:
    return str(Port(parameter["name"], parameter.get("unit", "")))


def _bilinear_value(pool: Pool, spec: Mapping[str, Any]) -> Any:
    if "element" in spec:
        return place_of(pool, spec["matrix"])
    return pool.resolve(spec.get("matrix") or spec["export"])


def _bilinear_terms(system: BilinearSystem, spec: Mapping[str, Any], value: Any) -> list[Scaled]:
    """coefficient · matrix in K(s). Of an export that has the coefficient at some ``value``, where
    the model's own has it at ``base``, the matrix is their difference over that of the values.
    """
    label, coefficient = spec.get("matrix") or spec["export"], parse(spec["coefficient"])
    if "element" in spec:
        return [element(system, spec["element"], coefficient, value, label)]
    H, base = sp.csr_matrix(loaded(_sized(label, value, (system.n, system.n)), label)), 0.0
    if "export" in spec:
        K, base = sp.csr_matrix(system.K(0).real), spec.get("base", 0.0)
        H = H * np.sign(H.diagonal() @ K.diagonal()).real - K  # the export may be A, which is −K
        H = H.multiply(abs(H) > _DIGITS * abs(K)) / (spec["value"] - base)
        H.eliminate_zeros()
        if not H.nnz:
            raise InputError(f"{label} does not differ from the model's own export")
    terms = film(H, coefficient, parse(spec.get("ambient", 0)))
    return [*terms, Scaled(number(-base), [term(H, name=label)], [])]


def _sized(label: str, value: Any, *shapes: tuple[int, int]) -> Any:
    if (shape := matrix_shape(value, column=True)) not in shapes:
        what = size(value) if np.ndim(value) and not isinstance(value, list) else "no matrix"
        wanted = " or ".join(dict.fromkeys(f"{rows}x{columns}" for rows, columns in shapes))
        raise InputError(f"mismatched sizes: {label} is {what} but must be {wanted}")
    return value if np.ndim(value) == 2 else value.reshape(shape)


def _term(
    parameter: str, system: BilinearSystem, spec: Mapping[str, Any], value: Any
) -> tuple[str, Term]:
    """A term of K or of B. One of N is the negative of one of K."""
    function = spec["function"]
    if function == "C" or "input" in spec:
        raise InputError(
            f"the parameter {parameter} can scale terms of K and loads, "
            "but neither C nor another input"
        )
    widths = (
        (1, len(system.input_ports) - len(system.parameters)) if function == "B" else [system.n]
    )
    matrix = _sized(spec["matrix"], value, *((system.n, width) for width in widths))
    options = {key: spec[key] for key in ("scale", "power", "delay", "relaxation") if key in spec}
    t = term(matrix, name=spec["matrix"], **options)
    return ("K", t.times(-1.0)) if function == "N" else (function, t)
