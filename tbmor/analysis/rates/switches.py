"""The rate above which an instant switch leaves nothing that matters. Collective.

For a real σ, the transfer function G(σ) is an average of the step response over the first 1/σ of
time. So where |G(σ) − G(∞)|, times the inputs' ranges, is a small share of the tolerance, nothing
that is faster than σ needs to be resolved. G(∞) is what happens at once. Only a resonance can
build up from so little, and then by its quality factor.

Arrays of sizes have a row for each output, and a last one for the largest state of a field.
"""

from typing import NamedTuple

import numpy as np

from tbmor.analysis.rates.fastest import Fastest
from tbmor.analysis.rates.results import Settled, limits_for_results, settled
from tbmor.analysis.rates.slowest import Slowest
from tbmor.analysis.stability.frozen import generic_vector
from tbmor.engines.workspace import Solve, Workspace
from tbmor.interpolation.recursion import left_behind
from tbmor.systems.admissible import bilinear_inputs, search_levels
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.ranges import InputRange

_SHARE = 0.2  # of the tolerance, which the first instants may hide
_RUNG = 30.0  # from one rate that is tried to the next
_NOISE = 1e-9  # of ‖C‖·‖x‖: an output that moves by less may be only the states' rounding ...
_SCALE_OF_NOISE = 1e-3  # ... and then has this share of ‖C‖·‖x‖ as its scale
_SHARPEST = 1e4  # quality factor; it stands in for that of a model without damping
_PROMPT = 0.05  # of its scale: an output that moves so much at the fastest rate is demanding
_IMPULSIVE = 100.0  # times its scale: an output that jumps by so much holds a derivative
_HIGH_INDEX_GROWTH = 100.0  # of K_u(s)⁻¹, from the fastest pole to what counts as an instant


class Corner(NamedTuple):
    """The inputs at a corner of the range, and the rates that the model has there."""

    u: Array
    slowest: Slowest
    fastest: Fastest


class Rest(NamedTuple):
    """Where a model comes to rest at a corner."""

    state: Array  # a column, on this rank's rows
    scales: Array  # sizes that the full scales are sure to reach
    settled: Settled  # from which those of the results follow


class Switches(NamedTuple):
    """What instant switches ask for. An index counts the outputs, and then the field."""

    top: float
    jumps: bool  # whether an output moves at once, by more than may be hidden
    constrained: bool  # whether it does so in a model whose index is two or more
    demanding: int | None  # an output that follows a switch up to the model's fastest rates
    impulsive: int | None  # an output that a switch makes infinite, since it holds a derivative


class _Motion(NamedTuple):
    """By how much the states and the outputs move. The first column is for the start from the
    initial state, and each further one for an input that switches across its range.
    """

    states: Array
    outputs: Array


class _Rung(NamedTuple):
    """A rate that has been tried, with what may hide above it over what is allowed to."""

    rate: float
    excess: float

    @property
    def is_high_enough(self) -> bool:
        return self.excess <= 1


class SwitchProbe:
    """The solves that tell how a model responds to switches within a range.

    Args:
        space: The model on a solver group, in good units.
        box: The range. Its scales say what an error is divided by.
        units: The user's unit of each state, for a field.
    """

    def __init__(self, space: Workspace, box: InputRange, units: Array) -> None:
        system = space.system
        self._space = space
        self._box = box
        self._units = space.own(units)[:, None]
        self._start = space.own(np.zeros(system.n) if system.x0 is None else system.x0)[:, None]
        self._switching = np.flatnonzero(box.varying & ~box.is_parameter)
        self._levels = search_levels(system, box) if system.laws else {}

    def rest(self, corner: Corner) -> Rest:
        """With a pole at the origin there is no rest. The state is then that at about the time of
        the slowest other pole.
        """
        slowest = corner.slowest
        rate = slowest.rate if slowest.at_origin else slowest.shift
        (motion,) = self._motions(corner.u, rate, [self._start])
        system = self._space.system
        start = self._space.apply(system.C, rate, self._start)[:, 0]
        known = settled(system, self._box, corner.u, start, motion.outputs)
        return Rest(self._start + motion.states[:, :1], self._sure_sizes(motion), known)

    def switches(self, corner: Corner, rests: list[Rest], tolerance: float) -> Switches:
        """Walk from the model's fastest rate, up or down, to where switches stop to matter.

        Args:
            corner: Where K is frozen.
            rests: Which switches may start from, and whose scales the outputs have.
            tolerance: As a share of the scales.
        """
        team = self._space.team
        fastest = corner.fastest
        farthest = max(rests, key=lambda rest: team.norms(rest.state - self._start)[0])
        states = [self._start, farthest.state]
        at_once = self._motions(corner.u, fastest.instant, states)
        at_fastest = self._motions(corner.u, fastest.rate, states)
        reached = np.max([self._sure_sizes(at_fastest[0]), *(x.scales for x in rests)], axis=0)
        scales = self._error_scales(reached, states, at_fastest[0], fastest.rate)
        tightest = self._for_results(scales, rests)

        def excess(rate: float, motions: list[_Motion]) -> float:
            """What may hide above this rate, over what is allowed to."""
            hidden = self._shares(motions, at_once, tightest).max()
            if rate <= fastest.rate:  # above that there is no resonance
                hidden *= self._quality(corner, motions[0].states)
            return float(hidden / (_SHARE * tolerance))

        rungs = [_Rung(fastest.rate, excess(fastest.rate, at_fastest))]
        factor = 1 / _RUNG if rungs[0].is_high_enough else _RUNG
        while rungs[-1].is_high_enough == rungs[0].is_high_enough:
            rate = rungs[-1].rate * factor
            if not corner.slowest.rate < rate < fastest.instant:
                break
            rungs.append(_Rung(rate, excess(rate, self._motions(corner.u, rate, states))))

        jumps = (self._sizes(at_once[0]) / scales).max(axis=1)
        prompt = self._shares(self._sure(at_fastest), self._sure(at_once), scales)
        has_jumps = bool((self._sizes(at_once[0]) / tightest).max() > _SHARE * tolerance)
        return Switches(
            top=_crossing(sorted(rungs[-2:])),
            jumps=has_jumps,
            constrained=has_jumps and self._has_high_index(corner),
            demanding=int(np.argmax(prompt)) if prompt.max() > _PROMPT else None,
            impulsive=int(np.argmax(jumps)) if jumps.max() > _IMPULSIVE else None,
        )

    def _has_high_index(self, corner: Corner) -> bool:
        """Whether K_u(s)⁻¹ grows with s beyond the fastest pole, as it does from the index two."""
        space = self._space
        load = space.own(generic_vector(space.system.n))[:, None]

        def size_at(rate: float) -> float:
            (states,) = space.solve([Solve(complex(rate), load)], frozen=corner.u)
            return float(space.team.norms(states)[0])

        return size_at(corner.fastest.instant) > _HIGH_INDEX_GROWTH * size_at(corner.fastest.rate)

    def _motions(self, u: Array, rate: float, states: list[Array]) -> list[_Motion]:
        """At this rate, for switches from each of the states."""
        space = self._space
        start = self._start_load(u, rate)
        loads = [np.hstack([start, self._switch_loads(u, rate, state)]) for state in states]
        motions = []
        for moved in space.solve([Solve(complex(rate), block) for block in loads], frozen=u):
            moved[:, :1] -= self._start
            motions.append(_Motion(moved, space.apply(space.system.C, rate, moved)))
        return motions

    def _start_load(self, u: Array, rate: float) -> Array:
        """With the inputs at u, but for those that are judged separately."""
        space = self._space
        channels = space.system.laws.complete(np.where(self._box.separate, 0.0, u))
        load = space.ports(space.system.B, rate) @ channels[:, None]
        return load + left_behind(space, rate, u, self._start)

    def _switch_loads(self, u: Array, rate: float, state: Array) -> Array:
        """A column for each input that switches: how (B + N x) · u changes across its range."""
        space = self._space
        system = space.system
        through_N = np.hstack([space.apply(N_j, rate, state) for N_j in system.N])
        changes = np.reshape([self._widest_change(u, j) for j in self._switching], (-1, system.m))
        return (space.ports(system.B, rate) + through_N) @ changes.T

    def _widest_change(self, u: Array, j: int) -> Array:
        """Of each channel, from its lowest to its highest as the input j goes through its range.
        A channel that falls from one end of that range to the other counts as negative.
        """
        levels = np.r_[self._box.low[j], self._levels.get(j, []), self._box.high[j]]
        rows = np.tile(u, (len(levels), 1))
        rows[:, j] = levels
        channels = self._space.system.laws.complete(rows)
        return np.copysign(np.ptp(channels, axis=0), channels[-1] - channels[0])

    def _sizes(self, motion: _Motion) -> Array:
        largest_state = np.zeros(motion.states.shape[1])
        if self._box.scales.field is not None:
            own = abs(motion.states * self._units).max(axis=0, initial=0)
            largest_state = self._space.team.max(own)
        return np.vstack([abs(motion.outputs), largest_state])

    def _sure_sizes(self, motion: _Motion) -> Array:
        """Sizes that the outputs do reach. The switch of a bilinear input does not count: it
        changes K too, so its first effect may be far above its final one.
        """
        sizes = self._sizes(motion)
        sizes[:, 1:][:, bilinear_inputs(self._space.system)[self._switching]] = 0
        return sizes if np.any(self._box.separate) else sizes.max(axis=1, keepdims=True)

    def _sure(self, motions: list[_Motion]) -> list[_Motion]:
        """Without the switches of the bilinear inputs, for the reason in :meth:`_sure_sizes`."""
        kept = np.r_[True, ~bilinear_inputs(self._space.system)[self._switching]]
        return [_Motion(motion.states * kept, motion.outputs * kept) for motion in motions]

    def _error_scales(
        self, reached: Array, states: list[Array], motion: _Motion, rate: float
    ) -> Array:
        """What errors are divided by: with a column for each separate input, or one for all."""
        space = self._space
        rows = np.r_[space.team.norms(space.ports(space.system.C, rate)), 0.0]
        largest = space.team.norms(np.hstack([*states, motion.states])).max()
        products = largest * rows[:, None]
        scales = np.where(reached > _NOISE * products, reached, _SCALE_OF_NOISE * products)
        return self._box.scales.of(scales.T).T.clip(TINY)

    def _for_results(self, scales: Array, rests: list[Rest]) -> Array:
        """The scales, lowered as far as the model's results need it."""
        system = self._space.system
        if not system.results:
            return scales
        limits = limits_for_results(system, self._box, [rest.settled for rest in rests])
        return np.vstack([np.minimum(scales[:-1], limits), scales[-1:]]).clip(TINY)

    def _shares(self, motions: list[_Motion], at_once: list[_Motion], scales: Array) -> Array:
        """Of each output's scale: how far it moves, beyond what happens at once, if all inputs
        switch from the middles of their ranges. A separate input switches alone, and fully.
        """
        shares = []
        for motion, jump in zip(motions, at_once, strict=True):
            beyond = _Motion(motion.states - jump.states, motion.outputs - jump.outputs)
            each = self._sizes(beyond) / scales
            together = np.maximum(each[:, 0], each[:, 1:].sum(axis=1) / 2)
            shares.append(each.max(axis=1) if np.any(self._box.separate) else together)
        return np.max(shares, axis=0)

    def _quality(self, corner: Corner, states: Array) -> float:
        """The larger quality factor: that of the slowest poles, or of the motion in the states."""
        poles = corner.slowest.poles
        of_poles = abs(poles.imag) / (2 * abs(poles.real)).clip(TINY)
        of_states = _rayleigh_quality(self._space, corner.u, states)
        return float(np.clip(max(of_poles.max(), of_states.max()), 1, _SHARPEST))


def _rayleigh_quality(space: Workspace, u: Array, states: Array) -> Array:
    """For each column x: √(xᴴKx · xᴴMx) / xᴴDx, or for a first-order model the size of the skew
    part of A on x over twice its rate of loss.
    """
    team = space.team
    x = states / team.norms(states).clip(TINY)

    def form(order: int) -> Array:
        return team.inner(x, space.apply_frozen(u, 0.0, x, order=order)).diagonal().real

    if space.system.structure == "second-order":
        mass = form(2) / 2  # K″ = 2 M
        return np.sqrt(abs(form(0) * mass)) / abs(form(1)).clip(TINY)
    skew = (space.apply_frozen(u, 0.0, x) - space.apply_frozen(u, 0.0, x, adjoint=True)) / 2
    return team.norms(skew) / (2 * abs(form(0))).clip(TINY)


def _crossing(rungs: list[_Rung]) -> float:
    """The rate at which the excess is one, by a power law through two pairs (rate, excess)."""
    (low, excess_at_low), (high, excess_at_high) = rungs[0], rungs[-1]
    if excess_at_low <= 1:
        return low
    if excess_at_high >= 1:
        return high
    share = np.log(excess_at_low) / np.log(excess_at_low / max(excess_at_high, TINY))
    return float(low * (high / low) ** share)
