"""The errors of a model's results, under signals that both models have been run with. Collective.

The reduction bounds these errors through those of the outputs. Here the results themselves are
compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.validation.worst_input import Replay
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.analysis.worst_case.signals import parameter_groups, random_sets
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.result_errors import full_scales_of_results, values_of_results
from tbmor.systems.system import BilinearSystem

_SEED = 2**41
_SIGNALS = 16  # random ones on the reduced model, which only show how far the results can go
_SIGNALS_WITH_FEEDBACK = 2  # since each is then far dearer


class ResultErrors(NamedTuple):
    """The largest error of each result: in its unit, over its full scale, and over its scale."""

    gaps: Array
    relative: Array
    shares: Array


def errors_of_results(
    team: Team, rom: BilinearSystem, box: InputRange, replays: Sequence[Replay], schedule: Schedule
) -> ResultErrors:
    """Each value of the parameters among the ``replays`` has full scales of its own, from those
    and from random signals on the ``schedule``.
    """
    parameters = np.array([replay.signal.u.max(axis=0) for replay in replays])
    groups = parameter_groups(parameters[:, None], box)

    def of_group(k: int) -> Array:
        own = [replays[i] for i in np.flatnonzero(groups == k)]
        u = np.concatenate([replay.signal.u for replay in own])
        full = np.concatenate([replay.full for replay in own])
        reduced = np.concatenate([replay.reduced for replay in own])
        with np.errstate(all="ignore"):
            exact = values_of_results(rom, u, full)
            gaps = np.abs(values_of_results(rom, u, reduced) - exact)
            gaps = np.where(np.isfinite(exact), np.nan_to_num(gaps, nan=np.inf), 0).max(axis=0)
            random_u, random_y = _random(rom, box, schedule, parameters[groups == k][:1])
            scales = full_scales_of_results(rom, np.r_[u, random_u], np.r_[full, random_y])
            return np.array([gaps, gaps / scales, gaps / box.scales.of_results(scales)])

    return ResultErrors(*np.max(team.map(of_group, np.unique(groups).tolist()), axis=0))


def _random(
    rom: BilinearSystem, box: InputRange, schedule: Schedule, parameters: Array
) -> tuple[Array, Array]:
    """Rows of channels, and of the reduced model's outputs."""
    count = _SIGNALS_WITH_FEEDBACK if rom.laws.sources else _SIGNALS
    (u,) = random_sets(rom, box, schedule, parameters, count, np.random.default_rng(_SEED))
    dynamics = Dynamics(Local(rom), schedule)
    if rom.laws.sources:
        y = np.concatenate([dynamics.respond_closed(signal) for signal in u])
    else:
        y = np.concatenate(dynamics.respond(u).swapaxes(0, 1))
    finite = np.isfinite(y).all(axis=1)
    return np.concatenate(u)[finite], y[finite]
