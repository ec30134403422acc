"""``tbmor simulate``, and the choice of an input, which ``validate`` shares."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tbmor.analysis.integration.spread import whole_matrix
from tbmor.analysis.simulation.inputs import InputTable
from tbmor.analysis.simulation.time_grids import time_grid
from tbmor.analysis.simulation.trajectories import as_delivered, respond
from tbmor.analysis.stability.frozen import frozen
from tbmor.analysis.stability.poles import DENSE_LIMIT, stability
from tbmor.analysis.thermal.temperatures import unheld_temperature
from tbmor.cli.heat_fitting import fitted_source
from tbmor.cli.session import Session
from tbmor.cli.simulation_files import SimulationFiles
from tbmor.engines.team import Team
from tbmor.errors import InputError, nearest_name
from tbmor.examples import scenario_of
from tbmor.io.formats.tables import read_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.operating_points import operating_point
from tbmor.systems.relaxation import with_internal_states
from tbmor.systems.system import BilinearSystem


class Experiment(NamedTuple):
    name: str
    u: Any
    times: Array
    controlled: bool

    def __str__(self) -> str:
        steps = (
            "steps that follow their errors" if self.controlled else f"steps of {self.times[1]:g}"
        )
        return f"{self.name}, up to t = {self.times[-1]:g} in {steps}"


def simulate(arguments: argparse.Namespace, session: Session) -> int:
    source = fitted_source(session, arguments)
    parallel = session.parallel(arguments.engine)
    team = session.team
    with session.open(source, parallel, session.resources(vars(arguments))) as engine:
        alone = engine.system if team.size == 1 or engine.system.n <= DENSE_LIMIT else None
        if alone and team.size > 1:
            alone = alone.map(lambda _, t: whole_matrix(engine.space, t))
        experiment = choose_experiment(arguments, engine.system, team, alone)
        files = SimulationFiles(arguments, session, source, engine)
        session.console.note(f"input: {experiment}")
        if message := unheld_temperature(engine):
            session.console.warn(message)
        _, u, times, controlled = experiment
        response = respond(engine, u, times, controlled=controlled, states=bool(arguments.field))
        response = as_delivered(engine.system, response)
    if np.isnan(response.y[-1]).any():
        session.console.warn("the response grew without bound; the table has NaN from there on")
    files.write(response.t, response.y, response.x)
    return 0


def choose_experiment(
    arguments: argparse.Namespace,
    system: BilinearSystem,
    team: Team,
    small: BilinearSystem | None,
    most_steps: float = np.inf,
) -> Experiment:
    """Input, end and step from the flags, the example, the table or the poles of ``small``."""
    scenario = scenario_of(system)
    given_parameters = dict(arguments.parameter)
    name, u = _chosen_input(arguments.input, system, team)
    name, u = _with_chosen_parameters(name, u, system, given_parameters)

    end = arguments.end
    if end is None and isinstance(u, InputTable):
        end = u.times[-1]
    elif end is None and scenario:
        end = scenario.end
    elif end is None:
        if small is not None:
            small = frozen(with_internal_states(small), operating_point(small, given_parameters))
        end = team.first(lambda: _settling_time(small))

    step = arguments.step
    if step is None and scenario and end > 0:
        step = max(min(scenario.step, end / 100), end / most_steps)
    return Experiment(name, u, time_grid(system, end, step), arguments.step is None)


def _chosen_input(choice: str | None, system: BilinearSystem, team: Team) -> tuple[str, Any]:
    """What ``--input`` stands for: its description, and its values without the parameters."""
    scenario = scenario_of(system)
    kind = choice or ("example" if scenario else "step")
    if kind.lower() == "step":
        return "a unit step", 1.0
    if kind.lower() != "example":
        count = _count_without_parameters(system)
        return kind, team.first(lambda: read_inputs(Path(kind), count, system.inputs))
    if scenario is None:
        raise InputError("this model has no input of its own; give --input step or a CSV file")
    return "the example's own", scenario.u


def _with_chosen_parameters(
    name: str, u: Any, system: BilinearSystem, given: dict[str, float]
) -> tuple[str, Any]:
    """The description and the values of an input, with those of the parameters added."""
    if not system.parameters:
        if given:
            raise InputError("this model has no parameters")
        return name, u
    values = _parameter_values(system, given)
    for parameter, value in zip(system.parameters, values, strict=True):
        if not parameter.is_load or value != parameter.middle:
            name += f", {parameter.name} = {value:g}"
    if isinstance(u, InputTable):
        return name, u.with_constants(values)
    return name, partial(_with_parameters, u, _count_without_parameters(system), values)


def _count_without_parameters(system: BilinearSystem) -> int:
    return len(system.input_ports) - len(system.parameters)


def _parameter_values(system: BilinearSystem, given: dict[str, float]) -> Array:
    names = [x.name for x in system.parameters]
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"there is no parameter {unknown[0]!r}{nearest_name(unknown[0], names)}")
    return np.array([given.get(x.name, x.middle) for x in system.parameters])


def _with_parameters(u: Any, count: int, held: Array, t: float) -> Array:
    return np.r_[np.broadcast_to(u(t) if callable(u) else u, count), held]


def _settling_time(system: BilinearSystem | None) -> float:
    """Five time constants of the slowest pole, to one digit."""
    poles = stability(system).poles if system else np.zeros(0)
    if not len(poles) or poles[0].real > -1e-9 * abs(poles[0]) or not poles[0]:
        raise InputError("give the final time with --end")
    return float(f"{-5 / poles[0].real:.0e}")
