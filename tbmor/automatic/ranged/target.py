"""A surrogate over a range, with the experiments that a search trains on.

Those are random signals, the worst ones that verdicts have found, and frozen responses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from tbmor.analysis.simulation.trajectories import obstacle
from tbmor.analysis.stability import frozen
from tbmor.analysis.stability.poles import Stability, resonances, undelayed_poles
from tbmor.analysis.worst_case.operators import Dense, sharing
from tbmor.analysis.worst_case.schedule import ABOVE_BAND, Schedule, schedule_for
from tbmor.analysis.worst_case.search import Found
from tbmor.analysis.worst_case.signals import parameter_groups, random_signals
from tbmor.automatic.measure import Candidate, Surrogate
from tbmor.automatic.points import Points
from tbmor.automatic.ranged.experiments import (
    Frozen,
    Signals,
    joined,
    run_frozen,
    run_signals,
    silence,
)
from tbmor.engines.team import Team
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import first_outputs, with_outputs
from tbmor.systems.ranges import InputRange, padded
from tbmor.systems.system import BilinearSystem

SETS = (4, 20)  # of random signals, each with one value of the parameters: without any, and with
THINNING = (1, 3)  # of their snapshots, of which the many sets have more than are needed
SIGNALS = 8  # in a set; they share its factorisations
MONITORED = 12  # states of a field whose worst inputs are sought: where a candidate is furthest off
_FROZEN = (24, 96)  # points of a frozen test; the second where it has to find peaks

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class RangeTarget:
    """Every method is collective, and returns what it finds."""

    surrogate: Surrogate
    model: BilinearSystem  # the surrogate's, with the ``states`` as further outputs
    team: Team
    real: bool
    box: InputRange
    band: tuple[float, float]  # narrower than the plan's, if the full model is unstable
    watched: Array  # the inputs at which a candidate has to be stable
    seed: tuple[int, int]  # the user's, and the number of targets before this one
    optimism: float  # the worst error over that of the random signals
    states: Array = field(default_factory=lambda: np.zeros(0, int))  # the monitored ones first
    cache_bytes: float = 0.0  # for the factors of small models
    instability: Stability | None = None  # the full model's
    poles: Sequence[tuple[Array, Array]] = ()  # two inputs, each with the surrogate's poles
    resonances: int = 0
    random: Sequence[Signals] = ()  # none, if the model has no form in time
    worst: Sequence[Signals] = ()
    responses: Frozen | None = None
    found: tuple[Schedule, Found] | None = None  # by the last verdict
    gramians: Sequence[tuple[Array, Array]] = ()  # of further signals, for the searches
    emphasis: Array | None = None  # the weights of this rank's states of a field
    field_gramian: Array | None = None  # a factor, with those weights
    order: int = 0  # that the last search has found
    error: Array = field(default_factory=lambda: np.ones(1))
    wanted: Array = field(default_factory=lambda: np.ones(1))
    noise: float = 0.0

    @property
    def silence(self) -> Array:
        """The swing below which an output is mostly its states' rounding."""
        return silence(self.model) * min(x.sizes.min() for x in self.random)

    @property
    def judged(self) -> int:
        """How many outputs the search for the worst input looks at."""
        return self.surrogate.model.p + min(len(self.states), MONITORED)

    def observing(self, states: Array) -> "RangeTarget":
        """With these states as the further outputs."""
        model, field = self.surrogate.model, self.surrogate.field
        model = with_outputs(model, field.at(states)) if field else model
        return replace(self, states=states, model=model)

    def observed(self, candidate: Candidate) -> BilinearSystem:
        """A projection of this surrogate or of an earlier one, with the present outputs."""
        if not (field := self.surrogate.field):
            return candidate.rom
        rom = first_outputs(candidate.rom, self.surrogate.model.p)
        return with_outputs(rom, field.at(self.states)[:, : len(candidate.V)] @ candidate.V)

    def generator(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([*self.seed, *purpose.encode()])

    def reseeded(self) -> "RangeTarget":
        return replace(self, seed=(self.seed[0], self.seed[1] + 1))

    def studied(self) -> "RangeTarget":
        """With the surrogate's poles, and its responses to fresh experiments."""
        box, generator = self.box, self.generator("study")
        held = box.draw(SETS[box.parametric], generator, box.held)
        inputs = np.where(box.held, held[:2], box.corners(2, generator, ~box.held)[[0, -1]])
        poles = self.team.map(lambda u: undelayed_poles(frozen.frozen(self.model, u)), inputs)
        reach = self.band[0], ABOVE_BAND * self.band[1]
        count = max(len(resonances(x, reach, self.real)) for x in poles) // 2
        target = replace(self, poles=list(zip(inputs, poles, strict=True)), resonances=count)
        keep = partial(Signals.thinned, stride=THINNING[box.parametric])
        random = [] if obstacle(self.model) else target.run(held, SIGNALS, generator, keep)
        if random and not box.parametric:
            scales = np.max([x.scales for x in random], axis=0)
            random = [x._replace(scales=scales) for x in random]
        target = replace(target, random=random, gramians=(), field_gramian=None).with_worst()
        return replace(target, responses=target.frozen("training"))

    def run(
        self, held: Array, count: int, generator: np.random.Generator, keep: Callable[[Signals], T]
    ) -> list[T]:
        """What to ``keep`` of a set of ``count`` random signals for each row of parameters."""
        model, box, poles = self.model, self.box, np.concatenate([x for _, x in self.poles])
        dense = Dense(model, self.cache_bytes)
        schedule = schedule_for(model, box, self.band, poles, coarse=True)
        sets = np.split(random_signals(model, box, schedule, held, count, generator), len(held))
        seeds = generator.standard_normal((len(held), len(sets[0]), model.p))

        def one(i: int) -> T:
            dense.forget()  # no two sets share a factorisation
            ramping = frozen.coupled_inputs(model, box) & bool(i % 2)  # which takes more steps
            return keep(run_signals(dense, box, *schedule.ramped(sets[i], ramping), seeds[i]))

        return self.team.map(one, range(len(held)))

    def with_worst(self) -> "RangeTarget":
        """With the surrogate's responses to the worst signals that have been found."""
        if self.found is None:
            return replace(self, worst=())
        (schedule, found), model, box = self.found, self.model, self.box
        dense, groups = Dense(model, self.cache_bytes), parameter_groups(found.u[:SIGNALS], box)
        shares, scales = found.shares(box, self.silence), found.scales(box, self.silence)

        scales, pieces = padded(scales, model.p), list[Any]()
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            trials = found.trials(rows, shares[rows].argmax(axis=1))
            finer, u = schedule.ramped(trials.u, coupled := frozen.coupled_inputs(model, box))
            ends = schedule.edges[trials.end + 1] - finer.ramp / 99
            seeds = trials.weights(model.p) * np.sqrt(model.p)  # as long as random ones
            whole = u, seeds, np.searchsorted(finer.edges[1:], ends), scales[rows]
            most = sharing(model.n, len(finer.lengths), self.cache_bytes)
            parts = self._parts(len(rows), groups.max() + 1, most if coupled.any() else np.inf)
            pieces += [(group, finer, *(x[part] for x in whole)) for part in parts]
        done = self.team.map(lambda piece: run_signals(dense, box, *piece[1:]), pieces)
        sets = groupby(zip(pieces, done, strict=True), key=lambda pair: pair[0][0])
        return replace(self, worst=[joined([x for _, x in pairs]) for _, pairs in sets])

    def _parts(self, signals: int, sets: int, most: float = np.inf) -> list[slice]:
        """Of one set's signals, so that each rank has a part, of about the ``most`` or fewer."""
        count = min(max(-(-self.team.size // sets), int(signals / most)), signals)
        return [slice(signals * i // count, signals * (i + 1) // count) for i in range(count)]

    def points(
        self, count: int, top: float, real: bool, generator: np.random.Generator
    ) -> tuple[Points, list[tuple[Signals, int]]]:
        """A random point in each part of the rates up to ``top``; and for each, a signal that has
        its parameters. Some take the inputs of the worst signals, and some lie at resonances.
        """
        box, low, sets = self.box, self.band[0], [*self.worst, *self.random]
        z = generator.permutation((np.arange(count) + generator.random(count) - 0.5) / (count - 1))
        omegas = low * (top / low) ** z.clip(0, 1) * (self.real or generator.choice([-1, 1], count))
        u = frozen.one_at_a_time(box, box.draw(count, generator))
        u[:, box.held] = u[np.arange(count) % SETS[box.parametric]][:, box.held]
        homes = generator.permutation(max(len(sets), count))[:count] % max(len(sets), 1)
        if self.worst:
            homes[1::2] = np.arange(count // 2) % len(self.worst)
        for i in range(0, count * (not real), 2):
            at, poles = self.poles[which := i // 2 % 2]
            if len(peaks := resonances(poles, (low, top), self.real)):
                omegas[i], u[i] = generator.choice(peaks), np.where(box.separate, u[i], at)
                homes[i] = len(self.worst) + which
        signals = [(sets[k], int(generator.integers(len(sets[k].u)))) for k in homes if sets]
        for i, (x, row) in enumerate(signals):
            if homes[i] < len(self.worst):  # its inputs in a segment of about this rate
                gaps = np.abs(np.log(x.schedule.lengths * abs(omegas[i])))
                u[i] = x.u[row, generator.choice(np.flatnonzero(gaps <= gaps.min() + 1))]
            u[i] = np.where(box.naming, x.u[row].max(axis=0), u[i])
        return Points(omegas * (1 if real else 1j), u), signals

    def frozen(self, purpose: str) -> Frozen:
        """Frozen responses at fresh points on the axis."""
        count = _FROZEN[bool(self.box.parametric or self.resonances or not self.random)]
        points, signals = self.points(count, self.band[1], False, self.generator(purpose))
        scales = np.array([x.scales[row] for x, row in signals]) if signals else None
        return run_frozen(self.model, self.box, points, scales, self.team)

    def error_on(self, sets: Sequence[Signals], model: BilinearSystem) -> float:
        dense = Dense(model, self.cache_bytes / max(len(sets), 1))
        outputs = slice(None) if sets is self.worst else self._settled
        tasks = [(x, part) for x in sets for part in self._parts(len(x.u), len(sets))]
        errors = self.team.map(lambda task: task[0].error(dense, task[1], outputs), tasks)
        return max(errors, default=0.0)

    @property
    def _settled(self) -> Array:
        """The outputs but for the monitored states, which may have moved since the study."""
        return np.r_[: self.surrogate.model.p, self.judged : self.model.p]

    def training_error(
        self, model: BilinearSystem, optimism: float, enough: float = np.inf
    ) -> float:
        """Of another small model. Beyond what is ``enough``, the dearer parts are left out."""
        assert self.responses is not None
        error = optimism * self.error_on(self.random, model)
        if error <= enough:
            errors = self.responses.errors(model, self.team)[:, self._settled]
            error = max(error, self.team.broadcast(errors.max()))
        return max(error, self.error_on(self.worst, model)) if error <= enough else error
