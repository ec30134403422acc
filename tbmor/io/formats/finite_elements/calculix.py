"""CalculiX's ``SOLVER=MATRIXSTORAGE``: upper triangles, and a list of the free directions."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements import labelled
from tbmor.io.formats.finite_elements.cards import Card, read_cards
from tbmor.io.formats.finite_elements.labelled import Labelled
from tbmor.io.formats.numerals import read_rows, refuse_cut_number
from tbmor.io.formats.text import read_text
from tbmor.systems.matrices import Array, Sparse

# Of a frequency step, and of a heat transfer step
_KINDS = {
    ".sti": labelled.STIFFNESS,
    ".mas": labelled.MASS,
    ".con": labelled.STIFFNESS,
    ".sph": labelled.DAMPING,
}
_LABELS = ".dof"
_QUADRATIC = re.compile(r"b32|t3d3|s[68]|m3d[68]|cp|cax")  # types that CalculiX expands unevenly
_OUTPUT_REQUESTS = ("print", "file", "output")  # how keywords such as *NODE PRINT end
_GLOBAL = (
    "the deck has a *TRANSFORM: dof:NODE.DIRECTION means the global direction, where *CLOAD means "
    "the local one"
)


def recognises(path: Path, head: str) -> bool:
    """The files look like any other table, so their suffixes tell."""
    suffix = _suffix(path)
    entry = r"\d+\.\d+\s*(\n|$)" if suffix == _LABELS else r"\d+\s+\d+\s+\S+\s*(\n|$)"
    return suffix in (*_KINDS, _LABELS) and bool(re.match(entry, head))


def holds_matrix(path: Path) -> bool:
    return _suffix(path) != _LABELS


def companions(path: Path) -> list[Path]:
    """The job's matrices."""
    return list(filter(None, (_beside(path, suffix) for suffix in _KINDS)))


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _beside(path: Path, suffix: str) -> Path | None:
    stem = path.name[: path.name.lower().rindex(_suffix(path))]
    names = (stem + x + end for x in (suffix, suffix.upper()) for end in ("", ".gz"))
    return next(filter(Path.is_file, map(path.with_name, names)), None)


def read(path: Path) -> Labelled:
    """One matrix of a job, with the labels of its rows and what the job's deck says of it."""
    if not holds_matrix(path):
        raise InputError(f"{path} lists nodes and directions; the matrices are .sti and .mas")
    listing = _beside(path, _LABELS)
    if listing is None:
        raise InputError(f"{path} needs the {_LABELS} file that CalculiX wrote beside it")
    deck = _beside(path, ".inp")
    cards = read_cards(deck, skip_missing=True) if deck else []
    labels = _labels(listing)
    expanded = len(np.unique(labels)) < len(labels)
    if expanded:
        _require_linear_elements(listing, cards)
        labels = labelled.copies_apart(labels)
    matrix = _matrix(path, listing, labels)
    found = Labelled(path, matrix, labels, _KINDS[_suffix(path)], expanded=expanded)
    if _suffix(path) == ".sti" and any(card.keyword == "transform" for card in cards):
        return replace(found, remark=_GLOBAL)
    if _suffix(path) == ".con":
        return _with_capacity(found, cards)
    return found


def _labels(listing: Path) -> Array:
    text = read_text(listing).replace(".", " ")
    nodes, directions = read_rows(listing, text, 0, len(text), 2, comment="*").T
    return labelled.labels_of(listing, nodes, directions)


def _require_linear_elements(listing: Path, cards: list[Card]) -> None:
    types = [card.option("type") for card in cards if card.keyword == "element"]
    if not cards or any(_QUADRATIC.match(name) for name in types):
        raise InputError(
            f"{listing} lists a node and direction more than once, as CalculiX does for beams "
            "and shells; those must be linear, and their deck must lie beside the export"
        )


def _matrix(path: Path, listing: Path, labels: Array) -> Sparse:
    text = read_text(path)
    refuse_cut_number(path, text)
    rows, columns, values = read_rows(path, text, 0, len(text), 3, comment="*").T
    del text
    n = len(labels)
    inside = (np.minimum(rows, columns) >= 1) & (np.maximum(rows, columns) <= n)
    if not inside.all():
        k = np.argmin(inside)
        raise InputError(
            f"{path} has the entry ({rows[k]:.0f}, {columns[k]:.0f}), but {listing} lists {n:,} "
            "rows; is that cut short, or of another job?"
        )
    rows = rows.astype(np.int32) - 1
    columns = columns.astype(np.int32) - 1
    absent = np.setdiff1d(np.arange(n), rows[rows == columns])  # even a zero there is written
    if len(absent):
        raise InputError(
            f"{path} is cut short after line {len(values):,}: it has no diagonal entry for "
            f"{labelled.spelt(labels[absent[0]])}, row {absent[0] + 1} of {listing}"
        )
    return labelled.mirrored(sp.csr_matrix((values, (rows, columns)), (n, n)))


def _with_capacity(conduction: Labelled, cards: list[Card]) -> Labelled:
    """A transient step writes K + C/Δt, so K needs C and the step's first increment Δt."""
    step = next(filter(_exports_heat, cards), None)
    if step and "steadystate" in step.parameters:
        return conduction
    capacity = _beside(conduction.path, ".sph")
    if capacity is None and step:
        raise InputError(
            f"{conduction.path} is of a transient step, and needs the .sph file beside it"
        )
    if capacity is None:
        return conduction
    increment = _first_increment(step, cards) if step else None
    return replace(conduction, capacity=read(capacity).matrix, increment=increment)


def _exports_heat(card: Card) -> bool:
    return card.keyword == "heattransfer" and card.option("solver") == "matrixstorage"


def _first_increment(step: Card, cards: list[Card]) -> float | None:
    """The time increment that CalculiX starts a step with; None if the deck leaves it in doubt.

    That is the step's initial increment, shortened to end at the first time point of an output
    request. The smallest and the largest increment of the step play no part.
    """
    rows = step.rows()
    increment, period, *_ = [*step.numbers(rows[0]), 0.0] if rows else [1.0, 1.0]
    if not 0 < increment <= period:
        return None
    time_point = _first_time_point(step, cards)
    return None if time_point is None else min(increment, time_point)


def _first_time_point(step: Card, cards: list[Card]) -> float | None:
    """The first time in a step at which output is asked for: infinite without one, None in doubt.

    A request stays in force in later steps. What becomes of several different ones, and the time
    at which a later step starts, depend on more than this reader follows.
    """
    start = cards.index(step)
    ends = (k for k in range(start, len(cards)) if cards[k].keyword == "endstep")
    so_far = cards[: next(ends, len(cards))]
    requests = [card for card in so_far if card.keyword.endswith(_OUTPUT_REQUESTS)]
    names = {card.option("timepoints") for card in requests} - {""}
    if not names:
        return math.inf
    if len(names) > 1 or any(card.option("frequency") for card in requests):
        return None
    definitions = [x for x in cards if x.keyword == "timepoints" and x.option("name") in names]
    if len(definitions) != 1:
        return None
    follows_a_step = any(card.keyword == "endstep" for card in cards[:start])
    if follows_a_step and definitions[0].option("time") == "totaltime":
        return None
    return min((t for t in _time_points(definitions[0]) if t > 0), default=math.inf)


def _time_points(card: Card) -> list[float]:
    """All of them; of a generated series only the first two."""
    rows = [card.numbers(row) for row in card.rows()]
    if "generate" not in card.parameters:
        return [t for row in rows for t in row]
    if any(len(row) != 3 for row in rows):
        raise card.refusal("GENERATE takes a first time, a last time and a spacing")
    return [t for first, last, spacing in rows for t in (first, min(first + spacing, last))]
