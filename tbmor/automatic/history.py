"""The rounds of the automatic method so far, and whether more of them would help."""

from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

from tbmor.automatic.measure import ROUNDING, SampleChain, TrainingSet
from tbmor.automatic.plan import Plan
from tbmor.automatic.progress import Judged
from tbmor.engines.memory import format_bytes
from tbmor.engines.monitor import Monitor


class Stop(Enum):
    """Why the loop has ended. A value completes the words "because of"."""

    TOLERANCE = "the tolerance"
    ORDER = "the order limit"
    ROUNDING = "rounding"
    STAGNATION = "stagnation"
    MEMORY = "too little memory"
    FACTORISATIONS = "the limit on factorisations"
    WALL_TIME = "the wall time"
    MODEL = "the full model"  # the verdict's remarks name the obstacle


class Round(NamedTuple):
    """A batch of solves, which has tested the surrogate before it."""

    factorisations: int  # of all rounds up to this one
    size: int  # of the surrogate that was tested
    error: float  # of that surrogate
    noise: float


class History:
    def __init__(self, monitor: Monitor, plan: Plan) -> None:
        self._monitor = monitor
        self._plan = plan
        self._tuning = plan.tuning.loop
        self._rounds: list[Round] = []
        self._results: dict[int, Judged] = {}  # by the round whose search gave them
        self._first_comparable = 0  # the rounds before this one had an easier training set
        self._fresh_starts = 0
        self._announced_long_run = False
        self.last_batch: Sequence[SampleChain] = ()

    def record_round(self, training: TrainingSet) -> None:
        surrogate = training.surrogate
        tested = surrogate.previous or surrogate
        chains = surrogate.sampling.chains
        convergence = training.convergence
        latest = Round(
            len(chains), tested.model.n, float(convergence.error.max()), convergence.noise
        )
        self._rounds.append(latest)
        self.last_batch = chains[len(tested.sampling.chains) :]
        self._monitor.note(
            f"after {latest.factorisations} factorisations: the surrogate of order {latest.size} "
            f"is off by {latest.error:.1e} at unseen samples"
        )
        if self._will_be_long(convergence.resonances) and not self._announced_long_run:
            self._announce_long_run(convergence.resonances)

    def record_result(self, judged: Judged) -> None:
        self._results[len(self._rounds) - 1] = judged

    def start_afresh(self) -> bool:
        """Forget how the rounds have converged, since the training set has gained inputs that
        none of them was tested on. Returns False once that has happened too often to go on.
        """
        if self._fresh_starts >= self._tuning.patience:
            return False
        self._fresh_starts += 1
        self._first_comparable = len(self._rounds)
        return True

    def reason_to_stop(self) -> Stop | None:
        """Why more solves would not help, if they would not."""
        latest = self._rounds[-1]
        if latest.error <= max(ROUNDING, latest.noise) or not self.last_batch:
            return Stop.ROUNDING
        if latest.factorisations >= self._tuning.most_factorisations:
            return Stop.FACTORISATIONS
        errors = [each.error for each in self._rounds[self._first_comparable :]]
        if not self._has_stalled(errors):
            return None
        if min(errors) < self._tuning.near_noise * latest.noise:
            return Stop.ROUNDING
        earlier = self._rounds[-1 - self._tuning.patience]
        if latest.size > self._tuning.least_growth * earlier.size:
            return None  # the surrogate still finds new directions, such as further resonances
        return Stop.MEMORY if self._plan.room.memory_limited else Stop.STAGNATION

    def as_list(self) -> list[dict[str, Any]]:
        """The rounds as the report has them."""
        entries = []
        for index, each in enumerate(self._rounds):
            entry: dict[str, Any] = {
                "factorisations": each.factorisations,
                "intermediate_order": each.size,
                "intermediate_error": each.error,
            }
            if index in self._results:
                candidate, verdict, _ = self._results[index]
                entry |= {"order": candidate.order, "err_G1": None, "err_G2": None}
                entry |= verdict.reported
            entries.append(entry)
        return entries

    def _has_stalled(self, errors: list[float]) -> bool:
        """Whether the last few rounds have failed to halve the error."""
        patience = self._tuning.patience
        if len(errors) <= patience:
            return False
        return min(errors[-patience:]) > min(errors[:-patience]) / 2

    def _will_be_long(self, resonances: int) -> bool:
        """Whether resonances, at two states each, fill half of a surrogate that lacks more."""
        latest = self._rounds[-1]
        unresolved = len(self._rounds) > 1 and latest.error > self._tuning.unresolved
        return unresolved and 2 * resonances > latest.size / 2

    def _announce_long_run(self, resonances: int) -> None:
        self._announced_long_run = True
        self._monitor.note(
            f"this run will be long, and of high order: {resonances} sharp resonances lie in the "
            "band so far, each takes states of its own, and more keep coming. The order may reach "
            f"{self._plan.goal.order_limit}, and the memory "
            f"{format_bytes(self._plan.room.most_bytes)} a rank. A narrower --band, more damping "
            "or an --order would shorten it"
        )
