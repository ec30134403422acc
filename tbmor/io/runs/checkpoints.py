"""Checkpoints: the columns of each finished point, readable on any number of ranks.

``<folder>/<identity>/`` holds, for each point, one ``.npy`` file from each rank that solved it,
and a ``.json`` record that is written last. The identity covers the model and the settings, and
the record's checksum covers the columns, so nothing foreign or damaged is ever used.
"""

import hashlib
import json
import re
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tbmor.engines.digest import block_digest
from tbmor.engines.engine import Engine
from tbmor.engines.operator import zero_block
from tbmor.engines.team import Team, meet, overlap
from tbmor.io.runs.atomic import write_files, writing
from tbmor.systems.matrices import Array

VERSION = 1
_IDENTITY = re.compile("[0-9a-f]{24}")


class Checkpoints:
    """The store of one ``model``, by its fingerprint, and one set of settings. Collective."""

    def __init__(self, folder: Path, engine: Engine, settings: Any, model: str) -> None:
        self._root, self._team, self._monitor = folder, engine.team, engine.monitor
        identity = json.dumps([VERSION, model, settings], sort_keys=True)
        self.folder = folder / _digest(identity)
        if self._team.first(self._open):
            self._monitor.note(
                f"{folder} holds checkpoints of another model or other settings; "
                "they are not used, and go when this run is complete"
            )

    def _open(self) -> bool:
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            return any(any(run.glob("*.json")) for run in self._runs() if run != self.folder)

    def _runs(self) -> list[Path]:
        return [path for path in self._root.iterdir() if _IDENTITY.fullmatch(path.name)]

    def save(self, key: str, team: Team, rows: range, block: Array) -> None:
        """Save a block of which each rank of ``team`` holds ``rows``."""

        def content(stream: BinaryIO) -> None:
            # np.save would hide the reason for a failed write.
            header = {"descr": block.dtype.str, "fortran_order": True, "shape": block.shape}
            np.lib.format.write_array_header_1_0(stream, header)
            for column in block.T:
                stream.write(np.ascontiguousarray(column).data)

        team.together(lambda: write_files({self._part(key, rows): content} if rows else {}))
        record = {
            "parts": [
                part for part in team.allgather([rows.start, rows.stop]) if part[0] < part[1]
            ],
            "columns": block.shape[1],
            "complex": np.iscomplexobj(block),
            "checksum": block_digest(team, rows, block),
        }
        team.first(lambda: self._write_record(key, record))

    def load(self, key: str, team: Team, rows: range) -> Array | None:
        """This rank's rows of a saved block, or None if it is absent or damaged."""
        record = team.first(lambda: self._read_record(key))
        if record is None:
            return None
        dtype = complex if record["complex"] else float
        block = zero_block((len(rows), record["columns"]), dtype)
        for part in (range(*bounds) for bounds in record["parts"]):
            if meet(part, rows):
                with suppress(Exception):  # whatever the damage, the checksum will show it
                    stored = np.load(self._part(key, part), mmap_mode="r", allow_pickle=False)
                    block[overlap(rows, part)] = stored[overlap(part, rows)]
        if block_digest(team, rows, block) == record["checksum"]:
            return block
        self._damaged(key)
        return None

    def settle(self, key: str, team: Team, choice: list[Any]) -> list[Any]:
        """Return the choice that an earlier run saved under ``key``; else save this one."""

        def settled() -> list[Any]:
            if (earlier := self._read_record(key)) is None:
                self._write_record(key, choice)
            return choice if earlier is None else earlier

        return team.first(settled)

    def remove(self) -> None:
        """Remove the checkpoints in the folder, once the results are safe."""
        if self._team.rank == 0:
            with suppress(OSError):
                for run in self._runs():
                    shutil.rmtree(run, ignore_errors=True)
                self._root.rmdir()

    def _part(self, key: str, rows: range) -> Path:
        return self.folder / f"{key}.rows-{rows.start}-{rows.stop}.npy"

    def _write_record(self, key: str, content: Any) -> None:
        text = json.dumps({"content": content, "seal": self._seal(key, content)})
        write_files({self.folder / f"{key}.json": text.encode()})

    def _read_record(self, key: str) -> Any:
        try:
            record = json.loads((self.folder / f"{key}.json").read_bytes())
            if record["seal"] == self._seal(key, record["content"]):
                return record["content"]
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError):
            pass
        self._damaged(key)
        return None

    def _seal(self, key: str, content: Any) -> str:
        return _digest(json.dumps([self.folder.name, key, content]))

    def _damaged(self, key: str) -> None:
        self._monitor.note(f"the checkpoint {key} is damaged, and is computed again")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]
