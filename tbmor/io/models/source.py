"""Where a model comes from, and what its user says about its variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from tbmor.errors import InputError


@dataclass(frozen=True)
class Source:
    """A file or an example. The other fields are those of a job file's ``[model]`` table."""

    file: str | None = None
    example: str | None = None
    size: int | None = None
    map: Mapping[str, Any] = field(default_factory=dict)  # usual name: reference
    terms: Sequence[Mapping[str, Any]] = ()  # function, matrix, input, and the coefficient
    ignore: Sequence[str] = ()
    folder: str = "."  # where the files that references name are looked for
    parameters: Sequence[Mapping[str, Any]] = ()  # name, range, terms
    triangle: str | None = None  # "mirror" or "keep"
    rayleigh: Sequence[float] | None = None
    inputs: Sequence[Any] = ()
    outputs: Sequence[Any] = ()
    laws: Mapping[str, Any] = field(default_factory=dict)
    results: Mapping[str, Any] = field(default_factory=dict)
    bilinear: Sequence[
        Mapping[str, Any]
    ] = ()  # coefficient, matrix or export, value, base, ambient
    heat: Mapping[str, Any] | None = None
    time_increment: float | None = None  # of a CalculiX heat transfer step

    def __post_init__(self) -> None:
        if self.triangle not in (None, "mirror", "keep"):
            raise InputError(f"--triangle takes mirror or keep, not {self.triangle!r}")
        if self.time_increment is not None and not 0 < self.time_increment < float("inf"):
            raise InputError(f"--time-increment must be a positive time, not {self.time_increment}")

    def references(self) -> list[Any]:
        """Every matrix that the user names."""
        terms = [*self.terms, *(spec for x in self.parameters for spec in x.get("terms", ()))]
        further = (spec.get("matrix") or spec["export"] for spec in (*terms, *self.bilinear))
        return [*self.map.values(), *further]
