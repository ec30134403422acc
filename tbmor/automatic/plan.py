"""The plan of a run, made once after scaling: its points, its batches and its memory."""

import math
from bisect import bisect
from dataclasses import dataclass

import numpy as np

from tbmor.analysis.integration.spread import CACHE_BYTES
from tbmor.automatic.derivative_plan import derivatives_for
from tbmor.automatic.goal import Goal
from tbmor.automatic.sizes import CHUNK, Sizes
from tbmor.automatic.tuning import PlanTuning, Tuning
from tbmor.engines import memory
from tbmor.engines.choice import diffusive
from tbmor.engines.engine import Engine
from tbmor.engines.planning import USEFUL_ROWS, Demand, Layout
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError
from tbmor.interpolation.derivatives import Derivatives
from tbmor.promise import Promise
from tbmor.settings import Settings
from tbmor.systems.relaxation import relaxation_times
from tbmor.systems.system import BilinearSystem

_CAPACITIES = 24  # sizes of the surrogate that are tried against the memory


@dataclass(frozen=True)
class Batches:
    """How the full model is sampled."""

    first: int  # chains in the first batch
    size: int  # chains in each further batch
    real_points: bool  # whether the points are real, until the surrogate shows a resonance
    residual: float  # the relative residual at which iterative solves stop
    seed: int
    derivatives: Derivatives | None  # set if the run starts with derivatives at real points


@dataclass(frozen=True)
class Room:
    """What the memory leaves for the surrogate."""

    capacity: int  # its largest size between two batches
    memory_limited: bool  # whether the memory has set that size
    growth: int  # the columns that a batch of the usual size may add
    extra_bytes: float  # beyond the layout's: for plots, the heap's holes and small factors
    most_bytes: float  # the memory of a rank, with a surrogate of the full capacity
    lacking_bytes: float  # a guess of the further memory, over all ranks, that would avoid a cut


@dataclass(frozen=True)
class Plan:
    goal: Goal
    batches: Batches
    room: Room
    demand: Demand  # what the expected surrogate asks of the engine
    layout: Layout
    typical_point: complex  # in the middle of the band
    remarks: list[str]  # for the user, before the work
    tuning: Tuning

    def growth_from(self, size: int, batch: int) -> int:
        """The columns that a batch of ``batch`` chains may add to a surrogate of ``size`` states.

        A batch as wide as several usual ones may add as much as they would, if there is room.
        """
        usual_batches = max(batch // self.tuning.plan.batch, 1)
        free = max(self.room.capacity - size, 0)
        return min(self.room.growth * usual_batches, self.room.growth + free)


def plan_for(engine: Engine, promise: Promise, tuning: Tuning | None = None) -> Plan:
    """Plan a run. Collective.

    Args:
        engine: Holds the model, in good units.
        promise: What the user asks for, with the rates at which it is to hold.
        tuning: The constants of the method, if not the usual ones.

    Raises:
        InputError: if not even the smallest useful surrogate fits the memory.
    """
    tuning = tuning or Tuning()
    settings = promise.settings
    goal = _goal_of(engine.space, promise, tuning.plan)
    real_points = diffusive(engine.space, symmetric=goal.box is None)
    derivatives = None
    if not real_points and not engine.iterative:
        derivatives = derivatives_for(engine.system, settings, tuning.plan)
    middle = math.sqrt(math.prod(goal.band))
    typical_point = complex(middle if real_points or derivatives else 1j * middle)
    engine.analyse(typical_point)

    sizing = _Sizing(engine, settings, goal, tuning.plan, real_points)
    with engine.assuming(engine.machine()):  # sizing makes dozens of plans
        batch = sizing.batch()
        capacity = sizing.capacity(batch)
        if engine.store:  # a resumed run keeps its batch size, and its capacity if that still fits
            earlier_capacity, batch = engine.store.settle("plan", engine.team, [capacity, batch])
            capacity = min(sizing.capacity(batch), earlier_capacity)
        demand = sizing.demand(min(sizing.sizes.usual, capacity), batch)
        layout = engine.plan_for(demand)
        room = sizing.room(capacity, batch, layout)

    batches = Batches(
        first=sizing.first_batch(batch),
        size=batch,
        real_points=real_points,
        residual=_residual(goal),
        seed=settings.seed,
        derivatives=derivatives,
    )
    remarks = _remarks_on_damping(engine.system)
    if capacity < min(sizing.sizes.usual, sizing.sizes.wished):
        remarks.insert(0, f"memory is short, so the surrogate keeps {capacity} states at most")
    return Plan(goal, batches, room, demand, layout, typical_point, remarks, tuning)


def _goal_of(space: Workspace, promise: Promise, tuning: PlanTuning) -> Goal:
    system = space.system
    settings = promise.settings
    two_sided = settings.two_sided
    if two_sided is None and space.symmetric and relaxation_times(system):
        two_sided = False  # a viscoelastic structure stays symmetric, and so passive
    assert promise.rates is not None
    return Goal(
        rates=promise.rates,
        box=settings.box(system),
        tolerance=settings.target,
        absolute_tolerance=settings.absolute_tolerance,
        order_limit=settings.order or tuning.largest_order,
        two_sided=two_sided,
        modelling_error=promise.modelling_error,
        has_ports=promise.has_ports,
        frequency_unit=settings.frequency_unit,
    )


def _residual(goal: Goal) -> float:
    """The relative residual at which iterative solves stop.

    Over a range, an error is measured against the output's full scale. Over a band, a channel must
    be accurate even at frequencies where its response is tiny, which takes a far smaller residual.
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
    """The batches and the surrogate that suit a request and fit the memory. Collective."""

    def __init__(
        self, engine: Engine, settings: Settings, goal: Goal, tuning: PlanTuning, real_points: bool
    ) -> None:
        self._engine = engine
        self._settings = settings
        self._goal = goal
        self._tuning = tuning
        self._real_points = real_points
        self.sizes = Sizes(engine.system, settings, tuning)
        split_in_two = engine.space.real and not real_points  # into real and imaginary parts
        self._columns_of_chain = 2 * self.sizes.loads if split_in_two else self.sizes.loads

    # The batches

    def batch(self) -> int:
        """The chains in each batch after the first.

        With a tolerance, the run goes on until that is met, so a batch may be as wide as there are
        solver groups. Without one, the points decide the accuracy, so the batches depend on the
        request alone and not on the machine.
        """
        if self._settings.batch:
            return self._settings.batch
        if self._goal.tolerance is not None:
            return self._batch_for_the_groups()
        # The first batch captures most of a smooth response, so the next ones can be small.
        return self._tuning.batch if self._real_points else self._batch_for_the_order()

    def first_batch(self, batch: int) -> int:
        if self._settings.points or self._settings.batch or self._goal.tolerance is not None:
            return max(self._settings.points or batch, self._tuning.smallest_batch)
        return self._batch_for_the_order()

    def _batch_for_the_groups(self) -> int:
        widest = self._widest_batch()
        if not self._fits(self.sizes.least, widest):
            return self._tuning.batch
        groups = self._engine.plan_for(self.demand(self.sizes.least, widest)).groups
        return max(groups, self._tuning.batch)

    def _batch_for_the_order(self) -> int:
        """So many chains that their columns would fill the usual surrogate."""
        filling = self._tuning.usual_surrogate * self.sizes.order / self._columns_of_chain
        return min(max(math.ceil(filling), self._tuning.batch), self._widest_batch())

    def _widest_batch(self) -> int:
        if not self._real_points:
            return self._tuning.widest_batch
        # A smooth response takes few rounds anyway, and those of a small model cost little.
        worthwhile = max(self._engine.system.n // USEFUL_ROWS, self._tuning.batch)
        return min(self._tuning.widest_real_batch, worthwhile)

    # The memory

    def demand(self, capacity: int, batch: int) -> Demand:
        entry_bytes = 8 if self._engine.space.real else 16
        first = self.first_batch(batch)
        solved = max(first * self._columns_of_chain, capacity + batch * self._columns_of_chain)
        kept_or_waiting = capacity + self._growth(capacity) + CHUNK
        columns = min(solved, kept_or_waiting, self._engine.system.n)
        return Demand(
            max(first, batch),
            task_bytes=entry_bytes * self._columns_of_chain,
            kept_bytes=entry_bytes * columns,
            dense_bytes=entry_bytes * self.sizes.dense_entries(columns),
        )

    def _growth(self, capacity: int) -> int:
        """The columns that a usual batch may add: half of the capacity.

        If short memory has lowered the capacity, a batch still adds half of the usual surrogate.
        Cutting the surrogate afterwards keeps better directions than limiting each sample would.
        """
        usual = min(self.sizes.usual, self.sizes.wished)
        return max(capacity, usual) // 2

    def capacity(self, batch: int) -> int:
        """The size of the largest surrogate that fits, even if that leaves fewer solver groups."""
        sizes = np.geomspace(self.sizes.least, self.sizes.wished, _CAPACITIES).round().astype(int)
        sizes = np.unique(sizes).tolist()
        fitting = bisect(sizes, False, key=lambda size: not self._fits(size, batch))
        if fitting:
            return sizes[fitting - 1]
        # None fits. But the forecast of the factors may be too high, so the run goes ahead with the
        # smallest surrogate if at least its columns fit.
        if self._layout(self.sizes.least, batch) is None:
            raise InputError(self._describe_shortage(batch))
        return self.sizes.least

    def room(self, capacity: int, batch: int, layout: Layout) -> Room:
        n = self._engine.system.n
        machine = self._engine.machine()
        spare = max(layout.available_bytes - layout.rank_bytes, 0)
        cache = min(CACHE_BYTES, spare) / 3 if self._goal.box else 0.0
        fullest = self._engine.plan_for(self.demand(capacity, batch))
        overdrawn = fullest.rank_bytes + self._tuning.overhead_bytes - fullest.available_bytes
        uncut = min(max(self.sizes.usual, 2 * capacity), self.sizes.wished)
        further = self._bytes_of_surrogate(uncut, batch) - self._bytes_of_surrogate(capacity, batch)
        return Room(
            capacity=capacity,
            memory_limited=capacity < self.sizes.wished,
            growth=self._growth(capacity) if capacity < n else n,
            extra_bytes=self._tuning.overhead_bytes + cache,
            most_bytes=machine.held_bytes + fullest.rank_bytes,
            lacking_bytes=further + machine.ranks * max(overdrawn, 0),
        )

    def _bytes_of_surrogate(self, capacity: int, batch: int) -> float:
        """The memory of the basis and of the small matrices, summed over all ranks."""
        demand = self.demand(capacity, batch)
        ranks = self._engine.machine().ranks
        return demand.kept_bytes * self._engine.system.n + ranks * demand.dense_bytes

    def _layout(self, capacity: int, batch: int) -> Layout | None:
        """The solver groups for this surrogate and batch; None if not even the columns fit."""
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
        ranks, held, free, _ = self._engine.machine()
        least = self.sizes.least
        needed = ranks * (held + self._tuning.overhead_bytes)
        needed += self._bytes_of_surrogate(least, batch)
        message = (
            f"this job needs at least {memory.format_bytes(needed)} beside its factorisations, but "
            f"its {ranks} rank(s) have {memory.format_bytes(ranks * (held + free))}; "
            "give it more memory"
        )
        fitting = next((size for size in range(least, 0, -1) if self._layout(size, batch)), 0)
        # Suggest a tenth less than fits, since the next run may find a little less memory free.
        order = int(0.9 * fitting / self._tuning.least_surrogate)
        return f"{message}, or ask for --order {order} or less" if order else message
