"""Trying a range of inputs on the full model: frozen responses, switching, and the worst input.

Nothing here comes from the reduction but its model and, as one more signal, its own worst input.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.response import remembered
from tbmor.analysis.frequency.rounding import responding
from tbmor.analysis.simulation.trajectories import obstacle
from tbmor.analysis.stability.frozen import coupled_inputs, drives, frozen, one_at_a_time
from tbmor.analysis.stability.poles import undelayed_poles
from tbmor.analysis.validation.fields import Basis, FieldErrors, field_errors, observing
from tbmor.analysis.worst_case import search
from tbmor.analysis.worst_case.pairs import full_pair
from tbmor.analysis.worst_case.schedule import Schedule, WorstInput, schedule_for
from tbmor.analysis.worst_case.signals import (
    SILENCE,
    extents,
    full_scales,
    parameter_groups,
    peaks_and_swings,
    random_signals,
)
from tbmor.analysis.worst_case.switching import Switching, respond_to_all, switching_signals
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.serial import SerialEngine
from tbmor.engines.workspace import Workspace
from tbmor.errors import SingularError
from tbmor.systems.matrices import Array
from tbmor.systems.outputs import with_outputs
from tbmor.systems.ranges import ErrorScales, InputRange
from tbmor.systems.system import BilinearSystem

_SEED = 2**40  # no reduction draws these samples, whatever its own seed
_SIGNALS, _SIGNALS_WITH_PARAMETERS = 4, 16  # the second holds the corners of three parameters
_SAMPLES_A_SIGNAL = 4  # at least, so that the frozen responses at each value have their peak
_STATES = 8  # of a field, whose worst inputs are sought as if they were outputs
_SUSPECTS = 2  # trials of the ascent, and values of the parameters at which it runs


class Worst(NamedTuple):
    """The worst input that the search on the full model has found."""

    error: float
    output: int
    table: Array  # rows (t, u), up to the time of that error
    times: Array
    inputs: Array  # at those times, as are ...
    responses: tuple[Array, Array]  # ... the full and the reduced model's outputs
    scales: Array
    replayed: float | None  # the error under the reduction's own worst input
    signal: WorstInput
    gaps: Array  # each output's largest error under any signal of the search, in its units


@dataclass(frozen=True)
class RangeErrors:
    """Errors as shares of each output's full scale at the same values of the parameters, or of
    the smaller scale that an absolute tolerance sets. Monitored states count as outputs.
    """

    box: InputRange
    omegas: Array
    inputs: Array
    frozen: Array  # at each of these frequencies and inputs
    signals: list[Switching]
    responses: tuple[Array, Array] | None  # the full and the reduced: by signal, time and output
    switching: Array | None  # by signal and time
    worst: Worst | None = None
    plain: float = 0.0  # the largest, if outputs that are constant but for rounding count too
    gaps: Array | None = None  # each output's largest error in time, in its units
    full: Array | None = None  # and its full scale
    field: FieldErrors | None = None

    @property
    def largest(self) -> float:
        errors = [self.frozen.max(), 0 if self.switching is None else self.switching.max()]
        if worst := self.worst:
            errors += [worst.error, worst.replayed or 0]
            errors += [self.field.error / worst.scales[-1]] if self.field else []
        return float(max(errors))

    @property
    def relative(self) -> float:
        """The largest as a share of the full scale, whatever an absolute tolerance says."""
        if self.box.scales.limits is None or self.gaps is None or self.full is None:
            return self.largest
        beyond = self.field.error / self.full[-1] if self.field else 0
        return float(max((self.gaps / self.full).max(), beyond))


def compare_fields(
    engine: Engine,
    rom: BilinearSystem,
    basis: Basis,
    box: InputRange,
    band: tuple[float, float],
    count: int,
    *,
    sweeps: int,
    known: WorstInput | None = None,
) -> RangeErrors:
    """:func:`compare_over`, with the states that a first signal shows to be furthest off as further
    outputs; and then with all states, under the worst input that it has found.
    """

    def under(schedule: Schedule, u: Array) -> FieldErrors:
        return field_errors(engine, rom, basis, *schedule.ramped(u, coupled_inputs(rom, box)))

    generator = np.random.default_rng(_SEED + 2)
    held = one_at_a_time(box, box.draw(1, generator, box.held))
    schedule = _schedule(engine, rom, box, band, held[0])
    u = random_signals(rom, box, schedule, held, 1, generator)
    first = under(schedule, np.concatenate([u, known.on(schedule)[None]]) if known else u)
    states = np.unique([first.widest, *first.suspects[:_STATES]])
    with observing(engine, states) as wider:
        small = with_outputs(rom, basis(states))
        found = compare_over(wider, small, box, band, count, sweeps=sweeps, known=known)
    fields = [first]
    if found.worst:
        fields.append(under(found.worst.signal.schedule, found.worst.signal.u[None]))
    worst = max(fields, key=lambda x: x.error)
    monitored = 0 if found.gaps is None else found.gaps[rom.p :].max()
    return replace(found, field=worst._replace(error=max(worst.error, monitored)))


def compare_over(
    engine: Engine,
    rom: BilinearSystem,
    box: InputRange,
    band: tuple[float, float],
    count: int,
    *,
    sweeps: int | None,
    known: WorstInput | None = None,
) -> RangeErrors:
    """At about ``count`` frozen inputs. Unless ``sweeps`` is None also in time: on switching
    signals, and by an ascent of so many sweeps from random signals and a ``known`` one. Collective.
    """
    system, team, generator = engine.system, engine.team, np.random.default_rng(_SEED)
    groups = _SIGNALS_WITH_PARAMETERS if box.parametric else _SIGNALS
    held = one_at_a_time(box, box.draw(groups, generator, box.held))
    signals = [] if sweeps is None else switching_signals(system, box, band, held, generator)
    each = max(-(-count // groups), _SAMPLES_A_SIGNAL)
    inputs = np.where(
        box.naming, held.repeat(each, 0), box.draw(groups * each, generator, ~box.held)
    )
    places = (np.arange(each) + generator.random((groups, each))) / each
    places[:, 0], places[::2, -1] = 0, 1
    omegas = band[0] * (band[1] / band[0]) ** places.ravel()
    omegas *= 1 if engine.space.real else generator.choice([-1, 1], len(omegas))

    def of(model: Engine) -> tuple[Array, Array | None]:
        def response(space: Workspace, i: int) -> Array:
            return _frozen_response(
                space, box, 1j * omegas[i], inputs[i], space.system.n < system.n
            )

        H = model.deal(response, Demand(len(omegas), 16 * system.m), what="frozen responses")
        return np.array(H), respond_to_all(model, signals) if signals else None

    (H, y), (small_H, small_y) = of(engine), team.first(lambda: of(SerialEngine(rom)))
    level, H, small_H = H[..., -1].real.max(axis=0), H[..., :-1], small_H[..., :-1]
    same = parameter_groups(held[:, None], box)
    # Without signals the frozen responses stand in, each of which is a whole swing.
    shown = (
        np.abs(H).reshape(groups, each, system.p, -1).max(axis=(1, 3))[None]
        if y is None
        else y.swapaxes(0, 1)
    )
    sizes = peaks_and_swings(extents(shown, shown[0] * (y is not None)), same)
    silence = level * (sizes[1] < level).all(axis=0)
    if silence.any():
        silence *= ~responding(engine, list(zip(1j * omegas, inputs, strict=True))).any(axis=1)

    def shares(scales: Array) -> tuple[Array, Array | None]:
        with np.errstate(all="ignore"):
            peaks = np.maximum(
                (1 + (y is not None)) * scales.repeat(each, 0)[:, :, None],
                box.scales.of(np.abs(H).swapaxes(1, 2)).swapaxes(1, 2),
            )
            at_points = _finite(np.abs(small_H - H) / peaks).max(axis=(1, 2))
            if y is None or small_y is None:
                return at_points, None
            return at_points, _finite(np.abs(small_y - y) / scales[:, None]).max(axis=2)

    scales, worst = full_scales(*sizes, silence, box.scales), None
    full, gaps = full_scales(*sizes, silence, ErrorScales(field=box.scales.field)).max(axis=0), None
    responses = None if y is None or small_y is None else (y, small_y)
    if sweeps is not None and (first := shares(scales)[1]) is not None and np.isfinite(shown).all():
        suspects = np.argsort(-first.max(axis=1))[: _SUSPECTS if box.parametric else 1]
        closed = scales.max(axis=0) if system.laws.sources else None
        worst, reached = _worst(
            engine, rom, box, band, held[suspects], silence, sweeps, known, closed
        )
        for i, own in zip(suspects, reached, strict=True):  # one signal shows too small a scale
            scales = np.maximum(scales, own * (same == same[i])[:, None])
    if responses:
        with np.errstate(all="ignore"):
            gaps = _finite(np.abs(responses[0] - responses[1])).max(axis=(0, 1))
        gaps = np.maximum(gaps, worst.gaps) if worst else gaps
    at_points, switching = shares(scales)
    result = RangeErrors(box, omegas, inputs, at_points, signals, responses, switching, worst)
    unfloored = shares(np.where(silence > 0, full_scales(*sizes, 0.0, box.scales), scales))
    plain = max(result.largest, *(x.max() for x in unfloored if x is not None))
    return replace(result, plain=plain, gaps=gaps, full=full)


def _frozen_response(space: Workspace, box: InputRange, s: complex, u: Array, small: bool) -> Array:
    """The transient from the initial state, and the response to each linear input's swing; and as
    a last column, the level below which an output may be the states' rounding.
    """
    model, columns = space.system, drives(space.system, box, u)
    start = np.zeros((len(space.rows), columns.shape[1]), complex)
    load = space.apply(model.B, s, columns)
    if model.x0 is not None and not obstacle(model):
        start[:, 0] = space.own(model.x0)
        load += remembered(space, s, u, start)
    try:
        x = space.frozen(s, u).solve(load)
    except SingularError:
        if not small:
            raise
        return np.full((model.p, load.shape[1] + 1), np.inf)
    y = space.apply(model.C, s, x - start) + (0 if model.D is None else model.D @ columns)
    rows = space.team.norms(space.ports(model.C, s))
    return np.column_stack([y, SILENCE * rows * space.team.norms(x).max()])


def _worst(
    engine: Engine,
    rom: BilinearSystem,
    box: InputRange,
    band: tuple[float, float],
    held: Array,
    silence: Array,
    sweeps: int,
    known: WorstInput | None,
    closed: Array | None,
) -> tuple[Worst, Array]:
    """And the full scales at each row of ``held``. With feedback the search opens the loop. What
    it finds is replayed with the loop closed, on the ``closed`` loop's full scales.
    """
    schedule, generator = (
        _schedule(engine, rom, box, band, held[0]),
        np.random.default_rng(_SEED + 1),
    )
    u = random_signals(rom, box, schedule, held, _SUSPECTS, generator)
    u = np.concatenate([u, known.on(schedule)[None]]) if known else u
    with full_pair(engine, rom, box, schedule) as pair:
        found = search.worst_case(pair, search.replay(pair, u), silence, _SUSPECTS, sweeps)
        groups = parameter_groups(np.r_[found.u, u], box)
        scales = found.scales(box, silence)
        of_starts = scales[np.argmax(groups == groups[-len(u) :, None], axis=1)]
        cases = [(WorstInput(schedule, found.u[0]), scales[0])]
        cases += [(known, of_starts[-1])] if known else []
        replays = [_replayed(pair, *case) for case in cases if closed is None]
    if closed is not None:
        replays = [_replayed_closed(engine, rom, signal, closed, band) for signal, _ in cases]
    gaps = np.max([x.gaps for x in replays] + [found.errors.max(axis=0)] * (closed is None), axis=0)
    worst = max(replays, key=lambda x: x.error)
    reached = [x[0] for x in np.split(of_starts[: len(u) - bool(known)], len(held))]
    worst = worst._replace(replayed=replays[-1].error if known else None, gaps=gaps)
    return worst, np.array(reached if closed is None else [closed] * len(held))


def _schedule(
    engine: Engine, rom: BilinearSystem, box: InputRange, band: tuple[float, float], held: Array
) -> Schedule:
    corners = np.where(box.held, held, [box.low, box.high])
    poles = engine.team.map(lambda u: undelayed_poles(frozen(rom, u)), corners)
    return schedule_for(rom, box, band, np.concatenate(poles))


def _replayed(pair: search.Pair, signal: WorstInput, scales: Array) -> Worst:
    finer, u = signal.schedule.ramped(signal.u[None], coupled_inputs(pair.system, pair.box))
    work = [lambda models: [x.respond(u)[:, 0] for x in models]]
    ((y, small),) = search.on_schedule(pair, finer).deal(work)
    return _described(signal, finer.edges[1:], finer.by_step(u[0]), y, small, scales)


def _replayed_closed(
    engine: Engine, rom: BilinearSystem, signal: WorstInput, scales: Array, band: Sequence[float]
) -> Worst:
    steps = [Switching(signal.schedule.lengths, signal.u, band[1])]
    y, small = respond_to_all(engine, steps), respond_to_all(SerialEngine(rom), steps)
    return _described(signal, steps[0].times[1:], signal.u, y[0, 1:], small[0, 1:], scales)


def _described(
    signal: WorstInput, times: Array, u: Array, y: Array, small: Array, scales: Array
) -> Worst:
    with np.errstate(all="ignore"):
        errors = _finite((gaps := _finite(np.abs(small - y))) / scales)
    step, output = np.unravel_index(np.argmax(errors), errors.shape)
    table, part = signal.schedule.table(signal.u, times[step]), slice(step + 1)
    shown = times[part], u[part], (y[part], small[part])
    return Worst(float(errors.max()), int(output), table, *shown, scales, None, signal, gaps.max(0))


def _finite(errors: Array) -> Array:
    return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
