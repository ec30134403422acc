"""The closing summary of ``tbmor validate``. All else is in validation.json."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tbmor.analysis.frequency.channels import spans
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.validation.comparison import Claim
from tbmor.analysis.validation.load_cycle import LoadCycle
from tbmor.analysis.validation.own_rates import Switching
from tbmor.analysis.validation.range_errors import RangeErrors, StepErrors
from tbmor.analysis.validation.result import Validation
from tbmor.cli.simulation import Experiment
from tbmor.cli.summaries.layout import Summary
from tbmor.cli.summaries.wording import FOR_SINES, FULL_SCALE, Wording, beside, counted
from tbmor.io.runs.results import WORST_INPUT
from tbmor.systems.admissible import bilinear_inputs
from tbmor.systems.matrices import Array
from tbmor.systems.notation import listed, named_inputs, rounded, with_unit

_OUTPUTS = 8  # that are listed; of more, those with the largest errors for their scales


class _Test(NamedTuple):
    """One kind of input that both models were given.

    Attributes:
        tried: What it consisted of.
        error: The largest, as the tolerance is compared with it.
        worst: The input that gave that error.
    """

    tried: str
    error: float
    worst: str


def summary_of_validation(
    result: Validation,
    claim: Claim,
    words: Wording,
    experiment: Experiment | None,
    files: tuple[Path, Sequence[str]],
) -> Summary:
    """``files`` has the folder, and the names that were written into it."""
    found = result.over_range
    if found:
        tests = _tests_over_range(found, words, is_stable=result.stability.stable is not False)
    else:
        tests = _tests_over_band(result, claim, words)
    if experiment and result.cycle and result.cycle.share is not None:
        tests["your input"] = _Test(experiment.name, result.cycle.share, experiment.name)
    worst = max(tests.values(), key=lambda test: test.error)

    rows = {}
    if found and found.gaps is not None and not np.any(found.box.separate):
        rows["largest errors"] = _errors_by_output(result, found, words)
    if claim.modelling_error and found:
        rows["modelling"] = _modelling(claim.modelling_error, found, words)
    rows["worst case"] = worst.worst
    rows["tested with"] = "\n".join(test.tried for test in tests.values())
    if found:
        rows |= _rows_of_range(found, claim, words)
    elif not words.rom.linear:
        rows["small inputs"] = (
            f"sines test the model for small values of {words.bilinear_names} only. To test larger "
            "ones, give every input's range with --input-range"
        )
    if experiment and result.cycle:
        rows["your input"] = _load_cycle(result.cycle, experiment, claim, words)
    if result.errors and found:
        rows["small signals"] = _small_signals(result, words)
    rows["stability"] = words.stability(result.stability)
    directory, written = files
    rows["written"] = f"{directory}: {', '.join(written)}"

    details = {
        label: f"{_size(test.error, result, claim, words)}, for {test.worst}"
        for label, test in tests.items()
    }
    details |= _details(result, words)
    return Summary(_verdict(result, claim, words), rows, details)


def _verdict(result: Validation, claim: Claim, words: Wording) -> str:
    if result.spuriously_unstable:
        start = "The tolerance is NOT held: the" if claim.tolerance else "The"
        return f"{start} reduced model is unstable where the full model is not."
    error = result.promised_error
    size = _size(error, result, claim, words)
    if not claim.tolerance:
        return f"{_errors_without_tolerance(result, size, words)} The run had no tolerance to hold."
    tolerances = words.tolerances(of_full_scale=result.over_range is not None)
    if not result.within_tolerance:
        return (
            f"The tolerance is NOT held: the reduced model should be within {tolerances}, but its "
            f"largest error is {size}."
        )
    verdict = (
        f"The tolerance is held{_restriction(result, claim, words)}: the reduced model stayed "
        f"within {tolerances} {_subject(result, claim, words)}, in all tests against the full "
        f"model. Its largest error is {size}."
    )
    if claim.inherent_cause:
        verdict += (
            " But the run did NOT reach the tolerance, and these tests cannot overrule that. "
            f"The cause: {claim.inherent_cause}."
        )
    return verdict


def _errors_without_tolerance(result: Validation, largest: str, words: Wording) -> str:
    """Over a band, such a run aims at the response as a whole. A channel that has faded may then be
    off by many times its own size, which must not pass for the error of the model.
    """
    of_whole = max(result.err_G1 or 0.0, result.err_G2 or 0.0)
    if result.over_range or not of_whole < result.promised_error < np.inf:
        return f"The largest error found is {largest}."
    return (
        f"The response to sines as a whole is off by up to {words.percent(of_whole)}. A single "
        f"response of one output is off by up to {largest} of its own size."
    )


def _subject(result: Validation, claim: Claim, words: Wording) -> str:
    found = result.over_range
    if found:
        subject = f"at {words.places}"
    else:
        subject = f"in {words.responses(claim.band, with_steps=result.channel_steps is not None)}"
    if words.rom.results and not (found and found.results):
        subject += (
            f" (except {listed(list(words.rom.results))}, which only a test in time can check)"
        )
    return subject


def _restriction(result: Validation, claim: Claim, words: Wording) -> str:
    """What a verdict is limited to, if the tests leave out inputs that a user may expect."""
    found = result.over_range
    if found is None and not words.rom.linear:
        return " for small inputs only"
    if found and found.steps is None:
        return FOR_SINES
    if found and found.steps and result.stability.stable is False:
        return f" for a short time only, {_duration(found.steps)}, since the full model is unstable"
    return " in these tests only" if claim.inherent_cause else ""


def _duration(steps: StepErrors) -> str:
    return f"up to t = {rounded(steps.schedule.edges[-1], 2)} s"


def _size(error: float, result: Validation, claim: Claim, words: Wording) -> str:
    """An error as the tolerance is compared with it."""
    if not np.isfinite(error):
        return "unbounded"
    if result.over_range is None:
        return words.percent(error)
    if claim.tolerance and (words.absolute_tolerance or claim.modelling_error):
        return f"{beside(error / claim.tolerance, 1)} times what is allowed"
    return f"{words.percent(error)} of full scale"


# Over a range


def _tests_over_range(found: RangeErrors, words: Wording, *, is_stable: bool) -> dict[str, _Test]:
    """Each of the errors that ``found.largest`` is the largest of."""
    tests = {"sines": _frozen_sines(found, words)}
    if found.steps:
        errors = found.steps.errors
        corner, _, output = np.unravel_index(np.argmax(errors), errors.shape)
        inputs = named_inputs(words.rom, found.steps.corners[corner].u, words.rom.given)
        settles = is_stable and not found.steps.drifts
        duration = "until they settle" if settles else _duration(found.steps)
        tests["steps"] = _Test(
            f"steps to {counted(len(errors), 'corner')} of the ranges, followed {duration}",
            float(errors.max()),
            f"a step{_after(' to ', inputs)}, {_place(int(output), words)}",
        )
    if found.worst:
        tests["worst input"] = _worst_input(found, words)
    if found.results:
        names = list(words.rom.results)
        name = names[int(np.argmax(found.results.shares))]
        tests["results"] = _Test(
            f"the same steps and worst inputs, for {listed(names)}",
            float(found.results.shares.max()),
            f"a step or a worst input, seen in {name}",
        )
    return tests


def _frozen_sines(found: RangeErrors, words: Wording) -> _Test:
    point = int(np.argmax(found.frozen))
    frequency = words.unit.frequency(found.frozen_points.omegas[point])
    inputs = named_inputs(words.rom, found.frozen_points.inputs[point], bilinear_inputs(words.rom))
    return _Test(
        f"{counted(len(found.frozen), 'sine')} of different frequencies, on top of constant inputs",
        float(found.frozen[point]),
        f"a sine of {frequency}{_after(' with ', inputs)}",
    )


def _worst_input(found: RangeErrors, words: Wording) -> _Test:
    worst = found.worst
    assert worst is not None
    error = worst.error
    output = worst.output
    if found.share_of_field > error:
        error = found.share_of_field
        output = words.rom.p
    parameters = named_inputs(words.rom, worst.replay.signal.u[0], found.box.is_parameter)
    description = "a search for the input that makes the two models differ most"
    if worst.stand_in:
        description += (
            f", made on a stand-in with {worst.stand_in} states and confirmed on the full model"
        )
    return _Test(
        description,
        error,
        f"the input in {WORST_INPUT}{_after(' with ', parameters)}, {_place(output, words)}",
    )


def _place(output: int, words: Wording) -> str:
    """A row of C. Those beyond the model's own are states of its field."""
    rom = words.rom
    if output >= rom.p:
        return f"seen at a {words.state}"
    if not rom.shown[output]:
        return f"seen in {rom.output_ports[output].name}, an output that only formulas use"
    return f"seen in {rom.output_ports[output].name}"


def _after(start: str, text: str) -> str:
    return start + text if text else ""


def _errors_by_output(result: Validation, found: RangeErrors, words: Wording) -> str:
    errors = result.output_errors(words.rom)
    assert errors is not None
    ports = words.rom.delivered_ports
    order = np.arange(len(ports))
    if len(ports) > _OUTPUTS:
        with np.errstate(over="ignore"):
            order = np.argsort(-errors / found.scales_of_delivered(words.rom), kind="stable")
    text = listed([f"{words.error_of_output(errors[i], i)} in {ports[i].name}" for i in order])
    if found.field:
        text += f", {words.error_of_field(found.field.error)} at any {words.state}"
    return text


def _modelling(error: ModellingError, found: RangeErrors, words: Wording) -> str:
    amounts = _by_output(np.array(error.outputs), "in", words)
    if found.field:
        amounts += f", {words.error_of_field(error.field)} at any {words.state}"
    return f"the verdict adds the error of {error.cause} to each test's: {amounts}"


def _by_output(values: Array, preposition: str, words: Wording) -> str:
    pairs = zip(values.tolist(), words.rom.delivered_ports, strict=True)
    return listed(
        [f"{with_unit(rounded(x, 2), port.unit)} {preposition} {port.name}" for x, port in pairs]
    )


def _full_scales(found: RangeErrors, words: Wording) -> str:
    values = found.full_scales_of_delivered(words.rom)
    if found.steps is None or np.any(found.box.separate) or not np.isfinite(values).all():
        return FULL_SCALE
    start = "depending on the parameters, up to " if found.box.parametric else ""
    return f"{FULL_SCALE}\n{start}{_by_output(values, 'for', words)}"


def _rows_of_range(found: RangeErrors, claim: Claim, words: Wording) -> dict[str, str]:
    separate = np.broadcast_to(found.box.separate, words.rom.m)
    top = None if claim.switching is Switching.INSTANTLY else claim.band[1]
    rows = words.rows_of_range(found.box.pairs, separate, top)
    if found.steps is None or claim.switching is Switching.UNKNOWN:
        rows.pop("switching", None)
    if words.tolerance or not words.absolute_tolerance:
        rows["full scale"] = _full_scales(found, words)
    return rows


def _small_signals(result: Validation, words: Wording) -> str:
    return (
        f"{_transfer_functions(result)}. These are relative errors for small inputs around zero, "
        f"of which a tolerance over a range promises nothing; the worst is for "
        f"{_worst_channel(result, words)}"
    )


# Over a band


def _tests_over_band(result: Validation, claim: Claim, words: Wording) -> dict[str, _Test]:
    assert result.errors is not None
    count = len(result.errors.omegas)
    of_G1 = max(result.err_G1 or 0, result.err_channel or 0)
    sines = f"{counted(count, 'sine')} from {words.unit.band(*claim.band)}"
    tests = {"sines": _Test(sines, of_G1, _worst_channel(result, words))}
    if result.errors.G2 is not None:
        pair = np.unravel_index(np.argmax(result.errors.G2), result.errors.G2.shape)
        first, second = (words.unit.frequency(result.errors.omegas[k]) for k in pair)
        tests["pairs of sines"] = _Test(
            "every pair of those, for the way in which the inputs act on each other",
            float(result.errors.G2.max()),
            f"the pair of {first} and {second}",
        )
    if result.channel_steps is not None:
        errors = result.channel_steps
        output, source = np.unravel_index(np.argmax(errors), errors.shape)
        drive = "the initial state"
        if source < words.rom.m:
            drive = f"a step of {words.rom.channels[source].name}"
        tests["steps"] = _Test(
            "a step of each input, followed until it settles",
            float(errors.max()),
            f"{drive}, {_place(int(output), words)}",
        )
    return tests


def _worst_channel(result: Validation, words: Wording) -> str:
    channel = result.worst_channel
    assert channel is not None
    source = words.rom.channels[int(channel["input"]) - 1].name
    frequency = words.unit.frequency(channel["frequency"])
    return f"a sine of {frequency} in {source}, {_place(int(channel['output']) - 1, words)}"


def _transfer_functions(result: Validation) -> str:
    errors = {"G1": result.err_G1, "G2": result.err_G2, "worst channel": result.err_channel}
    return ", ".join(f"{name} {x:.1e}" for name, x in errors.items() if x is not None)


# The user's own input


def _load_cycle(cycle: LoadCycle, experiment: Experiment, claim: Claim, words: Wording) -> str:
    ports = words.rom.delivered_ports
    lines = [f"{experiment.name}, up to t = {experiment.times[-1]:g} s"]
    errors = cycle.errors
    times = cycle.times_of_errors
    for i in cycle.worst_outputs(_OUTPUTS):
        values = cycle.full[:, i].real
        span = f"{rounded(np.fmin.reduce(values))} to {rounded(np.fmax.reduce(values))}"
        lines.append(
            f"{ports[i].name} runs from {with_unit(span, ports[i].unit)}; its largest error is "
            f"{words.error_of_output(errors[i], i)}, at t = {rounded(times[i])} s"
        )
        if skipped := np.count_nonzero(cycle.skipped[:, i]):
            lines.append(
                f"at {counted(int(skipped), 'instant')} the full model gives {ports[i].name} no "
                "value, so it was not compared there"
            )
    if cycle.lost.any():
        lines.append(
            f"the full model grows without bound by t = {rounded(cycle.t[cycle.lost][0])} s"
        )
    if len(ports) > _OUTPUTS:
        lines.append(f"those are the worst of {len(ports)} outputs; validation.json has all")
    if claim.tolerance and cycle.share is None:
        lines.append("the tolerance does not cover this input, so the verdict leaves it out")
    return "\n".join([*lines, *cycle.objections])


def _details(result: Validation, words: Wording) -> dict[str, str]:
    rows = {}
    if result.errors:
        rows["relative errors"] = _transfer_functions(result)
        if floored := spans(result.errors.omegas, result.errors.floored):
            rows["weak responses"] = words.weak_responses(floored)
    if len(result.stability.poles):
        rows["least stable pole"] = words.least_stable_pole(result.stability)
    for name, poles in zip(("full", "reduced"), result.poles or (), strict=False):
        distinct = dict.fromkeys(map(words.unit.pole, poles))  # a conjugate pair reads the same
        rows[f"{name} poles"] = ", ".join(distinct) or "none converged"
    return rows
