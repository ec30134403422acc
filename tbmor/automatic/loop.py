"""The loop of the automatic method. docs/automatic.md describes it, and defines its words.

    sample the full model until the surrogate has converged
    compress the surrogate to a candidate, and judge that against the surrogate
    let the full model confirm a candidate that passes
    otherwise, ask more of the surrogate and repeat

What an error is, is the business of a :class:`Measure`. Everything here is collective.
"""

from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np

from tbmor.automatic.estimate import Estimate, estimate_of, warn_of_shortfall
from tbmor.automatic.history import History, Stop
from tbmor.automatic.measure import (
    HOPELESS,
    ROUNDING,
    Candidate,
    Measure,
    Surrogate,
    Training,
    Verdict,
)
from tbmor.automatic.plan import Plan
from tbmor.automatic.progress import Judged, OutOfTime, Progress
from tbmor.automatic.sampler import Sampler
from tbmor.engines.engine import Engine
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import first_outputs
from tbmor.systems.system import BilinearSystem


class Outcome(NamedTuple):
    """The reduced model, with this rank's rows of its bases. A one-sided one has no W."""

    rom: BilinearSystem
    V: Array
    W: Array | None
    verdict: Verdict
    estimate: Estimate


def _most_accurate(attempts: list[tuple[Judged, Training]]) -> tuple[Judged, Training]:
    """If the last attempt has brought no surprise, a further round would bring none. So the one
    that is chosen then counts as foreseen, even if it came earlier and did surprise.
    """
    last, _ = attempts[-1]
    best, training = min(attempts, key=lambda attempt: attempt[0].verdict.error)
    foreseen = best.verdict.foreseen or last.verdict.foreseen
    return best._replace(verdict=replace(best.verdict, foreseen=foreseen)), training


class Loop(Generic[Training]):
    """One run of the automatic method."""

    def __init__(
        self, engine: Engine, plan: Plan, measure: Measure[Training], progress: Progress
    ) -> None:
        self._engine = engine
        self._plan = plan
        self._goal = plan.goal
        self._tuning = plan.tuning.loop
        self._measure = measure
        self._progress = progress
        self._sampler = Sampler(engine, plan, measure)
        self._history = History(engine.monitor, plan)
        self._strictness = 1.0  # divides the error that the measure allows the surrogate
        self._lost_to_memory = np.zeros(1)  # the error of the last cut of the basis
        self._largest_loss = 0.0  # of all cuts so far

    def run(self) -> Outcome:
        """The smallest model found within the tolerance and the order limit. If there is no
        tolerance, or it is out of reach, the most accurate model found.
        """
        try:
            stop = self._iterate()
        except OutOfTime:
            stop = Stop.WALL_TIME
        return self._outcome(stop)

    def _iterate(self) -> Stop:
        training = self._first_round()
        while True:
            training = self._next_round(training)
            exhausted = self._history.reason_to_stop()
            if not exhausted and not self._has_converged(training):
                continue
            judged, training = self._compress_and_judge(training)
            passed_on_surrogate = judged.verdict.passes(self._goal.tolerance)
            # Without a tolerance nothing can pass, but the error that is reported should be true.
            is_final = passed_on_surrogate or self._goal.tolerance is None
            if is_final and not judged.verdict.remarks.obstacle and judged.verdict.error < HOPELESS:
                judged, training = self._confirm(judged, training)
            self._history.record_result(judged)
            stop = self._reason_to_end(judged, training, exhausted)
            if stop:
                return stop
            # After a failed confirmation, the next round samples along its worst inputs. Any other
            # failure leaves only this to try.
            if not passed_on_surrogate:
                self._strictness *= self._tuning.stricter

    # Sampling

    def _first_round(self) -> Training:
        chains = self._measure.first_chains(self._sampler.initial_states())
        allowed = np.array([self._goal.tolerance or ROUNDING])
        return self._train(self._sampler.extend(chains, allowed), None)

    def _next_round(self, training: Training) -> Training:
        """Solve a further batch, which also tests the surrogate that it extends."""
        if self._sampler.size > self._plan.room.capacity:
            training = self._cut_to_capacity(training)
        surrogate = self._sample(training, self._plan.batches.size)
        training = self._train(surrogate, training)
        self._history.record_round(training)
        return training

    def _sample(self, training: Training, batch: int) -> Surrogate:
        """Extend the basis by one batch, or by several once many chains have been solved."""
        solved = len(training.surrogate.sampling.chains)
        batches = max(1, int(self._tuning.batch_growth * solved / batch))
        with self._engine.monitor.phase("intermediate model"):
            chains = self._measure.next_chains(training, batches * batch)
        return self._sampler.extend(chains, training.convergence.allowed / self._strictness)

    def _train(self, surrogate: Surrogate, earlier: Training | None) -> Training:
        with self._engine.monitor.phase("intermediate model"):
            return self._measure.train(surrogate, earlier)

    def _cut_to_capacity(self, training: Training) -> Training:
        if training.surrogate.model.n < self._sampler.size:  # a confirmation has sampled since
            training = self._train(self._sampler.surrogate, training)
        directions = self._measure.leading_directions(training, self._plan.room.capacity)
        training = self._train(self._sampler.cut(directions), training)
        self._lost_to_memory = training.convergence.error
        self._largest_loss = max(self._largest_loss, self._lost_to_memory.max())
        self._progress.forget()
        return training

    def _has_converged(self, training: Training) -> bool:
        """Whether the error is allowed; or is near a cut's loss, which no batch wins back."""
        allowed = training.convergence.allowed / self._strictness
        attainable = 2 * self._lost_to_memory
        return bool((training.convergence.error <= np.maximum(allowed, attainable)).all())

    # Searching

    def _compress_and_judge(self, training: Training) -> tuple[Judged, Training]:
        """Compress and judge, until a candidate passes or a further one would do no better. Returns
        the last attempt; or without a tolerance, the most accurate one.
        """
        self._sampler.free_factors()
        self._engine.monitor.note("searching for the reduced model")
        tightening = 1.0
        last: Judged | None = None
        attempts: list[tuple[Judged, Training]] = []
        with self._engine.monitor.phase("search"):
            for _ in range(self._tuning.attempts):
                candidate, training = self._measure.compress(training, tightening)
                verdict, training = self._measure.judge(candidate, training)
                judged = Judged(candidate, verdict)
                self._record(judged)
                attempts.append((judged, training))
                if not self._is_worth_retrying(judged, last, training):
                    break
                # An unforeseen failure has joined the training set, which is enough. A foreseen
                # one needs a lower aim.
                if verdict.foreseen:
                    tightening *= self._lower_aim(verdict)
                last = judged
        if self._goal.tolerance is None and not judged.verdict.remarks.obstacle:
            return _most_accurate(attempts)
        return judged, training

    def _lower_aim(self, failed: Verdict) -> float:
        """The factor on the aim: as much as the verdict has missed by, and a little more."""
        missed_by = failed.error / (self._goal.tolerance or failed.error)
        return max(self._tuning.tightening / missed_by, self._tuning.most_tightening)

    def _is_worth_retrying(self, judged: Judged, last: Judged | None, training: Training) -> bool:
        candidate, verdict, _ = judged
        if verdict.passes(self._goal.tolerance) or verdict.remarks.obstacle:
            return False
        if self._is_whole(candidate, training):
            return False
        if last and (last.candidate.order, last.verdict.error) == (candidate.order, verdict.error):
            return False  # nothing has changed
        return self._training_missed_the_failure(judged)

    def _training_missed_the_failure(self, judged: Judged) -> bool:
        """Whether the training errors were within the tolerance, or far below the verdict's."""
        tolerance = self._goal.tolerance
        looked_good = tolerance is not None and judged.candidate.meets(tolerance)
        return looked_good or not judged.verdict.foreseen

    @staticmethod
    def _is_whole(candidate: Candidate, training: Training) -> bool:
        return candidate.order == training.surrogate.model.n

    def _confirm(self, judged: Judged, training: Training) -> tuple[Judged, Training]:
        def sample_more(training: Training) -> Surrogate:
            if self._goal.tolerance is None:  # nothing is promised, so no batch is spent on it
                return training.surrogate
            return self._sample(
                training, min(self._plan.batches.size, self._plan.tuning.plan.batch)
            )

        candidate, verdict, _ = judged
        verdict, training = self._measure.confirm(candidate, verdict, training, sample_more)
        confirmed = Judged(candidate, self._with_loss_to_memory(verdict), confirmed=True)
        self._progress.record(confirmed)
        return confirmed, training

    def _with_loss_to_memory(self, verdict: Verdict) -> Verdict:
        """The batches since a cut may have won back only a little of it, and then show no more than
        that. So a cut that has lost more than the tolerance fails the verdict.
        """
        if not self._has_lost_the_tolerance():
            return verdict
        return replace(verdict, errors=np.maximum(verdict.errors, self._largest_loss))

    def _has_lost_the_tolerance(self) -> bool:
        return self._goal.tolerance is not None and self._largest_loss > self._goal.tolerance

    def _record(self, judged: Judged) -> None:
        self._progress.record(judged)
        self._engine.monitor.note(
            f"a model of order {judged.candidate.order} {self._goal.describe(judged.verdict.error)}"
        )

    # Ending

    def _reason_to_end(
        self, judged: Judged, training: Training, exhausted: Stop | None
    ) -> Stop | None:
        """Why to end with this model. ``exhausted`` says why more solves would not help."""
        candidate, verdict, _ = judged
        if verdict.remarks.obstacle:
            return Stop.MODEL
        if verdict.passes(self._goal.tolerance):
            return Stop.TOLERANCE
        at_limit = candidate.order >= self._goal.order_limit
        most_of_verdict = self._tuning.surrogate_dominates * verdict.error + ROUNDING
        surrogate_is_better = training.convergence.error.max() <= most_of_verdict
        if at_limit and verdict.foreseen and surrogate_is_better:
            return Stop.ORDER
        allowed = training.convergence.allowed / self._strictness
        lost_too_much = self._has_lost_the_tolerance() or (self._lost_to_memory > allowed).any()
        if self._plan.room.memory_limited and lost_too_much:
            return Stop.MEMORY
        found_new_inputs = verdict.worst_input and self._training_missed_the_failure(judged)
        # The convergence was measured without those inputs, so the rounds are counted afresh.
        may_go_on = found_new_inputs and exhausted is not Stop.FACTORISATIONS
        if may_go_on and self._history.start_afresh():
            return None
        return exhausted

    def _outcome(self, stop: Stop) -> Outcome:
        best = self._progress.best
        assert best is not None
        with self._engine.monitor.phase("bases"):
            V, W = self._sampler.finish(best.candidate.projection)
        estimate = estimate_of(self._plan, best, self._history, stop, self._largest_loss)
        warn_of_shortfall(self._engine.monitor, self._plan, best, estimate)
        rom = first_outputs(best.candidate.rom, self._engine.system.p)
        return Outcome(rom, V, W, best.verdict, estimate)
