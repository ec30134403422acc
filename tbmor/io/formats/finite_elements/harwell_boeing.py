"""Assembled Harwell-Boeing matrices with full right-hand sides, and ANSYS's mapping files.

SciPy's reader is not used: it takes neither symmetric matrices nor right-hand sides.
"""

import re
from pathlib import Path
from typing import NamedTuple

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
_HEAD = 999  # characters: more than any line has
_KINDS = {"stiff": labelled.STIFFNESS, "mass": labelled.MASS, "damp": labelled.DAMPING}


def recognises(head: str) -> bool:
    return bool(_header(head))


def _header(text: str) -> re.Match[str] | None:
    """After any empty lines; or else with an empty title."""
    start = text[:_HEAD]
    return _HEADER.match(text, len(start) - len(start.lstrip("\n"))) or _HEADER.match(text)


def read(path: Path) -> dict[str, Labelled]:
    """The matrix under the name ``""``, and right-hand sides that are not zero as ``rhs``."""
    text = read_text(path)
    header = _header(text)
    if header is None:
        raise InputError(f"{path}: its Harwell-Boeing heading is malformed")
    field, symmetry, storage = list(header["type"].upper())
    if storage != "A" or field == "P":
        raise InputError(
            f"{path} is of the type {header['type']}, and no assembled matrix of values"
        )
    rows, columns, count = (int(x[:18]) for x in header["sizes"].split())
    limits.check_size(str(path), max(rows, columns), len(text))
    layouts = _layouts(header)
    sides = _RIGHT_SIDES.match(text, header.end()) if layouts[3].lines else None
    body = _Sections(path, text, (sides or header).end())

    def values(count: int, layout: _Layout) -> Array:
        if field == "C":
            return body.take(2 * count, layout).view(complex)
        return body.take(count, layout)

    starts = body.take(columns + 1, layouts[0]).astype(np.int64) - 1
    indices = body.take(count, layouts[1]).astype(np.int64) - 1
    if starts[0] or starts[-1] != count:
        raise InputError(f"{path}: its column pointers do not run from 1 to {count + 1:,}")
    matrix = sp.csc_matrix((values(count, layouts[2]), indices, starts), (rows, columns))
    check_indices(matrix, str(path))
    if symmetry in "SHZ" and rows == columns:
        other = labelled.mirrored(matrix) - matrix
        matrix = matrix + {"S": other, "H": other.conj(), "Z": -other}[symmetry]
    kind = next((x for word, x in _KINDS.items() if word in header["title"].lower()), "")
    labels = _mapping(path, rows)
    found = {"": Labelled(path, matrix, labels, kind, square=rows == columns)}
    if sides and sides[1].upper() == "F" and int(sides[2]):
        loads = sp.csr_matrix(values(rows * int(sides[2]), layouts[3]).reshape(-1, rows).T)
        kind = labelled.LOAD if kind in ("", labelled.STIFFNESS) else ""  # each file repeats them
        if loads.nnz:
            found["rhs"] = Labelled(path, loads, labels, kind, square=False)
    return found


class _Layout(NamedTuple):
    """Of one section: how many lines it has, and the width of a number; zero where not given."""

    lines: int
    width: int


def _layouts(header: re.Match[str]) -> list[_Layout]:
    """Of the column pointers, the row indices, the values and the right-hand sides."""
    lines = [*map(int, header["lines"].split()[1:]), 0]
    widths = [*map(int, _WIDTH.findall(header["formats"])), 0, 0, 0, 0]
    return [_Layout(lines[k], widths[k]) for k in range(4)]


class _Sections:
    """The runs of lines below the heading. Blank lines do not count."""

    def __init__(self, path: Path, text: str, start: int) -> None:
        self._path = path
        self._text = text
        self._first_line = line_at(text, start)
        self._body = (text[start:].rstrip() + "\n").encode("ascii", "replace")
        ends = np.flatnonzero(np.frombuffer(self._body, np.uint8) == ord("\n")) + 1
        self._ends = np.r_[0, ends[np.diff(ends, prepend=0) > 1]]
        self._lines_done = 0

    def take(self, count: int, layout: _Layout) -> Array:
        """The first ``count`` numbers of the next section."""
        if self._lines_done + layout.lines >= len(self._ends):
            last = line_at(self._text, len(self._text.rstrip()))
            raise InputError(f"{self._path} is cut short in line {last}: its heading promises more")
        start, stop = self._ends[[self._lines_done, self._lines_done + layout.lines]]
        self._lines_done += layout.lines
        section = self._body[start:stop].decode()
        values = read_stream(section, count)
        if values is not None and _whole(section):
            return values
        first_line = self._first_line + self._body.count(b"\n", 0, start)
        return self._in_fixed_fields(section, first_line, count, layout.width)

    def _in_fixed_fields(self, section: str, first_line: int, count: int, width: int) -> Array:
        """The slow way, for numbers that touch each other."""
        found: list[float] = []
        for number, line in enumerate(section.split("\n"), first_line):
            fields = [line[i : i + width] for i in range(0, len(line.rstrip()), width or _HEAD)]
            try:
                if fields and len(fields[-1]) < width and len(found) + len(fields) <= count:
                    raise ValueError
                found += [float(plain_numbers(x)) for x in fields]
            except ValueError:
                message = f"{line.strip()[:60]!r} is cut short, or no numbers of the width {width}"
                raise InputError(f"{self._path}, line {number}: {message}") from None
        if len(found) < count:
            raise InputError(
                f"{self._path}, from line {first_line}: {len(found):,} numbers, but the heading "
                f"promises {count:,}"
            )
        return np.array(found[:count])


def _whole(section: str) -> bool:
    """Whether the last number has an exponent, if the first has."""
    first = section[:200].split()[:1]
    last = section[-200:].split()[-1:]
    marks = [re.search(r"[eEdD][+-]?\d\d", x) for x in (*first, *last)]
    return not marks or not marks[0] or bool(marks[1])


def _mapping(path: Path, rows: int) -> Array | None:
    """From the lines ``equation node direction`` that HBMAT writes on request."""
    names = (path.with_suffix(suffix) for suffix in (".mapping", ".MAPPING"))
    listing = next(filter(Path.is_file, names), None)
    if listing is None:
        return None
    text = re.sub(r"\A\s*[A-Z].*", "", read_text(listing).upper())
    for name, number in labelled.NAMED_DIRECTIONS.items():
        text = text.replace(f" {name}", f" {number}")
    equations, nodes, directions = read_rows(listing, text, 0, len(text), 3, comment="!").T
    order = np.argsort(equations)
    if not np.array_equal(equations[order], np.arange(1, rows + 1)):
        raise InputError(f"{listing} lists {len(order):,} equations, but {path} has 1 to {rows:,}")
    return labelled.labels_of(listing, nodes[order], directions[order])
