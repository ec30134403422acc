"""``report.json``, and the closing summary that is drawn from it."""

import dataclasses
import math
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy
import scipy

import tbmor
from tbmor.analysis.frequency.channels import DEPTH, format_spans, rounding_level
from tbmor.analysis.stability.poles import Stability
from tbmor.automatic.tuning import PlanTuning
from tbmor.cli import signals
from tbmor.cli.console import format_seconds
from tbmor.engines import memory
from tbmor.engines.engine import Engine
from tbmor.engines.petsc import runtime
from tbmor.interpolation.chains import Walk
from tbmor.io.models.source import Source
from tbmor.io.runs.results import BASES, REPORT, ROM
from tbmor.reduction import Reduction
from tbmor.systems.ranges import format_inputs, format_pairs
from tbmor.systems.system import BilinearSystem

VERSION = 1


def build(
    engine: Engine, source: Source, fingerprint: str, result: Reduction, spare: Sequence[int] = ()
) -> dict[str, Any]:
    """``spare`` has the bytes of each rank that is not in the engine's team. Collective."""
    system, team, plan = engine.system, engine.team, engine.plan
    file = source.file and os.path.abspath(source.file)
    source = dataclasses.replace(source, file=file, folder=os.path.abspath(source.folder))
    versions = {"tbmor": tbmor.__version__, "python": platform.python_version()}
    versions |= {module.__name__: module.__version__ for module in (numpy, scipy, h5py)}
    frequencies = [abs(s) for walk in result.walks or () for s in walk.points if s] or [1.0]
    return {
        "format": "tbmor-report",
        "version": VERSION,
        "source": dataclasses.asdict(source),
        "fingerprint": fingerprint,
        "model": {
            "structure": system.structure,
            "n": system.n,
            "m": system.m,
            "p": system.p,
            "real": engine.space.real,
            "symmetric": engine.space.symmetric,
        },
        "method": result.settings.kind,
        "band": result.settings.band or (min(frequencies), max(frequencies)),
        "settings": {
            name: value
            for name, value in result.settings.as_dict().items()
            if name not in ("right", "left")
        },
        "order": result.rom.n,
        "rank": result.rank,
        "two_sided": result.two_sided,
        "conditions": result.conditions and dataclasses.asdict(result.conditions),
        "stability": stability_of(result.stability, result.rom),
        "estimate": result.estimate and dataclasses.asdict(result.estimate),
        "err_range": result.estimate and result.estimate.err_range,
        "input_limit": result.input_limit,
        "warnings": result.warnings,
        "engine": engine.name,
        "ranks": team.size + len(spare),
        "groups": plan and plan.groups,
        "ranks_per_solve": plan and plan.size,
        "useful_ranks": plan and plan.useful_ranks,
        "solver": dataclasses.asdict(engine.tally()) | {"from_checkpoints": engine.restored},
        "phases": engine.monitor.phases(team),
        "seconds": signals.elapsed(),
        "peak_bytes_sum": sum(team.allgather(memory.peak_resident())) + sum(spare),
        "versions": versions | (runtime.versions() if engine.name == "petsc" else {}),
        "ranges": _by_name(result.rom, result.settings.input_range),
        "separate_inputs": result.separate_inputs,
        "worst_input": result.worst_input and result.worst_input.as_dict(),
        "modelling_error": result.modelling_error and result.modelling_error._asdict(),
        "instant_switches": result.rates is not None and result.rates.instant is not None,
        "chains": result.walks and _chains(result.walks),
    }


def _chains(walks: Sequence[Walk]) -> dict[str, list[dict[str, Any]]]:
    return {
        "right": [walk.chain.as_dict() for walk in walks if not walk.left],
        "left": [walk.chain.as_dict() for walk in walks if walk.left],
    }


def stability_of(stability: Stability, rom: BilinearSystem) -> dict[str, Any]:
    """Its input is in the order of the ranges by name, without the channels that laws compute."""
    if rom.laws and stability.input is not None:
        stability = dataclasses.replace(stability, input=stability.input[~rom.laws.computed])
    return stability.as_dict()


def ranges_of(rom: BilinearSystem, pairs: Any) -> str:
    return format_pairs(_by_name(rom, pairs) or pairs)


def _by_name(rom: BilinearSystem, pairs: Any) -> dict[str, Any] | None:
    """The ranges of a model with laws, whose list also has entries for the computed channels."""
    if not (rom.laws and isinstance(pairs, tuple) and len(pairs) == rom.m):
        return None
    return {
        x.name: pair for x, pair in zip(rom.channels, pairs, strict=True) if x.name not in rom.laws
    }


def summary(report: dict[str, Any], directory: Path) -> str:
    model = report["model"]
    numbers = "real" if model["real"] else "complex"
    sides = "two-sided" if report["two_sided"] else "one-sided"
    rows = {
        "reduced": f"n = {model['n']:,} to order {report['order']}, {model['structure']}, "
        f"{numbers}, by {report['method']}, {sides}",
    }
    if report["estimate"]:
        rows |= _rows_of_estimate(report)
    if (limit := report["input_limit"]) is not None:
        size = f"up to about {limit:.1g}" if limit < math.inf else "for which G3 is negligible"
        rows["inputs"] = f"G1 and G2 describe inputs {size}; for larger ones, give --input-range"
    if conditions := report["conditions"]:
        rows["interpolation"] = (
            f"largest mismatch {conditions['largest_mismatch']:.1e} in {conditions['count']} "
            "conditions"
        )
    rows |= describe_stability(report["stability"])
    rows |= _rows_of_work(report)
    files = [ROM, REPORT]
    if report["estimate"] and report["settings"]["field"]:
        files.append(BASES)
    rows["written"] = ", ".join(str(directory / name) for name in files)
    return table(rows)


def _rows_of_estimate(report: dict[str, Any]) -> dict[str, str]:
    estimate = report["estimate"]
    rows = {"estimated error": _describe_errors(report)}
    if estimate["err_range"] is not None:
        rows["inputs"] = format_pairs(report["ranges"] or report["settings"]["input_range"])
        if report["separate_inputs"]:
            rows["inputs"] += "; those without a range each on its own"
    if estimate["absolute_tolerance"] or estimate["err_field"] is not None:
        rows["in their units"] = describe_absolute(estimate)
    if estimate["reached"] is not None:
        rows["tolerance"] = f"{describe_tolerances(estimate)}, {_describe_verdict(report)}"
    if estimate["floored"]:
        rows["floor"] = describe_floor(estimate["floored"], estimate["tolerance"])
    if estimate["caveats"]:
        rows["not checked"] = "; ".join(estimate["caveats"])
    return rows


def _describe_errors(report: dict[str, Any]) -> str:
    estimate = report["estimate"]
    low, top = report["band"]
    if estimate["err_range"] is not None:
        error = f"{estimate['err_range']:.1e} of full scale"
        if not report["worst_input"]:
            return f"{error} over {low:g} to {top:g} rad/s"
        if report["instant_switches"]:
            return f"{error} for the worst input found, from an instant switch to rest"
        return f"{error} for the worst input found, with switches at up to {top:g} rad/s"

    names = {"err_G1": "G1", "err_G2": "G2", "err_channel": "worst channel"}
    errors = [f"{x} {estimate[key]:.1e}" for key, x in names.items() if estimate[key] is not None]
    text = f"{', '.join(errors)} over {low:g} to {top:g} rad/s"
    if estimate["err_step"] is not None:
        text += f"; steps {estimate['err_step']:.1e}"
    return text


def _describe_verdict(report: dict[str, Any]) -> str:
    estimate = report["estimate"]
    if not estimate["reached"]:
        return f"NOT reached ({estimate['reason']})"
    return "reached" if report["input_limit"] is None else "reached for small inputs only"


def _rows_of_work(report: dict[str, Any]) -> dict[str, str]:
    solver = report["solver"]
    work = f"{solver['factorisations']} factorisations"
    if solver["iterations"]:
        work = f"{solver['factorisations']} points and {solver['iterations']:,} iterations"
    if report["groups"]:
        work += f" in {report['groups']} group(s) of {report['ranks_per_solve']} rank(s)"
    if report["settings"]["batch"] not in (None, PlanTuning.batch):
        work += f"; --batch {report['settings']['batch']} repeats this on any ranks"
    rows = {"work": work}
    if solver["fallbacks"]:
        rows["solver"] = "multigrid did not converge, so MUMPS took over"
    rows["cost"] = (
        f"{format_seconds(report['seconds'])} and {memory.format_bytes(report['peak_bytes_sum'])} "
        f"over {report['ranks']} rank(s)"
    )
    if report["ranks"] > 2 * (report["useful_ranks"] or math.inf):
        rows["ranks"] = f"most were idle; about {report['useful_ranks']} would be nearly as fast"
    return rows


def describe_tolerances(asked: Mapping[str, Any]) -> str:
    absolute = ",".join(f"{x:g}" for x in asked.get("absolute_tolerance") or ())
    relative = f"{asked['tolerance']:g}" if asked.get("tolerance") else ""
    return " and ".join(filter(None, [relative, absolute and f"{absolute} absolute"]))


def describe_absolute(errors: Mapping[str, Any]) -> str:
    places = {"err_absolute": "any output", "err_field": "any state"}
    return ", ".join(
        f"{errors[key]:.2g} at {x}" for key, x in places.items() if errors[key] is not None
    )


def describe_floor(spans: Any, tolerance: float | None) -> str:
    return (
        f"{format_spans(spans)}, some errors are relative to a floor: {DEPTH:g} of a faded "
        f"channel's peak, {rounding_level(tolerance):g} of the norms of its factors, or its size "
        "beside a zero or a pole"
    )


def describe_stability(stability: dict[str, Any]) -> dict[str, str]:
    """A row of the summary."""
    name, caveat = "over the range" if "input" in stability else "linear part", stability["caveat"]
    if stability["stable"] is None:
        return {name: f"stability unknown: {caveat}"}
    words = "stable" if stability["stable"] else "UNSTABLE"
    if len(stability["rightmost_poles"]):
        words += f", rightmost pole {format_pole(stability['rightmost_poles'][0])}"
        words += f" at {format_inputs(stability['input'])}" if "input" in stability else ""
    return {name: words + f" ({caveat})" * bool(caveat)}


def format_pole(pole: complex) -> str:
    imaginary = f"{pole.imag:+.4g}i" if abs(pole.imag) > 1e-7 * abs(pole) else ""
    return f"{pole.real:.4g}{imaginary}"


def table(rows: dict[str, str]) -> str:
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name + ':':{width}}{text}" for name, text in rows.items())
