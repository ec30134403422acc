"""The closing summary of ``tbmor validate``. All else is in validation.json."""

import numpy as np

from tbmor.analysis.frequency.channels import spans
from tbmor.analysis.validation.over_range import RangeErrors
from tbmor.analysis.validation.result import Validation
from tbmor.analysis.validation.worst_input import Worst
from tbmor.cli.report import (
    describe_absolute,
    describe_floor,
    describe_stability,
    format_pole,
    ranges_of,
    stability_of,
)
from tbmor.cli.simulation import Experiment
from tbmor.io.runs.results import WORST_INPUT
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem


def rows_of_validation(
    result: Validation,
    rom: BilinearSystem,
    band: tuple[float, float],
    experiment: Experiment | None,
    tolerance: float | None,
) -> dict[str, str]:
    """A model for a range promises nothing of G1 and G2, so their errors are then left out."""
    if result.over_range:
        rows = _rows_of_range(result, result.over_range, rom, tolerance)
    else:
        rows = _rows_of_transfer_functions(result, band, tolerance)
    if result.channel_steps is not None:
        rows["err_step"] = f"{result.err_step:.2e} of its peak, in the worst step response"
    if result.err_sim is not None:
        rows["err_sim"] = f"{result.err_sim:.2e} for the input: {experiment}"
    rows |= describe_stability(stability_of(result.stability, rom))
    for name, poles in zip(("full", "reduced"), result.poles or (), strict=False):
        rows[f"{name} poles"] = ", ".join(map(format_pole, poles)) or "none converged"
    return rows


def _rows_of_range(
    result: Validation, found: RangeErrors, rom: BilinearSystem, tolerance: float | None
) -> dict[str, str]:
    """The largest error, and then what each kind of test has found."""
    ranges = ranges_of(rom, found.box.pairs)
    rows = {"err_range": f"{found.relative:.2e} of full scale, for inputs in {ranges}"}
    has_limits = found.box.scales.limits is not None
    if found.gaps is not None and (found.field or has_limits):
        errors = {"err_absolute": result.err_absolute, "err_field": result.err_field}
        rows["  in their units"] = describe_absolute(errors)

    def size(error: float) -> str:
        """With an absolute tolerance, errors are not shares of the full scale."""
        if has_limits and tolerance:
            return f"{error / tolerance:.2g} times what is allowed"
        return f"{error:.2e}"

    worst = int(np.argmax(found.frozen))
    points = found.frozen_points
    rows["  sines"] = (
        f"{size(found.frozen[worst])} in {len(found.frozen)} frozen responses; the worst is at "
        f"{points.omegas[worst]:.3g} rad/s and {_by_name(rom, points.inputs[worst], rom.given)}"
    )
    rows["  steps"] = "not tried"
    if found.steps is not None:
        corners = len(found.steps.corners)
        rows["  steps"] = f"{size(found.steps.errors.max())} at {corners} corner(s) of the range"
    if found.worst:
        rows["  worst input"] = f"{size(found.worst.error)} {_place(found.worst, found, rom)}"
    if found.results:
        rows["  results"] = size(found.results.shares.max())
    return rows


def _place(worst: Worst, found: RangeErrors, rom: BilinearSystem) -> str:
    name = rom.output_ports[worst.output].name if worst.output < rom.p else "the field"
    place = f"in {name}, at the end of {WORST_INPUT}"
    if found.box.held.any():
        place += f", with {_by_name(rom, worst.replay.signal.u[0], found.box.held)}"
    return place


def _by_name(rom: BilinearSystem, u: Array, shown: Array) -> str:
    return ", ".join(f"{rom.channels[j].name} = {u[j]:.4g}" for j in np.flatnonzero(shown))


def _rows_of_transfer_functions(
    result: Validation, band: tuple[float, float], tolerance: float | None
) -> dict[str, str]:
    if result.errors is None or result.worst_channel is None:  # as for a model with laws
        return {}
    count = len(result.errors.omegas)
    rows = {
        "err_G1": f"{result.err_G1:.2e} at {count} frequencies, {band[0]:g} to {band[1]:g} rad/s"
    }
    if result.err_G2 is not None:
        rows["err_G2"] = f"{result.err_G2:.2e} at {count} x {count} pairs"
    place = "from input {input} to output {output}, at {frequency:.3g} rad/s"
    rows["err_channel"] = f"{result.err_channel:.2e} {place.format(**result.worst_channel)}"
    if floored := spans(result.errors.omegas, result.errors.floored):
        rows["floor"] = describe_floor(floored, tolerance)
    plain = (f"{name} {x:.2e}" for name, x in sorted(result.plain.items()) if x is not None)
    rows["without floors"] = ", ".join(plain)
    return rows
