"""How fast this machine solves this model, from a short measurement. Collective."""

from typing import NamedTuple

import numpy as np

from tbmor.engines.engine import Engine
from tbmor.engines.monitor import Stopwatch
from tbmor.engines.planning import Analysis, Demand
from tbmor.engines.workspace import Solve, Workspace

_LONGEST_TRIAL = 60.0  # seconds; a factorisation that would take longer is not tried
_ITERATED_LOADS = 3  # multigrid takes one load after another, so a few tell the time of all
_PRODUCT_SIZE = 400  # of the matrices whose product shows the speed of a core
_PRODUCTS = 10  # of which the quickest counts

# Where nothing is factored: the shares of that speed which a factorisation and a solve reach
_FACTOR_SPEED = 0.6
_SOLVE_SPEED = 0.1
# A group of k ranks is k to this power times as fast as one rank.
_SHARED_FACTORS = 0.5
_SHARED_MULTIGRID = 0.85


class Pace(NamedTuple):
    """The seconds of one core.

    Attributes:
        analysis: Of the pattern of K(s), which each group needs once.
        point: To factor K(s), or to set multigrid up, and to solve for all the loads of a point.
        operation: Of a floating-point operation in a product of dense matrices.
        factor_bytes: What one factorisation takes, if the solver has told that.
        tried: Whether a point has been solved. If not, its time follows from the analysis.
    """

    analysis: float
    point: float
    operation: float
    factor_bytes: float | None
    tried: bool


def gain_of_sharing(ranks: int, iterative: bool) -> float:
    """How many times as fast as one rank a solver group is."""
    return ranks ** (_SHARED_MULTIGRID if iterative else _SHARED_FACTORS)


def measure_pace(engine: Engine, point: complex, loads: int) -> Pace:
    """Solve for so many loads at one point, if that is quick and fits this machine's memory."""
    operation = engine.team.first(_seconds_of_operation)
    analysis = engine.analysis_at(point)
    if analysis is None:
        return Pace(0.0, _tried(engine, point, loads), operation, None, tried=True)

    expected = _expected(analysis, loads, operation)
    fits = 2 * analysis.factor_bytes < engine.free_bytes() * engine.team.size
    if not fits or expected > _LONGEST_TRIAL:
        return Pace(analysis.seconds, expected, operation, analysis.factor_bytes, tried=False)
    with_analysis = _tried(engine, point, loads)
    seconds = max(with_analysis - analysis.seconds, with_analysis / 4)  # whatever the noise
    return Pace(analysis.seconds, seconds, operation, analysis.factor_bytes, tried=True)


def _expected(analysis: Analysis, loads: int, operation: float) -> float:
    """A factorisation has about half the overhead of an analysis, and a solve reads each entry of
    the factors twice.
    """
    factoring = analysis.operations / _FACTOR_SPEED
    solving = loads * 4 * analysis.factor_bytes / 8 / _SOLVE_SPEED
    return analysis.seconds / 2 + (factoring + solving) * operation


def _tried(engine: Engine, point: complex, loads: int) -> float:
    iterative = bool(engine.iterative)
    width = min(loads, _ITERATED_LOADS) if iterative else loads

    def solve(group: Workspace) -> float:
        ports = np.hstack([group.ports(F, point) for F in (group.system.B, group.system.C)])
        rhs = ports[:, np.arange(width) % ports.shape[1]]
        watch = Stopwatch()
        group.factors(group.canonical(point))
        factoring = watch.lap()
        group.solve([Solve(point, rhs)])
        seconds = factoring + watch.lap() * loads / width
        return seconds * gain_of_sharing(group.team.size, iterative)

    return engine.solo(solve, Demand(1, 16 * width))


def _seconds_of_operation() -> float:
    matrix = np.ones((_PRODUCT_SIZE, _PRODUCT_SIZE))
    watch = Stopwatch()
    seconds = []
    for _ in range(_PRODUCTS):
        np.dot(matrix, matrix)
        seconds.append(watch.lap())
    return min(seconds) / (2 * _PRODUCT_SIZE**3)
