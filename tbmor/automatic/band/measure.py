"""The measure of the error over a band: G1 and G2, and for a linear model without a band its steps.

docs/band.md describes it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tbmor.analysis.frequency.response import spectral_norms
from tbmor.analysis.frequency.rounding import unproven_zeros
from tbmor.analysis.stability.poles import resonances, undelayed_poles
from tbmor.automatic.band import chains, grids, weighing
from tbmor.automatic.band.fading import step_peaks
from tbmor.automatic.band.families import Projector, reweighted
from tbmor.automatic.band.instability import FullModel, excused_poles, is_unstable
from tbmor.automatic.band.misfit import Misfit
from tbmor.automatic.band.scales import BandScales
from tbmor.automatic.band.search import BandSearch, families_for
from tbmor.automatic.band.training import BandTraining, Grid, Lessons
from tbmor.automatic.band.verdict import judge
from tbmor.automatic.measure import (
    ROUNDING,
    Candidate,
    Convergence,
    Sample,
    SampleChain,
    Surrogate,
    Verdict,
    WeightedSample,
)
from tbmor.automatic.plan import Plan
from tbmor.automatic.points import Points, Sampled
from tbmor.engines.engine import Engine
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_POOR = 0.01  # a surrogate's error; one that is larger does not raise a search's aim any further


@dataclass(frozen=True)
class BandMeasure:
    """A :class:`~tbmor.automatic.measure.Measure`, where its methods are described.

    Its arrays of errors have an entry for G1, and one for G2 unless the model is linear.
    """

    engine: Engine
    plan: Plan
    poll: Callable[[int], bool]  # is told each order that is tried, and says whether to hurry

    # Sampling

    def first_chains(self, initial_states: Array) -> list[SampleChain]:
        return chains.first_chains(self.plan, self.engine.space.real)

    def next_chains(self, training: BandTraining, count: int) -> list[SampleChain]:
        """What a cut has removed leaves large residuals, but matters little. So the points are
        those that the surrogate would have asked for without it.
        """
        return chains.next_chains(
            self.plan, training.before_cut or training, count, self.engine.team
        )

    def weigh(
        self,
        model: BilinearSystem,
        earlier: Sequence[SampleChain],
        samples: list[Sample],
        allowed: Array,
    ) -> list[WeightedSample]:
        return weighing.weigh(self.plan, model, earlier, samples, allowed, self.engine.team)

    # Training

    def train(self, surrogate: Surrogate, earlier: BandTraining | None) -> BandTraining:
        """``earlier`` is the training set of the surrogate's predecessor."""
        poles = self._poles(surrogate)
        extent = grids.extent(self.plan.goal.rates, self.plan.tuning.band)
        resonant = resonances(poles, extent, self.engine.space.real)
        grid = self._grid(surrogate.model, resonant)
        lessons = Lessons() if earlier is None else earlier.lessons

        tested_error = error = np.ones(1)
        before_cut = None
        if earlier is not None:
            error = self._error_of_predecessor(earlier.grid.sampled, grid)
            if surrogate.model.n < earlier.surrogate.model.n:
                # This is the exact loss of a cut, which says nothing of what the batches gain.
                tested_error = earlier.tested_error
                before_cut = earlier
            else:
                tested_error = error
                error = self._believed_error(tested_error, earlier.tested_error)
        convergence = Convergence(
            error=error,
            allowed=self._allowed_error(surrogate, grid) / lessons.step_ratio,
            noise=self._noise(surrogate, grid.scales),
            resonances=len(resonant) // 2,
        )
        return BandTraining(surrogate, grid, poles, convergence, tested_error, lessons, before_cut)

    def _poles(self, surrogate: Surrogate) -> Array:
        if self.plan.batches.real_points and surrogate.dissipative:  # they are real and stable
            return np.zeros(0, complex)
        return self.engine.team.first(lambda: undelayed_poles(surrogate.model))

    def _grid(self, model: BilinearSystem, resonant: Array) -> Grid:
        team = self.engine.team
        goal = self.plan.goal
        tuning = self.plan.tuning.band
        omegas = grids.first_grid(goal.rates, resonant, self.engine.space.real, tuning)
        sampled = Sampled(model, Points(1j * omegas), team)
        sampled = grids.refined(sampled, team, tuning.grid, by_channel=goal.tolerance is not None)
        steps = step_peaks(model, goal.rates, tuning.steps.share, team)
        return Grid(sampled, team.first(lambda: BandScales(sampled, goal.tolerance, steps)))

    def _error_of_predecessor(self, predecessor: Sampled, grid: Grid) -> Array:
        tuning = self.plan.tuning.band
        team = self.engine.team
        on_grid = predecessor.at_frequencies(grid.sampled.points.omegas)
        thorough = replace(grid, effort=tuning.verdict.surrogate_effort)
        return thorough.largest_in_parts(on_grid, Misfit.largest, team, tuning.grid)

    def _believed_error(self, tested: Array, tested_before: Array) -> Array:
        """For a tolerance, a surrogate counts as no better than its predecessor. Without one
        nothing is promised, so the last batch is believed to have gained half as many digits as the
        one before it.
        """
        if self.plan.goal.tolerance is not None:
            return tested
        gain = np.sqrt(tested / tested_before)
        return tested * gain.clip(self.plan.tuning.band.points.believed_gain, 1)

    def _allowed_error(self, surrogate: Surrogate, grid: Grid) -> Array:
        """A share of the tolerance; or of what the order limit leaves, if that is more."""
        goal = self.plan.goal
        share = self.plan.tuning.band.points.surrogate_share
        allowed = np.array([share * (goal.tolerance or 0) + ROUNDING])
        if goal.order_limit >= surrogate.model.n:
            return allowed
        first_guess = reweighted(self._projector(surrogate, grid), 1, goal.order_limit)
        return np.maximum(allowed, share * first_guess.errors.clip(max=1))

    def _noise(self, surrogate: Surrogate, scales: BandScales) -> float:
        """The largest scaled error that rounding has caused at a sample."""
        team = self.engine.team
        at_samples = Sampled(surrogate.model, Points.of(surrogate.sampling.chains), team)
        scaled = np.array(surrogate.sampling.noise) / scales.of_G1(at_samples)
        return team.broadcast(float(spectral_norms(scaled).max()))

    # Searching

    def leading_directions(self, training: BandTraining, size: int) -> Array:
        rounds = self.plan.tuning.band.orders.reweightings
        projector = self._projector(training.surrogate, training.grid)
        return reweighted(projector, rounds, size).projection.V

    def compress(self, training: BandTraining, tightening: float) -> tuple[Candidate, BandTraining]:
        goal = self.plan.goal
        tuning = self.plan.tuning.band
        aim = tightening * self._aim(training)
        projector = self._projector(training.surrogate, training.grid, aim)
        families = families_for(projector, training.surrogate, self.plan)
        search = BandSearch(projector, families, lambda x: self._is_unstable(x, training), tuning)
        if goal.tolerance is None:
            return search.most_accurate(goal.order_limit), training
        reach = tuning.orders.reach_for_stability
        if training.lessons.full_model is FullModel.STABLE_WHERE_TESTED:
            reach = math.inf
        return search.smallest(goal.order_limit, reach), training

    def _projector(self, surrogate: Surrogate, grid: Grid, aim: float = 0.0) -> Projector:
        reference = grid.reference(self.engine.team, self.plan.tuning.band.grid)
        return Projector(reference, surrogate.pinned, surrogate.domains, aim, self.poll)

    def _aim(self, training: BandTraining) -> float:
        """What the surrogate's own error leaves of the tolerance; zero without one."""
        if self.plan.goal.tolerance is None:
            return 0.0
        tuning = self.plan.tuning.band
        tolerance = self.plan.goal.tolerance / training.lessons.step_ratio
        own_error = training.convergence.error.max() + training.convergence.noise
        # Where the surrogate is poor, an aim far below its error would only cost states.
        least = tuning.points.surrogate_share * max(tolerance, min(own_error, _POOR))
        return float(max(tuning.orders.caution * tolerance - own_error, least))

    def _is_unstable(self, candidate: Candidate, training: BandTraining) -> bool:
        if training.surrogate.dissipative and candidate.projection.one_sided:
            return False
        rates = self.plan.goal.rates
        excused = excused_poles(training.poles, rates.band, training.lessons.full_model)
        return self.engine.team.first(lambda: is_unstable(candidate.rom, rates, excused))

    # Judging

    def judge(self, candidate: Candidate, training: BandTraining) -> tuple[Verdict, BandTraining]:
        return judge(self.engine, self.plan, candidate, training)

    def confirm(
        self,
        candidate: Candidate,
        verdict: Verdict,
        training: BandTraining,
        sample_more: Callable[[BandTraining], Surrogate],
    ) -> tuple[Verdict, BandTraining]:
        """An output that counts as zero has to be one. The last batch has tested all the rest."""
        if self.plan.goal.tolerance is None:
            return verdict, training
        points = [(chain.s, chain.u) for chain in training.surrogate.sampling.chains]
        obstacle = unproven_zeros(self.engine, training.grid.scales.zero_outputs, points)
        if not obstacle:
            return verdict, training
        remarks = replace(verdict.remarks, obstacle=obstacle, warnings=[obstacle])
        return replace(verdict, remarks=remarks), training
