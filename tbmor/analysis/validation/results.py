"""The errors of a model's results, under signals that both models have been run with. Collective.

The reduction bounds these errors through those of the outputs. Here the results themselves are
compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.rates.study import Rates
from tbmor.analysis.validation.replays import Replay
from tbmor.analysis.worst_case.closed_loop import steps_to_extremes
from tbmor.analysis.worst_case.responses import rows_of_inputs, rows_of_outputs
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput
from tbmor.analysis.worst_case.signals import parameter_groups, random_sets
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.result_errors import full_scales_of_results, gaps_of_results
from tbmor.systems.system import BilinearSystem

_SEED = 2**41
_SIGNALS = 16  # random ones on the reduced model, which only show how far the results can go
_SIGNALS_WITH_FEEDBACK = 2  # since each is then far dearer


class ResultErrors(NamedTuple):
    """The largest error of each result, where the full model defines it. The error of a result
    that is defined nowhere is infinite.

    Attributes:
        gaps: In the result's unit.
        relative: With its modelling error added, over its full scale.
        shares: The same over its scale.
        full_scales: In the result's unit; the largest for any value of the parameters.
        first_full_scales: Those for the parameters of the first signal.
        undefined: At how many of the ``instants`` the full model gives it no finite value.
    """

    gaps: Array
    relative: Array
    shares: Array
    full_scales: Array
    first_full_scales: Array
    undefined: Array
    instants: int


def errors_of_results(
    team: Team,
    rom: BilinearSystem,
    box: InputRange,
    rates: Rates,
    replays: Sequence[Replay],
    searched: Sequence[WorstInput],
    modelling: Array | float,
) -> ResultErrors:
    """Each value of the parameters among the ``replays`` has full scales of its own. They come
    from those, and from the reduced model under further signals, such as the ``searched`` ones.

    ``modelling`` is the full model's own error in each result.
    """
    signals = [replay.signal for replay in replays] + list(searched)
    parameters = np.array([signal.u.max(axis=0) for signal in signals])
    groups = parameter_groups(parameters[:, None], box)
    of_replays, of_searched = np.split(groups, [len(replays)])

    def of_group(k: int) -> ResultErrors:
        own = [replays[i] for i in np.flatnonzero(of_replays == k)]
        u = rows_of_inputs([replay.signal for replay in own])
        full = np.concatenate([replay.full for replay in own])
        reduced = np.concatenate([replay.reduced for replay in own])
        by_instant = gaps_of_results(rom, u, full, reduced)
        gaps = np.fmax.reduce(by_instant, initial=0.0)

        further = _signals_for_scales(
            rom, box, rates, searched[0].schedule, parameters[groups == k][0]
        )
        if not rom.laws.sources:
            further += [searched[i] for i in np.flatnonzero(of_searched == k)]
        y = rows_of_outputs(Local(rom), further)
        finite = np.isfinite(y).all(axis=1)
        with np.errstate(all="ignore"):
            all_u = np.r_[u, rows_of_inputs(further)[finite]]
            scales = full_scales_of_results(rom, all_u, np.r_[full, y[finite]])
            totals = gaps + modelling
            shares = totals / box.scales.of_results(scales)
            undefined = np.isnan(by_instant).sum(axis=0)
            return ResultErrors(gaps, totals / scales, shares, scales, scales, undefined, len(u))

    in_order = list(dict.fromkeys(of_replays.tolist()))
    return _joined(team.map(of_group, in_order))


def _joined(parts: Sequence[ResultErrors]) -> ResultErrors:
    undefined = np.sum([part.undefined for part in parts], axis=0)
    instants = sum(part.instants for part in parts)
    largest = np.max([[part.gaps, part.relative, part.shares] for part in parts], axis=0)
    gaps, relative, shares = np.where(undefined == instants, np.inf, largest)
    full_scales = np.max([part.full_scales for part in parts], axis=0)
    first = parts[0].full_scales
    return ResultErrors(gaps, relative, shares, full_scales, first, undefined, instants)


def _signals_for_scales(
    rom: BilinearSystem, box: InputRange, rates: Rates, schedule: Schedule, parameters: Array
) -> list[WorstInput]:
    """Steps towards the extremes, and random signals on the ``schedule``."""
    count = _SIGNALS_WITH_FEEDBACK if rom.laws.sources else _SIGNALS
    (drawn,) = random_sets(
        rom, box, schedule, parameters[None], count, np.random.default_rng(_SEED)
    )
    steps = steps_to_extremes(rom, box, rates, parameters)
    return steps + [WorstInput(schedule, u) for u in drawn]


def describe_undefined(rom: BilinearSystem, errors: ResultErrors) -> list[str]:
    """A warning for each result that could not be compared at some instants."""
    return [
        f"the result {name} is undefined on the full model at {count} of the {errors.instants} "
        "instants that were tried, and has not been compared there"
        for name, count in zip(rom.results, errors.undefined, strict=True)
        if count
    ]
