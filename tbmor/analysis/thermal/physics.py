"""A heat model's equations with or without its approximations, and their solution in time.

The system that is studied has one patch for each radiating surface, and each conductivity at a
mean temperature. A :class:`Variant` adds the difference to other patches, or to the exact physics,
as a further load. Several scenarios are solved at once, as the columns of a block of states.
A row of *channels* has a value for each column of B: the inputs, the outputs that are fed back, and
the values of the laws.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tbmor.analysis.thermal.approximations import STEFAN_BOLTZMANN, Approximations, Conductor
from tbmor.analysis.thermal.patches import patch_rows
from tbmor.engines.solver import Solver
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError, SingularError
from tbmor.systems.formulas import evaluated, substituted
from tbmor.systems.functions import MatrixFunction
from tbmor.systems.matrices import Array

_SETTLED = 1e-7  # of the largest temperature: a correction below this ends an iteration
_ITERATIONS = 12  # with one factorisation
_FACTORISATIONS = 60  # for one step, before it counts as having no solution
_LARGEST_CHANGE = (
    0.4  # of a temperature in kelvin in one iteration, since T⁴ soon leaves its tangent
)
_STALE = 1.25  # the factor by which the temperatures may move before the tangent is renewed
# The iteration converges if the slope in its matrix is at least half of the steepest true slope.
# Radiation's goes as T³, so the matrix has the slope at this share of the highest temperature.
_NEAR_THE_HOTTEST = 0.8
_GROWTH = 5.0  # from one length of time step to the next
_STEPS_OF_EACH_LENGTH = 2
_GAUSS_PLACES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


class Variant(NamedTuple):
    """How closely the physics is followed.

    Attributes:
        patches: For each radiator the patch of each facet. None means radiation node by node.
        local_conductivity: Whether a conductivity follows each node's own temperature.
    """

    patches: Sequence[Array] | None
    local_conductivity: bool


EXACT = Variant(None, local_conductivity=True)


class _Factored(NamedTuple):
    """The solver that was made last: for which step and inputs, and how hot the part was."""

    rate: float
    inputs: bytes
    temperature: float
    solver: Solver


class Physics:
    """Every method is collective. A block of states is whole, on every rank of the group.

    Args:
        space: The system, in kelvin, on a solver group.
        parts: What the system approximates.
    """

    def __init__(self, space: Workspace, parts: Approximations) -> None:
        self.system = space.system
        self.parts = parts
        self.x0 = np.zeros(self.system.n) if self.system.x0 is None else self.system.x0
        self._space = space
        self._own = slice(space.rows.start, space.rows.stop)
        self._places = {port.name: j for j, port in enumerate(self.system.channels)}
        self._radiating = [np.unique(x.facet_rows.indices) for x in parts.radiators]
        self._conducting = [np.unique(x.matrix.indices) for x in parts.conductors]
        self._factored: _Factored | None = None

    @property
    def approximated_nodes(self) -> Array:
        """Where the approximations act. No other node can have a larger error than these."""
        return np.unique(np.concatenate([np.zeros(0, int), *self._radiating, *self._conducting]))

    @property
    def as_built(self) -> Variant:
        """The variant that adds nothing to the system."""
        one_patch_each = [np.zeros(len(x.centres), int) for x in self.parts.radiators]
        return Variant(one_patch_each, local_conductivity=False)

    def _product(self, function: MatrixFunction, x: Array, order: int = 0) -> Array:
        """A function of s, or its derivative, at s = 0 times this rank's rows of a block."""
        weights = [(float(t.weight(0.0, order).real), t) for t in function]
        return self._space.combine(weights, x).real

    def _whole(self, rows: Array) -> Array:
        return np.vstack(self._space.team.allgather(rows.real))

    def outputs(self, x: Array) -> Array:
        """A row for each column of x."""
        return self._product(self.system.C, x[self._own]).T

    def closed(self, u: Array, x: Array) -> Array:
        """Rows of channels with the outputs fed back and the laws worked out."""
        laws = self.system.laws
        if not laws:
            return u
        u = u.copy()
        u[:, laws.fed] = self.outputs(x)[:, laws.sources]
        return laws.complete(u)

    def _values(self, u: Array) -> dict[str, Array]:
        return {name: u[:, j] for name, j in self._places.items()}

    def heat_into_nodes(self, u: Array, x: Array, variant: Variant) -> Array:
        """The right-hand side of the heat equation, on this rank's rows."""
        u = self.closed(u, x)
        own = x[self._own]
        heat = self._product(self.system.B, u.T) - self._product(self.system.K, own)
        for j, N_j in enumerate(self.system.N):
            if N_j:
                heat += self._product(N_j, own) * u[:, j]
        for k in range(len(self.parts.radiators)):
            heat -= self._radiation_correction(k, u, x, variant)[self._own]
        if variant.local_conductivity:
            for conductor, nodes in zip(self.parts.conductors, self._conducting, strict=True):
                heat -= self._conduction_correction(conductor, nodes, u, x)[self._own]
        return heat

    def total_heat(self, u: Array, x: Array, variant: Variant) -> Array:
        return self._space.team.sum(self.heat_into_nodes(u, x, variant).sum(axis=0))

    def beyond_tangent(self, k: int, u: Array, temperatures: Array) -> Array:
        """What radiator k emits at these temperatures beyond the tangent at its mean, in W/m²."""
        radiator = self.parts.radiators[k]
        values = self._values(u)
        if radiator.name not in values:  # its emissivity is zero
            return np.zeros_like(temperatures)
        mean = values[radiator.name]
        emission = STEFAN_BOLTZMANN * evaluated(radiator.emissivity, values)
        return emission * (temperatures**4 - mean**4 - 4 * mean**3 * (temperatures - mean))

    def _radiation_correction(self, k: int, u: Array, x: Array, variant: Variant) -> Array:
        radiator = self.parts.radiators[k]
        if variant.patches is None:
            return radiator.mass_matrix @ self._at_radiating_nodes(k, u, x)
        rows = patch_rows(radiator.facet_rows, variant.patches[k])
        return rows.T @ self.beyond_tangent(k, u, self.patch_means(k, variant.patches[k], x))

    def _at_radiating_nodes(self, k: int, u: Array, x: Array) -> Array:
        flux = np.zeros_like(x)
        flux[self._radiating[k]] = self.beyond_tangent(k, u, x[self._radiating[k]])
        return flux

    def patch_means(self, k: int, patches: Array, x: Array) -> Array:
        """A row for each patch of radiator k."""
        radiator = self.parts.radiators[k]
        areas = np.bincount(patches, radiator.areas)
        return patch_rows(radiator.facet_rows, patches) @ x / areas[:, None]

    def _conduction_correction(
        self, conductor: Conductor, nodes: Array, u: Array, x: Array
    ) -> Array:
        """By Kirchhoff's transformation, k(T) ∇T is the gradient of ∫ k dT.

        The local conductivity is the law with the node's temperature in place of its probe. If it
        names several, as for a difference across a gap, only means over this region are replaced.
        """
        law = conductor.law
        for name, formula in reversed(self.system.laws.formulas.items()):
            law = substituted(law, {name: formula})
        probes = [name for name in law.names if name in self.parts.thermometers]
        if len(probes) > 1:
            probes = [
                x for x in probes if np.isin(self.parts.thermometers[x], conductor.cells).any()
            ]
        values = self._values(u)
        at_the_mean = evaluated(law, values)
        middle = x[nodes].mean(axis=0)
        potential = np.zeros_like(x)
        for place, weight in zip(_GAUSS_PLACES, _GAUSS_WEIGHTS, strict=True):
            temperatures = middle + (x[nodes] - middle) * (1 + place) / 2
            local = evaluated(law, values | dict.fromkeys(probes, temperatures))
            potential[nodes] += weight / 2 * (local - at_the_mean) * (x[nodes] - middle)
        return conductor.matrix @ potential

    def _with_hottest(self, u: Array, x: Array) -> tuple[Array, dict[str, int]]:
        """The outputs, with each hottest value over its whole region; and where those stand."""
        system = self.system
        y = self.outputs(x) if system.D is None else self.outputs(x) + u @ system.D.T
        rows = [port.name for port in system.output_ports]
        places = {}
        for name, nodes in self.parts.hot_regions.items():
            (its_one_node,) = system.results.needs[name]  # the system is built with NO_CHOICES
            places[name] = rows.index(its_one_node)
            y[:, places[name]] = x[nodes].max(axis=0)
        return y, places

    def slopes_in_hottest(self, u: Array, x: Array) -> dict[str, Array]:
        """For each hottest value, the most that a kelvin of it changes each delivered output."""
        if not self.parts.hot_regions:
            return {}
        u = self.closed(u, x)
        y, places = self._with_hottest(u, x)
        slopes = abs(self.system.delivered_slopes(u, y)[1])
        slopes = np.where(np.isfinite(slopes), slopes, 0).max(axis=0)
        return {name: slopes[:, i] for name, i in places.items()}

    def delivered(self, u: Array, x: Array, variant: Variant) -> Array:
        """What the user would read, with each hottest value taken over its whole region."""
        system = self.system
        u = self.closed(u, x)
        values = np.array(system.delivered(u, self._with_hottest(u, x)[0]))
        columns = [port.name for port in system.delivered_ports]
        for k, radiator in enumerate(self.parts.radiators):
            for name, counted in radiator.flows.items():
                values[:, columns.index(name)] += counted @ self._facet_losses(k, u, x, variant)
        return values

    def _facet_losses(self, k: int, u: Array, x: Array, variant: Variant) -> Array:
        """What each facet of radiator k emits beyond the tangent, in W."""
        radiator = self.parts.radiators[k]
        if variant.patches is None:
            return radiator.facet_rows @ self._at_radiating_nodes(k, u, x)
        patches = variant.patches[k]
        fluxes = self.beyond_tangent(k, u, self.patch_means(k, patches, x))
        return radiator.areas[:, None] * fluxes[patches]

    def steady(self, u: Array, variant: Variant) -> Array:
        """The steady state for each row of u. The rows must agree in all that acts as a film."""
        return self._step(0.0, u, np.tile(self.x0[:, None], len(u)), variant)

    def slowest_time(self, u: Array, x: Array) -> float:
        """About the largest time constant at these states: the largest entry of K⁻¹ E 1."""
        ones = np.ones((len(self._space.rows), 1))
        solver = self._solver(0.0, u, x)
        return float(self._whole(solver.solve(self._product(self.system.K, ones, 1))).max())

    def march(
        self, u: Array, x: Array, variant: Variant, slowest: float, length_count: int
    ) -> Iterator[Array]:
        """Backward Euler from x, with steps of so many lengths, the last being the ``slowest``."""
        for length in slowest / _GROWTH ** np.arange(length_count)[::-1]:
            for _ in range(_STEPS_OF_EACH_LENGTH):
                x = self._step(1 / length, u, x, variant)
                yield x

    def _solver(self, rate: float, u: Array, x: Array, renew: bool = False) -> Solver:
        """Factors of a step's matrix. Its laws take their values from the hottest column of x."""
        last = self._factored
        same_step = last and last.rate == rate and last.inputs == u.tobytes()
        if last and same_step and not renew and not self._stale(x):
            return last.solver
        hottest = x.max(axis=0).argmax()
        channels = self.closed(u[[hottest]], x[:, [hottest]])[0]
        for radiator, nodes in zip(self.parts.radiators, self._radiating, strict=True):
            if radiator.name in self._places:
                j = self._places[radiator.name]
                channels[j] = max(channels[j], _NEAR_THE_HOTTEST * x[nodes].max())
        try:
            solver = self._space.frozen(rate, channels)
        except SingularError:
            raise InputError(
                f"with {self._spelt(u[hottest])}, nothing cools the part, so it has no steady "
                "state; start the range of a film above zero"
            ) from None
        self._factored = _Factored(rate, u.tobytes(), abs(x).max(), solver)
        return solver

    def _stale(self, x: Array) -> bool:
        """Whether radiation's tangent at x is far from the one that was factored."""
        if not (self._factored and self.parts.radiators):
            return False
        return not 1 / _STALE < abs(x).max() / self._factored.temperature < _STALE

    def _step(self, rate: float, u: Array, start: Array, variant: Variant) -> Array:
        """Solve rate · E (x − start) = the heat into the nodes at x.

        All columns iterate with one factorisation. Those that do not settle get a new one.
        """
        x = start.copy()
        active = np.arange(len(u))
        for attempt in range(_FACTORISATIONS):
            solver = self._solver(rate, u[active], x[:, active], renew=attempt > 0)

            def correction(now: Array, active: Array = active, solver: Solver = solver) -> Array:
                stored = self._product(self.system.K, (now - start[:, active])[self._own], 1)
                heat = self.heat_into_nodes(u[active], now, variant) - rate * stored
                broken = self._space.team.max(np.where(np.isfinite(heat).all(axis=0), 0.0, 1.0))
                if broken.any():
                    raise self._no_solution(u[active[broken.argmax()]])
                return self._whole(solver.solve(heat))

            if not self.system.laws.sources:  # nothing is fed back, so the equations are linear
                return x + correction(x)
            with np.errstate(all="ignore"):
                x[:, active], settled = self._iterate(correction, x[:, active])
            active = active[~settled]
            if not len(active):
                return x
        raise self._no_solution(u[active[0]])

    def _spelt(self, u: Array) -> str:
        """The user's inputs in a row of channels, by name."""
        pairs = zip(self.system.input_ports, u[self.system.given], strict=True)
        return ", ".join(f"{port.name} = {value:g}" for port, value in pairs)

    def _no_solution(self, u: Array) -> InputError:
        return InputError(
            f"the temperatures do not settle with {self._spelt(u)}. Either the part heats itself "
            "without limit there, or it reaches a temperature at which a law is not defined; "
            "narrow the input range, or mend that law"
        )

    def _iterate(self, correction: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        """Anderson's acceleration of x ← x + correction(x), for each column on its own.

        Returns:
            The last iterate, and which of its columns have settled.
        """
        images: list[Array] = []
        corrections: list[Array] = []
        for _ in range(_ITERATIONS):
            corrections.append(correction(x))
            images.append(x + corrections[-1])
            settled = abs(corrections[-1]).max(axis=0) <= _SETTLED * abs(x).max()
            if settled.all():
                return images[-1], settled
            step = np.where(settled, images[-1], _extrapolated(images, corrections)) - x
            if self.parts.radiators:
                step /= (abs(step) / (_LARGEST_CHANGE * abs(x))).max(axis=0).clip(1)
            x = x + step
            if self._stale(x):
                break
        return x, settled


def _extrapolated(images: Sequence[Array], corrections: Sequence[Array]) -> Array:
    """The combination of the ``images`` whose ``corrections`` cancel best, column by column."""
    if len(images) == 1:
        return images[0]
    differences = (np.array(corrections[:-1]) - corrections[-1]).transpose(2, 0, 1)
    normal = np.linalg.pinv(differences @ differences.swapaxes(1, 2), 1e-12, hermitian=True)
    weights = normal @ (differences @ -corrections[-1].T[:, :, None])
    return images[-1] + np.einsum("knc,ck->nc", np.array(images[:-1]) - images[-1], weights[..., 0])
