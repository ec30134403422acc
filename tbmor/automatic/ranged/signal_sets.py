"""Signals with the surrogate's responses to them, which other models can be compared with."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.operators import Rows
from tbmor.analysis.worst_case.dynamics import Objectives
from tbmor.analysis.worst_case.gauge import NOISE, Gauge, extents
from tbmor.analysis.worst_case.mapped import dynamics_of
from tbmor.analysis.worst_case.schedule import Schedule
from tbmor.analysis.worst_case.signals import largest_in_group, parameter_groups
from tbmor.automatic.measure import HOPELESS
from tbmor.engines.team import Team
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.system import BilinearSystem

_OVERFLOW = 1e75  # a larger state is of no use, and its square may not be finite


class Snapshots(NamedTuple):
    """States and adjoint states, by instant, signal and state.

    The states are scaled to a size of about one, so that every value of the parameters counts
    alike. The adjoint states are scaled to match, and give errors as shares of their scales.
    """

    states: Array
    adjoints: Array
    rates: Array  # that each instant's adjoint states belong to

    def thinned(self, stride: int) -> "Snapshots":
        """Those of every so many instants, which then stand for all."""
        kept = slice(None, None, -stride)
        weight = np.sqrt(stride)
        return Snapshots(weight * self.states[kept], weight * self.adjoints[kept], self.rates[kept])


class SignalSet(NamedTuple):
    schedule: Schedule
    u: Array  # by signal, segment and channel
    y: Array  # the surrogate's outputs, by segment, signal and output
    scales: Array  # of the errors, by signal and output
    sizes: Array  # of each signal's states
    snapshots: Snapshots

    @staticmethod
    def joined(parts: Sequence["SignalSet"]) -> "SignalSet":
        """Sets on one schedule."""
        snapshots = Snapshots(
            states=np.concatenate([part.snapshots.states for part in parts], axis=1),
            adjoints=np.concatenate([part.snapshots.adjoints for part in parts], axis=1),
            rates=parts[0].snapshots.rates,
        )
        return SignalSet(
            schedule=parts[0].schedule,
            u=np.concatenate([part.u for part in parts]),
            y=np.concatenate([part.y for part in parts], axis=1),
            scales=np.concatenate([part.scales for part in parts]),
            sizes=np.concatenate([part.sizes for part in parts]),
            snapshots=snapshots,
        )

    def error_of(self, model: Local, team: Team, outputs: Rows) -> float:
        """Another model's largest error in these outputs, over its scale. Collective."""
        dynamics = dynamics_of(model, self.schedule)

        def error(rows: Array) -> float:
            with np.errstate(all="ignore"):
                errors = abs(dynamics.respond(self.u[rows]) - self.y[:, rows]) / self.scales[rows]
            return float(np.nan_to_num(errors[..., outputs], nan=HOPELESS).max())

        return min(max(team.map(error, rows_by_rank(len(self.u), team))), HOPELESS)


def rows_by_rank(signals: int, team: Team) -> list[Array]:
    """So many signals in runs of neighbours, with one run for each rank."""
    return np.array_split(np.arange(signals), min(team.size, signals))


def run_signals(
    model: Local,
    gauge: Gauge,
    schedule: Schedule,
    u: Array,
    objectives: Objectives,
    scales: Array | None = None,
) -> SignalSet:
    """Simulate the surrogate, and its adjoint.

    Args:
        model: The surrogate.
        gauge: For the scales. Its noise is found here.
        schedule: Of the signals.
        u: The signals.
        objectives: Whose adjoint states are kept. Their weights count for outputs of scale one.
        scales: Of the errors, by signal and output. By default the signals together show them.
    """
    dynamics = dynamics_of(model, schedule)
    with np.errstate(all="ignore"):
        outputs, states = dynamics.trace(u)
        states = finite(states)
        sizes = np.linalg.norm(states, axis=2).max(axis=0)[:, None] + TINY
        if scales is None:
            sizes = largest_in_group(sizes, parameter_groups(u, gauge.box))
            reached = extents(outputs, dynamics.initial_outputs(u))
            noisy = gauge._replace(noise=noise_of(model.system) * sizes)
            scales = noisy.scales(noisy.sizes(u, reached))
        scaled = objectives._replace(weights=objectives.weights * sizes / scales)
        adjoints = finite(dynamics.adjoint_states(u, scaled))
    # The last segment of a stretch stands for all of it.
    weights = np.sqrt(np.diff(schedule.lasts, prepend=-1))[:, None, None]
    snapshots = Snapshots(
        states=states * (weights / sizes),
        adjoints=adjoints.conj() * weights,
        rates=1 / schedule.lengths[schedule.lasts],
    )
    return SignalSet(schedule, u, outputs, scales, sizes[:, 0], snapshots)


def random_objectives(
    signals: int, p: int, schedule: Schedule, generator: np.random.Generator
) -> Objectives:
    """A random sum of all outputs at the end, for each signal."""
    return Objectives(generator.standard_normal((signals, p)), np.full(signals, len(schedule) - 1))


def noise_of(system: BilinearSystem) -> Array:
    """For states of size one, the level below which each output is mostly their rounding."""
    rows = [np.linalg.norm(t.matrix, axis=1) for t in system.C]
    return NOISE * np.max(rows, axis=0) + TINY


def finite(x: Array) -> Array:
    """The states of an unstable model may overflow, and the rest still tell where to sample."""
    return np.where(np.abs(x) < _OVERFLOW, x, 0)
