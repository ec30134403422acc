"""The plan of a run, made once after scaling: solver, points, batches and memory."""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tbmor.analysis.worst_case.operators import CACHE_BYTES
from tbmor.automatic.measure import Point
from tbmor.engines import memory
from tbmor.engines.choice import diffusive
from tbmor.engines.engine import Engine
from tbmor.engines.planning import USEFUL_ROWS, Demand, Layout
from tbmor.errors import InputError
from tbmor.settings import Settings
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange

BATCH = 6  # points at a time, unless there are more ranks to keep at work
STATE_LOADS = 10  # on each side of a point, over a range: the paper's second level
LARGEST_ORDER = 600  # without --order; a larger dense model is no longer quick to simulate
_NARROW = 4  # the same where memory is short; fewer test too little of the band
_WIDEST = (24, 18)  # points on the axis, and real ones: enough to make a surrogate and to test it
_DENSE_RANKS = 16  # that the work on small matrices keeps busy, whatever the size of the model
CHUNK = 96  # columns that are absorbed together, at which BLAS has its full speed
_USUAL_ORDER = 100  # to plan for, where the order is not known
# The surrogate's size over the order. At the upper one it is far more exact than the result, and
# below the lower one the search has no choice.
_SURROGATE = (1.5, 3.0)
# The residual of iterative solves: of the tolerance, and the bounds on that. A faded channel is
# lost in the residual, while over a range each output counts by its full scale.
_RESIDUALS = {False: (3e-8, 1e-12, 1e-9), True: (1e-4, 1e-11, 1e-7)}
# Beside the matrices: copies of each projected term, further squares of the surrogate's size,
# its snapshots, and the bytes of plotting and of the heap's holes
_COPIES, _SQUARES, _SNAPSHOTS, _OVERHEAD = 4, 24, 16_000, 7e7
_SIGNALS = (0.25, 1, 2)  # of those snapshots: over a band, over a range, and with parameters


@dataclass(frozen=True)
class Plan:
    band: tuple[float, float]
    box: InputRange | None
    tolerance: float | None
    limit: int  # of the order
    seed: int
    two_sided: bool | None  # None leaves that to the search
    real_points: bool  # for as long as the surrogate shows no resonance
    residual: float
    first: int  # points
    batch: int
    capacity: int  # the surrogate's largest size between two batches
    memory_limited: bool  # whether the memory has set that
    growth: int  # the columns that one batch may add
    demand: Demand  # of the surrogate that is expected
    layout: Layout
    extra_bytes: float  # beyond the layout's: for plots, the heap's holes and small factors
    remarks: list[str]  # for the user, before the work
    most_bytes: float  # on a rank, with a surrogate of the full capacity
    absolute: tuple[float, ...] | None  # the absolute tolerance, which the box's scales hold
    units: Array | None  # with a field: the user's units of this rank's states

    def growth_from(self, size: int) -> int:
        """The columns that a batch may add. A wide one stands for several, while there is room."""
        return min(
            self.growth * max(self.batch // BATCH, 1), self.growth + max(self.capacity - size, 0)
        )

    def tests_among(self, points: Sequence[Point], earlier: int) -> int:
        """How many points of a batch can test the others, which spares a round.

        That needs a smooth response, in which no resonance can hide between the points. And the
        first samples over a range share a blind spot: they have no loads from the states. The
        tests grow only once two usual batches are left to the surrogate, or they would fail it.
        """
        tests = max(min(len(points) // 3, len(points) - 2 * BATCH), _NARROW)
        smooth = not any(x.s.imag for x in points) and (earlier or not self.box)
        enough = len(points) - tests >= (_NARROW if earlier else BATCH)
        return tests if smooth and enough and self.batch > BATCH else 0


def most_ranks(n: int) -> int:
    """More would slow a run down, and each would hold a copy of the surrogate."""
    return max(n // USEFUL_ROWS, _DENSE_RANKS)


def plan_for(engine: Engine, settings: Settings, analyse: bool = False) -> Plan:
    """For an engine in good units, and settings with a band. Collective."""
    space, system, box, band = (
        engine.space,
        engine.system,
        settings.box(engine.system),
        settings.band,
    )
    assert band is not None
    real_points = diffusive(space, symmetric=not box)
    engine.analyse(band[1] * (1 if real_points else 1j), analyse)
    size, ports = 8 if space.real else 16, system.m + system.p + 2 * STATE_LOADS * bool(box)
    width, terms = (
        ports * (1 + (space.real and not real_points)),
        sum(map(len, (system.K, *system.N))),
    )
    least, usual = (
        math.ceil(x * (settings.order or max(_USUAL_ORDER, 2 * ports))) for x in _SURROGATE
    )
    least, usual = min(least if settings.order else least // 2, system.n), max(usual, _USUAL_ORDER)
    wished = min(usual if settings.order else 2 * LARGEST_ORDER, system.n)
    signals = _SIGNALS[bool(box) + bool(box and box.parametric)]
    # A smooth response takes few rounds anyway, and those of a small model cost next to nothing.
    widest = (
        min(_WIDEST[True], max(system.n // USEFUL_ROWS, BATCH)) if real_points else _WIDEST[False]
    )

    def demand_of(capacity: int, batch: int) -> Demand:
        columns = min(capacity + min(batch * width, capacity // 2 + CHUNK), system.n)
        entries = (_COPIES * terms + _SQUARES) * columns + _SNAPSHOTS * (signals + ports / CHUNK)
        return Demand(
            batch,
            size * width,
            size * columns,
            dense_bytes=size * columns * entries,
            most_tasks=settings.batch or widest,
        )

    def fits(capacity: int, batch: int, factors: bool = True) -> bool:
        try:
            layout = engine.plan_for(demand_of(capacity, batch))
        except InputError:  # the columns alone are too many
            return False
        return not factors or layout.rank_bytes + _OVERHEAD < layout.available_bytes

    sizes = np.unique(np.geomspace(least, wished, 24).round().astype(int)).tolist()
    batch = engine.plan_for(demand_of(least, widest)).groups if fits(least, widest) else 0
    batch = settings.batch or max(batch, BATCH)
    capacity = [0, *sizes][bisect(sizes, False, key=lambda x: not fits(x, batch))]
    batch = settings.batch or (batch if capacity else _NARROW)
    if not capacity and not fits(least, batch, factors=False):
        smaller = (r for r in range(least, 0, -1) if fits(r, batch, factors=False))
        raise InputError(_shortage(engine, demand_of(least, batch), next(smaller, 0)))
    capacity = capacity or least
    if engine.store:  # a resumed run keeps its first choice, as far as that fits
        earlier, batch = engine.store.settle("plan", engine.team, [capacity, batch])
        capacity = min(capacity, earlier)
    layout = engine.plan_for(demand := demand_of(min(usual, capacity), batch))
    spare, remarks = layout.available_bytes - layout.rank_bytes, []
    if capacity < min(usual, wished):
        remarks.append(f"memory is short, so the surrogate keeps {capacity} states at most")
    if system.structure == "second-order" and all(t.monomial().power != 1 for t in system.K):
        remarks.append(
            "the model has no damping: if the band holds many of its modes, the run will be long, "
            "and the order will be their number; --rayleigh adds damping"
        )
    share, lowest, highest = _RESIDUALS[bool(box)]
    return Plan(
        band=band,
        box=box,
        tolerance=settings.target,
        limit=settings.order or LARGEST_ORDER,
        seed=settings.seed,
        two_sided=settings.two_sided,
        real_points=real_points,
        residual=float(np.clip(share * (settings.target or 1), lowest, highest)),
        first=max(settings.points or batch, _NARROW),
        batch=batch,
        capacity=capacity,
        memory_limited=capacity < wished,
        growth=capacity // 2 if capacity < system.n else system.n,
        demand=demand,
        layout=layout,
        extra_bytes=_OVERHEAD + min(CACHE_BYTES * bool(box), max(spare, 0)) / 3,
        remarks=remarks,
        most_bytes=memory.resident() + engine.plan_for(demand_of(capacity, batch)).rank_bytes,
        absolute=settings.absolute_tolerance,
        units=space.own(engine.units) if settings.field else None,
    )


def _shortage(engine: Engine, demand: Demand, fitting: int) -> str:
    ranks, held = engine.team.size, sum(engine.team.allgather(memory.resident()))
    needed = held + demand.kept_bytes * engine.system.n + ranks * (demand.dense_bytes + _OVERHEAD)
    order = int(0.9 * fitting / _SURROGATE[0])  # the next run will not find quite the same memory
    return (
        f"this job needs at least {memory.format_bytes(needed)} beside its factorisations, but "
        f"its {ranks} rank(s) have {memory.format_bytes(held + ranks * engine.free_bytes())}; "
        f"give it more memory{f', or ask for --order {order} or less' * (order > 0)}"
    )
