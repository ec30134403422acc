"""One sweep of Krotov's method towards the input that maximises an output of a sum of models.

The objective is linear in the states, and the equations are affine in u. So with the adjoint μ of
the old input and the states x of the new one, it changes by exactly Σ (new − old) · μᵀ(B + N x).
The factor μᵀ(B_j + N_j x) is the *gain* of the channel j in a segment. A sweep moves each input to
the end of its range that its gain points to, so the objective cannot fall. An input that acts
through a law takes the best of some levels.

The gains of inputs that act through B alone do not depend on x. For them, one sweep gives the
maximum: the 1-norm of their gains.

V. F. Krotov, Global Methods in Optimal Control Theory, Marcel Dekker, 1996.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.moment import Moment
from tbmor.analysis.integration.operators import ALL, Rows
from tbmor.analysis.worst_case.crossings import Crossed
from tbmor.analysis.worst_case.dynamics import Dynamics, Objectives
from tbmor.analysis.worst_case.mapped import AnyDynamics
from tbmor.systems.admissible import bilinear_inputs, search_levels
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_CLEARLY = 1 + 1e-6  # in a symmetric range both directions do alike, and rounding must not choose


class Trials(NamedTuple):
    """Signals u, each with the objective Re(phase · y[output]) over the segment ``end``."""

    u: Array
    output: Array
    phase: Array
    end: Array

    def rows(self, which: Rows) -> "Trials":
        return Trials(*(column[which] for column in self))

    def objectives(self, p: int, sign: int = 1) -> Objectives:
        return Objectives(sign * self.phase[:, None] * np.eye(p)[self.output], self.end)

    def objectives_of(self, models: Sequence[AnyDynamics]) -> list[Objectives]:
        """For the first model's output, less the second's if there is one."""
        signs = zip(models, (1, -1), strict=False)
        return [self.objectives(model.system.p, sign) for model, sign in signs]

    def both_ways(self) -> "Trials":
        """These trials, and then the same with the opposite objectives."""
        return Trials.joined([self, self._replace(phase=-self.phase)])

    @staticmethod
    def joined(parts: Sequence["Trials"]) -> "Trials":
        return Trials(*map(np.concatenate, zip(*parts, strict=True)))


class Swept(NamedTuple):
    u: Array  # the new signals
    outputs: list[Array]  # of each model, by segment, signal and output


class Moves:
    """The values that the inputs of a range can move to.

    Attributes:
        linear: Marks the inputs that switch and act through B alone.
        bilinear: Marks those that switch and act through N.
    """

    def __init__(self, system: BilinearSystem, box: InputRange) -> None:
        self.box = box
        laws = system.laws
        switching = box.varying & ~box.is_parameter
        self.linear = switching & ~bilinear_inputs(system)
        self.bilinear = switching & bilinear_inputs(system)
        self._in_laws = np.zeros(system.m, bool)
        self._levels: dict[int, Array] = {}
        if laws:
            self._in_laws = laws.acting_on(laws.computed) & ~laws.computed
            ends = {j: np.array([box.low[j], box.high[j]]) for j in np.flatnonzero(self._in_laws)}
            self._levels = ends | search_levels(system, box)
        self._driven = {j: laws.driven_by(j) for j in self._levels}

    def best(self, gains: Array, old: Array, among: Array) -> tuple[Array, Array]:
        """The channels with the largest gainsᵀ · u, and what each input's move adds to that.

        Args:
            gains: With the channels on the last axis.
            old: The channels now, with their laws computed.
            among: Marks the inputs that may move. Those in laws move one after another.
        """
        ends = np.where(gains > 0, self.box.high, self.box.low)
        u = np.where(among & ~self._in_laws & (gains != 0), ends, old)
        rises = gains * (u - old)
        for j, levels in self._levels.items():
            if not among[..., j].any():
                continue
            channels, laws = self._driven[j]
            now = u[..., channels]
            tried = np.array([now] * (1 + len(levels)))  # the first keeps its value, and wins a tie
            tried[1:, ..., 0] = levels.reshape(-1, *[1] * (u.ndim - 1))
            tried = laws.complete(tried)
            own_rises = ((tried - now) * gains[..., channels]).sum(axis=-1) * among[..., j]
            chosen = own_rises.argmax(axis=0)[None, ..., None]
            u[..., channels] = np.take_along_axis(tried, chosen, 0)[0]
            rises[..., j] = own_rises.max(axis=0)
        return u, rises


def linear_sweep(models: Sequence[AnyDynamics], moves: Moves, trials: Trials) -> Swept:
    """Set the inputs that act through B alone to their best values.

    The objective is the first model's output, less the second's if there is one. Trials whose
    bilinear inputs are the same share all their factors, and are solved as one block.
    """
    u = with_best_linear_inputs(models[0].system, moves, trials.u, _direct_gains(models, trials))
    return Swept(u, [model.respond(u) for model in models])


def linear_sweep_either_way(models: Sequence[AnyDynamics], moves: Moves, trials: Trials) -> Swept:
    """:func:`linear_sweep` for the objective or for its opposite, whichever can be made larger.

    The models must start at zero. The objective is then Σ gainsᵀ · u, so one adjoint sweep tells
    how far it can go in both directions.
    """
    system = models[0].system
    gains = _direct_gains(models, trials)
    upwards = with_best_linear_inputs(system, moves, trials.u, gains)
    downwards = with_best_linear_inputs(system, moves, trials.u, -gains)
    rise = (gains * upwards).sum(axis=(1, 2))
    fall = -(gains * downwards).sum(axis=(1, 2))
    falls_further = fall > _CLEARLY * rise
    u = np.where(falls_further[:, None, None], downwards, upwards)
    return Swept(u, [model.respond(u) for model in models])


def _direct_gains(models: Sequence[AnyDynamics], trials: Trials) -> Array:
    gains = np.zeros(trials.u.shape)
    for model, objectives in zip(models, trials.objectives_of(models), strict=True):
        gains += model.direct_gains(trials.u, objectives)
    return models[0].team.broadcast(gains)


def full_sweep(models: Sequence[Dynamics], moves: Moves, trials: Trials) -> Swept:
    """:func:`linear_sweep`, and then the bilinear inputs, segment by segment from the start."""
    direct_gains = np.zeros(trials.u.shape)
    adjoints: list[dict[int, Array]] = []
    for model, objectives in zip(models, trials.objectives_of(models), strict=True):
        adjoints.append(dict(model.adjoints(trials.u, objectives)))
        for i, mu in adjoints[-1].items():
            model.add_direct_gains(direct_gains, i, mu, objectives)
    direct_gains = models[0].team.broadcast(direct_gains)
    u = with_best_linear_inputs(models[0].system, moves, trials.u, direct_gains)

    moments = [model.start(len(u)) for model in models]
    outputs: list[list[Array]] = [[] for _ in models]
    for i in range(u.shape[1]):
        mus = [own.pop(i) for own in adjoints]
        crossed = _Segment(models, i, moments, mus, direct_gains[:, i]).improve(moves, u)
        moments = [each.moment for each in crossed]
        for model, own, each in zip(models, outputs, crossed, strict=True):
            own.append(model.outputs(i, each, u))
    return Swept(u, [np.array(own) for own in outputs])


def with_best_linear_inputs(system: BilinearSystem, moves: Moves, u: Array, gains: Array) -> Array:
    """Of inputs that are judged separately, only the one that is on in a signal moves."""
    on = u.any(axis=1, keepdims=True) | ~moves.box.naming
    return moves.best(gains, system.laws.complete(u), moves.linear & on)[0]


class _Segment:
    """The choice of the bilinear inputs in the segment i, for models at these moments."""

    def __init__(
        self,
        models: Sequence[Dynamics],
        i: int,
        moments: list[Moment],
        mus: list[Array],
        direct_gains: Array,
    ) -> None:
        self._models = models
        self._i = i
        self._moments = moments
        self._direct_gains = direct_gains
        self._bilinear_gains = [x.bilinear_gains(i, mu) for x, mu in zip(models, mus, strict=True)]

    def improve(self, moves: Moves, u: Array) -> list[Crossed]:
        """Move the inputs in u where that raises the objective, and cross with the result.

        The gains change with the move, since the states do. So a move is tried, and kept only if
        the new gains bear it out: first that of all inputs, and else that of the most telling one.
        """
        old = u[:, self._i].copy()
        crossed, gains = self._cross(u, ALL)
        new, rises = moves.best(gains, old, moves.bilinear)
        moving = (new != old) & moves.bilinear
        most_telling = np.arange(u.shape[2]) == rises.argmax(axis=1)[:, None]

        rows = np.flatnonzero(moving.any(axis=1))
        crossed, rows = self._try(u, rows, np.where(moving, new, old), crossed)
        rows = rows[moving[rows].sum(axis=1) > 1]
        crossed, _ = self._try(u, rows, np.where(most_telling, new, old), crossed)
        return crossed

    def _try(
        self, u: Array, rows: Array, new: Array, crossed: list[Crossed]
    ) -> tuple[list[Crossed], Array]:
        """Give these signals their ``new`` inputs if they gain. Also returns those that do not."""
        if not len(rows):
            return crossed, rows
        i = self._i
        old = u[rows, i]
        u[rows, i] = self._models[0].system.laws.complete(new[rows])
        tried, gains = self._cross(u, rows)
        better = (gains * (u[rows, i] - old)).sum(axis=1) > 0
        u[rows[~better], i] = old[~better]
        if better.any():
            pairs = zip(crossed, tried, strict=True)
            crossed = [own.with_rows(rows[better], other, better) for own, other in pairs]
        return crossed, rows[~better]

    def _cross(self, u: Array, rows: Rows) -> tuple[list[Crossed], Array]:
        """With these signals; and the gains along the way."""
        crossed = []
        gains = self._direct_gains[rows]
        for model, moment, bilinear_gains in zip(
            self._models, self._moments, self._bilinear_gains, strict=True
        ):
            crossed.append(model.cross(self._i, moment.rows(rows), u, rows))
            gains = gains + bilinear_gains(crossed[-1].stages, rows)
        return crossed, self._models[0].team.broadcast(gains)  # rounding must not part the ranks
