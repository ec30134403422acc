"""``tbmor validate``."""

import argparse
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tbmor import limits
from tbmor.analysis.frequency.channels import spans
from tbmor.analysis.thermal.impedance import steps_of_sources
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.validation.comparison import (
    DEFAULT_SWEEPS,
    Claim,
    Effort,
    UsersInput,
    settings_of,
    validate_on,
    with_poles,
)
from tbmor.analysis.validation.own_rates import Switching
from tbmor.analysis.validation.result import Validation
from tbmor.analysis.worst_case.schedule import WorstInput
from tbmor.cli import signals
from tbmor.cli.session import Session
from tbmor.cli.simulation import Experiment, choose_experiment
from tbmor.cli.summaries.validation import summary_of_validation
from tbmor.cli.summaries.wording import Wording
from tbmor.cli.validation_files import plot_of_modes, plots_and_tables
from tbmor.engines import memory
from tbmor.engines.digest import fingerprint
from tbmor.engines.engine import Engine
from tbmor.engines.scaling.units import in_good_units
from tbmor.errors import TOLERANCE_MISSED, InputError
from tbmor.interpolation.methods import check_band
from tbmor.io.formats import hdf5
from tbmor.io.models.source import Source
from tbmor.io.runs import results
from tbmor.io.runs.fields import SavedBasis
from tbmor.io.runs.output_folder import OutputFolder
from tbmor.settings import unit_of_band
from tbmor.systems.matrices import Array
from tbmor.systems.notation import FrequencyUnit
from tbmor.systems.system import BilinearSystem

_LARGE, _STEPS_IF_LARGE = 50_000, 100  # states, and the default steps beyond them


def validate(arguments: argparse.Namespace, session: Session) -> int:
    directory, team, console = Path(arguments.directory), session.team, session.console
    limits.check_count("--poles", arguments.poles, 0, 1000)
    if arguments.no_simulation and _asks_for_response(arguments):
        raise InputError(
            "--input, --end and --step ask for a time response, which --no-simulation skips; "
            "leave out one or the other"
        )
    report = team.first(lambda: results.read_report(directory))
    rom = team.first(lambda: hdf5.read(directory / results.ROM).in_memory())
    source, band = _source(report), check_band(arguments.band or report["band"])
    if arguments.model:
        source = replace(source, file=arguments.model, example=None)
    unit = _frequency_unit(arguments, report)
    if arguments.small_signal and rom.laws:
        raise InputError(
            "--small-signal compares G1 and G2, which do not describe a model with laws"
        )
    parallel = session.parallel(arguments.engine)
    folder = OutputFolder(directory, session.writer, console)
    pairs = arguments.input_range or _range(report)
    in_time = bool(pairs or rom.parameters) and not arguments.no_simulation
    try:
        team.first(folder.claim)
        team.first(lambda: folder.check([results.VALIDATION]))
        resources = session.resources(vars(arguments), directory)
        with session.open(source, parallel, resources, lambda _: not in_time) as engine:
            if fingerprint(engine.space) != report["fingerprint"]:
                console.warn("the full model differs from the one that was reduced")
            basis = team.first(lambda: _basis(directory, report, engine.system, rom))
            asked = settings_of(rom, pairs, bool(basis))
            box = asked.box(engine.system)
            experiment = _experiment(arguments, engine, rom, ranged=bool(box))
            estimate = report.get("estimate") or {}
            cause = str(estimate.get("reason")) if estimate.get("inherent") else ""
            tolerance = asked.target if asked.absolute_tolerance else estimate.get("tolerance")
            words = Wording(
                rom=rom,
                unit=unit,
                tolerance=estimate.get("tolerance"),
                absolute_tolerance=asked.absolute_tolerance,
                field=bool(basis) and in_time,
                is_heat=bool(source.heat),
            )

            def record(result: Validation) -> dict[str, Any]:
                return _content(engine, result, rom, experiment) | {
                    "band": band,
                    "grid": arguments.grid,
                    "tolerance": estimate.get("tolerance"),
                    "absolute_tolerance": asked.absolute_tolerance,
                    "within_tolerance": result.within_tolerance,
                    "inherent_cause": cause or None,
                }

            switching = _switching(arguments, report)
            claim = Claim(band, switching, box, tolerance, basis, _modelling_error(report), cause)
            known = None if arguments.input_range else _known(report, rom)
            effort = Effort(
                grid=arguments.grid,
                sweeps=_sweeps(arguments, engine.system),
                known=known,
                small_signal=arguments.small_signal,
                allows_stand_in=arguments.sweeps is None,
                for_pictures=team.first(partial(steps_of_sources, rom)) if in_time else (),
            )
            users = experiment and UsersInput(experiment.u, experiment.times, experiment.controlled)
            with in_good_units(engine) as (scaled, _):
                result = validate_on(scaled, rom, claim, effort, users)
                # The search for poles may exhaust the memory, so the rest is saved first.
                files = plots_and_tables(team, result, words, basis, tolerance)
                team.first(partial(folder.write_validation, files, record(result)))
                result = with_poles(scaled, result, arguments.poles, band[0])
                if arguments.poles:
                    files |= plot_of_modes(scaled, rom, claim, unit)
            written = team.first(partial(folder.write_validation, files, record(result)))
    finally:
        folder.release()
    summary = summary_of_validation(result, claim, words, experiment, (directory, written))
    console.note(summary.text(verbose=arguments.verbose))
    if result.within_tolerance is not False:
        return 0
    tolerances = words.tolerances(of_full_scale=result.over_range is not None)
    console.warn(f"the error is beyond the tolerance of {tolerances}")
    return TOLERANCE_MISSED


def _frequency_unit(arguments: argparse.Namespace, report: dict[str, Any]) -> FrequencyUnit:
    """That of the band which this command was given, or else of the run's."""
    if arguments.band:
        return unit_of_band(arguments.band)
    in_hertz = report.get("frequency_unit") == FrequencyUnit.HERTZ.value
    return FrequencyUnit.HERTZ if in_hertz else FrequencyUnit.RADIANS


def _basis(
    directory: Path, report: dict[str, Any], system: BilinearSystem, rom: BilinearSystem
) -> SavedBasis | None:
    if not (report.get("estimate") and report["settings"].get("field")):
        return None
    basis = SavedBasis(directory)
    if (basis.n, basis.order) != (system.n, rom.n):
        raise InputError(f"{directory / results.BASES} does not belong to these two models")
    return basis


def _source(report: dict[str, Any]) -> Source:
    try:
        source = Source(**report["source"])
    except TypeError:
        raise InputError(f"the source of the model in {results.REPORT} is damaged") from None
    heat = source.heat or {}
    if heat.get("radiation") and report.get("estimate") and "choices" not in heat:
        raise InputError(
            "this run was made by a version of tbmor that built radiation in another way, so its "
            "full model cannot be built again; run the job again, and validate that"
        )
    parameters = [
        spec | {"terms": _terms(spec.get("terms", ()))} for spec in map(dict, source.parameters)
    ]
    return replace(source, terms=_terms(source.terms), parameters=parameters)


def _terms(specs: Any) -> list[dict[str, Any]]:
    """JSON holds a complex scale as a pair."""
    return [
        {key: complex(*x) if isinstance(x, list) else x for key, x in spec.items()}
        for spec in specs
    ]


def _range(report: dict[str, Any]) -> Any:
    return None if report.get("separate_inputs") else report.get("settings", {}).get("input_range")


def _known(report: dict[str, Any], rom: BilinearSystem) -> WorstInput | None:
    if not report.get("worst_input"):
        return None
    with suppress(ValueError, KeyError, TypeError, IndexError):
        schedule, u = known = WorstInput.of(report["worst_input"])
        if (
            u.shape[1] == rom.m
            and np.isfinite(u).all()
            and min(schedule.hold, *schedule.lengths) > 0
        ):
            return known
    raise InputError(f"the worst input in {results.REPORT} is damaged")


def _sweeps(arguments: argparse.Namespace, system: BilinearSystem) -> int | None:
    if arguments.no_simulation:
        return None
    default = DEFAULT_SWEEPS if system.n <= _LARGE else 1
    return default if arguments.sweeps is None else arguments.sweeps


def _switching(arguments: argparse.Namespace, report: dict[str, Any]) -> Switching:
    if arguments.band or not report.get("estimate"):
        return Switching.WITHIN_BAND
    if "instant_switches" not in report:
        return Switching.UNKNOWN
    return Switching.INSTANTLY if report["instant_switches"] else Switching.WITHIN_BAND


def _modelling_error(report: dict[str, Any]) -> ModellingError | None:
    if not report.get("modelling_error"):
        return None
    try:
        return ModellingError(**report["modelling_error"])
    except TypeError:
        raise InputError(f"the modelling error in {results.REPORT} is damaged") from None


def _asks_for_response(arguments: argparse.Namespace) -> bool:
    return any(value is not None for value in (arguments.input, arguments.end, arguments.step))


def _experiment(
    arguments: argparse.Namespace, engine: Engine, rom: BilinearSystem, ranged: bool
) -> Experiment | None:
    """Without a range, a known model gets its own input by default, with the step that goes with
    it. Any other input needs a flag.
    """
    asked = _asks_for_response(arguments)
    if arguments.no_simulation or (ranged and not asked):
        return None
    if not asked and engine.system.example is None:
        engine.monitor.note("no time response: ask for one with --input step or --input FILE.csv")
        return None
    most = _STEPS_IF_LARGE if engine.system.n > _LARGE else np.inf
    experiment = choose_experiment(arguments, engine.system, engine.team, rom, most)
    own = engine.system.example and (arguments.input or "example").lower() == "example"
    return experiment._replace(controlled=False) if own else experiment


def _content(
    engine: Engine, result: Validation, rom: BilinearSystem, experiment: Experiment | None
) -> dict[str, Any]:
    full, reduced = result.poles or (None, None)
    worst = result.over_range.worst if result.over_range else None
    return {
        "err_G1": result.err_G1,
        "err_G2": result.err_G2,
        "err_channel": result.err_channel,
        "worst_channel": result.worst_channel,
        "floored": result.errors and spans(result.errors.omegas, result.errors.floored),
        "err_sim": result.err_sim,
        "err_step": result.err_step,
        "err_range": result.err_range,
        "err_absolute": result.err_absolute,
        "err_field": result.err_field,
        "err_outputs": _by_output(rom, result.output_errors(rom)),
        "err_sim_outputs": _by_output(rom, result.cycle.errors if result.cycle else None),
        "plain": result.plain,
        "worst_input": worst
        and {
            "error": worst.error,
            "output": worst.output + 1,
            "time": worst.time,
            "full_scale": worst.full_scales[worst.output],
            "parameters": worst.replay.signal.u[0][
                engine.system.m - len(engine.system.parameters) :
            ],
            "replayed": worst.replayed,
            "stand_in": worst.stand_in,
        },
        "input_range": result.over_range and result.over_range.box.pairs,
        "stable": result.stability.stable,
        "stability": result.stability.as_dict(),
        "dominant_poles": {"full": full, "reduced": reduced},
        "simulation": experiment
        and {"input": experiment.name, "end": experiment.times[-1], "step": experiment.times[1]},
        "factorisations": engine.tally().factorisations,
        "phases": engine.monitor.phases(engine.team),
        "seconds": signals.elapsed(),
        "peak_bytes_sum": sum(engine.team.allgather(memory.peak_resident())),
    }


def _by_output(rom: BilinearSystem, errors: Array | None) -> dict[str, float] | None:
    if errors is None:
        return None
    return {port.name: x for port, x in zip(rom.delivered_ports, errors.tolist(), strict=True)}
