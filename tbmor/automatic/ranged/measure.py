"""Sampling and judging over a range of inputs.

The search trains on random signals, and on the worst ones that earlier verdicts have found. The
same signals' states load the next samples.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from tbmor.analysis import frozen
from tbmor.analysis.channels import TINY
from tbmor.analysis.poles import Stability, grows, resonances, undelayed_poles
from tbmor.analysis.response import relative_error
from tbmor.analysis.rounding import unproven_zeros
from tbmor.analysis.simulation import obstacle
from tbmor.analysis.worst_case import search as worst
from tbmor.analysis.worst_case.operators import CACHE_BYTES, Dense
from tbmor.analysis.worst_case.pairs import full_pair, small_pair
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput, schedule_for
from tbmor.analysis.worst_case.search import Found
from tbmor.analysis.worst_case.signals import parameter_groups, random_signals
from tbmor.automatic.measure import HOPELESS, ROUNDING, Candidate, Point, Sample, Surrogate, Verdict, Weighted
from tbmor.automatic.plan import STATE_LOADS, Plan
from tbmor.automatic.points import SKETCH, Points, Sampled, norms
from tbmor.automatic.projections import gram_factor, initial_states
from tbmor.automatic.ranged import search
from tbmor.automatic.ranged.experiments import Frozen, Signals, Snapshots, largest_error, memory_loads, run_frozen, run_signals, silence
from tbmor.engines.engine import Engine
from tbmor.systems.coefficients import format_number
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange, format_inputs
from tbmor.systems.system import BilinearSystem
import os
E = lambda k, v: float(os.environ.get(k, v))

_SETS = (4, 20)  # of random signals, each with one value of the parameters: without any, and with
_SIGNALS, _VALUES = 8, 2  # in a set; and the values of the bilinear inputs, for each step length
_FROZEN = 24  # points of a frozen test; four times as many where it has to find peaks
_ABOVE_BAND = 3.0  # times its top: up to where a switch excites the model
_OPTIMISM = (3.0, 10.0)  # the worst error over that of random signals: a first guess, and the most
_SURROGATE_SHARE = 0.5  # of the tolerance, on random signals; the next surrogate is far better
_AIM = 0.65  # of the tolerance; an ascent on the next candidate finds more than old signals show
_LOCAL = 0.9  # of the tolerance, for the worst case found: it is only a local maximum
_TRIALS, _SWEEPS = 4, 4  # of the ascent; further ones gain a few per cent
_REPLAYED = 2_000  # states, up to which an ascent on the full model costs less than the search
_OUTRUN = 4.0  # an unstable model is matched at rates from this multiple of its growth upwards

T = TypeVar("T")


class RangeTarget(NamedTuple):
    surrogate: Surrogate
    box: InputRange
    band: tuple[float, float]  # narrower than the plan's, if the full model is unstable
    watched: Array  # the inputs at which a candidate has to be stable
    draws: int = 0  # so far, which seeds the next
    optimism: tuple[float, float] = (_OPTIMISM[0], 1.0)  # of the random and of the worst signals
    instability: Stability | None = None  # the full model's
    poles: Sequence[tuple[Array, Array]] = ()  # some inputs, each with the surrogate's poles
    random: Sequence[Signals] = ()
    worst: Sequence[Signals] = ()
    found: tuple[Schedule, Found] | None = None  # by the last verdict
    frozen: Frozen | None = None
    gramians: Sequence[tuple[Array, Array]] = ()  # of further random signals, for a search
    order: int = 0  # that the last search has found
    error: Array = np.ones(1)
    wanted: Array = np.ones(1)
    noise: float = 0.0
    resonances: int = 0


@dataclass(frozen=True)
class RangeMeasure:
    engine: Engine
    plan: Plan
    poll: Callable[[int], bool]

    def _generator(self, *stage: int) -> np.random.Generator:
        return np.random.default_rng([self.plan.seed, *stage])

    def _dense(self, model: BilinearSystem) -> Dense:
        return Dense(model, self._cache_bytes() / 2)

    def _cache_bytes(self) -> float:
        return min(CACHE_BYTES, self.engine.free_bytes() / 2)

    def first_points(self, initial: Array) -> list[Point]:
        assert self.plan.box is not None
        (low, high), count, generator = self.plan.band, self.plan.batch, self._generator(0)
        signs = 1 if self.engine.space.real else generator.choice([-1, 1], count)
        s = np.geomspace(low, high, count) * (1 + 0j if self.plan.real_points else 1j * signs)
        states = initial[:, : initial.shape[1] * (not obstacle(self.engine.system))]
        inputs = frozen.one_at_a_time(self.plan.box, self.plan.box.draw(count, generator))
        return [Point(complex(x), u, states, states[:, :0]) for x, u in zip(s, inputs, strict=True)]

    def _points(
        self, target: RangeTarget, count: int, top: float, real: bool, generator: np.random.Generator
    ) -> tuple[Points, list[tuple[Signals, int]]]:
        """Random points up to the rate ``top``, each with a signal that has its parameters.

        Some take the inputs of the worst signals, and some lie at resonances.
        """
        box, low, sets = target.box, target.band[0], [*target.worst, *target.random]
        z = generator.permutation((np.arange(count) + generator.random(count) - 0.5) / (count - 1))
        omegas, u = low * (top / low) ** z.clip(0, 1), frozen.one_at_a_time(box, box.draw(count, generator))
        omegas *= 1 if self.engine.space.real else generator.choice([-1, 1], count)
        u[:, box.held] = u[np.arange(count) % _SETS[box.parametric]][:, box.held]
        homes = [i % len(sets) for i in range(count)] if sets else []
        for i in range(0, count * (not real), 2):
            at, poles = target.poles[which := i // 2 % len(target.poles)]
            if len(peaks := resonances(poles, (low, top), self.engine.space.real)):
                omegas[i], u[i] = generator.choice(peaks), np.where(box.separate, u[i], at)
                homes[i : i + 1] = [len(target.worst) + which] * bool(sets)
        signals = [(sets[k], generator.integers(len(sets[k].u))) for k in homes]
        for i, (x, row) in enumerate(signals):
            gaps = np.abs(np.log(x.schedule.lengths * abs(omegas[i])))
            own = x.u[row, generator.choice(np.flatnonzero(gaps <= gaps.min() + 1))]
            u[i] = np.where(box.naming, x.u[row].max(axis=0), own if homes[i] < len(target.worst) else u[i])
        return Points(omegas * (1 if real else 1j), u), signals

    def _frozen(self, target: RangeTarget, stage: int) -> Frozen:
        peaked = target.box.parametric or target.resonances or not target.random
        generator = self._generator(target.draws, stage)
        count = _FROZEN * (1 + 3 * bool(peaked))
        points, sets = self._points(target, count, target.band[1], False, generator)
        scales = np.array([x.scales[row] for x, row in sets]) if sets else None
        return run_frozen(target.surrogate.model, target.box, points, scales, self.engine.team)

    def _real_points(self, target: RangeTarget) -> bool:
        return self.plan.real_points and not target.resonances and bool(target.random)

    def next_points(self, target: RangeTarget, count: int) -> list[Point]:
        """The loads of the second level are random sums of the signals' states."""
        team, generator = self.engine.team, self._generator(target.draws, 1)
        model, sketched = target.surrogate[:2]
        top = target.band[1] * (_ABOVE_BAND if target.random else 1)
        points, sets = self._points(target, 4 * count, top, self._real_points(target), generator)
        states, adjoints = np.zeros((2, len(points), model.n, STATE_LOADS * bool(sets)), model.K.terms[0].matrix.dtype)
        for i, (signals, row) in enumerate(sets):
            states[i], adjoints[i] = signals.typical(row, target.box, generator, STATE_LOADS)
            adjoints[i] /= abs(points.s[i])
        padded = (np.pad(x, ((0, 0), (SKETCH, 0), (0, 0))) for x in (states, adjoints))
        loads = [memory_loads(sketched, points, x, bool(side)) for side, x in enumerate(padded)]
        with np.errstate(all="ignore"):
            sampled = Sampled(model, points, team, loads=(loads[0][:, SKETCH:], loads[1][:, SKETCH:]))
            needs = sampled.residuals(sketched, (loads[0][:, :SKETCH], loads[1][:, :SKETCH]))
        strata = np.split(np.argsort(np.abs(points.s), kind="stable"), count)
        chosen = [each[np.argmax(needs.prod(axis=0)[each])] for each in strata]
        assert points.u is not None
        scales = [x.scales[row] for x, row in sets] or [None] * len(points)
        return team.broadcast(
            [Point(complex(points.s[i]), points.u[i], states[i], adjoints[i], scales[i]) for i in chosen]
        )

    def weigh(
        self, model: BilinearSystem, earlier: Sequence[Point], samples: list[Sample], wanted: Array
    ) -> list[Weighted]:
        """An input counts at its full size, or at that which makes the states as large as they get:
        a bilinear one may act far more strongly where it is frozen at zero than where it is on.
        """
        assert (box := self.plan.box) is not None
        weighted, known, none = [], np.zeros(model.p), np.zeros((0, model.n))
        for point, X, Z in samples:
            assert point.u is not None
            ports, states = np.split(X, [model.m], axis=1)
            driven = np.hstack([ports @ frozen.drives(model, box, point.u), states])
            size = norms(driven[None]).max() or np.inf
            inputs = np.minimum(box.amplitude, size / norms(ports[None])[0].clip(TINY))
            inputs = np.where(box.separate, point.u, inputs)
            X = np.hstack([ports * inputs, states])
            own = np.abs(model.C(point.s) @ driven).max(axis=1) + silence(model) * norms(X[None]).max()
            known = np.maximum(own, known * (not box.parametric)).clip(TINY)
            Z = np.hstack([Z[:, : model.p] / (known if point.scales is None else point.scales), Z[:, model.p :]])
            weighted.append(Weighted(X, Z, none, none, wanted[0]))
        return weighted

    def target(self, surrogate: Surrogate, earlier: RangeTarget | None) -> RangeTarget:
        plan, team, model = self.plan, self.engine.team, surrogate.model
        if earlier is None:
            assert plan.box is not None
            finest = team.first(lambda: frozen.finest_inputs(model, plan.box, plan.band[0]))
            box = team.first(lambda: frozen.with_sizes(model, replace(plan.box, finest=finest), plan.band[0]))
            earlier = RangeTarget(surrogate, box, plan.band, frozen.probes(model, box, 2)[:2])
        target = earlier._replace(surrogate=surrogate, draws=earlier.draws + 1)
        if not surrogate.dissipative:
            summits = team.map(lambda u: frozen.climb(model, target.box, u), target.watched[-2:])
            pole, u = max(summits, key=lambda summit: summit[0].real)
            suspect = Stability(not grows(pole, plan.band), np.array([pole]), input=u)
            target = self._if_unstable(target, suspect)
        target = self._studied(target, target.band == earlier.band)
        assert target.frozen is not None
        error, wanted = np.ones(1), _SURROGATE_SHARE * (plan.tolerance or 0) + ROUNDING
        if earlier.surrogate is not surrogate:
            error[0] = self._error(target._replace(optimism=(1.0, 1.0)), earlier.surrogate.model)
        if plan.limit < model.n:
            first = search.smallest(model, iter([next(self._families(target))]), range(plan.limit + 1), 0, 0, lambda rom: self._error(target._replace(optimism=(1.0, 1.0)), rom), lambda _: False, False)
            wanted = max(wanted, _SURROGATE_SHARE * min(first.errors[0], 1))
        drives = np.array([frozen.drives(model, target.box, x.u) for x in surrogate.points])
        noise = team.broadcast(float(((surrogate.noise @ np.abs(drives)) / target.frozen.scales.max(axis=(0, 2))[:, None]).max()))
        return target._replace(error=error, wanted=np.array([wanted]), noise=noise)

    def _studied(self, target: RangeTarget, same_band: bool) -> RangeTarget:
        """With the surrogate's poles, and its responses to fresh and to the worst signals."""
        team, model, box = self.engine.team, target.surrogate.model, target.box
        generator = self._generator(target.draws, 2)
        held = box.draw(_SETS[box.parametric], generator, box.held)
        inputs = np.where(box.held, held[:2], box.corners(2, generator, ~box.held)[[0, -1]])
        poles = team.map(lambda u: undelayed_poles(frozen.frozen(model, u)), inputs)
        top = target.band[0], _ABOVE_BAND * target.band[1]
        count = max(len(resonances(x, top, self.engine.space.real)) for x in poles) // 2
        target = target._replace(poles=list(zip(inputs, poles, strict=True)), resonances=count, gramians=())
        if not obstacle(model):
            random = self._random(target, held, max(_SIGNALS, np.sum(box.separate)), generator, lambda x: x)
            if not box.parametric:
                scales = np.max([x.scales for x in random], axis=0)
                random = [x._replace(scales=scales) for x in random]
            found = target.found if same_band else None
            target = self._with_worst(target._replace(random=random, worst=[], found=found))
        return target._replace(frozen=self._frozen(target, 3))

    def _random(
        self, target: RangeTarget, held: Array, count: int, generator: np.random.Generator, keep: Callable[[Signals], T]
    ) -> list[T]:
        """What to ``keep`` of a set of random signals for each row of parameters."""
        model, box = target.surrogate.model, target.box
        poles = np.concatenate([x for _, x in target.poles])
        dense, schedule = self._dense(model), schedule_for(model, box, target.band, poles, coarse=True)
        u = np.split(random_signals(model, box, schedule, held, count, _VALUES, generator), len(held))
        seeds = generator.standard_normal((len(held), count, model.p))

        def run(i: int) -> T:
            dense.forget()  # no two sets share a factorisation
            return keep(run_signals(dense, box, schedule, u[i], seeds[i]))

        return self.engine.team.map(run, range(len(held)))

    def _with_worst(self, target: RangeTarget) -> RangeTarget:
        """With the surrogate's responses to the worst of what has been found."""
        if target.found is None:
            return target
        (schedule, found), dense = target.found, self._dense(target.surrogate.model)
        level = self._silence(target)
        shares, scales = found.shares(target.box, level), found.scales(target.box, level)
        sets = parameter_groups(found.u[:_TRIALS + 2], target.box)

        def run(rows: Array) -> Signals:
            trials = found.trials(rows, shares[rows].argmax(axis=1))
            seeds = trials.weights(dense.system.p) * np.sqrt(dense.system.p)
            return run_signals(dense, target.box, schedule, trials.u, seeds, trials.end, scales[rows])

        groups = [np.flatnonzero(sets == k) for k in np.unique(sets)]
        return target._replace(worst=self.engine.team.map(run, groups))

    def _silence(self, target: RangeTarget) -> Array:
        return silence(target.surrogate.model) * min(x.sizes.min() for x in target.random)

    def _if_unstable(self, target: RangeTarget, verdict: Stability) -> RangeTarget:
        """Ask the full model about a small one's unstable pole, which may be an artefact."""
        if verdict.stable is not False or verdict.input is None:
            return target
        if target.instability and _OUTRUN * verdict.poles[0].real < 2 * target.band[0]:
            return target
        pole = frozen.unstable_pole_near(self.engine, verdict.poles[0], verdict.input, self.plan.band)
        if pole is None:
            return target
        low = max(target.band[0], _OUTRUN * pole.real)
        instability = Stability(False, np.array([pole]), input=verdict.input)
        return target._replace(band=(low, max(target.band[1], _OUTRUN * low)), instability=instability)

    def _error(self, target: RangeTarget, model: BilinearSystem, enough: float = np.inf) -> float:
        """The training error. Beyond what is ``enough``, it may be a part of that."""
        assert target.frozen is not None
        team, dense = self.engine.team, self._dense(model)
        self.poll(model.n)
        error = target.optimism[0] * largest_error(target.random, dense, team)
        if error <= enough:
            error = max(error, team.broadcast(target.frozen.errors(model, team).max()))
        if error <= enough:
            error = max(error, target.optimism[1] * largest_error(target.worst, dense, team))
        return error

    def _gramians(self, target: RangeTarget, snapshots: Snapshots) -> tuple[Array, Array]:
        return search.gramians(target.surrogate.model, snapshots, target.box.middle, self.engine.space.real)

    def _families(self, target: RangeTarget) -> Iterator[search.Bases]:
        assert target.frozen is not None
        team, real, model = self.engine.team, self.engine.space.real, target.surrogate.model
        pinned, points = team.broadcast(initial_states(model, real)), target.frozen.sampled.points
        sizes = norms(target.frozen.columns()[0]).max(axis=1)
        same = (points.u[:, None] == points.u)[:, :, target.box.naming].all(axis=2)
        sizes = np.where(same, sizes, TINY).max(axis=1)
        if target.random and not target.box.parametric:
            sizes[:] = target.random[0].sizes.max()
        snapshots = [target.frozen.snapshots(sizes), *(x.snapshots for x in target.worst)]
        snapshots += [] if target.gramians else [x.snapshots for x in target.random]
        factors = [*target.gramians, *team.map(partial(self._gramians, target), snapshots)]
        P, Q = team.map(lambda side: gram_factor(np.hstack([x[side] for x in factors]), real), (0, 1))
        yield search.balanced(pinned, P, Q, search.mass(model, target.band, target.box.middle), team)
        yield search.one_sided(pinned, P, Q, team)
        if target.box.parametric:
            tests = self._over_parameters(target)
            groups = parameter_groups(tests.sampled.points.u[:, None], target.box)
            yield search.greedy(pinned, tests, groups, real, team)

    def _over_parameters(self, target: RangeTarget) -> Frozen:
        """Frozen responses all along the band, at each of many values of the parameters."""
        box, (low, top), generator = target.box, target.band, self._generator(target.draws, 4)
        worst = [x.u[0, 0] for x in target.worst]
        held = np.array([*box.draw(2 * _SETS[True], generator, box.held), *worst])
        z = (np.arange(_SIGNALS) + generator.random((len(held), _SIGNALS)) - 0.5) / (_SIGNALS - 1)
        z[:, 0] = 0
        s = low * (_ABOVE_BAND * top / low) ** z.ravel().clip(0, 1)
        u = np.where(box.held, held.repeat(_SIGNALS, 0), box.draw(len(s), generator))
        points = Points(s * (1 if self._real_points(target) else 1j), np.where(box.separate, box.high, u))
        return run_frozen(target.surrogate.model, box, points, None, self.engine.team)

    def leading(self, target: RangeTarget, size: int) -> Array:
        families = self._families(target)
        next(families)
        return next(families)(size)[0]

    def compress(self, target: RangeTarget, share: float) -> tuple[Candidate, RangeTarget]:
        """The Gramians are those of other signals than the training errors."""
        team, model, box = self.engine.team, target.surrogate.model, target.box
        if target.random and not target.gramians:
            generator = self._generator(target.draws, 7)
            held = box.draw(2 * _SETS[box.parametric], generator, box.held)
            count = max(_SIGNALS * (3 - box.parametric), (model.m + model.p) // 2, np.sum(box.separate))
            keep = lambda x: self._gramians(target, x.snapshots)
            target = target._replace(gramians=self._random(target, held, count, generator, keep))
        aim, verdicts = share * _AIM * (self.plan.tolerance or 0), {}

        def unstable(x: Candidate) -> bool:
            if target.instability or (target.surrogate.dissipative and x.W is x.V):
                return False
            if id(x) not in verdicts:
                verdicts[id(x)] = x, frozen.least_stable(x.rom, target.watched, self.plan.band, team)
            return verdicts[id(x)][1].stable is False

        low = initial_states(model, self.engine.space.real).shape[1]
        def error(rom):
            e = self._error(target, rom, 2 * aim or np.inf)
            if os.environ.get("DBG"): print("   ", rom.n, f"{e:.1e}", end="")
            return e
        limit = min(self.plan.limit, model.n)
        orders, start = range(min(low + 1, limit), limit + 1), target.order or model.n // 2
        found = search.smallest(model, self._families(target), orders, start, aim, error, unstable, box.parametric or target.resonances > 0)
        return found, target._replace(order=found.order)

    def judge(self, candidate: Candidate, target: RangeTarget) -> tuple[Verdict, RangeTarget]:
        """At fresh frozen inputs, and for the worst input that an ascent finds."""
        team, rom, model, box = self.engine.team, candidate.rom, target.surrogate.model, target.box
        target = target._replace(draws=target.draws + 1)
        stability = frozen.stability_over(rom, box, self.plan.band, team=team)
        if (narrowed := self._if_unstable(target, stability)).band != target.band:
            target = self._studied(narrowed, False)
        if stability.stable is False and not narrowed.instability:
            target = target._replace(watched=np.vstack([target.watched, stability.input]))
            return self._verdict(candidate, target, stability, HOPELESS), target
        target = target._replace(instability=narrowed.instability)
        error = team.broadcast(self._frozen(target, 5).errors(rom, team).max())
        if not target.random:
            return self._verdict(candidate, target, stability, error), target
        generator = self._generator(target.draws, 6)
        poles = [x for _, x in target.poles] + [stability.poles]
        schedule = team.broadcast(schedule_for(model, box, target.band, np.concatenate(poles)))
        if target.found and schedule.ringing_time <= 1.5 * target.found[0].ringing_time:
            schedule = target.found[0]  # on which the worst signals so far can be tried again
        sets = max(round(_SETS[box.parametric] * min(len(target.random[0].schedule.lengths) / len(schedule.lengths), 1)), 1 + 2 * box.parametric)
        u = random_signals(model, box, schedule, box.draw(sets, generator, box.held), max(2, np.sum(box.separate)), _VALUES, generator)
        pair = small_pair(team, (model, rom), box, schedule, self._cache_bytes(), lambda: self.poll(rom.n))
        known = []
        if target.found and target.found[0] is schedule:
            u, known = np.concatenate([u, target.found[1].u[:_TRIALS]]), [target.found[1].scales_only()]
        found = worst.joined(worst.replay(pair, u), *known)
        found = worst.worst_case(pair, found, self._silence(target), _TRIALS, _SWEEPS)
        del pair
        target = target._replace(found=(schedule, found))
        verdict = self._verdict(candidate, target, stability, error)
        if os.environ.get("DBG"): print("\njudge", rom.n, f"train {candidate.errors[0]:.1e} frozen {error:.1e} worst {verdict.errors[0]:.1e}", len(schedule.lengths), flush=True)
        lessons = team.map(lambda x: self._gramians(target, x.snapshots), target.worst)
        target = self._with_worst(target._replace(gramians=[*target.gramians, *lessons]))
        dense = self._dense(rom)
        trained = np.array([largest_error(x, dense, team) for x in (target.random, target.worst)])
        optimism = np.minimum(verdict.errors[0] / (trained + TINY), [_OPTIMISM[1], 1])
        if optimism[0] > target.optimism[0]:  # the worst signals will mend much of it
            optimism[0] = np.sqrt(optimism[0] * target.optimism[0])
        sh = found.shares(box, self._silence(target)); i = sh[0].argmax()
        if os.environ.get("DBG"): print("optimism", sh.max(0)[:8], found.ends[0, i], schedule.first[-1], optimism)
        return verdict, target._replace(optimism=tuple(optimism))

    def confirm(
        self,
        candidate: Candidate,
        verdict: Verdict,
        target: RangeTarget,
        enriched: Callable[[RangeTarget], RangeTarget],
    ) -> tuple[Verdict, RangeTarget]:
        """Go on with the ascent on the full model. If that is large and the surrogate is sure to be
        stable, solve it along the worst signals instead, and go on with the surrogate that gives.
        """
        if not target.found or verdict.errors[0] >= HOPELESS:
            return verdict, target
        engine, rom, box, (schedule, found) = self.engine, candidate.rom, target.box, target.found
        level, caveats, before = self._silence(target), [], verdict.errors[0]
        if engine.system.n <= _REPLAYED or not target.surrogate.dissipative:
            pairing = full_pair(engine, rom, box, schedule, self._cache_bytes())
        else:
            target = enriched(target) if self.plan.tolerance else target
            models = target.surrogate.model, rom
            pairing = nullcontext(small_pair(engine.team, models, box, schedule, self._cache_bytes()))
            caveats = ["the worst input on the full model, but for some steps; validate replays it"]
        with engine.monitor.phase("search"), pairing as pair:
            found = worst.reviewed(pair, found, level)
        silent = (found.sizes(box)[1] < level).all(axis=0) & bool(self.plan.tolerance)
        reason = unproven_zeros(engine, silent, [x[:2] for x in target.surrogate.points])
        target = target._replace(found=(schedule, found))
        newer = self._verdict(candidate, target, verdict.stability, verdict.named["err_range"] or 0)
        if os.environ.get("DBG"): print("review", f"{before:.1e} -> {newer.errors[0]:.1e}", flush=True)
        return replace(
            newer,
            foreseen=verdict.foreseen,
            failure_reason=newer.failure_reason or reason,
            caveats=[*newer.caveats, *caveats],
            warnings=newer.warnings or [reason] * bool(reason),
        ), target

    def _verdict(
        self, candidate: Candidate, target: RangeTarget, stability: Stability, error: float
    ) -> Verdict:
        surrogate, team, caveats, warnings, reason = target.surrogate, self.engine.team, [], [], ""
        table = None
        if why := obstacle(surrogate.model):
            caveats.append(f"judged on frozen responses only, since {why}")
            error += target.error[0]
        elif target.found and error < HOPELESS:
            (schedule, found), level = target.found, self._silence(target)
            error = max(error, min(found.shares(target.box, level).max(), HOPELESS))
            caveats += [f"ringing that outlasts {schedule.ringing_time:.3g} s"] * schedule.unfollowed
            table = WorstInput(schedule, found.u[0])
        if full := target.instability:
            reason = f"the full model is unstable at {format_inputs(full.input)}"
            warnings = [
                f"{reason}, with a pole at {format_number(full.poles[0])}, so the reduced model "
                f"holds for times up to about {1 / target.band[0]:.2g}; narrow --input-range"
            ]
        at_samples = Sampled(candidate.rom, Points.of(surrogate.points), team)
        return Verdict(
            np.array([error / _LOCAL + target.noise]),
            {"err_range": float(error)},
            stability,
            relative_error(at_samples.C @ at_samples.X, np.array(surrogate.values), TINY),
            target.band,
            foreseen=error <= 3 * candidate.errors[0],
            failure_reason=reason,
            caveats=caveats,
            warnings=warnings,
            worst_input=table,
        )
