"""Sampling and judging for G1 and G2 over a band.

The search runs on the intermediate model as it was before the newest batch, and the result is
judged against the newer one: so at frequencies that its basis has not seen.
"""

from functools import partial
from typing import Any

import numpy as np

from tbmor.analysis.poles import stability
from tbmor.automatic.goals.band.misfit import Reference
from tbmor.automatic.goals.band.target import BandTarget
from tbmor.automatic.goals.goal import BATCH, Evidence, Found, Goal
from tbmor.automatic.sampling import grids
from tbmor.automatic.sampling.sampled import Sampled
from tbmor.automatic.sampling.samples import Samples
from tbmor.automatic.search import orders
from tbmor.engines.engine import Engine
from tbmor.engines.team import Team
from tbmor.interpolation.chains import Chain, Walk
from tbmor.settings import Settings
from tbmor.systems.matrices import Array

# How many pairs of frequencies G2 is compared at, against the search's own number
_TESTING, _JUDGING, _CLOSER = 2.0, 10.0, 3.0


class BandGoal(Goal):
    optimism = 2.0  # errors are smooth between the points of a grid that resolves the response
    caution = 0.85

    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings, engine.system.m + engine.system.p)
        self._samples = Samples(engine, self.demand)
        self._unseen = np.zeros(0)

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

    def prepare(self) -> Array:
        with self.monitor.phase("intermediate model"):
            self._old, wanted = self._new, self._plan(partial(BandTarget, self._new, self.real))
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
            old, team = self._old.on(self._new.grid.omegas, self.team), self.team
            doubt = team.first(
                lambda: Reference(self._new, self.real, _TESTING).misfit(old).largest
            )
            return team.broadcast(np.maximum(doubt, self._samples.largest_errors(old.system, team)))

    def search(self, aim: float | None) -> Found:
        self._fine = grids.halved(np.union1d(self._fine, self._old.grid.omegas))
        judge = self._new.on(self._fine, self.team)

        def attempt() -> Found:
            target = BandTarget(self._old, self.real, self._effort)
            best = orders.search(target, self.limit, aim)
            misfit = Reference(judge, self.real, _JUDGING).misfit(Sampled(best.rom, judge.grid))
            exact = self._samples.largest_errors(best.rom, Team())
            return Found.of(best, np.maximum(misfit.largest, exact))

        return self.team.first(attempt)

    def look_closer(self) -> None:
        self._old, self._effort = self._old.on(self._fine, self.team), _CLOSER * self._effort

    def name(self, errors: Array) -> dict[str, Any]:
        return {"err_G1": float(errors[0]), "err_G2": float(errors[1]) if len(errors) > 1 else None}

    def evidence(self, found: Found) -> Evidence:
        system = self.engine.system
        chains = [
            Chain([1j * omega]) for omega in self._samples.omegas if omega not in self._unseen
        ]
        walks = [
            Walk(chain, left, system.m, system.p) for left in (False, True) for chain in chains
        ]
        check, verdict = self.team.first(
            lambda: (self._samples.check(found.rom), stability(found.rom))
        )
        return Evidence(walks, check, verdict, self._unseen.tolist(), [])
