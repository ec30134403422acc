"""Millions of numbers from text, a few megabytes at a time, with the line of any that is bad."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tbmor.errors import InputError
from tbmor.spelling import plain_numbers
from tbmor.systems.matrices import Array

_PIECE = 1 << 22  # characters; their copies and temporaries stay small beside the file
_LINE_END = re.compile("\n")


def pieces(text: str, start: int, stop: int, cut: re.Pattern[str] = _LINE_END) -> Iterator[slice]:
    """Parts of text[start:stop], each ending with a match of ``cut``."""
    while start < stop:
        match = cut.search(text, start + _PIECE, stop)
        yield slice(start, start := match.end() if match else stop)


def line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def read_rows(
    path: Path, text: str, start: int, stop: int, width: int, *, comment: str, commas: bool = False
) -> Array:
    """The lines of text[start:stop], each of ``width`` numbers, with ``commas`` between or not."""
    tables = [np.zeros((0, width))]
    for part in pieces(text, start, stop):
        body = text[part].replace(",", " ") if commas else text[part]
        table = _table(body, comment)
        table = _table(plain_numbers(body), comment) if table is None else table
        if table is None or (table.size and table.shape[1] != width):
            raise _bad_line(path, body, line_at(text, part.start), width, comment)
        tables.append(table.reshape(-1, width))
    return np.concatenate(tables)


def _table(body: str, comment: str) -> Array | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a matrix without entries
        try:
            return np.loadtxt(
                io.BytesIO(body.replace("D", "E").encode()), comments=comment, ndmin=2
            )
        except ValueError:
            return None


def _bad_line(path: Path, body: str, first: int, width: int, comment: str) -> InputError:
    for number, line in enumerate(body.split("\n"), first):
        try:
            count = len([float(x) for x in plain_numbers(line).partition(comment)[0].split()])
        except ValueError:
            count = -1
        if count not in (0, width):
            hint = " (decimals take a point, not a comma)" * ("," in line)
            found = " ".join(line.split())[:60]
            return InputError(
                f"{path}, line {number}: expected {width} numbers, not {found!r}{hint}"
            )
    return InputError(f"{path}: its entries are not all numbers")


def read_stream(text: str, count: int) -> Array | None:
    """Exactly ``count`` numbers with any white space between them; else None."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # an older NumPy only warns of what is no number
        try:
            values = np.fromstring(text.replace("D", "E").replace("d", "e"), sep=" ")
        except (ValueError, DeprecationWarning):
            return None
    return values if len(values) == count and not text.isspace() else None


def refuse_cut_number(path: Path, text: str) -> None:
    """A file that ends within its last number, as the exponent of the one above it shows."""
    *lines, last = text[-2000:].split("\n")
    above = next(
        (x for x in reversed(lines[1:] or lines) if re.search(r"\.[\deEdD+-]*[\s,]*$", x)), ""
    )
    above_whole, whole = (re.search(r"\d[eEdD][+-]\d\d+[\s,]*$", line) for line in (above, last))
    if last.strip() and above_whole and not whole and re.search(r"[\d.eEdD+-]$", last):
        raise InputError(f"{path} is cut short in line {line_at(text, len(text))}")
