"""Showing a search as it goes, keeping its best model, and ending it in time."""

from typing import NamedTuple

from tbmor.automatic.measure import Candidate, Verdict
from tbmor.engines.engine import Engine


class Judged(NamedTuple):
    """A candidate with its verdict. Only a ``confirmed`` verdict can reach the tolerance."""

    candidate: Candidate
    verdict: Verdict
    confirmed: bool = False


class OutOfTime(Exception):
    """The wall time has come, and there is a judged model to write. All ranks raise it together."""


class Progress:
    """Every method is collective."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.best: Judged | None = None

    def poll(self, order: int) -> bool:
        """Give a sign of life from the work on a candidate, and act on requests to stop.

        A signal always stops the run. At the wall time, a run that has judged a model ends with
        that. One that has not stops for a later run to resume, if it has saved new solves.
        Otherwise each later run would stop at the same place, so this one goes on in a hurry.

        Returns:
            Whether to hurry: the caller then leaves out all that only lowers the order.

        Raises:
            Stopped: on a signal, or for a later run to resume.
            OutOfTime: to end the run with the best model so far.
        """
        engine = self._engine
        engine.monitor.pulse(f"searching: at order {order}{self._best_so_far()}")
        engine.stop_if_asked(None)
        if not engine.team.any(engine.monitor.reason_to_stop(0.0)):
            return False
        if self.best is not None:
            raise OutOfTime
        if engine.solved and engine.store:
            engine.stop_if_asked(0.0)
        return True

    def record(self, judged: Judged) -> None:
        """Keep a judged model if it is the best so far. A verdict that the full model has reviewed,
        or that has met an obstacle, outranks those before it, whose errors may be far too low.
        """
        outranks = judged.confirmed or judged.verdict.remarks.obstacle
        if self.best is None or outranks or judged.verdict.error < self.best.verdict.error:
            self.best = judged

    def forget(self) -> None:
        """Drop the best model, since the basis that it was a part of has been cut."""
        self.best = None

    def _best_so_far(self) -> str:
        if self.best is None:
            return ""
        order = self.best.candidate.order
        return f"; the best model so far has order {order} and error {self.best.verdict.error:.1e}"
