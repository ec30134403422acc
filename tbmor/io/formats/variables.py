"""From a file, a folder or a common stem to named variables. Formats are known by content."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tbmor.errors import InputError
from tbmor.io.formats import matlab, matrix_market, numpy_files, petsc_binary
from tbmor.io.formats.text import decode, read_bytes, reading

HDF5 = "HDF5"
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_PLAIN_SUFFIXES = re.compile(r"(\.(gz|mtx|mm|dat|bin|petsc|npz|npy|txt|mat))+$", re.IGNORECASE)
_MATRIX_NAME = re.compile(r"(^|[._-])([abcdekmn]|ad|bu|[cn][pv]|tau)_?\d*$", re.IGNORECASE)


@dataclass
class Contents:
    """Arrays, sparse matrices, lists for cell arrays, and None for anything else."""

    format: str
    variables: dict[str, Any]
    skipped: list[str] = field(default_factory=list)  # files that hold no matrix


def sniff(path: Path) -> str | None:
    """The file's format, or None."""
    head = read_bytes(path, 4096)
    text = decode(head).lstrip().lower()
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
    if re.match(r"%+\s*matrixmarket", text):
        return "Matrix Market"
    if text.startswith(("# created by octave", "# name:", "octave-1-")):
        raise InputError(
            f"{path} is in Octave's own format, not MATLAB's; in Octave, write it with save -v7"
        )
    return "MATLAB" if path.suffix.lower() == ".mat" and 0 in head[:4] else None  # version 4


def read_file(path: Path) -> Contents:
    """One file's variables. A lone matrix has the name ``""``."""
    match kind := sniff(path):
        case "MATLAB":
            return Contents(kind, matlab.read(path))
        case "MATLAB v7.3":
            return Contents(kind, matlab.read_hdf5(path))
        case "NumPy":
            return Contents(kind, numpy_files.read(path))
        case "Matrix Market":
            return Contents(kind, {"": matrix_market.read(path)})
        case "PETSc binary":
            objects = petsc_binary.read(path)
            names = [f"object{i + 1}" for i in range(len(objects))] if len(objects) > 1 else [""]
            return Contents(kind, dict(zip(names, objects, strict=True)))
    if kind == HDF5:
        raise InputError(
            f"{path} is an HDF5 file, but neither MATLAB v7.3 nor a tbmor model, whose root has "
            'the attribute format = "tbmor-model"'
        )
    raise InputError(
        f"{path} is {'in no known format' if path.stat().st_size else 'empty'}; tbmor reads its "
        "own HDF5, MATLAB, Matrix Market, PETSc binary and NumPy files"
    )


def read_contents(path: Path) -> Contents:
    """The variables of a file, or of a set: a folder, a common stem, or one of its files."""
    with reading(path):
        if path.is_dir():
            return _read_set(path, "")
        if not path.exists():
            return _read_set(path.parent, path.name, missing=path)
        contents = read_file(path)
        if "" not in contents.variables:
            return contents
        return _read_set(path.parent, _MATRIX_NAME.sub("", _bare(path)))


def _bare(path: Path) -> str:
    return _PLAIN_SUFFIXES.sub("", path.name)


def _read_set(folder: Path, stem: str, missing: Path | None = None) -> Contents:
    """A matrix for each file that starts with the stem, named by the rest of its file's name."""
    pattern = re.compile(re.escape(stem.rstrip("._-")) + r"[._-]" if stem else r"[^.]")
    files = sorted(p for p in folder.iterdir() if p.is_file() and pattern.match(p.name))
    known = [path for path in files if path.suffix != ".info" and sniff(path) not in (None, HDF5)]
    if not known:
        raise InputError(
            f"{missing} does not exist" if missing else f"{folder} holds no matrix file"
        )
    common = os.path.commonprefix([_bare(path) for path in known])
    start = max(common.rfind(separator) for separator in "._-") + 1
    if all(_MATRIX_NAME.match(_bare(path)[len(common) :]) for path in known):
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
        file = read_file(path)
        formats.add(file.format)
        for inner, value in file.variables.items():
            key = f"{name}.{inner}" if inner and name else name or inner
            if key in contents.variables:
                raise InputError(f"{folder} holds two files for {key}; one is {path.name}")
            contents.variables[key] = value
    contents.format = f"{' and '.join(sorted(formats))} set"
    return contents
