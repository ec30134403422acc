"""Judging many reduced models against one full model, whose responses are computed once."""

from functools import cached_property

import tbmor
from tbmor.analysis.frequency.response import Errors, Response, compare
from tbmor.analysis.simulation.trajectories import Trajectory, output_error
from tbmor.engines.serial import SerialEngine
from tbmor.examples import Scenario, scenario_of
from tbmor.interpolation.methods import frequencies
from tbmor.systems.system import BilinearSystem


class Judge:
    def __init__(
        self, system: BilinearSystem, band: tuple[float, float] | None = None, grid: int = 100
    ) -> None:
        self.system = system
        self.omegas = frequencies(band or self.scenario.band, grid)
        self.response = Response.of(SerialEngine(system), self.omegas)

    @property
    def scenario(self) -> Scenario:
        if (scenario := scenario_of(self.system)) is None:
            raise ValueError(f"{self.system} has no band and no input of its own")
        return scenario

    def compare(self, rom: BilinearSystem) -> Errors:
        return compare(self.response, Response.of(SerialEngine(rom), self.omegas))

    def errors(self, rom: BilinearSystem) -> tuple[float, float, float]:
        """err_sim, err_G1 and err_G2, for a model with a scenario."""
        found = self.compare(rom)
        return (
            output_error(self.trajectory, self.simulate(rom)).max(),
            found.G1.max(),
            0.0 if found.G2 is None else found.G2.max(),
        )

    def simulate(self, system: BilinearSystem) -> Trajectory:
        return tbmor.simulate(
            system, self.scenario.u, end=self.scenario.end, step=self.scenario.step
        )

    @cached_property
    def trajectory(self) -> Trajectory:
        return self.simulate(self.system)
