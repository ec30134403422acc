"""What a user is shown of a heat model, so that a wrong unit or region stands out."""

from collections.abc import Iterator, Mapping

import numpy as np

from tbmor.io.formats.finite_elements.named_mesh import Holds
from tbmor.io.heat.contacts import Contacts
from tbmor.io.heat.entries import PERFECT
from tbmor.io.heat.materials import Materials
from tbmor.io.heat.part import SIDES, Part
from tbmor.io.heat.regions import Region, Regions
from tbmor.io.heat.surroundings import Surroundings
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import SHAPES, Colouring

_MOST_BODIES = 12  # that are listed one by one


def describe_part(part: Part) -> str:
    kinds = ", ".join(part.mesh.cells)
    extent = " x ".join(f"{x:.4g}" for x in np.ptp(part.points, axis=0)) + " m"
    depth = float(part.depth_at(part.points[0]))
    if part.depth.revolved:
        extent += ", turned about the y axis"
    elif part.mesh.dimension == 2:
        extent += f", {depth:.4g} m thick"
    elif part.mesh.dimension == 1:
        extent += f", with a cross-section of {depth:.4g} m^2"
    return f"{part.count:,} elements ({kinds}) that extend over {extent}"


def describe_model(
    part: Part, materials: Materials, contacts: Contacts, surroundings: Surroundings
) -> Iterator[str]:
    """A line for the heat capacity, and one for each load, film and contact with its size."""
    bodies = len(np.unique(part.bodies))
    in_bodies = f", in {bodies} bodies" if bodies > 1 else ""
    yield f"heat capacity {materials.capacity.sum():.4g} J/K{in_bodies}"
    for conductor in materials.conductors:
        yield f"conductivity {conductor.law} in {conductor.region}"
    for source in surroundings.sources:
        yield f"source {source.power} on {source.name}: {_size(part, source.region)}"
    for film in surroundings.films:
        area = film.surface.area
        yield f"film h = {film.coefficient}, ambient {film.ambient}, on {film.name}: {area:.4g} m^2"
    for entry in surroundings.radiation:
        yield (
            f"radiation with emissivity {entry.radiator.emissivity}, ambient {entry.ambient}, on "
            f"{entry.name}: {entry.surface.area:.4g} m^2"
        )
    for fixed in surroundings.fixed:
        yield f"fixed at {fixed.temperature} on {fixed.name}: {_size(part, fixed.region)}"
    for between, conductance, overlap in contacts.named:
        size = f"{overlap.weights.sum():.4g} m^2"
        if conductance is None and not len(overlap.weights):
            size = "no face is left for it to join"
        yield f"contact {conductance or PERFECT} between {between}: {size}"


def list_regions(regions: Regions) -> Iterator[str]:
    """A line for each thing that has a name, and for each body."""
    part = regions.part
    for name in regions.names:
        for holds, members in regions.meanings_of_name(name).items():
            count = "" if holds is Holds.NODES else f"{len(members):,} {holds.name.lower()}, "
            yield f"region {name}: {count}{_size(part, Region(holds, members))}"
    bodies = np.unique(part.bodies)
    for k, body in enumerate(bodies[:_MOST_BODIES] if len(bodies) > 1 else (), 1):
        cells = np.flatnonzero(part.bodies == body)
        yield f"body {k}: {describe_body(regions, cells)}"


def describe_body(regions: Regions, cells: Array) -> str:
    part = regions.part
    volume = _size(part, Region(Holds.CELLS, cells))
    centre = part.place(part.cell_centres[cells].mean(axis=0))
    return f"{volume} around {centre}, in {regions.smallest_volume_with(cells[0])!r}"


def _size(part: Part, region: Region) -> str:
    if region.holds is Holds.CELLS:
        return f"{part.node_volumes(region.members).sum():.4g} m^3"
    if region.holds is Holds.FACETS:
        return f"{part.surface(region.members).area:.4g} m^2"
    return f"{len(region.members):,} node(s)"


def colour_names(regions: Regions) -> list[Colouring]:
    """The mesh's named volumes, and its named surfaces. A smaller one is drawn over a larger."""
    found = [
        (name, Region(holds, members))
        for name in regions.names
        for holds, members in regions.meanings_of_name(name).items()
    ]
    found.sort(key=lambda item: -len(item[1].members))
    panels = {"Volumes": Holds.CELLS, "Surfaces": Holds.FACETS}
    return [
        _colouring(title, regions.part, {name: x for name, x in found if x.holds is holds})
        for title, holds in panels.items()
    ]


def colour_entries(
    part: Part, materials: Materials, contacts: Contacts, surroundings: Surroundings
) -> list[Colouring]:
    """Where each entry of the job acts, with a picture for each kind of entry that it has."""

    def facets(numbers: Array) -> Region:
        return Region(Holds.FACETS, np.unique(numbers))

    panels = {
        "Materials": {name: Region(Holds.CELLS, x) for name, x in materials.cells.items()},
        "Sources": {f"{x.power} on {x.name}": x.region for x in surroundings.sources},
        "Films and fixed temperatures": {
            **{
                f"{x.coefficient} on {x.name}": facets(x.surface.facets) for x in surroundings.films
            },
            **{f"fixed on {x.name}": x.region for x in surroundings.fixed},
        },
        "Radiation": {x.name: facets(x.surface.facets) for x in surroundings.radiation},
        "Contacts": {x.between: facets(x.overlap.both_faces().facets) for x in contacts.named},
    }
    return [_colouring(title, part, own) for title, own in panels.items() if own]


def _colouring(title: str, part: Part, regions: Mapping[str, Region]) -> Colouring:
    """A solid shows its outer facets, and a plane its cells and its outer edges."""
    outlines = [part.corners(part.boundary)]
    cells = part.boundary // SIDES
    facets = part.boundary
    if part.mesh.dimension < 3:
        for kind, nodes in reversed(part.mesh.cells.items()):
            outlines.insert(0, nodes[:, np.arange(4).clip(max=len(SHAPES[kind].corners) - 1)])
        cells = np.concatenate([np.arange(part.count), cells])
        facets = np.concatenate([np.full(part.count, -1), facets])
    corners = np.vstack(outlines)
    colours = np.full(len(corners), -1)
    for k, (holds, members) in enumerate(regions.values()):
        if holds is Holds.NODES:
            colours[np.isin(corners, members).any(axis=1)] = k
        else:
            colours[np.isin(cells if holds is Holds.CELLS else facets, members)] = k
    return Colouring(title, list(regions), corners, colours)
