"""Reading text as people save it. Every text format is decoded here and nowhere else."""

import gzip
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import chardet

from tbmor.errors import InputError

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


_files_read: ContextVar[set[Path] | None] = ContextVar("files_read", default=None)


@contextmanager
def recording_reads(files: set[Path]) -> Iterator[None]:
    """Within the block, add each file that is read to ``files``, by its absolute path."""
    token = _files_read.set(files)
    try:
        yield
    finally:
        _files_read.reset(token)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Wrap the reading of any file: it is recorded as an input, which no command replaces, and
    the system's refusal becomes one message.
    """
    files = _files_read.get()
    if files is not None and os.path.isfile(path):
        files.add(path.absolute())
    with _explaining_refusals(path):
        yield


@contextmanager
def _explaining_refusals(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', 0) or error}") from None
    except MemoryError:
        raise InputError(f"{path} holds, or claims to hold, more than fits in memory") from None


def peek(path: Path, count: int) -> bytes:
    """The first ``count`` bytes, unpacked if the file is gzip. It does not count as an input."""
    with _explaining_refusals(path), open(path, "rb") as raw:
        stream: Any = gzip.open(raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw  # noqa: SIM115
        return stream.read(count)


def read_bytes(path: Path) -> bytes:
    """The whole file, unpacked if it is gzip."""
    with reading(path):
        return peek(path, -1)


def decode(data: bytes) -> str:
    """Text with plain line ends. Numbers and keywords survive in any other code page too."""
    encoding = chardet.detect(data, include_encodings=_ENCODINGS)["encoding"]
    text = data.decode(encoding or "utf-8", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a\0")


def read_text(path: Path) -> str:
    with reading(path):
        return decode(read_bytes(path))
