"""What the error of each channel of G1 is relative to, whatever its units.

A *channel* is one entry of G1: the response of one output to one input. Its error is relative to
its own size, down to a *floor*; docs/units.md lists the three kinds. Stacks have the axes:
frequency, output, input.
"""

import numpy as np

from tbmor.systems.matrices import TINY, Array

# A response this far below the product of its factors' norms keeps only a few correct digits.
# Errors are measured against that level there, so zeros and underflow cannot derail them.
FLOOR = 1e-10
NOISE = 1e-14  # what a projection and a dense solve leave of that product
DEPTH = 1e-4  # of its peak: a channel that has fallen so far has faded
SHIFT = 1e-4  # beside a zero or an undamped pole, errors are relative to the change over this much

# The norms of the factors depend on the units of the states. So that none can hide a channel, the
# floor is at most this much of the largest channels of its input and its output.
_HIGHEST_FLOOR = 1e-2
_HIGHEST_ROUNDING = 1e-4  # of that product, however small the tolerance is
_JUST_BELOW = 1 - 1e-9  # keeps a channel above a floor that is its own size, despite rounding
_BALANCINGS = 30  # steps of Sinkhorn's iteration


def rounding_level(tolerance: float | None) -> float:
    """FLOOR, or as much more as leaves a channel there the digits that a tolerance needs."""
    if not tolerance:
        return FLOOR
    return float(np.clip(NOISE / tolerance, FLOOR, _HIGHEST_ROUNDING))


def factor_sizes(X: Array, Z: Array, B: Array, C: Array) -> Array:
    """The larger of ‖C‖ ‖X‖ and ‖Z‖ ‖B‖ for each channel of G1 = C X = Zᴴ B.

    Args:
        X: The norms of its columns, by input; with any leading axes.
        Z: The same by output.
        B: The same by input.
        C: The norms of its rows, by output.
    """
    return np.maximum(C[..., :, None] * X[..., None, :], Z[..., :, None] * B[..., None, :])


class Channels:
    """The sizes of the channels of G1 over a band.

    Args:
        G: The stack of G1.
        noise: For each entry, what rounding may have made of a zero.
        floors: For each entry, the level below which it has too few digits.
        outputs: The size of each column of Z, as a first guess at the output's unit.
        inputs: The same of X.

    Attributes:
        units: A size for each output and for each input, which even out the peaks.
        live: Marks the channels that rise above their floors. The others count as zero.
        peaks: The largest size of each live channel, and zero for the others.
    """

    def __init__(
        self, G: Array, noise: Array, floors: Array, outputs: Array, inputs: Array
    ) -> None:
        sizes = np.nan_to_num(abs(G), posinf=0)
        peaks = np.where((sizes > noise).any(axis=0), sizes.max(axis=0), 0.0)
        self.units = _balance(peaks, outputs, inputs)
        self.live = (sizes > self.bounded(floors)).any(axis=0) & (peaks > 0)
        self.peaks = np.where(self.live, peaks, 0.0)

    def bounded(self, floors: Array | float) -> Array:
        """The floors, but nowhere so high that they hide a channel."""
        return np.minimum(floors, _HIGHEST_FLOOR * np.outer(*self.units))

    def floors(self, G: Array, rounding: Array) -> Array:
        """For each entry of a stack: the level below which its own size is not its scale.

        Cross-talk fades exponentially with the frequency, and to follow it down would take many
        states. So it counts down to DEPTH of its peak; but the largest channel of each input and
        of each output counts down to its ``rounding``. One that is zero counts as the largest of
        all.
        """
        units = np.outer(*self.units)
        sizes = abs(G) / units
        largest_of_output = sizes.max(axis=2, keepdims=True)
        largest_of_input = sizes.max(axis=1, keepdims=True)
        largest_of_all = largest_of_output.max(axis=1, keepdims=True)
        neighbours = np.fmin(largest_of_output, largest_of_input) * units
        faded = np.fmin(DEPTH * self.peaks, _JUST_BELOW * neighbours)
        floors = np.where(self.live, faded, largest_of_all * units)
        return np.fmax(floors, rounding).clip(TINY)


def _balance(peaks: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Sizes for the rows and the columns in which the nonzeros of each have the mean one.

    This is Sinkhorn's iteration (Ann. Math. Statist. 35, 1964). The given sizes are its start, and
    settle what the matrix leaves open.
    """
    rows = rows.clip(TINY)
    columns = columns.clip(TINY)
    nonzeros_in_rows = np.count_nonzero(peaks, axis=1).clip(1)
    nonzeros_in_columns = np.count_nonzero(peaks, axis=0).clip(1)
    for _ in range(_BALANCINGS):
        means = (peaks / rows[:, None] / columns).sum(axis=1) / nonzeros_in_rows
        rows = rows * np.where(means > 0, means, means.max() or 1)  # an empty row follows the rest
        means = (peaks / rows[:, None] / columns).sum(axis=0) / nonzeros_in_columns
        columns = columns * np.where(means > 0, means, 1)
    return rows, columns


def spans(omegas: Array, marked: Array) -> list[tuple[float, float]]:
    """The first and the last frequency of each stretch of a grid that is marked."""
    padded = np.pad(marked, 1)
    firsts = omegas[marked & ~padded[:-2]]
    lasts = omegas[marked & ~padded[2:]]
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))
