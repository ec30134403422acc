"""The large tables of a deck: its nodes and its elements, and what each type of element is."""

import re
from typing import NamedTuple

import numpy as np

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements.cards import Card, Passage
from tbmor.io.formats.numerals import pieces, read_stream
from tbmor.spelling import plain_numbers
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import SHAPES, digit_tuples

# The families of types by their dimension. A type goes on with the count of its nodes.
_FAMILIES = {
    3: r"(?:dcc|dc|c|ac|emc|q|coh)3d|sc|css",
    2: r"cps|cpeg?|(?:dcc|dc|ac|coh)2d|(?:dcc|dc|c|cg|ac|coh)ax|d?s|stri|m3d|sfm3d",
    1: r"t[23]d|dcc?1d",
}
_BEAM = re.compile(r"b[23]([123])")  # the last digit is the order; a cubic one has two nodes
_KINDS = {(x.dimension, len(x.nodes)): name for name, x in SHAPES.items() if len(x.nodes) < 27}
_TWO_DIGITS = "10|15|20|27"
# The corners of the faces S1, S2, … by the dimension and the count of a cell's corners
_FACES = {
    (1, 2): digit_tuples("0 1"),
    (2, 3): digit_tuples("01 12 20"),
    (2, 4): digit_tuples("01 12 23 30"),
    (3, 4): digit_tuples("012 013 123 023"),
    (3, 5): digit_tuples("0123 014 124 234 304"),
    (3, 6): digit_tuples("012 345 0143 1254 2035"),
    (3, 8): digit_tuples("0123 4567 0154 1265 2376 3047"),
}
_CLOSING_COMMAS = re.compile(r",[, \t]*$", re.MULTILINE)
_EMPTY_FIELD = re.compile(r",[ \t]*(?=,)")
_UNIT_LENGTH = 1e-2  # how far the direction cosines of a normal may be from that


class Lines(NamedTuple):
    """The numbers of a card in one row, with how many of them each line has."""

    values: Array
    counts: Array

    @property
    def starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts


def kind_of(element_type: str) -> str | None:
    """The shape of a type such as ``dc3d8``; None if it is no solid, shell or beam that we know."""
    beam = _BEAM.match(element_type)
    if beam:
        return "line3" if beam[1] == "2" else "line"
    for dimension, family in _FAMILIES.items():
        match = re.match(rf"(?:{family})({_TWO_DIGITS}|\d)", element_type)
        if match:
            return _KINDS.get((dimension, int(match[1])))
    return None


def faces_of(kind: str) -> tuple[tuple[int, ...], ...]:
    """The corners of the faces S1, S2, … of a shape."""
    return _FACES[SHAPES[kind].dimension, len(SHAPES[kind].corners)]


def read_nodes(card: Card) -> tuple[Array, Array]:
    """The labels and the three coordinates of a ``*NODE`` card. A missing coordinate is zero."""
    lines = read_lines(card)
    table = np.zeros((len(lines.counts), 7))  # a label, the coordinates, and perhaps a normal
    starts = lines.starts
    for column in range(table.shape[1]):
        present = lines.counts > column
        table[present, column] = lines.values[starts[present] + column]
    normals = np.linalg.norm(table[:, 4:], axis=1)
    odd = (lines.counts > table.shape[1]) | ((normals > 0) & (abs(normals - 1) > _UNIT_LENGTH))
    if odd.any():
        raise card.refusal(
            f"node {table[odd.argmax(), 0]:g} has more than three coordinates (decimals take a "
            "point, not a comma)"
        )
    return _labels(card, table[:, 0]), _cartesian(card, table[:, 1:4])


def _cartesian(card: Card, coordinates: Array) -> Array:
    system = card.option("system")
    if system in ("", "r"):
        return coordinates
    radius, angle, third = coordinates.T
    if system == "s":
        elevation = np.radians(third)
        third = radius * np.sin(elevation)
        radius = radius * np.cos(elevation)
    elif system != "c":
        raise card.refusal(f"SYSTEM={system} is none of R, C and S")
    angle = np.radians(angle)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), third])


def read_elements(card: Card, kind: str) -> tuple[Array, Array]:
    """The labels of an ``*ELEMENT`` card, and those of each element's nodes in VTK's order."""
    lines = read_lines(card)
    width = 1 + len(SHAPES[kind].nodes)
    firsts = np.arange(0, len(lines.values), width)
    complete = np.isin(firsts + width, np.cumsum(lines.counts))  # each must end with a line
    if not complete.all():
        label = lines.values[firsts[complete.argmin()]]
        raise card.refusal(
            f"element {label:.0f} does not have the {width - 1} nodes of its type, "
            f"{card.parameters['type']}"
        )
    table = _labels(card, lines.values).reshape(-1, width)
    nodes = table[:, [1, 3, 2]] if kind == "line3" else table[:, 1:]
    return table[:, 0], nodes


def _labels(card: Card, values: Array) -> Array:
    whole = (values == np.floor(values)) & (abs(values) < 2**53)
    if not whole.all():
        raise card.refusal(f"{values[whole.argmin()]:g} is no label, which is a whole number")
    return values.astype(np.int64)


def read_lines(card: Card) -> Lines:
    """All numbers of a card, a few megabytes at a time. Empty lines do not count."""
    values = [np.zeros(0)]
    counts = [np.zeros(0, int)]
    for passage in card.passages:
        for part in pieces(passage.text, 0, len(passage.text)):
            lines = _parsed(passage.text[part]) or _parsed(plain_numbers(passage.text[part]))
            if lines is None:
                raise _first_bad_line(passage)
            values.append(lines.values)
            counts.append(lines.counts)
    return Lines(np.concatenate(values), np.concatenate(counts))


def _parsed(text: str) -> Lines | None:
    if _EMPTY_FIELD.search(text):
        text = _EMPTY_FIELD.sub(",0", _CLOSING_COMMAS.sub("", text))
    text = " " + text.replace(",", " ")
    characters = np.frombuffer(text.encode(), np.uint8)
    blank = characters <= ord(" ")
    word_starts = np.flatnonzero(blank[:-1] & ~blank[1:]) + 1
    line_of_word = np.searchsorted(np.flatnonzero(characters == ord("\n")), word_starts)
    counts = np.bincount(line_of_word)
    values = read_stream(text, len(word_starts)) if len(word_starts) else np.zeros(0)
    return None if values is None else Lines(values, counts[counts > 0])


def _first_bad_line(passage: Passage) -> InputError:
    for number, line in enumerate(passage.text.split("\n"), passage.line):
        try:
            list(map(float, plain_numbers(line).replace(",", " ").split()))
        except ValueError:
            return InputError(
                f"{passage.path}, line {number}: expected numbers with commas between them, not "
                f"{line.strip()[:60]!r}"
            )
    return InputError(f"{passage.path}, after line {passage.line}: expected only numbers")
