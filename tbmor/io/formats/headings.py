"""Which column of an input table is the time, and which is each input, by their headings."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from tbmor.errors import InputError, nearest_name
from tbmor.systems.ports import Port

_TIME_WORDS = ("t", "time", "elapsed", "timestamp", "zeit", "temps", "tiempo", "tempo", "tijd")
_SPELLINGS_OF_TIME_UNITS = {
    1e-9: "ns",
    1e-6: "us μs",
    1e-3: "ms msec millis milliseconds",
    1.0: "s sec secs second seconds sek sekunden",
    60.0: "min mins minute minutes minuten",
    3600.0: "h hr hrs hour hours std stunden",
    86400.0: "d day days",
}
_SECONDS = {word: x for x, words in _SPELLINGS_OF_TIME_UNITS.items() for word in words.split()}
# name [unit], name (unit), name / unit, and name in unit
_WITH_UNIT = re.compile(r"(.*?)\s*(?:\[([^][]*)\]|\((.*)\)|/\s*(.+)|\sin\s+(.+))")
_NUMBERED = re.compile(r"u_?([0-9]{1,9})", re.IGNORECASE)
_NO_UNIT = ("", "-", "1", "t")  # the last as in u1(t)


class Columns(NamedTuple):
    """Places in a row, counted from 0."""

    time: int
    inputs: list[int]
    seconds: float = 1.0  # in one unit of the time's column


class Headings:
    """One row of headings, compared with a model's inputs.

    Parameters
    ----------
    texts
        The row's fields.
    m, ports
        The number of inputs, and their names and units if the model has any.
    units
        A row of units that stands below the headings.
    """

    def __init__(
        self, texts: Sequence[str], m: int, ports: Sequence[Port], units: Sequence[str] = ()
    ) -> None:
        self.texts = list(texts)
        self._ports = list(ports) or [Port(f"u{j + 1}") for j in range(m)]
        self._has_names = any(not _NUMBERED.fullmatch(port.name) for port in self._ports)
        self._headings = [self._parsed(text) for text in texts]
        for column, unit in enumerate(units[: len(texts)]):
            name, own_unit = self._headings[column]
            self._headings[column] = Port(name, own_unit or _without_brackets(unit))
        self._inputs: dict[int, int] = {}  # the input of each column that names one
        self._match_exactly()
        self._time = self._find_time()
        self._match_loosely()

    @property
    def recognised(self) -> int:
        """How many of the headings name the time or an input."""
        return len(self._inputs) + (0 if self._time is None else 1)

    @property
    def starts_with_time(self) -> bool:
        return self._time == 0

    def columns(self, numeric: Sequence[int]) -> Columns:
        """Go by the names and units, or refuse and name the heading that is in doubt.

        Inputs count by position only if names could not order them better: the model has one input
        or no names, there are just enough ``numeric`` columns, and no heading contradicts that.
        """
        self._refuse_repeats()
        named = {j: column for column, j in self._inputs.items()}
        time = self._time_column(numeric)
        if len(named) == len(self._ports):
            inputs = [named[j] for j in range(len(self._ports))]
        else:
            inputs = [column for column in numeric if column != time]
            if not self._may_go_by_position(inputs):
                raise self._missing_input(time, numeric)
        for column, port in zip(inputs, self._ports, strict=True):
            self._check_unit(column, port)
        return Columns(time, inputs, self._seconds(time))

    def _parsed(self, text: str) -> Port:
        """A name and a unit. An input's own name may look as if it had a unit."""
        text = text.strip()
        for port in self._ports:
            if text in (str(port), f"'{port}"):
                return port
            if text in (port.name, f"'{port.name}"):
                return Port(port.name)
        for port in self._ports:
            with_prefix = rf"{re.escape(port.name)}[_ ](\w?{re.escape(port.unit)})"  # as in P_mW
            suffix = re.fullmatch(with_prefix, text)
            if port.unit and suffix:
                return Port(port.name, suffix[1])
        match = _WITH_UNIT.fullmatch(text.removeprefix("'"))
        if match is None:
            return Port(text.removeprefix("'"))
        unit = next(filter(None, match.groups()[1:]), "").strip()
        return Port(match[1], "" if unit in _NO_UNIT else unit)

    def _match_exactly(self) -> None:
        """First, so that an input called T is not taken for the time."""
        names = {port.name: j for j, port in enumerate(self._ports)}
        for column, heading in enumerate(self._headings):
            if heading.name in names:
                self._inputs[column] = names[heading.name]

    def _find_time(self) -> int | None:
        found = [
            column
            for column, heading in enumerate(self._headings)
            if column not in self._inputs and _names_the_time(heading)
        ]
        # Beside another candidate, T is a temperature.
        return min(found, key=lambda column: self._headings[column].name == "T", default=None)

    def _match_loosely(self) -> None:
        """By the name in any letter case and without separators, or by a number, as in u2."""
        names = [_plain_name(port.name) for port in self._ports]
        numbers = [_NUMBERED.fullmatch(heading.name) for heading in self._headings]
        from_zero = any(match and int(match[1]) == 0 for match in numbers)
        if from_zero and not self._has_names:
            self._inputs.clear()  # then u1 is the second
        for column, (heading, number) in enumerate(zip(self._headings, numbers, strict=True)):
            if column in self._inputs or column == self._time:
                continue
            if number:
                j = int(number[1]) if from_zero else int(number[1]) - 1
                if j < len(names):
                    self._inputs[column] = j
            elif names.count(_plain_name(heading.name)) == 1:
                self._inputs[column] = names.index(_plain_name(heading.name))

    def _refuse_repeats(self) -> None:
        first_columns: dict[int, int] = {}
        for column, j in sorted(self._inputs.items()):
            first = first_columns.setdefault(j, column)
            if first != column:
                raise InputError(
                    f"the headings {self.texts[first]!r} and {self.texts[column]!r}, of columns "
                    f"{first + 1} and {column + 1}, both name the input {self._ports[j].name}"
                )

    def _time_column(self, numeric: Sequence[int]) -> int:
        """If no heading names the time, only a model without names takes the first column."""
        if self._time is not None:
            return self._time
        others = [column for column in numeric if column not in self._inputs]
        if others and not self._inputs and not self._has_names:
            return others[0]
        if len(others) == 1 and not self.texts[others[0]]:
            return others[0]  # an index, as pandas writes it
        column = f"if {self.texts[others[0]]!r} is the time, call it" if others else "add a column"
        raise InputError(f'no heading names the time; {column} "t", or with a unit as in "t [min]"')

    def _may_go_by_position(self, inputs: Sequence[int]) -> bool:
        if len(inputs) != len(self._ports):
            return False
        if self._has_names and len(inputs) > 1:
            return False
        return all(inputs[j] == column for column, j in self._inputs.items())

    def _missing_input(self, time: int, numeric: Sequence[int]) -> InputError:
        missing = [x.name for j, x in enumerate(self._ports) if j not in self._inputs.values()]
        unknown = [self.texts[c] for c in numeric if c != time and c not in self._inputs]
        message = f"no column is called {', '.join(missing)}"
        if unknown:
            message += f", and {unknown[0]!r} names no input{nearest_name(unknown[0], missing)}"
        names = ", ".join(port.name for port in self._ports)
        return InputError(f"{message}. The headings that this model takes are t, {names}")

    def _check_unit(self, column: int, port: Port) -> None:
        unit = self._headings[column].unit
        if unit and port.unit and _plain_unit(unit) != _plain_unit(port.unit):
            raise InputError(
                f"the column {self.texts[column]!r} is in {unit}, but the model takes {port.name} "
                f'in {port.unit}; call it "{port}", and convert its values if the units differ'
            )

    def _seconds(self, column: int) -> float:
        unit = _time_unit(self._headings[column])
        if unit and unit not in _SECONDS:
            raise InputError(
                f"the time's column {self.texts[column]!r} is in {self._headings[column].unit}, "
                "which is none of ns, us, ms, s, min, h and d"
            )
        return _SECONDS.get(unit, 1.0)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.casefold())


def _plain_name(name: str) -> str:
    return "".join(_words(name))


def _names_the_time(heading: Port) -> bool:
    """As t, Time, time_ms, elapsed time and minutes do, but T_air and h do not."""
    words = _words(heading.name)
    if len(words) == 1 and words[0] in _SECONDS:
        return len(words[0]) > 2
    if len(words) > 1 and words[-1] in _SECONDS:
        words.pop()
    return bool(words) and all(word in _TIME_WORDS for word in words)


def _time_unit(heading: Port) -> str:
    """The unit in brackets, or else the name's last word if that is one."""
    if heading.unit:
        return heading.unit.casefold().rstrip(".")
    words = _words(heading.name)
    return words[-1] if words and words[-1] in _SECONDS else ""


def _without_brackets(unit: str) -> str:
    bare = unit[1:-1].strip() if unit[:1] + unit[-1:] in ("[]", "()") else unit
    return "" if bare in _NO_UNIT else bare


def _plain_unit(unit: str) -> str:
    """One spelling for W/(m² K) and W/m^2K, or °C and degC. Case counts only in a leading m."""
    text = unicodedata.normalize("NFKC", _without_brackets(unit)).replace("°", "deg")
    text = re.sub(r"[\s()^*·.]", "", text)
    return text[:1] + text[1:].casefold() if text.startswith(("m", "M")) else text.casefold()
