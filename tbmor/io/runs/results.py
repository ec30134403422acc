"""The files of a finished run, and the records that tell them from a user's own.

``report.json`` and ``validation.json`` are the records. Under ``files`` each lists what was
written with it, and a stamp of each file's content.
"""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.io.formats.hdf5 import open_file
from tbmor.io.formats.text import read_text

ROM = "rom.h5"
REPORT = "report.json"
BASES = "bases.h5"
HISTORY = "history.png"
VALIDATION = "validation.json"
WORST_INPUT = "worst-input.csv"
CHECKPOINTS = "checkpoints"

_RECORD_KEYS = {REPORT: {"source", "band", "fingerprint"}, VALIDATION: {"err_G1", "dominant_poles"}}
_STAMPED_BYTES = 2**20  # from a file's start; a basis may have gigabytes
# A record of tbmor 0.1 lists no files. It wrote each of these where the record has a result
# under the key beside it.
_IMPLIED_FILES = {
    HISTORY: "estimate",
    "G1.png": "err_G1",
    "G2.png": "err_G2",
    "time.png": "err_sim",
    "range.png": "err_range",
    "switching.png": "err_range",
    "worst.png": "err_range",
    WORST_INPUT: "err_range",
    "field.png": "err_field",
}


def encode_json(content: Any) -> bytes:
    """Strict JSON: a complex number is [re, im], and an infinite error the largest float."""
    return json.dumps(_plain(content), indent=1, allow_nan=False).encode() + b"\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else math.copysign(np.finfo(float).max, value)
    return value


def read_report(folder: Path) -> dict[str, Any]:
    """The report of the run in a folder that the user has named as one."""
    if not (folder / REPORT).is_file():
        raise InputError(f"{folder} holds no {REPORT}; name the output folder of a finished run")
    try:
        report = json.loads(read_text(folder / REPORT))
    except ValueError as error:
        raise InputError(f"{folder / REPORT} is damaged: {error}") from None
    if not isinstance(report, dict) or not _RECORD_KEYS[REPORT] <= report.keys():
        raise InputError(f"{folder / REPORT} is not the report of a tbmor run")
    return report


def find_record(folder: Path, name: str) -> dict[str, Any] | None:
    """The content of REPORT or VALIDATION; None if the folder has none that tbmor wrote."""
    try:
        record = json.loads((folder / name).read_bytes())
    except (OSError, ValueError, RecursionError):
        return None
    if isinstance(record, dict) and _RECORD_KEYS[name] <= record.keys():
        return record
    return None


def stamp(path: Path) -> str | None:
    """A checksum of the file's size and its first megabyte; None if it cannot be read."""
    try:
        with path.open("rb") as file:
            content = file.read(_STAMPED_BYTES) + str(path.stat().st_size).encode()
    except OSError:
        return None
    return hashlib.sha256(content).hexdigest()[:24]


def own_files(folder: Path, name: str) -> list[str]:
    """The files that were written with a record and are unchanged, and last the record itself."""
    record = find_record(folder, name)
    if record is None:
        return []
    listed = record.get("files")
    if not isinstance(listed, dict):
        return [*_implied_files(folder, name, record), name]
    present = [file for file in sorted(os.listdir(folder)) if listed.get(file)]
    return [*(file for file in present if stamp(folder / file) == listed[file]), name]


def _implied_files(folder: Path, name: str, record: Mapping[str, Any]) -> list[str]:
    files = [file for file, key in _IMPLIED_FILES.items() if record.get(key) is not None]
    if name == REPORT:
        files.append(ROM)
        with suppress(OSError, KeyError, AttributeError), open_file(folder / BASES) as bases:
            if bases["V"].shape == (record["model"]["n"], record["order"]):
                files.append(BASES)
    return [file for file in files if (folder / file).is_file()]


def is_part_of_a_run(path: Path) -> bool:
    """Whether this is a finished run's model, basis or report, which only change together."""
    path = Path(os.path.realpath(path))
    return path.name.lower() in (ROM, BASES, REPORT) and bool(find_record(path.parent, REPORT))


def origins(folder: Path) -> list[Path]:
    """The files that the run in this folder, if any, was made from.

    If the folder has moved, they may have stayed or moved with it, so both places are given.
    """
    report = find_record(folder, REPORT)
    if report is None:
        return []
    paths = [Path(name) for name in report.get("made_from") or _named_files(report["source"])]
    old_place = report.get("folder", folder)
    moved = []
    for path in paths:
        with suppress(ValueError):  # on Windows, no relative path leads to another drive
            moved.append(folder / os.path.relpath(os.path.realpath(path), old_place))
    return paths + moved


def _named_files(source: Mapping[str, Any]) -> list[Path]:
    """For a report of version 0.1: the model's file or files, its mesh, and what it maps."""
    files = []
    if source.get("file"):
        model = Path(source["file"])
        files += [model, *model.glob("*")]
    if source.get("heat"):
        files.append(Path(source["heat"]["mesh"]))
    for reference in source.get("map", {}).values():
        name = str(reference).removeprefix("-").removesuffix(".T").partition(":")[0]
        files.append(Path(source.get("folder", "."), name))
    return files
