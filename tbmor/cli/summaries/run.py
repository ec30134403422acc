"""The closing summary of ``tbmor run``. All else is in report.json."""

import math
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tbmor.automatic.estimate import Estimate
from tbmor.automatic.history import Stop
from tbmor.automatic.measure import HOPELESS
from tbmor.automatic.tuning import PlanTuning
from tbmor.cli.console import format_seconds
from tbmor.cli.summaries.layout import Summary
from tbmor.cli.summaries.wording import FOR_SINES, FULL_SCALE, Wording, counted
from tbmor.engines.memory import format_bytes
from tbmor.reduction.result import Reduction
from tbmor.systems.notation import rounded

_CAUSES = {
    Stop.STAGNATION.value: "more solves did not improve it",
    Stop.ROUNDING.value: "the rounding errors of the full model's own solves",
}
_OF_SMALL_SIGNALS = {"err_G1": "G1", "err_G2": "G2", "err_step": "steps"}


def summary_of_run(
    result: Reduction, report: Mapping[str, Any], directory: Path, written: Sequence[str]
) -> Summary:
    """``report`` is the content of report.json, and ``written`` has the names of the files."""
    estimate = result.estimate
    words = Wording(
        rom=result.rom,
        unit=result.settings.frequency_unit,
        tolerance=estimate.tolerance if estimate else None,
        absolute_tolerance=result.settings.absolute_tolerance,
        field=result.settings.field,
        is_heat=bool(report["source"]["heat"]),
    )
    rows = _rows_of_errors(result, estimate, words) if estimate else {}
    rows |= _rows_of_inputs(result, words)
    if estimate and estimate.caveats:
        rows["not covered"] = "\n".join(estimate.caveats)
    rows["stability"] = words.stability(result.stability)
    rows |= _rows_of_cost(report)
    rows["written"] = f"{directory}: {', '.join(written)}"
    if not (estimate and estimate.reached is False):
        command = f"tbmor validate {shlex.quote(str(directory))}"
        rows["next"] = f"to test it against the full model, run: {command}"
    return Summary(_verdict(result, report, words), rows, _details(result, report, words))


def _verdict(result: Reduction, report: Mapping[str, Any], words: Wording) -> str:
    estimate = result.estimate
    size = f"{counted(result.rom.n, 'state')} in place of {report['model']['n']:,}"
    if estimate is None:
        return (
            f"The reduced model has {size}. Its error is not known yet, since it was made to match "
            "the full model at fixed frequencies, and not to a tolerance."
        )
    if estimate.reached is None:
        return f"The reduced model has {size}. An order was asked for, and no tolerance."

    over_range = estimate.err_range is not None
    tolerances = words.tolerances(of_full_scale=over_range)
    if not estimate.reached:
        cause = _CAUSES.get(estimate.reason, estimate.reason)
        return (
            f"The tolerance is NOT reached: the best model found, with {size}, cannot be promised "
            f"to be within {tolerances}. The cause: {cause}."
        )
    if over_range:
        restriction = "" if result.worst_input else FOR_SINES
        return (
            f"The tolerance is reached{restriction}: a model with {size} is within {tolerances} "
            f"at {words.places}, for inputs in the ranges below."
        )
    reached = "reached" if result.input_limit is None else "reached for small inputs only"
    return (
        f"The tolerance is {reached}: a model with {size} is within {tolerances} in "
        f"{_responses(result, estimate, words)}."
    )


def _responses(result: Reduction, estimate: Estimate, words: Wording) -> str:
    assert result.settings.band is not None
    return words.responses(result.settings.band, with_steps=estimate.err_step is not None)


def _rows_of_errors(result: Reduction, estimate: Estimate, words: Wording) -> dict[str, str]:
    if estimate.inherent:  # the errors then hold for a part of what was asked, at best
        return {}
    share = _largest_share(estimate)
    if not share < HOPELESS:
        cause = "the model is unstable, undamped or singular, or grows when its inputs switch"
        return {"largest error": f"unbounded, since {cause}"}

    rows = {}
    if estimate.err_range is None:
        text = words.percent(share)
        if not estimate.reached:
            text += f", in {_responses(result, estimate, words)}"
    else:
        errors = _errors_in_units(result, estimate, words)
        if words.tolerance or not errors or not words.absolute_tolerance:
            errors.insert(0, f"{words.percent(share)} of full scale")
            rows["full scale"] = FULL_SCALE
        found_with = "the worst input found" if result.worst_input else "sines"
        text = f"{', '.join(errors)}, for {found_with}"
    if estimate.reached is False and _seems_within(estimate):
        text += "; but the true error may be larger"
    if result.modelling_error:
        text += f"\nthat includes the error of {result.modelling_error.cause}"
    return {"largest error": text} | rows


def _largest_share(estimate: Estimate) -> float:
    """The relative error that a tolerance is about.

    Without a range, a run to a tolerance judges each channel by itself. A run to an order has only
    the errors of G1 and G2 as wholes.
    """
    if estimate.err_range is not None:
        return estimate.err_range
    of_sines = estimate.err_channel or max(estimate.err_G1 or 0, estimate.err_G2 or 0)
    return max(of_sines, estimate.err_step or 0)


def _seems_within(estimate: Estimate) -> bool:
    """Whether all errors found are within the tolerance.

    A run can end so without reaching it, if the full model has not confirmed those errors.
    """
    if estimate.tolerance and _largest_share(estimate) > estimate.tolerance:
        return False
    limits = estimate.absolute_tolerance or [math.inf]
    return (estimate.err_absolute or 0) <= max(limits) and (estimate.err_field or 0) <= min(limits)


def _errors_in_units(result: Reduction, estimate: Estimate, words: Wording) -> list[str]:
    """Only where one number can stand for all outputs."""
    # Only with an absolute tolerance does err_absolute cover the results.
    leaves_out_results = result.rom.results and not words.absolute_tolerance
    if result.separate_inputs or leaves_out_results or not words.outputs_are_alike:
        return []
    errors = []
    if estimate.err_absolute is not None:
        errors.append(f"{words.error_of_output(estimate.err_absolute, 0)} at any output")
    if estimate.err_field is not None:
        errors.append(f"{words.error_of_field(estimate.err_field)} at any {words.state}")
    return errors


def _rows_of_inputs(result: Reduction, words: Wording) -> dict[str, str]:
    rom = result.rom
    if result.input_limit is not None:
        size = "small"
        if result.input_limit < math.inf:
            limit = rounded(result.input_limit, 2)
            size = f"between about -{limit} and {limit}"
        return {
            "small inputs": f"the model is made for values of {words.bilinear_names} that are "
            f"{size}. For larger ones, give every input's range with --input-range"
        }
    if result.rates is None or result.settings.input_range is None:
        return {}
    separate = np.zeros(rom.m, bool)
    if result.separate_inputs:
        separate = rom.given & (np.arange(rom.m) < rom.m - len(rom.parameters))
    top = result.rates.top if result.rates.instant is None else None
    rows = words.rows_of_range(result.settings.input_range, separate, top)
    if result.worst_input is None:  # no input that switches was tried
        rows.pop("switching", None)
    return rows


def _rows_of_cost(report: Mapping[str, Any]) -> dict[str, str]:
    memory = format_bytes(report["peak_bytes_sum"])
    ranks = counted(report["ranks"], "rank")
    rows = {"cost": f"{format_seconds(report['seconds'])} and {memory} of memory, on {ranks}"}
    if report["ranks"] > 2 * (report["useful_ranks"] or math.inf):
        rows["ranks"] = f"most were idle; about {report['useful_ranks']} would be nearly as fast"
    if report["solver"]["fallbacks"]:
        rows["solver"] = "multigrid did not converge, so MUMPS took over"
    return rows


def _details(result: Reduction, report: Mapping[str, Any], words: Wording) -> dict[str, str]:
    model = report["model"]
    numbers = "real" if model["real"] else "complex"
    sides = "two-sided" if result.two_sided else "one-sided"
    rows = {
        "method": f"{report['method']}, {sides}, on a {numbers} {model['structure']} model",
        "band": words.unit.band(*report["band"]),
    }
    if result.estimate and result.estimate.err_range is None:
        errors = {name: getattr(result.estimate, key) for key, name in _OF_SMALL_SIGNALS.items()}
        known = [f"{name} {x:.1e}" for name, x in errors.items() if x is not None]
        rows["relative errors"] = ", ".join(known)
    if result.estimate and result.estimate.floored:
        rows["weak responses"] = words.weak_responses(result.estimate.floored)
    if result.conditions:
        mismatch = rounded(result.conditions.largest_mismatch, 2)
        count = counted(result.conditions.count, "condition")
        rows["interpolation"] = f"the largest relative mismatch in {count} is {mismatch}"
    if len(result.stability.poles):
        rows["least stable pole"] = words.least_stable_pole(result.stability)
    rows["work"] = _work(report)
    if result.settings.batch not in (None, PlanTuning.batch):
        rows["batch"] = (
            f"--batch {result.settings.batch} repeats this result on any number of ranks"
        )
    return rows


def _work(report: Mapping[str, Any]) -> str:
    solver = report["solver"]
    work = counted(solver["factorisations"], "factorisation")
    if solver["iterations"]:
        points = counted(solver["factorisations"], "point")
        work = f"{points} and {counted(solver['iterations'], 'iteration')}"
    if report["groups"]:
        groups = counted(report["groups"], "group")
        work += f", in {groups} of {counted(report['ranks_per_solve'], 'rank')}"
    return work
