"""Judging a candidate over a band: on a finer grid, by its poles, and by its steps. Collective."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.channels import spans
from tbmor.analysis.frequency.response import spectral_norms
from tbmor.analysis.stability.poles import Stability, resonances
from tbmor.analysis.validation.own_rates import rates_of_steps
from tbmor.automatic.band import grids, steps
from tbmor.automatic.band.instability import FullModel, look_up_poles, stability_of
from tbmor.automatic.band.misfit import Misfit, paired_points
from tbmor.automatic.band.training import BandTraining, Grid
from tbmor.automatic.band.tuning import GridTuning
from tbmor.automatic.measure import HOPELESS, ROUNDING, Candidate, Remarks, Sampling, Verdict
from tbmor.automatic.plan import Plan
from tbmor.automatic.points import Sampled
from tbmor.automatic.progress import Judged
from tbmor.engines.engine import Engine
from tbmor.engines.team import Team
from tbmor.systems.matrices import TINY, Array


class _GridErrors(NamedTuple):
    """Of G1 and G2, against the surrogate."""

    scaled: Array  # what the tolerance is for
    in_users_units: Array  # what the report calls err_G1 and err_G2


def judge(
    engine: Engine, plan: Plan, candidate: Candidate, training: BandTraining
) -> tuple[Verdict, BandTraining]:
    """The verdict, and the training set with what it has taught."""
    verdict, training = _judge_response(engine.team, plan, candidate, training)
    if verdict.passes(plan.goal.tolerance) and verdict.stability.stable is False:
        verdict, training = _judge_instability(engine, plan, verdict, training)
    if verdict.passes(plan.goal.tolerance) and plan.goal.rates.instant is not None:
        verdict, training = _judge_steps(engine, plan, Judged(candidate, verdict), training)
    return verdict, training


def _judge_response(
    team: Team, plan: Plan, candidate: Candidate, training: BandTraining
) -> tuple[Verdict, BandTraining]:
    """On a grid that is twice as fine, and that holds the candidate's own resonances too. The
    surrogate's error and its rounding add to what that shows. If it shows a surprise, it becomes
    the training set's grid.
    """
    goal = plan.goal
    tuning = plan.tuning.band.verdict
    band = goal.rates.response_band
    grid = training.grid
    stability = team.first(lambda: stability_of(candidate.rom, goal.rates))
    extent = grids.extent(goal.rates, plan.tuning.band)
    resonant = resonances(stability.poles, extent, real=np.isrealobj(candidate.projection.V))
    omegas = np.union1d(grids.halved(grid.sampled.points.omegas), resonant)
    finer = grid.sampled.at_frequencies(omegas)
    fine_grid = Grid(finer, grid.scales, tuning.verdict_effort)
    found = _errors_on(fine_grid, candidate, plan, team)
    foreseen = (found.scaled <= plan.tuning.loop.foreseen * candidate.errors + ROUNDING).all()

    own_error = training.convergence.error
    noise = training.convergence.noise
    errors = found.scaled + own_error + noise
    plain_noise = min(noise, _noise_in_norm(training.surrogate.sampling))
    plain_errors = found.in_users_units + own_error + plain_noise
    reported = dict(zip(("err_G1", "err_G2"), plain_errors.tolist(), strict=False))
    reported["err_channel"] = None if goal.tolerance is None else float(errors.max())

    floored = grid.scales.floored(finer) & grids.within(band, finer.points.omegas)
    remarks = Remarks(
        caveats=[]
        if goal.tolerance is None
        else _caveats(training, fine_grid, plan.tuning.band.grid),
        floored=spans(finer.points.omegas, floored),
    )
    if not foreseen:
        grid = Grid(finer, grid.scales, tuning.effort_growth * grid.effort)
    verdict = Verdict(errors, reported, bool(foreseen), stability, band, remarks)
    return verdict, replace(training, grid=grid)


def _errors_on(grid: Grid, candidate: Candidate, plan: Plan, team: Team) -> _GridErrors:
    def errors_of(misfit: Misfit) -> Array:
        return np.array([misfit.largest(), misfit.in_users_units(plan.goal.rates.response_band)])

    rom = Sampled(candidate.rom, grid.sampled.points, team)
    scaled, plain = grid.largest_in_parts(rom, errors_of, team, plan.tuning.band.grid)
    if grid.scales.units_are_alike:  # the tolerance then holds for those errors too
        scaled = np.maximum(scaled, plain)
    return _GridErrors(scaled, plain)


def _noise_in_norm(sampling: Sampling) -> float:
    """The largest relative error of G1 that rounding has caused at a sample."""
    sizes = spectral_norms(np.array(sampling.values)).clip(TINY)
    return float((spectral_norms(np.array(sampling.noise)) / sizes).max())


def _caveats(training: BandTraining, judged_on: Grid, tuning: GridTuning) -> list[str]:
    """What the tolerance does not cover."""
    caveats = []
    zero = np.argwhere(judged_on.scales.zero_channels)
    if len(zero):
        i, j = zero[0]
        model = training.surrogate.model
        caveats.append(
            f"{len(zero)} response(s) that cannot be told from zero, such as that of "
            f"{model.output_ports[i].name} to {model.channels[j].name}; their errors are relative "
            "to the largest response"
        )
    count = len(judged_on.sampled.points)
    if len(training.grid.sampled.points) == tuning.most:
        caveats.append(f"G1 between {count} frequencies, which do not resolve all of its bends")
    paired = len(paired_points(judged_on.sampled, judged_on.effort, tuning))
    if training.convergence.resonances and 0 < paired < count / 2:
        caveats.append(f"G2 beyond {paired} of the {count} frequencies that its resonances take")
    return caveats


def _judge_instability(
    engine: Engine, plan: Plan, verdict: Verdict, training: BandTraining
) -> tuple[Verdict, BandTraining]:
    """An unstable candidate passes only if the full model is unstable too."""
    training = _after_look_up(engine, plan, verdict.stability, training)
    if training.lessons.full_model is FullModel.UNSTABLE:
        return verdict, training
    warning = (
        "each reduced model found within the tolerance is unstable, though no such pole was found "
        "in the full model"
    )
    if plan.goal.rates.instant is None:
        warning += ". A wider --band or a higher --order may give a stable one"
    remarks = replace(verdict.remarks, warnings=[warning])
    return replace(verdict, errors=np.array([HOPELESS]), remarks=remarks), training


def _after_look_up(
    engine: Engine, plan: Plan, unstable: Stability, training: BandTraining
) -> BandTraining:
    """The training set, knowing whether the full model shares a projection's instability."""
    if training.lessons.full_model is FullModel.UNSTABLE:
        return training
    found = look_up_poles(engine, unstable.poles, plan.goal.band)
    return replace(training, lessons=training.lessons._replace(full_model=found))


def _judge_steps(
    engine: Engine, plan: Plan, judged: Judged, training: BandTraining
) -> tuple[Verdict, BandTraining]:
    """Integrate the step responses. If they are worse than the grid has shown, the training set
    asks that much more of the grid from then on.

    A surrogate that is not dissipative may be unstable, however well it matches on the imaginary
    axis. It is then no reference in time, and the full model takes its place.
    """
    candidate, verdict, _ = judged
    team = engine.team
    surrogate = training.surrogate
    rates = rates_of_steps(plan.goal.rates)
    surrogate_is_stable = True
    if not surrogate.dissipative:
        stability = team.first(lambda: stability_of(surrogate.model, plan.goal.rates))
        if stability.stable is None:
            return _with_caveat(verdict, f"the steps, since {stability.caveat}"), training
        surrogate_is_stable = stability.stable
        if not surrogate_is_stable:
            training = _after_look_up(engine, plan, stability, training)
    if training.lessons.full_model is FullModel.UNSTABLE:
        return _for_unstable_model(verdict), training

    if surrogate_is_stable:
        error = steps.error_against_surrogate(team, surrogate.model, candidate.rom, rates)
        error += training.lessons.step_ratio * float(training.convergence.error.max())
    else:
        error = steps.error_against_full_model(engine, surrogate.model, candidate.rom, rates)
    error = min(error, HOPELESS)
    with_steps = replace(
        verdict,
        errors=np.append(verdict.errors, error),
        reported=verdict.reported | {"err_step": error},
    )
    if with_steps.passes(plan.goal.tolerance):
        return with_steps, training
    ratio = min(
        error / verdict.error, plan.tuning.band.steps.most_stricter * training.lessons.step_ratio
    )
    lessons = training.lessons._replace(step_ratio=max(ratio, training.lessons.step_ratio))
    return with_steps, replace(training, lessons=lessons)


def _for_unstable_model(verdict: Verdict) -> Verdict:
    """Its steps are not judged. An unstable result gets its own warning later."""
    verdict = _with_caveat(verdict, "the steps, since the full model is unstable")
    if verdict.stability.stable is False:
        return verdict
    warning = "the full model is unstable, but the reduced model does not show that"
    return replace(verdict, remarks=replace(verdict.remarks, warnings=[warning]))


def _with_caveat(verdict: Verdict, caveat: str) -> Verdict:
    caveats = [*verdict.remarks.caveats, caveat]
    return replace(verdict, remarks=replace(verdict.remarks, caveats=caveats))
