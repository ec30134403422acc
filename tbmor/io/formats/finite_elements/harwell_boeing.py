"""Assembled Harwell-Boeing matrices with full right-hand sides, and ANSYS's mapping files.

SciPy's reader is not used: it takes neither symmetric matrices nor right-hand sides.
"""

import re
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from tbmor import limits
from tbmor.errors import InputError
from tbmor.io.formats.finite_elements import labelled
from tbmor.io.formats.finite_elements.labelled import Labelled
from tbmor.io.formats.numerals import line_at, read_rows, read_stream
from tbmor.io.formats.text import read_text
from tbmor.spelling import plain_numbers
from tbmor.systems.matrices import Array, check_indices

_HEADER = re.compile(
    r"(?P<title>.*)\n\s*(?P<lines>(?:\d+[ \t]+){3,4}\d+)[ \t]*\n"
    r"\s*(?P<type>[rcip][suhzr][ae])\s+(?P<sizes>\d+\s+\d+\s+\d+)[ \t\d]*\n"
    r"\s*(?P<formats>\(.*)\n",
    re.IGNORECASE,
)
_WIDTH = re.compile(r"\([^()]*?(?:\(\d*)?[iedfg]s?(\d+)[^()]*\)+", re.IGNORECASE)
_RIGHT_SIDES = re.compile(r"\s*(\w)\w*\s+(\d+).*\n")
_KINDS = {"stiff": labelled.STIFFNESS, "mass": labelled.MASS, "damp": labelled.DAMPING}


def recognises(head: str) -> bool:
    return bool(_header(head))


def _header(text: str) -> re.Match[str] | None:
    return _HEADER.match(text, len(text[:999]) - len(text[:999].lstrip("\n"))) or _HEADER.match(
        text
    )


def read(path: Path) -> dict[str, Labelled]:
    """The matrix under the name ``""``, and right-hand sides that are not zero as ``rhs``."""
    text = read_text(path)
    if (header := _header(text)) is None:
        raise InputError(f"{path}: its Harwell-Boeing heading is malformed")
    field, symmetry, storage = list(header["type"].upper())
    rows, columns, count = (int(x[:18]) for x in header["sizes"].split())
    lines = [*map(int, header["lines"].split()[1:]), 0]
    widths = [*map(int, _WIDTH.findall(header["formats"])), 0, 0, 0, 0]
    if storage != "A" or field == "P":
        raise InputError(
            f"{path} is of the type {header['type']}, and no assembled matrix of values"
        )
    limits.check_size(str(path), max(rows, columns), len(text))
    sides = _RIGHT_SIDES.match(text, header.end()) if lines[3] else None
    body = _Sections(path, text, (sides or header).end())

    def values(count: int, section: int) -> Array:
        found = body.take(count * (1 + (field == "C")), lines[section], widths[section])
        return found.view(complex) if field == "C" else found

    starts, indices = (
        body.take(length, lines[k], widths[k]).astype(np.int64) - 1
        for k, length in enumerate((columns + 1, count))
    )
    if starts[0] or starts[-1] != count:
        raise InputError(f"{path}: its column pointers do not run from 1 to {count + 1:,}")
    matrix = sp.csc_matrix((values(count, 2), indices, starts), (rows, columns))
    check_indices(matrix, str(path))
    if symmetry in "SHZ" and rows == columns:
        other = labelled.mirrored(matrix) - matrix
        matrix = matrix + {"S": other, "H": other.conj(), "Z": -other}[symmetry]
    kind = next((x for word, x in _KINDS.items() if word in header["title"].lower()), "")
    labels = _mapping(path, rows)
    found = {"": Labelled(path, matrix, labels, kind, rows == columns)}
    if sides and sides[1].upper() == "F" and int(sides[2]):
        loads = sp.csr_matrix(values(rows * int(sides[2]), 3).reshape(-1, rows).T)
        kind = labelled.LOAD if kind in ("", labelled.STIFFNESS) else ""  # each file repeats them
        found |= {"rhs": Labelled(path, loads, labels, kind, False)} if loads.nnz else {}
    return found


class _Sections:
    """The runs of lines below the heading. Blank lines do not count."""

    def __init__(self, path: Path, text: str, start: int) -> None:
        self._path, self._text = path, text
        self._first = line_at(text, start)
        self._body = (text[start:].rstrip() + "\n").encode("ascii", "replace")
        ends = np.flatnonzero(np.frombuffer(self._body, np.uint8) == ord("\n")) + 1
        self._ends, self._done = np.r_[0, ends[np.diff(ends, prepend=0) > 1]], 0

    def take(self, count: int, lines: int, width: int) -> Array:
        """The first ``count`` numbers in the next lines. They may touch, in fields of ``width``."""
        if self._done + lines >= len(self._ends):
            last = line_at(self._text, len(self._text.rstrip()))
            raise InputError(f"{self._path} is cut short in line {last}: its heading promises more")
        start, stop = self._ends[[self._done, self._done + lines]]
        self._done += lines
        section = self._body[start:stop].decode()
        if (values := read_stream(section, count)) is not None and _whole(section):
            return values
        found: list[float] = []
        first = self._first + self._body.count(b"\n", 0, start)
        for number, line in enumerate(section.split("\n"), first):
            fields = [line[i : i + width] for i in range(0, len(line.rstrip()), width or 999)]
            try:
                if fields and len(fields[-1]) < width and len(found) + len(fields) <= count:
                    raise ValueError
                found += [float(plain_numbers(x)) for x in fields]
            except ValueError:
                message = f"{line.strip()[:60]!r} is cut short, or no numbers of the width {width}"
                raise InputError(f"{self._path}, line {number}: {message}") from None
        if len(found) < count:
            raise InputError(
                f"{self._path}, from line {first}: {len(found):,} numbers, but the heading "
                f"promises {count:,}"
            )
        return np.array(found[:count])


def _whole(section: str) -> bool:
    """Whether the last number has an exponent, if the first has."""
    first, last = section[:200].split()[:1], section[-200:].split()[-1:]
    marks = [re.search(r"[eEdD][+-]?\d\d", x) for x in (*first, *last)]
    return not marks or not marks[0] or bool(marks[1])


def _mapping(path: Path, rows: int) -> Array | None:
    """From the lines ``equation node direction`` that HBMAT writes on request."""
    names = (path.with_suffix(suffix) for suffix in (".mapping", ".MAPPING"))
    if (listing := next(filter(Path.is_file, names), None)) is None:
        return None
    text = re.sub(r"\A\s*[A-Z].*", "", read_text(listing).upper())
    for name, number in labelled.NAMED_DIRECTIONS.items():
        text = text.replace(f" {name}", f" {number}")
    equations, nodes, directions = read_rows(listing, text, 0, len(text), 3, comment="!").T
    order = np.argsort(equations)
    if not np.array_equal(equations[order], np.arange(1, rows + 1)):
        raise InputError(f"{listing} lists {len(order):,} equations, but {path} has 1 to {rows:,}")
    return labelled.labels_of(listing, nodes[order], directions[order])
