"""The search's view of a range of inputs: the intermediate model's outputs along paths.

Balanced truncation with the Gramians of the paths does nearly all of the work. Descent is left
out: it fits the paths at hand, and gains nothing on fresh ones.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from tbmor.analysis.frozen import dissipative_over, frozen, least_stable
from tbmor.automatic.sampling.paths import Paths, Run
from tbmor.automatic.search.starts import balancing, gram_factor, leading_directions
from tbmor.automatic.search.target import HOPELESS, Balanced, Candidate, Target, extended
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

# Adjoint states count with this power of their rate. At one, the Hankel singular values bound each
# time scale's error alike; less favours slow modes, whose errors add up over many switches.
_EMPHASES = (0.75, 0.5, 1.0)
_ADJOINT_SHARES = (0.3, 0.03, 3.0)  # in a one-sided basis; the best varies so much between models
_ONE_MORE_POINT = 12  # a greedy step takes a further point for so many vectors, to bound the steps
_TRIAL_ORDER = 32  # at which two sides must beat one to be tried further, with parameters
_POWER = 8  # the largest error is smoothed to this norm, so that no single path decides


class Misfit(NamedTuple):
    errors: Array  # by step, point, path and output

    @property
    def largest(self) -> Array:
        return self.errors.max(keepdims=True).ravel()


class RangeTarget(Target):
    """Candidates must be stable at the ``watched`` inputs."""

    def __init__(self, system: BilinearSystem, real: bool, paths: Paths, watched: Array) -> None:
        super().__init__(system, real)
        self.paths, self.run = paths, Run(system, paths)
        self.watch(watched)
        self._observability = cache(self._find_observability)
        self._balancing = cache(self._find_balancing)
        self._one_sided = cache(self._find_one_sided)
        self._grown, self._greedy_errors = self.pinned, [(0, np.inf)]

    def watch(self, inputs: Array) -> None:
        self.watched, self._truncated = inputs, cache(self._truncation)

    def _misfit_of(self, rom: BilinearSystem) -> Misfit:
        errors = self.run.errors(Run(rom, self.paths))
        return Misfit(np.nan_to_num(errors, nan=HOPELESS).clip(1e-150, HOPELESS))

    def value(self, candidate: Candidate, level: bool) -> float:
        errors = candidate.misfit.errors
        return float(
            np.log(errors.max()) + np.log(((errors / errors.max()) ** _POWER).sum()) / _POWER
        )

    def unstable(self, rom: BilinearSystem) -> bool:
        if not len(self.watched) or dissipative_over(rom, self.paths.box):
            return False
        return least_stable(rom, self.watched).stable is False

    def nominal(self, system: BilinearSystem) -> BilinearSystem:
        return frozen(system, self.paths.steps.u.mean(axis=0))

    def quick(self, order: int) -> Candidate:
        both = self._truncated(order, _EMPHASES[0]), next(self.compressions(order))
        return min(both, key=lambda candidate: self.value(candidate, True))

    def compressions(self, order: int) -> Iterator[Candidate]:
        return (self.candidate(self._one_sided(share)[:, :order]) for share in _ADJOINT_SHARES)

    def _truncation(self, order: int, emphasis: float) -> Candidate:
        V, W = self._balancing(emphasis)
        return self.candidate(V[:, :order], W[:, :order])

    def balanced(self) -> Balanced | None:
        trial = min(_TRIAL_ORDER, self.system.n)
        if (
            self.paths.box.parametric
            and self.quick(trial) is not self._truncated(trial, _EMPHASES[0])
            and dissipative_over(self.system, self.paths.box)
        ):
            return None  # one pair of Gramians cannot balance values that are decades apart

        def of_order(order: int, thorough: bool) -> Candidate:
            if not thorough:
                return self._truncated(order, _EMPHASES[0])
            found = [self._truncated(order, emphasis) for emphasis in _EMPHASES]
            found.sort(key=lambda candidate: self.value(candidate, True))
            return next((each for each in found if not each.unstable), found[0])

        return of_order

    def greedy(self, order: int, aim: float | None) -> Array:
        """Add the state of the worst step, and its output's adjoint state, and repeat.

        Where a parameter pins some states, as a huge film coefficient does, only whole snapshots
        obey it: averages over several values of the parameter lock. Without parameters,
        compression is always better, and stands in.
        """
        if not self.paths.box.parametric:
            return self._one_sided(_ADJOINT_SHARES[0])[:, :order]
        while True:
            enough = [
                size for size, error in self._greedy_errors if size >= order or error <= (aim or 0)
            ]
            if enough or self._greedy_errors[-1][0] == self._grown.shape[1] > self.pinned.shape[1]:
                return self._grown[:, : min([order, *enough])]
            self._grow()

    def _grow(self) -> None:
        run, V, errors = self.run, self._grown, np.abs(self.run.outputs) / self.run.scales
        if V.size:
            errors = self.candidate(V).misfit.errors
            self._greedy_errors.append((V.shape[1], errors.max()))
        of_groups = errors.swapaxes(0, 1).reshape(self.paths.groups, -1)
        size, columns = len(self.paths.steps) // self.paths.groups, []
        for group in np.argsort(-of_groups.max(axis=1))[: 1 + V.shape[1] // _ONE_MORE_POINT]:
            shape = (size, len(errors), *errors.shape[2:])
            point, step, path, output = np.unravel_index(np.argmax(of_groups[group]), shape)
            at, point = run.probes if step == len(errors) - 1 else run.steps, group * size + point
            columns += [
                run.states[step][point, path],
                at.Z[point, output],
            ]
        self._grown = extended(V, [np.nan_to_num(x) for x in columns], self.real)

    @cached_property
    def _snapshots(self) -> tuple[Array, list[Array], Array, Array]:
        """The states' Gram factor; the adjoint states; the rates; and the mass matrix."""
        run, paths = self.run, self.paths
        # A probe at a resonance counts as its relative error does, half on each side.
        damping = np.ones(run.scales.shape[:3] + (1,))
        damping[-1] = np.sqrt(run.scales[0] / run.scales[-1]).min(axis=-1, keepdims=True)
        # Every value of the parameters counts alike, however large its states are.
        sizes = np.nan_to_num(np.linalg.norm(run.states[:-1], axis=-1), posinf=0).max(axis=(0, 2))
        sizes = paths.by_point(sizes.reshape(paths.groups, -1).max(axis=1)).clip(1e-150)[
            :, None, None
        ]
        signs = np.random.default_rng(0).standard_normal(run.scales.shape)
        adjoints = run.adjoints(signs * sizes / run.scales / damping)
        rates: list[Array] = []
        for points in (paths.probes, paths.steps):
            factors, terms = points.frozen(self.system)
            slopes = factors * points.weights(terms, 1) * points.s[:, None]
            rates.insert(0, (np.abs(slopes) @ [la.norm(t.matrix, 1) for t in terms]).clip(1e-150))
        mass = np.tensordot((slopes / rates[0][:, None]).mean(axis=0), [t.matrix for t in terms], 1)
        states = [x * weight / sizes for x, weight in zip(run.states, damping, strict=True)]
        return self._factor(states), adjoints, np.array(rates)[:, :, None, None], mass

    def _factor(self, steps: list[Array]) -> Array:
        n, probes = self.system.n, steps[-1].reshape(-1, self.system.n)
        parts = [probes.real, probes.imag] if self.real else [probes]
        return gram_factor(
            np.vstack([*(x.reshape(-1, n) for x in steps[:-1]), *parts]).T, self.real
        )

    def _find_observability(self, emphasis: float) -> Array:
        _, adjoints, rates, _ = self._snapshots
        weights = (rates / rates.max()) ** emphasis
        return self._factor([z * weights[0] for z in adjoints[:-1]] + [adjoints[-1] * weights[1]])

    def _find_balancing(self, emphasis: float) -> tuple[Array, Array]:
        P, *_, mass = self._snapshots
        return balancing(self.pinned, P, self._observability(emphasis), mass)

    def _find_one_sided(self, share: float) -> Array:
        P, Q = self._snapshots[0], self._observability(_EMPHASES[0])
        return leading_directions(
            self.pinned, P / max(la.norm(P), 1e-300), share * Q / max(la.norm(Q), 1e-300)
        )
