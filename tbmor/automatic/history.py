"""The rounds of the automatic method so far, and whether more of them would help."""

from collections.abc import Sequence
from typing import Any

from tbmor.automatic.measure import ROUNDING, Point, Target, Verdict
from tbmor.automatic.plan import Plan
from tbmor.engines.engine import Engine
from tbmor.engines.memory import format_bytes

_MOST_FACTORISATIONS = 600  # serves about as many sharp resonances as the largest order holds
_PATIENCE = 3  # rounds in which the error is not halved
_GROWTH = 1.1  # a surrogate that grows by less in those has found nothing new
_UNRESOLVED = 0.1  # an error at which the surrogate still lacks whole resonances


class History:
    def __init__(self, engine: Engine, plan: Plan) -> None:
        self._monitor, self._plan = engine.monitor, plan
        self.rounds: list[dict[str, Any]] = []
        self.last_batch: Sequence[Point] = ()
        self._noise, self._warned, self._starts = 0.0, False, [0]

    def record_test(self, target: Target) -> None:
        tested = target.surrogate.before or target.surrogate
        count, error = len(target.surrogate.points), float(target.error.max())
        self.last_batch, self._noise = target.surrogate.points[len(tested.points) :], target.noise
        size = tested.model.n
        self.rounds.append(
            {"factorisations": count, "intermediate_order": size, "intermediate_error": error}
        )
        self._monitor.note(
            f"after {count} factorisations: the surrogate of order {size} is off by {error:.1e} "
            "at unseen samples"
        )
        resonances = target.resonances
        if (
            error > _UNRESOLVED
            and 4 * resonances > size
            and len(self.rounds) > 1
            and not self._warned
        ):
            self._warned, plan = True, self._plan
            self._monitor.note(
                f"this run will be long, and of high order: {resonances} sharp resonances lie in "
                f"the band so far, each takes states of its own, and more keep coming. The order "
                f"may reach {plan.limit}, and the memory {format_bytes(plan.most_bytes)} a rank. "
                "A narrower --band, more damping or an --order would shorten it"
            )

    def record_result(self, order: int, verdict: Verdict) -> None:
        self.rounds[-1] |= {"order": order, "err_G1": None, "err_G2": None} | verdict.named

    @property
    def restarted(self) -> bool:
        return len(self._starts) > 1

    def restart(self) -> bool:
        """After a verdict has found inputs on which no round was tested; but not for ever."""
        if allowed := len(self._starts) <= _PATIENCE:
            self._starts.append(len(self.rounds))
        return allowed

    def stuck(self) -> str:
        """Why more solves would not help, if they would not."""
        errors = [entry["intermediate_error"] for entry in self.rounds[self._starts[-1] :]]
        sizes = [entry["intermediate_order"] for entry in self.rounds]
        if (errors and errors[-1] <= max(ROUNDING, self._noise)) or not self.last_batch:
            return "rounding"
        if self.rounds[-1]["factorisations"] >= _MOST_FACTORISATIONS:
            return f"the limit of {_MOST_FACTORISATIONS} factorisations"
        if len(errors) > _PATIENCE and 2 * min(errors[-_PATIENCE:]) > min(errors[:-_PATIENCE]):
            if min(errors) < self._noise / _UNRESOLVED**2:
                return "rounding"
            if sizes[-1] <= _GROWTH * sizes[-1 - _PATIENCE]:
                return "too little memory" if self._plan.memory_limited else "stagnation"
        return ""
