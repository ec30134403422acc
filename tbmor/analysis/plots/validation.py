"""Plots of a validation."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from tbmor.analysis.frequency.response import Errors
from tbmor.analysis.simulation.trajectories import Trajectory, output_error
from tbmor.analysis.validation.over_range import RangeErrors, StepErrors
from tbmor.analysis.validation.result import Validation
from tbmor.analysis.validation.worst_input import Worst
from tbmor.systems.matrices import Array
from tbmor.systems.system import BilinearSystem

_SMALLEST = 1e-17
_FREQUENCY = "frequency ω (rad/s)"
_MOST_INPUTS = _MOST_OUTPUTS = 8


def validation_plots(validation: Validation, system: BilinearSystem) -> dict[str, bytes]:
    """PNG images by file name. The system gives the names."""
    names, outputs = (  # a user's text is not a formula, and Matplotlib hides a label with _ first
        ["\u200b" * x.name.startswith("_") + str(x).replace("$", r"\$") for x in ports]
        for ports in (system.channels, system.output_ports)
    )
    outputs += ["a state"] * (
        len(found.gaps) if (found := validation.over_range) and found.gaps is not None else 0
    )
    figures = {}
    errors = validation.errors
    if errors is not None and validation.G1_norms is not None:
        figures["G1.png"] = _first_level(errors, *validation.G1_norms)
        if errors.G2 is not None and len(errors.omegas) > 1:
            figures["G2.png"] = _second_level(errors.omegas, errors.G2)
    if validation.responses:
        figures["time.png"] = _time_response(*validation.responses, outputs)
    if found:
        figures["range.png"] = _over_range(found, names)
        if found.steps:
            figures["switching.png"] = _steps(found.steps, outputs)
        if found.worst:
            figures["worst.png"] = _worst(found.worst, found.box.varying, names, outputs)
    return {name: png(figure) for name, figure in figures.items()}


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def _panels() -> tuple[Figure, Any, Any]:
    figure = Figure((10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.grid(alpha=0.3)
    right.grid(alpha=0.3)
    return figure, left, right


def _first_level(errors: Errors, full: Array, reduced: Array) -> Figure:
    figure, left, right = _panels()
    omegas = errors.omegas
    for half, suffix in ((omegas > 0, ""), (omegas < 0, " at −ω")):
        if half.any():
            x = np.abs(omegas[half])
            left.loglog(x, np.maximum(full[half], 1e-300), label="full" + suffix)
            left.loglog(x, np.maximum(reduced[half], 1e-300), "--", label="reduced" + suffix)
            right.loglog(x, _visible(errors.G1[half]))
    left.set(xlabel=_FREQUENCY, ylabel=r"$\|G_1(i\omega)\|_2$", title="First transfer function")
    right.set(xlabel=_FREQUENCY, title=f"Relative error, at most {errors.G1.max():.1e}")
    left.legend()
    return figure


def _second_level(omegas: Array, errors: Array) -> Figure:
    """The error map; a complex model shows its worst over the signs of ω_1 and ω_2."""
    if omegas[0] < 0:
        q = len(omegas) // 2
        errors = np.maximum(errors[q:], errors[:q][::-1])
        omegas, errors = omegas[q:], np.maximum(errors[:, q:], errors[:, :q][:, ::-1])
    figure = Figure((5.6, 4.5), layout="constrained")
    axes = figure.subplots()
    mesh = axes.pcolormesh(omegas, omegas, _visible(errors).T, norm=LogNorm(), shading="gouraud")
    axes.set(xscale="log", yscale="log", xlabel=r"$\omega_1$ (rad/s)", ylabel=r"$\omega_2$ (rad/s)")
    axes.set_title(f"Relative error of $G_2$, at most {errors.max():.1e}")
    figure.colorbar(mesh)
    return figure


def _time_response(full: Trajectory, reduced: Trajectory, outputs: Sequence[str]) -> Figure:
    figure, left, right = _panels()
    _outputs(left, outputs, full.t, full.y, reduced.y)
    left.set(xlabel="time t", title="Outputs")
    left.legend(ncols=3, fontsize="small")
    errors = output_error(full, reduced)
    right.semilogy(full.t[1:], _visible(errors[1:]))
    right.set(xlabel="time t", title=f"Relative error, at most {errors.max():.1e}")
    return figure


def _over_range(found: RangeErrors, names: Sequence[str]) -> Figure:
    """The errors against the rate, and against each input that varies."""
    varying = np.flatnonzero(found.box.varying)[:_MOST_INPUTS]
    columns = min(len(varying) + 1, 3)
    rows = -(-(len(varying) + 1) // columns)
    figure = Figure((3.6 * columns, 2.8 * rows + 0.4), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
    points = found.frozen_points
    series = [("frozen response", np.abs(points.omegas), points.inputs, found.frozen, "o")]
    if found.steps is not None:
        times = found.steps.schedule.edges[1:]
        inputs = np.repeat([corner.u for corner in found.steps.corners], len(times), axis=0)
        rates = np.tile(1 / times, len(found.steps.corners))
        series.insert(0, ("step", rates, inputs, found.steps.errors.max(axis=2).ravel(), "."))
    for label, rates, inputs, errors, marker in series:
        for axes, x in zip(panels, [rates, *inputs.T[varying]], strict=False):
            axes.semilogy(x, _visible(errors), marker, markersize=4, alpha=0.6, label=label)
    panels[0].set(xscale="log", xlabel="rate (rad/s)", ylabel="error / full scale")
    panels[0].set_ylim(_visible(np.array([1e-5, 3]) * found.largest))
    panels[0].legend(fontsize="small")
    for axes, j in zip(panels[1:], varying, strict=False):
        wide = found.box.high[j] > 100 * found.box.low[j] > 0
        axes.set(xlabel=names[j], xscale="log" if wide else "linear")
    for axes in panels[len(varying) + 1 :]:
        axes.remove()
    figure.suptitle(f"Where in the range the error lies: at most {found.largest:.1e}")
    return figure


def _steps(steps: StepErrors, outputs: Sequence[str]) -> Figure:
    """At the corner with the largest error."""
    errors = steps.errors.max(axis=2)
    worst = int(np.argmax(errors.max(axis=1)))
    corner = steps.corners[worst]
    times = steps.schedule.edges[1:]
    figure = Figure((10, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    _outputs(top, outputs, times, corner.full, corner.reduced)
    bottom.loglog(times, _visible(errors[worst]), "k")
    title = f"A step, from its first instant to rest: the error is at most {errors.max():.1e}"
    top.set(ylabel="outputs", title=title)
    bottom.set(xlabel="time after the step", ylabel="error / full scale")
    _finish(top, bottom)
    return figure


def _worst(worst: Worst, varying: Array, names: Sequence[str], outputs: Sequence[str]) -> Figure:
    """The input switches ever faster towards its end, so the time that is left is the axis."""
    (schedule, u), full, reduced = worst.replay
    shown = slice(worst.segment + 1)
    i = worst.output
    left = np.cumsum(schedule.lengths[shown][::-1])[::-1]  # from the start of each segment
    figure = Figure((10, 6), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(1, 2, 1))
    for j in np.flatnonzero(varying)[:_MOST_INPUTS]:
        top.step(left, u[shown, j], where="post", label=names[j])
    _outputs(middle, outputs[i : i + 1], left, full[shown, [i]], reduced[shown, [i]])
    bottom.plot(left, _visible(worst.errors[shown, i]), "k")
    top.set(ylabel="inputs", title=f"The worst input found: the error reaches {worst.error:.1e}")
    middle.set(ylabel="output")
    bottom.set(xscale="log", xlabel="time before the end", ylabel="error / full scale")
    bottom.invert_xaxis()
    _finish(top, middle, bottom)
    return figure


def _finish(*panels: Any) -> None:
    for axes in panels:
        axes.grid(alpha=0.3)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")


def _outputs(axes: Any, names: Sequence[str], t: Array, full: Array, reduced: Array) -> None:
    for i in range(min(full.shape[1], _MOST_OUTPUTS)):
        axes.plot(t, full[:, i].real, label=names[i])
        axes.plot(t, reduced[:, i].real, "k--", linewidth=0.8)
    axes.lines[-1].set_label("reduced")


def _visible(errors: Array) -> Array:
    return np.clip(errors, _SMALLEST, 1 / _SMALLEST)
