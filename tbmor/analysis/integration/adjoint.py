"""The discrete adjoint of the integrator: its steps transposed, from the last to the first.

For an objective J = Re Σ seedᵀ y over the stages, each stage gets an adjoint state μ. Since the
equations are affine in the channels u, other channels v change the objective by exactly

    J(v) − J(u) = Σ_stages Σ_j (v_j − u_j) · Re μ(u)ᵀ (B_j + N_j X(v)),

and by the feedthrough. With X(u) in place of X(v), that is the gradient. A name that ends in
``_bar`` is the derivative of J in the quantity of that name in :mod:`.integrator`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tbmor.analysis.integration.equations import Group
from tbmor.analysis.integration.integrator import Drive, Integrator, Step
from tbmor.analysis.integration.moment import interpolation
from tbmor.analysis.integration.operators import Rows
from tbmor.analysis.integration.tableaux import Stage
from tbmor.systems.matrices import Array

Cotangent = dict[int, Array]  # of a stage, by the place in it; a place that is missing is zero
Gains = Callable[[Sequence[Stage], Rows], Array]


class Adjoint:
    """The way back through the steps of one simulation. Collective.

    Args:
        integrator: That took the steps.
        times: Zero, and the ends of all those steps.
        count: Of the signals.
    """

    def __init__(self, integrator: Integrator, times: Sequence[float], count: int) -> None:
        self._integrator = integrator
        self._degree = integrator.equations.degree
        self._times = list(times)
        self.zero = np.zeros_like(integrator.start(count).state[0])
        self._owed: dict[int, Cotangent] = {}  # to the states at the times, by their positions

    def step_back(
        self, step: Step, drives: Sequence[Drive], seeds: Sequence[Array | None]
    ) -> list[Array]:
        """Undo the last step that is left, and return the μ of its stages, first to last.

        Args:
            step: As it was taken.
            drives: Of its stages.
            seeds: For each stage, the weights of the outputs by signal; None for none.
        """
        end_bar, state_bar = self.leave_step()
        stages_bar = [self.seeded(step, seed) for seed in seeds]
        for place, owed in end_bar.items():
            _add(stages_bar[-1], place, owed)
        mus = []
        for i in reversed(range(len(seeds))):
            mu, known_bar = self._stage_back(step, drives[i], stages_bar[i])
            self._pass_to_past(step, i, stages_bar[i])
            for k, bar in enumerate(known_bar):
                _add(state_bar, k, bar)
                for j, a in enumerate(step.tableau.rows[i]):
                    _add(stages_bar[j], k + 1, (a * step.h) * bar)
            mus.append(mu)
        return mus[::-1]

    def leave_step(self) -> tuple[Cotangent, Cotangent]:
        """Go from the end of the last step that is left to its start. Returns the cotangent of the
        state at its end, and that of the state at its start, which the caller adds to.
        """
        self._times.pop()
        start = len(self._times) - 1
        return self._owed.pop(start + 1, {}), self._owed.setdefault(start, {})

    def seeded(self, step: Step, seed: Array | None) -> Cotangent:
        """The cotangent of a stage whose outputs have these weights."""
        stage_bar: Cotangent = {}
        if seed is not None:
            for group, place in step.outputs:
                _add(stage_bar, place, group.sum.transposed_times(group.constant, seed))
        return stage_bar

    def _stage_back(
        self, step: Step, drive: Drive, stage_bar: Cotangent
    ) -> tuple[Array, list[Array]]:
        """μ, and the cotangents of the known parts. Those of the taps are added to the stage's."""
        sigma = step.sigma
        x_bar = stage_bar.get(0, self.zero)
        offsets_bar: Cotangent = {}
        for power in range(1, self._degree + 1):
            if power in stage_bar:
                x_bar = x_bar + sigma**power * stage_bar[power]
                offsets_bar[power] = -stage_bar[power]
        mu = drive.matrix.solve_transposed(x_bar)
        for group, weights in zip(step.present, drive.present, strict=True):
            _add(offsets_bar, group.tap.power, group.sum.transposed_times(weights, mu))
        for (group, place), weights in zip(step.lagging, drive.lagging, strict=True):
            _add(stage_bar, place, -group.sum.transposed_times(weights, mu))
        known_bar = [sigma * offsets_bar.get(self._degree, self.zero)]
        for power in reversed(range(1, self._degree)):
            known_bar.append(sigma * (known_bar[-1] + offsets_bar.get(power, self.zero)))
        return mu, known_bar[::-1]

    def _pass_to_past(self, step: Step, index: int, stage_bar: Cotangent) -> None:
        """What a stage's taps are owed goes to the earlier states that they were made of."""
        t = self._times[-1] + step.tableau.nodes[index] * step.h
        for place, (delay, power) in enumerate(
            self._integrator.equations.delayed, self._degree + 1
        ):
            if place not in stage_bar:
                continue
            for share in interpolation(self._times, t - delay, power, self._degree, step.tableau):
                owed = self._owed.setdefault(share.position, {})
                _add(owed, share.derivative, share.weight * stage_bar[place])


def gains_through_B(group: Group, mu: Array) -> Array:
    """Re μᵀ B_j for one group of B, by signal and channel."""
    return group.sum.transposed_times(group.constant, mu).real


def gains_through_N(integrator: Integrator, step: Step, mu: Array) -> Gains:
    """For μ by stage, signal and state: the function that takes stages X for some ``rows`` of those
    signals, and gives Σ_stages Re μᵀ N_j X by signal and channel. The products μᵀ N_j are made
    once, however many X are tried.
    """
    equations = integrator.equations
    forms = [(group, group.sum.forms(mu)) for group in equations.N]

    def gains(stages: Sequence[Stage], rows: Rows) -> Array:
        total = np.zeros((len(stages[0][0]), integrator.system.m))
        for group, form in forms:
            place = equations.place(group.tap, step.h)
            seen = np.array([stage[place] for stage in stages])
            total -= form(seen, rows).dot(group.coupling.T).real  # K_u holds −u_j N_j
        return total

    return gains


def _add(cotangent: Cotangent, place: int, amount: Array) -> None:
    cotangent[place] = cotangent[place] + amount if place in cotangent else amount
