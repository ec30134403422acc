"""The rounds of the automatic method so far, and whether more of them would help."""

from typing import Any

from tbmor.automatic.goals.goal import ROUNDING, Goal
from tbmor.systems.matrices import Array

MOST_FACTORISATIONS = 600  # serves about as many sharp resonances as the largest order holds
_PATIENCE = 3  # rounds without a gain
_GAIN = 0.5  # a round that does not halve the error has gained nothing
_NEAR_ROUNDING = 1e-7  # an error that stalls below this has met the solves' own rounding
_GROWTH = 1.1  # a basis that grows by less has found nothing new


class History:
    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self.rounds: list[dict[str, Any]] = []

    def record_test(self, doubt: Array) -> Array:
        goal = self._goal
        self.rounds.append(
            {
                "factorisations": goal.factorisations,
                "intermediate_order": goal.tested_order,
                "intermediate_error": float(doubt.max()),
            }
        )
        goal.monitor.note(
            f"after {goal.factorisations} factorisations: the intermediate model of order "
            f"{goal.tested_order} is off by {doubt.max():.1e} at unseen samples"
        )
        return doubt

    def record_result(self, order: int, errors: Array) -> Array:
        self.rounds[-1] |= {"order": order} | self._goal.name(errors)
        return errors

    def stuck(self, sampled: bool) -> str:
        """Why more solves would not help, if they would not."""
        errors = [entry["intermediate_error"] for entry in self.rounds]
        sizes = [entry["intermediate_order"] for entry in self.rounds]
        if errors[-1] <= ROUNDING or not sampled:
            return "rounding"
        if self._goal.factorisations >= MOST_FACTORISATIONS:
            return f"the limit of {MOST_FACTORISATIONS} factorisations"
        tiny = errors[-1] < max(_NEAR_ROUNDING, self._goal.noise)
        patience = _PATIENCE - tiny
        if len(errors) > patience and min(errors[-patience:]) > _GAIN * min(errors[:-patience]):
            if tiny:
                return "rounding"
            if sizes[-1] <= _GROWTH * sizes[-1 - patience]:
                return "stagnation"
        return ""
