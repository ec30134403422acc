"""From named variables to a system: by the user's map first, then by the usual names.

Nothing is guessed silently. What was taken for what is listed, a doubtful case is refused with
the way to settle it, and so is any leftover that looks like a bilinear term.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tbmor import limits
from tbmor.errors import InputError
from tbmor.examples import steel_profile
from tbmor.io import roles
from tbmor.io.bilinear_storage import looks_bilinear, split_by_input
from tbmor.io.source import Pool, Source, nearest_name
from tbmor.io.variables import Contents
from tbmor.systems.functions import Term, term
from tbmor.systems.matrices import as_matrix, dense, entries, identity
from tbmor.systems.system import BilinearSystem


@dataclass
class Reading:
    """A system, and what its user should be told of how it was read."""

    system: BilinearSystem
    format: str
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def recognise(contents: Contents, source: Source) -> Reading:
    pool = Pool(contents.variables, Path(source.folder))
    if {"M_GAMMA_0", "B_0"} <= pool.variables.keys() and not source.map and not source.terms:
        if missing := [name for name in steel_profile.VARIABLES if name not in pool.variables]:
            raise InputError(f"this is the steel profile's layout, but {missing[0]} is missing")
        note = "recognised the steel profile; its M, S, M_GAMMA_j and B_j give E, A, N and B"
        return Reading(steel_profile.assemble(pool.variables), contents.format, [note])
    for name in source.ignore:
        if name not in pool.variables:
            raise InputError(f"cannot ignore {name!r}{nearest_name(name, pool.variables)}")
        pool.take(name)
    return _Recogniser(pool, source, contents).run()


class _Recogniser:
    def __init__(self, pool: Pool, source: Source, contents: Contents) -> None:
        self.pool, self.contents = pool, contents
        self.mapped: dict[tuple[str, int | None], tuple[str, Any]] = {}
        for key, reference in source.map.items():
            name = roles.parse(key)
            if name is None or (name[1] is not None and name[0] not in roles.NUMBERED):
                raise InputError(f"cannot map to {key!r}{nearest_name(key, roles.NAMES)}")
            self.mapped[name] = (str(reference), pool.resolve(reference))
        self.spelled = [(spec, pool.resolve(spec["matrix"])) for spec in self._specs(source)]
        self.terms: dict[tuple[str, int], list[Term]] = {}
        self.taken: list[str] = []
        self.warnings: list[str] = []

    def _specs(self, source: Source) -> list[Mapping[str, Any]]:
        """The general terms: the user's, or those of a file that tbmor exported."""
        if source.terms or roles.TERM_TABLE not in self.pool.unused:
            return list(source.terms)
        table = dense(as_matrix(self.pool.take(roles.TERM_TABLE), roles.TERM_TABLE)).real
        if table.shape[1] != 6 or not np.isin(table[:, 0], range(len(roles.FUNCTIONS))).all():
            raise InputError(f"{roles.TERM_TABLE} is not a table of terms as tbmor writes it")
        return [
            {"function": roles.FUNCTIONS[int(f)], "matrix": f"T{i}", "input": int(j)}
            | {"scale": complex(x, y) if y else x, "power": power, "delay": delay}
            for i, (f, j, x, y, power, delay) in enumerate(table.tolist(), 1)
        ]

    def run(self) -> Reading:
        self._read_sizes()
        structure = self._structure()
        feedthrough = self._find("feedthrough")
        if structure is roles.SECOND_ORDER:
            feedthrough = self._second_order(feedthrough)
        else:
            if structure is roles.FIRST_ORDER:
                self._first_order()
            feedthrough = feedthrough or self._first_order_feedthrough()
        for name, role in (structure or roles.FIRST_ORDER).items():
            if role.function == "N":
                self._bilinear(name, role, ("N",) if name == "Np" else ())
        if found := self._find("B"):
            self._add("B", roles.FIRST_ORDER["B"], found)
        for name, found in self.outputs:
            plain = name == "Cp" and structure is not roles.SECOND_ORDER
            self._add("C" if plain else name, roles.SECOND_ORDER[name], found)
        for spec, value in self.spelled:
            options = {key: spec[key] for key in ("scale", "power", "delay") if key in spec}
            j = spec.get("input", 0) if spec["function"] == "N" else 1
            limits.check_count(f"the input of the term {spec['matrix']}", j, 1, self.m)
            self._append(spec["function"], j - 1, (spec["matrix"], value), spec["matrix"], options)
        D = None
        if feedthrough:
            self.taken.append(f"feedthrough = {feedthrough[0]}")
            D = self._use(feedthrough, (self.p, self.m))
        K, B, C = (self.terms.get((function, 0), []) for function in "KBC")
        N = [self.terms.get(("N", j), []) for j in range(self.m)]
        system = BilinearSystem(K, B, C, N, D if D is not None and entries(D).any() else None)
        notes = [f"recognised {', '.join(self.taken)}", *self._leftovers()]
        return Reading(system, self.contents.format, notes, self.warnings)

    # Finding variables

    def _find(self, *names: str, number: int | None = None) -> tuple[str, Any] | None:
        """The (label, value) that the user mapped to one of the names, or that bears it."""
        keys = [(name, number) for name in names]
        if mapped := [self.mapped[key] for key in keys if key in self.mapped]:
            return mapped[0]
        hits = [
            label
            for label, value in self.candidates.items()
            if roles.parse(label) in keys and (isinstance(value, list) or 0 not in np.shape(value))
        ]
        capitals = [label for label in hits if label.rpartition(".")[2][0].isupper()]
        hits = capitals if len(capitals) == 1 else hits
        if len(hits) > 1:
            raise InputError(
                f"both {hits[0]} and {hits[1]} could be {names[0]}; "
                f"choose with --map {names[0]}={hits[0]}"
            )
        return (hits[0], self.candidates[hits[0]]) if hits else None

    def _fitting(self, *names: str) -> tuple[str, Any] | None:
        found = self._find(*names)
        return found if found and _shape(found[1]) == (self.n, self.n) else None

    def _numbered(self, *names: str) -> dict[int, tuple[str, Any]]:
        """Those with numbers, by position from 0. A file may count from 0; a map counts from 1."""
        in_file = {key[1] for key in map(roles.parse, self.candidates) if key and key[0] in names}
        mapped = {number for name, number in self.mapped if name in names}
        numbers = {number for number in in_file | mapped if number is not None}
        found = {k: hit for k in sorted(numbers) if (hit := self._find(*names, number=k))}
        return {k - (0 not in in_file): hit for k, hit in found.items()}

    def _read_sizes(self) -> None:
        self.candidates = {
            label: value for label, value in self.pool.unused.items() if value is not None
        }
        if "B" in self.pool.variables:  # also where the map has used it, as in C = B.T
            self.candidates["B"] = self.pool.variables["B"]
        given = {spec["function"]: (spec["matrix"], value) for spec, value in self.spelled}
        inputs = self._find("B") or given.get("B")
        if inputs is None:
            raise InputError(
                f"there is no input matrix B among {self._listing()}; use --map B=NAME"
            )
        self.n, self.m = _shape(inputs[1], column=True)
        if self.n > 1:  # scalars such as n and m are sizes, not matrices
            self.candidates = {
                label: value
                for label, value in self.candidates.items()
                if _shape(value) != (1, 1) or (roles.parse(label) or "_")[0] in _MAY_BE_SCALAR
            }
        pairs = (("Cp", self._find("Cp", "C")), ("Cv", self._find("Cv")))
        self.outputs = [(name, found) for name, found in pairs if found]
        outputs = self.outputs[0][1] if self.outputs else given.get("C")
        if outputs is None:
            raise InputError(
                f"there is no output matrix C among {self._listing()}. A common convention is "
                'C = B transposed: say so with --map C=B.T, or C = "B.T" under [model.map]'
            )
        self.p = _shape(outputs[1])[0]
        values = [
            *self.pool.variables.values(),
            *(v for _, v in self.spelled),
            *dict(self.mapped.values()).values(),
        ]
        limits.check_size(inputs[0], self.n, sum(getattr(value, "size", 0) for value in values))
        limits.check_count(f"the number of inputs, from {inputs[0]},", self.m, 1, limits.PORTS)
        limits.check_count(f"the number of outputs, from {outputs[0]},", self.p, 1, limits.PORTS)

    def _structure(self) -> Mapping[str, roles.Role] | None:
        """The table of usual names that applies; None if general terms make up K(s)."""
        chosen = {name for name, _ in self.mapped}
        if chosen & {"A", "M", "K"}:
            return roles.FIRST_ORDER if "A" in chosen else roles.SECOND_ORDER
        first, second = self._fitting("A"), self._fitting("M") and self._fitting("K")
        if first and second:
            raise InputError(
                "both A, of a first-order model, and M and K, of a second-order one, fit B; "
                f"choose with --map A={first[0]} or --map K={second[0]}"
            )
        if first or second:
            return roles.FIRST_ORDER if first else roles.SECOND_ORDER
        if any(spec["function"] == "K" for spec, _ in self.spelled):
            return None
        if self._find("A") or (self._find("M") and self._find("K")):  # so the sizes are at fault
            return roles.FIRST_ORDER if self._find("A") else roles.SECOND_ORDER
        raise InputError(
            f"there is neither A, nor M and K, among {self._listing()}; "
            "name them with --map A=NAME, or under [model.map]"
        )

    # Making terms

    def _use(self, found: tuple[str, Any], shape: tuple[int, int]) -> Any:
        label, value = found
        self.pool.unused.pop(label, None)
        actual = _shape(value, column=shape == (self.n, self.m))
        if actual != shape:
            what = "x".join(map(str, actual)) if min(actual) >= 0 else "no matrix"
            raise InputError(
                f"mismatched sizes: {label} is {what} but must be {shape[0]}x{shape[1]}; "
                f"B and C give {self.n} states, {self.m} inputs and {self.p} outputs"
            )
        return as_matrix(value if value.ndim == 2 else value.reshape(shape), label)

    def _append(
        self, function: str, j: int, found: tuple[str, Any], name: str, options: Mapping[str, Any]
    ) -> None:
        shape = {"B": (self.n, self.m), "C": (self.p, self.n)}.get(function, (self.n, self.n))
        matrix = self._use(found, shape)
        self.taken.append(name if name == found[0] else f"{name} = {found[0]}")
        if function in "BC" or name in ("A", "E", "M", "K") or entries(matrix).any():
            self.terms.setdefault((function, j), []).append(term(matrix, name=name, **options))
        else:
            self.taken[-1] += " (zero)"

    def _add(
        self,
        name: str,
        role: roles.Role,
        found: tuple[str, Any] | None,
        j: int = 0,
        delay: float = 0,
    ) -> None:
        if found is None:
            raise InputError(f"there is no {name} among {self._listing()}; use --map {name}=NAME")
        options = {"scale": role.scale, "power": role.power, "delay": delay}
        self._append(role.function, j, found, name, options)

    def _first_order(self) -> None:
        A, E = self._find("A"), self._find("E")
        self._add("A", roles.FIRST_ORDER["A"], A)
        if E or not any(spec["function"] == "K" and spec.get("power") for spec, _ in self.spelled):
            self._add("E", roles.FIRST_ORDER["E"], E or ("the identity", identity(self.n)))
            self.terms["K", 0].reverse()
        matrices, delays = self._series("Ad"), []
        for label, value in self._series("tau") if matrices else ():
            self.pool.unused.pop(label, None)
            delays += dense(as_matrix(np.atleast_2d(dense(value)), label)).real.ravel().tolist()
        if len(matrices) != len(delays):
            raise InputError(
                f"there are {len(matrices)} delayed matrices Ad and {len(delays)} delays; "
                "give each its delay in a variable tau, or as in --map tau=1.5"
            )
        for i, (found, delay) in enumerate(zip(matrices, delays, strict=True), 1):
            self._add("Ad" + str(i) * (len(delays) > 1), roles.FIRST_ORDER["A"], found, delay=delay)

    def _series(self, name: str) -> list[tuple[str, Any]]:
        """One variable, a cell array's entries, or numbered variables."""
        found = self._find(name)
        if found and isinstance(found[1], list):
            self.pool.unused.pop(found[0], None)
            return [(f"{found[0]}{{{i}}}", item) for i, item in enumerate(found[1], 1)]
        return [found] if found else list(self._numbered(name).values())

    def _first_order_feedthrough(self) -> tuple[str, Any] | None:
        D = self._find("D")
        if D is None or _shape(D[1]) == (self.p, self.m) or ("D", None) in self.mapped:
            return D
        zero = _shape(D[1]) == (1, 1) and not entries(D[1]).any()
        return None if zero or self._find("M") or self._fitting("D") else D

    def _second_order(self, feedthrough: tuple[str, Any] | None) -> tuple[str, Any] | None:
        """Add M, the damping and K. Return the feedthrough, which may be called D."""
        D, damping = self._find("D"), self._find("damping")
        if D and ("D", None) not in self.mapped and not feedthrough:
            if _shape(D[1]) == (self.p, self.m) == (self.n, self.n) and not damping:
                raise InputError(
                    f"{D[0]} fits both as the damping and as a feedthrough; "
                    f"choose with --map damping={D[0]} or --map feedthrough={D[0]}"
                )
            if _shape(D[1]) == (self.p, self.m):
                D, feedthrough = None, D
            elif _shape(D[1]) == (1, 1) and not entries(D[1]).any():
                D = None
        self._add("M", roles.SECOND_ORDER["M"], self._find("M"))
        if damping := damping or D or self._fitting("E"):
            self._add("D", roles.SECOND_ORDER["D"], damping)
            self.taken[-1] += " (the damping)"
        self._add("K", roles.SECOND_ORDER["K"], self._find("K"))
        return feedthrough

    def _bilinear(self, name: str, role: roles.Role, aliases: tuple[str, ...]) -> None:
        numbered = self._numbered(name, *aliases)
        if (found := self._find(name, *aliases)) and not numbered:
            label, numpy = found[0], self.contents.format.startswith("NumPy")
            matrices, how = split_by_input(found[1], label, self.n, self.m, numpy=numpy)
            self.pool.unused.pop(label, None)
            numbered = {
                j: (f"part {j + 1} of {label}" + f" ({how})" * (j == 0), matrix)
                for j, matrix in enumerate(matrices)
                if isinstance(matrix, list) or 0 not in np.shape(matrix)
            }
        for j, found in numbered.items():
            if not 0 <= j < self.m:
                raise InputError(
                    f"mismatched sizes: there is {found[0]}, but B has {self.m} inputs"
                )
            self._add(f"{name}{j + 1}", role, found, j)

    # What is left

    def _leftovers(self) -> list[str]:
        n, chosen = self.n, {name for name, _ in self.mapped}
        for label, value in self.pool.unused.items():
            name, square = (roles.parse(label) or "_")[0], _shape(value) == (n, n) and n > 1
            unreadable = value is None and name in ("N", "Np", "Nv")
            bilinear = unreadable or looks_bilinear(label, value, n, self.m)
            if bilinear or (square and name in roles.NAMES and not chosen & {"A", "M", "K"}):
                what, to = ("a bilinear term", "N") if bilinear else ("part of the model", "E")
                raise InputError(
                    f"{label} looks like {what}, but its role is not clear; map it, as in "
                    f"--map {to}={label} or under [model.map], or leave it out with --ignore {label}"
                )
        squares = [label for label, v in self.pool.unused.items() if _shape(v) == (n, n) and n > 1]
        if squares:
            self.warnings.append(
                f"not used, though {n}x{n} like a term of the model: {', '.join(squares)}; "
                f"if one is a bilinear term, say so as in --map N1={squares[0]}"
            )
        others = [label for label in self.pool.unused if label not in squares]
        others += self.contents.skipped
        return [f"not used: {', '.join(others)}"] if others else []

    def _listing(self) -> str:
        return ", ".join(list(self.pool.variables)[:30]) or "the variables (there are none)"


_MAY_BE_SCALAR = ("D", "feedthrough", "tau")


def _shape(value: Any, column: bool = False) -> tuple[int, int]:
    """The size as a matrix, with a vector as a row or a column; (−1, −1) for anything else."""
    shape = getattr(value, "shape", (-1, -1))
    if len(shape) < 2:
        length = int(np.prod(shape))
        return (length, 1) if column else (1, length)
    return shape if len(shape) == 2 else (-1, -1)
