"""Nastran's DMIG entries, and its OUTPUT4 files through pyYeti.

pyYeti and pyNastran read DMIG card by card, the first into dense matrices, so it is read here. In
any field format, its fields come in fours: NAME GJ CJ –, and then G C A B for each entry.
"""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from tbmor import limits
from tbmor.errors import InputError
from tbmor.io.formats.finite_elements import labelled
from tbmor.io.formats.finite_elements.labelled import Labelled, labels_of
from tbmor.io.formats.numerals import line_at, pieces, read_stream, refuse_cut_number
from tbmor.io.formats.text import read_text
from tbmor.systems.matrices import Array

_KINDS = {  # by the start of a name; not mode shapes, nor the matrices that recover outputs
    r"K(?!4)|STIF|(MAT|MTX)_?K": labelled.STIFFNESS,
    r"B|DAMP|(MAT|MTX)_?B": labelled.DAMPING,
    r"P(?!H)|LOAD|(MAT|MTX)_?P": labelled.LOAD,
    r"M(?!UG|GPF|[EQ][SFGEM])": labelled.MASS,
}
_SELECTED = re.compile(
    r"^[ \t]*([KMB]2(?:GG|PP)|P2G)[ \t]*=[ \t]*(\w+)[ \t]*(?:\$.*)?$", re.M | re.I
)
_SYMMETRIC = 6  # the value of IFO for that form
_RECTANGULAR = (2, 9)
_OP4_TEXT = re.compile(
    r"\d+ *-?\d+ +\d+ +[1-4][a-z][^\n]{0,7} *((1p,)?\d+[ed]\d+\.\d+|\n +\d+ +\d+ +\d+ *\n)"
)
_CARD = re.compile(r"\n(?=[A-Za-z])")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d)")  # as in 3.+5
_CASE_CONTROL = 100_000  # characters, within which that stands
_FIELD = 32  # characters kept of a field; only a free one can have over 16
_SPACE = ord(" ")


def recognises_dmig(head: str) -> bool:
    return bool(re.search(r"^dmig\*?[ \t,]+\w", head, re.MULTILINE))


def recognises_op4(head: bytes, text: str) -> bool:
    """A first record of four integers and a name, with 4 or 8 bytes a word; or the same as text."""
    marks = [
        (size, np.array(size, order).tobytes()) for size in (24, 48) for order in ("<i4", ">i4")
    ]
    binary = any(head[:4] == mark == head[4 + size : 8 + size] for size, mark in marks)
    return binary or bool(_OP4_TEXT.match(text))


def _kind(name: str, square: bool) -> str:
    kind = next((kind for start, kind in _KINDS.items() if re.match(start, name)), "")
    fits_its_shape = not square if kind == labelled.LOAD else square
    return kind if fits_its_shape else ""


def read_op4(path: Path) -> dict[str, Labelled]:
    try:
        from pyyeti.nastran import op4
    except ImportError:
        raise labelled.missing_extra(path, "pyYeti", "nastran") from None
    try:
        names, matrices, forms, _ = op4.load(str(path), into="list", sparse=True)
    except MemoryError:
        raise
    except Exception as error:  # pyYeti reports damage by many kinds of exception
        raise InputError(f"{path} is a damaged or cut OP4 file: {error}") from None
    found: dict[str, Labelled] = {}
    for name, matrix, form in zip(map(str.upper, names), matrices, forms, strict=True):
        if matrix.shape == (1, 1) and any(x.shape[0] > 1 for x in matrices):
            continue  # a placeholder, of which a superelement has many
        limits.check_size(f"{name} in {path}", max(matrix.shape), 100 * matrix.nnz)
        square = matrix.shape[0] == matrix.shape[1]
        matrix = labelled.mirrored(matrix) if form == _SYMMETRIC and square else matrix
        key = f"{name}_{len(found) + 1}" if name in found else name
        found[key] = Labelled(path, matrix, None, _kind(name, square), square)
    return found


def read_dmig(path: Path) -> dict[str, Labelled]:
    text = read_text(path)
    refuse_cut_number(path, text)
    headers: dict[str, Array] = {}
    entries: dict[str, list[tuple[Array, ...]]] = defaultdict(list)
    first = 1
    for part in pieces(text, 0, len(text), _CARD):
        lines = text[part].upper().encode("ascii", "replace").split(b"\n")
        _collect(path, lines, first, headers, entries)
        first += len(lines) - 1
    lone = headers.keys() ^ entries.keys()
    if lone:
        lacks = "entries: is the file cut short?" if lone <= headers.keys() else "header"
        line = line_at(text, max(text.upper().find(min(lone)), 0))
        raise InputError(f"{path}, line {line}: the matrix {min(lone)} has no {lacks}")
    # The case control, where the file has it, says what a matrix is; else its name has to.
    roles = {
        name.upper(): command.upper() for command, name in _SELECTED.findall(text[:_CASE_CONTROL])
    }
    del text
    return {x: _matrix(path, roles.get(x, x), headers[x], entries.pop(x)) for x in headers}


def _collect(
    path: Path,
    lines: list[bytes],
    first: int,
    headers: dict[str, Array],
    entries: dict[str, list[tuple[Array, ...]]],
) -> None:
    """Add each header's eight numbers, and the rows, columns and two values of the entries."""
    fours, opens, numbers = _fours(lines)
    if not len(fours):
        return
    starts = np.flatnonzero(opens)
    card = np.cumsum(opens) - 1
    names = np.char.strip(fours[starts, 0].copy().view(f"S{fours.shape[2]}").ravel())
    blank = (fours == _SPACE).all(axis=2)
    blank[starts, 0] = True  # the names are no numbers
    fours[starts, 0] = _SPACE
    values = _numbers(path, fours, blank, first + numbers)
    heads = values[starts, 1] == 0
    for k in np.flatnonzero(heads):
        headers[names[k].decode()] = np.r_[values[card == k].ravel(), np.zeros(4)]
    used = ~opens & ~heads[card] & ~blank.all(axis=1)
    bad = used & (blank[:, 0] | blank[:, 2])
    if bad.any():
        line = first + numbers[np.argmax(bad)]
        raise InputError(f"{path}, line {line}: an entry lacks its node or its value")
    for name in np.unique(names[~heads]):
        own = used & (names == name)[card]
        if not own.any():
            continue
        found = values[own]
        openings = values[starts[card[own]]]
        rows = labels_of(path, found[:, 0], found[:, 1])
        columns = labels_of(path, openings[:, 1], openings[:, 2])
        entries[name.decode()].append((rows, columns, found[:, 2:].copy()))


def _fours(lines: list[bytes]) -> tuple[Array, Array, Array]:
    """Of the DMIG cards: the characters by four and field; which fours open a card; their lines."""
    if any(mark in b"".join(lines) for mark in (b",", b"\t", b"$")):
        heads, fields, numbers = _split(lines)
    else:
        heads, fields = _cut(lines)
        numbers = np.arange(len(lines))
    large = (heads == ord("*")).any(axis=1)
    present = (heads != _SPACE).any(axis=1) | (fields != _SPACE).any(axis=(1, 2))
    opens = ~np.isin(heads[:, 0], list(b"*+ "))
    keywords = heads[:, :5].copy().view("S5").ravel()
    is_dmig = (keywords == b"DMIG ") | (keywords == b"DMIG*")
    kept = np.r_[False, is_dmig[opens]][np.cumsum(opens)] & present
    line, half = np.nonzero(np.column_stack([kept, kept & ~large]))
    return (
        fields.reshape(len(fields), 2, 4, -1)[line, half],
        opens[line] & (half == 0),
        numbers[line],
    )


def _cut(lines: list[bytes]) -> tuple[Array, Array]:
    """Each line's first field, and eight more: of 8 characters, or four of 16 after a star."""
    table = np.array(lines, "S72").view(np.uint8).reshape(-1, 72).clip(_SPACE)
    large = (table[:, :8] == ord("*")).any(axis=1)
    fields = np.full((len(table), 8, 17), _SPACE, np.uint8)
    fields[large, :4, :16] = table[large, 8:].reshape(-1, 4, 16)
    fields[~large, :, :8] = table[~large, 8:].reshape(-1, 8, 8)
    return table[:, :8], fields


def _split(lines: list[bytes]) -> tuple[Array, Array, Array]:
    """The same where there are commas, tabs or comments; and each row's line, since free fields
    may run on beyond the eighth.
    """
    rows = []
    numbers = []
    for number, line in enumerate(x.partition(b"$")[0].expandtabs(8) for x in lines):
        if b"," in line:
            head, *fields = (x.strip() for x in line.split(b","))
        else:
            head = line[:8]
            width = 16 if b"*" in head else 8
            fields = [line[i : i + width] for i in range(8, 72, width)]
        count = 4 if b"*" in head else 8
        continuation = b"*" if b"*" in head else b"+"
        if len(fields) == count + 1 and not fields[-1].isdigit():  # the mark of a continuation
            fields.pop()
        for first in range(0, len(fields), count):
            own = [x if len(x) <= _FIELD else b"..." for x in fields[first : first + count]]
            rows.append([continuation if first else head, *own, *[b""] * (8 - len(own))])
            numbers.append(number)
    table = np.array(rows, f"S{_FIELD + 1}").view(np.uint8).reshape(len(rows), 9, -1).clip(_SPACE)
    return table[:, 0, :8], table[:, 1:], np.array(numbers)


def _numbers(path: Path, fours: Array, blank: Array, lines: Array) -> Array:
    """A blank field is zero."""
    values = np.zeros(blank.shape)
    text = fours[~blank].tobytes().decode()
    count = np.count_nonzero(~blank)
    found = read_stream(text, count)
    if found is None:
        found = read_stream(_BARE_EXPONENT.sub("e", text), count)
    if found is not None:
        values[~blank] = found
        return values
    for line, field in zip(lines[np.nonzero(~blank)[0]], fours[~blank], strict=True):
        word = field.tobytes().decode()
        if read_stream(_BARE_EXPONENT.sub("e", word), 1) is None:
            raise InputError(f"{path}, line {line}: {word.strip()!r} is no number")
    raise InputError(f"{path}: its entries are not all numbers")


def _matrix(path: Path, name: str, header: Array, parts: list[tuple[Array, ...]]) -> Labelled:
    form, precision, polar, count = header[[2, 3, 5, 7]]
    rows, columns, pairs = map(np.concatenate, zip(*parts, strict=True))
    del parts[:]
    values, second = pairs.T
    if precision > 2:
        values = values * np.exp(1j * np.radians(second)) if polar else values + 1j * second
    kind = _kind(name, form not in _RECTANGULAR)
    if form not in _RECTANGULAR:
        matrix, labels = labelled.square_from(rows, columns, values)
        if form == _SYMMETRIC:
            matrix = labelled.mirrored(matrix)
        if form == _SYMMETRIC and kind in (labelled.STIFFNESS, labelled.MASS):
            labelled.refuse_last_diagonal(path, matrix, labels)
        return Labelled(path, matrix, labels, kind)
    labels, (i,) = labelled.numbered(rows)
    j, width = _columns_of_rectangle(columns, min(count, limits.PORTS))
    matrix = sp.csr_matrix((values, (i, j)), (len(labels), width))
    return Labelled(path, matrix, labels, kind, square=False)


def _columns_of_rectangle(columns: Array, count: float) -> tuple[Array, int]:
    """The column of each entry, and how many there are.

    GJ counts the columns if it can: each of its values is within the header's ``count``, and has
    one CJ. Otherwise the columns are the pairs that occur, in their order.
    """
    used, (places,) = labelled.numbered(columns)
    numbers = used // labelled.DIRECTIONS
    if len(np.unique(numbers)) == len(used) and 0 < numbers.min() <= numbers.max() <= count:
        return (numbers - 1)[places], int(count)
    return places, len(used)
