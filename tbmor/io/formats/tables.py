"""Tables of inputs and outputs over time, as CSV."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from tbmor.analysis.simulation.inputs import InputTable
from tbmor.errors import InputError
from tbmor.io.formats.text import plain_numbers, read_text
from tbmor.systems.ports import Port

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 may be a thousand and more, or one
_TIME = re.compile(r"(t|time|zeit|temps)([ _]*[\[(].*|_s)?$", re.IGNORECASE)
_INPUT = re.compile(r"u_?([0-9]{1,9})\b", re.IGNORECASE)
_UNIT = re.compile(r"\s*(\[[^][]*\]|\(.*\))$")
# #N/A, #DIV/0!, #NAME?, their translations such as #NV and #WERT!, and a column too narrow
_ERROR = re.compile(
    r"#(N[/.]?[ABDV]\.?|[^\Wa-z\d][^\sa-z,;]*[!?])([,;\t |]|$)|#{3,}[,;\t |]+[-+.\d]"
)


def read_inputs(path: Path, m: int, ports: Sequence[Port] = ()) -> InputTable:
    """Read rows of a time and m inputs.

    Fields are separated by semicolons, tabs, commas or spaces; with any but commas, decimals may
    take a comma. Titles and headings above the numbers, blank rows and # comments are skipped.
    A heading that is one of the inputs' ``names`` stands for its u1, u2, …
    """
    names = [port.name for port in ports]
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).replace("\0", "?").split("\n"), 1)
        if line.strip(' \t;,"\u00a0') and not _is_comment(line)
    ]
    if not lines:
        raise InputError(f"{path} holds no rows")
    split = _splitter([line for _, line in lines], m)
    rows = [(number, split(line)) for number, line in lines]
    heading: list[str] = []
    while rows and _is_heading(rows[0][1], m):
        fields = [_numbered(x, names) for x in rows.pop(0)[1]]  # a row of units may follow
        heading = (
            heading
            if any(map(_TIME.match, heading)) and not any(map(_TIME.match, fields))
            else fields
        )
    if not rows:
        raise InputError(f"{path} holds no row of numbers: a time and {m} inputs")
    if len(heading) > m + 1 and max(len(fields) for _, fields in rows) > m + 1:
        kept, width = _wanted_columns(path, heading, rows, m), len(heading)
        heading = [heading[j] for j in kept]
        rows = [
            (i, [x for j, x in enumerate(fields) if j in kept or j >= width]) for i, fields in rows
        ]
    order = _column_order(heading, m)
    _check_decimal_marks(path, rows)
    table = np.empty((len(rows), m + 1))
    for i, (number, fields) in enumerate(rows):
        if len(fields) != m + 1:
            raise InputError(
                f"{path}, line {number}: {len(fields)} fields, but the model takes a time and "
                f"{m} inputs (decimal commas need semicolons between the fields)"
            )
        for j, text in enumerate(fields[column] for column in order):
            if (value := _number(text)) is None or not np.isfinite(value):
                raise InputError(f"{path}, line {number}: {text!r} is not a finite number")
            table[i, j] = value
        if i and table[i, 0] < table[i - 1, 0]:
            raise InputError(f"{path}, line {number}: the time {table[i, 0]:g} goes backwards")
    return InputTable(table[:, 0], table[:, 1:])


def _numbered(heading: str, names: Sequence[str]) -> str:
    bare = heading.removeprefix("'")
    spellings = [x.casefold() for x in (heading, bare, _UNIT.sub("", bare))]
    found = (j for x in spellings for j, name in enumerate(names, 1) if name.casefold() == x)
    return next((f"u{j}" for j in found), heading)


def _is_comment(line: str) -> bool:
    """Not a row that starts with a spreadsheet's error, such as #N/A."""
    return line.lstrip().startswith(("#", "%")) and not _ERROR.match(line.lstrip())


def _wanted_columns(
    path: Path, heading: list[str], rows: list[tuple[int, list[str]]], m: int
) -> list[int]:
    """Of too many: those headed t, u1, u2, …; else those that hold numbers."""
    inputs = {int(x[1]): j for j, name in enumerate(heading) if (x := _INPUT.match(name))}
    times = [j for j, name in enumerate(heading) if _TIME.match(name)]
    if len(times) == 1 and len(inputs) == m:
        return sorted([*times, *inputs.values()])
    numeric = {j for _, fields in rows for j, x in enumerate(fields) if _number(x) is not None}
    if len(numeric) == m + 1 and max(numeric) < len(heading):
        return sorted(numeric)
    raise InputError(
        f"{path} has the columns {', '.join(heading)}, but the model takes a time and {m} inputs; "
        "head those t, u1, u2, ..."
    )


def _splitter(lines: list[str], m: int) -> Callable[[str], list[str]]:
    """Choose the separator that gives most of the last lines their m + 1 fields."""

    def splitter(separator: str | None) -> Callable[[str], list[str]]:
        def split(line: str) -> list[str]:
            if separator is None:
                return line.split()
            row = csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True)
            fields = [field.strip() for field in next(row)]
            while fields and not fields[-1]:
                fields.pop()
            return fields

        return split

    def merit(split: Callable[[str], list[str]]) -> tuple[int, int]:
        rows = [split(line) for line in lines[-20:]]
        numbers = sum(_number(field) is not None for row in rows for field in row)
        return sum(len(row) == m + 1 and None not in map(_number, row) for row in rows), numbers

    return max(map(splitter, (";", "\t", ",", "|", None)), key=merit)


def _is_heading(fields: list[str], m: int) -> bool:
    """A title or a heading; not a row of numbers with a slip in it, which must be reported."""
    numbers = [_number(field) is not None for field in fields]
    if not fields or _TIME.match(fields[0]):
        return True
    if _ERROR.match(fields[0]):
        return False
    return not numbers[0] and not (len(fields) > m and sum(numbers) >= m)


def _column_order(heading: list[str], m: int) -> list[int]:
    """The time, then the inputs: as they come, unless the heading names them t, u1, u2, …"""
    order = list(range(m + 1))
    if len(heading) == m + 1:
        order.sort(key=lambda j: not _TIME.match(heading[j]))
        numbers = {j: _INPUT.match(heading[j]) for j in order[1:]}
        if all(numbers.values()):
            order[1:] = [j for _, j in sorted((int(x[1]), j) for j, x in numbers.items() if x)]
    return order


def _number(text: str) -> float | None:
    try:
        return None if "_" in text else float(plain_numbers(text).replace(",", "."))
    except ValueError:
        return None


def _check_decimal_marks(path: Path, rows: list[tuple[int, list[str]]]) -> None:
    """Refuse a table in which a comma or a point may separate thousands."""
    marked = {
        mark: [(number, field) for number, fields in rows for field in fields if mark in field]
        for mark in ".,"
    }
    if marked[","] and (marked["."] or all(_GROUPED.fullmatch(field) for _, field in marked[","])):
        number, field = min(filter(None, marked.values()), key=len)[0]
        raise InputError(
            f"{path}, line {number}: in {field!r}, decimals cannot be told from thousands; "
            "use one decimal mark throughout and no separator of thousands"
        )
