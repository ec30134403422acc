"""Tables of inputs over time, as people and their programs save them."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tbmor.analysis.simulation.inputs import InputTable
from tbmor.errors import InputError
from tbmor.io.formats.headings import Columns, Headings
from tbmor.io.formats.text import read_text
from tbmor.spelling import plain_numbers
from tbmor.systems.matrices import Array
from tbmor.systems.ports import Port

_SPACES = " "  # as a separator, any run of white space
_SEPARATORS = (";", "\t", ",", "|", _SPACES)
_SAMPLED_LINES = 20  # the last ones, from which the separator is chosen
_LONGEST_LINE = 100_000  # characters; the csv module refuses a longer field
# Between spaces, a field may have quotes, and a unit may follow it as in "P [W]" or "P / W".
_SPACED_FIELD = re.compile(r'"[^"]*"|\S+(?:\s+(?:\[[^]]*\]|\([^)]*\)|/\s*\S+))?')
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # such as 1,234: either 1234 or 1.234
# #N/A, #DIV/0!, #NAME?, their translations such as #NV and #WERT!, and a column too narrow
_ERROR = re.compile(
    r"#(N[/.]?[ABDV]\.?|[^\Wa-z\d][^\sa-z,;]*[!?])([,;\t |]|$)|#{3,}[,;\t |]+[-+.\d]"
)


class _Row(NamedTuple):
    line: int  # counted from 1
    fields: list[str]


def read_inputs(path: Path, m: int, ports: Sequence[Port] = ()) -> InputTable:
    """Read rows of a time and m inputs. docs/file-formats.md describes the forms that are taken.

    ``ports`` has the inputs' names and units, if the model has any. The times are in seconds.
    """
    texts = read_text(path).replace("\0", "?").split("\n")
    lines = {number: text for number, text in enumerate(texts, 1) if text.strip(' \t;,"\u00a0')}
    content = {number: text for number, text in lines.items() if not _is_comment(text)}
    if not content:
        raise InputError(f"{path} holds no rows")
    separator = _separator_of(list(content.values())[-_SAMPLED_LINES:], m)
    rows = [_Row(number, _split(text, separator)) for number, text in content.items()]
    start = next((i for i, row in enumerate(rows) if not _is_text(row.fields, m, ports)), None)
    if start is None:
        raise InputError(f"{path} holds no row of numbers: a time and {m} input(s)")
    rows = rows[start:]
    above = [text for number, text in lines.items() if number < rows[0].line]
    headings = _find_headings(above, separator, len(rows[0].fields), m, ports)
    try:
        return _table(rows, headings, m)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _table(rows: list[_Row], headings: Headings | None, m: int) -> InputTable:
    width = m + 1 if headings is None else len(headings.texts)
    columns = Columns(0, list(range(1, m + 1)))
    if headings is not None:
        columns = headings.columns(_numeric_columns(rows, width, m))
    wanted = [columns.time, *columns.inputs]
    for line, fields in rows:
        if not max(wanted) < len(fields) <= width:
            expected = f"the headings name {width}"
            if headings is None:
                expected = f"the time and the model's inputs make {width}"
            advice = ""
            if len(fields) > width:
                advice = "; if commas mark decimals, separate the fields with semicolons"
            raise InputError(f"line {line}: {len(fields)} fields, but {expected}{advice}")
    values = _values([_Row(line, [fields[j] for j in wanted]) for line, fields in rows])
    return InputTable(values[:, 0] * columns.seconds, values[:, 1:])


def _values(rows: list[_Row]) -> Array:
    """The numbers of rows that start with their times."""
    _check_decimal_marks(rows)
    values = np.empty((len(rows), len(rows[0].fields)))
    for i, (line, fields) in enumerate(rows):
        for j, text in enumerate(fields):
            value = _number(text)
            if value is None or not np.isfinite(value):
                raise InputError(f"line {line}: {text!r} is not a finite number")
            values[i, j] = value
        if i > 0 and values[i, 0] < values[i - 1, 0]:
            raise InputError(f"line {line}: the time {values[i, 0]:g} goes backwards")
    return values


def _numeric_columns(rows: list[_Row], width: int, m: int) -> list[int]:
    """The columns that may hold the time or an input: of more than m + 1, those with a number."""
    if width <= m + 1:
        return list(range(width))
    return [
        column
        for column in range(width)
        if any(column < len(fields) and _is_number(fields[column]) for _, fields in rows)
    ]


def _find_headings(
    lines: list[str], separator: str, width: int, m: int, ports: Sequence[Port]
) -> Headings | None:
    """Of the lines above the numbers, whose first row has ``width`` fields, the one that names the
    most columns; the last of them if several do. The others are titles, comments or units.
    """
    candidates = []
    for line, below in zip(lines, [*lines[1:], ""], strict=False):
        fields = _heading_fields(line, separator, width)
        units = _heading_fields(below, separator, width)
        if _is_comment(below) and not (_is_comment(line) and len(units) == len(fields)):
            units = []
        headings = Headings(fields, m, ports, units)
        if _is_comment(line):
            is_heading = _is_more_than_prose(headings, width, m)
        else:
            is_heading = len(fields) >= width or headings.recognised > 1
        if is_heading:
            candidates.append(headings)
    return max(reversed(candidates), key=lambda x: x.recognised, default=None)


def _is_more_than_prose(comment: Headings, width: int, m: int) -> bool:
    """Whether a comment holds headings, as NumPy's savetxt writes them, and be they wrong ones."""
    names_several = comment.recognised > 1
    if len(comment.texts) == width:
        return comment.starts_with_time or names_several
    return comment.recognised > m or (comment.starts_with_time and names_several)


def _heading_fields(line: str, separator: str, width: int) -> list[str]:
    """Headings may have another separator than the numbers, if that gives one to each column."""
    text = line.lstrip().lstrip("#%") if _is_comment(line) else line
    own = _split(text, separator)
    if len(own) >= width:
        return own
    others = (_split(text, other) for other in _SEPARATORS)
    return next((fields for fields in others if len(fields) == width), own)


def _is_comment(line: str) -> bool:
    """Not a row that starts with a spreadsheet's error, such as #N/A."""
    return line.lstrip().startswith(("#", "%")) and not _ERROR.match(line.lstrip())


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return [field.strip('"') for field in _SPACED_FIELD.findall(line)]
    reader = csv.reader([line[:_LONGEST_LINE]], delimiter=separator, skipinitialspace=True)
    fields = [field.strip() for field in next(reader, [])]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _separator_of(lines: list[str], m: int) -> str:
    """The one that gives most of the lines their m + 1 numbers, or else finds the most numbers."""

    def merit(separator: str) -> tuple[int, int]:
        rows = [_split(line, separator) for line in lines]
        complete = [row for row in rows if len(row) == m + 1 and all(map(_is_number, row))]
        numbers = [field for row in rows for field in row if _is_number(field)]
        return len(complete), len(numbers)

    return max(_SEPARATORS, key=merit)


def _is_text(fields: list[str], m: int, ports: Sequence[Port]) -> bool:
    """A title, headings or units; not a row of numbers with a slip in it, which is reported."""
    if not fields:
        return True
    if _is_number(fields[0]) or _ERROR.match(fields[0]):
        return False
    numbers = [field for field in fields if _is_number(field)]
    return len(numbers) < m or not numbers or Headings(fields[:1], m, ports).recognised > 0


def _number(text: str) -> float | None:
    try:
        return None if "_" in text else float(plain_numbers(text).replace(",", "."))
    except ValueError:
        return None


def _is_number(text: str) -> bool:
    return _number(text) is not None


def _check_decimal_marks(rows: list[_Row]) -> None:
    """Refuse a table in which a comma or a point may separate thousands."""
    with_comma = [(line, field) for line, fields in rows for field in fields if "," in field]
    with_point = [(line, field) for line, fields in rows for field in fields if "." in field]
    if with_comma and (with_point or all(_GROUPED.fullmatch(field) for _, field in with_comma)):
        line, field = min(filter(None, [with_point, with_comma]), key=len)[0]
        raise InputError(
            f"line {line}: in {field!r}, decimals cannot be told from thousands; "
            "write decimal points, and no separator of thousands"
        )
