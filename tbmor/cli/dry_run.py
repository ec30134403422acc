"""``tbmor run --dry-run``: the plan, from MUMPS's analysis and without a factorisation."""

from tbmor.automatic.goals.goal import kept_columns
from tbmor.cli.report import table
from tbmor.engines import memory
from tbmor.engines.engine import Engine
from tbmor.interpolation.columns import demand_of
from tbmor.reduction import goal_of
from tbmor.settings import Settings


def describe_plan(engine: Engine, settings: Settings) -> str:
    """Collective."""
    space, system = engine.space, engine.system
    held = engine.team.allgather(memory.resident())
    if settings.kind == "auto":
        assert settings.band is not None
        demand, point = goal_of(engine, settings).demand, 1j * settings.band[1]
        count = f"{demand.tasks} at a time, as the errors require"
        columns = (
            f"{demand.task_bytes // 8} tried in each task, about {kept_columns(space, demand)} kept"
        )
    else:
        walks = settings.walks(system, space.real)
        demand, point = demand_of(space, walks), walks[0].points[0]
        count = str(len({space.canonical(s) for walk in walks for s in walk.points}))
        right, left = (sum(w.columns for w in walks if w.left == side) for side in (False, True))
        columns = f"{(1 + space.real) * right} right and {(1 + space.real) * left} left"
    plan = engine.forecast(demand, point)
    idle = engine.team.size - plan.groups * plan.size
    kept_bytes = demand.kept_bytes * system.n
    total = sum(held) + plan.groups * plan.size * plan.rank_bytes + idle * kept_bytes / len(held)
    rows = {
        "method": settings.kind,
        "groups": f"{plan.groups} of {plan.size} rank(s)"
        + f"; {idle} more only hold rows" * bool(idle),
        "factorisations": f"{count}; each {'LDL^T' if space.symmetric else 'LU'}, "
        f"about {memory.format_bytes(plan.factor_bytes)}",
        "columns": f"{columns}, {memory.format_bytes(kept_bytes)}",
        "estimated memory": f"{memory.format_bytes(total)} in all, "
        f"{memory.format_bytes(max(held) + plan.rank_bytes)} on a solving rank",
        "free memory": f"{memory.format_bytes(max(held) + plan.available_bytes)} for each rank",
    }
    if plan.rank_bytes > plan.available_bytes:
        rows["advice"] = "this may not fit; use more nodes, larger groups or --out-of-core"
    return table(rows) + "\ndry run: nothing was written"
