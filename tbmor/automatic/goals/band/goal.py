"""Sampling and judging for G1 and G2 over a band.

The search runs on the intermediate model as it was before the newest batch, and the result is
judged against the newer one: so at frequencies that its basis has not seen.
"""

from typing import Any

import numpy as np

from tbmor.analysis.channels import spans
from tbmor.analysis.dissipativity import dissipative
from tbmor.analysis.poles import verdict_on
from tbmor.analysis.response import spectral_norms
from tbmor.automatic.goals.band.misfit import Reference
from tbmor.automatic.goals.band.target import BandTarget
from tbmor.automatic.goals.band.weights import Weights
from tbmor.automatic.goals.goal import Evidence, Found, Goal
from tbmor.automatic.sampling import grids
from tbmor.automatic.sampling.sampled import Grid, Sampled
from tbmor.automatic.sampling.samples import Samples
from tbmor.engines.choice import real_points
from tbmor.engines.engine import Engine
from tbmor.interpolation.chains import Chain, Walk
from tbmor.settings import Settings
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

# How many pairs of frequencies G2 is compared at, against the search's own number
_TESTING, _JUDGING, _CLOSER = 2, 10, 3.0
# An inexact solve gives a slightly different basis, but a faded channel is lost in its residual.
_SOLVED, _RESIDUALS = 3e-8, (1e-12, 1e-9)  # of the tolerance; and the bounds on that


class BandGoal(Goal):
    optimism = 2.0  # errors are smooth between the points of a grid that resolves the response
    caution = 0.85
    dealing = True

    def __init__(self, engine: Engine, settings: Settings) -> None:
        real = real_points(engine.space, bool(engine.iterative))
        ports = engine.system.m + engine.system.p
        super().__init__(engine, settings, (8 if real else 16) * ports)
        self._samples = Samples(engine, self.demand, real)
        self._unseen = np.zeros(0)
        self._norms = [engine.space.operator(t).norm for t in engine.system.K]

    def _residual(self) -> float:
        return float(np.clip(_SOLVED * (self.tolerance or 1), *_RESIDUALS))

    def _start(self) -> None:
        self._add(grids.first_frequencies(self.band, self.batch, self.seed, self.real))

    def _add(self, omegas: Array) -> None:
        if len(omegas):
            self._samples.add(omegas, self.intermediate)
        self.factorisations = len(self._samples.omegas)
        if self.intermediate.size:
            with self.monitor.phase("intermediate model"):
                model = self.intermediate.model()
                if self._samples.real_points:  # only a definite model is sure to have real poles
                    self._samples.real_points = self.team.first(lambda: dissipative(model))
                self._new = grids.resolve(
                    model, self.band, self.team, self.real, bool(self.tolerance)
                )
                self._weights = self.team.first(lambda: Weights(self._new, self.tolerance))

    def _target(self, sampled: Sampled, effort: float = 1.0) -> BandTarget:
        return BandTarget(Reference(sampled, self._weights, self.real, effort))

    def _compare(self, exact: Sampled, other: Sampled, effort: int) -> tuple[Array, Array]:
        """The largest scaled errors, and those in norm. The ranks share the pairs of G2 out, in
        parts of the search's size.
        """

        def part(index: int) -> tuple[Array, Array]:
            reference = Reference(exact, self._weights, self.real, effort, (index, count))
            misfit = reference.misfit(other)
            return misfit.largest, reference.in_norm(misfit)

        count = 1 if exact.system.linear else effort
        scaled, in_norm = np.max(self.team.map(part, range(count)), axis=0)
        return np.maximum(scaled, self.team.first(lambda: self._at_samples(other.system))), in_norm

    def _at_samples(self, model: BilinearSystem) -> Array:
        """A small model's errors against the full model's own values. On one rank."""
        if self.engine.iterative:  # the intermediate model is far more exact than such solves
            return np.zeros(1)
        errors = []
        for omegas, exact in self._samples.exact():
            new = Sampled(self._new.system, Grid(omegas))
            sampled = Sampled(model, Grid(omegas))
            each = np.arange(len(omegas))
            gaps = [(sampled.G1 - exact[0]) / self._weights.first(new, resolved=False)[0]]
            for G2 in exact[1:]:
                scales = self._weights.second(new, each, each, G2)
                gaps.append(((sampled.G2(each, each) - G2) / scales).transpose(0, 2, 1, 3))
            errors.append([spectral_norms(gap).max() for gap in gaps])
        return np.max(errors or [[0.0]], axis=0)

    def prepare(self) -> Array:
        with self.monitor.phase("intermediate model"):
            self._old = self._new
            wanted = self._plan(lambda: self._target(self._new))
            if self.intermediate.size < self._new.system.n:
                self._old = Sampled(self.intermediate.model(), self._new.grid, self.team)
        return wanted

    def sample(self) -> bool:
        used, sketched = self._samples.omegas, self.intermediate.model(sketched=True)
        count = self._batch_size(len(used))
        self._unseen = np.array(
            self._settled(
                f"batch-{len(used)}",
                lambda: grids.next_frequencies(sketched, self._old, used, count).tolist(),
            )
        )
        self._add(self._unseen)
        self._fine, self._effort = self._new.grid.omegas, 1.0
        return bool(len(self._unseen))

    def test(self) -> Array:
        with self.monitor.phase("intermediate model"):
            old = self._old.on(self._new.grid.omegas, self.team)
            self._doubt, _ = self._compare(self._new, old, _TESTING)
            self.noise = self.team.first(self._noise)
        return self._doubt

    def _noise(self) -> float:
        """The error that rounding the entries of the full K(s) causes: ε ‖Z‖ ‖K‖ ‖X‖."""
        new = self._new
        X, Z = (np.linalg.norm(x, axis=1) for x in (new.X, new.Z))
        K = np.abs(new.grid.weights(new.system.K)) @ self._norms
        sizes = Z[:, :, None] * K[:, None, None] * X[:, None, :] / self._weights.first(new, True)[0]
        return float(np.finfo(float).eps * np.nanmax(sizes))

    def search(self, aim: float | None) -> Found:
        if self.cramped:  # the older model has lost too much to be searched
            self._old = self._new.on(self._old.grid.omegas, self.team)
        self._fine = grids.halved(np.union1d(self._fine, self._old.grid.omegas))
        judge = self._new.on(self._fine, self.team)
        found = self._search(lambda: self._target(self._old, self._effort), aim)
        result = Sampled(found.rom, judge.grid, self.team)
        errors, self._in_norm = self._compare(judge, result, _JUDGING)
        self._floored = spans(judge.grid.omegas, self._weights.first(judge, True)[1])
        return found._replace(errors=np.maximum(errors, self._in_norm * self._weights.mild))

    def look_closer(self) -> None:
        self._old, self._effort = self._old.on(self._fine, self.team), _CLOSER * self._effort

    def name(self, errors: Array) -> dict[str, Any]:
        G1, G2 = [*(self._in_norm + self._doubt).tolist(), None][:2]
        return {
            "err_G1": G1,
            "err_G2": G2,
            "err_channel": float(errors.max()) if self.tolerance else None,
        }

    def evidence(self, found: Found) -> Evidence:
        system = self.engine.system
        omegas, points = self._samples.omegas, self._samples.points
        chains = [Chain([points[i]]) for i in np.argsort(omegas) if omegas[i] not in self._unseen]
        walks = [
            Walk(chain, left, system.m, system.p) for left in (False, True) for chain in chains
        ]
        check, verdict = self.team.first(
            lambda: (self._samples.check(found.rom), verdict_on(found.rom))
        )
        caveats = []
        if len(idle := np.argwhere(self._weights.idle) + 1) and self.tolerance:
            caveats.append(
                f"{len(idle)} channel(s) that are zero but for rounding, such as from input "
                f"{idle[0, 1]} to output {idle[0, 0]}; their errors are relative to the others"
            )
        return Evidence(walks, check, verdict, self._unseen.tolist(), caveats, self._floored)
