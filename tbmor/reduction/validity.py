"""What a reduced model tells of the inputs that it was made for."""

import numpy as np

from tbmor.reduction.result import Reduction
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.ports import Validity
from tbmor.systems.ranges import Pair


def validity_of(result: Reduction) -> Validity:
    """What the model file says that the model was made for."""
    settings = result.settings
    estimate = result.estimate
    if settings.band is None:  # explicit chains
        sizes = [abs(s) for walk in result.walks or () for s in walk.points if s] or [1.0]
        return Validity((min(sizes), max(sizes)))
    if estimate is None or result.rates is None:
        return Validity(settings.band)
    errors = [
        estimate.err_range,
        estimate.err_G1,
        estimate.err_G2,
        estimate.err_channel,
        estimate.err_step,
    ]
    small_inputs = result.input_limit is not None
    return Validity(
        band=settings.band,
        input_range=_range_of_validity(result),
        error=None if estimate.inherent else max(x for x in errors if x is not None),
        tolerance=estimate.tolerance,
        absolute_tolerance=settings.absolute_tolerance,
        instant=result.rates.instant is not None,
        small_inputs=small_inputs,
    )


def _range_of_validity(result: Reduction) -> tuple[Pair, ...] | None:
    if result.input_limit is None:
        return result.settings.input_range
    limits = np.where(bilinear_inputs(result.rom), result.input_limit, np.inf)
    return tuple((-limit, limit) for limit in limits.tolist())
