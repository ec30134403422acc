"""Comparing a reduced model with its full model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tbmor import limits
from tbmor.analysis.frequency.channels import NOISE, SHIFT
from tbmor.analysis.frequency.response import Errors, Response, both_signs, compare, spectral_norms
from tbmor.analysis.frequency.rounding import responding
from tbmor.analysis.simulation.trajectories import (
    Signal,
    Trajectory,
    obstacle,
    output_error,
    respond,
    time_grid,
)
from tbmor.analysis.stability.frozen import as_felt, frozen, stability_over
from tbmor.analysis.stability.poles import Stability, nearest, nearest_poles, stability
from tbmor.analysis.validation.fields import Basis
from tbmor.analysis.validation.over_range import RangeErrors, compare_fields, compare_over
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.engines import open_engine
from tbmor.engines.engine import Engine
from tbmor.engines.scaling.units import in_good_units
from tbmor.engines.serial import SerialEngine
from tbmor.errors import InputError, SingularError, TbmorError
from tbmor.interpolation.methods import check_band, frequencies
from tbmor.settings import Settings
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange, format_inputs
from tbmor.systems.system import BilinearSystem

DEFAULT_GRID = 50
DEFAULT_SWEEPS = 3  # of the ascent; the first gains most, and each costs a hundred factorisations


@dataclass(frozen=True)
class Validation:
    """Errors of a reduced model. Each pair holds the full model's result, then the reduced's."""

    errors: Errors
    G1_norms: tuple[Array, Array]
    stability: Stability
    responses: tuple[Trajectory, Trajectory] | None = None
    poles: tuple[Array, Array] | None = None
    over_range: RangeErrors | None = None

    @property
    def err_range(self) -> float | None:
        return self.over_range.relative if self.over_range else None

    @property
    def err_absolute(self) -> float | None:
        """Over a range: the largest error of any output in time, in its units."""
        if (found := self.over_range) is None or found.gaps is None:
            return None
        return float(found.gaps[: found.box.scales.field].max())

    @property
    def err_field(self) -> float | None:
        """The same of any state."""
        return self.over_range.field.error if self.over_range and self.over_range.field else None

    @property
    def plain(self) -> dict[str, float | None]:
        """The errors without any floor, by their names. Rounding may make them meaningless."""
        return self.errors.plain | {"err_range": self.over_range.plain if self.over_range else None}

    @property
    def err_G1(self) -> float:
        return float(self.errors.G1.max())

    @property
    def err_channel(self) -> float:
        """The largest relative error of any one entry of G1."""
        return float(self.errors.channels.max())

    @property
    def worst_channel(self) -> dict[str, float]:
        """Its output and its input, counted from 1, and its frequency."""
        k, i, j = np.unravel_index(np.argmax(self.errors.channels), self.errors.channels.shape)
        return {
            "output": int(i) + 1,
            "input": int(j) + 1,
            "frequency": float(self.errors.omegas[k]),
        }

    @property
    def err_G2(self) -> float | None:
        return None if self.errors.G2 is None else float(self.errors.G2.max())

    @property
    def err_sim(self) -> float | None:
        return float(output_error(*self.responses).max()) if self.responses else None


def validate(
    system: BilinearSystem,
    rom: BilinearSystem,
    *,
    band: tuple[float, float],
    grid: int = DEFAULT_GRID,
    u: Signal | Any = 1.0,
    end: float | None = None,
    step: float | None = None,
    input_range: Any = None,
    sweeps: int = DEFAULT_SWEEPS,
    basis: Array | None = None,
    comm: Any = None,
) -> Validation:
    """The largest relative errors of G1 and G2 on ``grid`` frequencies. Collective over ``comm``.

    With ``end``, also that of the response to ``u``, as :func:`tbmor.simulate` takes them.
    With an ``input_range``, or parameters, also ``err_range``, for which the worst input is
    searched for in so many ``sweeps``; and with the whole ``basis`` V, ``err_field``.
    """
    times = None if end is None else time_grid(system, end, step)
    box = settings_of(rom, input_range, basis is not None).box(system)
    with open_engine(system, comm) as engine, in_good_units(engine) as (scaled, _):
        return validate_on(
            scaled,
            rom,
            band=band,
            grid=grid,
            u=u,
            times=times,
            controlled=step is None,
            box=box,
            sweeps=sweeps,
            basis=None if basis is None else basis.__getitem__,
        )


def settings_of(rom: BilinearSystem, input_range: Any, field: bool) -> Settings:
    """What a model's errors over this range are to be measured against."""
    made = rom.validity if input_range else None
    return Settings(
        input_range=input_range,
        tolerance=made and made.tolerance,
        absolute_tolerance=made and made.absolute_tolerance,
        field=field,
    )


def validate_on(
    engine: Engine,
    rom: BilinearSystem,
    *,
    band: tuple[float, float],
    grid: int,
    u: Signal | Any = 1.0,
    times: Array | None = None,
    controlled: bool = False,
    box: InputRange | None = None,
    sweeps: int | None = DEFAULT_SWEEPS,
    known: WorstInput | None = None,
    tolerance: float | None = None,
    basis: Basis | None = None,
) -> Validation:
    """:func:`validate` on an engine in good units. Without ``sweeps``, a range is not tried in
    time. ``known`` is the worst input that the reduction has found.
    """
    system, team, monitor = engine.system, engine.team, engine.monitor
    band = check_band(band)
    limits.check_count("--grid", grid, 1, limits.GRID)
    limits.check_count("--sweeps", sweeps or 0, 0, limits.SWEEPS)
    if [bool(N_j) for N_j in rom.N] != [bool(N_j) for N_j in system.N] or rom.p != system.p:
        raise InputError(f"the reduced model {rom} does not belong to the full model {system}")
    omegas, rom = both_signs(frequencies(band, grid), engine.space.real), rom.in_memory()
    responses = over_range = None
    with SerialEngine(rom) as small:
        with monitor.phase("frequency response"):
            try:
                full, reduced = Response.of(engine, omegas), Response.of(small, omegas)
            except SingularError:  # the grid has met an undamped pole
                omegas = omegas * (1 + 2 * SHIFT)
                full, reduced = Response.of(engine, omegas), Response.of(small, omegas)
            zero = (np.abs(full.G1) <= NOISE * full.factor_sizes).all(axis=0)
            if zero.any() and full.G1[:, zero].any():  # it is not known that these are rounding
                zero &= ~responding(engine, [(1j * w, None) for w in omegas])[:, :-1]
            errors = compare(full, reduced, tolerance, zero)
            norms = spectral_norms(full.G1), spectral_norms(reduced.G1)
            del full, reduced
        if times is not None:
            with monitor.phase("simulation"):
                exact = respond(engine, u, times, controlled=controlled)
                responses = exact, team.first(lambda: respond(small, u, times, like=exact))
    if box:
        with monitor.phase("input range"):
            box = team.first(partial(as_felt, rom, box, band[0]))
            sweeps = None if obstacle(system) else sweeps
            if basis and sweeps is not None:
                over_range = compare_fields(
                    engine, rom, basis, box, band, grid, sweeps=sweeps, known=known
                )
            else:
                over_range = compare_over(engine, rom, box, band, grid, sweeps=sweeps, known=known)
    with monitor.phase("poles"):
        verdict = (
            stability_over(rom, box, band, team) if box else team.first(lambda: stability(rom))
        )
    return Validation(errors, norms, verdict, responses, None, over_range)


def with_poles(engine: Engine, result: Validation, count: int, target: float) -> Validation:
    """With both models' poles nearest a ``target`` beside the origin, which may itself be one."""
    monitor, verdict = engine.monitor, result.stability
    if not count or verdict.stable is None:
        return result
    try:
        with monitor.phase("poles"):
            found = _poles_at(engine, verdict.input, count, target)
    except TbmorError as error:
        monitor.note(f"the full model's poles were not computed: {error}")
        return result
    if np.any(found.real > 1e-9 * np.abs(found) + 1e-2 * target):
        where = "" if verdict.input is None else f" for {format_inputs(verdict.input)}"
        monitor.warn(f"the full model itself has a pole in the right half-plane{where}")
    return replace(result, poles=(found, nearest(verdict.poles, count, target)))


def _poles_at(engine: Engine, u: Array | None, count: int, target: float) -> Array:
    if u is None:
        return nearest_poles(engine, count, target)
    with engine.variant(frozen(engine.system, u)) as held:
        return nearest_poles(held, count, target)
