"""The failures that tbmor explains in one message, each with its exit status.

In parallel code these are raised by all ranks together; any other exception is a bug.
"""

import difflib
from collections.abc import Iterable

from tbmor.flags import for_caller

TOLERANCE_MISSED = 3  # the exit status of a command that has done its work, but missed its aim


class TbmorError(Exception):
    """A failure whose message names its cause. In a collective call, all ranks raise it."""

    status = 1

    def __init__(self, message: str) -> None:
        super().__init__(for_caller(message))


class InputError(TbmorError, ValueError):
    """A model, file or setting cannot be used. This is a ``ValueError`` too."""

    status = 2


class SingularError(InputError):
    """K(s) is singular, to working precision, at a point where it must be inverted."""


class MemoryShortage(TbmorError):
    """A factorisation does not fit the ranks that share it."""

    def __init__(self, message: str, needed: float = 0.0) -> None:
        super().__init__(message)
        self.needed = needed  # bytes over the whole group, or 0 if unknown


class Stopped(TbmorError):
    """The run ended early on request, and can be resumed."""

    status = 75


class ReductionWarning(UserWarning):
    """A model lacks something that its user may expect of it.

    The causes are a missed tolerance, instability, lost interpolation conditions, an input outside
    the model's range, and a matrix in a file that is not used.
    """

    def __init__(self, message: str) -> None:
        super().__init__(for_caller(message))


def nearest_name(word: str, known: Iterable[str]) -> str:
    """The end of a message: the known name nearest to ``word``, if there is any."""
    spellings = {name.lower(): name for name in sorted(known)}
    nearest = difflib.get_close_matches(word.lower(), spellings, 1, 0.0)
    return f"; the nearest known one is {spellings[nearest[0]]!r}" if nearest else ""
