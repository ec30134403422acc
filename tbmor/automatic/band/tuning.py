"""The constants that steer the measure over a band, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PointTuning:
    """Where the full model is sampled, and how exact the surrogate has to become."""

    # Real points lie this much above the frequencies that they stand for. They must pass the
    # band's top to serve the imaginary axis up to it.
    stretch: float = 4.0
    # A real point is blind to the error at its frequency if its residual is this much smaller than
    # that on the axis. The frequency itself is sampled then.
    blindness: float = 300.0
    # That is not needed while the squared residual is below this share of the allowed error.
    harmless_residual: float = 0.01
    # The real points of chains with derivatives, as shares of the band's top. The first lies high,
    # where most modes are. Each of the others lies well apart from the last, so that it tests it.
    points_of_derivatives: tuple[float, ...] = (1 / 3, 1 / 12, 2 / 3, 1 / 50)
    # The seed moves the first points by up to this share of their spacing.
    jitter: float = 0.2
    # The error that the surrogate is allowed, as a share of the result's.
    surrogate_share: float = 0.25
    # The error that is allowed at a sample, as a share of that. The relative error of a fading
    # channel is much larger beside a sample than at it.
    sample_share: float = 0.1
    # Without a tolerance: the least factor by which the last batch is believed to have cut the
    # surrogate's error, where no further batch has tested that.
    believed_gain: float = 0.08


@dataclass(frozen=True)
class GridTuning:
    """The frequencies at which candidates are compared with the surrogate."""

    # Frequencies in a decade. So many resolve a response whose poles are real.
    per_decade: float = 8.0
    # The same towards rest and towards the first instant, where the response has settled.
    per_decade_beyond: float = 2.0
    # The fewest frequencies, and the most. Each candidate is solved at all of them.
    fewest: int = 40
    most: int = 1200
    # How far G1 may stray from the line between its neighbours, as a share of its size.
    bend: float = 0.05
    # The entries of G2 that the search looks at. They bound the cost of one candidate.
    G2_entries: int = 450_000
    # The fewest frequencies along each axis of G2, however many ports there are.
    fewest_G2_frequencies: int = 12


@dataclass(frozen=True)
class OrderTuning:
    """Which orders the search tries."""

    # The share of the tolerance that a search aims at. A finer grid will find a little more.
    caution: float = 0.85
    # From one order that is tried to the next lower one.
    ratio: float = 0.9
    # The most proper orthogonal decompositions for an order. They end once they gain nothing.
    # A search for a tolerance tries many orders. Without one, all the effort goes into one order.
    reweightings: int = 6
    reweightings_without_tolerance: int = 12
    # Unless the full model is known to lack their poles, unstable candidates end the search at this
    # many times their lowest order. The full model is then most likely unstable too.
    reach_for_stability: float = 2.0


@dataclass(frozen=True)
class DescentTuning:
    """How much work L-BFGS spends on a candidate."""

    # Operations for the descent at a given order: some seconds, but counted so that runs repeat.
    flops: float = 7e10
    # The fewest evaluations that give L-BFGS a curvature, and the most that pay.
    fewest_evaluations: int = 8
    most_evaluations: int = 200
    # After so many the bases have moved far enough to need new coordinates.
    evaluations_per_round: int = 20
    # A round that lowers the error by less than this share is the last.
    least_gain: float = 0.01
    # The directions in which a basis vector may move.
    directions: int = 100


@dataclass(frozen=True)
class VerdictTuning:
    """How much more a test looks at than the search does."""

    # Entries of G2, over the search's: in the test of a surrogate, and in a verdict.
    surrogate_effort: int = 2
    verdict_effort: int = 10
    # The search's own entries grow by this factor after a verdict that it had not foreseen.
    effort_growth: float = 3.0


@dataclass(frozen=True)
class StepTuning:
    """For a linear model without a band, which has to hold its steps too."""

    # The grid reaches down to this share of the band's lower end, where the model is at rest.
    rest: float = 1e-4
    # The same for a model with a pole at the origin. Its steps last while a resonance rings, which
    # is about a hundred periods; further down, rounding would move that pole.
    drift: float = 1e-2
    # Where a channel has faded, its error counts against this share of its step response. Errors
    # in several decades add up in time.
    share: float = 0.3
    # Steps that fail in time make the aim on the grid stricter, by at most this factor each time.
    most_stricter: float = 10.0


@dataclass(frozen=True)
class BandTuning:
    points: PointTuning = PointTuning()
    grid: GridTuning = GridTuning()
    orders: OrderTuning = OrderTuning()
    descent: DescentTuning = DescentTuning()
    verdict: VerdictTuning = VerdictTuning()
    steps: StepTuning = StepTuning()
