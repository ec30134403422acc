"""Where a model comes from, and what its user says about its variables."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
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
    terms: Sequence[Mapping[str, Any]] = ()  # function, matrix, input, scale, power, delay
    ignore: Sequence[str] = ()
    folder: str = "."  # where the files that references name are looked for
    parameters: Sequence[Mapping[str, Any]] = ()  # name, range, terms
    triangle: str | None = None  # "mirror" or "keep"
    rayleigh: Sequence[float] | None = None
    inputs: Sequence[Any] = ()
    outputs: Sequence[Any] = ()

    def __post_init__(self) -> None:
        if self.triangle not in (None, "mirror", "keep"):
            raise InputError(f"--triangle takes mirror or keep, not {self.triangle!r}")

    def references(self) -> list[Any]:
        """Every matrix that the user names."""
        terms = [*self.terms, *(spec for x in self.parameters for spec in x["terms"])]
        return [*self.map.values(), *(spec["matrix"] for spec in terms)]


def nearest_name(word: str, known: Iterable[str]) -> str:
    """The end of a message: the known name nearest to ``word``, if there is any."""
    spellings = {name.lower(): name for name in sorted(known)}
    nearest = difflib.get_close_matches(word.lower(), spellings, 1, 0.0)
    return f"; the nearest known one is {spellings[nearest[0]]!r}" if nearest else ""
