"""Contacts between bodies, and thermal interfaces within one.

A contact of conductance h adds h ∫ (T₁ − T₂)(v₁ − v₂) over the faces that touch. That is symmetric
and conserves heat. A thermal interface is cut open first, and is then a contact like any other.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements.named_mesh import Holds
from tbmor.io.heat.entries import PERFECT, numbered, within
from tbmor.io.heat.part import SIDES, Part
from tbmor.io.heat.regions import Region, Regions, label
from tbmor.io.heat.surfaces import Surface, gram
from tbmor.io.heat.touching import Overlap, find_overlap
from tbmor.systems.formulas import Formula, combined, number, parse
from tbmor.systems.functions import term
from tbmor.systems.inputs import Scaled
from tbmor.systems.matrices import Array, Sparse
from tbmor.systems.mesh import Mesh

# Two conductances, as multiples of k / thickness of the cells behind the faces. A perfect contact's
# is that of the better conductor, so its jump is 1e-5 of the drop across one cell. The limit is
# that of the poorer one: more than this, point by point, would stiffen meshes that do not match.
_PERFECT_FACTOR = 1e5
_POINTWISE_LIMIT = 10.0

_COVERED = 0.97  # of a facet: if more is covered, the remainder is an error of a curved outline


class Contact(NamedTuple):
    """One entry of ``contacts``. ``conductance`` is None for a perfect one."""

    between: str
    conductance: Formula | None
    overlap: Overlap


def cut_at_interfaces(regions: Regions, entries: Sequence[Mapping[str, Any]]) -> Regions:
    """Where an imperfect contact's volumes share nodes, give one of them copies of its own."""
    part = regions.part
    cut = part
    originals = np.arange(len(part.points))
    for k, entry in numbered(entries):
        with within("contacts", k):
            first, second = (regions.any(region) for region in entry["between"])
        if entry["conductance"] == PERFECT or {first.holds, second.holds} != {Holds.CELLS}:
            continue
        inner, outer = sorted((first.members, second.members), key=len)
        shared = np.intersect1d(
            cut.nodes_of(cut.cell_pieces(inner)),
            cut.nodes_of(cut.cell_pieces(np.setdiff1d(outer, inner))),
        )
        if len(shared):
            cut = Part(_with_copies(cut.mesh, inner, shared), part.metres, part.depth)
            originals = np.concatenate([originals, originals[shared]])
    return regions if cut is part else Regions(regions.groups, part, (cut, originals))


def _with_copies(mesh: Mesh, cells: Array, nodes: Array) -> Mesh:
    """The mesh in which these cells have new nodes in place of the given ones."""
    renumbered = np.arange(len(mesh.points), dtype=np.int32)
    renumbered[nodes] = len(mesh.points) + np.arange(len(nodes))
    blocks = {}
    start = 0
    for kind, rows in mesh.cells.items():
        own = np.isin(start + np.arange(len(rows)), cells)
        blocks[kind] = np.where(own[:, None], renumbered[rows], rows)
        start += len(rows)
    return Mesh(np.vstack([mesh.points, mesh.points[nodes]]), blocks)


class Contacts:
    """All faces of a part that touch, sorted among the job's entries. The later entry holds.

    First all places are found at which outer facets touch. The entries then claim their places,
    from the last entry to the first. Of what is left, the *seams* were joined in the mesh and came
    apart only because an interface was cut beside them; they are joined again. All else is refused.

    Attributes:
        named: A contact for each entry.
    """

    def __init__(self, regions: Regions, entries: Sequence[Mapping[str, Any]]) -> None:
        self._regions = regions
        self._part = regions.part
        touching = find_overlap(self._part, self._part.boundary)
        unclaimed = touching
        self.named: list[Contact] = []
        for k, entry in reversed(list(numbered(entries))):
            with within("contacts", k):
                sides = [regions.any(region) for region in entry["between"]]
                claimed = self._between(unclaimed, sides)
                overlap = unclaimed.at(np.flatnonzero(claimed))
                unclaimed = unclaimed.at(np.flatnonzero(~claimed))
                if not self._between(touching, sides).any():
                    overlap = self._without_touching(entry, sides, overlap)
            between = " and ".join(map(label, entry["between"]))
            conductance = None if entry["conductance"] == PERFECT else parse(entry["conductance"])
            self.named.insert(0, Contact(between, conductance, overlap))
        was_joined = regions.were_joined(unclaimed.first.facets, unclaimed.second.facets)
        self._seams = unclaimed.at(np.flatnonzero(was_joined))
        self._refuse(unclaimed.at(np.flatnonzero(~was_joined)))
        conducting = [x.overlap for x in self.named if x.conductance != number(0)]
        self._joints = [*conducting, self._seams]
        self._covered = Surface.joined([overlap.both_faces() for overlap in self._joints])

    def _facets(self, region: Region) -> Array:
        if region.holds is Holds.NODES:
            raise InputError("a contact is between volumes or surfaces, not single nodes")
        if region.holds is Holds.CELLS:
            return self._regions.boundary_of(region.members)
        return np.intersect1d(region.members, self._part.boundary)

    def _between(self, overlap: Overlap, sides: Sequence[Region]) -> Array:
        """Marks the points that have one of their facets in each of the two regions."""
        one, other = map(self._facets, sides)
        first = overlap.first.facets
        second = overlap.second.facets
        forwards = np.isin(first, one) & np.isin(second, other)
        return forwards | (np.isin(first, other) & np.isin(second, one))

    def _without_touching(
        self, entry: Mapping[str, Any], sides: Sequence[Region], nothing: Overlap
    ) -> Overlap:
        """The overlap of an entry whose regions touch nowhere. ``nothing`` is an empty overlap.

        That is fine if the mesh already has what the entry says, or if two surfaces face each other
        across a narrow gap, such as a paste that was not meshed.
        """
        first_nodes, second_nodes = map(self._regions.nodes, sides)
        share_nodes = np.isin(first_nodes, second_nodes).any()
        if entry["conductance"] == PERFECT and share_nodes:
            return nothing
        if parse(entry["conductance"]) == number(0) and not share_nodes:
            return nothing
        names = " and ".join(map(label, entry["between"]))
        if share_nodes:
            raise InputError(
                f"{names} share nodes. For a thermal interface there, between must name the two "
                "volumes that meet in a face, and not a surface"
            )
        if all(side.holds is Holds.FACETS for side in sides):
            facets = np.union1d(*map(self._facets, sides))
            near = find_overlap(self._part, facets, across_gaps=True) if len(facets) else nothing
            facing = self._between(near, sides)
            if facing.any():
                return near.at(np.flatnonzero(facing))
            raise InputError(
                f"{names} do not face each other, or their gap is wider than a facet's radius"
            )
        raise InputError(f"{names} do not touch; to bridge a narrow gap, name its two surfaces")

    def _refuse(self, overlap: Overlap) -> None:
        if not len(overlap.weights):
            return
        one, other = sorted(side.facets[0] // SIDES for side in (overlap.first, overlap.second))
        first = self._regions.smallest_volume_with(one, without=other)
        second = self._regions.smallest_volume_with(other, without=one)
        place = self._part.place(overlap.first.values[0].dot(self._part.points)[0])
        raise InputError(
            f"faces of {overlap.weights.sum():.3g} m^2 touch but share no nodes, as at {place}, "
            "so no heat would cross them. Mesh them together, or name the contact: contacts = "
            f'[{{ between = ["{first}", "{second}"], conductance = "perfect" }}]. The conductance '
            "may also be in W/(m^2 K), or 0 if they are apart"
        )

    def exposed(self, facets: Array) -> Surface:
        """These facets, without what a contact covers of them."""
        whole = self._part.surface(facets)
        remainder = whole.without(self._covered.on(facets))
        numbers, whole_points = np.unique(whole.facets, return_inverse=True)
        areas = np.bincount(whole_points, whole.weights)
        left = np.bincount(np.searchsorted(numbers, remainder.facets), remainder.weights)
        return remainder.on(numbers[left > (1 - _COVERED) * areas])

    def connected_bodies(self) -> Array:
        """For each cell a number that is equal where heat can pass, through contacts too."""
        bodies = self._part.bodies
        firsts = np.concatenate([bodies[x.first.facets // SIDES] for x in self._joints])
        seconds = np.concatenate([bodies[x.second.facets // SIDES] for x in self._joints])
        shape = (bodies.max() + 1,) * 2
        links = sp.coo_matrix((np.ones(len(firsts), bool), (firsts, seconds)), shape)
        return connected_components(links, directed=False)[1][bodies]

    def terms(self, conductivities: Array) -> list[Scaled]:
        """What the contacts add to K, for cells with these typical conductivities."""
        soft, _ = _cell_conductances(self._seams, conductivities)
        constant = _pointwise(self._seams, _POINTWISE_LIMIT * soft)
        terms = []
        for _, conductance, overlap in self.named:
            if conductance is None or conductance.constant is not None:
                value = None if conductance is None else conductance.constant
                constant += self._constant_matrix(overlap, value, conductivities)
            else:
                terms += self._terms_of_law(overlap, conductance, conductivities)
        if constant.nnz:
            terms.append(Scaled(number(1), [term(constant, name="contact")], []))
        return terms

    def _terms_of_law(self, overlap: Overlap, law: Formula, conductivities: Array) -> list[Scaled]:
        """Divided as in :meth:`_constant_matrix`, unless the meshes match and so cannot lock."""
        pointwise = [term(_pointwise(overlap, 1.0), name="contact")]
        first, second = (
            self._part.facet_centres(x.facets) for x in (overlap.first, overlap.second)
        )
        if (abs(first - second) <= self._part.slack).all():
            return [Scaled(law, pointwise, [])]
        soft, _ = _cell_conductances(overlap, conductivities)
        limit = _POINTWISE_LIMIT * float(np.average(soft, weights=overlap.weights))
        on_means = [term(self._on_means(overlap, np.ones(len(soft))), name="contact")]
        return [
            Scaled(combined("min", law, limit), pointwise, []),
            Scaled(combined("max", combined("-", law, limit), 0), on_means, []),
        ]

    def _constant_matrix(
        self, overlap: Overlap, conductance: float | None, conductivities: Array
    ) -> Sparse:
        """Meshes that do not match cannot agree at every point, and a large conductance that asks
        for it locks both faces. So the excess over a moderate one acts on the jump's local means.
        """
        soft, stiff = _cell_conductances(overlap, conductivities)
        whole = _PERFECT_FACTOR * stiff if conductance is None else np.full(len(soft), conductance)
        moderate = np.minimum(whole, _POINTWISE_LIMIT * soft)
        return _pointwise(overlap, moderate) + self._on_means(overlap, whole - moderate)

    def _on_means(self, overlap: Overlap, conductances: Array) -> Sparse:
        """The mortar form: the jump is averaged around each corner node of the finer face."""
        first_is_finer = self._first_is_finer(overlap)[:, None]
        tests = overlap.first.corner_values.multiply(first_is_finer)
        tests = tests + overlap.second.corner_values.multiply(~first_is_finer)
        weighted = sp.csr_matrix(tests.multiply((overlap.weights * conductances)[:, None]).T)
        totals = weighted @ np.ones(len(conductances))
        used = np.flatnonzero(totals > 0)
        finer_minus_coarser = _jumps(overlap).multiply(np.where(first_is_finer, 1.0, -1.0))
        return gram(weighted[used] @ finer_minus_coarser, 1 / totals[used])

    def _first_is_finer(self, overlap: Overlap) -> Array:
        """Decided once for each pair of bodies, by the counts of their facets that take part.

        Within one body it is the face of the earlier cells.
        """
        facets = np.array([overlap.first.facets, overlap.second.facets])
        bodies = self._part.bodies[facets // SIDES]
        finer = np.zeros(len(overlap.weights), bool)
        for pair in np.unique(np.sort(bodies, axis=0), axis=1).T:
            own = (np.sort(bodies, axis=0) == pair[:, None]).all(axis=0)
            counts = [len(np.unique(facets[own & (bodies == body)])) for body in pair]
            finer[own] = bodies[0, own] == pair[np.argmax(counts)]
        return np.where(bodies[0] == bodies[1], facets[0] < facets[1], finer)


def _jumps(overlap: Overlap) -> Sparse:
    """The rows that give T₁ − T₂ at each point."""
    return overlap.first.values - overlap.second.values


def _pointwise(overlap: Overlap, conductances: Array | float) -> Sparse:
    return gram(_jumps(overlap), overlap.weights * conductances)


def _cell_conductances(overlap: Overlap, conductivities: Array) -> tuple[Array, Array]:
    """At each point, the lower and the higher of k / thickness for the two cells."""
    sides = (overlap.first, overlap.second)
    both = np.array([conductivities[x.facets // SIDES] / x.thicknesses for x in sides])
    return both.min(axis=0), both.max(axis=0)
