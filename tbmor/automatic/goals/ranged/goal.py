"""Sampling and judging over a range of inputs.

Every round surveys the intermediate model on fresh paths, and solves where its residuals are
largest. The result is judged on other paths, at the exact samples, and in time, on switching
signals: the search has seen none of these.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tbmor.analysis import frozen
from tbmor.analysis.poles import Stability
from tbmor.analysis.simulation import obstacle
from tbmor.analysis.switching import respond_to_all, switching_signals
from tbmor.automatic.goals.goal import Evidence, Found, Goal
from tbmor.automatic.goals.ranged.target import RangeTarget
from tbmor.automatic.sampling import surveys
from tbmor.automatic.sampling.frozen_samples import POINTS_A_TASK, FrozenSamples, columns_of
from tbmor.automatic.sampling.paths import Paths, Run, full_scale
from tbmor.automatic.search.target import HOPELESS, project
from tbmor.engines.choice import real_points
from tbmor.engines.engine import Engine
from tbmor.engines.planning import Demand
from tbmor.engines.serial import SerialEngine
from tbmor.interpolation.conditions import Check
from tbmor.settings import Settings
from tbmor.systems.coefficients import format_number
from tbmor.systems.matrices import Array, dense
from tbmor.systems.ranges import InputRange, format_inputs
from tbmor.systems.system import BilinearSystem

_SURVEYED = 4  # points of a survey for each that is solved, so that the worst are among them
_POINTS = (96, 160)  # of the search's paths: fewer overfit, and more gain nothing
_INVERSE_ENTRIES = 3e7  # bounds the memory and the time of those points' inverses
_SIGNALS, _SIGNALS_WITH_PARAMETERS = 8, 32  # of four spells each
_WATCHED_CORNERS = 4  # at which the search computes poles, until judging finds it an unstable one
_POLE_ORDERS = {"time-delay": 30}  # of the model that suggests unstable poles; 120 for the others
# The solves' own outputs judge the result, and a weak output feels the whole residual.
_SOLVED, _RESIDUALS = 1e-4, (1e-11, 1e-7)  # of the tolerance; and the bounds on that
_OUTRUN = 4.0  # an unstable model is matched at rates from this multiple of its growth upwards


class RangeGoal(Goal):
    optimism = 1e10  # only an unstable result is a surprise; any other miss lowers the aim
    caution = 0.6
    dealing = False  # the target's inverses and Gramians are most of the search

    def __init__(self, engine: Engine, settings: Settings, box: InputRange) -> None:
        super().__init__(engine, settings, 16 * columns_of(engine.system))
        self._box, self._timeless = box, obstacle(engine.system)
        self._samples = FrozenSamples(engine, self.demand, box)
        self._watched = frozen.probes(engine.system, box, _WATCHED_CORNERS)
        self._round = self._draws = 0
        self._diffusive = False

    def _generator(self) -> np.random.Generator:
        self._draws += 1
        return np.random.default_rng([self.seed, self._round, self._draws])

    def _paths(self, count: int, model: BilinearSystem | None) -> Paths:
        """Fresh ones. Some probes go to the resonances of a ``model`` that may have any."""
        paths = Paths(
            self.engine.system,
            self._box,
            self.band,
            count,
            self.real,
            self._generator(),
            ringing=not self._diffusive,
        )
        if model and not self._diffusive:
            paths.aim_probes(
                *self.team.first(
                    lambda: surveys.resonant_probes(model, paths, self.band, self.real)
                )
            )
        return paths

    def _residual(self) -> float:
        return float(np.clip(_SOLVED * (self.tolerance or _SOLVED), *_RESIDUALS))

    def _start(self) -> None:
        self._survey = self._paths(_SURVEYED * self.batch, None)
        needs = self._generator().random((2, len(self._survey.steps)))
        real = real_points(self.engine.space, bool(self.engine.iterative))
        self._add(surveys.choose(self._survey, needs, self.batch, real, self._generator()))

    def _add(self, choice: list[float]) -> None:
        tasks, groups = surveys.tasks_of(choice, self.engine.system.m)
        self._samples.add(tasks, self.intermediate)
        self.factorisations = POINTS_A_TASK * len(self._samples.tasks)
        if self.intermediate.size:
            with self.monitor.phase("intermediate model"):
                self._new = self.intermediate.model()
                self._newer = self.team.first(
                    lambda: surveys.Summary.of(Run(self._new, self._survey))
                )
            self._samples.scales += list(self._newer.full_scales[groups])

    def prepare(self) -> Array:
        self._round, self._draws = self._round + 1, 0
        self._target: RangeTarget | None = None
        self._judge: surveys.Summary | None = None
        with self.monitor.phase("intermediate model"):
            self._study(self._new)
            count = _SURVEYED * POINTS_A_TASK * self._batch_size(len(self._samples.tasks))
            self._survey = self._paths(count, self._leading())
            wanted = self._plan(
                lambda: RangeTarget(self._new, self.real, self._survey, self._watched)
            )
            self._old = self.intermediate.model()
        return wanted

    def _leading(self) -> BilinearSystem:
        """The intermediate model, cut down so far that its poles are cheap."""
        Q = self.intermediate.leading(_POLE_ORDERS.get(self.engine.system.structure, 120))
        return project(self.intermediate.model(), Q, Q)

    def _study(self, model: BilinearSystem) -> None:
        """Learn where the inputs act, and whether the model is stable all over the range."""
        box, space = self._box, self.engine.space
        finest = self._settled(
            f"finest-{self._round}", lambda: frozen.finest_inputs(model, box, self.band[0]).tolist()
        )
        self._box, small = replace(box, finest=np.array(finest)), self._leading()
        self._dissipative = self.team.first(lambda: frozen.dissipative_over(model, box))
        symmetric = all(t in space.traits.symmetric for _, t in space.system.frozen_terms(box.low))
        self._diffusive = (
            self._dissipative and symmetric and self.real and model.structure == "first-order"
        )
        if not self._dissipative and self._round.bit_count() == 1:  # ever more rarely
            self._confirm(
                self.team.first(lambda: frozen.least_stable(small, frozen.probes(small, box)))
            )

    def _confirm(self, verdict: Stability) -> None:
        """Ask the full model about a small one's unstable pole, which may be an artefact."""
        if verdict.stable is not False or (u := verdict.input) is None:
            return
        (pole,) = self.engine.deal(
            lambda group, _: frozen.unstable_pole_near(group, verdict.poles[0], u),
            Demand(1),
            what="poles",
        )
        if pole is None or (self.obstacle and _OUTRUN * pole.real < 2 * self.band[0]):
            return
        low = max(self.band[0], _OUTRUN * pole.real)
        self.band, self._watched = (low, max(self.band[1], _OUTRUN * low)), self._watched[:0]
        self.obstacle = f"the full model is unstable at {format_inputs(u)}"
        self._pole = complex(pole.real, pole.imag * (abs(pole.imag) > 1e-6 * abs(pole)))

    def sample(self) -> bool:
        sketched = self.intermediate.model(sketched=True)
        count = self._batch_size(len(self._samples.tasks))
        generator, self._older = self._generator(), None

        def choose() -> list[float]:
            run = Run(self._old, self._survey)
            self._older = run.outputs
            return surveys.choose(
                self._survey, surveys.residuals(sketched, run), count, self._diffusive, generator
            )

        with self.monitor.phase("intermediate model"):
            choice = self._settled(f"paths-{self._round}", choose)
        self._add(choice)
        return True

    def test(self) -> Array:
        with self.monitor.phase("intermediate model"):
            surveyed = self.team.first(lambda: self._newer.error_of(self._older))
            return _error(surveyed, self._samples.errors(self._old, self.team).max())

    def search(self, aim: float | None) -> Found:
        if self._judge is None:
            self._set_up()
        judge, found = self._judge, self._search(self._searched, aim)

        def error() -> float:
            assert judge is not None
            with np.errstate(all="ignore"):
                errors = [judge.error_of(Run(found.rom, self._judged).outputs)]
                if self._signals:
                    y = respond_to_all(SerialEngine(found.rom), self._signals)
                    errors.append((np.abs(y - self._responses) / self._signal_scales).max())
            return float(np.max(errors))

        checks: list[Callable[[], Any]] = [
            error,
            partial(frozen.stability_over, found.rom, self._box),
        ]
        judged, self._verdict = self.team.map(lambda check: check(), checks)
        self._exact = self._samples.errors(found.rom, self.team)
        self._confirm(self._verdict)
        spurious = self._verdict.stable is False and not self.obstacle
        return found._replace(errors=_error(judged, self._exact.max(), HOPELESS * spurious))

    def _set_up(self) -> None:
        """Run the intermediate model on the search's paths, and the judge's paths and signals."""
        model, box, small = self._new, self._box, self._leading()
        count = int(np.clip(_INVERSE_ENTRIES / model.n**2, *_POINTS)) * (1 + box.parametric)
        self._seen, self._judged = self._paths(count, small), self._paths(count, small)
        last = self.team.size - 1  # judges, while the first makes the search's target

        def run(rank: int) -> surveys.Summary | None:
            judge = surveys.Summary.of(Run(model, self._judged)) if rank == last else None
            if rank == 0:
                self._searched()
            return judge

        self._judge, self._signals = self.team.map(run, range(last + 1))[last], []
        assert self._judge is not None
        if self._timeless:
            return
        count = _SIGNALS_WITH_PARAMETERS if box.parametric else _SIGNALS
        self._signals = switching_signals(model, box, self.band, count, self._generator())
        if self.team.first(lambda: frozen.dissipative_over(model, box)):
            y = np.array(
                self.team.map(lambda u: respond_to_all(SerialEngine(model), [u])[0], self._signals)
            )
        else:  # the intermediate model may have unstable poles of its own
            y = respond_to_all(self.engine, self._signals)
        floor = self._judge.floors.min(axis=0)
        self._responses = y
        self._signal_scales = full_scale(y if box.parametric else y.reshape(1, -1, model.p), floor)[
            :, None
        ]

    def _searched(self) -> RangeTarget:
        if self._target is None:
            self._target = RangeTarget(self._new, self.real, self._seen, self._watched)
        return self._target

    def look_closer(self) -> None:
        """Watch the input at which the last result was unstable. More paths would tell little."""
        if self._verdict.input is not None and not self.obstacle:
            self._watched = np.vstack([self._watched, self._verdict.input])
        if self._target:
            self._target.watch(self._watched)

    def name(self, errors: Array) -> dict[str, Any]:
        return {"err_G1": None, "err_G2": None, "err_range": float(errors[0])}

    def evidence(self, found: Found) -> Evidence:
        if self.obstacle:
            self.monitor.warn(
                f"{self.obstacle}, with a pole at {format_number(self._pole)}, so the reduced "
                f"model holds for times up to about {1 / self.band[0]:.2g}; narrow --input-range"
            )
        tasks = self._samples.tasks
        s, u = tasks[int(np.argmax(self._exact))][-1]
        condition_number = np.linalg.cond(dense(frozen.frozen(found.rom, u).K(s)))
        worst = f"the path to s = {format_number(s)}, {format_inputs(u)}"
        check = Check(len(tasks), 0, float(self._exact.max()), worst, float(condition_number))
        caveats = [f"judged on frozen responses only, since {self._timeless}"] * bool(
            self._timeless
        )
        if not caveats and not self._diffusive:
            caveats.append("ringing above the band, which a sharper switch would excite")
        return Evidence([], check, self._verdict, [], caveats)


def _error(*parts: float) -> Array:
    return np.nan_to_num([np.max(parts)], nan=HOPELESS).clip(max=HOPELESS)
