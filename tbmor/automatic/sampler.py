"""The large solves: the one part that owns the basis, its memory and the checkpoints."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.channels import SHIFT
from tbmor.analysis.growing_basis import GrowingBasis
from tbmor.analysis.stability.dissipativity import dissipative
from tbmor.automatic import tangential
from tbmor.automatic.measure import Measure, Projection, Sample, SampleChain, Sampling, Surrogate
from tbmor.automatic.plan import Plan
from tbmor.automatic.points import Points, Sampled
from tbmor.automatic.sizes import CHUNK
from tbmor.engines import memory
from tbmor.engines.domains import domains_of
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.serial import SerialWorkspace
from tbmor.engines.workspace import Workspace
from tbmor.errors import InputError, SingularError
from tbmor.interpolation.columns import join
from tbmor.interpolation.derivatives import solve_derivatives
from tbmor.interpolation.samples import Switch, is_paired, solve_sample
from tbmor.systems.matrices import TINY, Array
from tbmor.systems.system import BilinearSystem


class _Waiting(NamedTuple):
    """A solved chain whose columns lie behind the basis, not yet absorbed."""

    chain: SampleChain
    width: int


class _Keeping(NamedTuple):
    """What is kept of each sample: what makes more than the ``allowed`` errors, up to ``quota``
    directions.
    """

    allowed: Array
    quota: int


class Sampler:
    """Every method is collective."""

    def __init__(self, engine: Engine, plan: Plan, measure: Measure) -> None:
        self._engine = engine
        self._plan = plan
        self._measure = measure
        engine.accuracy = plan.batches.residual
        engine.prepare(plan.demand)
        self._prepared = plan.demand  # what the solver groups were formed for
        box = plan.goal.box
        with_field = box is not None and box.scales.field is not None
        units = engine.space.own(engine.units) if with_field else None
        columns = plan.room.capacity + 2 * plan.room.growth + CHUNK
        # The uniform temperature is pinned, so that a model with ports conserves heat.
        uniform = engine.space.own(1 / engine.units) if plan.goal.has_ports else None
        domains = [] if plan.goal.two_sided else domains_of(engine.space)
        self._basis = GrowingBasis(engine.space, columns, units, uniform, domains)
        self._sampling = Sampling()
        self._surrogate: Surrogate | None = None

    @property
    def size(self) -> int:
        """Of the basis."""
        return self._basis.size

    @property
    def surrogate(self) -> Surrogate:
        """The latest one."""
        assert self._surrogate is not None
        return self._surrogate

    def initial_states(self) -> Array:
        """x0 and v0, where they are not zero, as columns in the basis."""
        if not self._engine.system.initial:
            return np.zeros((self.size, 0))
        return np.column_stack(list(self._basis.model().initial.values()))

    def extend(self, chains: list[SampleChain], allowed: Array) -> Surrogate:
        """Solve the chains, and keep what the surrogate needs to stay within ``allowed``."""
        if not chains[0].derivatives:  # those points follow from the band alone
            chains = self._as_in_an_earlier_run(chains)
        solved_before = len(self._sampling.chains)
        try:
            self._add(chains, allowed)
        except SingularError:  # these points are our own choice, and one has met a pole
            done = set(map(_digest, self._sampling.chains[solved_before:]))
            remaining = [chain for chain in chains if _digest(chain) not in done]
            self._add([chain._replace(s=chain.s * (1 + 2 * SHIFT)) for chain in remaining], allowed)
        if not self.size:
            raise InputError("B and C are zero, so there is nothing to reduce")
        return self._new_surrogate()

    def cut(self, directions: Array) -> Surrogate:
        """Keep only these orthonormal directions of the basis."""
        self._basis.keep_only(directions)
        return self._new_surrogate()

    def free_factors(self) -> None:
        """Leave their memory to a search, after which they are seldom needed."""
        self._engine.release()
        memory.give_back()

    def finish(self, projection: Projection) -> tuple[Array, Array | None]:
        """This rank's rows of V and of W, if there is one. That overwrites the basis."""
        self.free_factors()
        self._engine.held_bytes = 0
        W = None
        if projection.W is not None:
            W = self._basis.U[:, : len(projection.W)] @ projection.W
        V = np.array(self._basis.combine(projection.V), order="F")
        return V, W

    def _new_surrogate(self) -> Surrogate:
        engine = self._engine
        model = self._basis.model()
        engine.held_bytes = max(engine.held_bytes, self._basis.U.itemsize * model.n)
        previous = None if self._surrogate is None else self._surrogate._replace(previous=None)
        self._surrogate = Surrogate(
            model=model,
            sketched=self._basis.model(sketched=True),
            dissipative=engine.team.first(partial(dissipative, model, self._plan.goal.box)),
            pinned=np.eye(model.n, self._basis.pinned_count, dtype=self._basis.U.dtype),
            domains=self._basis.domain_projectors(),
            sampling=self._sampling,
            field=self._basis.field(),
            previous=previous,
        )
        return self._surrogate

    def _as_in_an_earlier_run(self, chains: list[SampleChain]) -> list[SampleChain]:
        """Go where an interrupted run went at this stage, so that its checkpoints serve. Rounding
        could lead this run to other points.
        """
        store = self._engine.store
        if store is None:
            return chains
        rows = [[chain.s.real, chain.s.imag, *_frozen_inputs(chain)] for chain in chains]
        saved = store.settle(f"points-{len(self._sampling.chains)}", self._engine.team, rows)
        same = []
        for chain, (real, imaginary, *inputs) in zip(chains, saved, strict=False):
            u = None if chain.u is None else np.array(inputs)
            same.append(chain._replace(s=complex(real, imaginary), u=u))
        return same

    def _add(self, chains: Sequence[SampleChain], allowed: Array) -> None:
        """Solved blocks wait behind the basis until there are enough to absorb at BLAS's speed;
        unless the memory is tight.
        """
        engine = self._engine
        solved_before = len(self._sampling.chains)
        batch = self._plan.batches.size if solved_before else self._plan.batches.first
        growth = self._plan.growth_from(self.size, batch)
        keeping = _Keeping(allowed, max(growth // len(chains), 2))
        guide = self._guide() if engine.iterative and solved_before else None
        blocks = engine.sweep(
            lambda group, i, known: _solve(group, chains[i], known),
            [f"sample-{solved_before + i}-{_digest(chain)}" for i, chain in enumerate(chains)],
            self._demand_of(chains),
            guess=lambda i: self._known_columns(chains[i], guide),
        )
        most_waiting = 0 if self._plan.layout.tight else CHUNK
        waiting: list[_Waiting] = []
        while True:
            with engine.monitor.phase("solves"):
                solved = next(blocks, None)
                if solved is None:
                    break
                waiting.append(self._set_aside(chains[solved[0]], solved[1], waiting))
                del solved  # or its memory stays taken during the next solve
            held = sum(each.width for each in waiting)
            if held + waiting[-1].width > most_waiting:
                self._absorb(waiting, keeping)
                waiting = []
        if waiting:
            self._absorb(waiting, keeping)

    def _demand_of(self, chains: Sequence[SampleChain]) -> Demand:
        """All ranks may share the one factorisation of a chain with derivatives."""
        demand = self._plan.demand
        if derivatives := chains[0].derivatives:
            task_bytes = self._basis.U.itemsize * derivatives.columns(self._engine.system)
            demand = replace(demand, tasks=1, task_bytes=task_bytes)
        if demand != self._prepared:
            self._engine.release()
            self._prepared = demand
        return demand

    def _guide(self) -> Workspace:
        """The surrogate, whose answers iterative solves start from."""
        guide = SerialWorkspace(self._basis.model())
        guide.real = self._engine.space.real  # so that it stores its samples as the full model does
        return guide

    def _known_columns(self, chain: SampleChain, guide: Workspace | None) -> Array | None:
        """On this rank's rows: the states that a chain continues, and then the guide's answer."""
        continued = _continued(chain)
        columns = [] if continued is None else [continued]
        if guide is not None:
            columns.append(self._engine.team.first(partial(_guess, guide, chain, continued)))
        if not columns:
            return None
        # The chain may stem from an earlier surrogate, whose basis is the start of this one.
        height = max(len(block) for block in columns)
        known = np.hstack([_padded(block, height) for block in columns])
        return (known.T @ self._basis.U[:, :height].T).T  # column by column in memory

    def _set_aside(self, chain: SampleChain, block: Array, waiting: list[_Waiting]) -> _Waiting:
        held = sum(each.width for each in waiting)
        self._basis.room_for(held + block.shape[1])[:, held:] = block
        return _Waiting(chain, block.shape[1])

    def _absorb(self, waiting: list[_Waiting], keeping: _Keeping) -> None:
        space = self._engine.space
        with self._engine.monitor.phase("intermediate model"):
            ends = np.cumsum([each.width for each in waiting])
            columns = self._basis.room_for(ends[-1])
            norms = np.split(space.team.norms(columns).clip(TINY), ends[:-1])
            for i, each in enumerate(waiting):
                if is_paired(space, each.chain.s):  # the two parts of a column keep their ratio
                    norms[i] = np.hypot(norms[i][0::2], norms[i][1::2]).repeat(2)
            columns /= np.concatenate(norms)
            chains = [each.chain for each in waiting]
            self._basis.absorb(ends[-1], partial(self._select, chains, norms, self.size, keeping))

    def _select(
        self,
        chains: list[SampleChain],
        norms: list[Array],
        old_size: int,
        keeping: _Keeping,
        model: BilinearSystem,
        coordinates: Array,
        field_rows: Array,
    ) -> Array:
        """The directions to keep of some samples. The last three arguments are the basis's: the
        projection that holds all their columns, those columns' coordinates, and a field's rows.
        """
        space = self._engine.space
        ends = np.cumsum([len(own) for own in norms])
        blocks = np.split(coordinates * np.concatenate(norms), ends[:-1], axis=1)
        samples = []
        for chain, stored in zip(chains, blocks, strict=True):
            right_columns = model.m if chain.states is None else model.m + chain.states.shape[1]
            X, Z = np.split(join(stored, is_paired(space, chain.s)), [right_columns], axis=1)
            if chain.derivatives:
                Z = Z[:, : model.p]
            samples.append(Sample(chain, X, Z, field_rows))

        points = Points.of(chains)
        with np.errstate(all="ignore"):
            # Derivatives serve the whole band, so the errors at their point cannot rank them.
            if chains[0].derivatives:
                self._record(model, points, samples)
                return np.eye(model.n - old_size)
            weighted = self._measure.weigh(model, self._sampling.chains, samples, keeping.allowed)
            self._record(model, points, samples)
            return space.team.first(
                lambda: tangential.directions(
                    model, old_size, points, weighted, keeping.quota, space.real
                )
            )

    def _record(self, model: BilinearSystem, points: Points, samples: list[Sample]) -> None:
        """Note each sample's value, and how far a projection that holds the sample misses it."""
        solved = Sampled(model, points, self._engine.team, adjoints=False)
        projected = np.nan_to_num(solved.C @ solved.X)
        if self._engine.iterative:  # the projection is more exact than the iteration was
            values = list(projected)
        else:
            values = [model.C(each.chain.s) @ each.X[:, : model.m] for each in samples]
        self._sampling = Sampling(
            chains=(*self._sampling.chains, *(each.chain for each in samples)),
            values=(*self._sampling.values, *values),
            noise=(*self._sampling.noise, *np.abs(np.array(values) - projected)),
        )


def _frozen_inputs(chain: SampleChain) -> list[float]:
    return [] if chain.u is None else chain.u.tolist()


def _continued(chain: SampleChain) -> Array | None:
    """The states and the adjoint states that a chain continues, side by side."""
    if chain.states is None or chain.adjoints is None:
        return None
    return np.hstack([chain.states, chain.adjoints])


def _padded(columns: Array, height: int) -> Array:
    return np.pad(columns, ((0, height - len(columns)), (0, 0)))


def _solve(space: Workspace, chain: SampleChain, known: Array | None) -> Array:
    """The sample of a chain, from the columns of :meth:`Sampler._known_columns`."""
    if chain.derivatives:
        return solve_derivatives(space, chain.s, chain.derivatives)
    if chain.u is None:
        return solve_sample(space, chain.s, guess=known)
    assert known is not None and chain.states is not None and chain.adjoints is not None
    ends = np.cumsum([chain.states.shape[1], chain.adjoints.shape[1]])
    states, adjoints, guess = np.split(known, ends, axis=1)
    switch = Switch(chain.u, states, adjoints, chain.before)
    return solve_sample(space, chain.s, switch, guess if guess.shape[1] else None)


def _guess(guide: Workspace, chain: SampleChain, continued: Array | None) -> Array:
    known = None if continued is None else _padded(continued, guide.system.n)
    try:
        return _solve(guide, chain, known)
    except SingularError:
        return _solve(guide, chain._replace(s=chain.s * (1 + SHIFT)), known)


def _digest(chain: SampleChain) -> str:
    """Names a chain's checkpoint."""
    continued = _continued(chain)
    counts = [] if continued is None else [continued.shape[1]]
    if chain.derivatives:
        counts += chain.derivatives
    numbers = np.array([chain.s, *_frozen_inputs(chain), *counts], complex)
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]
