"""The constants that steer the automatic method, each with its reason.

A test or an experiment passes its own record, as in

    tbmor.reduce_with_report(system, tuning=Tuning(loop=LoopTuning(attempts=2)))

These constants trade time against order. The defaults are what "reached" has been tested with.
"""

from dataclasses import dataclass

from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.automatic.band.tuning import BandTuning
from tbmor.automatic.ranged.tuning import RangeTuning


@dataclass(frozen=True)
class PlanTuning:
    """The sizes of the batches and of the surrogate."""

    # Chains in a batch, unless there are more ranks to keep at work.
    batch: int = 6
    # The fewest in the first batch. Fewer would sample too little of the band.
    smallest_batch: int = 4
    # The most chains in a batch, on the imaginary axis and on the real one. So many make a
    # surrogate in one round, and more would be wasted.
    widest_batch: int = 24
    widest_real_batch: int = 18
    # From so many states on, a factorisation costs as much as dozens of solves. Over a band, the
    # first batches are then single real points with many derivatives.
    dear_states: int = 20_000
    # That needs a band whose ends lie within these ratios. Real points cannot single out a narrower
    # one, and a few of them cannot cover a wider one.
    bands_for_derivatives: tuple[float, float] = (4.0, 1e4)
    # The derivatives at one point, whose solves then cost about as much as its factorisation. They
    # all stay in the surrogate, so their columns are limited too; and too few would not pay.
    most_derivatives: int = 12
    columns_of_derivatives: int = 120
    fewest_derivatives: int = 4
    # Over a range: the chains of the surrogate that each side of a sample continues.
    continued_chains: int = 10
    # The order limit without --order. A larger dense model is no longer quick to simulate.
    largest_order: int = 600
    # The order to plan the memory for, where the order is not known.
    usual_order: int = 100
    # The surrogate's size over the order. Below the least a search has no choice, and at the usual
    # size the surrogate is far more exact than the result.
    least_surrogate: float = 1.5
    usual_surrogate: float = 3.0
    # Bytes that a rank needs beside the matrices, for the plots and the holes in its heap.
    overhead_bytes: float = 7e7


@dataclass(frozen=True)
class LoopTuning:
    """When to sample, when to search, and when to give up."""

    # A batch is at least this share of all chains before it, so that the number of rounds grows
    # only with the logarithm of the number of chains.
    batch_growth: float = 0.25
    # After a search has failed, the surrogate must converge this many times further.
    stricter: float = 3.0
    # Candidates that are judged on one surrogate. Each costs less than a batch of a large model.
    attempts: int = 5
    # The aim of a further attempt, over that of the last: after a near miss, and after a wide one.
    tightening: float = 0.95
    most_tightening: float = 0.75
    # A verdict counts as foreseen while its error is within this factor of the training error.
    foreseen: float = 2.0
    # If the surrogate's own error is over this share of a verdict's, then more samples would gain
    # more than a higher order. So the run goes on, even at its order limit.
    surrogate_dominates: float = 0.9
    # So many factorisations serve about as many sharp resonances as the largest order holds.
    most_factorisations: int = 600
    # The rounds that may pass without halving the surrogate's error.
    patience: int = 3
    # A surrogate that grows by less than this factor in those rounds has found nothing new.
    least_growth: float = 1.1
    # An error that stalls within this factor of the samples' noise is blamed on rounding.
    near_noise: float = 100.0
    # At an error above this the surrogate still lacks whole resonances.
    unresolved: float = 0.1


@dataclass(frozen=True)
class Tuning:
    plan: PlanTuning = PlanTuning()
    loop: LoopTuning = LoopTuning()
    band: BandTuning = BandTuning()
    ranged: RangeTuning = RangeTuning()
    search: SearchTuning = SearchTuning()  # for the worst input
