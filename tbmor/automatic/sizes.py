"""The sizes that a model and a request imply, whatever the machine; and the ranks that they use."""

import math

from tbmor.automatic.tuning import PlanTuning
from tbmor.engines.machine import Allocation
from tbmor.settings import Settings
from tbmor.systems.system import BilinearSystem

CHUNK = 96  # columns that are absorbed together, at which BLAS has its full speed

# The dense memory of a rank, as rows of the surrogate's size: copies of each projected term, and
# further square matrices. Then the snapshots, of which a band needs a quarter and parameters twice.
_COPIES_OF_TERMS = 4
_FURTHER_SQUARES = 24
_SNAPSHOTS = 16_000

_DENSE_RANKS = 16  # that the work on small matrices keeps busy, whatever the size of the model
_ENTRIES_PER_RANK = 125_000  # of K(s), for each further rank; with fewer, meetings cost its gain
_PROCESS_BYTES = 1.5e8  # of Python with its libraries, MPI and PETSc
_LARGE_MATRICES = 4  # times the basis: with the factors and the work of a few solver groups
_LEAST_SHARE = 1 / 3  # of the memory, which the ranks themselves may take in any case


class Sizes:
    """Of a run of the automatic method.

    Attributes:
        loads: The columns that the right and the left chain at a point have together.
        order: The one that is asked for, or else a guess.
        least: The smallest surrogate that leaves a search a choice.
        usual: The surrogate that is expected.
        wished: The largest surrogate that could be of use.
    """

    def __init__(self, system: BilinearSystem, settings: Settings, tuning: PlanTuning) -> None:
        self._system = system
        self._over_range = settings.input_range is not None or bool(system.parameters)
        self.loads = system.m + system.p
        if self._over_range:
            self.loads += 2 * tuning.continued_chains

        self.order = settings.order or max(tuning.usual_order, 2 * self.loads)
        least = math.ceil(tuning.least_surrogate * self.order)
        self.usual = max(math.ceil(tuning.usual_surrogate * self.order), tuning.usual_order)
        if settings.order:
            self.least = min(least, system.n)
            self.wished = min(self.usual, system.n)
        else:  # the order may well be half of the guess, or reach its limit
            self.least = min(least // 2, system.n)
            self.wished = min(2 * tuning.largest_order, system.n)

    def dense_entries(self, columns: int) -> float:
        """Of the small matrices that every rank holds, while the basis has so many columns."""
        system = self._system
        terms = len(system.K) + sum(len(N_j) for N_j in system.N)
        squares = _COPIES_OF_TERMS * terms + _FURTHER_SQUARES
        snapshots = _SNAPSHOTS * (self._snapshot_share() + self.loads / CHUNK)
        return columns * (squares * columns + snapshots)

    def _snapshot_share(self) -> float:
        if not self._over_range:
            return 0.25
        return 2.0 if self._system.parameters else 1.0


def useful_ranks(nonzeros: int) -> int:
    """For a model whose fullest term of K(s) has so many entries. More would slow a run down."""
    return _DENSE_RANKS + round(nonzeros / _ENTRIES_PER_RANK)


def working_ranks(
    settings: Settings, system: BilinearSystem, nonzeros: int, allocation: Allocation
) -> int:
    """The ranks of an allocation that take part in a run.

    Each holds a copy of the surrogate. Where memory is short, fewer ranks work and take longer, so
    that the surrogate need not shrink.
    """
    tuning = PlanTuning()
    sizes = Sizes(system, settings, tuning)
    columns = min(sizes.usual, system.n)
    rank_bytes = _PROCESS_BYTES + tuning.overhead_bytes + 8 * sizes.dense_entries(columns)
    large_bytes = _LARGE_MATRICES * 8 * columns * system.n / allocation.nodes
    for_ranks = max(allocation.node_bytes - large_bytes, _LEAST_SHARE * allocation.node_bytes)
    on_a_node = max(int(for_ranks / rank_bytes), 1)
    return min(allocation.ranks, useful_ranks(nonzeros), on_a_node * allocation.nodes)
