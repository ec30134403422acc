"""What a run would do on the machine that its engine plans for. Collective."""

import math
from dataclasses import replace
from typing import NamedTuple

from tbmor.automatic.plan import Plan, plan_for
from tbmor.automatic.sizes import Sizes
from tbmor.engines.engine import Engine
from tbmor.engines.machine import Machine
from tbmor.engines.memory import format_bytes
from tbmor.engines.planning import Demand, Layout
from tbmor.interpolation.columns import demand_of
from tbmor.promise import Promise

# The points that the automatic method usually takes. Resonances may need many times as many.
_USUAL_REAL_POINTS = 24
_USUAL_IMAGINARY_POINTS = 30
_USUAL_POINTS_WITH_DERIVATIVES = 3
# A whole run takes so many times r³ operations on small matrices, where r is the size of the usual
# surrogate. The numbers allow for these operations being slower than those of a large product.
_DENSE_OVER_BAND = 8_000
_DENSE_OVER_RANGE = 20_000
_USUALLY_FILLED = 0.6  # of the room that the plan leaves for the surrogate


class Work(NamedTuple):
    """A plan in the terms that all methods share.

    Attributes:
        point: A typical point, at which the dry run times a solve.
        loads: The number of right-hand sides at that point.
        rounds: How many points are expected in each round.
        dense_operations: The operations on small matrices, which do not grow with the model.
        filled: The share of the demand's kept and dense bytes that is expected to be used.
        extra_bytes: The memory that each rank needs beyond what the layout counts.
        short_of_memory: Whether the work may not fit, or the result may suffer.
        rows: Rows of the printed table, by their labels.
        remarks: Lines that are printed above the table.
    """

    machine: Machine
    demand: Demand
    layout: Layout
    point: complex
    loads: int
    rounds: list[int]
    dense_operations: float
    filled: float
    extra_bytes: float
    short_of_memory: bool
    rows: dict[str, str]
    remarks: list[str]


def work_of(engine: Engine, promise: Promise) -> Work:
    if promise.settings.kind == "auto":
        return _of_automatic_method(engine, promise)
    return _of_recipe(engine, promise)


def _of_automatic_method(engine: Engine, promise: Promise) -> Work:
    plan = plan_for(engine, promise)
    engine.accuracy = plan.batches.residual
    sizes = Sizes(engine.system, promise.settings, plan.tuning.plan)
    surrogate = min(sizes.usual, sizes.wished)
    batches = plan.batches
    demand = plan.demand
    layout = plan.layout
    loads = sizes.loads
    entry_bytes = 8 if engine.space.real else 16

    points = "on the imaginary axis"
    if batches.real_points:
        points = "real, unless the model turns out to have resonances"
    count = f"{batches.size} at a time, as the errors require"
    if batches.first != batches.size:
        count = f"{batches.first}, and then {count}"
    if batches.derivatives:
        points = "real, with many derivatives; on the imaginary axis only if those are not enough"
        count = f"one at a time, and on that axis {count}"
        loads = batches.derivatives.columns(engine.system)
        demand = replace(demand, tasks=1, task_bytes=entry_bytes * loads)
        layout = engine.plan_for(demand)
    columns = (
        f"{demand.task_bytes // entry_bytes} tried at each point, about "
        f"{demand.kept_bytes // entry_bytes} held and {plan.room.capacity} kept at most, "
        f"{format_bytes(demand.kept_bytes * engine.system.n)}"
    )
    return Work(
        machine=engine.machine(),
        demand=demand,
        layout=layout,
        point=plan.typical_point,
        loads=loads,
        rounds=_usual_rounds(plan),
        dense_operations=(_DENSE_OVER_RANGE if plan.goal.box else _DENSE_OVER_BAND) * surrogate**3,
        filled=1.0 if plan.room.capacity < surrogate else _USUALLY_FILLED,
        extra_bytes=plan.room.extra_bytes,
        short_of_memory=plan.layout.tight or plan.room.capacity < surrogate,
        rows={"points": points, "factorisations": count, "columns": columns},
        remarks=plan.remarks,
    )


def _usual_rounds(plan: Plan) -> list[int]:
    """The number of points in each round of a typical run.

    However many points the first round has, a second one is needed to test its surrogate, and with
    a tolerance a third. Over a range, one more round confirms the result.
    """
    batches = plan.batches
    if batches.derivatives:
        return [1] * _USUAL_POINTS_WITH_DERIVATIVES
    points = _USUAL_REAL_POINTS if batches.real_points else _USUAL_IMAGINARY_POINTS
    fewest_further = 1 if plan.goal.tolerance is None else 2
    further = max(math.ceil((points - batches.first) / batches.size), fewest_further)
    rounds = [batches.first] + [batches.size] * further
    if plan.goal.box:
        rounds.append(min(batches.size, plan.tuning.plan.batch))
    return rounds


def _of_recipe(engine: Engine, promise: Promise) -> Work:
    space = engine.space
    walks = promise.settings.walks(engine.system, space.real)
    demand = demand_of(space, walks)
    layout = engine.plan_for(demand)
    points = {space.canonical(s) for walk in walks for s in walk.points}
    right = sum(walk.columns for walk in walks if not walk.left)
    left = sum(walk.columns for walk in walks if walk.left)
    parts = 2 if space.real else 1  # a real model keeps real and imaginary parts as two columns
    columns = (
        f"{parts * right} right and {parts * left} left, "
        f"{format_bytes(demand.kept_bytes * engine.system.n)}"
    )
    return Work(
        machine=engine.machine(),
        demand=demand,
        layout=layout,
        point=walks[0].points[0],
        loads=math.ceil((right + left) / len(points)),
        rounds=[demand.tasks] * math.ceil(len(points) / demand.tasks),
        dense_operations=0.0,
        filled=1.0,
        extra_bytes=0.0,
        short_of_memory=layout.tight,
        rows={"factorisations": str(len(points)), "columns": columns},
        remarks=[],
    )
