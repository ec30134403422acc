"""Collecting the columns of many walks from the solver groups."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.team import Team
from tbmor.engines.workspace import Workspace
from tbmor.interpolation.chains import Walk
from tbmor.interpolation.recursion import solve_walks
from tbmor.systems.matrices import Array


class Columns(NamedTuple):
    """The columns of the right and of the left walks, by walk, level and order of derivative.

    For a real model each complex column is two real ones: its real, then its imaginary part.
    """

    right: Array
    left: Array


def split(blocks: Sequence[Array], real: bool) -> Array:
    """Set complex blocks side by side as :class:`Columns` stores them."""
    columns = [x for block in blocks for x in block.T]
    return np.array([part for x in columns for part in ((x.real, x.imag) if real else (x,))]).T


def join(stored: Array, real: bool) -> Array:
    """The complex columns of what :func:`split` returned, or of a matrix times that."""
    return stored[:, 0::2] + 1j * stored[:, 1::2] if real else stored


def column_norms(team: Team, stored: Array, real: bool) -> Array:
    """The norms of the complex columns of a spread block. Collective."""
    return np.abs(join(team.norms(stored)[None], real))[0]


def make_tasks(space: Workspace, walks: Sequence[Walk]) -> list[list[int]]:
    """Group the indices of the walks so that those which share a point are in one task."""
    numbers: dict[complex, int] = {}  # of the points
    visits = [
        (i, numbers.setdefault(space.canonical(s), len(numbers)))
        for i, walk in enumerate(walks)
        for s in walk.points
    ]
    incidence = sp.csr_matrix((np.ones(len(visits)), tuple(np.transpose(visits))))
    count, labels = connected_components(incidence @ incidence.T)
    return [np.flatnonzero(labels == task).tolist() for task in range(count)]


def demand_of(space: Workspace, walks: Sequence[Walk]) -> Demand:
    sizes = [16 * sum(walks[i].columns for i in task) for task in make_tasks(space, walks)]
    return Demand(len(sizes), max(sizes), sum(sizes))


def collect_columns(engine: Engine, walks: Sequence[Walk]) -> Columns:
    """Solve all walks on the engine's groups, and free the factors. Collective."""
    space = engine.space
    tasks = make_tasks(space, walks)
    widths = [(1 + space.real) * walk.columns for walk in walks]
    starts, totals = [], [0, 0]
    for walk, width in zip(walks, widths, strict=True):
        starts.append(totals[walk.left])
        totals[walk.left] += width

    def work(group: Workspace, index: int, _: object) -> Array:
        solved = solve_walks(group, [walks[i] for i in tasks[index]])
        return split([x for levels in solved for level in levels for x in level], space.real)

    columns = None
    keys = [f"point-{index}" for index in range(len(tasks))]
    for index, block in engine.sweep(work, keys, demand_of(space, walks)):
        if columns is None:  # only now has the engine's plan found that they fit
            columns = Columns(*(np.empty((len(block), k), block.dtype, "F") for k in totals))
        for i in tasks[index]:
            columns[walks[i].left][:, starts[i] : starts[i] + widths[i]] = block[:, : widths[i]]
            block = block[:, widths[i] :]
    engine.release()
    assert columns is not None
    return columns
