"""Abaqus's ``*MATRIX OUTPUT``: matrices and loads, by node and direction or in coordinate form."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from tbmor import limits
from tbmor.errors import InputError
from tbmor.io.formats.finite_elements import labelled
from tbmor.io.formats.finite_elements.labelled import Labelled, labels_of
from tbmor.io.formats.numerals import line_at, read_rows, refuse_cut_number
from tbmor.io.formats.text import read_text
from tbmor.systems.matrices import Array

_PENALTY = 1e35  # Abaqus marks a constrained direction by 1e36 on the diagonal
_MEMBER = re.compile(r"(.*)(stif|mass|dmpv|dmps|load)(-?\d+\..*)", re.IGNORECASE)
_KINDS = {
    labelled.STIFFNESS: r"operator\s+stiffness|stif-?\d+\.",
    labelled.MASS: r"operator\s+mass|mass-?\d+\.",
    labelled.DAMPING: r"operator\s+viscous|dmpv-?\d+\.",
    labelled.LOAD: r"nodal\s+loads|\*cload|load-?\d+\.",
}
_KEYWORDS = r"(?:\s*\*(?:\*|cload|matrix\s+input|load\s+case).*\n)*\s*"
_ENTRY = (
    r"(?:-?\d+(?:[ \t]*,[ \t]*|[ \t]+)){%s}[+-]?(?:\d*\.\d*|\d+(?=[ed]))[ed\d+-]*[ \t,]*(?:\n|$)"
)
_DATA = re.compile(r"^[^\S\n]*([^*\s].*)", re.MULTILINE)
_COUNT = re.compile(r"entries\s+(\d{1,18})")


def recognises(head: str) -> bool:
    """From the start of a file, in lower case."""
    marked = re.match(r"(\s*\*\*.*\n)*?\s*(\*\*\s*assembled\s+(operator|nodal)|\*cload)", head)
    return bool(marked or re.match(_KEYWORDS + _ENTRY % "1,4", head))


def companions(path: Path) -> list[Path]:
    """The files of the same job and step, such as job_MASS2.mtx for job_STIF2.mtx."""
    if not (own := _MEMBER.fullmatch(path.name)):
        return [path]
    others = ((x, _MEMBER.fullmatch(x.name)) for x in sorted(path.parent.iterdir()))
    return [x for x, match in others if match and match.group(1, 3) == own.group(1, 3)]


def read(path: Path) -> Labelled:
    text = read_text(path)
    refuse_cut_number(path, text)
    if not (first := _DATA.search(text)):
        raise InputError(f"{path} holds no entries")
    head, width = text[: first.start()].lower(), len(first[1].replace(",", " ").split())
    clues = (head, path.name.lower())
    kind = next((k for clue in clues for k, x in _KINDS.items() if re.search(x, clue)), "")
    if kind == labelled.LOAD or width == 2:
        return _loads(path, text, min(max(width, 2), 3))
    table = read_rows(path, text, 0, len(text), 3 if width == 3 else 5, comment="*", commas=True)
    if (count := _COUNT.search(head)) and len(table) < int(count[1]):
        raise InputError(
            f"{path} is cut short in line {line_at(text, len(text.rstrip()))}: its heading "
            f"promises {int(count[1]):,} entries, but {len(table):,} follow"
        )
    del text, first
    if width == 3:
        i, j = (_equations(path, table[:, k]) for k in (0, 1))
        matrix = sp.csr_matrix((table[:, 2], (i, j)), (max(i.max(), j.max()) + 1,) * 2)
        labels = None
    else:
        rows, columns = (labels_of(path, table[:, k], table[:, k + 1]) for k in (0, 2))
        matrix, labels = labelled.square_from(rows, columns, table[:, 4])
    del table
    if not re.search("(un|non-?)symmetric", head):
        matrix = labelled.mirrored(matrix)
        labelled.refuse_last_diagonal(path, matrix, labels)
    held = np.flatnonzero(matrix.diagonal() >= _PENALTY)
    fixed = held + 1 if labels is None else labels[held]
    return Labelled(path, matrix, labels, kind, fixed=fixed, open_ended=labels is None)


def _equations(path: Path, numbers: Array) -> Array:
    """Counted from 0."""
    good = (numbers >= 1) & (numbers == np.floor(numbers))
    if not good.all():
        raise InputError(f"{path}: {numbers[np.argmin(good)]:g} is no row; rows count from 1")
    limits.check_size(str(path), int(min(numbers.max(), 1e18)), 10 * len(numbers))
    return numbers.astype(np.int32) - 1


def _loads(path: Path, text: str, width: int) -> Labelled:
    """A column for each load case."""
    tables, cases, values = [], [], []
    for case, factor, start, stop in _load_blocks(text):
        tables.append(read_rows(path, text, start, stop, width, comment="*", commas=True))
        cases.append(np.full(len(tables[-1]), case))
        values.append(factor * tables[-1][:, -1])
    table, columns = np.vstack(tables), np.unique(np.concatenate(cases), return_inverse=True)[1]
    if width == 2:
        labels, rows = None, _equations(path, table[:, 0])
    else:
        labels, (rows,) = labelled.numbered(labels_of(path, table[:, 0], table[:, 1]))
    matrix = sp.csr_matrix((np.concatenate(values), (rows, columns)))
    return Labelled(path, matrix, labels, labelled.LOAD, square=False, open_ended=labels is None)


def _load_blocks(text: str) -> Iterator[tuple[int, complex, int, int]]:
    """The case, the factor and the place of each. An imaginary part follows its real one."""
    keywords = list(re.finditer(r"^[^\S\n]*\*cload.*", text, re.IGNORECASE | re.MULTILINE))
    starts, case = [0, *(x.start() for x in keywords), len(text)], 0
    for i, line in enumerate(["", *(x[0].lower() for x in keywords)]):
        case += "imag" not in line
        yield case, 1j if "imag" in line else 1.0, starts[i], starts[i + 1]
