"""Replaying the worst input on a large full model, where that is affordable. Collective."""

import math

from tbmor.analysis.simulation.time_grids import longest_step
from tbmor.analysis.validation.fields import observing
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.relayed import (
    can_relay,
    count_matrices,
    layout_for_steps,
    replaying_pair,
)
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.analysis.worst_case.search import Search
from tbmor.automatic.measure import Candidate
from tbmor.automatic.ranged.context import Context
from tbmor.automatic.ranged.training import RangeTraining
from tbmor.engines.engine import Engine

# The work is counted and not timed, so that the same job on the same ranks always decides alike.
# The unit is a round of samples, in which a group factors a matrix and solves for dozens of loads.
_ANALYSIS = 1.0
_FACTORISATION = 0.6
_SUBSTITUTION = 0.07
_ITERATED_SOLVE = 0.03
# The start of a run and its work on small matrices do not grow with the model. They take about as
# long as a round does if the fullest term of K(s) has so many entries: with factors, or multigrid.
_SEARCH_IN_FACTORED_ENTRIES = 3e7
_SEARCH_IN_ITERATED_ENTRIES = 5e6


def is_affordable(context: Context, signal: WorstInput, samples: int) -> bool:
    """Whether a replay would add little to the work of a run with so many samples, and end before
    its wall time.
    """
    engine = context.engine
    engine.stop_if_asked(None)  # a signal stops the run, and is no reason to leave the replay out
    share = _rounds_of_replay(engine, signal) / _rounds_of_run(context, samples)
    if share > context.tuning.replay_share:
        return False
    return not engine.team.any(engine.monitor.reason_to_stop(share * engine.monitor.elapsed))


def _rounds_of_run(context: Context, samples: int) -> float:
    """The work of the run so far. Samples count even if they have come from checkpoints."""
    engine = context.engine
    search = _SEARCH_IN_ITERATED_ENTRIES if engine.iterative else _SEARCH_IN_FACTORED_ENTRIES
    rounds_of_samples = math.ceil(samples / context.plan.layout.groups)
    return _ANALYSIS + rounds_of_samples + search / engine.space.count_entries()


def _rounds_of_replay(engine: Engine, signal: WorstInput) -> float:
    schedule = signal.schedule
    delay = longest_step(engine.system)
    methods = (schedule.steps_of(i, delay) for i in range(len(schedule)))
    solves = sum(len(tableau.rows) * steps for tableau, steps in methods)
    if engine.iterative:
        return _ITERATED_SOLVE * solves
    _, factorisations = count_matrices(engine, schedule, signal.u[None])
    groups = layout_for_steps(engine).groups if can_relay(engine) else 1
    return _ANALYSIS + _FACTORISATION * math.ceil(factorisations / groups) + _SUBSTITUTION * solves


def with_replay(
    context: Context, candidate: Candidate, training: RangeTraining, signal: WorstInput
) -> Findings:
    """Replay the signal on the full model, and return the training's findings with that one added.

    They are sorted with the worst first.
    """
    findings = training.lessons.findings
    assert findings is not None
    observed = training.observed
    rom = training.as_searched(candidate)
    context.engine.monitor.note("replaying the worst input on the full model")
    with (
        observing(context.engine, observed.monitored) as engine,
        replaying_pair(engine, rom, signal) as pair,
    ):
        search = Search(pair, training.gauge, context.plan.tuning.search)
        replayed = search.replay(signal.u[None])
    return Findings.joined([replayed, findings]).worst_first(training.gauge)
