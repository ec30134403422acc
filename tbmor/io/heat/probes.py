"""A heat model's outputs: temperatures, hottest values, heat flows, ports, and rows from files."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError, nearest_name
from tbmor.io.formats.finite_elements.named_mesh import Holds
from tbmor.io.heat.entries import Entry, numbered, within
from tbmor.io.heat.regions import Region, Regions, label
from tbmor.io.heat.surroundings import Film, Radiation, Surroundings
from tbmor.systems.formulas import Formula, combined, largest, named, total
from tbmor.systems.inputs import Scaled
from tbmor.systems.matrices import Array, Sparse, as_matrix, loaded, size
from tbmor.systems.ports import Port, as_port, unused_name


class Outputs:
    """Gathers the rows of C, and the results that formulas make of them.

    Attributes:
        rows: By their names with units.
        hidden: The names of the rows that only laws and results use.
        results: By their names with units.
        ports: For each input that a circuit may drive, the result that is its heat flow.
        thermometers: The probes that are a temperature at a point or a mean one, with their cells.
        hot_regions: The nodes of each probe of a hottest value.

    Args:
        regions: Of the part.
        surroundings: The entries that heat flows through.
        inner_terms: All terms of the model but the penalties of its fixed temperatures.
        taken: The names that the user has given to anything.
    """

    def __init__(
        self,
        regions: Regions,
        surroundings: Surroundings,
        inner_terms: Sequence[Scaled],
        taken: set[str],
    ) -> None:
        self.rows: dict[Port, Sparse] = {}
        self.hidden: list[str] = []
        self.results: dict[str, Formula] = {}
        self.ports: dict[str, str] = {}
        self.thermometers: dict[str, Array] = {}
        self.hot_regions: dict[str, Array] = {}
        self._regions = regions
        self._surroundings = surroundings
        self._inner_terms = inner_terms
        self._taken = taken | {name for x in surroundings.radiation for name in x.means()}

    def add_probes(self, entries: Sequence[Entry], hot_nodes: Mapping[str, Sequence[int]]) -> None:
        """``hot_nodes`` has the nodes that a study chose for each hottest value."""
        for k, entry in numbered(entries):
            port = as_port(entry["name"])
            with within("probes", k):
                if "hottest" in entry:
                    self._add_hottest(port, entry["hottest"], hot_nodes.get(port.name))
                elif "heat_flow" in entry:
                    self._add_heat_flow(Port(port.name, port.unit or "W"), entry["heat_flow"])
                else:
                    self._add_temperature(port, entry)

    def _add_temperature(self, port: Port, entry: Entry) -> None:
        self.thermometers[port.name] = np.zeros(0, int)
        if "region" in entry:
            region = self._regions.any(entry["region"])
            self.rows[port] = sp.csr_matrix(self._regions.mean(region))
            if region.holds is Holds.CELLS:
                self.thermometers[port.name] = region.members
            return
        part = self._regions.part
        weights = part.locate(part.in_metres(entry["point"]), np.arange(part.count))
        if weights is None:
            raise InputError(f"the point {list(entry['point'])} lies outside the mesh")
        self.rows[port] = sp.csr_matrix(weights)

    def _hidden_row(self, wanted: str, row: Any, unit: str = "K") -> Formula:
        name = unused_name(wanted, self._taken)
        self._taken.add(name)
        self.rows[Port(name, unit)] = sp.csr_matrix(row)
        self.hidden.append(name)
        return named(name)

    def _add_hottest(self, port: Port, region: Any, chosen: Sequence[int] | None) -> None:
        nodes = self._regions.nodes(self._regions.any(region))
        self.hot_regions[port.name] = nodes
        chosen = chosen or nodes[:1].tolist()
        if not np.isin(chosen, nodes).all():
            raise InputError("the mesh has changed since its hottest nodes were chosen; run again")
        width = len(self._regions.part.points)
        rows = [self._hidden_row(f"{port.name}_{k}", sp.eye(1, width, k)) for k in chosen]
        self.results[str(port)] = largest(rows)

    def _add_heat_flow(self, port: Port, region: Any) -> None:
        """The heat that leaves a surface by its films, radiation and fixed temperatures."""
        surroundings = self._surroundings
        if self._regions.is_rest(region):
            place = Region(Holds.FACETS, surroundings.rest("films"))
        else:
            place = self._regions.surface_or_nodes(region)
        facets = place.members
        if place.holds is Holds.NODES:
            facets = self._regions.facets_within(place.members)
        flows = self._surface_flows(port.name, surroundings.films, surroundings.radiation, facets)
        for fixed in surroundings.fixed:
            if fixed.region.holds is Holds.FACETS:  # a face that only borders on it does not count
                common = Region(Holds.FACETS, np.intersect1d(fixed.region.members, facets))
            else:
                common = place
            held = np.intersect1d(fixed.nodes, self._regions.nodes(common))
            flows += self._reaction(port.name, held) if len(held) else []
        if not flows:
            raise InputError(
                f"no film, radiation or fixed temperature acts on {label(region)}, so no heat "
                "leaves the part there"
            )
        self.results[str(port)] = total(flows)

    def _surface_flows(
        self, name: str, films: Sequence[Film], radiation: Sequence[Radiation], facets: Array
    ) -> list[Formula]:
        """The terms of the result ``name``, for what these entries take from some facets."""
        flows = []
        for film in films:
            surface = film.surface.on(facets)
            if surface.area > 0:
                mean = self._hidden_row(f"{name}_T", surface.node_areas() / surface.area)
                conductance = combined("*", film.coefficient, surface.area)
                flows.append(combined("*", conductance, combined("-", mean, film.ambient)))
        for entry in radiation:
            surface = entry.surface.on(facets)
            if surface.area > 0:
                counted = np.isin(np.unique(entry.surface.facets), facets)
                entry.radiator.flows[name] = counted
                mean = self._hidden_row(f"{name}_T", surface.node_areas() / surface.area)
                flows.append(combined("*", combined("*", entry.slope(), surface.area), mean))
                areas = np.bincount(entry.patches, entry.radiator.areas * counted)
                loads = zip(entry.patch_loads(), areas, strict=True)
                flows += [combined("*", load, -area) for load, area in loads]
        return flows

    def _reaction(self, name: str, held: Array) -> list[Formula]:
        """The terms of the heat that arrives at some nodes, which their fixed temperature takes."""
        flows = []
        for factor, matrices, loads in self._inner_terms:
            row = sum(sp.csr_matrix(t.matrix[held].sum(axis=0)) for t in matrices)
            if matrices and sp.csr_matrix(row).nnz:
                outflow = self._hidden_row(f"{name}_conducted", row, unit="")
                flows.append(combined("negative", combined("*", factor, outflow)))
            flows += [combined("*", factor, float(t.matrix[held].sum())) for t in loads]
        return flows

    def add_ports(self, names: Sequence[str]) -> None:
        """Each gets the result ``Q_NAME``: the heat that its films and radiation give to it."""
        surroundings = self._surroundings
        ambients = [x.ambient for x in surroundings.films] + [
            x.ambient for x in surroundings.radiation
        ]
        for name in names:
            self._refuse_other_uses(name, ambients)
            films = [x for x in surroundings.films if x.ambient == named(name)]
            radiation = [x for x in surroundings.radiation if x.ambient == named(name)]
            if not films and not radiation:
                hint = nearest_name(name, {x for ambient in ambients for x in ambient.names})
                raise InputError(f"the port {name!r} is the ambient of no film{hint}")
            flow = unused_name(f"Q_{name}", self._taken)
            self._taken.add(flow)
            facets = [x.surface.facets for x in films] + [x.surface.facets for x in radiation]
            flows = self._surface_flows(flow, films, radiation, np.concatenate(facets))
            self.results[f"{flow} [W]"] = total(flows)
            self.ports[name] = flow

    def _refuse_other_uses(self, name: str, ambients: Sequence[Formula]) -> None:
        """The heat that these would carry does not pass the port, so it would not be conserved."""
        if any(name in x.temperature.names for x in self._surroundings.fixed):
            raise InputError(
                f"the port {name!r} is a fixed temperature; a port takes its heat through films, "
                "so give it one with a large coefficient"
            )
        for ambient in ambients:
            if name in ambient.names and ambient != named(name):
                raise InputError(
                    f"the port {name!r} must be an ambient by itself, not in {ambient}"
                )

    def add_patches(self) -> None:
        for entry in self._surroundings.radiation:
            for name, row in entry.means().items():
                self.rows[Port(name, "K")] = row
                self.hidden.append(name)

    def add_from_files(self, entries: Sequence[Entry], resolve: Callable[[str], Any]) -> None:
        """Rows with a column for each node of the mesh, or their transposes.

        Args:
            entries: The job's ``outputs``.
            resolve: Gives the matrix that a reference such as ``rows.mat:C`` names.
        """
        doubled = self._regions.doubled_nodes
        node_count = len(self._regions.part.points) - len(doubled)
        for k, entry in numbered(entries):
            with within("outputs", k):
                rows = _rows_in(resolve(entry["file"]), entry, node_count)
                if rows[:, doubled].count_nonzero():
                    raise InputError(
                        "it uses nodes on a thermal interface, which have a temperature on each "
                        "side; mesh the two sides with nodes of their own"
                    )
            rows.resize(rows.shape[0], len(self._regions.part.points))
            for port, row in zip(map(as_port, entry["names"]), rows, strict=True):
                if not entry.get("reference"):
                    self.rows[port] = row
                    continue
                absolute = self._hidden_row(f"{port.name}_absolute", row, port.unit)
                self.results[str(port)] = combined("-", absolute, entry["reference"] * row.sum())


def _rows_in(value: Any, entry: Entry, node_count: int) -> Sparse:
    file = entry["file"]
    value = np.atleast_2d(value) if isinstance(value, np.ndarray) else value
    rows = sp.csr_matrix(loaded(as_matrix(value, file), file))
    wanted = len(entry["names"]), node_count
    if rows.shape != wanted and rows.shape[::-1] == wanted:
        rows = sp.csr_matrix(rows.T)
    if rows.shape != wanted:
        raise InputError(
            f"{file} is {size(rows)}, but needs a row for each of its {wanted[0]} names and a "
            f"column for each of the mesh's {node_count:,} nodes"
        )
    if rows.dtype.kind == "c":
        raise InputError(f"{file} is complex")
    return rows.copy()
