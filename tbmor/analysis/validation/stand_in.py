"""A stand-in for a large full model, on which the validation can afford to seek the worst input.

A search takes thousands of time steps, one after another. The stand-in is the projection of the
full model on a few hundred such steps, which the solver groups take side by side. It uses none of
the reduction's solves.

The inputs that the search ends with are replayed on the full model. If the stand-in's error there
is not far below the reduced model's, the validation starts again without it.

Everything here is collective.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tbmor.analysis.field import Field
from tbmor.analysis.frequency.input_sizes import one_at_a_time
from tbmor.analysis.growing_basis import GrowingBasis
from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.spread import CACHE_BYTES
from tbmor.analysis.rates.study import Rates
from tbmor.analysis.stability.dissipativity import dissipative, energy_ignores_inputs
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.stability.poles import undelayed_poles
from tbmor.analysis.validation.fields import Basis, FieldErrors, FieldRecord
from tbmor.analysis.validation.replays import Replay
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.gauge import NOISE, Gauge, extents
from tbmor.analysis.worst_case.responses import closed_responses
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput, fastest_resonance
from tbmor.analysis.worst_case.signals import random_sets
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.team import Team
from tbmor.engines.workspace import Solve, Workspace
from tbmor.errors import TbmorError
from tbmor.interpolation.recursion import left_behind
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.outputs import with_outputs
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SEED = 2**42  # no reduction draws these samples, whatever its own seed
_MATRICES = 16  # the factorisations in a round
_LEAST_STEPS = 3  # the fewest time steps that a round takes with each matrix
_ADJOINT_SHARE = 0.34  # of those steps, at most so many are adjoint ones
_GROWTH = 0.5  # a later round adds this share of the present order
_LARGEST_ORDER = 700  # a search on a larger stand-in would be slow too
_SHARE_FOR_BASIS = 0.4  # of the free memory
_SHARE_FOR_TERMS = 0.2  # the same for the projected terms, of which a rank holds several copies
_COPIES_OF_TERMS = 5
_HIGHEST_RATE = 8.0  # divided by the shortest segment, this is about the largest σ of a time step
_SETS = 2  # of random signals, each with one value of the parameters
_SETS_WITH_PARAMETERS = 8
_SIGNALS = 3  # in a set
# The stand-in is finished when its last round has changed it by no more than this share of the
# reduced model's error. What is then left of its own error is several times smaller.
_CONVERGED = 0.1
# In a replay, the stand-in's error may be at most this share of the reduced model's.
_TRUSTED = 0.05
_RINGS = "the model has a resonance, which a stand-in could miss"


class StandInRejected(TbmorError):
    """A model has no stand-in that can be relied on. The message says why."""


class StandIn(NamedTuple):
    model: BilinearSystem
    field: Field | None  # from its states to the full model's, if the claim covers a field

    def observing(self, states: Array) -> BilinearSystem:
        """The model with these of the full model's states as further outputs."""
        assert self.field is not None
        return with_outputs(self.model, self.field.at(states))

    def field_errors(
        self, n: int, rom: BilinearSystem, basis: Basis, signal: WorstInput
    ) -> FieldErrors:
        """Of the reduced model against this one, at all n states of the full model."""
        assert self.field is not None
        team, _, U, units = self.field
        own = Dynamics(Local(self.model, CACHE_BYTES / 4), signal.schedule)
        reduced = Dynamics(Local(rom), signal.schedule)
        record = FieldRecord(team, n, basis, U @ own.start(1).state[0][0] * units)
        u = signal.u[None]
        with np.errstate(all="ignore"):
            for x, coordinates in zip(own.mean_states(u), reduced.mean_states(u), strict=True):
                record.add(U @ x[0] * units, coordinates[0])
        return record.result()


class _Compared(NamedTuple):
    """The models that a round compares."""

    stand_in: BilinearSystem
    previous: BilinearSystem  # the stand-in of the round before; in the first round, itself
    rom: BilinearSystem


class _Steps(NamedTuple):
    """Implicit Euler steps. Each field has an entry for each matrix K_u(σ).

    Attributes:
        rates: σ, which is one over the length of a step.
        frozen_inputs: u.
        mixtures: For each step, the weights with which it sums the states that have been seen.
        of_outputs: For each adjoint step, the weights with which it sums the outputs.
    """

    rates: Array
    frozen_inputs: Array
    mixtures: Array
    of_outputs: Array


class _Seen(NamedTuple):
    """What random signals have done to a stand-in.

    Attributes:
        inputs: A row for each segment of each signal ...
        states: ... and the stand-in's mean state in that segment.
        change: The stand-in's largest difference from that of the round before, over the scales.
        error: Its largest difference from the reduced model, over the scales.
    """

    inputs: Array
    states: Array
    change: float = 0.0
    error: float = 0.0


def stand_in_for(
    engine: Engine,
    rom: BilinearSystem,
    basis: Basis | None,
    box: InputRange,
    rates: Rates,
    schedule: Schedule,
) -> StandIn:
    """A small model that is far more accurate than ``rom``, for signals on this schedule.

    Args:
        basis: The reduced model's V, if its error at all states counts.

    Raises:
        StandInRejected: if the model rings, or if it or its inputs can make its energy grow. The
            worst input may then drive it to states that no random signal comes near. Also if the
            stand-in would be too large.
    """
    if schedule.ringing.any():
        raise StandInRejected(_RINGS)
    engine.release()
    stand_in = _grown_until_accurate(engine, rom, basis, box, schedule)
    engine.release()
    if _rings(engine.team, stand_in.model, box, rates):
        raise StandInRejected(_RINGS)
    return stand_in


def is_confirmed(
    team: Team,
    stand_in: BilinearSystem,
    replays: Sequence[Replay],
    scales: Array,
    field_error: float | None,
) -> bool:
    """Whether, in every replay, the stand-in's error is far below the reduced model's.

    Args:
        scales: Of the outputs' errors.
        field_error: For a field: the reduced model's error at all states against the stand-in,
            under the first replay's signal.
    """

    def is_accurate_in(replay: Replay) -> bool:
        schedule, u = replay.signal
        y = closed_responses(Dynamics(Local(stand_in, CACHE_BYTES / 4), schedule), u[None])[:, 0]
        with np.errstate(all="ignore"):
            error = (abs(y - replay.full) / scales).max()
            return bool(error <= _TRUSTED * (replay.gaps / scales).max() < np.inf)

    field = replays[0].field
    field_agrees = not field or math.isclose(field.error, field_error or 0.0, rel_tol=_TRUSTED)
    return field_agrees and all(team.map(is_accurate_in, replays))


def _rings(team: Team, model: BilinearSystem, box: InputRange, rates: Rates) -> bool:
    """The stand-in may have a resonance that the reduced model lacks."""
    poles = team.map(lambda u: undelayed_poles(frozen(model, u)), [box.low, box.high])
    return fastest_resonance(np.concatenate(poles), rates) > 0


def _grown_until_accurate(
    engine: Engine, rom: BilinearSystem, basis: Basis | None, box: InputRange, schedule: Schedule
) -> StandIn:
    """Each round steps on from the states that random signals have led the last stand-in to."""
    largest, demand = _room(engine)
    units = engine.space.own(engine.units) if basis else None
    grown = GrowingBasis(engine.space, largest, units)
    generator = np.random.default_rng(_SEED)
    inputs = _random_signals(rom, box, schedule, generator).reshape(-1, rom.m)
    seen = _Seen(inputs, states=np.zeros((len(inputs), grown.size)))
    previous = None
    for count in _steps_by_round(largest):
        # Adjoint steps make the outputs far more accurate, but do nothing for a field.
        adjoint = 0 if basis else min(int(_ADJOINT_SHARE * count), rom.p)
        steps = _draw_steps(box, schedule, seen, (count - adjoint, adjoint), rom.p, generator)
        _extend(engine, grown, demand, steps, seen)
        model = grown.model()
        is_dissipative = engine.team.first(partial(dissipative, model, box))
        if not (is_dissipative and energy_ignores_inputs(model)):
            raise StandInRejected("the model's energy may grow, which a stand-in could miss")
        models = _Compared(model, previous or model, rom)
        if basis and (field := grown.field()):
            models = _with_states_observed(models, field, basis)
        seen = _try_signals(engine.team, models, box, schedule, generator)
        if previous is not None and seen.change <= _CONVERGED * seen.error:
            return StandIn(model, grown.field())
        previous = model
    raise StandInRejected(f"a stand-in would need more than {grown.size} states")


def _room(engine: Engine) -> tuple[int, Demand]:
    """The largest order that fits the memory, and what the solver groups must leave room for."""
    system = engine.system
    entry_bytes = 8 if engine.space.real else 16
    free = engine.free_bytes()
    square_bytes = entry_bytes * _COPIES_OF_TERMS * (len(system.K) + sum(map(len, system.N)))
    by_basis = _SHARE_FOR_BASIS * free * engine.team.size / (entry_bytes * system.n)
    by_terms = math.sqrt(_SHARE_FOR_TERMS * free / square_bytes)
    largest = int(min(_LARGEST_ORDER, by_basis, by_terms))
    return largest, Demand(
        tasks=_MATRICES,
        task_bytes=entry_bytes * max(_steps_by_round(largest), default=0),
        kept_bytes=entry_bytes * largest,
        dense_bytes=square_bytes * largest**2,
    )


def _steps_by_round(most: int) -> Iterator[int]:
    """The steps to take with each matrix. All rounds together take no more than ``most``."""
    taken = 0
    while True:
        steps = max(_LEAST_STEPS, round(_GROWTH * taken / _MATRICES))
        taken += _MATRICES * steps
        if taken > most:
            return
        yield steps


def _random_signals(
    rom: BilinearSystem, box: InputRange, schedule: Schedule, generator: np.random.Generator
) -> Array:
    """By set, signal, segment and channel."""
    count = _SETS_WITH_PARAMETERS if box.parametric else _SETS
    parameters = box.draw(count, generator, box.is_parameter)
    return np.array(random_sets(rom, box, schedule, parameters, _SIGNALS, generator))


def _draw_steps(
    box: InputRange,
    schedule: Schedule,
    seen: _Seen,
    counts: tuple[int, int],
    p: int,
    generator: np.random.Generator,
) -> _Steps:
    """The rates cover those of the schedule's time steps.

    Args:
        counts: The steps and the adjoint steps for each matrix.
        p: The number of outputs.
    """
    forward, adjoint = counts
    lowest = 1 / schedule.lengths.max()
    highest = _HIGHEST_RATE / schedule.lengths.min()
    places = (np.arange(_MATRICES) + generator.random(_MATRICES)) / _MATRICES
    return _Steps(
        rates=lowest * (highest / lowest) ** places,
        frozen_inputs=one_at_a_time(box, box.draw(_MATRICES, generator)),
        mixtures=generator.standard_normal((_MATRICES, forward, len(seen.inputs))),
        of_outputs=generator.standard_normal((_MATRICES, adjoint, p)),
    )


def _extend(
    engine: Engine, grown: GrowingBasis, demand: Demand, steps: _Steps, seen: _Seen
) -> None:
    """Take the steps on the full model, and add their results x⁺ to the basis:

        K_u(σ) x⁺ = B v + (K_u(σ) − K_u(0)) x.

    The state x and the inputs v are mixtures of those that have been seen. But the inputs that act
    through N are those of u. An adjoint step solves K_u(σ)ᴴ z = Cᴴ w, and adds z.
    """
    system = engine.system
    rates, frozen_inputs, mixtures, of_outputs = steps
    count = mixtures.shape[1] + of_outputs.shape[1]

    def starts(i: int) -> Array:
        return grown.U @ (mixtures[i] @ seen.states).T

    def step(space: Workspace, i: int, x: Array | None) -> Array:
        assert x is not None
        u = frozen_inputs[i]
        v = mixtures[i] @ system.laws.complete(np.where(bilinear_inputs(system), u, seen.inputs))
        loads = space.apply(system.B, rates[i], v.T) + left_behind(space, rates[i], u, x)
        requests = [Solve(complex(rates[i]), loads)]
        if of_outputs.size:
            adjoint_loads = space.apply(system.C, rates[i], of_outputs[i].T, adjoint=True)
            requests.append(Solve(complex(rates[i]), adjoint_loads, adjoint=True))
        return np.hstack(space.solve(requests, frozen=u))

    names = [f"stand-in-{grown.size}-{i}" for i in range(_MATRICES)]
    columns = grown.room_for(_MATRICES * count)
    for i, block in engine.sweep(step, names, demand, what="steps for a stand-in", guess=starts):
        columns[:, i * count : (i + 1) * count] = block
    columns /= engine.team.norms(columns).clip(TINY)
    grown.absorb(_MATRICES * count)


def _with_states_observed(models: _Compared, field: Field, basis: Basis) -> _Compared:
    """Some states become further outputs: those at which the stand-in's basis vectors peak."""
    states = np.unique(field.peaks())
    rows = field.at(states)
    return _Compared(
        stand_in=with_outputs(models.stand_in, rows),
        previous=with_outputs(models.previous, rows[:, : models.previous.n]),
        rom=with_outputs(models.rom, basis(states)),
    )


def _try_signals(
    team: Team,
    models: _Compared,
    box: InputRange,
    schedule: Schedule,
    generator: np.random.Generator,
) -> _Seen:
    stand_in, previous, rom = (Dynamics(Local(x, CACHE_BYTES / 4), schedule) for x in models)
    rows_of_C = np.linalg.norm(models.stand_in.C(1 / schedule.hold), axis=1)

    def of_set(u: Array) -> _Seen:
        y, states = stand_in.trace(u)
        gauge = Gauge(box, noise=NOISE * rows_of_C * np.linalg.norm(states, axis=2).max())
        scales = gauge.scales(gauge.sizes(u, extents(y, stand_in.initial_outputs(u))))
        change, error = ((abs(x.respond(u) - y) / scales).max() for x in (previous, rom))
        return _Seen(np.concatenate(u), np.concatenate(states.swapaxes(0, 1)), change, error)

    with np.errstate(all="ignore"):
        parts = team.map(of_set, _random_signals(models.rom, box, schedule, generator))
    return _Seen(
        inputs=np.concatenate([part.inputs for part in parts]),
        states=np.concatenate([part.states for part in parts]),
        change=float(np.max([part.change for part in parts])),
        error=float(np.max([part.error for part in parts])),
    )
