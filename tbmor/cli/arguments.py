"""The commands and their flags."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import tbmor
from tbmor.analysis.validation.comparison import DEFAULT_GRID
from tbmor.cli import values
from tbmor.errors import InputError, nearest_name
from tbmor.examples import BUILT_IN
from tbmor.settings import DEFAULT_TOLERANCE, METHODS

DEFAULT_OUTPUT = "tbmor-output"
_PETSC_OPTION = re.compile(r"-[a-zA-Z]\w+")
_NEGATIVE_NUMBER = re.compile(r"-\.?\d")


class Answered(Exception):
    """The help or the version was asked for, and this is its text."""


class _Parser(argparse.ArgumentParser):
    """Raises where argparse would print and exit, so that only one rank speaks."""

    flags: set[str] = set()

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = _NEGATIVE_NUMBER

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        self.flags.update(name for name in names if name.startswith("--"))
        return super().add_argument(*names, **options)

    def error(self, message: str) -> NoReturn:
        if unknown := re.match(r"unrecognized arguments:.*? (--[\w-]+)", message):
            message += nearest_name(unknown[1], self.flags - {unknown[1]})
        raise InputError(f"{message} (see {self.prog} --help)")

    def _print_message(self, message: str, file: Any = None) -> None:
        raise Answered(message.rstrip())


def is_flag(word: str) -> bool:
    return word in _Parser.flags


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
    parser = _Parser(prog="tbmor", description=str(tbmor.__doc__).splitlines()[0])
    parser.add_argument("--version", action="version", version=f"tbmor {tbmor.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    run = command(
        "run", "Reduce a model. Flags override the job file; PETSc's options pass through."
    )
    run.add_argument("job", nargs="?", metavar="JOB.toml", help="default: ./tbmor.toml, if any")
    run.add_argument("--model", metavar="PATH", help="a model file, folder or common stem")
    _model_flags(run)
    _reduction_flags(run)
    _output_flags(run)
    _resource_flags(run)

    validate = command("validate", "Compare a run's reduced model with its full model.")
    validate.add_argument("directory", nargs="?", default=DEFAULT_OUTPUT, metavar="DIR")
    validate.add_argument("--model", metavar="PATH", help="the full model, if it has moved")
    _band_flag(validate, "default: the run's")
    _range_flag(validate, "default: the run's")
    _flag(validate, "--grid", values.whole, "Q", "frequencies (default %(default)s)", DEFAULT_GRID)
    _flag(validate, "--poles", values.whole, "K", "dominant poles to compare (default 6)", 6)
    _flag(validate, "--sweeps", values.whole, "K", "of the search for the worst input (default 3)")
    validate.add_argument("--no-simulation", action="store_true", help="skip the time response")
    _time_flags(validate)
    _resource_flags(validate)

    simulate = command("simulate", "Write the time response of a full or reduced model as CSV.")
    info = command("info", "Say what a model file holds.")
    convert = command("convert", "Write a model as .h5, .mat, .fmu, .cir or Matrix Market files.")
    for reader in (simulate, info, convert):
        reader.add_argument("model", nargs="?", metavar="MODEL", help="a model or a job file")
        _model_flags(reader)
    convert.add_argument("target", metavar="TARGET")
    _flag(
        convert, "--platforms", str, "NAMES", "of an FMU's binaries, as in win64,linux64,darwin64"
    )
    _time_flags(simulate)
    simulate.add_argument("--output", metavar="CSV", help="default: response.csv")
    _flag(simulate, "--field", str, "FILE", "also write the states, as .vtkhdf, .xdmf, .h5 or .png")
    _flag(simulate, "--mesh", str, "FILE", "that they lie on; default: the model's own")
    _flag(simulate, "--fields", values.whole, "K", "times to write (default %(default)s)", 101)
    _resource_flags(simulate)
    _flag(info, "--picture", str, "FILE", "draw the regions of a [model.heat] as a PNG")
    _resource_flags(info)

    arguments = parser.parse_args(words)
    if arguments.command is None:
        raise Answered(parser.format_help().rstrip())
    return arguments


def _flag(
    parser: argparse.ArgumentParser,
    name: str,
    convert: Callable[[Any], Any],
    metavar: str | tuple[str, str],
    help: str,
    default: Any = None,
    action: str = "store",
) -> None:
    def checked(text: str) -> Any:
        try:
            return convert(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    count = len(metavar) if isinstance(metavar, tuple) else None
    parser.add_argument(
        name, type=checked, metavar=metavar, nargs=count, help=help, default=default, action=action
    )


def _switch(parser: argparse.ArgumentParser, name: str, help: str) -> None:
    """--name and --no-name; None if neither is given, so that the job file decides."""
    parser.add_argument(name, action=argparse.BooleanOptionalAction, help=help)


def _band_flag(parser: argparse.ArgumentParser, default: str) -> None:
    _flag(
        parser, "--band", values.frequency, ("LO", "HI"), f"in rad/s, or as in 10Hz 2kHz; {default}"
    )


def _range_flag(parser: argparse.ArgumentParser, default: str) -> None:
    help = f"LOW:HIGH for each input or for all, as in 0:100,1 or h=5:9; or example; {default}"
    _flag(parser, "--input-range", values.input_range, "RANGES", help)


def _model_flags(parser: argparse.ArgumentParser) -> None:
    _flag(parser, "--example", str.lower, "NAME", ", ".join(BUILT_IN))
    _flag(parser, "--size", values.whole, "N", "about how many states the example has")
    _flag(parser, "--triangle", str.lower, "WHAT", "mirror or keep matrices that hold one triangle")
    _flag(parser, "--rayleigh", values.real, ("ALPHA", "BETA"), "add damping ALPHA M + BETA K")
    _flag(parser, "--time-increment", values.real, "DT", "of a CalculiX heat step without its deck")
    _flag(
        parser,
        "--law",
        values.law,
        "NAME=FORMULA",
        "compute an input, as in q=h*T_air",
        [],
        "append",
    )
    for name in ("--inputs", "--outputs"):
        _flag(parser, name, values.ports, "NAMES", 'their names, as in "heater [W],fan"')
    for name, metavar, help in (
        ("--map", "NAME=SOURCE", "take a matrix from another variable or file, as in C=B.T"),
        ("--ignore", "VARIABLE", "leave a variable out of the model"),
    ):
        parser.add_argument(name, action="append", default=[], metavar=metavar, help=help)


def _reduction_flags(run: argparse.ArgumentParser) -> None:
    _flag(run, "--method", str.lower, "NAME", f"{', '.join(METHODS)} (default auto)")
    _band_flag(run, "default: the example's, or estimated from the poles")
    _range_flag(run, "default: small inputs")
    _flag(run, "--tolerance", values.real, "T", f"for auto (default {DEFAULT_TOLERANCE:g})")
    _flag(run, "--absolute-tolerance", values.reals, "A", "in the outputs' units; or one for each")
    _switch(run, "--field", "hold the tolerances at every state, and keep what rebuilds them")
    _flag(run, "--order", values.whole, "R", "basis vectors to keep; with --tolerance, at most")
    _flag(
        run, "--points", values.whole, "Q", "log-spaced conjugate pairs; for auto, its first batch"
    )
    _flag(run, "--levels", values.whole, "K", "transfer functions to interpolate (default 2)")
    _flag(run, "--derivatives", values.whole, "L", "Hermite order at each level (default 0)")
    _switch(run, "--two-sided", "also project from the left; by default auto chooses")
    _flag(run, "--batch", values.whole, "Q", "samples of auto at a time (default 6, or more ranks)")
    _flag(run, "--seed", values.whole, "S", "of the random choices (default 0)")


def _output_flags(run: argparse.ArgumentParser) -> None:
    _flag(
        run, "--output", str, "DIR", f"receives rom.h5 and report.json (default {DEFAULT_OUTPUT})"
    )
    _switch(run, "--save-bases", "also write V and W to bases.h5")
    _switch(run, "--checkpoints", "save each finished point, and resume (default: on)")
    _flag(run, "--wall-time", values.duration, "TIME", "stop at a checkpoint before this time")
    run.add_argument("--dry-run", action="store_true", help="show the plan and its memory only")


def _time_flags(parser: argparse.ArgumentParser) -> None:
    _flag(
        parser, "--input", str, "INPUT", "example, step or a CSV file; default: the first that fits"
    )
    _flag(
        parser, "--end", values.real, "T", "the final time; default: the example's or the table's"
    )
    _flag(parser, "--step", values.real, "H", "the time step; default: set by its error")
    _flag(
        parser,
        "--parameter",
        values.assignment,
        "NAME=VALUE",
        "default: the middle of its range",
        [],
        "append",
    )


def _resource_flags(parser: argparse.ArgumentParser) -> None:
    _flag(parser, "--ranks-per-solve", values.whole, "G", "ranks that share a factorisation")
    _flag(parser, "--solver", str.lower, "NAME", "auto (default), direct or iterative")
    _flag(parser, "--memory", values.memory_size, "SIZE", "to plan for on each node, as in 20GB")
    parser.add_argument(
        "--out-of-core", nargs="?", const="", metavar="DIR", help="keep MUMPS's factors on disk"
    )
    parser.add_argument("--engine", choices=("petsc", "serial"), help="default: PETSc if present")
