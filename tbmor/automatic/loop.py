"""The automatic method's loop. docs/automatic.md describes it.

Large solves, in batches, grow an intermediate model. Each batch also tests the intermediate model
as it was before. Once that passes, the search projects it down on small matrices, and the result
is judged against the newer one: so at frequencies that its basis has not seen.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tbmor.automatic.sampling import grids
from tbmor.automatic.sampling.intermediate import Intermediate
from tbmor.automatic.sampling.sampled import Sampled
from tbmor.automatic.sampling.samples import Samples
from tbmor.automatic.search import orders
from tbmor.automatic.search.target import Target
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.team import Team
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError
from tbmor.interpolation.chains import Chain, Walk
from tbmor.interpolation.conditions import Check
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

# Batches do not depend on the number of ranks, so neither does the result.
BATCH = 6
LARGEST_ORDER = 600  # without --order
MOST_FACTORISATIONS = 600
_KEPT = 3  # the intermediate basis is compressed to this multiple of the final one
_CHECK_EFFORT = 10.0
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Estimate:
    """The largest relative errors over the band. ``reached`` is None without a tolerance."""

    err_G1: float
    err_G2: float | None
    tolerance: float | None
    reached: bool | None
    reason: str  # why the loop ended
    unseen_frequencies: list[float]
    history: list[dict[str, Any]]


class Outcome(NamedTuple):
    rom: BilinearSystem
    V: Array
    W: Array
    walks: list[Walk]
    check: Check
    estimate: Estimate


class _Found(NamedTuple):
    """A search's result, in the coordinates of the intermediate basis."""

    rom: BilinearSystem
    V: Array
    W: Array | None
    believed: Array  # its errors against the model that it was searched on
    errors: Array  # against the newer intermediate model and the exact samples

    def agrees(self, doubt: Array | float) -> bool:
        """Whether the search saw the errors that matter, but for the older model's ``doubt``."""
        return bool((self.errors <= 2 * self.believed + 2 * doubt + _ROUNDING).all())


def demand_of(space: Workspace, order: int | None) -> Demand:
    system = space.system
    each = 16 * (system.m + system.p)
    kept = min(_KEPT * (order or 100), system.n) * (8 if space.real else 16)
    return Demand(BATCH, each, kept + BATCH * each)


def reduce_automatically(
    engine: Engine,
    band: tuple[float, float],
    *,
    tolerance: float | None,
    order: int | None,
    seed: int,
) -> Outcome:
    """The smallest model found within ``tolerance``, of at most ``order``; or the best of that
    order, if there is no tolerance or it is out of reach. Collective.
    """
    return _Loop(engine, band, tolerance, order).run(seed)


class _Loop:
    def __init__(
        self, engine: Engine, band: tuple[float, float], tolerance: float | None, order: int | None
    ) -> None:
        self.engine, self.team, self.monitor = engine, engine.team, engine.monitor
        self.band, self.tolerance, self.order = band, tolerance, order
        self.real, self.limit = engine.space.real, order or LARGEST_ORDER
        demand = demand_of(engine.space, order)
        engine.prepare(demand)
        self.samples = Samples(engine, demand)
        self.intermediate = Intermediate(
            engine.space, demand.kept_bytes // (8 if self.real else 16)
        )
        self.history: list[dict[str, Any]] = []

    def run(self, seed: int) -> Outcome:
        self.samples.add(
            grids.first_frequencies(self.band, BATCH, seed, self.real), self.intermediate
        )
        if not self.intermediate.size:
            raise InputError("B and C are zero, so there is nothing to reduce")
        new, demanded = self._sampled(), 1.0
        while True:
            old, wanted = self._prepare(new)
            unseen = self._next_frequencies(old)
            if len(unseen):
                self.samples.add(unseen, self.intermediate)
            new = self._sampled()
            doubt = self._test(old, new)
            stuck = self._stuck(len(unseen))
            if not stuck and (doubt > demanded * wanted).any():
                continue
            with self.monitor.phase("search"):
                found = self._search(old, new, doubt)
            errors = found.errors + doubt
            self.history[-1] |= {"order": found.rom.n} | _by_level(errors)
            reached = None if self.tolerance is None else bool(errors.max() <= self.tolerance)
            full_size = found.rom.n >= self.limit and found.agrees(0)
            if reached or stuck or full_size:
                break
            demanded /= 3
        reason = (
            "the tolerance" if reached else f"the order limit, {self.limit}" if full_size else stuck
        )
        estimate = Estimate(
            **_by_level(errors),
            tolerance=self.tolerance,
            reached=reached,
            reason=reason,
            unseen_frequencies=unseen.tolist(),
            history=self.history,
        )
        return self._finish(found, estimate)

    def _sampled(self) -> Sampled:
        with self.monitor.phase("intermediate model"):
            return grids.resolve(self.intermediate.model(), self.band, self.team, self.real)

    def _prepare(self, sampled: Sampled) -> tuple[Sampled, Array]:
        """Compress the intermediate model if it is large, and find how accurate it has to be."""
        size, n = self.intermediate.size, self.engine.system.n
        small = size <= np.clip(2e7 / n, 100, 800)  # so that its memory does not matter

        def plan() -> tuple[int, Array]:
            target, order = Target(sampled, self.real), self.limit
            wanted = np.array([0.25 * (self.tolerance or 0) + _ROUNDING])
            if self.limit < size:
                wanted = np.maximum(
                    wanted, 0.3 * orders.quick_errors(target, self.limit).clip(max=1)
                )
            if self.tolerance and not small:
                order = min(order, orders.quick_order(target, self.tolerance))
            return size if small else max(_KEPT * order, 100), wanted

        with self.monitor.phase("intermediate model"):
            kept, wanted = self.team.first(plan)
            if kept >= size:
                return sampled, wanted
            self.intermediate.compress(kept)
            return Sampled(self.intermediate.model(), sampled.grid, self.team), wanted

    def _next_frequencies(self, sampled: Sampled) -> Array:
        used = self.samples.omegas
        count = BATCH * max(1, len(used) // (4 * BATCH))
        sketched = self.intermediate.model(sketched=True)
        choice = self.team.first(
            lambda: grids.next_frequencies(sketched, sampled, used, count).tolist()
        )
        if self.engine.store:  # so that rounding on other ranks cannot lead a resumed run elsewhere
            choice = self.engine.store.settle(f"batch-{len(used)}", self.team, choice)
        return np.array(choice)

    def _test(self, old: Sampled, new: Sampled) -> Array:
        """The errors of the older intermediate model, for each level."""
        with self.monitor.phase("intermediate model"):
            old = old.on(new.grid.omegas, self.team)
            doubt = self.team.first(lambda: Target(new, self.real, 2.0).misfit(old).largest)
            doubt = self.team.broadcast(
                np.maximum(doubt, self.samples.largest_errors(old.system, self.team))
            )
        self.history.append(
            {
                "factorisations": len(self.samples.omegas),
                "intermediate_order": old.system.n,
                "intermediate_error": float(doubt.max()),
            }
        )
        self.monitor.note(
            f"after {len(self.samples.omegas)} factorisations: the intermediate model of order "
            f"{old.system.n} is off by {doubt.max():.1e} at unseen frequencies"
        )
        return doubt

    def _stuck(self, sampled: int) -> str:
        """Why more solves would not help, if they would not."""
        errors = [entry["intermediate_error"] for entry in self.history]
        sizes = [entry["intermediate_order"] for entry in self.history]
        if errors[-1] <= _ROUNDING or not sampled:
            return "rounding"
        if len(self.samples.omegas) >= MOST_FACTORISATIONS:
            return f"the limit of {MOST_FACTORISATIONS} factorisations"
        patience = 2 if errors[-1] < 1e-7 else 3
        if len(errors) > patience and min(errors[-patience:]) > 0.5 * min(errors[:-patience]):
            if errors[-1] < 1e-7:
                return "rounding"
            if sizes[-1] <= 1.1 * sizes[-1 - patience]:
                return "stagnation"
        return ""

    def _search(self, old: Sampled, new: Sampled, doubt: Array) -> _Found:
        """Search on the older model, judge by the newer on a finer grid, and refine if need be."""
        team, aim = self.team, None
        if self.tolerance:
            aim = max(
                0.85 * self.tolerance - 1.5 * doubt.max(), 0.3 * self.tolerance, doubt.max() / 3
            )
        self.monitor.note("searching for the reduced model")
        fine, effort = new.grid.omegas, 1.0
        for _ in range(3):
            fine = grids.halved(np.union1d(fine, old.grid.omegas))
            found = team.first(partial(self._attempt, old, new.on(fine, team), aim, effort))
            if self.tolerance and (found.errors + doubt).max() <= self.tolerance:
                break
            if not found.agrees(doubt):
                old, effort = old.on(fine, team), 3 * effort
            elif aim and found.believed.max() <= aim and doubt.max() < 0.5 * aim:
                aim *= 0.6
            else:
                break
            self.engine.stop_if_asked(None)
        return found

    def _attempt(self, old: Sampled, judge: Sampled, aim: float | None, effort: float) -> _Found:
        best = orders.search(Target(old, self.real, effort), self.limit, aim)
        rom = best.sampled.system
        misfit = Target(judge, self.real, _CHECK_EFFORT).misfit(Sampled(rom, judge.grid))
        errors = np.maximum(misfit.largest, self.samples.largest_errors(rom, Team()))
        return _Found(
            rom, best.V, None if best.W is best.V else best.W, best.misfit.largest, errors
        )

    def _finish(self, found: _Found, estimate: Estimate) -> Outcome:
        system, monitor = self.engine.system, self.monitor
        self.engine.release()
        with monitor.phase("bases"):
            W = None if found.W is None else self.intermediate.U[:, : len(found.W)] @ found.W
            V = np.array(self.intermediate.combine(found.V), order="F")
        if estimate.reached is False:
            worst = max(estimate.err_G1, estimate.err_G2 or 0)
            monitor.warn(
                f"the tolerance {self.tolerance:g} is out of reach because of {estimate.reason}; "
                f"the best model found has order {found.rom.n} and an error of about {worst:.1e}"
            )
        elif not self.tolerance and found.rom.n < self.limit:
            monitor.warn(
                f"the order is {found.rom.n}, not {self.limit}: the solves found no more directions"
            )
        chains = [
            Chain([1j * omega])
            for omega in self.samples.omegas
            if omega not in estimate.unseen_frequencies
        ]
        walks = [
            Walk(chain, left, system.m, system.p) for left in (False, True) for chain in chains
        ]
        check = self.team.first(lambda: self.samples.check(found.rom))
        return Outcome(found.rom, V, V if W is None else W, walks, check, estimate)


def _by_level(errors: Array) -> dict[str, Any]:
    return {"err_G1": float(errors[0]), "err_G2": float(errors[1]) if len(errors) > 1 else None}
