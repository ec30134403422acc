"""From a file, a folder or a common stem to named variables. Formats are known by content."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tbmor.errors import InputError
from tbmor.io.formats import matlab, matrix_market, notes, numpy_files, petsc_binary
from tbmor.io.formats.finite_elements import (
    abaqus,
    ansys_full,
    calculix,
    harwell_boeing,
    nastran,
    substructure,
)
from tbmor.io.formats.text import decode, peek, read_text, reading

HDF5 = "HDF5"
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_HEAD = 1 << 16  # bytes that tell the format; comments may come before a first DMIG
_EXPORTS = ("Abaqus", "CalculiX", "DMIG", "OP4", "ANSYS full", "Harwell-Boeing", "substructure")
_PLAIN_SUFFIXES = re.compile(r"(\.(gz|mtx|mm|dat|bin|petsc|npz|npy|txt|mat))+$", re.IGNORECASE)
_MATRIX_NAME = re.compile(r"(^|[._-])([abcdekmn]|ad|bu|[cn][pv]|tau)_?\d*$", re.IGNORECASE)

Variables = dict[str, Any]


@dataclass
class Contents:
    """Arrays, sparse matrices, lists for cell arrays, labelled matrices, and None for the rest."""

    format: str
    variables: Variables
    skipped: list[str] = field(default_factory=list)  # files that hold no matrix
    notes: dict[str, Any] = field(default_factory=dict)  # that tbmor wrote with the matrices


def sniff(path: Path) -> str | None:
    """The file's format, or None."""
    head = peek(path, _HEAD)
    if head[512:520] == _HDF5_MAGIC and head.startswith(b"MATLAB"):
        return "MATLAB v7.3"
    if any(head[at : at + 8] == _HDF5_MAGIC for at in (0, 512, 1024, 2048)):
        return HDF5
    if head[126:128] in (b"IM", b"MI") and 0 not in head[:4]:
        return "MATLAB"
    if head.startswith((b"PK\x03\x04", b"\x93NUMPY")):
        return "NumPy"
    if head.startswith(petsc_binary.MAGICS):
        return "PETSc binary"
    decoded = decode(head)
    text = decoded.lstrip().lower()
    if re.match(r"%+\s*matrixmarket", text):
        return "Matrix Market"
    if text.startswith(("# created by octave", "# name:", "octave-1-")):
        raise InputError(
            f"{path} is in Octave's own format, not MATLAB's; in Octave, write it with save -v7"
        )
    for name, recognised in (
        ("ANSYS full", ansys_full.recognises(head)),
        ("OP4", nastran.recognises_op4(head, text)),
        ("CalculiX", calculix.recognises(path, text)),
        ("Harwell-Boeing", harwell_boeing.recognises(decoded)),
        ("substructure", substructure.recognises(text)),
        ("Abaqus", abaqus.recognises(text) and path.suffix.lower() != ".csv"),
        ("DMIG", nastran.recognises_dmig(text)),
    ):
        if recognised:
            return name
    return "MATLAB" if path.suffix.lower() == ".mat" and 0 in head[:4] else None  # version 4


def read_file(path: Path, lazily: bool = False) -> Contents:
    """One file's variables. A lone matrix has the name ``""``.

    ``lazily`` leaves large matrices unread, where the format allows it.
    """
    with reading(path):  # also for the formats that another library opens
        return _read_file(path, lazily)


def _read_file(path: Path, lazily: bool) -> Contents:
    kind = sniff(path)
    if kind == "MATLAB":
        return _read_matlab(path)
    if kind in _LAZY_READERS:
        return Contents(kind, _LAZY_READERS[kind](path, lazily))
    if kind in _READERS:
        return Contents(kind, _READERS[kind](path))
    if kind == HDF5:
        raise InputError(
            f"{path} is an HDF5 file, but neither MATLAB v7.3 nor a tbmor model, whose root has "
            'the attribute format = "tbmor-model"'
        )
    raise InputError(
        f"{path} is {'in no known format' if path.stat().st_size else 'empty'}; tbmor reads its "
        "own HDF5, MATLAB, Matrix Market, PETSc binary and NumPy files, and the matrices that "
        "Abaqus, ANSYS, CalculiX and Nastran export"
    )


def _read_matlab(path: Path) -> Contents:
    """With the notes that tbmor writes beside the matrices."""
    variables = matlab.read(path)
    if isinstance(variables.get(notes.STRUCT), dict):
        about = variables.pop(notes.STRUCT)
        return Contents("MATLAB", variables, notes=about)
    return Contents("MATLAB", variables)


def _read_petsc(path: Path, lazily: bool) -> Variables:
    objects = petsc_binary.read(path, lazily)
    if len(objects) == 1:
        return {"": objects[0]}
    return {f"object{i}": value for i, value in enumerate(objects, 1)}


# By the formats that ``sniff`` names. A lone matrix has no name.
_READERS: dict[str, Callable[[Path], Variables]] = {
    "NumPy": numpy_files.read,
    "Matrix Market": lambda path: {"": matrix_market.read(path)},
    "Abaqus": lambda path: {"": abaqus.read(path)},
    "CalculiX": lambda path: {"": calculix.read(path)},
    "Harwell-Boeing": harwell_boeing.read,
    "ANSYS full": ansys_full.read,
    "substructure": substructure.read,
    "DMIG": nastran.read_dmig,
    "OP4": nastran.read_op4,
}
_LAZY_READERS: dict[str, Callable[[Path, bool], Variables]] = {
    "MATLAB v7.3": matlab.read_hdf5,
    "PETSc binary": _read_petsc,
}


def read_contents(path: Path, lazily: bool = False) -> Contents:
    """The variables of a file, or of a set: a folder, a common stem, or one of its files."""
    with reading(path):
        if path.is_dir():
            return _read_set(path, "", lazily)
        if not path.exists():
            return _read_set(path.parent, path.name, lazily, missing=path)
        kind = sniff(path)
        if kind in ("Abaqus", "CalculiX"):
            files = (abaqus if kind == "Abaqus" else calculix).companions(path)
            if files != [path] or not _MATRIX_NAME.search(_bare(path)):
                return _read_files(files or [path], files or [path], lazily)
        elif kind not in ("Matrix Market", "Harwell-Boeing"):
            contents = read_file(path, lazily)
            if "" not in contents.variables:
                return contents
        stem = _MATRIX_NAME.sub("", _bare(path))  # a name that is all stem stands for its folder
        return _read_set(path.parent, stem if _stemmed(stem).match(path.name) else "", lazily)


def _bare(path: Path) -> str:
    return _PLAIN_SUFFIXES.sub("", path.name)


def _stemmed(stem: str) -> re.Pattern[str]:
    return re.compile(re.escape(stem.rstrip("._-")) + r"[._-]" if stem else r"[^.]")


def _read_set(folder: Path, stem: str, lazily: bool, missing: Path | None = None) -> Contents:
    """A matrix for each file that starts with the stem, named by the rest of its file's name."""
    pattern = _stemmed(stem)
    files = sorted(p for p in folder.iterdir() if p.is_file() and pattern.match(p.name))
    kinds = {path: sniff(path) for path in files if path.suffix != ".info"}
    known = [path for path, kind in kinds.items() if kind not in (None, HDF5)]
    if any(kinds[path] not in _EXPORTS for path in known):  # a stray table may look like an export
        known = [x for x in known if kinds[x] not in _EXPORTS or _MATRIX_NAME.search(_bare(x))]
    known = [path for path in known if calculix.holds_matrix(path)]
    if not known:
        raise InputError(
            f"{missing} does not exist" if missing else f"{folder} holds no matrix file"
        )
    contents = _read_files([path for path in files if path.name != notes.FILE], known, lazily)
    if not stem and (folder / notes.FILE).is_file():
        try:
            contents.notes = dict(json.loads(read_text(folder / notes.FILE)))
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"{folder / notes.FILE} is damaged: {error}") from None
    return contents


def _read_files(files: list[Path], known: list[Path], lazily: bool) -> Contents:
    """Those that are ``known`` to hold matrices. A matrix is named by what sets its file apart."""
    common = os.path.commonprefix([_bare(path) for path in known])
    start = max(common.rfind(separator) for separator in "._-") + 1
    if len(known) == 1 and sniff(known[0]) in _EXPORTS:
        start = 0
    elif all(_MATRIX_NAME.match(_bare(path)[len(common) :]) for path in known):
        start = len(common)  # a stem without a separator
    contents = Contents("", {})
    formats = set()
    for path in files:
        name = _bare(path)[start:]
        if path not in known:
            stemmed = _bare(path)[:start] == common[:start] and path.suffix != ".m"
            if stemmed and _MATRIX_NAME.match(name):
                read_file(path)  # named like a matrix, so its message is due
            contents.skipped.append(path.name)
            continue
        file = read_file(path, lazily)
        formats.add(file.format)
        for inner, value in file.variables.items():
            key = f"{name}.{inner}" if inner and name else name or inner
            if key in contents.variables:
                raise InputError(f"{path.parent} holds two files for {key}; one is {path.name}")
            contents.variables[key] = value
    contents.format = f"{' and '.join(sorted(formats))} set"
    return contents
