"""Finding the variable that plays a role: by the user's map first, then by its name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tbmor.errors import InputError, nearest_name
from tbmor.io.models import roles
from tbmor.io.models.pool import Pool

_MAY_BE_SCALAR = ("D", "feedthrough", "tau")


class Found(NamedTuple):
    label: str
    value: Any

    @property
    def shape(self) -> tuple[int, int]:
        return matrix_shape(self.value)


class Lookup:
    def __init__(self, pool: Pool, names: Mapping[str, Any]) -> None:
        self.pool = pool
        self.mapped: dict[tuple[str, int | None], Found] = {}
        for key, reference in sorted(names.items(), key=lambda x: roles.parse(x[0]) != ("B", None)):
            name = roles.parse(key)
            if name is None or (name[1] is not None and name[0] not in roles.NUMBERED):
                raise InputError(f"cannot map to {key!r}{nearest_name(key, roles.NAMES)}")
            function = name[0][0] if name[0] in ("B", "C", "Cp", "Cv", "Ca") else ""
            self.mapped[name] = Found(str(reference), pool.resolve(reference, function))
            if name == ("B", None) and pool.find("B") is None:  # so that C may be B.T
                pool.variables["B"] = self.mapped[name].value
        self._scalars = True

    def is_mapped(self, *names: str) -> bool:
        return any(name in names for name, _ in self.mapped)

    def pass_over_scalars(self) -> None:
        """In a model of several states, scalars such as n and m are sizes and not matrices."""
        self._scalars = False

    def _candidates(self) -> dict[str, tuple[str, int | None]]:
        """The role of each unused variable. B stays one where a map says C = B.T."""
        found = {}
        for label, value in self.pool.variables.items():
            name = roles.parse(label)
            if name is None or value is None or not (label in self.pool.unused or name[0] == "B"):
                continue
            if self.pool.kinds.get(label):  # its kind has decided
                continue
            shape = matrix_shape(value)
            if 0 not in shape and (shape != (1, 1) or self._scalars or name[0] in _MAY_BE_SCALAR):
                found[label] = name
        return found

    def find(self, *names: str, number: int | None = None) -> Found | None:
        keys = [(name, number) for name in names]
        if mapped := [self.mapped[key] for key in keys if key in self.mapped]:
            return mapped[0]
        hits = [label for label, name in self._candidates().items() if name in keys]
        capitals = [label for label in hits if label.rpartition(".")[2][0].isupper()]
        hits = capitals if len(capitals) == 1 else hits
        if len(hits) > 1:
            raise InputError(
                f"both {hits[0]} and {hits[1]} could be {names[0]}; "
                f"choose with --map {names[0]}={hits[0]}"
            )
        return Found(hits[0], self.pool.variables[hits[0]]) if hits else None

    def numbered(self, *names: str) -> dict[int, Found]:
        """Those with numbers, by position from 0. A file may count from 0; a map counts from 1."""
        in_file = {k for name, k in self._candidates().values() if name in names and k is not None}
        first = 0 if 0 in in_file else 1
        mapped = {
            k - 1: x for (name, k), x in self.mapped.items() if name in names and k is not None
        }
        if mapped and first == 0:
            return mapped  # the two ways of counting must not mix; the rest will be left over
        found = {k - first: self.find(*names, number=k) for k in sorted(in_file)}
        return {j: hit for j, hit in found.items() if hit} | mapped

    def series(self, name: str) -> list[Found]:
        """One variable, a cell array's entries, or numbered variables."""
        found = self.find(name)
        if found and isinstance(found.value, list):
            self.use(found)
            return [Found(f"{found.label}{{{i}}}", x) for i, x in enumerate(found.value, 1)]
        return [found] if found else list(self.numbered(name).values())

    def use(self, found: Found) -> None:
        self.pool.unused.pop(found.label, None)

    def missing(self, what: str, advice: str) -> InputError:
        listing = ", ".join(list(self.pool.variables)[:30]) or "none"
        return InputError(f"there is {what} among the variables ({listing}); {advice}")


def matrix_shape(value: Any, column: bool = False) -> tuple[int, int]:
    """The size as a matrix, with a vector as a row or a column; (−1, −1) for anything else."""
    shape = getattr(value, "shape", (-1, -1))
    if len(shape) < 2:
        length = int(np.prod(shape))
        return (length, 1) if column else (1, length)
    return shape if len(shape) == 2 else (-1, -1)
