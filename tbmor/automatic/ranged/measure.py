"""Sampling, searching and judging over a range of inputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tbmor.analysis.frequency.channels import TINY
from tbmor.analysis.simulation.trajectories import obstacle
from tbmor.analysis.stability import frozen
from tbmor.analysis.stability.poles import Stability, grows
from tbmor.analysis.worst_case.operators import CACHE_BYTES
from tbmor.analysis.worst_case.schedule import ABOVE_BAND
from tbmor.automatic.measure import ROUNDING, Candidate, Point, Sample, Surrogate, Verdict, Weighted
from tbmor.automatic.plan import STATE_LOADS, Plan
from tbmor.automatic.points import norms
from tbmor.automatic.projections import project
from tbmor.automatic.ranged import feedback, monitoring, search, verdicts
from tbmor.automatic.ranged.experiments import silence
from tbmor.automatic.ranged.target import MONITORED, RangeTarget
from tbmor.engines.engine import Engine
from tbmor.systems.admissible import enclosing
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import with_outputs
from tbmor.systems.ranges import InputRange, padded
from tbmor.systems.system import BilinearSystem

_OPTIMISM = (3.0, 10.0)  # the worst error over that of random signals: a first guess, and the most
_SURROGATE_SHARE = 0.5  # of the tolerance, on random signals; the next surrogate is far better
# A field's error at its worst state, over the norm of those at all the states where the basis peaks
_PEAK_SHARE = 0.03
_FAR_ABOVE = 1.5  # times the order limit: a surrogate from which to ask what that limit allows
_REWEIGHTINGS = 3  # of a field's states; a fourth gains nothing
_AIM = 0.65  # of the tolerance; an ascent on the next candidate finds more than old signals show


@dataclass(frozen=True)
class RangeMeasure:
    engine: Engine
    plan: Plan
    poll: Callable[[int], bool]
    box: InputRange

    def first_points(self, initial: Array) -> list[Point]:
        count, generator = self.plan.first, np.random.default_rng(self.plan.seed)
        signs = self.engine.space.real or generator.choice([-1, 1], count)
        s = np.geomspace(*self.plan.band, count) * (self.plan.real_points or 1j * signs)
        states = initial[:, : initial.shape[1] * (not obstacle(self.engine.system))]
        inputs = frozen.one_at_a_time(self.box, self.box.draw(count, generator))
        return [Point(complex(x), u, states, states[:, :0]) for x, u in zip(s, inputs, strict=True)]

    def _real_points(self, target: RangeTarget) -> bool:
        return self.plan.real_points and not target.resonances and bool(target.random)

    def next_points(self, target: RangeTarget, count: int) -> list[Point]:
        """Random ones do as well as those of the largest residuals. Real ones reach the rate of the
        shortest time step, and their further loads are random sums of the signals' states.
        """
        real, generator = self._real_points(target), target.generator("samples")
        top = max([target.band[1], *(x.schedule.sigmas.max() for x in target.random)])
        top = top if real else min(top, ABOVE_BAND * target.band[1])
        points, signals = target.points(count, top, real, generator)
        chosen, none, field = [], np.zeros((target.model.n, 0)), bool(target.surrogate.field)
        for i in np.argsort(np.abs(points.s)):
            point = Point(complex(points.s[i]), np.array(points.u)[i], none, none)
            if signals:
                x, row = signals[i]
                states, adjoints = x.typical(row, target.box, generator, STATE_LOADS * (1 + field))
                adjoints = none if field else adjoints  # which make no state more exact
                point = Point(*point[:2], states, adjoints / abs(point.s), x.scales[row])
            chosen.append(point)
        return target.team.broadcast(chosen)

    def weigh(
        self, model: BilinearSystem, earlier: Sequence[Point], samples: list[Sample], wanted: Array
    ) -> list[Weighted]:
        """An input counts at its full size, or at that which makes the states as large as they get:
        a bilinear one acts far more strongly where it is frozen at zero than where it is on.
        """
        weighted, box, p = [], self.box, model.p
        amplitude, known = enclosing(model, box).amplitude, np.zeros(p + 1)
        for point, X, Z, rows in samples:
            u, (ports, states) = np.array(point.u), np.split(X, [model.m], axis=1)
            driven = np.hstack([ports @ frozen.drives(model, box, u), states])
            size = norms(driven[None]).max()
            sizes = np.minimum(amplitude, (size or np.inf) / norms(ports[None])[0].clip(TINY))
            X = np.hstack([ports * np.where(box.separate, u, sizes), states])
            # In the first batch the samples themselves have to show the outputs' scales.
            own = np.abs(model.C(point.s) @ driven).max(axis=1) + silence(model) * size
            own = np.r_[own, np.abs(rows @ driven).max(initial=0)]
            known = np.maximum(own, known * (not box.parametric)).clip(TINY)
            scales = box.scales.of(known) if point.scales is None else padded(point.scales, p + 1)
            Z = Z / np.r_[scales[:p], np.ones(Z.shape[1] - p)]
            right = rows * (_PEAK_SHARE / scales[p] / wanted[0])
            weighted.append(Weighted(X, Z, right, right[:0], wanted[0]))
        return weighted

    def target(self, surrogate: Surrogate, earlier: RangeTarget | None) -> RangeTarget:
        plan, team, model = self.plan, self.engine.team, surrogate.model
        if (target := earlier) is None:
            box = team.first(partial(frozen.as_felt, model, self.box, plan.band[0]))
            real, watched = self.engine.space.real, frozen.probes(model, box, 2)[:2]
            seed = plan.seed, 0
            target = RangeTarget(
                surrogate, model, team, real, box, plan.band, watched, seed, _OPTIMISM[0]
            )
        cache_bytes = min(CACHE_BYTES, self.engine.free_bytes() / 3)
        target = replace(target.reseeded(), surrogate=surrogate, cache_bytes=cache_bytes)
        before, states = surrogate.before and surrogate.before.model, target.states
        if (field := surrogate.field) and before and before.n > model.n:
            before = target.model
        elif field:
            peaks = np.unique(field.peaks())
            states = np.r_[states[:MONITORED] if earlier else np.resize(peaks, MONITORED), peaks]
            before = before and with_outputs(before, field.at(states)[:, : before.n])
        target = feedback.with_loop_closed(target.observing(states), self.box.scales)
        if not surrogate.dissipative:
            summits = team.map(partial(frozen.climb, model, target.box), target.watched[-2:])
            pole, u = max(summits, key=lambda summit: summit[0].real)
            suspect = Stability(not grows(pole, plan.band), np.array([pole]), input=u)
            target = verdicts.with_instability(self.engine, target, suspect)
        target = target.studied()
        error = target.training_error(before, 1.0) if before else 1.0
        reachable = plan.tolerance or 0.0
        if plan.limit * (_FAR_ABOVE if plan.tolerance else 1) < model.n:
            V, W = next(search.families(target, plan.two_sided, False))(plan.limit)
            first = target.training_error(project(target.model, V if W is None else W, V), 1.0)
            reachable = max(reachable, min(first, 1))
        assert target.responses is not None
        drives = np.abs([frozen.drives(model, target.box, np.array(x.u)) for x in surrogate.points])
        scales = target.responses.scales.max(axis=(0, 2))[: model.p]
        noise = (surrogate.noise @ drives).max(axis=2) / scales
        wanted = np.array([_SURROGATE_SHARE * reachable + ROUNDING])
        return replace(
            target, error=np.array([error]), wanted=wanted, noise=team.broadcast(noise.max())
        )

    def leading(self, target: RangeTarget, size: int) -> Array:
        return next(search.families(target, False, False))(size)[0]

    def compress(self, target: RangeTarget, share: float) -> tuple[Candidate, RangeTarget]:
        plan, aim = self.plan, share * _AIM * (self.plan.tolerance or 0)

        def smallest(target: RangeTarget) -> tuple[Candidate, RangeTarget]:
            families = search.families(target, plan.two_sided, self._real_points(target))
            found = search.smallest(target, families, plan.limit, aim, self.poll)
            return found, replace(target, order=found.order)

        unweighted = bool(target.surrogate.field) and target.emphasis is None
        found, target = smallest(search.with_gramians(target))
        for signals in target.random[: _REWEIGHTINGS * unweighted]:
            emphasis = monitoring.emphasis(target, found, signals)
            found, target = smallest(search.with_field_gramian(target, emphasis))
        return found, target

    def judge(self, candidate: Candidate, target: RangeTarget) -> tuple[Verdict, RangeTarget]:
        """The target learns the worst signals, and how much worse they are than random ones."""
        poll = partial(self.poll, candidate.order)
        verdict, newer = verdicts.judge(self.engine, candidate, target, poll)
        if newer.found is target.found:
            return verdict, newer
        random = newer.error_on(newer.random, newer.observed(candidate))
        optimism = min(verdict.errors[0] / (random + TINY), _OPTIMISM[1])
        # The new signals mend half of a rise, and a lower aim all of one that was foreseen.
        rise = 1.0 if verdict.foreseen else np.sqrt(optimism / target.optimism)
        optimism = min(optimism, rise * target.optimism)
        gramians = [*newer.gramians, *search.gramians_of(newer, [x.snapshots for x in newer.worst])]
        gramians = gramians if newer.gramians else []
        return verdict, replace(newer, gramians=gramians, optimism=optimism).with_worst()

    def confirm(
        self,
        candidate: Candidate,
        verdict: Verdict,
        target: RangeTarget,
        enriched: Callable[[RangeTarget], Surrogate],
    ) -> tuple[Verdict, RangeTarget]:
        return verdicts.confirm(self.engine, candidate, verdict, target, enriched)
