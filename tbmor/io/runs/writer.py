"""The one way in which a command writes: it never replaces a file that the command depends on.

On rank 0, once the inputs have been read::

    session.writer.check(path)              # before the work, so that a refusal costs nothing
    session.writer.write({path: content})   # all of these files, or none

A path that the user has named may be replaced. Before writing to a path that the user has not
named, make sure that tbmor made any file that is there. For the files of ``run`` and ``validate``,
``OutputFolder`` does that, and asks the command's Writer for the inputs.
"""

import itertools
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from tbmor.errors import InputError
from tbmor.io.formats.text import recording_reads
from tbmor.io.runs import results
from tbmor.io.runs.atomic import Content, draft_of, require_writable, write_files


class Writer:
    """Writes files, and knows the inputs: the files that were read, or that a model came from."""

    def __init__(self) -> None:
        self.inputs: set[Path] = set()

    @contextmanager
    def watching_reads(self) -> Iterator[None]:
        """Count each file that is read within the block as an input."""
        with recording_reads(self.inputs):
            yield

    def protect(self, paths: Iterable[Path]) -> None:
        """Count these files as inputs, though they are not read."""
        self.inputs.update(path.absolute() for path in paths if os.path.isfile(path))

    def is_input(self, path: Path) -> bool:
        """Whether the path leads to an input, by whatever links or spelling."""
        return any(_same_file(path, other) for other in self.inputs)

    def check(self, *paths: Path) -> None:
        """Refuse paths that must not or cannot be written, and create their folders."""
        for path in paths:
            _refuse_special_file(path)
            self.refuse_input(path)
            if results.is_part_of_a_run(path):
                raise InputError(f"{path} is part of a finished run; name another file")
        places = [os.path.normcase(os.path.realpath(path)) for path in paths]
        for path, place in zip(paths, places, strict=True):
            if places.count(place) > 1:
                raise InputError(f"two results would both be written to {path}; name another file")
        for folder in {path.parent for path in paths}:
            require_writable(folder)

    def refuse_input(self, path: Path) -> None:
        """Refuse to write to a path that leads to an input."""
        if self.is_input(path) or self.is_input(draft_of(path)):
            raise InputError(
                f"writing {path} would overwrite a file that this command reads, or that its "
                "model came from; choose another name"
            )

    def write(
        self, files: Mapping[Path, Content], retired: Mapping[Path, Path | None] | None = None
    ) -> None:
        """Check the paths, and write the files together or not at all; see ``write_files``."""
        self.check(*files)
        write_files(files, retired)


def numbered_path(path: Path, free: Collection[Path] = ()) -> Path:
    """The first of ``name-1.ext``, ``name-2.ext``, … that does not exist, or is among the paths
    that are about to become ``free``.
    """
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
    return next(other for other in numbered if other in free or not os.path.lexists(other))


def _same_file(path: Path, other: Path) -> bool:
    try:  # realpath also sees through new/../file, where the folder new is yet to be made
        return os.path.samefile(os.path.realpath(path), other)
    except OSError:
        return False


def _refuse_special_file(path: Path) -> None:
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder; name a file")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is a device or a pipe; name a file")
