"""The output folder of a run."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from tbmor.engines.team import Team, share
from tbmor.errors import InputError, TbmorError
from tbmor.io.formats.text import read_text
from tbmor.io.runs.atomic import Content, require_writable, write_files
from tbmor.io.runs.lock import Lock
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import Mesh

ROM, REPORT, BASES, HISTORY = "rom.h5", "report.json", "bases.h5", "history.png"
VALIDATION, CHECKPOINTS = "validation.json", "checkpoints"
WORST_INPUT = "worst-input.csv"
_PLOTS = ("G1.png", "G2.png", "time.png", "range.png", "switching.png", "worst.png", "field.png")
VALIDATION_FILES = (VALIDATION, WORST_INPUT, *_PLOTS)
_LOCK = ".lock"


class OutputFolder:
    """A writable folder that no other run is using. Only rank 0 touches it. Collective."""

    def __init__(self, path: Path, team: Team) -> None:
        self.path = path
        self._lock: Lock | None = None
        team.first(self._claim)

    def _claim(self) -> None:
        require_writable(self.path)
        for name in (ROM, REPORT):
            if (self.path / name).is_dir():
                raise InputError(f"cannot write {self.path / name}: it is a folder")
        self._lock = Lock(self.path / _LOCK)

    def replace(self, files: Mapping[str, Content], outdated: tuple[str, ...]) -> None:
        """On rank 0: put the files in place, then remove the ``outdated`` ones not among them."""
        write_files({self.path / name: content for name, content in files.items()})
        for name in set(outdated) - set(files):
            with suppress(OSError):
                (self.path / name).unlink()

    def write_bases(
        self,
        team: Team,
        bases: Mapping[str, Array],
        n: int,
        field: bool = False,
        mesh: Mesh | None = None,
    ) -> None:
        """Write spread bases through rank 0, one rank's rows at a time, so serial h5py will do.
        ``field`` says that they were made for one.
        """
        expected = [(name, rank) for name in bases for rank in range(1, team.size)]

        def content(stream: BinaryIO) -> None:
            with h5py.File(stream, "w") as file:
                file.attrs["field"] = int(field)
                for name, values in ({"points": mesh.points} | mesh.cells).items() if mesh else ():
                    file[f"mesh/{name}"] = values
                for name, own in bases.items():
                    file.create_dataset(name, (n, own.shape[1]), own.dtype)[: len(own)] = own
                while expected:
                    name, rank = expected.pop(0)
                    (block,), rows = team.exchange({}, [rank]), share(n, rank, team.size)
                    file[name][rows.start : rows.stop] = block

        def write() -> None:
            if team.rank:
                for block in bases.values():
                    team.exchange({0: block}, [])
                return
            try:
                self.replace({BASES: content}, ())
            except TbmorError:
                team.exchange({}, [rank for _, rank in expected])  # let the senders go on
                raise

        team.together(write)

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()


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
    if not (folder / REPORT).is_file():
        raise InputError(f"{folder} holds no {REPORT}; name the output folder of a finished run")
    try:
        report = json.loads(read_text(folder / REPORT))
    except ValueError as error:
        raise InputError(f"{folder / REPORT} is damaged: {error}") from None
    if not isinstance(report, dict) or not {"source", "band", "fingerprint"} <= report.keys():
        raise InputError(f"{folder / REPORT} is not the report of a tbmor run")
    return report
