"""Judging many reduced models against one full model, whose responses are computed once."""

from functools import cached_property

import tbmor
from tbmor.analysis.response import Response, compare
from tbmor.analysis.simulation import output_error
from tbmor.engines.serial import SerialEngine
from tbmor.examples import scenario_of
from tbmor.interpolation.methods import frequencies


class Judge:
    def __init__(self, system, band=None, grid=100):
        self.system, self.scenario = system, scenario_of(system)
        self.omegas = frequencies(band or self.scenario.band, grid)
        self.response = Response.of(SerialEngine(system), self.omegas)

    def compare(self, rom):
        return compare(self.response, Response.of(SerialEngine(rom), self.omegas))

    def errors(self, rom):
        """err_sim, err_G1 and err_G2, for a model with a scenario."""
        found = self.compare(rom)
        return (
            output_error(self.trajectory, self.simulate(rom)).max(),
            found.G1.max(),
            found.G2.max(),
        )

    def simulate(self, system):
        return tbmor.simulate(
            system, self.scenario.u, end=self.scenario.end, step=self.scenario.step
        )

    @cached_property
    def trajectory(self):
        return self.simulate(self.system)
