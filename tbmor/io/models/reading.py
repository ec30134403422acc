"""A model as it was read."""

from dataclasses import dataclass, field

from tbmor.analysis.thermal.approximations import Approximations
from tbmor.systems.mesh import Colouring, Mesh
from tbmor.systems.system import BilinearSystem


@dataclass
class Reading:
    """A system, and what its user should be told of how it was read."""

    system: BilinearSystem
    format: str
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    mesh: Mesh | None = None  # on the first rank
    approximations: Approximations | None = None  # of a [model.heat]
    colourings: list[Colouring] = field(default_factory=list)  # of its regions, if they were listed
