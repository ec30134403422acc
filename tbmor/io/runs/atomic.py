"""Writing files so that a crash or a full disk never leaves half of one."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from tbmor.errors import InputError, TbmorError

Content = bytes | Callable[[BinaryIO], Any]


def write_files(files: Mapping[Path, Content]) -> None:
    """Write all the files in full, flushed to disk, and only then give them their names."""
    try:
        for path, content in files.items():
            with writing(path), open(draft_of(path), "w+b") as stream:
                if isinstance(content, bytes):
                    stream.write(content)
                else:
                    content(stream)
                stream.flush()
                os.fsync(stream.fileno())
        for path in files:
            with writing(path):
                os.replace(draft_of(path), path)
        for folder in {path.parent for path in files}:
            _sync(folder)
    finally:
        for path in files:
            with suppress(OSError):
                draft_of(path).unlink()


def _sync(folder: Path) -> None:
    """Put the new names on disk too, before the caller deletes what they replace."""
    with suppress(OSError):  # not every file system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.draft")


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
