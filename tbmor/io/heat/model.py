"""From a job file's ``[model.heat]`` to a bilinear model with its laws. docs/heat.md has the keys.

    E T′ = −(K + Σ h_j H_j) T + Σ h_j T_j H_j 1 + Σ P_k b_k

for films of the coefficients h_j to the ambients T_j, on surfaces with the mass matrices H_j.
"""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.analysis.thermal.approximations import Approximations, Choices
from tbmor.errors import InputError
from tbmor.io.formats import meshes
from tbmor.io.formats.finite_elements.named_mesh import NamedMesh
from tbmor.io.heat import doubts, summary
from tbmor.io.heat.contacts import Contacts, cut_at_interfaces
from tbmor.io.heat.entries import Entry, names_in_laws, numbered, within
from tbmor.io.heat.materials import Materials, assemble_materials
from tbmor.io.heat.part import Part
from tbmor.io.heat.probes import Outputs
from tbmor.io.heat.regions import ALL, Regions
from tbmor.io.heat.surroundings import Surroundings
from tbmor.io.models.reading import Reading
from tbmor.systems.formulas import named, number
from tbmor.systems.functions import term
from tbmor.systems.inputs import IDLE, Scaled, with_terms, without_idle_input
from tbmor.systems.outputs import with_results
from tbmor.systems.ports import Port, as_port, unused_name
from tbmor.systems.structures import first_order
from tbmor.systems.system import BilinearSystem

_LONGEST = 10.0  # metres: a part that seems longer was most likely meshed in millimetres
_MOST_SAMPLED_BODIES = 50  # that are tested for lying within another


def assemble(
    spec: Entry,
    resolve: Callable[[str], Any],
    other_names: Collection[str] = (),
    *,
    listing: bool = False,
) -> Reading:
    """Read the mesh and build the model.

    Args:
        spec: The checked table ``[model.heat]``. A study adds its :class:`Choices` as ``choices``.
        resolve: Gives the matrix that a reference such as ``rows.mat:C`` names.
        other_names: Those that the rest of the job uses, and that ours must keep clear of.
        listing: Whether to list the mesh's regions in the notes, and to colour the entries.
    """
    regions, warnings = read_regions(spec)
    if not spec.get("materials"):
        raise InputError("[model.heat] has no materials; tbmor info lists the regions of its mesh")
    regions.part.refuse_inverted_cells()
    _refuse_bodies_within_others(regions)
    regions = cut_at_interfaces(regions, spec.get("contacts", ()))
    part = regions.part

    choices = Choices(**spec["choices"]) if "choices" in spec else None
    taken = {*other_names, *names_in_laws(spec), *_output_names(spec)}
    materials = assemble_materials(regions, spec["materials"], partial="bodies" in spec)
    contacts = Contacts(regions, spec.get("contacts", ()))
    surroundings = Surroundings(spec, regions, contacts, taken, choices.cuts if choices else None)
    terms = _terms(materials, contacts, surroundings)

    outputs = Outputs(regions, surroundings, [_conduction(materials), *terms], taken)
    outputs.add_probes(_probes(spec, taken), choices.hot_nodes if choices else {})
    outputs.add_from_files(spec.get("outputs", ()), resolve)
    outputs.add_ports(spec.get("ports", ()))
    outputs.add_patches()
    _refuse_idle_bodies(regions, contacts, surroundings)
    doubts.refuse_misspelt_probes(materials.conductors, outputs.thermometers, other_names)
    warnings += doubts.check_temperatures(spec, surroundings)
    system = _system(spec, materials, surroundings, terms, outputs)

    notes = [summary.describe_part(part)]
    notes += summary.describe_model(part, materials, contacts, surroundings)
    notes += doubts.overlaps(surroundings)
    notes.append(f"it starts at a temperature of {spec.get('initial', 0):g}")
    radiators = [entry.radiator for entry in surroundings.radiation]
    reading = Reading(system, "mesh", notes, warnings, part.mesh.oriented())
    reading.approximations = Approximations(
        radiators, materials.conductors, outputs.hot_regions, outputs.thermometers
    )
    if listing:
        notes += summary.list_regions(regions)
        reading.colourings = summary.colour_entries(part, materials, contacts, surroundings)
    return reading


def read_regions(spec: Entry) -> tuple[Regions, list[str]]:
    """The part that the job keeps of its mesh, and the warnings of the mesh's reader."""
    named_mesh = meshes.read_as_written(Path(spec["mesh"]))
    length = np.ptp(named_mesh.mesh.points, axis=0).max()
    if "length_unit" not in spec and length > _LONGEST:
        raise InputError(
            f"the part in {spec['mesh']} is {length:.4g} units long, and the job has no "
            'length_unit; give one, such as "mm", or "m" if the part really is that large'
        )
    if named_mesh.dropped and "bodies" not in spec:
        raise InputError(
            f"{spec['mesh']} has {named_mesh.dropped[0]} beside its cells, and the heat of those "
            'would be lost; mesh them as cells, or leave them out with bodies = ["all"]'
        )
    regions = _regions(named_mesh, spec)
    if "bodies" in spec:
        regions = _regions(_only(named_mesh, regions, spec["bodies"]), spec)
    return regions, list(named_mesh.warnings)


def _regions(named_mesh: NamedMesh, spec: Entry) -> Regions:
    part = Part(named_mesh.mesh, spec.get("length_unit", 1.0), named_mesh.depth)
    return Regions(named_mesh.groups, part)


def _only(named_mesh: NamedMesh, regions: Regions, bodies: Sequence[Any]) -> NamedMesh:
    kept = np.zeros(regions.part.count, bool)
    for k, body in enumerate(bodies, 1):
        with within("bodies", k):
            kept[regions.volume(body)] = True
    blocks = named_mesh.mesh.cells
    marks = np.split(kept, np.cumsum([len(cells) for cells in blocks.values()])[:-1])
    pairs = zip(blocks.items(), marks, strict=True)
    return named_mesh.with_cells({kind: cells[own] for (kind, cells), own in pairs})


def _refuse_bodies_within_others(regions: Regions) -> None:
    """Solids that were not cut out of each other. One cell in the middle of each is tested."""
    part = regions.part
    bodies = np.unique(part.bodies)
    for body in bodies[:_MOST_SAMPLED_BODIES] if len(bodies) > 1 else ():
        cells = np.flatnonzero(part.bodies == body)
        centres = part.cell_centres[cells]
        middle = centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()]
        if part.locate(middle, np.flatnonzero(part.bodies != body)) is not None:
            raise InputError(
                f"two bodies take up the same space at {part.place(middle)}; cut one out of the "
                "other before meshing, or leave one out with bodies"
            )


def _refuse_idle_bodies(regions: Regions, contacts: Contacts, surroundings: Surroundings) -> None:
    part = regions.part
    reached_nodes = surroundings.reached_nodes()
    if not reached_nodes.any():
        raise InputError("[model.heat] has no source, film, radiation or fixed temperature")
    reached = np.concatenate([reached_nodes[x].any(axis=1) for x in part.mesh.cells.values()])
    bodies = contacts.connected_bodies()
    idle = np.setdiff1d(bodies, bodies[reached])
    if len(idle):
        body = summary.describe_body(regions, np.flatnonzero(bodies == idle[0]))
        more = f" The same goes for {len(idle) - 1} other(s)." if len(idle) > 1 else ""
        raise InputError(
            f"nothing heats or cools the body of {body}. Give it a film or a contact, or leave it "
            f"out by listing the regions to keep under bodies.{more}"
        )


def _output_names(spec: Entry) -> list[str]:
    given = [entry["name"] for entry in spec.get("probes", ())]
    given += [name for entry in spec.get("outputs", ()) for name in entry["names"]]
    names = [as_port(name).name for name in given]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise InputError(f"two probes or outputs have the same name, {repeated[0]!r}")
    return names


def _probes(spec: Entry, taken: set[str]) -> Sequence[Entry]:
    """The job's own. Without any output, the mean temperature of the part."""
    probes = spec.get("probes", ())
    in_laws = names_in_laws(spec)
    for k, probe in numbered(probes):
        name = as_port(probe["name"]).name
        if name in in_laws and ("hottest" in probe or "heat_flow" in probe):
            raise InputError(
                f"entry {k} of probes: a law uses {name}, but only a temperature at a point or a "
                "mean one can be fed back"
            )
    if probes or spec.get("outputs"):
        return probes
    return [{"name": unused_name("mean", taken), "region": ALL}]


def _conduction(materials: Materials) -> Scaled:
    return Scaled(number(1), [term(materials.conduction)], [])


def _terms(materials: Materials, contacts: Contacts, surroundings: Surroundings) -> list[Scaled]:
    """All but constant conductivities and fixed temperatures. The inputs come in this order."""
    terms = [x for source in surroundings.sources for x in source.terms()]
    terms += [x for film in surroundings.films for x in film.terms()]
    terms += [x for entry in surroundings.radiation for x in entry.terms()]
    terms += contacts.terms(materials.typical)
    for conductor in materials.conductors:
        terms.append(Scaled(conductor.law, [term(conductor.matrix, name="conduction")], []))
    return terms


def _system(
    spec: Entry,
    materials: Materials,
    surroundings: Surroundings,
    terms: Sequence[Scaled],
    outputs: Outputs,
) -> BilinearSystem:
    initial = float(spec.get("initial", 0.0))
    n = materials.capacity.shape[0]
    x0 = np.full(n, initial)
    K = materials.conduction
    terms = list(terms)
    for fixed in surroundings.fixed:
        penalty = fixed.penalty(materials.typical_diagonal())
        K = K + sp.diags(penalty, format="csr")
        terms.append(Scaled(fixed.temperature, [], [term(sp.csr_matrix(penalty[:, None]))]))
        if fixed.temperature.constant is not None:
            x0[fixed.nodes] = fixed.temperature.constant
    system = first_order(
        E=materials.capacity,
        A=-K,
        B=sp.csr_matrix((n, 1)),
        C=sp.vstack(list(outputs.rows.values()), "csr"),
        x0=x0,
        outputs=list(outputs.rows),
        inputs=[IDLE],
    )
    system = _with_watts(without_idle_input(with_terms(system, terms)), surroundings)
    return with_results(system, outputs.results, hidden=outputs.hidden, ports=outputs.ports)


def _with_watts(system: BilinearSystem, surroundings: Surroundings) -> BilinearSystem:
    """An input that is a source's power by itself has that unit."""
    powers = [source.power for source in surroundings.sources]
    inputs = system.channels[: system.m - len(system.parameters)]
    return system.replace(
        inputs=[Port(x.name, "W") if named(x.name) in powers else x for x in inputs]
    )
