"""From named variables to a system: by the user's map first, then by the usual names.

Nothing is guessed silently. What was taken for what is listed, a doubtful case is refused with
the way to settle it, and so is any leftover that looks like a bilinear term.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tbmor import limits
from tbmor.errors import InputError
from tbmor.examples import steel_profile
from tbmor.io.formats import meshes
from tbmor.io.formats.notes import with_notes
from tbmor.io.formats.unread import Unread
from tbmor.io.formats.variables import Contents
from tbmor.io.models import roles, suspicions
from tbmor.io.models.bilinear_storage import split_by_input
from tbmor.io.models.changed_notes import notes_after_changes
from tbmor.io.models.conventions import with_implied_names
from tbmor.io.models.extras import Extras, without_extras
from tbmor.io.models.leftovers import review_leftovers
from tbmor.io.models.lookup import Found, Lookup, matrix_shape
from tbmor.io.models.mechanics import borrowed
from tbmor.io.models.pool import Pool
from tbmor.io.models.reading import Reading
from tbmor.io.models.source import Source
from tbmor.systems.constraints import without_unit_rows
from tbmor.systems.functions import Term, term
from tbmor.systems.inputs import IDLE
from tbmor.systems.matrices import as_matrix, dense, entries, identity, loaded
from tbmor.systems.system import BilinearSystem


def recognise(contents: Contents, source: Source, lazily: bool = False) -> Reading:
    """``lazily`` leaves the large matrices of mapped files unread, where their format allows."""
    pool = Pool(contents.variables, source, lazily)
    suspicions.refuse_sample_time(pool.variables)
    source = with_implied_names(pool, source)
    extras, mesh, source = (
        Extras(pool, source),
        meshes.among(pool.variables),
        without_extras(source),
    )
    if {"M_GAMMA_0", "B_0"} <= pool.variables.keys() and not source.map and not source.terms:
        if missing := [name for name in steel_profile.VARIABLES if name not in pool.variables]:
            raise InputError(f"this is the steel profile's layout, but {missing[0]} is missing")
        note = "recognised the steel profile; its M, S, M_GAMMA_j and B_j give E, A, N and B"
        reading = Reading(steel_profile.assemble(pool.variables), contents.format, [note])
    else:
        builder = _Builder(pool, source, contents, extras.states())
        reading = builder.run()
        if builder.unloaded and reading.system.linear and extras.adds_inputs:
            reading.system = reading.system.replace(inputs=[IDLE])
    if contents.notes:
        about = contents.notes
        if source.map or source.ignore or source.terms:
            about = notes_after_changes(about, reading.system, reading.notes)
        reading.system = with_notes(reading.system, about)
    reading.notes += [str(pool.layout)] * bool(pool.layout)
    reading.warnings += pool.remarks
    if (system := without_unit_rows(reading.system)) is not reading.system:
        reading.notes.append("rows with only a one in both E and A are taken for fixed unknowns")
    system = extras.applied(system, reading.notes, reading.warnings)
    system = suspicions.settle_triangles(system, source.triangle, reading.notes, reading.warnings)
    kept = suspicions.without_empty_states(system, reading.notes)
    fits = mesh and len(mesh.points) <= kept.n == system.n
    return replace(reading, system=kept, mesh=mesh if fits else None)


def _term_specs(pool: Pool, source: Source) -> Sequence[Mapping[str, Any]]:
    """The general terms: the user's, or those of a file that tbmor exported."""
    if source.terms or roles.TERM_TABLE not in pool.unused:
        return source.terms
    table = dense(loaded(pool.take(roles.TERM_TABLE), roles.TERM_TABLE)).real
    if table.shape[1] == 6:  # it has no Prony term
        table = np.pad(table, ((0, 0), (0, 1)))
    if table.shape[1] != 7 or not np.isin(table[:, 0], range(len(roles.FUNCTIONS))).all():
        raise InputError(f"{roles.TERM_TABLE} is not a table of terms as tbmor writes it")
    return [
        {"function": roles.FUNCTIONS[int(f)], "matrix": f"T{i}", "input": int(j)}
        | {"scale": complex(x, y) if y else x, "power": power, "delay": delay}
        | {"relaxation": relaxation or None}
        for i, (f, j, x, y, power, delay, relaxation) in enumerate(table.tolist(), 1)
    ]


def _matrix_of_term(pool: Pool, spec: Mapping[str, Any]) -> Found:
    label = spec["matrix"]
    if spec.get("relaxation"):
        return Found(label, borrowed(pool, label, spec["function"]))
    return Found(label, pool.resolve(label, spec["function"]))


class _Builder:
    """Collects the terms of each function, and the account of where each came from."""

    def __init__(self, pool: Pool, source: Source, contents: Contents, states: int) -> None:
        self.lookup, self.contents = Lookup(pool, source.map), contents
        self.find = self.lookup.find
        specs = _term_specs(pool, source)
        self.general = [(spec, _matrix_of_term(pool, spec)) for spec in specs]
        self.terms: dict[tuple[str, int], list[Term]] = {}
        self.account: list[str] = []
        self.unloaded = not (self.find("B") or any(spec["function"] == "B" for spec in specs))
        if states > 1 and self.unloaded:
            self.lookup.mapped["B", None] = Found(
                "zero", np.zeros((states, self._bilinear_count()))
            )
        self.n, self.m, self.p = self._sizes()

    def run(self) -> Reading:
        table, feedthrough = self._structure(), self.find("feedthrough")
        second = table is roles.SECOND_ORDER
        if second:
            feedthrough = self._second_order(feedthrough)
        else:
            if table:
                self._first_order()
            feedthrough = feedthrough or self._first_order_feedthrough()
        for name in ("Np", "Nv") if second else ("N",):
            self._bilinear(name, (table or roles.FIRST_ORDER)[name])
        for name, aliases in (("B", ()), ("Cp", ("C",)), ("Cv", ()), ("Ca", ())):
            if (second or name != "Ca") and (found := self.find(name, *aliases)):
                self._add(name if second or name != "Cp" else "C", roles.SECOND_ORDER[name], found)
        for spec, found in self.general:
            j = spec.get("input", 0) if spec["function"] == "N" else 1
            limits.check_count(f"the input of the term {found.label}", j, 1, self.m)
            role = roles.Role(spec["function"], spec.get("scale", 1.0), spec.get("power", 0))
            self._add(
                found.label, role, found, j - 1, spec.get("delay", 0.0), spec.get("relaxation")
            )
        D = None
        if feedthrough:
            self.account.append(f"feedthrough = {feedthrough.label}")
            D = loaded(self._matrix(feedthrough, (self.p, self.m)), feedthrough.label)
        K, B, C = (self.terms.get((function, 0), []) for function in "KBC")
        N = [self.terms.get(("N", j), []) for j in range(self.m)]
        system = BilinearSystem(K, B, C, N, D if D is not None and entries(D).any() else None)
        return self._reading(system)

    def _reading(self, system: BilinearSystem) -> Reading:
        reading = Reading(system, self.contents.format, [f"recognised {', '.join(self.account)}"])
        chosen, n = self.lookup.is_mapped("A", "M", "K"), self.n
        squares, others = review_leftovers(
            self.lookup.pool.unused, n, self.m, structure_chosen=chosen
        )
        if squares:
            reading.warnings.append(
                f"not used, though {n}x{n} like a term of the model: {', '.join(squares)}; "
                f"if one is a bilinear term, say so as in --map N1={squares[0]}"
            )
        if others := others + self.contents.skipped:
            reading.notes.append(f"not used: {', '.join(others)}")
        return reading

    def _bilinear_count(self) -> int:
        """The inputs of a model that starts from an initial state and has no B."""
        names = ("N", "Np", "Nv")
        cells = [
            len(x.value) for name in names if (x := self.find(name)) and isinstance(x.value, list)
        ]
        return max([1, *cells, *(j + 1 for name in names for j in self.lookup.numbered(name))])

    def _sizes(self) -> tuple[int, int, int]:
        """n, m and p from B and C, checked before any matrix of those sizes is built."""
        given = {spec["function"]: found for spec, found in self.general}
        example = "dof:NODE.DIRECTION" if self.lookup.pool.layout else "NAME"
        if (B := self.find("B") or given.get("B")) is None:
            raise self.lookup.missing("no input matrix B", f"name it with --map B={example}")
        n, m = matrix_shape(B.value, column=True)
        if n > 1:
            self.lookup.pass_over_scalars()
        if (
            C := self.find("Cp", "C") or self.find("Cv") or self.find("Ca") or given.get("C")
        ) is None:
            raise self.lookup.missing(
                "no output matrix C",
                f"name it with --map C={example}; "
                * bool(self.lookup.pool.layout)
                + "if it is B transposed, a common convention, say so with --map C=B.T, or "
                'C = "B.T" '
                "under [model.map]",
            )
        named = [*self.lookup.mapped.values(), *(found for _, found in self.general)]
        values = [*self.lookup.pool.variables.values(), *(found.value for found in named)]
        limits.check_size(B.label, n, sum(getattr(value, "size", 0) for value in values))
        limits.check_count(f"the number of inputs, from {B.label},", m, 1, limits.PORTS)
        limits.check_count(f"the number of outputs, from {C.label},", C.shape[0], 1, limits.PORTS)
        return n, m, C.shape[0]

    def _square(self, name: str) -> Found | None:
        found = self.find(name)
        return found if found and found.shape == (self.n, self.n) else None

    def _structure(self) -> Mapping[str, roles.Role] | None:
        """The table of usual names that applies; None if general terms make up K(s)."""
        if self.lookup.is_mapped("A", "M", "K"):
            return roles.FIRST_ORDER if self.lookup.is_mapped("A") else roles.SECOND_ORDER
        first, second = self._square("A"), self._square("M") and self._square("K")
        if first and second:
            raise InputError(
                "both A, of a first-order model, and M and K, of a second-order one, fit B; "
                f"choose with --map A={first.label} or --map K={second.label}"
            )
        if first or second:
            return roles.FIRST_ORDER if first else roles.SECOND_ORDER
        if any(spec["function"] == "K" for spec, _ in self.general):
            return None
        if self.find("A") or (self.find("M") and self.find("K")):  # so the sizes are at fault
            return roles.FIRST_ORDER if self.find("A") else roles.SECOND_ORDER
        raise self.lookup.missing("neither A, nor M and K,", "name them as in --map A=NAME")

    def _matrix(self, found: Found, shape: tuple[int, int]) -> Any:
        self.lookup.use(found)
        actual = matrix_shape(found.value, column=shape == (self.n, self.m))
        if isinstance(found.value, list):
            raise InputError(
                f"{found.label} is a cell array of {len(found.value)}; name the one that is meant, "
                f"as in --map A={found.label}{{1}}, and any that scale with a parameter under "
                "[[model.parameters]]"
            )
        if actual != shape:
            what = "x".join(map(str, actual)) if min(actual) >= 0 else "no matrix"
            raise InputError(
                f"mismatched sizes: {found.label} is {what} but must be {shape[0]}x{shape[1]}; "
                f"B and C give {self.n} states, {self.m} inputs and {self.p} outputs"
            )
        value = found.value
        return as_matrix(value if value.ndim == 2 else value.reshape(shape), found.label)

    def _add(
        self,
        name: str,
        role: roles.Role,
        found: Found | None,
        j: int = 0,
        delay: float = 0.0,
        relaxation: float | None = None,
    ) -> None:
        if found is None:
            raise self.lookup.missing(f"no {name}", f"name it with --map {name}=NAME")
        shape = {"B": (self.n, self.m), "C": (self.p, self.n)}.get(role.function, (self.n, self.n))
        matrix = self._matrix(found, shape)
        self.account.append(name if name == found.label else f"{name} = {found.label}")
        matrix = loaded(matrix, name) if role.function in "BC" else matrix
        needed = role.function in "BC" or name in ("A", "E", "M", "K")
        if needed or isinstance(matrix, Unread) or entries(matrix).any():
            t = term(
                matrix,
                scale=role.scale,
                power=role.power,
                delay=delay,
                relaxation=relaxation,
                name=name,
            )
            self.terms.setdefault((role.function, j), []).append(t)
        else:
            self.account[-1] += " (zero)"

    def _first_order(self) -> None:
        E = self.find("E")
        self._add("A", roles.FIRST_ORDER["A"], self.find("A"))  # first, since that checks n
        if E or not any(spec["function"] == "K" and spec.get("power") for spec, _ in self.general):
            self._add("E", roles.FIRST_ORDER["E"], E or Found("the identity", identity(self.n)))
            self.terms["K", 0].reverse()
        matrices, delays = self.lookup.series("Ad"), []
        for tau in self.lookup.series("tau") if matrices else ():
            self.lookup.use(tau)
            delays += as_matrix(np.atleast_2d(dense(tau.value)), tau.label).real.ravel().tolist()
        if len(matrices) != len(delays):
            raise InputError(
                f"there are {len(matrices)} delayed matrices Ad and {len(delays)} delays; "
                "give each its delay in a variable tau, or as in --map tau=1.5"
            )
        for i, (found, delay) in enumerate(zip(matrices, delays, strict=True), 1):
            self._add("Ad" + str(i) * (len(delays) > 1), roles.FIRST_ORDER["A"], found, delay=delay)

    def _first_order_feedthrough(self) -> Found | None:
        """D, unless it is a zero scalar or may belong to another set of matrices in the file."""
        D = self.find("D")
        if D is None or D.shape == (self.p, self.m) or self.lookup.is_mapped("D"):
            return D
        return None if _is_zero_scalar(D) or self.find("M") or self._square("D") else D

    def _second_order(self, feedthrough: Found | None) -> Found | None:
        """Add M, the damping and K. Return the feedthrough, which may be called D."""
        D, damping = self.find("D"), self.find("damping")
        if D and not self.lookup.is_mapped("D") and not feedthrough:
            if D.shape == (self.p, self.m) == (self.n, self.n) and not damping:
                raise InputError(
                    f"{D.label} fits both as the damping and as a feedthrough; "
                    f"choose with --map damping={D.label} or --map feedthrough={D.label}"
                )
            if D.shape == (self.p, self.m):
                D, feedthrough = None, D
            elif _is_zero_scalar(D):
                D = None
        self._add("M", roles.SECOND_ORDER["M"], self.find("M"))
        if damping := damping or D or self._square("E"):
            self._add("D", roles.SECOND_ORDER["D"], damping)
            self.account[-1] += " (the damping)"
        elif (C := self.find("C")) and not self.lookup.is_mapped("C"):
            suspicions.refuse_damping_as_output(C, self.n)
        self._add("K", roles.SECOND_ORDER["K"], self.find("K"))
        return feedthrough

    def _bilinear(self, name: str, role: roles.Role) -> None:
        names = (name, "N") if name == "Np" else (name,)
        numbered = self.lookup.numbered(*names)
        if (whole := self.find(*names)) and not numbered:
            numpy = self.contents.format.startswith("NumPy")
            matrices, how = split_by_input(whole.value, whole.label, self.n, self.m, numpy=numpy)
            self.lookup.use(whole)
            numbered = {
                j: Found(f"part {j + 1} of {whole.label}" + f" ({how})" * (j == 0), matrix)
                for j, matrix in enumerate(matrices)
                if 0 not in matrix_shape(matrix)
            }
        for j, found in numbered.items():
            if not 0 <= j < self.m:
                raise InputError(
                    f"mismatched sizes: there is {found.label}, but B has {self.m} inputs"
                )
            self._add(f"{name}{j + 1}", role, found, j)


def _is_zero_scalar(found: Found) -> bool:
    return found.shape == (1, 1) and not entries(found.value).any()
