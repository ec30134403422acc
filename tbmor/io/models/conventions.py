"""The maps that other programs' own names imply. A user's map overrules them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements.labelled import DAMPING, LOAD, MASS, STIFFNESS
from tbmor.io.models import roles
from tbmor.io.models.pool import Pool
from tbmor.io.models.source import Source


def with_implied_names(pool: Pool, source: Source) -> Source:
    given = {name[0] for key in source.map if (name := roles.parse(key))}
    given |= {"damping"} if given & {"D"} else set()
    names = _exported(pool, source, given) if pool.kinds else _comsol(pool)
    return replace(
        source, map={k: x for k, x in names.items() if k not in given} | dict(source.map)
    )


def _comsol(pool: Pool) -> dict[str, Any]:
    """mphstate gives Mc x' = MA x + MB u, and may give the same as A and B besides."""
    labels = {label.rpartition(".")[2].lower(): label for label in pool.variables}
    if not {"ma", "mb"} <= labels.keys() or not (mass := labels.get("mc") or labels.get("m")):
        return {}
    for name in {"a", "b", "null", "ud"} & labels.keys():
        pool.take(labels[name])
    return {"E": mass, "A": labels["ma"], "B": labels["mb"]}


def _exported(pool: Pool, source: Source, given: set[str]) -> dict[str, Any]:
    """Of what the user has not named: with a mass, M x'' + D x' + K x = loads. Without one, or
    with an E or an A in the map, it is heat, whose capacity is exported as a damping or a mass.
    """
    for reference in [*source.map.values(), *(x["matrix"] for x in source.terms if _replaces(x))]:
        with suppress(InputError):  # which is raised in its turn
            pool.resolve(reference)
    K, M, D, loads = (
        [label for label in pool.unused if pool.kinds.get(label) == kind]
        for kind in (STIFFNESS, MASS, DAMPING, LOAD)
    )
    names = {"K": K, "M": M, "damping": D}
    if given & {"E", "A"} or not (M or given & {"M", "K"}):
        names = {"A": [f"-{x}" for x in K], "E": D or M} if D or M or "E" in given else {}
    found: dict[str, Any] = {name: labels[0] for name, labels in names.items() if len(labels) == 1}
    return found | ({"B": ",".join(loads)} if loads else {})


def _replaces(term: Mapping[str, Any]) -> bool:
    """Whether a term says what its matrix is, where a bilinear one only uses it once more."""
    return term["function"] != "N"
