"""What a heat model approximates, as its builder describes it to the study that measures it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tbmor.systems.formulas import Formula
from tbmor.systems.matrices import Array, Sparse

STEFAN_BOLTZMANN = 5.670374419e-8  # W/(m² K⁴)


class Radiator(NamedTuple):
    """A surface that radiates.

    Attributes:
        name: Of the output that is its mean temperature.
        emissivity: A number or a law.
        mass_matrix: Of the surface.
        facet_rows: For each facet, the integrals of the nodes' shape functions over it.
        centres: Of the facets.
        patches: The most that the user allows, if any.
        flows: For each result that is a heat flow through it, marks the facets that count.
    """

    name: str
    emissivity: Formula
    mass_matrix: Sparse
    facet_rows: Sparse
    centres: Array
    patches: int | None
    flows: dict[str, Array]

    @property
    def areas(self) -> Array:
        """Of the facets."""
        return self.facet_rows @ np.ones(self.facet_rows.shape[1])

    def patch_names(self, count: int) -> list[str]:
        """Those of the outputs that are the mean temperatures of so many patches."""
        return [self.name] if count == 1 else [f"{self.name}_{k + 1}" for k in range(count)]


class Conductor(NamedTuple):
    """A volume whose conductivity is a law.

    Attributes:
        region: As a message names it.
        law: In W/(m K).
        matrix: Its conduction matrix for a conductivity of one.
        cells: Those of the volume.
    """

    region: str
    law: Formula
    matrix: Sparse
    cells: Array


class Approximations(NamedTuple):
    """All that a study of a heat model needs beside the system.

    Attributes:
        radiators: One for each entry of ``radiation``.
        conductors: One for each law of conductivity.
        hot_regions: For each probe of a hottest value, by its name, the nodes of its region.
        thermometers: By name, the probes that are a temperature at a point or a mean one. For the
            mean over a volume this has its cells, and for any other none.
    """

    radiators: Sequence[Radiator]
    conductors: Sequence[Conductor]
    hot_regions: Mapping[str, Array]
    thermometers: Mapping[str, Array]


class Choices(NamedTuple):
    """What a study chose. A run's report keeps it, so that the same model can be built again.

    Attributes:
        cuts: For each radiator, the cuts that divide it into patches: see ``patches.py``.
        hot_nodes: For each probe of a hottest value, the nodes that it takes the largest of.
    """

    cuts: Sequence[Sequence[Any]]
    hot_nodes: Mapping[str, Sequence[int]]


NO_CHOICES = Choices((), {})  # one patch for each surface, and one node for each hottest value
