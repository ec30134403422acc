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
from tbmor.systems.matrices import Array, Sparse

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
    own = _job_and_step(path)
    if own is None:
        return [path]
    return [other for other in sorted(path.parent.iterdir()) if _job_and_step(other) == own]


def _job_and_step(path: Path) -> tuple[str, str] | None:
    match = _MEMBER.fullmatch(path.name)
    return (match[1], match[3]) if match else None


def read(path: Path) -> Labelled:
    """A matrix, or loads with a column for each case."""
    text = read_text(path)
    refuse_cut_number(path, text)
    head, width = _head_and_width(path, text)
    kind = _kind(head) or _kind(path.name.lower())
    if kind == labelled.LOAD or width == 2:
        return _loads(path, text, min(max(width, 2), 3))
    table = read_rows(path, text, 0, len(text), 3 if width == 3 else 5, comment="*", commas=True)
    promised = _COUNT.search(head)
    if promised and len(table) < int(promised[1]):
        raise InputError(
            f"{path} is cut short in line {line_at(text, len(text.rstrip()))}: its heading "
            f"promises {int(promised[1]):,} entries, but {len(table):,} follow"
        )
    del text  # the file may be as large as the memory allows
    matrix, labels = _by_equation(path, table) if width == 3 else _by_label(path, table)
    del table
    if not re.search("(un|non-?)symmetric", head):
        matrix = labelled.mirrored(matrix)
        labelled.refuse_last_diagonal(path, matrix, labels)
    held = np.flatnonzero(matrix.diagonal() >= _PENALTY)
    fixed = held + 1 if labels is None else labels[held]
    return Labelled(path, matrix, labels, kind, fixed=fixed, open_ended=labels is None)


def _head_and_width(path: Path, text: str) -> tuple[str, int]:
    """What stands above the first entry, in lower case, and how many numbers that entry has."""
    first = _DATA.search(text)
    if first is None:
        raise InputError(f"{path} holds no entries")
    return text[: first.start()].lower(), len(first[1].replace(",", " ").split())


def _kind(clue: str) -> str:
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, clue)), "")


def _by_equation(path: Path, table: Array) -> tuple[Sparse, None]:
    """From lines of a row, a column and a value."""
    rows = _equations(path, table[:, 0])
    columns = _equations(path, table[:, 1])
    n = max(rows.max(), columns.max()) + 1
    return sp.csr_matrix((table[:, 2], (rows, columns)), (n, n)), None


def _by_label(path: Path, table: Array) -> tuple[Sparse, Array]:
    """From lines of a node and a direction, another such pair, and a value."""
    rows = labels_of(path, table[:, 0], table[:, 1])
    columns = labels_of(path, table[:, 2], table[:, 3])
    return labelled.square_from(rows, columns, table[:, 4])


def _equations(path: Path, numbers: Array) -> Array:
    """Counted from 0."""
    good = (numbers >= 1) & (numbers == np.floor(numbers))
    if not good.all():
        raise InputError(f"{path}: {numbers[np.argmin(good)]:g} is no row; rows count from 1")
    limits.check_size(str(path), int(min(numbers.max(), 1e18)), 10 * len(numbers))
    return numbers.astype(np.int32) - 1


def _loads(path: Path, text: str, width: int) -> Labelled:
    """A column for each load case."""
    tables = []
    cases = []
    values = []
    for case, factor, start, stop in _load_blocks(text):
        tables.append(read_rows(path, text, start, stop, width, comment="*", commas=True))
        cases.append(np.full(len(tables[-1]), case))
        values.append(factor * tables[-1][:, -1])
    table = np.vstack(tables)
    _, columns = np.unique(np.concatenate(cases), return_inverse=True)
    if width == 2:
        labels = None
        rows = _equations(path, table[:, 0])
    else:
        labels, (rows,) = labelled.numbered(labels_of(path, table[:, 0], table[:, 1]))
    matrix = sp.csr_matrix((np.concatenate(values), (rows, columns)))
    return Labelled(path, matrix, labels, labelled.LOAD, square=False, open_ended=labels is None)


def _load_blocks(text: str) -> Iterator[tuple[int, complex, int, int]]:
    """The case, the factor and the place of each. An imaginary part follows its real one."""
    keywords = list(re.finditer(r"^[^\S\n]*\*cload.*", text, re.IGNORECASE | re.MULTILINE))
    starts = [0, *(x.start() for x in keywords), len(text)]
    case = 0
    for k, line in enumerate(["", *(x[0].lower() for x in keywords)]):
        imaginary = "imag" in line
        if not imaginary:
            case += 1
        yield case, 1j if imaginary else 1.0, starts[k], starts[k + 1]
