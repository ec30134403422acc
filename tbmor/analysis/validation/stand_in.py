"""A stand-in for a large full model, on which the validation can afford to seek the worst input.

A search takes thousands of time steps, one after another. The stand-in is the projection of the
full model on a few hundred such steps, which the solver groups take side by side. It owes nothing
to the reduction's samples or basis.

It only proposes inputs. They are then replayed on the full model, and if the stand-in is not far
nearer to that than the reduced model is, the search is made again without it.

Everything here is collective.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tbmor.analysis.field import Field
from tbmor.analysis.frequency.input_sizes import one_at_a_time
from tbmor.analysis.growing_basis import GrowingBasis
from tbmor.analysis.integration.local import Local
from tbmor.analysis.integration.spread import CACHE_BYTES, is_large
from tbmor.analysis.stability.dissipativity import dissipative
from tbmor.analysis.validation.fields import Basis, FieldErrors, FieldRecord
from tbmor.analysis.validation.replays import Replay
from tbmor.analysis.worst_case.dynamics import Dynamics
from tbmor.analysis.worst_case.gauge import Gauge, extents
from tbmor.analysis.worst_case.responses import closed_responses
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput
from tbmor.analysis.worst_case.signals import random_sets
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.workspace import Solve, Workspace
from tbmor.interpolation.recursion import left_behind
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.outputs import with_outputs
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SEED = 2**42  # no reduction draws these samples, whatever its own seed
_MATRICES = 16  # that a round factors
_LEAST_STEPS = 3  # that a round takes with each matrix
_GROWTH = 0.5  # of its order: what a round adds to a large stand-in
_LARGEST = 750  # states; a search on more would be slow too
_SHARE_OF_MEMORY = 0.4  # of what is free, which the basis may take
_SHORTEST_STEP = 8.0  # over the shortest segment: about the σ of the shortest time step
_SETS = 2  # of random signals, each with one value of the parameters
_SETS_WITH_PARAMETERS = 8
_SIGNALS = 3  # in a set
# The stand-in is finished when its last round has changed it by no more than this share of the
# reduced model's error. What is then left of its own error is several times smaller.
_CONVERGED = 0.1
_TRUSTED = 0.05  # of the reduced model's error: the most that the full model may show of its own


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


def is_borne_out(stand_in: BilinearSystem, replay: Replay, scales: Array) -> bool:
    """Whether a stand-in is far nearer to the full model than the reduced model is, under a signal
    that both of those have been given. ``scales`` are those of the outputs' errors.
    """
    schedule, u = replay.signal
    y = closed_responses(Dynamics(Local(stand_in, CACHE_BYTES / 4), schedule), u[None])[:, 0]
    with np.errstate(all="ignore"):
        error = (abs(y - replay.full) / scales).max()
        return bool(error <= _TRUSTED * (replay.gaps / scales).max() < np.inf)


class _Seen(NamedTuple):
    """What random signals have done to a stand-in.

    Attributes:
        inputs: A row for each segment of each signal ...
        states: ... and the stand-in's mean state in that segment.
        change: Its largest difference from the stand-in of the round before, over the scales.
        error: The same from the reduced model.
    """

    inputs: Array
    states: Array
    change: float = 0.0
    error: float = 0.0


def stand_in_for(
    engine: Engine, rom: BilinearSystem, basis: Basis | None, box: InputRange, schedule: Schedule
) -> StandIn | None:
    """A small model that is far more accurate than ``rom``, for signals on this schedule.

    Args:
        basis: The reduced model's V, if its error at all states counts.

    Returns:
        None if the full model is small, or if no stand-in can be relied on. That is so if the model
        rings or is not dissipative, since the worst input may then drive it to states that no
        random signal comes near. It is also so if the stand-in would be too large.
    """
    if not is_large(engine.space) or schedule.ringing.any():
        return None
    engine.release()
    stand_in = _grown_until_accurate(engine, rom, basis, box, schedule)
    engine.release()
    return stand_in


def _grown_until_accurate(
    engine: Engine, rom: BilinearSystem, basis: Basis | None, box: InputRange, schedule: Schedule
) -> StandIn | None:
    """Each round steps on from the states that random signals have led the last stand-in to."""
    largest = _largest_order(engine)
    units = engine.space.own(engine.units) if basis else None
    grown = GrowingBasis(engine.space, largest, units)
    generator = np.random.default_rng(_SEED)
    inputs = _random_signals(rom, box, schedule, generator).reshape(-1, rom.m)
    seen = _Seen(inputs, states=np.zeros((len(inputs), grown.size)))
    previous = None
    for steps in _steps_by_round(largest):
        _extend(engine, grown, box, schedule, seen, steps, generator)
        model = grown.model()
        if not engine.team.first(partial(dissipative, model, box)):
            return None
        models = _with_states_observed([model, previous or model, rom], grown.field(), basis)
        seen = _try_signals(engine, models, box, schedule, generator)
        if previous is not None and seen.change <= _CONVERGED * seen.error:
            return StandIn(model, grown.field())
        previous = model
    return None


def _steps_by_round(most: int) -> Iterator[int]:
    """The steps to take with each matrix, in rounds that together take at most so many."""
    taken = 0
    while True:
        steps = max(_LEAST_STEPS, round(_GROWTH * taken / _MATRICES))
        taken += _MATRICES * steps
        if taken > most:
            return
        yield steps


def _largest_order(engine: Engine) -> int:
    entry_bytes = 8 if engine.space.real else 16
    affordable = _SHARE_OF_MEMORY * engine.free_bytes() * engine.team.size
    return int(min(_LARGEST, affordable / (entry_bytes * engine.system.n)))


def _random_signals(
    rom: BilinearSystem, box: InputRange, schedule: Schedule, generator: np.random.Generator
) -> Array:
    """By set, signal, segment and channel."""
    count = _SETS_WITH_PARAMETERS if box.parametric else _SETS
    parameters = box.draw(count, generator, box.is_parameter)
    return np.array(random_sets(rom, box, schedule, parameters, _SIGNALS, generator))


def _extend(
    engine: Engine,
    grown: GrowingBasis,
    box: InputRange,
    schedule: Schedule,
    seen: _Seen,
    steps: int,
    generator: np.random.Generator,
) -> None:
    """Add the results of implicit Euler steps on the full model, so many with each matrix.

    A matrix has a random length of step, and random values of the inputs that act through N. Each
    step starts from a random sum of the states that have been seen, with that sum of their inputs.
    """
    system = engine.system
    lowest = 1 / schedule.lengths.max()
    highest = _SHORTEST_STEP / schedule.lengths.min()
    places = (np.arange(_MATRICES) + generator.random(_MATRICES)) / _MATRICES
    rates = lowest * (highest / lowest) ** places
    held = one_at_a_time(box, box.draw(_MATRICES, generator))
    weights = generator.standard_normal((_MATRICES, steps, len(seen.inputs)))
    is_held = bilinear_inputs(system) | box.is_parameter

    def starts(i: int) -> Array:
        return grown.U @ (weights[i] @ seen.states).T

    def step(space: Workspace, i: int, x: Array | None) -> Array:
        assert x is not None
        channels = weights[i] @ system.laws.complete(np.where(is_held, held[i], seen.inputs))
        loads = space.apply(system.B, rates[i], channels.T)
        loads = loads + left_behind(space, rates[i], held[i], x)
        return space.solve([Solve(complex(rates[i]), loads)], frozen=held[i])[0]

    entry_bytes = grown.U.itemsize
    demand = Demand(_MATRICES, entry_bytes * steps, entry_bytes * _MATRICES * steps)
    names = [f"stand-in-{grown.size}-{i}" for i in range(_MATRICES)]
    columns = grown.room_for(_MATRICES * steps)
    for i, block in engine.sweep(step, names, demand, what="steps for a stand-in", guess=starts):
        columns[:, i * steps : (i + 1) * steps] = block
    columns /= engine.team.norms(columns).clip(TINY)
    grown.absorb(_MATRICES * steps)


def _with_states_observed(
    models: list[BilinearSystem], field: Field | None, basis: Basis | None
) -> list[BilinearSystem]:
    """For a field, some states become further outputs: those at which the stand-in's basis vectors
    peak. The models are the stand-in, an earlier one, and the reduced model.
    """
    if field is None or basis is None:
        return models
    model, previous, rom = models
    states = np.unique(field.peaks())
    rows = field.at(states)
    return [
        with_outputs(model, rows),
        with_outputs(previous, rows[:, : previous.n]),
        with_outputs(rom, basis(states)),
    ]


def _try_signals(
    engine: Engine,
    models: list[BilinearSystem],
    box: InputRange,
    schedule: Schedule,
    generator: np.random.Generator,
) -> _Seen:
    """On the stand-in, the earlier one and the reduced model."""
    gauge = Gauge(box)
    model, previous, rom = (Dynamics(Local(each, CACHE_BYTES / 4), schedule) for each in models)

    def of_set(u: Array) -> _Seen:
        trace = model.trace(u)
        y = trace.outputs
        scales = gauge.scales(gauge.sizes(u, extents(y, model.initial_outputs(u))))
        change, error = ((abs(x.respond(u) - y) / scales).max() for x in (previous, rom))
        states = trace.states.swapaxes(0, 1)
        return _Seen(np.concatenate(u), np.concatenate(states), change, error)

    with np.errstate(all="ignore"):
        parts = engine.team.map(of_set, _random_signals(rom.system, box, schedule, generator))
    return _Seen(
        inputs=np.concatenate([part.inputs for part in parts]),
        states=np.concatenate([part.states for part in parts]),
        change=float(np.max([part.change for part in parts])),
        error=float(np.max([part.error for part in parts])),
    )
