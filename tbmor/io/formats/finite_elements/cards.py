"""An Abaqus or CalculiX deck as a sequence of cards: keyword lines, each with its data lines."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from tbmor.errors import InputError
from tbmor.io.formats.text import read_text
from tbmor.spelling import plain_numbers

_BLANKS = " \t\u00a0"
_STARRED_LINE = re.compile(rf"\n[{_BLANKS}]*(\*.*)")
# A keyword line that ends with a comma goes on in the next line, if that starts with a parameter.
_CONTINUATION = re.compile(
    r"\n([ \t]*(?:[a-z][a-z ]*=|(?:generate|internal|unsorted)[ \t]*(?:,|$)).*)",
    re.IGNORECASE | re.MULTILINE,
)


class Passage(NamedTuple):
    """Lines of one file that follow each other, and the number of the first."""

    path: Path
    line: int
    text: str


@dataclass(eq=False)
class Card:
    """A keyword line and the data lines below it.

    Attributes:
        keyword: In lower case and without blanks, such as ``"heattransfer"``.
        parameters: Their names are spelt like the keyword. Their values are as in the deck, but
            without quotes, and empty for a parameter such as GENERATE.
        heading: The keyword line itself.
        passages: The data. Comments and included files cut it into several passages.
    """

    keyword: str
    parameters: dict[str, str]
    heading: Passage
    passages: list[Passage] = field(default_factory=list)

    def option(self, name: str) -> str:
        """The value of a parameter in lower case and without blanks; empty if it is not given."""
        return _compact(self.parameters.get(name, ""))

    def required(self, name: str) -> str:
        """The value of a parameter that must be given."""
        if not self.parameters.get(name):
            raise self.refusal(f"the parameter {name.upper()} is missing")
        return self.parameters[name]

    def rows(self) -> list[list[str]]:
        """The fields of each data line that is not empty."""
        lines = (line for passage in self.passages for line in passage.text.split("\n"))
        rows = (_fields(line) for line in lines)
        return [row for row in rows if any(row)]

    def numbers(self, row: list[str]) -> list[float]:
        """The fields of a row as numbers. An empty one is zero."""
        try:
            return [float(plain_numbers(text) or 0) for text in row]
        except ValueError:
            raise self.refusal(f"expected numbers, not {', '.join(row)[:60]!r}") from None

    def refusal(self, cause: str) -> InputError:
        """An error that says where this card is."""
        path, line, text = self.heading
        return InputError(f"{path}, line {line}, {text.partition(',')[0].strip()}: {cause}")


def read_cards(path: Path, *, skip_missing: bool = False) -> list[Card]:
    """The cards of a deck and of the files that it includes, in their order.

    Args:
        path: The deck.
        skip_missing: Whether to pass over an included file that does not exist.
    """
    cards: list[Card] = []
    for item in _items([path], skip_missing):
        if isinstance(item, Card):
            cards.append(item)
        elif cards:
            cards[-1].passages.append(item)
    return cards


def _items(chain: list[Path], skip_missing: bool) -> Iterator[Card | Passage]:
    """The keyword lines and data of the last file in a ``chain`` of included files."""
    for item in _items_of_file(chain[-1]):
        if not isinstance(item, Card) or "input" not in item.parameters:
            yield item
            continue
        if item.keyword not in ("include", "node", "element"):
            yield item  # other cards name files of another kind, such as a matrix
            continue
        if item.keyword != "include":
            yield item
        included = _included_file(item, chain)
        if included.is_file():
            yield from _items([*chain, included], skip_missing)
        elif not skip_missing:
            raise item.refusal(f"{included} does not exist")


def _included_file(card: Card, chain: list[Path]) -> Path:
    """Both programs look beside the main deck. Failing that, beside the including file."""
    name = card.required("input").replace("\\", "/").replace("\0", "")
    included = chain[0].parent / name
    if not included.is_file() and (chain[-1].parent / name).is_file():
        included = chain[-1].parent / name
    if included.resolve() in [path.resolve() for path in chain]:
        raise card.refusal(f"{included} includes itself")
    return included


def _items_of_file(path: Path) -> Iterator[Card | Passage]:
    text = "\n" + read_text(path)
    position = 0  # of the line end before what is still unread
    line = 1
    for starred in _STARRED_LINE.finditer(text):
        if starred.start() > position:
            yield Passage(path, line, text[position + 1 : starred.start()])
            line += text.count("\n", position, starred.start())
        heading = starred[1]
        position = starred.end()
        if not heading.startswith("**"):
            heading, position = _continued(heading, text, position)
            yield _card(Passage(path, line, heading))
        line += text.count("\n", starred.start(), position)
    yield Passage(path, line, text[position + 1 :])


def _continued(heading: str, text: str, end: int) -> tuple[str, int]:
    """A keyword line with its continuation lines, and where in the ``text`` those end."""
    while heading.rstrip().endswith(","):
        continuation = _CONTINUATION.match(text, end)
        if continuation is None:
            break
        heading += continuation[1]
        end = continuation.end()
    return heading, end


def _card(heading: Passage) -> Card:
    keyword, *assignments = re.findall(r'(?:"[^"]*"|[^,])+', heading.text)
    parameters = {}
    for assignment in assignments:
        name, _, value = assignment.partition("=")
        if name.strip():
            parameters[_compact(name)] = value.strip().replace('"', "")
    return Card(_compact(keyword).removeprefix("*"), parameters, heading)


def _fields(line: str) -> list[str]:
    """Without quotes, and without the empty field after a closing comma."""
    line = line.strip().rstrip(",")
    fields = next(csv.reader([line], skipinitialspace=True)) if '"' in line else line.split(",")
    return [text.strip().replace('"', "") for text in fields]


def _compact(text: str) -> str:
    return "".join(text.lower().split())
