"""Whether a run starts with many derivatives at a few real points, and how many.

This follows from the model's sizes and the request. So it is the same on any machine, and is known
before a build of PETSc is chosen. The plan takes none for a diffusion, whose points are real
anyway, nor where solves iterate.
"""

from tbmor.automatic.tuning import PlanTuning
from tbmor.interpolation.derivatives import Derivatives
from tbmor.settings import Settings
from tbmor.systems.system import BilinearSystem


def derivatives_for(
    system: BilinearSystem, settings: Settings, tuning: PlanTuning
) -> Derivatives | None:
    """None if they would not pay, or if the user has chosen the points."""
    over_range = settings.input_range is not None or system.parameters
    if over_range or settings.band is None or settings.points or system.n < tuning.dear_states:
        return None
    low, top = settings.band
    narrowest, widest = tuning.bands_for_derivatives
    if not narrowest <= top / low <= widest:
        return None

    # One side is enough for G1, and the narrower one is cheaper. G2 needs both.
    on_right = not system.linear or system.m <= system.p
    on_left = not system.linear or not on_right
    width = (system.m if on_right else 0) + (system.p if on_left else 0)
    count = min(tuning.columns_of_derivatives // width, tuning.most_derivatives)
    if count < tuning.fewest_derivatives:
        return None
    return Derivatives(right=count if on_right else 0, left=count if on_left else 0)
