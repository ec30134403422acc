"""The usual names of a model's matrices, and the term that each stands for."""

import re
from typing import NamedTuple


class Role(NamedTuple):
    """A matrix of this name enters ``function`` as scale · s^power · matrix."""

    function: str
    scale: complex
    power: float


FIRST_ORDER = {
    "E": Role("K", 1.0, 1),
    "A": Role("K", -1.0, 0),
    "B": Role("B", 1.0, 0),
    "C": Role("C", 1.0, 0),
    "N": Role("N", 1.0, 0),
}
SECOND_ORDER = {
    "M": Role("K", 1.0, 2),
    "D": Role("K", 1.0, 1),
    "K": Role("K", 1.0, 0),
    "B": Role("B", 1.0, 0),
    "Cp": Role("C", 1.0, 0),
    "Cv": Role("C", 1.0, 1),
    "Ca": Role("C", 1.0, 2),
    "Np": Role("N", 1.0, 0),
    "Nv": Role("N", 1.0, 1),
}
NUMBERED = ("N", "Np", "Nv", "Ad", "tau")
NAMES = tuple({*FIRST_ORDER, *SECOND_ORDER, *NUMBERED, "damping", "feedthrough"})

# A model of any other structure is exported as matrices T1, T2, … and this table, with a row
# [function, input, Re scale, Im scale, power, delay] for each. Functions count as in FUNCTIONS.
# With Prony terms, a seventh column has their relaxation times, and zero for the other terms.
TERM_TABLE = "termtable"
FUNCTIONS = ("K", "B", "C", "N")

_SPELLINGS = {name.lower(): name for name in NAMES} | {"bu": "B", "delay": "tau", "delays": "tau"}


def parse(name: str) -> tuple[str, int | None] | None:
    """The usual name and the number in a variable's name: ``eqn.n_2`` gives ("N", 2)."""
    match = re.fullmatch(r"([a-z]+)([0-9]{0,9})", name.rpartition(".")[2].replace("_", "").lower())
    if not match or match[1] not in _SPELLINGS:
        return None
    return _SPELLINGS[match[1]], int(match[2]) if match[2] else None
