"""The plan of a run, made once after scaling: its points, its batches and its memory."""

import math
from bisect import bisect
from dataclasses import dataclass

import numpy as np

from tbmor.analysis.integration.spread import CACHE_BYTES
from tbmor.automatic.goal import Goal
from tbmor.automatic.tuning import PlanTuning, Tuning
from tbmor.engines import memory
from tbmor.engines.choice import diffusive
from tbmor.engines.engine import Engine
from tbmor.engines.planning import USEFUL_ROWS, Demand, Layout
from tbmor.errors import InputError
from tbmor.promise import Promise
from tbmor.settings import Settings
from tbmor.systems.system import BilinearSystem

CHUNK = 96  # columns that are absorbed together, at which BLAS has its full speed
_DENSE_RANKS = 16  # that the work on small matrices keeps busy, whatever the size of the model
_CAPACITIES = 24  # sizes of the surrogate that are tried against the memory

# The dense memory of a rank, as rows of the surrogate's size: copies of each projected term, and
# further square matrices. Then the snapshots, of which a band needs a quarter and parameters twice.
_COPIES_OF_TERMS = 4
_FURTHER_SQUARES = 24
_SNAPSHOTS = 16_000


@dataclass(frozen=True)
class Batches:
    """How the full model is sampled."""

    first: int  # chains in the first batch
    size: int  # and in each further one
    real_points: bool  # for as long as the surrogate shows no resonance
    residual: float  # of iterative solves
    seed: int


@dataclass(frozen=True)
class Room:
    """What the memory leaves for the surrogate."""

    capacity: int  # its largest size between two batches
    memory_limited: bool  # whether the memory has set that size
    growth: int  # the columns that a batch of the usual size may add
    extra_bytes: float  # beyond the layout's: for plots, the heap's holes and small factors
    most_bytes: float  # on a rank, with a surrogate of the full capacity


@dataclass(frozen=True)
class Plan:
    goal: Goal
    batches: Batches
    room: Room
    demand: Demand  # what the expected surrogate asks of the engine
    layout: Layout
    remarks: list[str]  # for the user, before the work
    tuning: Tuning

    def growth_from(self, size: int) -> int:
        """The columns that a batch may add. A wide one stands for several, while there is room."""
        usual_batches = max(self.batches.size // self.tuning.plan.batch, 1)
        free = max(self.room.capacity - size, 0)
        return min(self.room.growth * usual_batches, self.room.growth + free)


def most_ranks(n: int) -> int:
    """More would slow a run down, and each would hold a copy of the surrogate."""
    return max(n // USEFUL_ROWS, _DENSE_RANKS)


def plan_for(
    engine: Engine, promise: Promise, tuning: Tuning | None = None, *, analyse: bool = False
) -> Plan:
    """Plan a run. Collective.

    Args:
        engine: Holds the model, in good units.
        promise: What the user asks for, with the rates at which it is to hold.
        tuning: The constants of the method, if not the usual ones.
        analyse: Whether the solver analyses K(s) in any case, for a closer forecast of the memory.

    Raises:
        InputError: if not even the smallest useful surrogate fits the memory.
    """
    tuning = tuning or Tuning()
    settings = promise.settings
    goal = _goal_of(engine.system, promise, tuning.plan)
    real_points = diffusive(engine.space, symmetric=goal.box is None)
    engine.analyse(goal.band[1] if real_points else 1j * goal.band[1], analyse)

    sizing = _Sizing(engine, settings, goal, tuning.plan, real_points)
    capacity, batch = sizing.capacity_and_batch()
    if engine.store:  # a resumed run keeps its first choice, as far as that fits
        earlier_capacity, batch = engine.store.settle("plan", engine.team, [capacity, batch])
        capacity = min(capacity, earlier_capacity)
    demand = sizing.demand(min(sizing.usual, capacity), batch)
    layout = engine.plan_for(demand)

    batches = Batches(
        first=max(settings.points or batch, tuning.plan.smallest_batch),
        size=batch,
        real_points=real_points,
        residual=_residual(goal),
        seed=settings.seed,
    )
    remarks = _remarks_on_damping(engine.system)
    if capacity < min(sizing.usual, sizing.wished):
        remarks.insert(0, f"memory is short, so the surrogate keeps {capacity} states at most")
    room = sizing.room(capacity, batch, layout)
    return Plan(goal, batches, room, demand, layout, remarks, tuning)


def _goal_of(system: BilinearSystem, promise: Promise, tuning: PlanTuning) -> Goal:
    settings = promise.settings
    assert promise.rates is not None
    return Goal(
        rates=promise.rates,
        box=settings.box(system),
        tolerance=settings.target,
        absolute_tolerance=settings.absolute_tolerance,
        order_limit=settings.order or tuning.largest_order,
        two_sided=settings.two_sided,
        modelling_error=promise.modelling_error,
        has_ports=promise.has_ports,
    )


def _residual(goal: Goal) -> float:
    """Over a range each output counts by its full scale. Over a band a channel counts even where
    it has faded, and would there be lost in a larger residual.
    """
    tolerance = goal.tolerance or 1.0
    if goal.box:
        return float(np.clip(1e-4 * tolerance, 1e-11, 1e-7))
    return float(np.clip(3e-8 * tolerance, 1e-12, 1e-9))


def _remarks_on_damping(system: BilinearSystem) -> list[str]:
    if system.structure != "second-order" or any(t.monomial().power == 1 for t in system.K):
        return []
    return [
        "the model has no damping: if the band holds many of its modes, the run will be long, "
        "and the order will be their number; --rayleigh adds damping"
    ]


class _Sizing:
    """The memory that a surrogate of some size and a batch of some width need. Collective.

    Attributes:
        least: The smallest surrogate that leaves a search a choice.
        usual: The surrogate that is expected.
        wished: The largest surrogate that could be of use.
    """

    def __init__(
        self, engine: Engine, settings: Settings, goal: Goal, tuning: PlanTuning, real_points: bool
    ) -> None:
        self._engine = engine
        self._goal = goal
        self._tuning = tuning
        self._given_batch = settings.batch
        system = engine.system

        self._loads = system.m + system.p
        if goal.box:
            self._loads += 2 * tuning.continued_chains
        split_in_two = engine.space.real and not real_points  # into real and imaginary parts
        self._columns_of_chain = 2 * self._loads if split_in_two else self._loads
        self._widest = self._widest_batch(real_points)

        order = settings.order or max(tuning.usual_order, 2 * self._loads)
        least = math.ceil(tuning.least_surrogate * order)
        self.usual = max(math.ceil(tuning.usual_surrogate * order), tuning.usual_order)
        if settings.order:
            self.least = min(least, system.n)
            self.wished = min(self.usual, system.n)
        else:  # the order may well be half of the guess, or reach its limit
            self.least = min(least // 2, system.n)
            self.wished = min(2 * tuning.largest_order, system.n)

    def _widest_batch(self, real_points: bool) -> int:
        if not real_points:
            return self._tuning.widest_batch
        # A smooth response takes few rounds anyway, and those of a small model cost little.
        worthwhile = max(self._engine.system.n // USEFUL_ROWS, self._tuning.batch)
        return min(self._tuning.widest_real_batch, worthwhile)

    def demand(self, capacity: int, batch: int) -> Demand:
        system = self._engine.system
        entry_bytes = 8 if self._engine.space.real else 16
        waiting = min(batch * self._columns_of_chain, capacity // 2 + CHUNK)
        columns = min(capacity + waiting, system.n)
        terms = len(system.K) + sum(len(N_j) for N_j in system.N)
        squares = _COPIES_OF_TERMS * terms + _FURTHER_SQUARES
        snapshots = _SNAPSHOTS * (self._snapshot_share() + self._loads / CHUNK)
        return Demand(
            batch,
            task_bytes=entry_bytes * self._columns_of_chain,
            kept_bytes=entry_bytes * columns,
            dense_bytes=entry_bytes * columns * (squares * columns + snapshots),
            most_tasks=self._given_batch or self._widest,
        )

    def _snapshot_share(self) -> float:
        if self._goal.box is None:
            return 0.25
        return 2.0 if self._goal.box.parametric else 1.0

    def capacity_and_batch(self) -> tuple[int, int]:
        """A batch with a chain for each solver group, and the largest surrogate that then fits."""
        batch = self._given_batch or self._batch_for_the_groups()
        sizes = np.geomspace(self.least, self.wished, _CAPACITIES).round().astype(int)
        sizes = np.unique(sizes).tolist()
        fitting = bisect(sizes, False, key=lambda size: not self._fits(size, batch))
        if fitting:
            return sizes[fitting - 1], batch
        # The forecast of the factors may be too high, so the least is tried if its columns fit.
        batch = self._given_batch or self._tuning.smallest_batch
        if self._layout(self.least, batch) is None:
            raise InputError(self._describe_shortage(batch))
        return self.least, batch

    def room(self, capacity: int, batch: int, layout: Layout) -> Room:
        n = self._engine.system.n
        spare = max(layout.available_bytes - layout.rank_bytes, 0)
        cache = min(CACHE_BYTES, spare) / 3 if self._goal.box else 0.0
        fullest = self._engine.plan_for(self.demand(capacity, batch))
        return Room(
            capacity=capacity,
            memory_limited=capacity < self.wished,
            growth=capacity // 2 if capacity < n else n,
            extra_bytes=self._tuning.overhead_bytes + cache,
            most_bytes=memory.resident() + fullest.rank_bytes,
        )

    def _batch_for_the_groups(self) -> int:
        if not self._fits(self.least, self._widest):
            return self._tuning.batch
        groups = self._engine.plan_for(self.demand(self.least, self._widest)).groups
        return max(groups, self._tuning.batch)

    def _layout(self, capacity: int, batch: int) -> Layout | None:
        """None if the columns alone are too many."""
        try:
            return self._engine.plan_for(self.demand(capacity, batch))
        except InputError:
            return None

    def _fits(self, capacity: int, batch: int) -> bool:
        layout = self._layout(capacity, batch)
        if layout is None:
            return False
        return layout.rank_bytes + self._tuning.overhead_bytes < layout.available_bytes

    def _describe_shortage(self, batch: int) -> str:
        engine = self._engine
        ranks = engine.team.size
        held = sum(engine.team.allgather(memory.resident()))
        demand = self.demand(self.least, batch)
        on_each_rank = demand.dense_bytes + self._tuning.overhead_bytes
        needed = held + demand.kept_bytes * engine.system.n + ranks * on_each_rank
        message = (
            f"this job needs at least {memory.format_bytes(needed)} beside its factorisations, but "
            f"its {ranks} rank(s) have {memory.format_bytes(held + ranks * engine.free_bytes())}; "
            "give it more memory"
        )
        fitting = next((size for size in range(self.least, 0, -1) if self._layout(size, batch)), 0)
        # The next run will not find quite the same memory.
        order = int(0.9 * fitting / self._tuning.least_surrogate)
        return f"{message}, or ask for --order {order} or less" if order else message
