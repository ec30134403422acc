"""A range in which the full model itself is unstable. Collective."""

import numpy as np

from tbmor.analysis.stability.constant_inputs import climb
from tbmor.analysis.stability.poles import Stability, grows, unstable_pole_near
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.training import Scope
from tbmor.systems.notation import for_inputs
from tbmor.systems.system import BilinearSystem

_STARTS = 2  # of the climb towards the surrogate's rightmost pole


def suspicion_of(context: Context, model: BilinearSystem, scope: Scope) -> Stability:
    """The surrogate's rightmost pole, by a climb from the latest inputs that were suspect."""
    starts = scope.suspect_inputs[-_STARTS:]
    summits = context.team.map(lambda u: climb(model, scope.box, u), starts)
    pole, u = max(summits, key=lambda summit: summit[0].real)
    return Stability(not grows(pole, context.plan.goal.band), np.array([pole]), input=u)


def narrowed_by(context: Context, scope: Scope, suspect: Stability) -> Scope | None:
    """If the full model shares a small one's unstable pole: the scope for times that are shorter
    than its growth. Otherwise None, and the scope stays as it is.
    """
    if not _is_worth_looking_up(context, scope, suspect):
        return None
    assert suspect.input is not None
    rates = scope.rates
    outrun = context.tuning.outrun
    pole = unstable_pole_near(context.engine, suspect.poles[0], suspect.input, rates.band)
    if pole is None:
        return None
    low = max(rates.low, outrun * pole.real)
    narrowed = rates._replace(low=low, top=max(rates.top, outrun * low), slowest=None, growing=True)
    instability = Stability(False, np.array([pole]), suspect.caveat, suspect.input)
    return scope._replace(rates=narrowed, instability=instability)


def _is_worth_looking_up(context: Context, scope: Scope, suspect: Stability) -> bool:
    """Whether the small model is unstable, and much more so than the scope allows for already."""
    if suspect.stable is not False or suspect.input is None:
        return False
    lowest_rate = context.tuning.outrun * suspect.poles[0].real
    return not scope.instability or lowest_rate >= 2 * scope.rates.low


def describe(context: Context, instability: Stability, scope: Scope) -> tuple[str, str]:
    """The obstacle, and a warning that says what follows from it."""
    obstacle = f"the full model is unstable{for_inputs(context.engine.system, instability.input)}"
    pole = context.plan.goal.frequency_unit.pole(instability.poles[0])
    warning = (
        f"{obstacle}, with a pole at {pole}, so the reduced model holds for times up to about "
        f"{1 / scope.rates.low:.2g} s; narrow --input-range"
    )
    return obstacle, warning
