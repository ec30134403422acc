"""From a job file's ``[model.heat]`` to a bilinear model with its laws. docs/heat.md has the keys.

    E T′ = −(K + Σ h_j H_j) T + Σ h_j T_j H_j 1 + Σ P_k b_k

for films of the coefficients h_j to the ambients T_j, on surfaces with the mass matrices H_j.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.io.formats import meshes
from tbmor.io.heat.regions import REST, Body, Region
from tbmor.io.models.reading import Reading
from tbmor.systems.formulas import combined, named, parse, substituted
from tbmor.systems.functions import term
from tbmor.systems.inputs import IDLE, Scaled, film, with_terms, without_idle_input
from tbmor.systems.matrices import Array
from tbmor.systems.ports import Port, as_port
from tbmor.systems.structures import first_order

STEFAN_BOLTZMANN = 5.670374419e-8
_RADIATION = parse("e * (T^2 + A^2) * (T + A)")  # as a film's coefficient, with e = εσ
# A fixed temperature is a film of this many times its nodes' own conductance. The model then stays
# symmetric, with a state for every node, and those are off by its inverse.
_PENALTY = 1e8
_COLDEST = 100.0  # an ambient or an initial temperature below this is no kelvin, but Celsius


def assemble(spec: Mapping[str, Any], listing: bool = False) -> Reading:
    """With ``listing``, the notes have the size of each region."""
    body = Body(*meshes.read(Path(spec["mesh"])), spec.get("length_unit", 1.0))
    notes = [f"{body.count:,} elements: {', '.join(body.mesh.cells)}"]
    notes += [_size(body, name) for name in body.names] if listing else []
    if listing and not spec.get("materials"):
        raise InputError("[model.heat] has no materials; its mesh has\n  " + "\n  ".join(notes))
    K, E = body.matrices(*_materials(body, spec.get("materials", ())))
    regions, n = _regions(body, spec), len(body.points)
    x0, terms = np.full(n, float(spec.get("initial", 0.0))), list[Scaled]()
    outputs = dict(_probes(body, spec.get("probes", ())))
    for entry, region in regions["sources"]:
        terms.append(Scaled(parse(entry["power"]), [], [term(_mean(body, region)[:, None])]))
    for entry, region in regions["films"]:
        terms += film(
            body.surface(region.members), *map(parse, (entry["coefficient"], entry["ambient"]))
        )
    patches: list[str] = []
    for entry, region in regions["radiation"]:
        ambient, emission = (
            parse(entry["ambient"]),
            combined("*", parse(entry["emissivity"]), STEFAN_BOLTZMANN),
        )
        if x0[0] < _COLDEST:
            raise InputError(f"radiation needs kelvin, but the initial temperature is {x0[0]:g}")
        stem = "T_" + (
            re.sub(r"\W", "_", entry["region"]) if isinstance(entry["region"], str) else "box"
        )
        for facets in _patches(body, region.members, entry.get("patches", 1)):
            patches.append(name := f"{stem}_{len(patches) + 1}")
            outputs[Port(name, "K")] = _mean(body, Region(facets, True))
            h = substituted(_RADIATION, {"e": emission, "T": named(name), "A": ambient})
            terms += film(body.surface(facets), h, ambient)
    free = np.ones(n, bool)
    for entry, region in regions["fixed"][::-1]:  # where two meet, the later one holds
        held = free & np.isin(np.arange(n), body.nodes(region.members))
        free, temperature = free & ~held, parse(entry["temperature"])
        penalty = sp.diags(_PENALTY * K.diagonal() * held, format="csr")
        K = K + penalty
        terms.append(Scaled(temperature, [], [term(sp.csr_matrix(penalty.diagonal()[:, None]))]))
        x0[held] = x0[held] if temperature.constant is None else temperature.constant
    if not terms:
        raise InputError("[model.heat] has no source, film, radiation or fixed temperature")
    C = sp.vstack([sp.csr_matrix(row) for row in outputs.values()])
    system = first_order(
        E=E, A=-K, B=sp.csr_matrix((n, 1)), C=C, x0=x0, outputs=list(outputs), inputs=[IDLE]
    )
    system = without_idle_input(with_terms(system, terms))
    return Reading(system, "mesh", notes, mesh=body.mesh, patches=patches)


@contextmanager
def _within(key: str, number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"entry {number} of {key}: {error}") from None


def _is_rest(body: Body, entry: Mapping[str, Any]) -> bool:
    return str(entry.get("region", REST)).casefold() == REST and REST not in body.names


def _materials(body: Body, entries: Any) -> tuple[Array, Array]:
    """Each cell's conductivities and its capacity. Where regions overlap, the later one holds."""
    values = np.zeros((body.count, body.mesh.dimension + 1))
    for k, entry in sorted(enumerate(entries, 1), key=lambda x: not _is_rest(body, x[1])):
        with _within("materials", k):
            cells = slice(None) if _is_rest(body, entry) else body.region(entry["region"], False)[0]
            if len(np.atleast_1d(entry["conductivity"])) not in (1, body.mesh.dimension):
                raise InputError(f"a conductivity is one number, or {body.mesh.dimension}")
            values[cells, :-1], values[cells, -1] = entry["conductivity"], entry["capacity"]
    if len(bare := np.flatnonzero(values[:, -1] == 0)):
        raise InputError(f'{body.describe(bare)} without a material; region = "rest" covers those')
    return values[:, :-1], values[:, -1]


def _regions(body: Body, spec: Mapping[str, Any]) -> dict[str, list[tuple[Any, Region]]]:
    """The rest is the part of the boundary that no other entry names."""
    found: dict[str, list[Any]] = {}
    for key in ("sources", "films", "radiation", "fixed"):
        found[key] = []
        for k, entry in enumerate(spec.get(key, ()), 1):
            with _within(key, k):
                surface = None if key == "sources" else True
                region = None if _is_rest(body, entry) else body.region(entry["region"], surface)
            found[key].append((entry, region))
    taken = [x.members for pairs in found.values() for _, x in pairs if x and x.surface]
    rest = Region(np.setdiff1d(body.boundary, np.concatenate([[], *taken])), True)
    if not len(rest.members) and any(x is None for pairs in found.values() for _, x in pairs):
        raise InputError("the other regions leave no rest of the boundary")
    return {key: [(entry, x or rest) for entry, x in pairs] for key, pairs in found.items()}


def _probes(body: Body, entries: Any) -> Iterator[tuple[Port, Array]]:
    if len({as_port(entry["name"]).name for entry in entries}) < len(entries):
        raise InputError("two probes have the same name")
    for k, entry in enumerate(entries or [{"name": "mean", "region": "all"}], 1):
        with _within("probes", k):
            row = (
                body.probe(entry["point"])
                if "point" in entry
                else _mean(body, body.region(entry["region"]))
            )
        yield as_port(entry["name"]), row


def _mean(body: Body, region: Region) -> Array:
    return (weights := body.weights(region)) / weights.sum()


def _patches(body: Body, facets: Array, count: int) -> list[Array]:
    """By recursive bisection along the longest extent."""
    if (count := min(count, len(facets))) == 1:
        return [facets]
    centres = body.centres(facets)
    order = facets[np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")]
    halves = np.split(order, [len(facets) * (count // 2) // count])
    counts = count // 2, count - count // 2
    return [
        x for half, k in zip(halves, counts, strict=True) for x in _patches(body, np.sort(half), k)
    ]


def _size(body: Body, name: str) -> str:
    try:
        region = body.region(name)
    except InputError:
        return f"region {name}: neither a volume nor a surface"
    power = body.mesh.dimension - region.surface
    size = f", {body.weights(region).sum():.4g} m" + f"^{power}" * (power > 1) if power else ""
    return f"region {name}: {len(region.members):,} {'facets' if region.surface else 'cells'}{size}"
