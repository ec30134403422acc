"""CalculiX's ``SOLVER=MATRIXSTORAGE``: upper triangles, and a list of the free directions."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements import labelled
from tbmor.io.formats.finite_elements.labelled import Labelled
from tbmor.io.formats.numerals import read_rows, refuse_cut_number
from tbmor.io.formats.text import plain_numbers, read_text

# Of a frequency step, and of a heat transfer step
_KINDS = {
    ".sti": labelled.STIFFNESS,
    ".mas": labelled.MASS,
    ".con": labelled.STIFFNESS,
    ".sph": labelled.DAMPING,
}
_LABELS = ".dof"
_STEP = re.compile(r"^(\*heattransfer,.*matrixstorage.*)\n(.*)", re.MULTILINE)
_QUADRATIC = re.compile(r"^\*element,.*type=(b32|t3d3|s[68]|m3d[68]|cp|cax)", re.MULTILINE)
_INCLUDES = 5  # within each other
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
    return [x for suffix in _KINDS if (x := _beside(path, suffix))]


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _beside(path: Path, suffix: str) -> Path | None:
    stem = path.name[: path.name.lower().rindex(_suffix(path))]
    names = (stem + x + end for x in (suffix, suffix.upper()) for end in ("", ".gz"))
    return next((x for name in names if (x := path.with_name(name)).is_file()), None)


def read(path: Path) -> Labelled:
    if not holds_matrix(path):
        raise InputError(f"{path} lists nodes and directions; the matrices are .sti and .mas")
    if (listing := _beside(path, _LABELS)) is None:
        raise InputError(f"{path} needs the {_LABELS} file that CalculiX wrote beside it")
    text = read_text(listing).replace(".", " ")
    labels = labelled.labels_of(listing, *read_rows(listing, text, 0, len(text), 2, comment="*").T)
    text, n, deck = read_text(path), len(labels), _deck(_beside(path, ".inp"))
    if expanded := len(np.unique(labels)) < n:
        if not deck or _QUADRATIC.search(deck):
            raise InputError(
                f"{listing} lists a node and direction more than once, as CalculiX does for beams "
                "and shells; those must be linear, and their deck must lie beside the export"
            )
        labels = labelled.copies_apart(labels)
    refuse_cut_number(path, text)
    i, j, values = read_rows(path, text, 0, len(text), 3, comment="*").T
    del text
    if not (good := (np.minimum(i, j) >= 1) & (np.maximum(i, j) <= n)).all():
        k = np.argmin(good)
        raise InputError(
            f"{path} has the entry ({i[k]:.0f}, {j[k]:.0f}), but {listing} lists {n:,} rows; "
            "is that cut short, or of another job?"
        )
    i, j = i.astype(np.int32) - 1, j.astype(np.int32) - 1
    if len(absent := np.setdiff1d(np.arange(n), i[i == j])):  # even a zero there is written
        raise InputError(
            f"{path} is cut short after line {len(values):,}: it has no diagonal entry for "
            f"{labelled.spelt(labels[absent[0]])}, row {absent[0] + 1} of {listing}"
        )
    matrix = labelled.mirrored(sp.csr_matrix((values, (i, j)), (n, n)))
    found = Labelled(path, matrix, labels, _KINDS[_suffix(path)], expanded=expanded)
    if _suffix(path) == ".sti" and re.search(r"^\*transform", deck, re.MULTILINE):
        return replace(found, remark=_GLOBAL)
    step, capacity = _STEP.search(deck), _beside(path, ".sph")
    if _suffix(path) != ".con" or (step and "steadystate" in step[1]):
        return found
    if capacity is None:
        if step:
            raise InputError(f"{path} is of a transient step, and needs the .sph file beside it")
        return found
    return replace(found, capacity=read(capacity).matrix, increment=step and _increment(step[2]))


def _deck(path: Path | None, depth: int = 0) -> str:
    """In lower case, with what it includes, and without blanks, comments and empty lines."""
    if path is None or not path.is_file() or depth > _INCLUDES:
        return ""
    lines = []
    for line in read_text(path).split("\n"):
        if included := re.match(r"\s*\*include\s*,\s*input\s*=(.*)", line, re.IGNORECASE):
            lines.append(_deck(path.parent / included[1].strip(' \t"\0'), depth + 1))
        elif line.strip() and not line.lstrip().startswith("**"):
            lines.append("".join(line.lower().split()))
    return "\n".join([*filter(None, lines), ""]).removesuffix("\n" * bool(depth))


def _increment(line: str) -> float | None:
    """The first one of a step, and at most its period. Both are 1 unless the line says."""
    fields = [*([] if line.startswith("*") else line.split(",")), "", ""][:2]
    try:
        return min(float(plain_numbers(x) or 1) or 1.0 for x in fields)
    except ValueError:
        return None
