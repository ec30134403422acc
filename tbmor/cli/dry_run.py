"""``tbmor run --dry-run``: the plan, from MUMPS's analysis and without a factorisation."""

from tbmor.automatic.plan import plan_for
from tbmor.cli.report import table
from tbmor.engines import memory
from tbmor.engines.engine import Engine
from tbmor.engines.scaling.units import in_good_units
from tbmor.interpolation.columns import demand_of
from tbmor.promise import Promise, promise_for
from tbmor.settings import Settings


def describe_plan(engine: Engine, settings: Settings) -> str:
    """Collective."""
    with in_good_units(engine, settings.one_sided) as (scaled, _):
        return _described(scaled, promise_for(scaled, settings)) + "\ndry run: nothing was written"


def _described(engine: Engine, promise: Promise) -> str:
    settings = promise.settings
    space, system = engine.space, engine.system
    rows, extra, remarks = {"method": settings.kind}, 0.0, []
    if settings.kind == "auto":
        plan = plan_for(engine, promise, analyse=True)
        demand, layout, extra, remarks = (
            plan.demand,
            plan.layout,
            plan.room.extra_bytes,
            plan.remarks,
        )
        rows["points"] = "on the imaginary axis"
        if plan.batches.real_points:
            rows["points"] = "real, unless the model turns out to have resonances"
        count = f"{plan.batches.size} at a time, as the errors require"
        size = 8 if space.real else 16
        columns = (
            f"{demand.task_bytes // size} tried at each point, about {demand.kept_bytes // size} "
            f"held and {plan.room.capacity} kept at most"
        )
    else:
        walks = settings.walks(system, space.real)
        engine.analyse(walks[0].points[0], always=True)
        layout = engine.plan_for(demand := demand_of(space, walks))
        count = str(len({space.canonical(s) for walk in walks for s in walk.points}))
        right, left = (sum(w.columns for w in walks if w.left == side) for side in (False, True))
        columns = f"{(1 + space.real) * right} right and {(1 + space.real) * left} left"
    held, idle = (
        engine.team.allgather(memory.resident()),
        engine.team.size - layout.groups * layout.size,
    )
    kept_bytes, solving = demand.kept_bytes * system.n, layout.rank_bytes + extra
    helping = kept_bytes / len(held) + demand.dense_bytes + extra
    total = sum(held) + layout.groups * layout.size * solving + idle * helping
    solver = "multigrid" if engine.iterative else "LDL^T" if space.symmetric else "LU"
    rows |= {
        "groups": f"{layout.groups} of {layout.size} rank(s)"
        + f"; {idle} more only hold rows" * bool(idle),
        "ranks": f"up to about {layout.useful_ranks} can be used well",
        "factorisations": f"{count}; each {solver}, about "
        + memory.format_bytes(layout.factor_bytes),
        "columns": f"{columns}, {memory.format_bytes(kept_bytes)}",
        "estimated memory": f"{memory.format_bytes(total)} in all, "
        f"{memory.format_bytes(max(held) + solving)} on a solving rank",
        "free memory": f"{memory.format_bytes(max(held) + layout.available_bytes)} for each rank",
    }
    if layout.tight:
        rows["advice"] = "this may not fit; use more nodes, larger groups or --out-of-core"
    return "\n".join([*remarks, table(rows)])
