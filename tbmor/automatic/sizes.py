"""The sizes of the surrogate that a model and a request imply, and how many ranks should work."""

import math

from tbmor.automatic.tuning import PlanTuning
from tbmor.engines.machine import Allocation
from tbmor.engines.petsc.rows import Census
from tbmor.settings import Settings
from tbmor.systems.system import BilinearSystem

CHUNK = 96  # columns that join the basis together; with so many, BLAS reaches its full speed

# For a surrogate of r states, every rank holds r × r matrices: some copies of each projected term,
# and some further ones. It also holds snapshots, of r entries each. Their number here is for a
# range of inputs; a band needs a quarter as many, and a model with parameters twice as many.
_COPIES_OF_TERMS = 4
_FURTHER_SQUARES = 24
_SNAPSHOTS = 16_000

# The work on small matrices keeps so many ranks busy, whatever the size of the model.
_DENSE_RANKS = 16
# A further rank needs so many entries of K(s). With fewer, communication costs more than it saves.
_ENTRIES_PER_RANK = 125_000
# The memory of Python with its libraries, MPI and PETSc.
_PROCESS_BYTES = 1.5e8
# The basis, with the factors and work space of a few solver groups, takes so many times the basis.
_LARGE_MATRICES = 4
# However large those are, the processes and their small matrices may take this share of a node.
_LEAST_SHARE = 1 / 3


class Sizes:
    """The sizes of a run of the automatic method, which do not depend on the machine.

    Attributes:
        loads: The columns that the right and the left chain at a point have together.
        order: The order that is asked for, or else a guess.
        least: The states of the smallest surrogate that leaves the search a choice of models.
        usual: The states of the surrogate that is expected.
        wished: The states of the largest surrogate that could be of use.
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
        """The entries of the small matrices on every rank, while the basis has so many columns."""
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
    """The most ranks that speed a run up, if the fullest term of K(s) has so many entries."""
    return _DENSE_RANKS + round(nonzeros / _ENTRIES_PER_RANK)


def working_ranks(
    settings: Settings, system: BilinearSystem, census: Census, allocation: Allocation
) -> int:
    """The ranks of an allocation that take part in a run.

    Each holds a copy of the surrogate. Where memory is short, fewer ranks work and take longer, so
    that the surrogate need not shrink.
    """
    tuning = PlanTuning()
    sizes = Sizes(system, settings, tuning)
    columns = min(sizes.usual, system.n)
    entry_bytes = 8 if census.real else 16
    dense_bytes = entry_bytes * sizes.dense_entries(columns)
    rank_bytes = _PROCESS_BYTES + tuning.overhead_bytes + dense_bytes
    large_bytes = _LARGE_MATRICES * entry_bytes * columns * system.n / allocation.nodes
    for_ranks = max(allocation.node_bytes - large_bytes, _LEAST_SHARE * allocation.node_bytes)
    on_a_node = max(int(for_ranks / rank_bytes), 1)
    return min(allocation.ranks, useful_ranks(census.nonzeros), on_a_node * allocation.nodes)
