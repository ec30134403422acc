"""The stages of a Runge-Kutta step, for a model of any structure and a block of signals.

With σ = 1 / (γ h), a stage's derivatives are X⁽ᵏ⁺¹⁾ = σ (X⁽ᵏ⁾ − known[k]). So

    X⁽ᵏ⁾ = σᵏ X − offset[k],    offset[0] = 0,    offset[k + 1] = σ (offset[k] + known[k]),

and the model's equation becomes one solve with its own matrix at the point σ:

    K_u(σ) X = B u + Σ (terms of K_u with the power k) · offset[k] − Σ delayed terms.

For a small model, half of a stage's time goes to Python itself. So the code of a stage has plain
loops, where a comprehension or a ``zip`` would cost as much as a product of matrices.

The integrator keeps no state. Everything here is collective over the team of its operators.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tbmor.analysis.integration.equations import Equations, Group
from tbmor.analysis.integration.moment import Moment, interpolation
from tbmor.analysis.integration.operators import Factored, Operators
from tbmor.analysis.integration.tableaux import Stage, Tableau, stages_of_step
from tbmor.errors import InputError
from tbmor.systems.matrices import Array

EarlierInputs = Callable[[float], Array | None]  # the channels a delay ago; None before the start


@dataclass(frozen=True, slots=True)
class Step:
    """What all steps of one method and one length have in common."""

    tableau: Tableau
    h: float
    sigma: float
    sigma_powers: list[Array]  # σ, σ², …, as arrays, by which NumPy multiplies quicker
    constant: Array  # the weights of the terms in K_u(σ) for u = 0 ...
    coupling: Array  # ... and what each channel adds to them
    present: list[Group]  # the groups of K_u that act on a derivative at the stage's own time
    lagging: list[tuple[Group, int]]  # those that act on the past, with their places in a stage
    outputs: list[tuple[Group, int]]  # the groups of C, with their places

    def weights(self, u: Array) -> Array:
        """Of the terms in K_u(σ), with a row for each row of channels."""
        return self.constant + u.dot(self.coupling)


class Drive(NamedTuple):
    """What the channels u, with a row for each signal, make of a stage's equation."""

    u: Array
    load: Array  # B u
    matrix: Factored  # K_u(σ)
    present: list[Array]  # the weights of the step's groups of that name
    lagging: list[Array]


class Integrator:
    """Steps for the model of some operators.

    Args:
        operators: The model.
        longest_step: If this exceeds a delay, such steps take that delay for zero. They then give
            the right slow motion and the right rest.
    """

    def __init__(self, operators: Operators, longest_step: float = 0.0) -> None:
        self.operators = operators
        self.system = operators.system
        self.equations = Equations(operators)
        self._memory = max((tap.delay for tap in self.equations.delayed), default=0.0)
        self._implicit = [
            group
            for group in self.equations.K
            if not (group.tap.delay and group.tap.lags(longest_step))
        ]
        if not self._implicit:
            raise InputError("a model whose terms are all delayed cannot be simulated")
        self.terms = tuple(t for group in self._implicit for t in group.terms)  # of K_u(σ)
        self._factor = operators.factoring(self.terms)

    def start(self, count: int) -> Moment:
        """The initial state, for so many signals."""
        system = self.system
        zero = np.zeros((count, len(self.operators.own(np.zeros(system.n)))))
        state = [zero] * (self.equations.degree + 1)
        for k, initial in enumerate((system.x0, system.v0)):
            if initial is not None:
                state[k] = zero + self.operators.own(initial)
        history = [state[0] if tap.power == 0 else zero for tap in self.equations.delayed]
        return Moment((0.0,), (state + history,))

    def step_of(self, tableau: Tableau, h: float) -> Step:
        sigma = 1 / (tableau.gamma * h)
        place = self.equations.place
        lagging = [group for group in self.equations.K if group.tap.delay and group.tap.lags(h)]
        factors = [0.0 if group in lagging else sigma**group.tap.power for group in self._implicit]
        pairs = list(zip(factors, self._implicit, strict=True))
        return Step(
            tableau=tableau,
            h=h,
            sigma=sigma,
            sigma_powers=[np.array(sigma**k) for k in range(1, self.equations.degree + 1)],
            constant=np.hstack([factor * group.constant for factor, group in pairs]),
            coupling=np.hstack([factor * group.coupling for factor, group in pairs]),
            present=[group for factor, group in pairs if factor and group.tap.power],
            lagging=[(group, place(group.tap, h)) for group in lagging],
            outputs=[(group, place(group.tap, h)) for group in self.equations.C],
        )

    def drive(self, step: Step, u: Array, earlier: EarlierInputs | None = None) -> Drive:
        """For channels whose laws are computed. Delayed terms of B ask for ``earlier`` ones."""
        present = []
        for group in step.present:
            present.append(group.weights(u))
        lagging = []
        for group, _ in step.lagging:
            lagging.append(group.weights(u))
        matrix = self._factor(step.weights(u))
        return Drive(u, self.load(u, earlier), matrix, present, lagging)

    def load(self, u: Array, earlier: EarlierInputs | None) -> Array:
        total = None
        for group in self.equations.B:
            inputs = u
            if group.tap.delay:
                delayed = earlier(group.tap.delay) if earlier else None
                inputs = np.zeros_like(u) if delayed is None else delayed
            load = group.sum.times(group.constant, inputs)
            total = load if total is None else total + load
        assert total is not None
        return total

    def stages(self, step: Step, moment: Moment, drive: Drive) -> list[Stage]:
        """Of a step from this moment, with the inputs held."""
        return self.varying_stages(step, moment, [drive] * len(step.tableau.rows), brief=False)

    def varying_stages(
        self, step: Step, moment: Moment, drives: Sequence[Drive], *, brief: bool
    ) -> list[Stage]:
        """Of a step from this moment, with a drive for each stage. See :meth:`stage`."""

        def solve_stage(i: int, known: list[Array]) -> Stage:
            taps = self.taps(step, moment, i) if self._memory else []
            return self.stage(step, drives[i], known, taps, brief=brief)

        return stages_of_step(step.tableau, step.h, self.unknowns(moment.state), solve_stage)

    def unknowns(self, stage: Stage) -> list[Array]:
        """The derivatives that a step starts from: all but the highest."""
        return stage[: self.equations.degree]

    def after(self, moment: Moment, t: float, state: Stage) -> Moment:
        """The moment at the end of a step, whose last stage is this state."""
        return moment.followed_by(t, state, self._memory)

    def stage(
        self,
        step: Step,
        drive: Drive,
        known: list[Array],
        taps: list[Array],
        *,
        brief: bool = False,
    ) -> Stage:
        """Solve a stage's equation. A ``brief`` drive serves this stage only, so that a large
        model does better to iterate than to factor its matrix.
        """
        sigma = step.sigma_powers[0]
        offsets = [sigma * known[0]]  # from the first derivative on
        near = known[0]  # X, if its highest derivative were zero
        for k in range(1, len(known)):
            offsets.append(sigma * (offsets[-1] + known[k]))
            if brief:
                near = near + known[k] / step.sigma_powers[k - 1]
        rhs = drive.load
        for i, group in enumerate(step.present):
            rhs = rhs + group.sum.times(drive.present[i], offsets[group.tap.power - 1])
        for i, (group, place) in enumerate(step.lagging):
            rhs = rhs - group.sum.times(drive.lagging[i], taps[place - len(known) - 1])
        x = drive.matrix.solve(rhs, near if brief else None)
        stage = [x]
        for k, offset in enumerate(offsets):
            stage.append(step.sigma_powers[k] * x - offset)
        return stage + taps

    def taps(self, step: Step, moment: Moment, index: int) -> list[Array]:
        """The delayed derivatives at a stage of a step from this moment."""
        taps = []
        t = moment.t + step.tableau.nodes[index] * step.h
        for delay, power in self.equations.delayed:
            shares = interpolation(
                moment.times, t - delay, power, self.equations.degree, step.tableau
            )
            parts = (x.weight * moment.states[x.position][x.derivative] for x in shares)
            taps.append(sum(parts, np.zeros_like(moment.state[0])))
        return taps

    def outputs(self, step: Step, stage: Sequence[Array], u: Array | None) -> Array:
        """By signal and output. Without the channels u, only the part that C gives."""
        total = None
        for group, place in step.outputs:
            y = group.sum.times(group.constant, stage[place])
            total = y if total is None else total + y
        assert total is not None
        feedthrough = self.system.D
        return total if u is None or feedthrough is None else total + u.dot(feedthrough.T)

    def with_highest_derivative(self, state: Stage, u: Array, at_once: float) -> Stage:
        """The initial state with the highest derivative that the equation gives it, if an output is
        made of that. A state without mass follows the others within the time ``at_once``.
        """
        top = max(group.tap.power for group in self._implicit)
        if not top or all(x.tap.power < top or x.tap.delay for x in self.equations.C):
            return state
        rhs = self.load(u, None)
        for group in self.equations.K:
            if group.tap.delay or group.tap.power < top:
                known = state[self.equations.place(group.tap, 0.0)]
                rhs = rhs - group.sum.times(group.weights(u), known)
        weights = [
            (group.constant + u.dot(group.coupling)) * at_once ** (top - group.tap.power)
            for group in self._implicit
        ]
        highest = self._factor(np.hstack(weights)).solve(rhs)
        return [*state[:top], highest, *state[top + 1 :]]
