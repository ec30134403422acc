"""The constants that steer the search for the worst input, each with its reason."""

from dataclasses import dataclass

ROUNDING = 1e-9  # of a scale: what rounding may add to an error over the steps of a signal


@dataclass(frozen=True)
class SearchTuning:
    # Segments for each doubling of the time before the end. The error's impulse response changes
    # its sign up to three times in that span, and an input has to follow it.
    segments_per_octave: int = 6
    # Time constants after which a resonance has lost all but 2% of its effect.
    decays: float = 4.0
    # The most segments in which resonances are followed. That is enough for a damping ratio of
    # about 2e-4 in one mode, and 1e-3 in each of five octaves.
    most_segments: int = 20_000
    # Local maxima multiply with the bilinear inputs; with four of them they can differ twofold.
    # So the ascent has this many starts for each such input ...
    starts_per_input: int = 8
    # ... as far as these floating-point operations for a sweep allow, which take about a second.
    operations: float = 8e9
    # But it never has fewer starts than this.
    fewest_starts: int = 4
    # The sweeps of the ascent; further ones gain a few per cent.
    sweeps: int = 5
    # The starts that take all those sweeps, and that the full model reviews.
    finalists: int = 2
    # A review that finds this many times the error on the surrogate repeats the whole search.
    surprising_ratio: float = 2.0
    # A sweep that raises the error by less than this factor is the last.
    least_gain: float = 1.03
    # An error that is this much larger at another time moves the objective there.
    other_time_ratio: float = 1.5
    # Where a model rings, the bilinear inputs first move only in this many segments before the
    # end. Before those, they mostly do best at the corner that lets the resonances build up.
    window: int = 256
    # The window then grows by this factor, for as long as that raises a finalist's error by the
    # second factor. Unless the switches pump a resonance, each further window gains half as much.
    widening: int = 4
    least_gain_of_window: float = 1.1

    def is_surprising(self, error: float, on_surrogate: float) -> bool:
        """Whether a better reference shows far more error than the surrogate did."""
        return error > self.surprising_ratio * on_surrogate + ROUNDING
