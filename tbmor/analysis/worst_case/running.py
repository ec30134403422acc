"""Running trials on a pair of models: in blocks, dealt to the ranks. Collective."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tbmor.analysis.worst_case.ascent import Swept, Trials
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.gauge import extents
from tbmor.analysis.worst_case.mapped import AnyDynamics
from tbmor.analysis.worst_case.pairs import Pair, Work
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array

_BLOCK_BYTES = 1e8  # of the adjoint states and the outputs of the trials that run together


class Simulation(NamedTuple):
    """What is done with a block of trials."""

    run: Callable[[Sequence[AnyDynamics], Trials], Swept]
    moves_bilinear_inputs: bool  # then it keeps all adjoint states, and each trial goes its own way


def run_trials(pair: Pair, trials: Trials, simulation: Simulation, elsewhere: float) -> Findings:
    """The findings, in the order of the trials.

    The next objective of a signal stays at the trial's end, unless an error is ``elsewhere`` times
    as large at another time.
    """

    def run(block: Trials, models: Sequence[AnyDynamics]) -> Findings:
        with np.errstate(all="ignore"):
            u, (y, reduced_y) = simulation.run(models, block)
            gaps = np.nan_to_num(y - reduced_y, nan=np.inf, posinf=np.inf, neginf=-np.inf)
            reached = extents(y, models[0].initial_outputs(u))
            return _findings(u, gaps, reached, block.end, elsewhere)

    blocks = _blocks(pair, trials.u, simulation.moves_bilinear_inputs)
    works: list[Work] = [partial(run, trials.rows(rows)) for rows in blocks]
    return Findings.joined(pair.deal(works)).rows(np.argsort(np.concatenate(blocks)))


def _findings(u: Array, gaps: Array, reached: Array, end: Array, elsewhere: float) -> Findings:
    """``gaps`` is by segment, signal and output."""
    sizes = np.abs(gaps)
    errors = sizes.max(axis=0)
    at_end = sizes[end, np.arange(len(u))]
    ends = np.where(errors > elsewhere * at_end, sizes.argmax(axis=0), end[:, None])
    last = np.take_along_axis(gaps, ends[None], axis=0)[0]
    phases = np.nan_to_num(last.conj() / np.abs(last), nan=1)
    return Findings(u, errors, ends, phases, reached, np.zeros(errors.shape, bool))


def _blocks(pair: Pair, u: Array, diverging: bool) -> list[Array]:
    """The signals that run together. Those with the same bilinear inputs share their factors, so
    they lie side by side.
    """
    system = pair.system
    bilinear_parts = u[:, :, bilinear_inputs(system)].reshape(len(u), -1)
    numbers: dict[bytes, int] = {}
    kinds = np.array([numbers.setdefault(part.tobytes(), len(numbers)) for part in bilinear_parts])
    most = min(-(-len(u) // pair.workers), _affordable_block(pair, diverging))
    if pair.in_step:
        return _in_parts(np.argsort(kinds, kind="stable"), most)
    if diverging:
        return _in_parts(np.arange(len(u)), 1)
    same = (np.flatnonzero(kinds == kind) for kind in range(len(numbers)))
    return [part for rows in same for part in _in_parts(rows, most)]


def _affordable_block(pair: Pair, keeps_adjoints: bool) -> int:
    n = pair.system.n
    segments = len(pair.schedule)
    entries = 4 * segments * (pair.system.p + pair.system.m) + 32 * n
    if keeps_adjoints:
        entries += 3 * n * (len(pair.schedule.stretches) if pair.mapped else segments)
    return max(int(_BLOCK_BYTES / (8 * entries)), 1)


def _in_parts(rows: Array, most: int) -> list[Array]:
    return np.array_split(rows, -(-len(rows) // most))
