"""What the loop asks of a goal."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tbmor.analysis.poles import Stability
from tbmor.automatic.sampling.intermediate import Intermediate
from tbmor.automatic.search import orders
from tbmor.automatic.search.target import Target
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError
from tbmor.interpolation.chains import Walk
from tbmor.interpolation.conditions import Check
from tbmor.settings import Settings
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

BATCH = 6  # tasks at a time, unless there are more ranks to keep at work
_NARROW_BATCH = 4  # where memory is short; a narrower one tests too little of the band
_WIDEST, _WIDEST_COLUMNS = 32, 512  # one such batch is all that a smooth response needs
_BATCH_MEMORY = 0.2  # the share of the free memory that a wider batch's columns may take
LARGEST_ORDER = 600  # without --order; a larger dense model is no longer quick to simulate
ROUNDING = 1e-12  # a relative error that no number of samples lowers
_BATCH_GROWTH = 4  # a batch is this part of all before it, so the rounds grow like a logarithm
_KEPT = 3  # times the final order: an intermediate basis of that size is mostly far more accurate
_KEPT_IF_SHORT = (2, 1.5)  # the same where memory is short; with fewer the search has no choice
_LOST, _MORE_KEPT = 0.3, 1.25  # if it loses more than this share of what is wanted, it grows so
_USUAL_ORDER = 100  # to plan the memory for, when the order is not known
_SHARE_OF_TOLERANCE = 0.25  # for the intermediate model; its error falls fast with more samples
_SHARE_OF_QUICK_ERROR = 0.3  # the search gains about this factor on a first guess
_FREE_ENTRIES = 2e7  # a basis of this size is too small to be worth compressing ...
_FREE_SIZES = (100, 800)  # ... but for dense solves, which are slow beyond the larger of these


class Found(NamedTuple):
    """A search's result, in the coordinates of the intermediate basis."""

    rom: BilinearSystem
    V: Array
    W: Array | None
    believed: Array  # its errors where the search looked
    errors: Array  # where the search did not


class Evidence(NamedTuple):
    """What a report says of the result, beside its errors."""

    walks: list[Walk]
    check: Check
    stability: Stability
    unseen_frequencies: list[float]
    caveats: list[str]
    floored: Sequence[tuple[float, float]] = ()


class Goal(ABC):
    """Samples a system, and finds and judges its projections. Every method is collective.

    Errors are arrays with an entry for each of the goal's measures.
    """

    optimism: float  # by how much errors where the search did not look may exceed the others
    caution: float  # the share of its allowance at which a first search aims
    dealing: bool  # whether further ranks gain more in a search than their own targets cost
    noise = 0.0  # the error that rounding alone may cause, where that is known
    cramped = False  # whether memory bounds the intermediate model, so that samples cannot help
    obstacle = ""  # why no tolerance can be met, once that is known

    def __init__(self, engine: Engine, settings: Settings, task_bytes: int) -> None:
        assert settings.band is not None
        self.engine, self.team, self.monitor = engine, engine.team, engine.monitor
        self.band, self.seed, self.tolerance = settings.band, settings.seed, settings.target
        self.real, self.limit = engine.space.real, settings.order or LARGEST_ORDER
        usual = self._room(settings.order or _USUAL_ORDER, task_bytes)
        self._most_kept = usual if usual < _KEPT * (settings.order or _USUAL_ORDER) else None
        self.demand = demand_of(engine.space, usual, task_bytes, BATCH)
        self.batch = settings.batch or self._widest_batch()
        self.demand = demand_of(engine.space, usual, task_bytes, self.batch)
        self.factorisations = self.tested_order = 0

    def _room(self, order: int, task_bytes: int) -> int:
        """The columns of the intermediate basis: fewer than it should have, if memory is short."""
        for share in (_KEPT, *_KEPT_IF_SHORT):
            demand = demand_of(self.engine.space, int(share * order), task_bytes, BATCH)
            with suppress(InputError):  # the columns alone do not fit
                if not self.engine.plan_for(demand).tight:
                    break
        columns = int(self._settled("columns", lambda: [int(share * order)])[0])
        if columns < min(_KEPT * order, self.engine.system.n):
            self.monitor.note(f"memory is short, so the intermediate model keeps {columns} columns")
        return columns

    def _widest_batch(self) -> int:
        """A task for each group that the ranks can form. A resumed run keeps its first choice."""
        plan = self.engine.plan_for(replace(self.demand, tasks=_WIDEST))
        size = self.demand.task_bytes
        room = _BATCH_MEMORY * plan.available_bytes * self.team.size / self.engine.system.n
        width = max(min(plan.groups, 8 * _WIDEST_COLUMNS // size, room // size), BATCH)
        if self.engine.plan_for(self.demand).tight:
            width = _NARROW_BATCH
        return int(self._settled("width", lambda: [width])[0])

    def start(self) -> None:
        """Solve a first batch."""
        self.engine.accuracy = self._residual()
        self.engine.prepare(self.demand)
        self.intermediate = Intermediate(
            self.engine.space, kept_columns(self.engine.space, self.demand)
        )
        self._start()
        if not self.intermediate.size:
            raise InputError("B and C are zero, so there is nothing to reduce")

    @abstractmethod
    def _residual(self) -> float:
        """How exact iterative solves have to be."""

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def prepare(self) -> Array:
        """Set the intermediate model aside to be tested, and say how accurate it has to be."""

    @abstractmethod
    def sample(self) -> bool:
        """Solve where the intermediate model seems worst. False if nowhere is left."""

    @abstractmethod
    def test(self) -> Array:
        """The errors of the model that was set aside, as the newest batch reveals them."""

    @abstractmethod
    def search(self, aim: float | None) -> Found:
        """Find a projection, and judge it where the search has not looked."""

    @abstractmethod
    def look_closer(self) -> None:
        """Let the next search see what the last one missed."""

    @abstractmethod
    def name(self, errors: Array) -> dict[str, Any]:
        """The errors under their names in a report."""

    @abstractmethod
    def evidence(self, found: Found) -> Evidence: ...

    def _batch_size(self, done: int) -> int:
        return self.batch * max(1, done // (_BATCH_GROWTH * self.batch))

    def _plan(self, make_target: Callable[[], Target]) -> Array:
        """Compress the intermediate model if it is large, and return how accurate it has to be."""
        size = self.intermediate.size
        self.engine.held_bytes = max(self.engine.held_bytes, self.intermediate.U.itemsize * size)
        small = size <= np.clip(_FREE_ENTRIES / self.engine.system.n, *_FREE_SIZES)

        def plan() -> tuple[Array, Array, bool]:
            wanted = np.array([_SHARE_OF_TOLERANCE * (self.tolerance or 0) + ROUNDING])
            if small and size <= self.limit:
                return Q, wanted, False
            target, order = make_target(), self.limit
            if order < size:
                reachable = target.quick(order).errors.clip(max=1)
                wanted = np.maximum(wanted, _SHARE_OF_QUICK_ERROR * reachable)
            if self.tolerance and not small:
                order = min(order, orders.quick_order(target, self.tolerance))
            kept = size if small else max(_KEPT * order, _FREE_SIZES[0])
            while kept < size and (target.candidate(Q[:, :kept]).errors > _LOST * wanted).any():
                kept = int(_MORE_KEPT * kept)
            if not self._most_kept or min(kept, size) <= self._most_kept:
                return Q[:, :kept], wanted, False
            # What this loses, no further samples bring back; so the errors choose what stays.
            starts = [
                target.candidate(Q[:, : self._most_kept]),
                *target.compressions(self._most_kept),
            ]
            best = min(starts, key=lambda each: target.value(each, bool(self.tolerance)))
            return best.V, np.maximum(wanted, best.errors / _LOST), True

        Q = self.intermediate.leading(size)
        directions, wanted, self.cramped = self.team.first(plan)
        self.intermediate.compress(directions)
        self.tested_order = self.intermediate.size
        return wanted

    def _search(self, make_target: Callable[[], Target], aim: float | None) -> Found:
        """With a sign of life now and then, and an ear for a request to stop. Judging is left to
        the caller.

        A run that has solved nothing new would be stopped here again and again, so at the wall
        time it makes do with what it has found.
        """
        fresh = self.engine.solved > 0 and self.engine.store is not None

        def hurry(order: int) -> bool:
            self.monitor.pulse(f"searching: at order {order}")
            if reason := self.monitor.reason_to_stop(0.0 if fresh else None):
                raise self.engine.stopped(reason)
            return self.monitor.reason_to_stop(0.0) is not None

        def target() -> Target:
            made = make_target()
            made.hurry = hurry
            return made

        rom, V, W, errors = orders.search(self.team, target, self.limit, aim, self.dealing)
        return Found(rom, V, W, errors, errors)

    def _settled(self, key: str, choose: Callable[[], list[float]]) -> list[float]:
        """Rank 0's choice, or an earlier run's: rounding must not lead a resumed run elsewhere."""
        choice, store = self.team.first(choose), self.engine.store
        return store.settle(key, self.team, choice) if store else choice


def demand_of(space: Workspace, columns: int, task_bytes: int, batch: int) -> Demand:
    """For a basis of so many columns, and tasks that return so many bytes a state."""
    kept = min(columns, space.system.n) * (8 if space.real else 16)
    return Demand(batch, task_bytes, kept + batch * task_bytes)


def kept_columns(space: Workspace, demand: Demand) -> int:
    return demand.kept_bytes // (8 if space.real else 16)
