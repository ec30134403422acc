"""The commands and their flags.

A flag that a job file or Python shares is declared with its field; see ``options/declaration.py``.
Only those of the command line alone are declared here.
"""

import argparse
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import tbmor
from tbmor.analysis.validation.comparison import DEFAULT_GRID
from tbmor.cli.jobfile import TABLES
from tbmor.cli.run_options import DEFAULT_OUTPUT
from tbmor.engines.engine import Resources
from tbmor.errors import InputError, nearest_name
from tbmor.io.models.source import Source
from tbmor.options import values
from tbmor.options.declaration import Form, Option, options_of
from tbmor.options.schema import Convert
from tbmor.settings import Settings

_PETSC_OPTION = re.compile(r"-[a-zA-Z]\w+")
_NEGATIVE_NUMBER = re.compile(r"-\.?\d")


class Answered(Exception):
    """The help or the version was asked for, and this is its text."""


class _Parser(argparse.ArgumentParser):
    """Raises where argparse would print and exit, so that only one rank speaks."""

    def __init__(self, **options: Any) -> None:
        self.flags: set[str] = set()
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = _NEGATIVE_NUMBER

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        self.flags.update(name for name in names if name.startswith("--"))
        return super().add_argument(*names, **options)

    def refuse_unknown(self, words: Sequence[str]) -> NoReturn:
        message = f"unrecognized arguments: {' '.join(words)}"
        flags = [word.partition("=")[0] for word in words if word.startswith("--")]
        if flags:
            message += nearest_name(flags[0], self.flags)
        self.error(message)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def _print_message(self, message: str, file: Any = None) -> None:
        raise Answered(message.rstrip())


def is_flag(word: str) -> bool:
    """Whether any command has this flag."""
    _, commands = _parsers()
    return any(word in command.flags for command in commands.values())


def split_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Separate our arguments from PETSc's, which have one dash and may have a value."""
    ours: list[str] = []
    theirs: list[str] = []
    takes_value = False
    for word in words:
        is_value = not word.startswith("-") or bool(_NEGATIVE_NUMBER.match(word))
        is_option = bool(_PETSC_OPTION.fullmatch(word))
        is_theirs = is_option or (takes_value and is_value and not word.endswith(".toml"))
        (theirs if is_theirs else ours).append(word)
        takes_value = is_option
    return ours, theirs


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The command and its arguments. A job file's option is None if its flag is not given."""
    parser, commands = _parsers()
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        commands.get(arguments.command, parser).refuse_unknown(unknown)
    if arguments.command is None:
        raise Answered(parser.format_help().rstrip())
    return arguments


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    """The main parser, and that of each command."""
    parser = _Parser(prog="tbmor", description=str(tbmor.__doc__).splitlines()[0])
    parser.add_argument("--version", action="version", version=f"tbmor {tbmor.__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")
    commands = {}
    for name, (summary, add_arguments) in _COMMANDS.items():
        commands[name] = subparsers.add_parser(name, help=summary, description=summary)
        add_arguments(commands[name])
    return parser, commands


def _run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", nargs="?", metavar="JOB.toml", help="default: ./tbmor.toml, if any")
    for records in TABLES.values():
        for record in records:
            _add_options(parser, options_of(record))
    parser.add_argument(
        "--dry-run", action="store_true", help="only show the plan, its memory and its time"
    )
    whole = _argument_type(values.whole)
    parser.add_argument(
        "--ranks", type=whole, metavar="N", help="with --dry-run: plan for so many ranks"
    )
    parser.add_argument(
        "--nodes", type=whole, metavar="K", help="with --dry-run: on so many nodes (default 1)"
    )
    _add_verbose(parser)
    _add_engine(parser)


def _validate_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", nargs="?", default=DEFAULT_OUTPUT, metavar="DIR")
    parser.add_argument("--model", metavar="PATH", help="the full model, if it has moved")
    for name in ("band", "input_range"):
        option = options_of(Settings)[name]
        _add_option(parser, name, replace(option, help="as for run; default: the run's"))
    whole = _argument_type(values.whole)
    parser.add_argument(
        "--grid",
        type=whole,
        default=DEFAULT_GRID,
        metavar="Q",
        help="how many frequencies to compare at (default %(default)s)",
    )
    parser.add_argument(
        "--poles",
        type=whole,
        default=6,
        metavar="K",
        help="dominant poles to compare (default 6); 0 also leaves out modes.png",
    )
    parser.add_argument(
        "--sweeps",
        type=whole,
        metavar="K",
        help="seek the worst input on the full model itself, in so many passes",
    )
    parser.add_argument("--no-simulation", action="store_true", help="skip the time response")
    parser.add_argument(
        "--small-signal",
        action="store_true",
        help="for a model with a range: also compare the transfer functions G1 and G2",
    )
    _add_verbose(parser)
    _add_time_flags(parser)
    _add_options(parser, options_of(Resources))
    _add_engine(parser)


def _simulate_arguments(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    _add_time_flags(parser)
    parser.add_argument("--output", metavar="CSV", help="default: response.csv")
    parser.add_argument(
        "--field", metavar="FILE", help="also write the states, as .vtkhdf, .xdmf, .h5 or .png"
    )
    parser.add_argument("--mesh", metavar="FILE", help="the field's mesh; default: the model's own")
    parser.add_argument(
        "--fields",
        type=_argument_type(values.whole),
        default=101,
        metavar="K",
        help="how many instants of the field to write (default %(default)s)",
    )
    _add_options(parser, options_of(Resources))
    _add_engine(parser)


def _info_arguments(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument(
        "--picture", metavar="FILE", help="draw the regions of a [model.heat] as a PNG"
    )
    _add_options(parser, options_of(Resources))
    _add_engine(parser)


def _convert_arguments(parser: argparse.ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument(
        "target", metavar="TARGET", help="a file, whose suffix gives the format; or a folder"
    )
    parser.add_argument(
        "--platforms",
        metavar="NAMES",
        help="the platforms of an FMU's binaries, as in win64,linux64,darwin64",
    )


_COMMANDS = {
    "run": (
        "Reduce a model. Flags override the job file; PETSc's options pass through.",
        _run_arguments,
    ),
    "validate": ("Compare a run's reduced model with its full model.", _validate_arguments),
    "simulate": ("Write the time response of a full or reduced model as CSV.", _simulate_arguments),
    "info": ("Say what a model file holds.", _info_arguments),
    "convert": (
        "Write a model as .h5, .mat, .fmu, .cir or Matrix Market files.",
        _convert_arguments,
    ),
}


def _add_model(parser: argparse.ArgumentParser) -> None:
    """The flags of ``[model]``, with an argument MODEL in place of ``--model``."""
    parser.add_argument("model", nargs="?", metavar="MODEL", help="a model or a job file")
    options = options_of(Source)
    del options["file"]
    _add_options(parser, options)


def _add_time_flags(parser: argparse.ArgumentParser) -> None:
    real = _argument_type(values.real)
    parser.add_argument(
        "--input", help="example, step or a CSV file; default: the example's own input, else a step"
    )
    parser.add_argument(
        "--end",
        type=real,
        metavar="T",
        help="the final time; default: the example's or the table's",
    )
    parser.add_argument(
        "--step", type=real, metavar="H", help="the time step; default: set by its error"
    )
    parser.add_argument(
        "--parameter",
        type=_argument_type(values.assignment),
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter's value; default: the middle of its range",
    )


def _add_verbose(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--verbose", action="store_true", help="add the details to the summary")


def _add_engine(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--engine", choices=("petsc", "serial"), help="default: PETSc if present")


def _add_options(parser: argparse.ArgumentParser, options: dict[str, Option]) -> None:
    for name, option in options.items():
        _add_option(parser, name, option)


def _add_option(parser: argparse.ArgumentParser, name: str, option: Option) -> None:
    add = partial(parser.add_argument, option.flag, dest=name, help=option.help)
    read = _argument_type(option.read_word or option.read)
    match option.form:
        case Form.VALUE:
            add(type=read, metavar=option.metavar)
        case Form.OPTIONAL_VALUE:
            add(type=read, metavar=option.metavar, nargs="?", const="")
        case Form.PAIR:
            add(type=read, metavar=tuple(option.metavar.split()), nargs=2)
        case Form.SWITCH:
            add(action=argparse.BooleanOptionalAction)
        case Form.ENTRIES:
            add(type=read, metavar=option.metavar, action="append")


def _argument_type(convert: Convert) -> Convert:
    """The same converter, with the exception whose message argparse passes on."""

    def converted(word: str) -> Any:
        try:
            return convert(word)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return converted
