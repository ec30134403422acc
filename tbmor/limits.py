"""Limits that turn a hopeless request into a quick refusal. docs/command-line.md lists them."""

from tbmor.errors import InputError

STATES = NONZEROS = 2**31 - 1
PORTS = 100_000  # inputs, and outputs
POWER = 30  # of s in a term; a higher one overflows within a usual band
LEVELS = 64
DERIVATIVES = 50
POINTS = 10_000
COLUMNS = 20_000  # on each side of the projection
GRID = 2_000
SWEEPS = 100
STEPS = 10_000_000
FORMULA, NESTING = 2_000, 100  # characters of a law, and operations within operations
_UNQUESTIONED = 1_000_000  # states; beyond this a file must hold entries to match


def check_count(setting: str, value: object, low: int, high: int) -> None:
    """Refuse a ``setting`` that is not a whole number from ``low`` to ``high``."""
    whole = not isinstance(value, bool) and hasattr(value, "__index__")
    if not whole or not low <= value <= high:  # type: ignore[operator]
        raise InputError(f"{setting} must be a whole number from {low} to {high:,}, not {value!r}")


def check_size(name: str, states: int, stored: int) -> None:
    """Refuse a claim of ``states`` states that ``stored`` matrix entries cannot bear out."""
    if states > STATES or (states > _UNQUESTIONED and stored < states // 10):
        raise InputError(
            f"{name} claims an absurd size: {states:,} states with {stored:,} stored entries"
        )


def check_nonzeros(name: str, count: int) -> None:
    if count > NONZEROS:
        raise InputError(
            f"{name} claims {count:,} nonzeros, more than the {NONZEROS:,} "
            "that PETSc's 32-bit integers hold"
        )
