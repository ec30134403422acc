"""Paths through a range of inputs: what a small model does when its inputs switch.

Let a model rest in the state x, and switch its inputs to u. With K_u = K − Σ u_j N_j, the state
that follows has the Laplace transform x⁺ / s, where

    K_u(s) x⁺ = B(s) u + (K_u(s) − K_u(0)) x.

For real s, x⁺ is that state averaged over a time 1/s; for a first-order model it is an implicit
Euler step. A path is a sequence of such *steps*. For imaginary s it is the content of the
transient at that frequency: a *probe*, where a path ends. From x = 0 it is the frozen response.

Each (s, u) is inverted once, and serves many paths, which are shuffled between the steps.
Arrays of states have the axes: point, path, state.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as la

from tbmor.analysis.frozen import bilinear_inputs
from tbmor.analysis.simulation import obstacle
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Array
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_PATHS = 4  # through each point at a time
_SWITCHES = 6  # along a path; the states reached no longer change with more
_STEPS = 3  # after each switch, which makes the average over time a narrow one
_POINTS_A_DECADE, _GROUP = 1.0, (4, 8)  # for one value of the parameters: enough to find its peak
# A test with a few signals meets this quantile of an output, but seldom its very largest value. So
# the quantile stands for the full scale, unless the output is at rest nearly everywhere.
_TYPICAL, _LEAST_TYPICAL = 0.9, 0.125
_RINGING = 4.0  # times the band: faster resonances are damped in any simulation at its rates
_SWING = 2.0  # a probe is a whole swing of an input, and the error in time is half of that
_BLOCK = 32  # columns of workspace, with which LAPACK inverts by blocks
_FLOOR = 1e-9  # of ‖C‖·‖x‖: an output below it keeps too few digits to have a scale of its own


class Points:
    """Pairs (s, u), and the values there of the coefficients that all projections share."""

    def __init__(self, s: Array, u: Array) -> None:
        self.s, self.u = s, u
        self._values: dict[object, Array] = {}

    def __len__(self) -> int:
        return len(self.s)

    def weights(self, F: MatrixFunction | list[Term], order: int = 0) -> Array:
        """A row for each point and a column for each term."""
        for t in F:
            if (t.coefficient, order) not in self._values:
                values = np.array([t.weight(s, order) for s in self.s])
                self._values[t.coefficient, order] = values if values.imag.any() else values.real
        return np.column_stack([self._values[t.coefficient, order] for t in F])

    def frozen(self, system: BilinearSystem) -> tuple[Array, list[Term]]:
        """The factor, by point and term, with which each term of K and N enters K_u."""
        inputs = [j for j, N_j in enumerate(system.N) for _ in N_j]
        factors = np.column_stack([np.ones((len(self), len(system.K))), -self.u[:, inputs]])
        return factors, [*system.K, *(t for N_j in system.N for t in N_j)]


class Paths:
    """Random paths, in groups that each have one value of the parameters.

    A model with no form in time gets paths of one step: its frozen responses. One that may be
    ``ringing`` gets faster steps too, since a jump excites resonances above the band.
    """

    def __init__(
        self,
        system: BilinearSystem,
        box: InputRange,
        band: tuple[float, float],
        count: int,
        real: bool,
        generator: np.random.Generator,
        ringing: bool = False,
    ) -> None:
        size = count
        if box.parametric:
            size = int(np.clip(_POINTS_A_DECADE * np.log10(band[1] / band[0]) + 1, *_GROUP))
        self.groups, self.box, self.timeless = max(count // size, 1), box, bool(obstacle(system))
        count, held = self.groups * size, box.draw(self.groups, generator, box.held)

        def points(top: float) -> tuple[Array, Array]:
            z = (np.arange(size) + generator.random((self.groups, size))) / size
            z[:, 0], z[::2, -1] = 0, 1
            u = box.draw(count, generator, ~box.held)
            return band[0] * (top / band[0]) ** z.ravel(), np.where(
                box.held, held.repeat(size, 0), u
            )

        self.steps = Points(*points(band[1] * (_RINGING if ringing and not self.timeless else 1)))
        omegas, u = points(band[1])
        self.probes = Points(1j * omegas * (1 if real else generator.choice([-1, 1], count)), u)
        self.switches, self.repeats = (1, 1) if self.timeless else (_SWITCHES, _STEPS)
        slots = np.arange(count * _PATHS).reshape(self.groups, -1)
        self.shuffles = [
            generator.permuted(slots, axis=1).ravel() for _ in range(self.switches + 1)
        ]
        # Inputs that act through B alone need no inversion of their own, so each path has its own.
        linear = ~box.held & ~bilinear_inputs(system)
        free = box.draw((self.switches + 1) * count * _PATHS, generator, linear)
        at = np.array([self.steps.u] * self.switches + [self.probes.u])[:, :, None]
        self.drives = np.where(linear, free.reshape(-1, count, _PATHS, system.m), at)

    def aim_probes(self, chosen: Array, omegas: Array) -> None:
        """Move some probes to other frequencies."""
        s = self.probes.s.copy()
        s[chosen] = 1j * omegas
        self.probes = Points(s, self.probes.u)

    def by_point(self, of_groups: Array) -> Array:
        return of_groups.repeat(len(self.steps) // self.groups, axis=0)


class _Frozen:
    """A small model at some points, with each K_u(s) factored; or inverted, if used ``often``."""

    def __init__(self, system: BilinearSystem, points: Points, timeless: bool, often: bool) -> None:
        factors, terms = points.frozen(system)
        weights = factors * points.weights(terms)
        matrices = np.array([t.matrix for t in terms])
        transposes = np.empty((len(points), system.n, system.n), np.result_type(weights, matrices))
        flat = matrices.swapaxes(1, 2).reshape(len(terms), -1)  # so that each is in LAPACK's order
        np.matmul(weights, flat, out=transposes.reshape(len(points), -1))
        getrf, getri, self._getrs = la.get_lapack_funcs(("getrf", "getri", "getrs"), (transposes,))
        self._lu = [getrf(K.T, overwrite_a=True)[:2] for K in transposes]
        self._inverses = transposes if often else None  # transposed, as rows of states need them
        for lu, pivots in self._lu if often else ():
            getri(lu, pivots, _BLOCK * system.n, overwrite_lu=True)
        self.B, self.C = (
            np.tensordot(points.weights(F), np.array([t.matrix for t in F]), 1)
            for F in (system.B, system.C)
        )
        self._system, self._s, self._factors, self._terms = system, points.s, factors, terms
        self._memory: list[tuple[Array, Array]] = []  # the terms of K_u(s) − K_u(0)
        self._output_memory = np.zeros_like(self.C)  # C(s) − C(0)
        if not timeless:
            changes = weights - factors * [_at_rest(t) for t in terms]
            self._memory = [(w, A) for w, A in zip(changes.T, matrices, strict=True) if w.any()]
            self._output_memory = self.C - sum(_at_rest(t) * t.matrix for t in system.C)

    def load(self, x: Array, u: Array, moving: Array | bool = False) -> Array:
        """The right-hand side of a step from x. The paths that are ``moving`` start with v0."""
        load = u @ self.B.swapaxes(1, 2) + self.remember(x)
        if self._system.v0 is not None:
            for factor, t in zip(self._factors.T, self._terms, strict=True):
                if (c := t.monomial()).power > 1 and not c.delay:
                    weight = factor * c.scale * self._s ** (c.power - 1)
                    load = load + weight[:, None, None] * moving * (t.matrix @ self._system.v0)
        return load

    def remember(self, x: Array, adjoint: bool = False) -> Array:
        total, flat = np.zeros_like(x), x.reshape(-1, x.shape[-1])
        for w, A in self._memory:
            product = (flat @ (A.conj() if adjoint else A.T)).reshape(x.shape)
            total = total + (w.conj() if adjoint else w)[:, None, None] * product
        return total

    def solve(self, load: Array, adjoint: bool = False) -> Array:
        if self._inverses is None:
            pairs = zip(self._lu, load, strict=True)
            return np.array([self._getrs(*lu, b.T, 2 * adjoint)[0].T for lu, b in pairs])
        if adjoint:
            return (load.conj() @ self._inverses.swapaxes(1, 2)).conj()
        return load @ self._inverses

    @cached_property
    def Z(self) -> Array:
        """As rows, K_u⁻ᴴCᴴ."""
        return self.solve(self.C.conj(), adjoint=True)

    def output(self, before: Array, after: Array, u: Array) -> Array:
        y = after @ self.C.swapaxes(1, 2) - before @ self._output_memory.swapaxes(1, 2)
        return y if self._system.D is None else y + u @ self._system.D.T


class Run:
    """A small model along the paths. ``outputs`` has the axes: step, point, path, output.

    Its last step holds the probes. The first path of each starts from the initial state, and the
    second from rest.
    """

    def __init__(self, system: BilinearSystem, paths: Paths) -> None:
        self.system, self.paths = system, paths
        self.steps = _Frozen(system, paths.steps, paths.timeless, often=True)
        self.probes = _Frozen(system, paths.probes, paths.timeless, often=False)
        start = np.zeros(system.n) if system.x0 is None else system.x0
        x = np.broadcast_to(start, (len(paths.steps), _PATHS, system.n))
        self.states: list[Array] = []
        outputs: list[Array] = []
        for shuffle, u in zip(paths.shuffles, paths.drives[:-1], strict=False):
            x = _shuffled(x, shuffle)
            for _ in range(paths.repeats):
                self.states.append(self.steps.solve(self.steps.load(x, u, not outputs)))
                outputs.append(self.steps.output(x, self.states[-1], u))
                x = self.states[-1]
        x, u = _shuffled(x, paths.shuffles[-1]), paths.drives[-1]
        x[:, 0], x[:, 1] = start, 0
        self.states.append(self.probes.solve(self.probes.load(x, u, np.eye(_PATHS, 1))))
        self.outputs = np.array([*outputs, self.probes.output(x, self.states[-1], u)])

    @cached_property
    def full_scales(self) -> Array:
        """By group and output."""
        y = self.outputs[:-1].swapaxes(0, 1)
        return full_scale(y.reshape(self.paths.groups, -1, self.system.p), self.floors)

    @cached_property
    def floors(self) -> Array:
        """By group and output, the level below which an output is mostly its states' rounding."""
        states = np.nan_to_num(np.linalg.norm(self.states[:-1], axis=-1), posinf=0).max(axis=(0, 2))
        sizes = states[:, None] * np.linalg.norm(self.steps.C, axis=2)
        return _FLOOR * sizes.reshape(self.paths.groups, -1, self.system.p).max(axis=1)

    @cached_property
    def scales(self) -> Array:
        """What each output's error is relative to; at a resonance, the probe's own size."""
        scales = np.broadcast_to(
            self.paths.by_point(self.full_scales)[:, None], self.outputs.shape
        ).copy()
        scales[-1] = np.fmax(_SWING * scales[-1], np.abs(self.outputs[-1]))
        return scales

    def errors(self, other: "Run") -> Array:
        """Of another model on the same paths."""
        return np.abs(other.outputs - self.outputs) / self.scales

    def adjoints(self, seeds: Array) -> list[Array]:
        """For each step, how Σ seeds · outputs depends on a residual in its equation."""
        paths, steps = self.paths, self.steps
        found = [self.probes.solve(seeds[-1] @ self.probes.C.conj(), adjoint=True)]
        later = np.zeros_like(self.states[0])
        for k in reversed(range(len(seeds) - 1)):
            found.append(steps.solve(later + seeds[k] @ steps.C.conj(), adjoint=True))
            later = steps.remember(found[-1], adjoint=True)
            if k % paths.repeats == 0:
                later = _shuffled(later, np.argsort(paths.shuffles[k // paths.repeats]))
        return found[::-1]


def full_scale(y: Array, floor: Array) -> Array:
    """A cautious full scale for each output, from its values along the last axis but one."""
    size = np.nan_to_num(np.abs(y), posinf=0)
    typical = np.quantile(size, _TYPICAL, axis=-2)
    return np.maximum(typical, _LEAST_TYPICAL * size.max(axis=-2)).clip(floor + 1e-300)


def _shuffled(x: Array, order: Array) -> Array:
    return x.reshape(len(order), -1)[order].reshape(x.shape)


def _at_rest(t: Term) -> complex:
    c = t.monomial()
    return 0.0 if c.power else c.scale
