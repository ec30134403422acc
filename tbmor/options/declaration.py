"""The one declaration of an option, from which its flag, its help and its job file key follow.

An option is a field of a dataclass, annotated with an :class:`Option`::

    order: Annotated[int | None, Option("basis vectors to keep", values.whole, "R")] = None

That makes the keyword ``order`` in Python, the flag ``--order R``, and the key ``order`` in the job
file's table for that class. ``cli/jobfile.py`` lists the classes of each table.
"""

import dataclasses
from collections.abc import Callable, Mapping
from enum import Enum, auto
from typing import Any, TypeVar

from tbmor.options import schema
from tbmor.options.schema import Convert

T = TypeVar("T")


class Form(Enum):
    """How an option is written on the command line."""

    VALUE = auto()  # --name VALUE
    OPTIONAL_VALUE = auto()  # --name VALUE, or --name alone for an empty text
    PAIR = auto()  # --name FIRST SECOND
    SWITCH = auto()  # --name or --no-name
    ENTRIES = auto()  # --name ENTRY, repeated; the entries are added to those of the job file
    NO_FLAG = auto()


@dataclasses.dataclass(frozen=True)
class Option:
    """What there is to know of an option beside its field's name, type and default.

    Parameters
    ----------
    help
        Its meaning, as ``--help`` shows it.
    read
        Converts its value in a job file, and raises an InputError if that has the wrong kind.
    metavar
        What stands for the value in the help; two words for a pair.
    form
        How it is written on the command line.
    read_word
        Converts one word of the command line, if ``read`` does not.
    flag
        The flag, if that is not the field's name with hyphens.
    check
        Takes the flag and the value, whether that came from Python, a flag or a job file. It
        returns the value in its normal form, or raises an InputError.
    methods
        The methods of reduction that can obey it; None for all.
    """

    help: str
    read: Convert
    metavar: str = ""
    _: dataclasses.KW_ONLY
    form: Form = Form.VALUE
    read_word: Convert | None = None
    flag: str = ""
    check: Callable[[str, Any], Any] | None = None
    methods: tuple[str, ...] | None = None


def switch(help: str, methods: tuple[str, ...] | None = None) -> Option:
    """An option that is true or false."""
    return Option(help, schema.switch, form=Form.SWITCH, methods=methods)


def job_key(help: str, read: Convert) -> Option:
    """An option that has too much structure for a flag."""
    return Option(help, read, form=Form.NO_FLAG)


def options_of(record: Any) -> dict[str, Option]:
    """The options of a dataclass by their fields' names, each with its flag filled in."""
    options = {}
    for field in dataclasses.fields(record):
        for option in getattr(field.type, "__metadata__", ()):
            flag = option.flag or "--" + field.name.replace("_", "-")
            options[field.name] = dataclasses.replace(option, flag=flag)
    return options


def check_options(record: Any) -> None:
    """Check each option of a frozen dataclass that is not None, and put it in its normal form."""
    for name, option in options_of(record).items():
        value = getattr(record, name)
        if option.check is not None and value is not None:
            object.__setattr__(record, name, option.check(option.flag, value))


def build(record: type[T], given: Mapping[str, Any]) -> T:
    """An instance of a dataclass from those of the ``given`` values that are its options, and
    not None.
    """
    names = [name for name in options_of(record) if given.get(name) is not None]
    return record(**{name: given[name] for name in names})


def overridden(record: type, job: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The values of a job file's table, with those of the ``flags`` that are options of the
    dataclass. A flag that was not given is None.
    """
    merged = dict(job)
    for name, option in options_of(record).items():
        value = flags.get(name)
        if value is None:
            continue
        if option.form is not Form.ENTRIES:
            merged[name] = value
        elif isinstance(value[0], tuple):  # entries NAME=VALUE of a table
            merged[name] = {**job.get(name, {}), **dict(value)}
        else:
            merged[name] = [*job.get(name, ()), *value]
    return merged
