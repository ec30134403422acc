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
from tbmor.systems.outputs import first_outputs

# The cost of each part of a replay. The unit is the time of one round of samples, in which a group
# factors one matrix and solves for some dozens of loads.
_ANALYSIS = 1.0
_FACTORISATION = 0.6
_SUBSTITUTION = 0.07
_ITERATED_SOLVE = 0.03


def is_affordable(context: Context, signal: WorstInput) -> bool:
    """Whether a replay would add little to the run's time so far, and end before its wall time."""
    engine = context.engine
    monitor = engine.monitor
    engine.stop_if_asked(None)  # a signal stops the run, and is no reason to leave the replay out
    seconds = _cost_in_rounds(engine, signal) * engine.shortest_round
    too_long = seconds > context.tuning.replay_share * monitor.elapsed
    return not engine.team.any(too_long or monitor.reason_to_stop(seconds))


def _cost_in_rounds(engine: Engine, signal: WorstInput) -> float:
    """The expected time of a replay, as a multiple of the time of a round of samples."""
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
    rom = first_outputs(training.with_present_outputs(candidate), observed.searched_outputs)
    context.engine.monitor.note("replaying the worst input on the full model")
    with (
        observing(context.engine, observed.monitored) as engine,
        replaying_pair(engine, rom, signal) as pair,
    ):
        search = Search(pair, training.gauge, context.plan.tuning.search)
        replayed = search.replay(signal.u[None])
    return Findings.joined([replayed, findings]).worst_first(training.gauge)
