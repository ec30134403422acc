"""The form of a summary."""

import re
import textwrap
from typing import NamedTuple

_WIDTH = 100  # characters of a line
_TIED = re.compile(r"(?<=[\d=]) | (?==)")  # spaces after a number, and around an equals sign
_NO_BREAK = "\N{NO-BREAK SPACE}"
_UNBROKEN = ("written", "next")  # rows with paths or commands, which a user copies


class Summary(NamedTuple):
    """A verdict with the rows under it.

    Attributes:
        verdict: The answer to the user's question, as a sentence.
        rows: What a newcomer can act on, by label.
        details: The rows that only ``--verbose`` shows.
    """

    verdict: str
    rows: dict[str, str]
    details: dict[str, str]

    def text(self, *, verbose: bool) -> str:
        """It starts with an empty line, which sets it off from the progress before it."""
        lines = ["", *_wrapped(self.verdict), *_table(self.rows)]
        if verbose:
            lines += ["Details:", *_table(self.details)]
        return "\n".join(lines)


def _table(rows: dict[str, str]) -> list[str]:
    """A line break in a row's text starts a new line under the same label."""
    width = max(map(len, rows), default=0) + len("  :  ")
    lines = []
    for label, text in rows.items():
        start = f"  {label}:".ljust(width)
        for paragraph in text.splitlines():
            lines += [start + paragraph] if label in _UNBROKEN else _wrapped(paragraph, start)
            start = " " * width
    return lines


def _wrapped(text: str, start: str = "") -> list[str]:
    """No line ends between a number and its unit."""
    lines = textwrap.wrap(
        _TIED.sub(_NO_BREAK, text),
        _WIDTH,
        initial_indent=start,
        subsequent_indent=" " * len(start),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace(_NO_BREAK, " ") for line in lines]
