"""What heats and cools a part: its sources, films, radiation and fixed temperatures.

A radiating surface loses f(T) = εσ (T⁴ − A⁴) for each m². The model has that as

    f(T_p) + h (T − T_p)    on a patch with the mean temperature T_p,

where h = 4 εσ T_m³ is the slope of f at the mean T_m of the whole surface. So the surface is one
film of the coefficient h, and each patch adds only the load h T_p − f(T_p).
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tbmor.analysis.thermal.approximations import STEFAN_BOLTZMANN, Radiator
from tbmor.analysis.thermal.patches import (
    PATCHES_WITHOUT_A_STUDY,
    even_cuts,
    patch_numbers,
    patch_rows,
)
from tbmor.errors import InputError
from tbmor.io.formats.finite_elements.named_mesh import Holds
from tbmor.io.heat.contacts import Contacts
from tbmor.io.heat.entries import Entry, numbered, within
from tbmor.io.heat.regions import Region, Regions, label
from tbmor.io.heat.surfaces import Surface
from tbmor.systems.formulas import Formula, combined, named, parse, substituted
from tbmor.systems.functions import term
from tbmor.systems.inputs import Scaled, film
from tbmor.systems.matrices import Array, Sparse

# A fixed temperature is a film of this many times its nodes' own conductance. The model then stays
# symmetric and keeps a state for each node. A held node is off by 1e-8 of the drop beside it.
_PENALTY = 1e8
_SLOPE = parse("4 * e * M^3")  # with e = εσ, and the surface's mean temperature M
_PATCH_LOAD = parse("e * (4 * M^3 * T - T^4 + A^4)")


class HeatSource(NamedTuple):
    """A power, with the share of it that each node gets."""

    name: str
    region: Region
    power: Formula
    shares: Array

    def terms(self) -> list[Scaled]:
        return [Scaled(self.power, [], [term(sp.csr_matrix(self.shares[:, None]))])]


class Film(NamedTuple):
    name: str
    surface: Surface
    coefficient: Formula
    ambient: Formula

    def terms(self) -> list[Scaled]:
        return film(self.surface.mass_matrix(), self.coefficient, self.ambient)


class Radiation(NamedTuple):
    """A radiating surface, with the number of the patch for each of its sorted facets."""

    name: str
    surface: Surface
    ambient: Formula
    radiator: Radiator
    patches: Array

    @property
    def patch_names(self) -> list[str]:
        return self.radiator.patch_names(self.patches.max() + 1)

    def slope(self) -> Formula:
        return substituted(_SLOPE, self._symbols())

    def patch_loads(self) -> list[Formula]:
        """In W/m²."""
        symbols = self._symbols()
        return [substituted(_PATCH_LOAD, symbols | {"T": named(x)}) for x in self.patch_names]

    def _symbols(self) -> dict[str, Formula]:
        emission = combined("*", self.radiator.emissivity, STEFAN_BOLTZMANN)
        return {"e": emission, "M": named(self.radiator.name), "A": self.ambient}

    def means(self) -> dict[str, Sparse]:
        """The rows that give the mean temperatures of the surface and of its patches."""
        rows = patch_rows(self.radiator.facet_rows, self.patches)
        whole = sp.csr_matrix(rows.sum(axis=0))
        by_name = {self.radiator.name: whole} | dict(zip(self.patch_names, rows, strict=True))
        return {name: row / row.sum() for name, row in by_name.items()}

    def terms(self) -> list[Scaled]:
        rows = patch_rows(self.radiator.facet_rows, self.patches)
        loads = zip(self.patch_loads(), rows, strict=True)
        return [
            Scaled(self.slope(), [term(self.radiator.mass_matrix, name="radiation")], []),
            *(Scaled(load, [], [term(sp.csr_matrix(row.T))]) for load, row in loads),
        ]


class Fixed(NamedTuple):
    """A fixed temperature. Its ``nodes`` are those of the region, less those of later entries."""

    name: str
    region: Region
    temperature: Formula
    nodes: Array

    def penalty(self, conductances: Array) -> Array:
        """The diagonal that holds them, for nodes with these conductances to their neighbours."""
        diagonal = np.zeros(len(conductances))
        diagonal[self.nodes] = _PENALTY * conductances[self.nodes]
        return diagonal


class Surroundings:
    """A job's entries, placed on the part. ``rest`` is what no other entry of the same kind names.

    Args:
        spec: The table ``[model.heat]``.
        regions: Of the part.
        contacts: What they cover has no film, does not radiate, and is no part of ``rest``.
        taken: The names that the user has given to anything.
        cuts: For each radiating surface, those that a study has chosen. With an empty list each is
            one patch, and with None it is cut evenly.
    """

    def __init__(
        self,
        spec: Entry,
        regions: Regions,
        contacts: Contacts,
        taken: set[str],
        cuts: Sequence[Sequence[Sequence[float]]] | None,
    ) -> None:
        self._spec = spec
        self._regions = regions
        self._contacts = contacts
        self.sources = list(self._sources())
        self.films = [
            Film(label(x["region"]), surface, parse(x["coefficient"]), parse(x["ambient"]))
            for x, surface in self._exposed("films")
        ]
        self.radiation: list[Radiation] = []
        for k, (entry, surface) in enumerate(self._exposed("radiation")):
            own_cuts = None
            if cuts is not None:
                own_cuts = cuts[k] if cuts else []
            self.radiation.append(self._radiation(entry, surface, taken, own_cuts))
        self.fixed = self._fixed()

    def rest(self, key: str) -> Array:
        """The facets that ``rest`` means for the entries of one kind."""
        named_regions = self._named_regions(key).values()
        taken = [region.members for region in named_regions if region.holds is Holds.FACETS]
        facets = np.setdiff1d(self._regions.part.boundary, np.concatenate([[], *taken]))
        return np.unique(self._contacts.exposed(facets).facets)

    def _named_regions(self, key: str) -> dict[int, Region]:
        """Those of the entries that do not say ``rest``, by the entries' numbers."""
        found = {}
        for k, entry in numbered(self._spec.get(key, ())):
            region = entry["region"]
            if self._regions.is_rest(region):
                continue
            with within(key, k):
                if key == "sources":
                    found[k] = self._regions.any(region)
                elif key == "fixed":
                    found[k] = self._regions.surface_or_nodes(region)
                else:
                    found[k] = Region(Holds.FACETS, self._regions.surface(region))
        return found

    def _placed(self, key: str) -> Iterator[tuple[int, Entry, Region]]:
        named_regions = self._named_regions(key)
        for k, entry in numbered(self._spec.get(key, ())):
            region = named_regions.get(k) or Region(Holds.FACETS, self.rest(key))
            if not len(region.members):
                raise InputError(f"entry {k} of {key}: the others leave no rest of the boundary")
            yield k, entry, region

    def _sources(self) -> Iterator[HeatSource]:
        placed = list(self._placed("sources"))
        has_a_volume = any(region.holds is Holds.CELLS for _, _, region in placed)
        for k, entry, region in placed:
            if has_a_volume and self._regions.is_rest(entry["region"]):
                raise InputError(
                    f"entry {k} of sources: beside a source in a volume, rest could be the other "
                    'cells or the outer surface; name a volume, or write { surface = "all" }'
                )
            with within("sources", k):
                shares = self._regions.mean(region)
            yield HeatSource(label(entry["region"]), region, parse(entry["power"]), shares)

    def _exposed(self, key: str) -> Iterator[tuple[Entry, Surface]]:
        for k, entry, region in self._placed(key):
            surface = self._contacts.exposed(region.members)
            if not surface.area > 0:
                raise InputError(
                    f"entry {k} of {key}: {label(entry['region'])} has no area, or contacts "
                    "cover all of it"
                )
            yield entry, surface

    def _radiation(
        self,
        entry: Entry,
        surface: Surface,
        taken: set[str],
        cuts: Sequence[Sequence[float]] | None,
    ) -> Radiation:
        region = entry["region"]
        name = "T_" + (re.sub(r"\W", "_", region) if isinstance(region, str) else "surface")
        others = [*taken, *(x.radiator.name for x in self.radiation)]
        while any(re.fullmatch(rf"{name}(_\d+)?", other) for other in others):
            name += "_"
        facets, rows = surface.by_facet()
        centres = self._regions.part.facet_centres(facets)
        emissivity = parse(entry["emissivity"])
        count = entry.get("patches")
        radiator = Radiator(name, emissivity, surface.mass_matrix(), rows, centres, count, {})
        if cuts is None:
            cuts = even_cuts(centres, radiator.areas, (count or PATCHES_WITHOUT_A_STUDY) - 1)
        patches = patch_numbers(centres, cuts)
        if len(np.unique(patches)) <= len(cuts):
            raise InputError(
                "the mesh has changed since its radiating patches were chosen; run again"
            )
        return Radiation(label(region), surface, parse(entry["ambient"]), radiator, patches)

    def _fixed(self) -> list[Fixed]:
        """Where two meet, the later one holds."""
        found: list[Fixed] = []
        held = np.zeros(0, int)
        for _, entry, region in reversed(list(self._placed("fixed"))):
            nodes = np.setdiff1d(self._regions.nodes(region), held)
            held = np.union1d(held, nodes)
            found.insert(
                0, Fixed(label(entry["region"]), region, parse(entry["temperature"]), nodes)
            )
        return found

    def reached_nodes(self) -> Array:
        """Marks the nodes that any entry acts on."""
        reached = np.zeros(len(self._regions.part.points), bool)
        for source in self.sources:
            reached |= source.shares != 0
        for surface in [x.surface for x in self.films] + [x.surface for x in self.radiation]:
            reached[surface.values.indices] = True
        for fixed in self.fixed:
            reached[fixed.nodes] = True
        return reached
