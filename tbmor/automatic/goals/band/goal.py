"""Sampling and judging for G1 and G2 over a band.

The search runs on the intermediate model as it was before the newest batch, and the result is
judged against the newer one: so at frequencies that its basis has not seen.
"""

from typing import Any

import numpy as np

from tbmor.analysis.channels import spans
from tbmor.analysis.poles import verdict_on
from tbmor.analysis.response import spectral_norms
from tbmor.automatic.goals.band.misfit import Reference
from tbmor.automatic.goals.band.target import BandTarget
from tbmor.automatic.goals.band.weights import Weights
from tbmor.automatic.goals.goal import BATCH, Evidence, Found, Goal
from tbmor.automatic.sampling import grids
from tbmor.automatic.sampling.sampled import Grid, Sampled
from tbmor.automatic.sampling.samples import Samples
from tbmor.engines.choice import diffusive
from tbmor.engines.engine import Engine
from tbmor.interpolation.chains import Chain, Walk
from tbmor.settings import Settings
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

# How many pairs of frequencies G2 is compared at, against the search's own number
_TESTING, _JUDGING, _CLOSER = 2.0, 10.0, 3.0


class BandGoal(Goal):
    optimism = 2.0  # errors are smooth between the points of a grid that resolves the response
    caution = 0.85

    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings, engine.system.m + engine.system.p)
        self._samples = Samples(
            engine, self.demand, bool(engine.iterative) and diffusive(engine.space)
        )
        self._unseen, self._norms = (
            np.zeros(0),
            [engine.space.operator(t).norm for t in engine.system.K],
        )

    def _start(self) -> None:
        self._add(grids.first_frequencies(self.band, BATCH, self.seed, self.real))

    def _add(self, omegas: Array) -> None:
        if len(omegas):
            self._samples.add(omegas, self.intermediate)
        self.factorisations = len(self._samples.omegas)
        if self.intermediate.size:
            with self.monitor.phase("intermediate model"):
                self._new = grids.resolve(
                    self.intermediate.model(), self.band, self.team, self.real
                )
                self._weights = self.team.first(lambda: Weights(self._new, self.tolerance))

    def _reference(self, sampled: Sampled, effort: float = 1.0) -> Reference:
        return Reference(sampled, self._weights, self.real, effort)

    def _at_samples(self, model: BilinearSystem) -> Array:
        """A small model's errors against the full model's own values. On one rank."""
        if self.engine.iterative:  # the intermediate model is far more exact than the solves are
            return np.zeros(1)
        errors = []
        for omegas, exact in self._samples.exact():
            new, sampled, each = (
                Sampled(self._new.system, Grid(omegas)),
                Sampled(model, Grid(omegas)),
                np.arange(len(omegas)),
            )
            gaps = [(sampled.G1 - exact[0]) / self._weights.first(new, resolved=False)[0]]
            for G2 in exact[1:]:
                scales = self._weights.second(new, each, G2)
                gaps.append(((sampled.G2(each, each) - G2) / scales).transpose(0, 2, 1, 3))
            errors.append([spectral_norms(gap).max() for gap in gaps])
        return np.max(errors, axis=0)

    def prepare(self) -> Array:
        with self.monitor.phase("intermediate model"):
            self._old, wanted = (
                self._new,
                self._plan(lambda: BandTarget(self._reference(self._new))),
            )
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
        def compare() -> tuple[Array, float]:
            reference = self._reference(self._new, _TESTING)
            return np.maximum(
                reference.misfit(old).largest, self._at_samples(old.system)
            ), self._noise(reference)

        with self.monitor.phase("intermediate model"):
            old = self._old.on(self._new.grid.omegas, self.team)
            self._doubt, self.noise = self.team.first(compare)
        return self._doubt

    def _noise(self, reference: Reference) -> float:
        """The error that rounding the entries of the full K(s) causes: ε ‖Z‖ ‖K‖ ‖X‖."""
        X, Z = (np.linalg.norm(x, axis=1) for x in (self._new.X, self._new.Z))
        K = np.abs(reference.grid.weights(self._new.system.K)) @ self._norms
        sizes = Z[:, :, None] * K[:, None, None] * X[:, None, :] / reference.scale1
        return float(np.finfo(float).eps * np.nanmax(sizes))

    def search(self, aim: float | None) -> Found:
        self._fine = grids.halved(np.union1d(self._fine, self._old.grid.omegas))
        judge = self._new.on(self._fine, self.team)

        def attempt() -> tuple[Found, Array, list[tuple[float, float]]]:
            best = self._search(BandTarget(self._reference(self._old, self._effort)), aim)
            reference = self._reference(judge, _JUDGING)
            misfit = reference.misfit(Sampled(best.rom, judge.grid))
            errors, in_norm = (
                np.maximum(misfit.largest, self._at_samples(best.rom)),
                reference.in_norm(misfit),
            )
            if self._weights.mild:
                errors = np.maximum(errors, in_norm)
            return Found.of(best, errors), in_norm, spans(judge.grid.omegas, reference.floored)

        found, self._in_norm, self._floored = self.team.first(attempt)
        return found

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
        used = np.setdiff1d(self._samples.omegas, self._unseen)
        chains = [Chain([s]) for s in self._samples.points(used)]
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
