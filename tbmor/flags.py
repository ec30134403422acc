"""Naming an option as its user writes it.

Messages are written with the flags of the command line. For a caller in Python, errors and warnings
turn those into arguments: ``--band 1 10`` becomes ``band=(1, 10)``.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Each is an argument of a public function, and with hyphens a flag.
ARGUMENTS = frozenset(
    {
        *("tolerance", "absolute_tolerance", "input_range", "band", "field", "order", "method"),
        *("points", "levels", "derivatives", "two_sided", "batch", "seed"),
        *("ranks_per_solve", "out_of_core", "memory", "solver"),
        *("map", "ignore", "triangle", "rayleigh", "time_increment", "platforms", "size"),
        *("grid", "sweeps", "small_signal", "end", "step"),
    }
)

_START = r"(?<!\S)"  # a flag is a word of its own, and no part of a name or a path
_END = r"(?=[,;:.)]?(?:\s|$))"
_NUMBER = r"\d+(?:\.\d+)?(?:e[+-]?\d+)?|LOW|HIGH"
_LABEL = r"(?:[^\s()]|\([^\s()]*\))+?"  # its own parentheses come in pairs
_CHOICE = r"auto|stt|direct|iterative|mirror|keep|\w+-linux"

# The forms of a flag with a value, and how Python writes each. The first that fits is taken.
_FORMS = {
    rf"--band ({_NUMBER}) ({_NUMBER})": r"band=(\1, \2)",
    rf"--input-range=({_NUMBER}):({_NUMBER})": r"input_range=(\1, \2)",
    rf"--input-range=([^=]+)=({_NUMBER}):({_NUMBER})": r'input_range={"\1": (\2, \3)}',
    rf"--map ([^\s=]+)=({_LABEL})": r'map={"\1": "\2"}',
    rf"--ignore ({_LABEL})": r'ignore=["\1"]',
    rf"--(order|step) ({_NUMBER})": r"\1=\2",
    rf"--(method|solver|triangle|platforms) ({_CHOICE})": r'\1="\2"',
    r"--no-two-sided": "two_sided=False",
    r"--field": "field=True",
}

# Users' text, which stays as it is: a part of a path with spaces, between two of its separators.
# The stroke in rad/s is none.
_WITHIN_PATH = re.compile(r"((?<!rad)[/\\][^/\\,;:]* --[^/\\,;:]*(?=[/\\]))")

_on_command_line = ContextVar("on_command_line", default=False)


@contextmanager
def command_line() -> Iterator[None]:
    """Within this, messages keep their flags."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def for_caller(message: str) -> str:
    """The message with its options as the present caller writes them."""
    if _on_command_line.get():
        return message
    parts = _WITHIN_PATH.split(message)
    parts[::2] = map(_with_arguments, parts[::2])
    return "".join(parts)


def _with_arguments(message: str) -> str:
    for form, spelling in _FORMS.items():
        message = re.sub(_START + form + _END, f"`{spelling}`", message)
    return re.sub(_START + r"--([a-z-]+)" + _END, _as_argument, message)


def _as_argument(flag: re.Match[str]) -> str:
    name = flag[1].replace("-", "_")
    return f"`{name}`" if name in ARGUMENTS else flag[0]
