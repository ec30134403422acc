"""The engine: deals tasks to solver groups and brings their columns back to all ranks."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Annotated, Any, Protocol, Self, TypeVar

import numpy as np

from tbmor.engines import memory
from tbmor.engines.machine import Machine
from tbmor.engines.monitor import Monitor
from tbmor.engines.planning import Analysis, Demand, Layout
from tbmor.engines.team import Team
from tbmor.engines.workspace import Tally, Workspace
from tbmor.errors import MemoryShortage, Stopped, TbmorError
from tbmor.options import checks, schema, values
from tbmor.options.declaration import Form, Option, check_options
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

T = TypeVar("T")
Guess = Callable[[int], Array | None]  # columns for a task, on the rows of an engine's space
SOLVERS = ("auto", "direct", "iterative")
_EXACT = 1e-11  # the residual of iterative solves whose values are taken for exact


@dataclass(frozen=True)
class Resources:
    """How the PETSc engine may use the machine, for ``resources`` of :func:`reduce`.

    The ``solver`` can change the result, and so can a ``memory`` that is short.

    Args:
        ranks_per_solve: How many ranks share a factorisation. By default that follows from the
            work, the ranks and the memory.
        out_of_core: A folder in which MUMPS keeps its factors, in place of the memory.
        memory: The bytes to plan for on each node, if that is less than is free.
        solver: ``"direct"``, ``"iterative"``, or ``"auto"``, which chooses between them.

    Example:
        >>> resources = tbmor.Resources(memory=20e9, solver="direct")
        >>> system = tbmor.example("mass-spring", 50)
        >>> tbmor.reduce(system, method="stt", order=8, resources=resources).n
        8
    """

    ranks_per_solve: Annotated[
        int | None,
        Option(
            "ranks that share a factorisation; default: from the work, the ranks and the memory",
            values.whole,
            "G",
            check=checks.count(1, 10**6),
        ),
    ] = None
    out_of_core: Annotated[
        str | None,
        Option(
            "keep MUMPS's factors on disk, in this folder",
            values.scratch_folder,
            "DIR",
            form=Form.OPTIONAL_VALUE,
            read_word=str,
        ),
    ] = None
    memory: Annotated[
        float | None,  # bytes
        Option(
            "to plan for on each node, if less than is free; as in 20GB", values.memory_size, "SIZE"
        ),
    ] = None
    solver: Annotated[
        str,
        Option(
            "auto (default), direct or iterative",
            schema.word,
            "NAME",
            check=checks.one_of("solver", SOLVERS),
        ),
    ] = "auto"

    def __post_init__(self) -> None:
        check_options(self)


class Store(Protocol):
    """Where finished work is kept for a later run. ``tbmor.io.runs.checkpoints`` has one."""

    def load(self, key: str, team: Team, rows: range) -> Array | None: ...

    def save(self, key: str, team: Team, rows: range, block: Array) -> None: ...

    def settle(self, key: str, team: Team, choice: list[Any]) -> list[Any]: ...


class Engine(ABC):
    """A system on a machine. Every method is collective over ``team``.

    ``space`` spreads the system's rows over all ranks. Solves happen in the workspaces of solver
    groups, which :meth:`sweep` and :meth:`solo` hand to their callbacks.
    """

    name: str

    def __init__(
        self, space: Workspace, resources: Resources | None, monitor: Monitor | None
    ) -> None:
        self.space, self.system, self.team = space, space.system, space.team
        self.resources, self.monitor = resources or Resources(), monitor or Monitor()
        self.store: Store | None = None
        self.plan: Layout | None = None
        self._assumed: Machine | None = None
        self.restored = 0  # tasks taken from the store
        self.solved = 0  # and those that were not
        self.iterative = ""  # why solves iterate, if they do
        self.accuracy = _EXACT  # their relative residual; set it before groups are formed
        self.held_bytes = 0  # of what a demand keeps, for each state: taken already, so not free
        self.well_scaled = False  # until tbmor.engines.scaling has found that it is
        self.units: Array = np.broadcast_to(1.0, self.system.n)  # the user's, of each state
        self._foreign_bytes = 0  # of this process, which do not count against the user's limit
        self._grouped = False
        self._group: Workspace | None = None  # None on a rank that is in no group
        self._tally = Tally()
        self._longest_round: float | None = None

    @abstractmethod
    def _form_groups(self, demand: Demand) -> tuple[Layout, Workspace | None]: ...

    @abstractmethod
    def _gather(self, block: Array | None, groups: Sequence[int]) -> Iterator[Array]:
        """Move the blocks of these groups to the rows of ``space``, one by one."""

    def _scatter(self, blocks: Mapping[int, Array]) -> Array | None:
        """The reverse of :meth:`_gather`: each block goes to the rows of its group."""
        return blocks[0]

    @abstractmethod
    def _open(self, system: BilinearSystem) -> "Engine":
        """An engine of this kind, on the same ranks."""

    @abstractmethod
    def plan_for(self, demand: Demand) -> Layout:
        """The groups that would be formed."""

    def choose_solver(self) -> None:  # noqa: B027
        """Decide whether solves iterate. :mod:`tbmor.engines.scaling` asks, once units are good."""

    def analyse(self, point: complex) -> None:  # noqa: B027
        """Let later plans rest on what K(point) is like, and on its analysis where the guess may
        be so wrong that it matters.
        """

    def analysis_at(self, point: complex) -> Analysis | None:
        """Of K(point); None if this engine's solver has none without a factorisation."""
        return None

    def free_bytes(self) -> float:
        """What the poorest rank may still take."""
        neighbours = len(self.team.neighbours())
        memory.give_back()
        room = memory.available(neighbours)
        if self.resources.memory is not None:
            taken = memory.resident() - self._foreign_bytes
            room = min(room, max(self.resources.memory / neighbours - taken, 0))
        return min(self.team.allgather(room))

    def machine(self) -> Machine:
        """What plans are made for."""
        if self._assumed is not None:
            return self._assumed
        free = self.free_bytes()
        held = float(np.mean(self.team.allgather(memory.resident())))
        return Machine(self.team.size, held, free, self._spacings(free))

    @contextmanager
    def assuming(self, machine: Machine) -> Iterator[None]:
        """Make all plans for this machine, without looking at the real one again."""
        before = self._assumed
        self._assumed = machine
        try:
            yield
        finally:
            self._assumed = before

    def _spacings(self, free: float) -> Sequence[Fraction | int]:
        """At which every node has its share of the solving ranks, and a rank may take so much."""
        return (1,)

    def search_poles(self, count: int, target: float) -> Array | None:
        """Up to ``count`` poles near ``target``, or None without an eigensolver for this model."""
        return None

    def _make_room(self, shortage: MemoryShortage) -> bool:
        """Prepare larger groups, or return False if there can be none."""
        return False

    def prepare(self, demand: Demand) -> Layout:
        """Form solver groups, unless there are some. They last until :meth:`release`."""
        if self.plan is None or not self._grouped:
            kept = max(demand.kept_bytes - self.held_bytes, 0)
            self.plan, self._group = self._form_groups(replace(demand, kept_bytes=kept))
            self._grouped = True
        return self.plan

    def sweep(
        self,
        work: Callable[[Workspace, int, Array | None], Array],
        keys: Sequence[str],
        demand: Demand,
        *,
        what: str = "points",
        guess: Guess | None = None,
    ) -> Iterator[tuple[int, Array]]:
        """Yield (i, work(group, i, start)) for each of the tasks named by ``keys``, in any order.

        ``work`` returns columns on its group's rows; they arrive on the rows of ``space``. The
        groups work in rounds, after each of which all ranks learn of any failure or request to
        stop. Tasks found in the store are not done again, and finished ones are put there.

        ``start`` is ``guess(i)``, moved the other way, or None if any guess of its round is.
        """
        pending = []
        for i, key in enumerate(keys):
            block = self.store.load(key, self.team, self.space.rows) if self.store else None
            if block is None:
                pending.append(i)
            else:
                yield i, block
        if found := len(keys) - len(pending):
            self.restored += found
            self.monitor.note(f"resuming: {found} of {len(keys)} {what} come from checkpoints")

        def guesses(batch: Sequence[int], count: int) -> Array | None:
            blocks = [guess(i) for i in batch[:count]] if guess else []
            known = [block for block in blocks if block is not None]
            return self._scatter(dict(enumerate(known))) if 0 < len(known) == len(blocks) else None

        def task(batch: Sequence[int], group: Workspace, index: int, start: Any) -> Array | None:
            if index >= len(batch):
                return None
            block = work(group, batch[index], start)
            if self.store:
                self.store.save(keys[batch[index]], group.team, group.rows, block)
            return block

        self.monitor.progress(what, found, len(keys))
        if pending and self.plan and self.plan.tight:
            self.space.shed()
        while pending:
            self.stop_if_asked(self._longest_round)
            start = time.monotonic()
            block, count = self._in_groups(
                demand, partial(task, pending), partial(guesses, pending)
            )
            batch, pending = pending[:count], pending[count:]
            self.solved += len(batch)
            yield from zip(batch, self._gather(block, range(len(batch))), strict=True)
            del block
            seconds = time.monotonic() - start
            self._longest_round = max(self._longest_round or 0, seconds)
            self.monitor.progress(what, len(keys) - len(pending), len(keys))
        self.stop_if_asked(None)

    def deal(self, work: Callable[[Workspace, int], T], demand: Demand, *, what: str) -> list[T]:
        """Run ``work(group, i)`` for each task, in rounds, and give every rank all the results."""

        count = demand.tasks

        def task(first: int, group: Workspace, index: int, _: None) -> list[T]:
            result = [work(group, first + index)] if first + index < count else []
            return result if group.team.rank == 0 else []

        results: list[T] = []
        self.monitor.progress(what, 0, count)
        while len(results) < count:
            self.stop_if_asked(None)
            mine, _ = self._in_groups(demand, partial(task, len(results)))
            results += [result for each in self.team.allgather(mine or []) for result in each]
            self.monitor.progress(what, len(results), count)
        return results

    def on_every_group(self, work: Callable[[Workspace, int], T], demand: Demand) -> list[T]:
        """Run ``work(group, its index)`` once, and give every rank all the results."""

        def task(group: Workspace, index: int, _: None) -> list[T]:
            result = work(group, index)
            return [result] if group.team.rank == 0 else []

        self.stop_if_asked(None)
        mine, _ = self._in_groups(demand, task)
        return [result for each in self.team.allgather(mine or []) for result in each]

    def pass_to(
        self, work: Callable[[Workspace, int, Array], Array], blocks: Mapping[int, Array]
    ) -> dict[int, Array]:
        """Move blocks from the rows of ``space`` to the groups of these indices, and bring back
        ``work(group, its index, its block)``. The groups must have been formed.
        """
        assert self.plan is not None
        index, _ = self.plan.place_of(self.team.rank)
        block = self._scatter(blocks)

        def task() -> Array | None:
            if self._group is None or block is None:
                return None
            return work(self._group, index, block)

        groups = sorted(blocks)
        return dict(zip(groups, self._gather(self.team.together(task), groups), strict=True))

    @contextmanager
    def variant(self, system: BilinearSystem) -> Iterator["Engine"]:
        """An engine for a system derived from this one's. Its work counts as this engine's."""
        with self._open(system) as other:
            other.store, other.well_scaled = self.store, self.well_scaled
            other.iterative, other.units = self.iterative, self.units
            yield other
            other.release()
            self._tally.add(other._tally)
            self.plan, self.restored = other.plan, self.restored + other.restored
            self.iterative = other.iterative

    def solo(self, work: Callable[[Workspace], T], demand: Demand) -> T:
        """Run ``work`` on one solver group, and give its result to every rank."""
        self.release()
        result, _ = self._in_groups(demand, lambda group, *_: work(group))
        self.release()
        return self.team.broadcast(result)  # type: ignore[return-value]

    def _in_groups(
        self,
        demand: Demand,
        action: Callable[[Workspace, int, Any], T],
        supply: Callable[[int], Any] = lambda _: None,
    ) -> tuple[T | None, int]:
        """Run ``action(group, its index, supply(the number of groups))`` in every group. Also
        return that number. All ranks call ``supply``.
        """
        while True:
            plan = self.prepare(demand)
            index, supplied = plan.place_of(self.team.rank)[0], supply(plan.groups)
            mine = partial(action, self._group, index, supplied) if self._group else lambda: None
            try:
                return self.team.together(mine), plan.groups
            except MemoryShortage as shortage:
                if not self._make_room(shortage):
                    raise
                self.release()

    def stop_if_asked(self, next_step: float | None) -> None:
        """Raise Stopped on every rank if the monitor of any rank has a reason to."""
        reason = self.monitor.reason_to_stop(next_step)
        if self.team.any(reason):
            raise self.stopped(next(filter(None, self.team.allgather(reason))))

    def stopped(self, reason: str) -> Stopped:
        advice = "run the same command to resume" if self.store else "nothing was saved"
        return Stopped(f"stopped {reason}; {advice}")

    def release(self) -> None:
        """Free the factors and dissolve the solver groups."""
        if self._group is not None:
            self._group.release()
            if self._group.team.rank == 0:
                self._tally.add(self._group.tally)
            self._group.tally = Tally()
        self._group, self._grouped, self._longest_round = None, False, None

    def tally(self) -> Tally:
        """Free the factors, and return what all the groups' solvers have done."""
        self.release()
        total = Tally()
        for tally in self.team.allgather(self._tally):
            total.add(tally)
        return total

    def close(self) -> None:
        self.release()
        self.space.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # An unexpected exception may be this rank's alone, so nothing collective may follow it.
        if error is None or isinstance(error, TbmorError):
            self.close()
