"""The validation's own search for the worst input, on the full model. Collective."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.operators import Operators
from tbmor.analysis.integration.spread import CACHE_BYTES, operators_of, stepping_demand
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.gauge import Gauge
from tbmor.analysis.worst_case.relayed import searching_pair
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput
from tbmor.analysis.worst_case.search import Search
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.engines.engine import Engine
from tbmor.engines.workspace import Workspace
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

STARTS = 2  # the fewest of the ascent; on a large model each costs hundreds of factorisations


class Replay(NamedTuple):
    """A signal with the two models' mean outputs, by segment and output."""

    signal: WorstInput
    full: Array
    reduced: Array

    @property
    def gaps(self) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(abs(self.reduced - self.full), nan=np.inf, posinf=np.inf)


class Worst(NamedTuple):
    """The worst input that has been found, up to the time of its largest error."""

    replay: Replay
    scales: Array  # of the outputs' errors, at this signal's parameters
    full_scales: Array  # of the outputs, at the same parameters
    modelling: Array | float = 0.0  # each output's modelling error, which counts on top
    replayed: float | None = None  # the error under the reduction's own worst input
    searched: Sequence[WorstInput] = ()  # all the signals that the search has ended with

    @property
    def errors(self) -> Array:
        """By segment and output."""
        with np.errstate(all="ignore"):
            return (self.replay.gaps + self.modelling) / self.scales

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def segment(self) -> int:
        return int(np.argmax(self.errors.max(axis=1)))

    @property
    def output(self) -> int:
        return int(np.argmax(self.errors.max(axis=0)))

    @property
    def time(self) -> float:
        return float(self.replay.signal.schedule.edges[self.segment + 1])

    @property
    def table(self) -> Array:
        """Rows (t, u)."""
        schedule, u = self.replay.signal
        return schedule.table(u, self.segment)


def search_full_model(
    engine: Engine, rom: BilinearSystem, gauge: Gauge, schedule: Schedule, u: Array, sweeps: int
) -> Findings:
    """From the signals u, and with the loop open. The worst findings come first."""
    tuning = SearchTuning(fewest_starts=STARTS, sweeps=sweeps)
    with searching_pair(engine, rom, schedule, u) as pair:
        search = Search(pair, gauge, tuning)
        return search.worst_case(search.replay(u))


def replay_all(engine: Engine, rom: BilinearSystem, signals: list[WorstInput]) -> list[Replay]:
    """With the loop closed, if there is one."""

    @cache
    def full(space: Workspace) -> Operators:
        """In a closed loop no matrix comes twice, so none is worth keeping."""
        return operators_of(space, 0.0 if rom.laws.sources else CACHE_BYTES)

    def replay(space: Workspace, i: int) -> Replay:
        schedule, u = signals[i]
        models = Dynamics(full(space), schedule), Dynamics(Local(rom), schedule)
        if rom.laws.sources:
            return Replay(signals[i], *(model.respond_closed(u) for model in models))
        return Replay(signals[i], *(model.respond(u[None])[:, 0] for model in models))

    engine.release()
    replays = engine.deal(replay, stepping_demand(len(signals)), what="signals")
    engine.release()
    return replays
