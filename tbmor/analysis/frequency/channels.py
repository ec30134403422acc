"""What the error of each channel of G1 is relative to, whatever its units.

Stacks have the axes: frequency, output, input.
"""

import numpy as np

from tbmor.systems.matrices import TINY, Array

# A response this far below the product of its factors' norms keeps only a few correct digits.
# Errors are measured against that level there, so zeros and underflow cannot derail them.
FLOOR = 1e-10
DEPTH = 1e-4  # of its peak: a channel that has faded so far, while its neighbours have not, is done
SHIFT = 1e-4  # beside a zero or an undamped pole, errors are relative to the change over this much
NOISE = 1e-14  # what a projection and a dense solve leave of that product
# Those norms depend on the units of the states. So that none can hide a channel, the floor is at
# most this much of the largest channels of its input and its output.
_HIGHEST_FLOOR = 1e-2
_BALANCINGS = 30  # of Sinkhorn's iteration


def rounding_level(tolerance: float | None) -> float:
    """FLOOR, or as much more as leaves a channel there the digits that a tolerance needs."""
    return float(np.clip(NOISE / tolerance, FLOOR, DEPTH)) if tolerance else FLOOR


def balance(peaks: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Sizes for the rows and the columns in which the nonzeros of each have the mean one.

    The given ones are the start, and settle what the matrix leaves open.
    """
    rows, columns = rows.clip(TINY), columns.clip(TINY)
    counts = [np.count_nonzero(peaks, axis=axis).clip(1) for axis in (0, 1)]
    for _ in range(_BALANCINGS):
        sums = (peaks / rows[:, None] / columns).sum(axis=1) / counts[1]
        rows = rows * np.where(sums > 0, sums, sums.max() or 1)
        sums = (peaks / rows[:, None] / columns).sum(axis=0) / counts[0]
        columns = columns * np.where(sums > 0, sums, 1)
    return rows, columns


def factor_sizes(X: Array, Z: Array, B: Array, C: Array) -> Array:
    """‖C‖·‖X‖ or ‖Z‖·‖B‖ for each channel, from the norms of the factors' rows or columns."""
    return np.maximum(C[:, :, None] * X[:, None, :], Z[:, :, None] * B[:, None, :])


class Channels:
    """The peaks of G1 over a band, which count where they are above the ``noise``.

    ``outputs`` and ``inputs`` are the sizes of Z and of X.
    """

    def __init__(
        self, G: Array, noise: Array, floors: Array, outputs: Array, inputs: Array
    ) -> None:
        sizes = np.nan_to_num(np.abs(G), posinf=0)
        self._peaks = sizes.max(axis=0) * (sizes > noise).any(axis=0)
        self.units = balance(self._peaks, outputs, inputs)
        self.live = (sizes > self.bounded(floors)).any(axis=0) & (self._peaks > 0)
        self._peaks *= self.live  # the others count as zero throughout

    def bounded(self, floors: Array | float) -> Array:
        return np.minimum(floors, _HIGHEST_FLOOR * np.outer(*self.units))

    def floors(self, G: Array, rounding: Array) -> Array:
        """The level below which a channel's own size is not its scale.

        Cross-talk fades exponentially with the frequency, and to follow it down would take many
        states. So it counts down to DEPTH of its peak; but the largest channel of each input and
        of each output counts down to its rounding. One that is zero counts as the largest of all.
        """
        units = np.outer(*self.units)
        sizes = np.abs(G) / units
        rows, columns = sizes.max(axis=2, keepdims=True), sizes.max(axis=1, keepdims=True)
        faded = np.fmin(DEPTH * self._peaks, np.fmin(rows, columns) * units * (1 - 1e-9))
        idle = rows.max(axis=1, keepdims=True) * units
        return np.fmax(np.where(self.live, faded, idle), rounding).clip(TINY)


def spans(omegas: Array, marked: Array) -> list[tuple[float, float]]:
    """The stretches of a grid that are marked."""
    edges = np.flatnonzero(np.diff(np.r_[0, marked, 0])).reshape(-1, 2)
    return [(float(omegas[first]), float(omegas[last - 1])) for first, last in edges]


def format_spans(found: list[tuple[float, float]]) -> str:
    if len(found) > 3:
        return f"in {len(found)} places from {found[0][0]:.3g} to {found[-1][1]:.3g} rad/s"
    words = (
        f"at {a:.3g}" if f"{a:.3g}" == f"{b:.3g}" else f"from {a:.3g} to {b:.3g}" for a, b in found
    )
    return " and ".join(words) + " rad/s"
