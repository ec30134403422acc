"""The error that a model has before it is reduced."""

from typing import NamedTuple

import numpy as np

from tbmor.systems.matrices import Array


class ModellingError(NamedTuple):
    """How far the full model may be from the physics that its user described.

    A surface that radiates in patches is an example. A reduction has to leave room for this error
    within the tolerance, and counts it in its verdict.

    Attributes:
        outputs: The largest error of each of the system's ``delivered_ports``, in its own unit.
        field: The largest error of any state, in kelvin.
        cause: What is approximated, to complete the sentence "0.3 K of the error comes from …".
        remedy: What lowers the error, as a sentence for a user whose tolerance it breaks.
    """

    outputs: tuple[float, ...]
    field: float
    cause: str
    remedy: str

    @property
    def by_output(self) -> Array:
        """The errors of the outputs, and last that of the field."""
        return np.r_[self.outputs, self.field]
