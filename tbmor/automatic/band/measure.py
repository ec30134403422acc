"""Sampling and judging for G1 and G2 over a band."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.channels import TINY, spans
from tbmor.analysis.frequency.response import both_signs, spectral_norms
from tbmor.analysis.frequency.rounding import unproven_zeros
from tbmor.analysis.stability.dissipativity import dissipative, hysteretic
from tbmor.analysis.stability.poles import resonances, undelayed_poles, verdict_on
from tbmor.automatic.band import grids, search
from tbmor.automatic.band.misfit import Reference
from tbmor.automatic.band.weights import Weights, separable
from tbmor.automatic.measure import (
    ROUNDING,
    Candidate,
    Convergence,
    Remarks,
    Sample,
    SampleChain,
    Surrogate,
    Verdict,
    WeightedSample,
)
from tbmor.automatic.plan import Plan
from tbmor.automatic.points import Points, Sampled, side_by_side
from tbmor.engines.engine import Engine
from tbmor.engines.team import Team, hermitian
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_STRETCH = 4.0  # real points must pass the band's top to serve the axis up to it
_JITTER = 0.2  # of their spacing, by which the seed moves the first frequencies
_SURROGATE_SHARE = 0.25  # of the tolerance, or of a first guess's error at the order limit
_AMPLIFIED = 0.1  # at a sample over the largest beside it, for a relative error of a fading channel
_GAIN = 0.08  # the most that a batch is believed to have cut the error by, without a test
_CAUTION = 0.85  # the share of the tolerance at which a first search aims
_EFFORTS = (2, 10)  # pairs of frequencies for G2 in a test and in a verdict, over the search's
_ONLY_ROUNDING = 1e-9  # a smaller relative residual, or gap between frequencies, means nothing
_SAME_POLE = 1e-3  # relative; a spurious pole moves by far more from one projection to another


class BandTarget(NamedTuple):
    surrogate: Surrogate
    sampled: Sampled  # on a grid that resolves it
    weights: Weights
    poles: Array
    tested: Array  # the errors of the surrogate before the last batch
    error: Array
    wanted: Array
    noise: float
    resonances: int
    effort: float = 1.0

    @property
    def convergence(self) -> Convergence:
        return Convergence(self.error, self.wanted, self.noise, self.resonances)


@dataclass(frozen=True)
class BandMeasure:
    engine: Engine
    plan: Plan
    poll: Callable[[int], bool]

    def first_chains(self, initial: Array) -> list[SampleChain]:
        """Log-spaced from end to end of the band; the seed shifts those between a little."""
        (low, high), real = self.plan.goal.band, self.engine.space.real
        count = self.plan.batches.first if real else self.plan.batches.first // 2
        shifts = np.pad(np.random.default_rng(self.plan.batches.seed).uniform(-1, 1, count - 2), 1)
        omegas = low * (high / low) ** ((np.arange(count) + _JITTER * shifts) / (count - 1))
        factor = _STRETCH if self.plan.batches.real_points else 1j
        return [
            SampleChain(complex(factor * w))
            for w in np.unique(both_signs(omegas.clip(low, high), real))
        ]

    def next_chains(self, target: BandTarget, count: int) -> list[SampleChain]:
        real_points = self.plan.batches.real_points and target.surrogate.dissipative
        s, used = target.sampled.points.s, [x.s for x in target.surrogate.sampling.chains]
        gaps = np.min([_distance(s, x if x.imag else 1j * x / _STRETCH) for x in used], axis=0)
        # Once only rounding is left, the widest gaps win.
        needs = target.sampled.residuals(target.surrogate.sketched) + _ONLY_ROUNDING
        needs = self.engine.team.broadcast(needs * np.sqrt(gaps) * (gaps > _ONLY_ROUNDING))
        chosen: list[complex] = []
        while len(chosen) < count and needs.max() > 0:
            chosen.append(s[np.argmax(needs)])
            needs = needs * _distance(s, chosen[-1]) ** 2
        return [
            SampleChain(complex(_STRETCH * x.imag if real_points else x))
            for x in sorted(chosen, key=abs)
        ]

    def weigh(
        self,
        model: BilinearSystem,
        earlier: Sequence[SampleChain],
        samples: list[Sample],
        wanted: Array,
    ) -> list[WeightedSample]:
        """G2 is linear in the error of X, which every Z sees through N; and the other way round."""
        wanted, team = _AMPLIFIED * wanted, self.engine.team
        others = sorted(earlier, key=lambda x: abs(x.s))[
            :: 1 + len(earlier) // self.plan.batches.size
        ]
        sampled = Sampled(model, Points.of([*(x.chain for x in samples), *others]), team)
        weights, each = Weights(sampled, self.plan.goal.tolerance), np.arange(len(sampled.points))
        scale1, weighted = weights.first(sampled, resolved=False)[0], []
        N = [N_j for N_j in model.N if N_j]
        if N:
            scale2 = (
                weights.second(sampled, each, sampled.Z, sampled.G2(each, sampled.Z)) * wanted[-1]
            )
            scale2 = scale2.reshape(*scale2.shape[:3], len(N), model.m)
        for i, (point, X, Z, _) in enumerate(samples):
            outputs, inputs = (x[0] for x in separable(scale1[i : i + 1]))
            outputs = (scale1[i] / inputs).min(
                axis=1
            )  # so that no channel counts less than it does
            right = left = np.zeros((0, model.n))
            if N:
                seen, sizes = hermitian(side_by_side(sampled.Z)), (scale2[:, :, i] / inputs).min(-1)
                rows = [
                    seen @ N_j(point.s) / sizes[..., j].reshape(-1, 1) for j, N_j in enumerate(N)
                ]
                sizes = (scale2[i] / outputs[:, None, None, None]).min(axis=0).reshape(-1, 1)
                right, left = np.vstack(rows), hermitian(side_by_side(sampled.Y(each))) / sizes
            right, left = (x.real if np.isrealobj(X) else x for x in (right, left))
            weighted.append(WeightedSample(X / inputs, Z / outputs, right, left, wanted[0]))
        return weighted

    def train(self, surrogate: Surrogate, earlier: BandTarget | None) -> BandTarget:
        plan, team, real, model = (
            self.plan,
            self.engine.team,
            self.engine.space.real,
            surrogate.model,
        )
        poles = np.zeros(0, complex)
        if not (plan.batches.real_points and surrogate.dissipative):
            poles = team.first(lambda: undelayed_poles(model))
        peaks = resonances(poles, plan.goal.band, real)
        sampled = grids.resolve(model, plan.goal.band, peaks, team, real, bool(plan.goal.tolerance))
        weights = team.first(lambda: Weights(sampled, plan.goal.tolerance))
        error, wanted = (
            np.ones(1),
            np.array([_SURROGATE_SHARE * (plan.goal.tolerance or 0) + ROUNDING]),
        )
        if before := surrogate.previous:
            known = earlier.sampled if earlier and earlier.sampled.system is before.model else None
            other = Sampled(before.model, sampled.points, team, known=known)
            error = self._compare(sampled, weights, other, 0)[0]
        tested = error
        if (
            before and not plan.goal.tolerance
        ):  # nothing is promised, so the batch's own gain counts
            error = error * np.sqrt(error / (earlier.tested if earlier else 1)).clip(_GAIN, 1)
        if plan.goal.order_limit < model.n:
            reference = Reference(sampled, weights, real, team)
            first = reference.candidate(search.compressed(reference, plan.goal.order_limit))
            wanted = np.maximum(wanted, _SURROGATE_SHARE * first.errors.clip(max=1))
            if (
                not plan.goal.tolerance
            ):  # G1's error is quadratic in that of the states, and G2's linear
                wanted[0] = max(wanted[0], wanted[-1] ** 2)
        at_samples = Sampled(model, Points.of(surrogate.sampling.chains), team)
        noise = spectral_norms(surrogate.sampling.noise / weights.first(at_samples, False)[0]).max()
        noise = team.broadcast(float(noise))
        return BandTarget(
            surrogate, sampled, weights, poles, tested, error, wanted, noise, len(peaks) // 2
        )

    def _compare(self, exact: Sampled, weights: Weights, other: Sampled, kind: int) -> Array:
        """The largest scaled errors, and those in norm. The parts bound the memory."""

        def part(index: int) -> tuple[Array, Array]:
            share = slice(index, None, count)
            reference = Reference(exact, weights, self.engine.space.real, Team(), effort, share)
            misfit = reference.misfit(other)
            return misfit.largest, reference.in_norm(misfit) if kind else misfit.largest

        effort = _EFFORTS[kind]
        ranks = self.engine.team.size
        count = ranks * (1 if exact.system.linear else -(-effort // ranks))
        return np.max(self.engine.team.map(part, range(count)), axis=0)

    def _reference(self, target: BandTarget) -> Reference:
        real, team = self.engine.space.real, self.engine.team
        return Reference(target.sampled, target.weights, real, team, target.effort, poll=self.poll)

    def leading_directions(self, target: BandTarget, size: int) -> Array:
        return search.reweighted(self._reference(target), size).projection.V

    def compress(self, target: BandTarget, share: float) -> tuple[Candidate, BandTarget]:
        team, model, tolerance = (
            self.engine.team,
            target.surrogate.model,
            self.plan.goal.tolerance or 0,
        )
        error = target.error.max() + target.noise
        # Where the surrogate is poor, an aim far below its error would only cost states.
        aim = max(_CAUTION * tolerance - error, _SURROGATE_SHARE * max(tolerance, min(error, 0.01)))
        own = target.poles[(target.poles.real > 0) & (abs(target.poles) <= self.plan.goal.band[1])]

        def unstable(rom: BilinearSystem) -> bool:
            """But for poles in the band that the surrogate has too."""
            verdict = verdict_on(rom)
            growing = verdict.poles[(verdict.poles.real > 0) & (verdict.stable is False)]
            return not (abs(growing[:, None] - own) <= _SAME_POLE * abs(own)).any(axis=1).all()

        keeps = target.surrogate.dissipative  # as does any one-sided projection
        two_sided = not keeps and team.first(
            lambda: not dissipative(model, delays=False) and not hysteretic(model)
        )
        sides = (
            (False, True)[: 1 + two_sided]
            if self.plan.goal.two_sided is None
            else (self.plan.goal.two_sided,)
        )
        candidate = search.smallest(
            self._reference(target),
            self.plan.goal.order_limit,
            share * aim * bool(tolerance),
            sides,
            lambda x: (
                not (keeps and x.projection.one_sided) and team.first(lambda: unstable(x.rom))
            ),
        )
        return candidate, target

    def judge(self, candidate: Candidate, target: BandTarget) -> tuple[Verdict, BandTarget]:
        """On a finer grid. The surrogate's own error and its rounding add to what that shows."""
        team, weights = self.engine.team, target.weights
        finer = target.sampled.on(grids.halved(target.sampled.points.omegas))
        found, in_norm = self._compare(
            finer, weights, Sampled(candidate.rom, finer.points, team), 1
        )
        found = np.maximum(found, in_norm * weights.mild)
        foreseen = bool(
            (found <= self.plan.tuning.loop.foreseen * candidate.errors + ROUNDING).all()
        )
        noise, values = map(
            np.array, (target.surrogate.sampling.noise, target.surrogate.sampling.values)
        )
        noise = (spectral_norms(noise) / spectral_norms(values).clip(TINY)).max()
        errors = found + target.error + target.noise
        in_norm = in_norm + target.error + min(target.noise, noise)
        named = dict(zip(("err_G1", "err_G2"), in_norm.tolist(), strict=False))
        named["err_channel"] = float(errors.max()) if self.plan.goal.tolerance else None
        caveats, idle = [], np.argwhere(weights.idle) + 1
        if len(idle) and self.plan.goal.tolerance:
            caveats.append(
                f"{len(idle)} channel(s) that are zero but for rounding, such as from input "
                f"{idle[0, 1]} to output {idle[0, 0]}; their errors are relative to the others"
            )
        verdict = Verdict(
            errors,
            named,
            foreseen,
            team.first(lambda: verdict_on(candidate.rom)),
            self.plan.goal.band,
            Remarks(caveats, floored=spans(finer.points.omegas, weights.first(finer, True)[1])),
        )
        return verdict, target if foreseen else target._replace(
            sampled=finer, effort=3 * target.effort
        )

    def confirm(
        self, candidate: Candidate, verdict: Verdict, target: BandTarget, enriched: object
    ) -> tuple[Verdict, BandTarget]:
        """An output that counts as zero has to be one. The last batch has tested the rest."""
        silent = target.weights.silent & bool(self.plan.goal.tolerance)
        reason = unproven_zeros(
            self.engine, silent, [x[:2] for x in target.surrogate.sampling.chains]
        )
        return replace(
            verdict,
            remarks=replace(verdict.remarks, obstacle=reason, warnings=[reason] * bool(reason)),
        ), target


def _distance(s: Array, other: complex) -> Array:
    """About what remains of an error at each s after interpolating at the ``other`` point."""
    return np.abs(s - other) / (np.abs(s) + abs(other))
