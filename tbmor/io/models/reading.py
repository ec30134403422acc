"""A model as it was read."""

from dataclasses import dataclass, field

from tbmor.systems.mesh import Mesh
from tbmor.systems.system import BilinearSystem


@dataclass
class Reading:
    """A system, and what its user should be told of how it was read."""

    system: BilinearSystem
    format: str
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    mesh: Mesh | None = None  # on the first rank
    patches: list[str] = field(default_factory=list)  # the outputs at whose mean a surface radiates
