"""From what a user asked for to what a reduction promises: the range and the rates. Collective.

    with a range    without a band: any input in it, from the first instant to rest
                    with a band: the same, for inputs that switch no faster than its top
    without one     with a band: G1 and G2 over the band, which describe small inputs
                    without a band: a linear model's frequency response, its steps and its rest

An example's own band counts as given.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbmor.analysis.rates.study import Rates, Study, rates_down_to_rest, rounded_up, study_rates
from tbmor.analysis.simulation.time_grids import why_not_searchable
from tbmor.analysis.stability.poles import grows, unstable_pole_near
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.engines.engine import Engine
from tbmor.errors import InputError
from tbmor.examples import scenario_of
from tbmor.settings import DEFAULT_TOLERANCE, Settings
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SMALL = 200  # states: the order of so small a model is no concern
_ABOVE_SLOWEST = 100.0  # the top of a band that is suggested, over the slowest pole
_NAMED = 6  # inputs that a message lists


class Promise(NamedTuple):
    settings: Settings  # with the range spelt out, and with a band unless there are chains
    rates: Rates | None  # None for explicit chains without a band
    modelling_error: ModellingError | None = None  # of the full model itself
    has_ports: bool = False  # whether a circuit may drive the model, which must then conserve heat


def require_promise(system: BilinearSystem, settings: Settings) -> None:
    """Refuse, before any work, a tolerance that would say nothing about a user's inputs."""
    if system.results and settings.kind == "auto" and (reason := why_not_searchable(system)):
        raise InputError(
            f"a result's error is judged in time, but {reason}; reduce the model without its "
            "results, and add them to the reduced one"
        )
    if settings.box(system) or settings.kind != "auto" or settings.target is None:
        return
    if system.linear or settings.band or scenario_of(system):
        return
    bilinear = np.flatnonzero(bilinear_inputs(system) & system.given)
    names = [system.channels[j].name for j in bilinear]
    listed = ", ".join(names[:_NAMED])
    if len(names) > _NAMED:
        listed += f" and {len(names) - _NAMED} more"
    raise InputError(
        f"a tolerance needs the range of the inputs, since this model is bilinear in {listed} and "
        "its error grows with their size. Give --input-range=LOW:HIGH, with a pair for each input "
        "or one for all; or give --band LOW HIGH for a model that holds for small inputs only"
    )


def promise_for(engine: Engine, settings: Settings) -> Promise:
    """Fill in what the user has left open. The engine holds the model in good units."""
    system = engine.system
    require_promise(system, settings)
    box = settings.box(system)
    if box and not np.any(box.separate):
        settings = replace(settings, input_range=box.pairs)
    if settings.kind == "chains":
        return Promise(settings, Rates(*settings.band) if settings.band else None)

    band = settings.band or _band_of_example(engine)
    if band and not box:
        rates = Rates(*band)
    else:
        with engine.monitor.phase("band"):
            rates = (
                rates_down_to_rest(engine, box, band)
                if band and box
                else _rates_without_band(engine, settings, box)
            )
    return Promise(replace(settings, band=rates.band), rates)


def _band_of_example(engine: Engine) -> tuple[float, float] | None:
    scenario = scenario_of(engine.system)
    if scenario is None:
        return None
    low, high = scenario.band
    engine.monitor.note(f"no --band given: using {low:g} to {high:g} rad/s, the example's own")
    return scenario.band


def _rates_without_band(engine: Engine, settings: Settings, box: InputRange | None) -> Rates:
    """The rates of a run without a band."""
    promises_steps = settings.kind == "auto" and (box is not None or settings.target is not None)
    if not promises_steps:
        low, top = study_rates(engine, box).band_of_poles
        engine.monitor.note(f"no --band given: using {low:g} to {top:g} rad/s, around the poles")
        return Rates(low, top)

    study = study_rates(engine, box, settings.target or DEFAULT_TOLERANCE)
    if reason := _why_no_steps(engine.system, box, study):
        return _without_steps(engine, box, study, reason)
    if box is None and _has_slow_instability(engine, study):
        return _without_steps(
            engine, box, study, "the model is unstable, so its steps never settle"
        )
    assert study.switches is not None
    if box:
        rates = study.rates_of_switches()
    else:  # the frequency response counts too, wherever it has its poles
        _, top_of_poles = study.band_of_poles
        rates = study.rates_of_switches(top_of_poles)._replace(top_of_poles=top_of_poles)
    engine.monitor.note(
        "no --band given, so the model is made for inputs of any speed, from an instant switch to "
        "a steady state"
    )
    if study.switches.demanding is not None and engine.system.n > _SMALL:
        engine.monitor.note(_advice_on_demanding(engine.system, study, study.switches.demanding))
    return rates


def _why_no_steps(system: BilinearSystem, box: InputRange | None, study: Study) -> str:
    """Why the model has no response to an instant switch, if it has none."""
    assert study.switches is not None
    if study.switches.impulsive is not None:
        name = _name_of(system, study.switches.impulsive)
        return f"{name} contains the derivative of an input, so an instant switch makes it infinite"
    if study.switches.constrained:
        return (
            "an output jumps through a constraint of index two or more, and rounding keeps a "
            "projection from following that at an instant switch"
        )
    return why_not_searchable(system)


def _has_slow_instability(engine: Engine, study: Study) -> bool:
    """Whether one of a linear model's slowest poles grows. A faster one shows only in a verdict."""
    band = study.band_of_poles
    suspects = study.poles[grows(study.poles, band)]
    if not len(suspects):
        return False
    no_input = np.zeros(engine.system.m)
    return unstable_pole_near(engine, complex(suspects[0]), no_input, band) is not None


def _without_steps(engine: Engine, box: InputRange | None, study: Study, reason: str) -> Rates:
    low, top = study.band_of_poles
    if box:
        raise InputError(
            f"{reason}; say how fast the inputs switch with a band, such as --band {low:g} {top:g}"
        )
    engine.monitor.note(
        f"{reason}; the tolerance covers only the frequency response, from {low:g} to {top:g} rad/s"
    )
    return Rates(low, top)


def _advice_on_demanding(system: BilinearSystem, study: Study, output: int) -> str:
    top = min(_ABOVE_SLOWEST * study.slowest, math.sqrt(study.slowest * study.fastest))
    return (
        f"{_name_of(system, output)} follows an instant switch up to the model's fastest rates, "
        f"near {study.fastest:.0e} rad/s, which may take a high order and a long run. If your "
        f"inputs switch more slowly, say so with a band, such as --band {study.low:g} "
        f"{rounded_up(top):g}"
    )


def _name_of(system: BilinearSystem, output: int) -> str:
    return "the field" if output == system.p else f"the output {system.output_ports[output].name}"
