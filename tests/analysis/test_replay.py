"""Replaying signals on a large model: kept factors, the relay between groups, and multigrid."""

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from support import gap

import tbmor
from tbmor.analysis.integration import spread
from tbmor.analysis.integration.local import Local
from tbmor.analysis.worst_case.dynamics import Dynamics, Objectives
from tbmor.analysis.worst_case.relayed import count_matrices, relayed
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.automatic.ranged import confirmation
from tbmor.automatic.ranged.tuning import RangeTuning
from tbmor.automatic.tuning import Tuning
from tbmor.engines import open_engine
from tbmor.engines.engine import Resources
from tbmor.engines.planning import Demand
from tbmor.engines.recycling import RecyclingSolver
from tbmor.reduction.job import reduce_on
from tbmor.settings import Settings

PLATE = tbmor.example("cooled-plate", 144).in_memory()
SCHEDULE = Schedule(np.repeat([0.8, 0.4, 0.2], 3), np.zeros(9, int), hold=0.1)
# Two signals in which one input switches: six distinct matrices, each of which comes again.
SIGNALS = np.ones((2, 9, PLATE.m))
SIGNALS[0, 1::3, :] = SIGNALS[1, ::3, :] = 40.0
EXACT = Dynamics(Local(PLATE), SCHEDULE)


@pytest.mark.parametrize(("budget", "factorisations"), [(1e9, 6), (1.0, 15)])
def test_a_group_factors_no_matrix_twice_if_it_can_keep_them(budget, factorisations, comm):
    def respond(group):
        group.budget = budget
        operators = spread.Spread(group, lambda terms: RecyclingSolver(group, terms, many=True))
        model = Dynamics(operators, SCHEDULE)
        return np.hstack([model.respond(u[None]) for u in SIGNALS])

    with open_engine(PLATE, comm) as engine:
        assert count_matrices(engine, SCHEDULE, SIGNALS) == (6, 15)
        assert gap(engine.solo(respond, Demand(1)), EXACT.respond(SIGNALS)) < 1e-10
        assert engine.tally().factorisations == factorisations


@pytest.mark.parametrize("many", [False, True])
def test_groups_that_pass_the_state_along_give_the_response_and_its_adjoint(many, comm):
    objectives = Objectives(np.ones((2, PLATE.p)), np.array([8, 8]))
    exact_adjoints = dict(EXACT.adjoints(SIGNALS, objectives))
    with open_engine(PLATE, comm) as engine:
        with relayed(engine, SCHEDULE, SIGNALS, many=many) as operators:
            model = Dynamics(operators, SCHEDULE)
            assert gap(model.respond(SIGNALS), EXACT.respond(SIGNALS)) < 1e-10
            for i, mu in model.adjoints(SIGNALS, objectives):
                assert gap(np.concatenate(engine.team.allgather(mu), 2), exact_adjoints[i]) < 1e-10
            assert engine.plan.groups == engine.team.size
        assert (engine.tally().factorisations == 6) == many


def test_multigrid_starts_each_step_from_the_earlier_ones(comm):
    if comm is None:
        pytest.skip("the serial engine has no multigrid")
    block = tbmor.example("cooled-block", 512).in_memory()
    E, A = (t.matrix * t.weight(1).real for t in block.K)
    load = block.B(0).real @ np.ones(block.m)

    def steps(group):
        solver = RecyclingSolver(group, group.system.K.terms)
        weights = np.array([t.weight(1).real for t in block.K])
        x = np.zeros(block.n)
        for _ in range(12):
            own = solver.solve(weights, group.own(load + E @ x)[:, None], "")
            x = np.concatenate(group.team.allgather(own[:, 0]))
        return x

    def first_step(group):
        solver = RecyclingSolver(group, group.system.K.terms)
        solver.solve(np.array([t.weight(1).real for t in block.K]), group.own(load)[:, None], "")

    exact = np.zeros(block.n)
    for _ in range(12):
        exact = sla.spsolve((E + A).tocsc(), load + E @ exact)
    with open_engine(block, comm, resources=Resources(solver="iterative")) as engine:
        engine.solo(first_step, Demand(1))
        from_zero = engine.tally().iterations
        assert gap(engine.solo(steps, Demand(1)), exact) < 1e-9
        assert engine.tally().iterations - from_zero < 0.7 * 12 * from_zero


def reduced(share, checkpoints=None):
    """As if the plate were too large for an ascent on the full model. Also the points solved."""
    tuning = Tuning(ranged=RangeTuning(full_ascent_states=0, replay_share=share))
    settings = Settings(band=(0.1, 10), input_range=(0, 20), tolerance=1e-2)
    with open_engine(PLATE, None) as engine:
        return reduce_on(engine, settings, checkpoints, tuning=tuning), engine.solved


def test_a_replay_depends_on_its_share_of_the_work_and_not_on_checkpoints(tmp_path):
    first, solved = reduced(0.0, tmp_path)
    assert solved and not first.estimate.replayed
    resumed, solved = reduced(RangeTuning().replay_share, tmp_path)
    assert not solved and resumed.estimate.replayed


def test_an_error_that_only_the_replay_shows_counts_twice(monkeypatch):
    """The first review on a surrogate is blinded, so only the full model can tell the error."""
    honest = reduced(share=np.inf)[0].estimate
    review = confirmation._review_on_surrogate
    verdict_of = confirmation.verdict_of
    verdicts = []

    def blind_at_first(*arguments):
        findings = review(*arguments)
        return findings if verdicts else findings.without_errors()

    def recorded(*arguments):
        verdicts.append(verdict_of(*arguments))
        return verdicts[-1]

    monkeypatch.setattr(confirmation, "_review_on_surrogate", blind_at_first)
    monkeypatch.setattr(confirmation, "verdict_of", recorded)
    estimate = reduced(share=np.inf)[0].estimate
    assert verdicts[0].reported["err_range"] == pytest.approx(2 * honest.err_range, rel=0.1)
    assert not verdicts[0].passes(1e-2)
    assert estimate.replayed and estimate.reached and len(verdicts) > 1
