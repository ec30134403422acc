"""The large solves over a range of inputs, and the exact values that they leave behind.

A task is a short path on the full model: a step, then a step or a probe from where that ends. Each
point gives X = K_u⁻¹B and Z = K_u⁻ᴴCᴴ. With both in the basis, the intermediate model matches the
frozen response with its gradient, and the response to a switch between any two samples. The path's
own states add what a second switch excites, which no frozen response shows.
"""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frozen import drives
from tbmor.analysis.simulation import obstacle
from tbmor.automatic.sampling.intermediate import Intermediate
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.serial import SerialWorkspace
from tbmor.engines.team import Team
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.interpolation.columns import column_norms, join, split
from tbmor.systems.matrices import Array, widen
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

POINTS_A_TASK = 2


class Point(NamedTuple):
    s: complex
    u: Array


Task = Sequence[Point]


def columns_of(system: BilinearSystem) -> int:
    """The most that a task returns: X, Z, the path's state and the free response, at each point."""
    return POINTS_A_TASK * (system.m + system.p + 2)


class FrozenSamples:
    def __init__(self, engine: Engine, demand: Demand, box: InputRange) -> None:
        self._engine, self._demand, self._box = engine, demand, box
        self.tasks: list[Task] = []
        self.scales: list[Array] = []  # the outputs' full scales for each task; the goal sets them
        self._exact: list[Array] = []

    def add(self, tasks: Sequence[Task], intermediate: Intermediate) -> None:
        """Solve a batch, and let the intermediate model absorb it. Collective."""
        engine, space = self._engine, self._engine.space
        width = columns_of(space.system) // POINTS_A_TASK
        widths = [sum(width * (1 + _paired(space, point)) for point in task) for task in tasks]
        ends, exact = np.cumsum([0, *widths]), {}
        keys = [f"path-{_digest(task)}" for task in tasks]

        def work(group: Workspace, i: int, guess: Array | None = None) -> Array:
            return _solve(group, tasks[i], guess)

        with engine.monitor.phase("solves"):
            room = intermediate.room_for(ends[-1])
            guess = partial(intermediate.guess, work)
            for i, block in engine.sweep(work, keys, self._demand, what="paths", guess=guess):
                exact[i] = self._outputs(space, tasks[i], block)
                norms = [
                    column_norms(space.team, part, paired).repeat(1 + paired)
                    for part, paired in _parts(space, tasks[i], block)
                ]
                np.multiply(
                    block,
                    1 / np.concatenate(norms).clip(1e-290),
                    out=room[:, ends[i] : ends[i + 1]],
                )
        self.tasks += tasks
        self._exact += [exact[i] for i in range(len(tasks))]
        with engine.monitor.phase("intermediate model"):
            intermediate.absorb(room.shape[1])

    def errors(self, model: BilinearSystem, team: Team) -> Array:
        """For each task, a small model's largest error against the exact outputs. Collective."""
        space = SerialWorkspace(model)

        def error(i: int) -> float:
            try:
                y = self._outputs(space, self.tasks[i], _solve(space, self.tasks[i]))
            except SingularError:
                return np.inf
            scales = np.maximum(self.scales[i][:, None], np.abs(self._exact[i]))
            return float((np.abs(y - self._exact[i]) / scales).max())

        return np.array(team.map(error, range(len(self.tasks))))

    def _outputs(self, space: Workspace, task: Task, block: Array) -> Array:
        """Side by side for the task's points: the frozen responses, and the path's output."""
        system, outputs = space.system, []
        for (s, u), (part, paired) in zip(task, _parts(space, task, block), strict=True):
            y = join(space.apply(system.C, s, part[:, : (system.m + 2) * (1 + paired)]), paired)
            H = y[:, : system.m]
            outputs += [H @ drives(system, self._box, u), (H @ u)[:, None] + y[:, system.m :]]
        return np.hstack(outputs)


def _solve(space: Workspace, task: Task, guess: Array | None = None) -> Array:
    """For each point: X, what the initial state and the path's state add to X u, and Z."""
    system, blocks = space.system, []
    start = np.zeros(len(space.rows)) if system.x0 is None else space.own(system.x0)
    x = np.column_stack([start, 0 * start])
    guesses = (
        [None] * len(task) if guess is None else [join(*x) for x in _parts(space, task, guess)]
    )
    for (s, u), near in zip(task, guesses, strict=True):
        loads = np.hstack(
            [space.ports(system.B, s), _memory(space, s, u, x), space.ports(system.C, s)]
        )
        solved = space.frozen(s, u).solve_both_sides(loads, system.m + 2, near)
        x = np.column_stack([start, solved[:, : system.m] @ u + solved[:, system.m]])
        paired = _paired(space, Point(s, u))
        blocks.append(split([solved], True) if paired else solved.real if space.real else solved)
    return np.vstack([block.T for block in blocks]).T


def _memory(space: Workspace, s: complex, u: Array, x: Array) -> Array:
    """(K_u(s) − K_u(0)) x, and for the first column, which is x0, the momentum of v0."""
    system = space.system
    if obstacle(system):
        return np.zeros(x.shape)
    parts = [(f, t, t.monomial()) for f, t in system.frozen_terms(u)]
    load = _combined(space, [(f * (c(s) - c(0)), t) for f, t, c in parts], x)
    if system.v0 is None:
        return load
    inertia = [(f * c(s) / s, t) for f, t, c in parts if c.power > 1 and not c.delay]
    return load + _combined(space, inertia, np.outer(space.own(system.v0), [1, 0]))


def _combined(space: Workspace, parts: list, x: Array) -> Array:
    """In real arithmetic, where the weights allow."""
    weights = widen(np.array([weight for weight, _ in parts], complex))
    return space.combine(zip(weights, [t for _, t in parts], strict=True), x)


def _paired(space: Workspace, point: Point) -> bool:
    """Whether the point's columns are stored as real and imaginary parts."""
    return space.real and bool(point.s.imag)


def _parts(space: Workspace, task: Task, block: Array) -> list[tuple[Array, bool]]:
    paired = [_paired(space, point) for point in task]
    cuts = np.cumsum(1 + np.array(paired))[:-1] * columns_of(space.system) // POINTS_A_TASK
    return list(zip(np.split(block, cuts, axis=1), paired, strict=True))


def _digest(task: Task) -> str:
    return hashlib.sha256(np.array([[s, *u] for s, u in task], complex).tobytes()).hexdigest()[:24]
