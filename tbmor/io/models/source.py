"""Where a model comes from, and what its user says about its variables."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.io.formats.variables import read_file
from tbmor.systems.matrices import widen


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

    def __post_init__(self) -> None:
        if self.triangle not in (None, "mirror", "keep"):
            raise InputError(f"--triangle takes mirror or keep, not {self.triangle!r}")


class Pool:
    """A file's variables, which are used up as the model takes them."""

    def __init__(self, variables: Mapping[str, Any], folder: Path) -> None:
        self.variables, self._folder = variables, folder
        self.unused = dict(variables)

    def find(self, name: str) -> str | None:
        """The variable of this name, or the one field of a struct that has it."""
        fields = [label for label in self.variables if label.partition(".")[2] == name]
        return name if name in self.variables else fields[0] if len(fields) == 1 else None

    def take(self, name: str) -> Any:
        self.unused.pop(name, None)
        return self.variables[name]

    def _take_cell(self, name: str, number: int) -> Any:
        """One entry of a cell array. The others stay unused, each under its own name."""
        cells = (
            self.variables[name]
            if isinstance(self.variables[name], list)
            else [self.variables[name]]
        )
        if not 1 <= number <= len(cells):
            raise InputError(
                f"there is no {name}{{{number}}}: it has {len(cells)} cells, counted from 1"
            )
        if name in self.unused:
            self.take(name)
            self.unused |= {f"{name}{{{i}}}": cell for i, cell in enumerate(cells, 1)}
        self.unused.pop(f"{name}{{{number}}}", None)
        return cells[number - 1]

    def resolve(self, reference: Any) -> Any:
        """The value of ``X``, ``X{2}``, ``file`` or ``file:X``, with ``-`` before it or with
        ``.T`` or ``'`` after.

        Numbers stand for themselves, and a list for a cell array.
        """
        if isinstance(reference, list):
            return [self.resolve(item) for item in reference]
        text = str(reference).strip()
        if name := self.find(text):
            return self.take(name)
        try:
            return np.array([[float(text)]])
        except ValueError:
            pass
        bare = text.removeprefix("-").removesuffix(".T").removesuffix("'").strip()
        cell = re.fullmatch(r"(.+?)\s*\{\s*([0-9]{1,9})\s*\}", bare)
        if name := self.find(bare):
            value = self.take(name)
        elif cell and (name := self.find(cell[1])):
            value = self._take_cell(name, int(cell[2]))
        else:
            value = self._from_file(bare)
        if bare == text:
            return value
        if not hasattr(value, "astype"):
            raise InputError(f"{bare} is not a matrix, so {text} has no meaning")
        value = widen(value)  # or an unsigned −B would wrap
        value = -value if text.startswith("-") else value
        return value.T if text.endswith((".T", "'")) else value

    def _from_file(self, reference: str) -> Any:
        file, _, name = reference.rpartition(":")
        if (self._folder / reference).is_file():
            file, name = reference, ""
        elif not file or not (self._folder / file).is_file():
            hint = nearest_name(reference, self.variables)
            raise InputError(f"there is no variable or file {reference!r}{hint}")
        variables = read_file(self._folder / file).variables
        if name in variables or (not name and len(variables) == 1):
            return variables[name or next(iter(variables))]
        raise InputError(f"name one of {', '.join(variables)} in {file}, as {file}:NAME")


def nearest_name(word: str, known: Iterable[str]) -> str:
    """The end of a message: the known name nearest to ``word``, if there is any."""
    spellings = {name.lower(): name for name in sorted(known)}
    nearest = difflib.get_close_matches(word.lower(), spellings, 1, 0.0)
    return f"; the nearest known one is {spellings[nearest[0]]!r}" if nearest else ""
