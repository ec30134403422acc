"""A file's variables, and the references by which a user names them and other files."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError, nearest_name
from tbmor.io.formats.finite_elements.labelled import Labelled
from tbmor.io.formats.unread import Unread
from tbmor.io.formats.variables import read_file
from tbmor.io.models.layout import Layout
from tbmor.io.models.source import Source
from tbmor.systems.matrices import widen

_DOF = "dof:"
_CELL = re.compile(r"(.+?)\s*\{\s*([0-9]{1,9})\s*\}")


class Pool:
    """The variables, which are used up as the model takes them, less those to be ignored.

    Those of a finite element export, and of the files that the source names, share one ``layout``.
    ``kinds`` says what their program calls them.
    """

    def __init__(self, variables: Mapping[str, Any], source: Source, lazily: bool = False) -> None:
        self.variables, self._lazily = dict(variables), lazily
        model = Path(source.file or source.folder)
        self._folders = [Path(source.folder), model if model.is_dir() else model.parent]
        for name in source.ignore:
            if (label := self.find(name)) is None:
                raise InputError(f"cannot ignore {name!r}{nearest_name(name, self.variables)}")
            del self.variables[label]
        exported = {k: x for k, x in self.variables.items() if isinstance(x, Labelled)}
        self.kinds = {label: x.kind for label, x in exported.items()}
        self._files: dict[Path, dict[str, Any]] = {}
        self._labels = {x: label for label, x in exported.items()}
        named = [self._peek(text) for text in self._texts(source.references())]
        found = list(
            dict.fromkeys([*exported.values(), *(x for x in named if isinstance(x, Labelled))])
        )
        self.layout = Layout(found) if found else None
        self._aligned = {x: self.layout.aligned(_alone(x, source)) for x in found if self.layout}
        self.remarks = list(dict.fromkeys(x.remark for x in found if x.remark))
        self.variables |= {label: self._aligned[x] for label, x in exported.items()}
        self.unused = dict(self.variables)

    def find(self, name: str) -> str | None:
        """The variable of this name, or the one field of a struct that has it."""
        fields = [label for label in self.variables if label.partition(".")[2] == name]
        return name if name in self.variables else fields[0] if len(fields) == 1 else None

    def take(self, name: str) -> Any:
        self.unused.pop(name, None)
        return self.variables[name]

    def _take_cell(self, name: str, number: int) -> Any:
        """One entry of a cell array. The others stay unused, each under its own name."""
        cells = self.variables[name]
        cells = cells if isinstance(cells, list) else [cells]
        if not 1 <= number <= len(cells):
            raise InputError(
                f"there is no {name}{{{number}}}: it has {len(cells)} cells, counted from 1"
            )
        if name in self.unused:
            self.take(name)
            self.unused |= {f"{name}{{{i}}}": cell for i, cell in enumerate(cells, 1)}
        self.unused.pop(f"{name}{{{number}}}", None)
        return cells[number - 1]

    def resolve(self, reference: Any, function: str = "") -> Any:
        """The value of ``X``, ``X{2}``, ``file``, ``file:X`` or ``dof:12.3``, with ``-`` before it
        or with ``.T`` or ``'`` after.

        Numbers stand for themselves, and a list, or names with commas, for a cell array. For the
        ``function`` B those stand side by side, and for C one below the other.
        """
        if isinstance(reference := self._listed(reference), list):
            items = [self.resolve(item, function) for item in reference]
            return _joined(items, function) if function in ("B", "C") else items
        text = str(reference).strip()
        with suppress(ValueError):
            if not self.find(text):
                return np.array([[float(text)]])
        bare = text if self.find(text) else _bare(text)
        value, exported = self._value(bare)
        if bare != text:
            if hasattr(value, "astype"):
                value = widen(value)  # or an unsigned −B would wrap
            elif not isinstance(value, Unread):
                raise InputError(f"{bare} is not a matrix, so {text} has no meaning")
            value = -value if text.startswith("-") else value
            value = value.T if text.endswith((".T", "'")) else value
        if exported and function == "C" and value is not None and self.layout:
            by_node = bare.lower().startswith(_DOF) and not text.endswith((".T", "'"))
            if by_node or value.shape[0] == self.layout.size != value.shape[1]:
                return value.T  # most exports have columns only
        return value

    def _value(self, bare: str) -> tuple[Any, bool]:
        """Also whether it is part of a finite element export."""
        if name := self.find(bare):
            return self.take(name), name in self.kinds
        if (cell := _CELL.fullmatch(bare)) and (name := self.find(cell[1])):
            return self._take_cell(name, int(cell[2])), False
        if bare.lower().startswith(_DOF):
            if self.layout is None:
                raise InputError(f"{bare} needs the export of a finite element program")
            return self.layout.unit_columns(bare[len(_DOF) :]), True
        if (place := self._place(bare)) is None:
            hint = nearest_name(bare, self.variables)
            raise InputError(f"there is no variable or file {bare!r}{hint}")
        if not isinstance(value := self._from_file(*place), Labelled):
            return value, False
        self.unused.pop(self._labels.get(value, ""), None)
        return self._aligned[value], True

    def _listed(self, reference: Any) -> Any:
        """Names with commas between them as a list, unless that is one name."""
        if not isinstance(reference, str) or "," not in reference:
            return reference
        bare = _bare(reference.strip())
        whole = bare.lower().startswith(_DOF) or self.find(bare) or self._place(bare)
        numbers = re.fullmatch(r"[\d\s.,eE+-]*", bare)  # 1,5 may have a decimal comma
        return reference if whole or numbers else reference.split(",")

    def _texts(self, references: list[Any]) -> Iterator[str]:
        for reference in map(self._listed, references):
            if isinstance(reference, list):
                yield from self._texts(reference)
            else:
                yield _bare(str(reference).strip())

    def _peek(self, bare: str) -> Any:
        place = None if self.find(bare) else self._place(bare)
        return place and self._from_file(*place)

    def _place(self, reference: str) -> tuple[Path, str] | None:
        """The file that a reference names, beside the job or the model, and the name in it."""
        file, _, name = reference.rpartition(":")
        for folder in self._folders:
            for path, inner in ((folder / reference, ""), (folder / file, name)):
                with suppress(OSError, ValueError):  # too long for a name
                    if path.is_file():
                        return path, inner
        return None

    def _from_file(self, path: Path, name: str) -> Any:
        key = path.resolve()
        if key not in self._files:
            own = {label: x for x, label in self._labels.items() if x.path.resolve() == key}
            self._files[key] = {"": own.popitem()[1]} if len(own) == 1 and not name else {}
            self._files[key] = self._files[key] or read_file(path, self._lazily).variables
        variables = self._files[key]
        if name in variables or (not name and len(variables) == 1):
            return variables.get(name, next(iter(variables.values())))
        raise InputError(
            f"name one of {', '.join(filter(None, variables))} in {path}, as {path.name}:NAME"
        )


def _alone(x: Labelled, source: Source) -> Labelled:
    """K, from CalculiX's K + C / Δt."""
    if x.capacity is None:
        return x
    if not (increment := source.time_increment or x.increment):
        raise InputError(
            f"{x.path} holds K + C/dt, and no deck beside it says what dt was; put the .inp file "
            "there, or give the step's first increment as --time-increment"
        )
    return replace(x, matrix=x.matrix - x.capacity / increment)


def _bare(text: str) -> str:
    return text.removeprefix("-").removesuffix(".T").removesuffix("'").strip()


def _joined(items: list[Any], function: str) -> Any:
    """Columns of B, or rows of C."""
    try:
        parts = [sp.csr_matrix(x) for x in items]
        if function == "C":
            return sp.vstack(parts, "csr")
        return sp.hstack(
            [y.T if x.ndim == 1 else y for x, y in zip(items, parts, strict=True)], "csr"
        )
    except (ValueError, TypeError, AttributeError, IndexError):
        raise InputError(f"mismatched sizes: the parts of {function} do not fit together") from None
