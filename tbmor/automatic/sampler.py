"""The large solves: the one part that owns the basis, its memory and the checkpoints."""

import hashlib
from collections.abc import Sequence
from functools import partial

import numpy as np

from tbmor.analysis.frequency.channels import SHIFT
from tbmor.analysis.frequency.response import both_sides
from tbmor.analysis.stability.dissipativity import dissipative
from tbmor.automatic import tangential
from tbmor.automatic.basis import Basis
from tbmor.automatic.measure import Candidate, Measure, Point, Sample, Surrogate
from tbmor.automatic.plan import CHUNK, Plan
from tbmor.automatic.points import Points, Sampled
from tbmor.engines import memory
from tbmor.engines.engine import Engine
from tbmor.engines.serial import SerialWorkspace
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError, SingularError
from tbmor.interpolation.columns import join
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


class Sampler:
    """Every method is collective."""

    latest: Surrogate

    def __init__(self, engine: Engine, plan: Plan, measure: Measure) -> None:
        self._engine, self._plan, self._measure = engine, plan, measure
        engine.accuracy = plan.residual
        engine.prepare(plan.demand)
        self._basis = Basis(engine.space, plan.capacity + 2 * plan.growth + CHUNK, plan.units)
        self._points: list[Point] = []
        self._values: list[Array] = []
        self._noise: list[Array] = []

    @property
    def initial(self) -> Array:
        """The initial states, as columns in the basis."""
        states = self._basis.model().initial.values() if self._basis.size else ()
        return np.reshape(list(states), (len(states), self._basis.size)).T

    def enriched(self, points: list[Point], wanted: Array, tests: int = 0) -> Surrogate:
        """Solve at the points, and keep what makes more than the ``wanted`` errors.

        The result is a test of the latest surrogate. Or it has so many ``tests`` of its own, from
        all over the points: they are solved in the same round, and absorbed after the others.
        """
        last = np.linspace(0, len(points), 2 * tests + 1)[1::2].astype(int)
        points = [points[i] for i in (*np.delete(range(len(points)), last), *last)]
        points, count = self._settled(points), len(self._points)
        untested = count + len(points) - tests if tests else -1
        try:
            self._add(points, wanted, untested)
        except SingularError:  # these points are our own choice, and one has met a pole
            rest = [x._replace(s=x.s * (1 + 2 * SHIFT)) for x in points]
            self._add(rest[len(self._points) - count :], wanted, untested)
        if not self._basis.size:
            raise InputError("B and C are zero, so there is nothing to reduce")
        return self._surrogate()

    def truncated(self, directions: Array) -> Surrogate:
        self._basis.compress(directions)
        return self._surrogate()

    def pause(self) -> None:
        """Free the factors, which are seldom needed after a search, for the search's sake."""
        self._engine.release()
        memory.give_back()

    def bases(self, candidate: Candidate) -> tuple[Array, Array]:
        """This rank's rows of V and W. That ends the sampling."""
        self.pause()
        self._engine.held_bytes = 0
        U = self._basis.U[:, : len(candidate.V)]
        W = None if candidate.W is candidate.V else U @ candidate.W
        V = np.array(self._basis.combine(candidate.V), order="F")
        return V, V if W is None else W

    def _surrogate(self) -> Surrogate:
        engine, model = self._engine, self._basis.model()
        engine.held_bytes = max(engine.held_bytes, self._basis.U.itemsize * model.n)
        proven = engine.team.first(partial(dissipative, model, self._plan.box))
        sketched = self._basis.model(sketched=True)
        samples = tuple(self._points), tuple(self._values), tuple(self._noise)
        before = self.latest._replace(before=None) if hasattr(self, "latest") else None
        self.latest = Surrogate(model, sketched, proven, *samples, self._basis.field(), before)
        return self.latest

    def _settled(self, points: list[Point]) -> list[Point]:
        """Where an earlier run went at this stage: rounding must not lead this one elsewhere."""
        if not (store := self._engine.store):
            return points
        rows = [[x.s.real, x.s.imag, *([] if x.u is None else x.u.tolist())] for x in points]
        saved = store.settle(f"points-{len(self._points)}", self._engine.team, rows)
        return [
            x._replace(s=complex(*row[:2]), u=None if x.u is None else np.array(row[2:]))
            for x, row in zip(points, saved, strict=False)
        ]

    def _add(self, points: Sequence[Point], wanted: Array, untested: int) -> None:
        """Each block waits behind the basis until there are enough to absorb at BLAS's speed. The
        surrogate of the first ``untested`` points of the run becomes the latest on the way.
        """
        engine, space, basis = self._engine, self._engine.space, self._basis
        count = len(self._points)
        waiting: list[tuple[Point, int]] = []  # with the widths of their blocks
        quota = max(self._plan.growth_from(basis.size) // len(points), 2)
        guide = SerialWorkspace(basis.model()) if engine.iterative and count else None

        def given(i: int) -> Array | None:
            """The states that load a point, and where solves iterate, the surrogate's answer."""
            columns = [] if points[i].u is None else [_loads(points[i])]
            if guide:
                guide.real = space.real
                columns.append(space.team.first(partial(_guess, guide, points[i], *columns)))
            known = np.hstack(columns) if columns else None
            return None if known is None else (known.T @ basis.U[:, : len(known)].T).T

        def absorb() -> None:
            with engine.monitor.phase("intermediate model"):
                ends = np.cumsum([width for _, width in waiting])
                norms = space.team.norms(new := basis.room_for(ends[-1])).clip(1e-290)
                blocks = [
                    (x, own)
                    for (x, _), own in zip(waiting, np.split(norms, ends[:-1]), strict=True)
                ]
                for x, own in blocks:  # the two parts of a complex column keep their ratio
                    if space.real and x.s.imag:
                        own[:] = abs(join(own[None], True))[0].repeat(2)
                new /= norms
                basis.absorb(ends[-1], partial(self._select, blocks, basis.size, wanted, quota))
            waiting.clear()

        keys = [f"sample-{count + i}-{_digest(x)}" for i, x in enumerate(points)]
        blocks = engine.sweep(
            lambda group, i, x: _solve(group, points[i], x), keys, self._plan.demand, guess=given
        )
        while True:
            with engine.monitor.phase("solves"):
                if (task := next(blocks, None)) is None:
                    break
                point, width = points[task[0]], task[1].shape[1]
                held = sum(x for _, x in waiting)
                basis.room_for(held + width)[:, held:] = task[1]
                waiting.append((point, width))
                del task  # or it stays through the next solve
            if held + 2 * width > CHUNK or len(self._points) + len(waiting) == untested:
                absorb()
            if len(self._points) == untested and basis.size and not waiting:
                self._surrogate()
        if waiting:
            absorb()

    def _select(
        self,
        waiting: list[tuple[Point, Array]],
        old: int,
        wanted: Array,
        quota: int,
        model: BilinearSystem,
        coordinates: Array,
        states: Array,
    ) -> Array:
        real, samples = self._engine.space.real, []
        for point, norms in waiting:
            block, coordinates = np.split(coordinates, [len(norms)], axis=1)
            block = join(block * norms, real and bool(point.s.imag))
            right = model.m + (0 if point.states is None else point.states.shape[1])
            samples.append(Sample(point, block[:, :right], block[:, right:], states))

        team, points = self._engine.team, Points.of([x.point for x in samples])
        with np.errstate(all="ignore"):
            weighted = self._measure.weigh(model, self._points, samples, wanted)
            own = Sampled(model, points, team, adjoints=False)
            projected = np.nan_to_num(own.C @ own.X)
            select = partial(tangential.directions, model, old, points, weighted, quota, real)
            directions = team.first(select)
        for x, value in zip(samples, projected, strict=True):  # which is more exact than iterations
            exact = value if self._engine.iterative else model.C(x.point.s) @ x.X[:, : model.m]
            self._points.append(x.point)
            self._values.append(exact)
            self._noise.append(np.abs(exact - value))
        return directions


def _loads(point: Point) -> Array:
    assert point.states is not None and point.adjoints is not None
    return np.hstack([point.states, point.adjoints])


def _solve(space: Workspace, point: Point, given: Array | None) -> Array:
    """[X, Z], as :func:`both_sides` stores them."""
    if point.u is None:
        return both_sides(space, point.s, given)
    assert given is not None and point.states is not None
    states, adjoints, start = np.split(given, [point.states.shape[1], _loads(point).shape[1]], 1)
    return both_sides(space, point.s, start if start.shape[1] else None, point.u, states, adjoints)


def _guess(small: Workspace, point: Point, loads: Array | None = None) -> Array:
    try:
        return _solve(small, point, loads)
    except SingularError:
        return _solve(small, point._replace(s=point.s * (1 + SHIFT)), loads)


def _digest(point: Point) -> str:
    loads = [] if point.u is None else [*point.u, _loads(point).shape[1]]
    return hashlib.sha256(np.array([point.s, *loads], complex).tobytes()).hexdigest()[:16]
