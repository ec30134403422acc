"""Doing and timing what a run does before its plan: reading, scaling and studies. Collective."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from tbmor.analysis.rates.study import Rates
from tbmor.cli.dry_run.forecast import Start
from tbmor.cli.heat_fitting import fit_heat_model
from tbmor.cli.session import Session
from tbmor.engines import memory
from tbmor.engines.engine import Engine
from tbmor.engines.monitor import Stopwatch
from tbmor.engines.scaling.units import in_good_units
from tbmor.examples import scenario_of
from tbmor.io.models.source import Source
from tbmor.promise import Promise, promise_for, require_promise
from tbmor.settings import Settings

# With more entries in the fullest term of K(s), the study of rates is too long for a login node.
_STUDIED_NONZEROS = 3e6
# That study, a few factorisations and dozens of solves, takes about as long as so many points.
_POINTS_OF_STUDY = 5
# Stands in for the band that the skipped study would have found. That reaches from the slowest pole
# to the fastest, which on so fine a mesh lie too far apart for a start with derivatives.
_WIDE_BAND = (1e-2, 1e4)


@contextmanager
def prepared(
    session: Session, source: Source, settings: Settings, opened: Callable[[Source], Engine]
) -> Iterator[tuple[Engine, Promise, Start]]:
    """The model in good units, what its run will promise, and what it took to get there."""
    idle_bytes = session.team.broadcast(memory.resident())  # all ranks must come to one plan
    imports = time.process_time()
    watch = Stopwatch()
    source, settings, _ = fit_heat_model(session, source, settings, opened)
    heat_study = watch.lap()
    with opened(source) as engine:
        reading = watch.lap()
        building = reading if source.example else 0.0  # each rank builds its own rows
        with in_good_units(engine, settings.one_sided) as (scaled, _):
            scaling = watch.lap()
            promise, study_points = _promise(scaled, settings)
            start = Start(
                idle_bytes,
                serial_seconds=imports + reading - building,
                shared_seconds=(building + scaling) * engine.team.size,
                study_seconds=heat_study + watch.lap(),
                study_points=study_points,
            )
            yield scaled, promise, start


def _promise(engine: Engine, settings: Settings) -> tuple[Promise, int]:
    """The run's promise, and the cost in points of the study of the rates if that was skipped."""
    system = engine.system
    scenario = scenario_of(system)
    band = settings.band or (scenario.band if scenario else None)
    needs_a_study = settings.kind != "chains" and (band is None or settings.box(system))
    if not needs_a_study or engine.space.count_entries() <= _STUDIED_NONZEROS:
        return promise_for(engine, settings), 0
    require_promise(system, settings)
    engine.monitor.note("the model is large, so the study of its rates is left to the run")
    if band is None:
        engine.monitor.note("this plan is for a wide band; with --band it may be a cheaper one")
        band = _WIDE_BAND
    return Promise(replace(settings, band=band), Rates(*band)), _POINTS_OF_STUDY
