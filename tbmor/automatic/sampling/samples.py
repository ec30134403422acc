"""The large solves of the automatic method, and the exact values that they leave behind."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from tbmor.analysis.channels import SHIFT
from tbmor.analysis.response import Response, both_sides, relative_error, solve_both_sides
from tbmor.automatic.sampling.intermediate import Intermediate
from tbmor.automatic.sampling.sampled import Grid, Sampled
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.team import Team
from tbmor.errors import SingularError
from tbmor.interpolation.conditions import Check
from tbmor.systems.coefficients import format_number
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_STRETCH = 4.0  # real points must pass the band's top to serve the axis up to it


class Samples:
    """The full model's G1 at each frequency solved, and its G2 at the pairs of each batch.

    With ``real_points``, a real s near ω stands in for iω. That halves the columns, and makes K(s)
    definite, as multigrid wants it. It serves a model whose poles are all real.
    """

    def __init__(self, engine: Engine, demand: Demand, real_points: bool) -> None:
        self.real_points = real_points
        self._engine, self._demand = engine, demand
        self._batches: list[tuple[Array, list[tuple[Array, Array]]]] = []
        self.omegas = np.zeros(0)
        self.points = np.zeros(0, complex)  # the s of each

    def add(self, omegas: Array, intermediate: Intermediate) -> None:
        """Solve at a batch of frequencies, and let the intermediate model absorb it. Collective."""
        try:
            self._add(omegas, intermediate)
        except SingularError:  # these frequencies are our own choice, and one has met a pole
            self._add(omegas * (1 + 2 * SHIFT), intermediate)

    def _add(self, omegas: Array, intermediate: Intermediate) -> None:
        engine, space = self._engine, self._engine.space
        width = (1 + (space.real and not self.real_points)) * (space.system.m + space.system.p)
        named, omegas = omegas, -1j * _STRETCH * omegas if self.real_points else omegas
        response = Response(space, omegas)
        with engine.monitor.phase("solves"):
            room = intermediate.room_for(width * len(omegas))
            guess = partial(
                intermediate.guess, lambda small, i: both_sides(small, 1j * omegas[i].item())
            )
            for i, block in solve_both_sides(engine, omegas, self._demand, guess):
                norms = response.record(i, block).clip(1e-290)
                scales = np.repeat(1 / norms, width // len(norms))
                np.multiply(block, scales, out=room[:, i * width : (i + 1) * width])
                del block  # or it stays through the next solve
            exact = [(response.G1, response.G1_floor)]
            if not space.system.linear:
                values, floors = zip(*map(response.G2, range(len(omegas))), strict=True)
                exact.append((np.array(values), np.array(floors)))
            del response
        self._batches.append((omegas, exact))
        self.omegas, self.points = np.r_[self.omegas, named], np.r_[self.points, 1j * omegas]
        with engine.monitor.phase("intermediate model"):
            intermediate.absorb(room.shape[1])

    def _errors(self, model: BilinearSystem, team: Team) -> Iterator[tuple[int, Array, Array]]:
        """Yield (level, frequencies, errors) for each batch and level."""
        for omegas, exact in self._batches:
            sampled, each = Sampled(model, Grid(omegas), team), np.arange(len(omegas))
            yield 0, omegas, relative_error(sampled.G1, *exact[0])
            if len(exact) > 1:
                G2 = sampled.G2(each, each).transpose(2, 0, 1, 3)
                yield 1, omegas, relative_error(G2, *exact[1])

    def exact(self) -> Iterator[tuple[Array, list[Array]]]:
        """Each batch on the axis: its frequencies, and its G1 and G2 in the shapes of Sampled."""
        for omegas, ((G1, _), *rest) in self._batches:
            if np.isrealobj(omegas):
                yield omegas, [G1, *(G2.transpose(1, 2, 0, 3) for G2, _ in rest)]

    def check(self, rom: BilinearSystem) -> Check:
        """The mismatch at the samples. None counts as lost, since none was promised."""
        found = list(self._errors(rom, Team()))
        level, omegas, errors = max(found, key=lambda entry: entry[2].max())
        where = np.unravel_index(np.argmax(errors), errors.shape)
        worst = f"G{level + 1} at s = {', '.join(format_number(1j * omegas[i]) for i in where)}"
        condition_number = max(
            np.linalg.cond(rom.K(1j * omega))
            for omega in self.omegas[:: 1 + len(self.omegas) // 12]
        )
        count = sum(entry[2].size for entry in found)
        return Check(count, 0, float(errors.max()), worst, float(condition_number))
