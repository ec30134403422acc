"""Which material each cell has, and what that gives: E, K, and the conductivities that are laws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.thermal.approximations import Conductor
from tbmor.errors import InputError
from tbmor.io.heat.entries import Entry, numbered, within
from tbmor.io.heat.regions import REST, EmptyRegion, Regions, label
from tbmor.systems.formulas import parse
from tbmor.systems.matrices import Array, Sparse

# W/(m K): stands in for a law where only a size is needed, as for the penalty of a perfect contact
_TYPICAL_CONDUCTIVITY = 100.0


class Materials(NamedTuple):
    """The matrices of a part's materials.

    Attributes:
        capacity: E.
        conduction: K, for the conductivities that are numbers.
        conductors: The others.
        typical: For each cell, the rough size of its conductivity.
        cells: Those of each entry, by its region.
    """

    capacity: Sparse
    conduction: Sparse
    conductors: list[Conductor]
    typical: Array
    cells: dict[str, Array]

    def typical_diagonal(self) -> Array:
        """The size of each node's conductance to its neighbours."""
        of_laws = sum(x.matrix.diagonal() for x in self.conductors)
        return self.conduction.diagonal() + _TYPICAL_CONDUCTIVITY * of_laws


def assemble_materials(regions: Regions, entries: Sequence[Entry], partial: bool) -> Materials:
    """Where regions overlap the later entry holds, and ``rest`` has what no other has.

    Args:
        regions: Of the part.
        entries: The job's ``materials``.
        partial: Whether some of the mesh was left out, so that an entry may have no cells.
    """
    part = regions.part
    dimension = part.mesh.dimension
    owners = _owners(regions, entries, partial)
    capacities = np.zeros(part.count)
    conductivities = np.zeros((part.count, dimension))
    typical = np.zeros(part.count)
    conductors = []
    cells_by_region = {}
    for k, entry in numbered(entries):
        cells = np.flatnonzero(owners == k)
        region = label(entry.get("region", REST))
        given = entry["conductivity"]
        laws = [parse(x) for x in (given if isinstance(given, list) else [given])]
        if len(laws) not in (1, dimension):
            raise InputError(
                f"entry {k} of materials: give one conductivity, or {dimension} for the axes"
            )
        laws = laws * (dimension // len(laws))
        cells_by_region[region] = cells
        capacities[cells] = entry["capacity"]
        conductivities[cells] = [law.constant or 0.0 for law in laws]
        typical[cells] = np.mean([law.constant or _TYPICAL_CONDUCTIVITY for law in laws])
        for law in dict.fromkeys(law for law in laws if law.constant is None):
            unit = np.outer(owners == k, [other == law for other in laws]).astype(float)
            conductors.append(Conductor(region, law, part.conduction_matrix(unit), cells))
    capacity = part.capacity_matrix(capacities)
    conduction = part.conduction_matrix(conductivities)
    return Materials(capacity, conduction, conductors, typical, cells_by_region)


def _owners(regions: Regions, entries: Sequence[Entry], partial: bool) -> Array:
    """For each cell the number of its entry."""
    owners = np.zeros(regions.part.count, int)
    of_the_rest = 0
    for k, entry in numbered(entries):
        if "region" not in entry or regions.is_rest(entry["region"]):
            of_the_rest = k
            continue
        with within("materials", k):
            try:
                owners[regions.volume(entry["region"])] = k
            except EmptyRegion:
                if not partial:
                    raise
    owners[owners == 0] = of_the_rest
    if not owners.all():
        bare = np.flatnonzero(owners == 0)
        raise InputError(
            f"{regions.part.describe(bare)} without a material. It is in the region "
            f'{regions.smallest_volume_with(bare[0])!r}; region = "rest" covers all that have none'
        )
    return owners
