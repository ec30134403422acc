"""Changing several files together or not at all, whatever fails on the way."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from tbmor.errors import InputError, TbmorError
from tbmor.io.runs.termination import on_termination

# A file's bytes, or a function that writes them to a stream
Content = bytes | Callable[[BinaryIO], Any]


def write_files(
    files: Mapping[Path, Content], retired: Mapping[Path, Path | None] | None = None
) -> None:
    """Write all the files in full, flushed to disk, and only then give them their names.

    After an error, Ctrl-C or SIGTERM every file is as it was before. SIGKILL may interrupt the
    renaming, but all old files leave before a new one arrives, so the two are never mixed.
    This does not ask whose files it replaces; a ``Writer`` and an ``OutputFolder`` do.

    Parameters
    ----------
    files
        The content of each path. The last is written last and is the first to get its name, so
        a record that lists the others is there whenever one of them is.
    retired
        Files that leave in the same change, in this order: each to a new path, or for good
        if that is None.
    """
    change = _Change(files, retired or {})
    with on_termination(change.tidy_up):
        try:
            change.write_drafts()
            change.rename_all()
        finally:
            change.tidy_up()


class _Change:
    """The state of one call of :func:`write_files`, which tells how to undo it."""

    def __init__(self, files: Mapping[Path, Content], retired: Mapping[Path, Path | None]) -> None:
        self._files = files
        self._leaving = dict(retired)
        if len(files) > 1 or retired:  # one file alone replaces its predecessor in one step
            self._leaving |= {path: None for path in files if path not in retired}
        self._renames: list[tuple[Path, Path]] = []
        self._complete = False

    def write_drafts(self) -> None:
        for path, content in self._files.items():
            with writing(path), open(draft_of(path), "w+b") as stream:
                if isinstance(content, bytes):
                    stream.write(content)
                else:
                    content(stream)
                stream.flush()
                os.fsync(stream.fileno())

    def rename_all(self) -> None:
        for path, destination in self._leaving.items():
            if os.path.lexists(path):
                with writing(path):
                    self._rename(path, destination or _backup_of(path))
        for path in reversed(list(self._files)):
            with writing(path):
                self._rename(draft_of(path), path)
        self._complete = True
        for folder in {path.parent for path in self._files}:
            _sync(folder)

    def _rename(self, old: Path, new: Path) -> None:
        new.parent.mkdir(exist_ok=True)
        if self._leaving:
            self._renames.append((old, new))  # first, since a signal may come between the two
        os.replace(old, new)

    def tidy_up(self) -> None:
        """Undo an incomplete change, and remove the hidden files. It may be called repeatedly."""
        hidden = [draft_of(path) for path in self._files]
        if self._complete:
            hidden += [_backup_of(path) for path in self._leaving]
        else:
            self._undo()
        for path in hidden:
            with suppress(OSError):
                path.unlink()

    def _undo(self) -> None:
        while self._renames:
            old, new = self._renames[-1]
            if not os.path.lexists(old):
                with suppress(OSError):
                    os.replace(new, old)
            self._renames.pop()
        for destination in filter(None, self._leaving.values()):
            with suppress(OSError):  # only a folder that is empty again goes
                destination.parent.rmdir()


def _sync(folder: Path) -> None:
    """Put the new names on disk too, before the caller deletes what they replace."""
    with suppress(OSError):  # not every file system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def draft_of(path: Path) -> Path:
    """Where a file is written before it gets its name."""
    return path.parent / f".{path.name}.draft"


def _backup_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.replaced")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into one message."""
    try:
        yield
    except OSError as error:
        raise TbmorError(
            f"cannot write {path}: {error.strerror or error}; what was saved before is kept"
        ) from None


def require_writable(folder: Path, what: str = "output folder") -> None:
    """Create the folder if need be, and prove that it takes a file."""
    probe = folder / f".probe-{os.getpid()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            probe.write_bytes(b"\0")
        finally:
            with suppress(OSError):
                probe.unlink()
    except OSError as error:
        reason = "it is a file" if folder.is_file() else error.strerror
        raise InputError(f"cannot write to the {what} {folder}: {reason}") from None
