"""What a model of any origin may be given beside its terms: an initial state, damping,
parameters and names.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.io.models.lookup import matrix_shape
from tbmor.io.models.pool import Pool
from tbmor.io.models.source import Source
from tbmor.systems.functions import Term, term
from tbmor.systems.inputs import with_parameter
from tbmor.systems.matrices import size
from tbmor.systems.ports import Port
from tbmor.systems.structures import with_rayleigh
from tbmor.systems.system import BilinearSystem

_INITIAL = ("x0", "v0")


def _initial_name(label: str) -> str | None:
    bare = label.rpartition(".")[2].replace("_", "").lower()
    return bare if bare in _INITIAL else None


def without_extras(source: Source) -> Source:
    names = {key: value for key, value in source.map.items() if not _initial_name(key)}
    return replace(source, map=names, parameters=())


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
                [(each, pool.resolve(each["matrix"], each["function"])) for each in spec["terms"]],
            )
            for spec in source.parameters
        ]

    def states(self) -> int:
        """The length of the initial state, or 0 without one."""
        values = [entry[-1] for entry in (*self._mapped.values(), *self._named)]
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
        system = system.replace(inputs=source.inputs or system.inputs)
        for spec, terms in self._parameters:
            found = [_term(spec["name"], system.n, *each) for each in terms]
            K, B = ([t for function, t in found if function == wanted] for wanted in "KB")
            name = str(Port(spec["name"], spec.get("unit", "")))
            system = with_parameter(system, name, spec["range"], K=K, B=B)
        return system.replace(outputs=source.outputs or system.outputs)


def _term(parameter: str, n: int, spec: Mapping[str, Any], value: Any) -> tuple[str, Term]:
    """A term of K or of B. One of N is the negative of one of K."""
    function = spec["function"]
    if function == "C" or "input" in spec:
        raise InputError(
            f"the parameter {parameter} can scale terms of K and loads, "
            "but neither C nor another input"
        )
    shape = (n, 1 if function == "B" else n)
    if matrix_shape(value, column=True) != shape:
        what = size(value) if np.ndim(value) and not isinstance(value, list) else "no matrix"
        raise InputError(f"mismatched sizes: {spec['matrix']} is {what} but must be {n}x{shape[1]}")
    options = {key: spec[key] for key in ("scale", "power", "delay") if key in spec}
    t = term(value if np.ndim(value) == 2 else value.reshape(shape), name=spec["matrix"], **options)
    return ("K", t.times(-1.0)) if function == "N" else (function, t)
