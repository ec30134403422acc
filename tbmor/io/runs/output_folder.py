"""The output folder of a run, which may also hold its user's own files."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from tbmor.engines.monitor import Monitor
from tbmor.errors import InputError
from tbmor.io.runs import results
from tbmor.io.runs.atomic import Content, draft_of, require_writable, write_files
from tbmor.io.runs.lock import Lock
from tbmor.io.runs.results import BASES, REPORT, ROM, VALIDATION
from tbmor.io.runs.termination import on_termination
from tbmor.io.runs.writer import Writer, numbered_path

_LOCK = ".tbmor-lock"
_EARLIER = "earlier"  # earlier-1, earlier-2, … receive the results of other models
_FIXED_NAMES = (ROM, BASES, REPORT, VALIDATION)  # other commands look for these
_WHERE_IT_WAS = ("file", "folder")  # keys of a report's source that do not change the model


class OutputFolder:
    """A writable folder that no other run is using. Only rank 0 may call its methods.

    It replaces or removes only what its records list, and never an input of the ``writer``.
    """

    def __init__(self, path: Path, writer: Writer, monitor: Monitor) -> None:
        self.path = path
        self._writer = writer
        self._monitor = monitor
        self._lock: Lock | None = None

    def claim(self) -> None:
        require_writable(self.path)
        self._lock = Lock(self.path / _LOCK)

    def release(self) -> None:
        """Any rank may call this."""
        if self._lock is not None:
            self._lock.release()

    def check(self, names: Sequence[str]) -> None:
        """Refuse, before the work, if one of these names is taken by a file that must stay."""
        own = self._files_of_run()
        for name in names:
            path = self.path / name
            self._writer.refuse_input(path)
            if path.is_dir():
                raise InputError(f"cannot write {path}: it is a folder")
            if os.path.lexists(path) and name not in own:
                raise InputError(
                    f"{path} is in the way, and belongs to no finished run in that folder; "
                    "move it, or choose another output folder"
                )

    def write_run(self, files: Mapping[str, Content], report: Mapping[str, Any]) -> None:
        """Replace the earlier run and its validation. That of another model is moved aside."""
        origin = {
            "made_from": sorted(map(str, self._writer.inputs)),
            "folder": os.path.realpath(self.path),
        }
        earlier = results.find_record(self.path, REPORT)
        aside = None
        if earlier is not None and not self._is_repeated(earlier, report):
            aside = numbered_path(self.path / _EARLIER)
        self._replace(self._files_of_run(), files, REPORT, {**report, **origin}, aside)
        if aside is not None:
            self._monitor.note(f"the earlier result, of another model, was moved to {aside}")

    def write_validation(
        self, files: Mapping[str, Content], record: Mapping[str, Any]
    ) -> list[str]:
        """Replace the earlier validation, and return the names that were written."""
        return self._replace(results.own_files(self.path, VALIDATION), files, VALIDATION, record)

    def _files_of_run(self) -> list[str]:
        """The files of the earlier validation, and then those of the earlier run.

        ROM counts even if it has been changed, since it cannot stay; the run is then moved aside.
        """
        of_run = results.own_files(self.path, REPORT)
        if of_run and ROM not in of_run and (self.path / ROM).is_file():
            of_run.insert(0, ROM)
        return results.own_files(self.path, VALIDATION) + of_run

    def _is_repeated(self, earlier: Mapping[str, Any], report: Mapping[str, Any]) -> bool:
        """Whether the earlier run is of the same model, and its reduced model is still its own."""
        if earlier["fingerprint"] != report["fingerprint"]:
            return False
        if (self.path / ROM).exists() and ROM not in results.own_files(self.path, REPORT):
            return False
        # Equal matrices may still have other laws or names, which only the source shows.
        return all(
            results.encode_json(value) == results.encode_json(report["source"].get(key))
            for key, value in earlier["source"].items()
            if key not in _WHERE_IT_WAS
        )

    def _replace(
        self,
        old_names: Sequence[str],
        files: Mapping[str, Content],
        record_name: str,
        record: Mapping[str, Any],
        aside: Path | None = None,
    ) -> list[str]:
        """Retire the old files, for good or to the folder ``aside``, and write the new ones with
        their record. Return the names that were written.
        """
        self.check([name for name in (*files, record_name) if name in _FIXED_NAMES])
        staying = [name for name in old_names if self._writer.is_input(self.path / name)]
        leaving = [name for name in old_names if name not in staying]
        contents = {self._place_for(name, leaving): content for name, content in files.items()}

        def write_record(stream: BinaryIO) -> None:
            stamps = {name: results.stamp(self.path / name) for name in staying}
            stamps |= {path.name: results.stamp(draft_of(path)) for path in contents}
            stream.write(results.encode_json({**record, "files": stamps}))

        retired = {self.path / name: aside / name if aside else None for name in leaving}
        with on_termination(self.release):
            write_files(contents | {self.path / record_name: write_record}, retired)
        return [record_name, *(path.name for path in contents)]

    def _place_for(self, name: str, leaving: Sequence[str]) -> Path:
        """Where a new file goes: under a numbered name, if a file that stays has its own."""
        path = self.path / name
        if name in leaving or not os.path.lexists(path):
            return path
        other = numbered_path(path, free=[self.path / name for name in leaving])
        message = f"{path} is left as it is, and the new one is called {other.name}"
        if message not in self._monitor.warnings:
            self._monitor.warn(message)
        return other
