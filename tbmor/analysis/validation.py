"""Comparing a reduced model with its full model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tbmor import limits
from tbmor.analysis.poles import Stability, nearest, nearest_poles, stability
from tbmor.analysis.response import Errors, Response, both_signs, compare, spectral_norms
from tbmor.analysis.simulation import Signal, Trajectory, output_error, respond, time_grid
from tbmor.engines import open_engine
from tbmor.engines.engine import Engine
from tbmor.engines.serial import SerialEngine
from tbmor.errors import InputError, TbmorError
from tbmor.interpolation.methods import check_band, frequencies
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

DEFAULT_GRID = 50


@dataclass(frozen=True)
class Validation:
    """Errors of a reduced model. Each pair holds the full model's result, then the reduced's."""

    errors: Errors
    G1_norms: tuple[Array, Array]
    stability: Stability
    responses: tuple[Trajectory, Trajectory] | None = None
    poles: tuple[Array, Array] | None = None

    @property
    def err_G1(self) -> float:
        return float(self.errors.G1.max())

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
    comm: Any = None,
) -> Validation:
    """The largest relative errors of G1 and G2 on ``grid`` frequencies. Collective over ``comm``.

    With ``end``, also that of the response to ``u``, as :func:`tbmor.simulate` takes them.
    """
    times = None if end is None else time_grid(system, end, step)
    with open_engine(system, comm) as engine:
        return validate_on(engine, rom, band=band, grid=grid, u=u, times=times)


def validate_on(
    engine: Engine,
    rom: BilinearSystem,
    *,
    band: tuple[float, float],
    grid: int,
    u: Signal | Any = 1.0,
    times: Array | None = None,
    poles: int = 0,
) -> Validation:
    """:func:`validate` on an open engine, with so many dominant ``poles`` side by side."""
    system, team, monitor = engine.system, engine.team, engine.monitor
    band = check_band(band)
    limits.check_count("--grid", grid, 1, limits.GRID)
    if [bool(N_j) for N_j in rom.N] != [bool(N_j) for N_j in system.N] or rom.p != system.p:
        raise InputError(f"the reduced model {rom} does not belong to the full model {system}")
    omegas = both_signs(frequencies(band, grid), engine.space.real)
    responses = pole_pair = None
    with SerialEngine(rom) as small:
        with monitor.phase("frequency response"):
            full, reduced = Response.of(engine, omegas), Response.of(small, omegas)
            errors = compare(full, reduced)
            norms = spectral_norms(full.G1), spectral_norms(reduced.G1)
            del full, reduced
        if times is not None:
            with monitor.phase("simulation"):
                responses = respond(engine, u, times), team.first(lambda: respond(small, u, times))
    with monitor.phase("poles"):
        verdict = team.first(lambda: stability(rom))
        if poles and verdict.stable is not None:
            target = float(band[0])  # beside the origin, which may be a pole itself
            try:
                found = nearest_poles(engine, poles, target)
                pole_pair = found, nearest(verdict.poles, poles, target)
            except TbmorError as error:
                monitor.note(f"the full model's poles were not computed: {error}")
    if pole_pair and np.any(pole_pair[0].real > 1e-9 * np.abs(pole_pair[0]) + 1e-6 * band[0]):
        monitor.warn("the full model itself has a pole in the right half-plane")
    return Validation(errors, norms, verdict, responses, pole_pair)
