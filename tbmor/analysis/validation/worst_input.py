"""The validation's own search for the worst input. Collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.spread import CACHE_BYTES
from tbmor.analysis.validation.replays import Replay
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.findings import Findings
from tbmor.analysis.worst_case.gauge import Gauge
from tbmor.analysis.worst_case.pairs import small_pair
from tbmor.analysis.worst_case.relayed import searching_pair
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput
from tbmor.analysis.worst_case.search import Search
from tbmor.analysis.worst_case.tuning import SearchTuning
from tbmor.engines.engine import Engine
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

STARTS = 2  # the fewest of the ascent; on a large model each costs hundreds of factorisations


class Worst(NamedTuple):
    """The worst input that has been found, up to the time of its largest error."""

    replay: Replay
    scales: Array  # of the outputs' errors, at this signal's parameters
    full_scales: Array  # of the outputs, at the same parameters
    modelling: Array | float = 0.0  # each output's modelling error, which counts on top
    replayed: float | None = None  # the error under the reduction's own worst input
    searched: Sequence[WorstInput] = ()  # all the signals that the search has ended with
    stand_in: int | None = None  # the order of the stand-in, if the search has run on one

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


def search_stand_in(
    engine: Engine,
    stand_in: BilinearSystem,
    rom: BilinearSystem,
    gauge: Gauge,
    schedule: Schedule,
    u: Array,
) -> Findings:
    """:func:`search_full_model` on a small model, which affords more starts and more sweeps."""
    cache_bytes = min(CACHE_BYTES, engine.free_bytes() / 3)
    reference = Dynamics(Local(stand_in, cache_bytes), schedule)
    reduced = Dynamics(Local(rom, cache_bytes / 2), schedule)
    pair = small_pair(engine.team, reference, reduced, poll=lambda: engine.stop_if_asked(None))
    search = Search(pair, gauge, SearchTuning())
    return search.worst_case(search.replay(u), at_corners=True)
