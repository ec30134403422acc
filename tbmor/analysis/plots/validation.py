"""Plots of a validation."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from tbmor.analysis.frequency.response import Errors
from tbmor.analysis.validation.load_cycle import LoadCycle
from tbmor.analysis.validation.range_errors import RangeErrors, StepErrors
from tbmor.analysis.validation.result import Validation
from tbmor.analysis.validation.worst_input import Worst
from tbmor.systems.matrices import Array
from tbmor.systems.notation import FrequencyUnit
from tbmor.systems.ports import Port
from tbmor.systems.ranges import InputRange
from tbmor.systems.system import BilinearSystem

_SMALLEST = 1e-17
_MOST_INPUTS = 8
_MOST_OUTPUTS = 8
_SEVERAL_DECADES = 100  # the ratio of the ends of an axis
_LANE_HEIGHT = 0.7  # of the distance between two lanes


class _Measure(NamedTuple):
    """How errors over a range are shown: divided by ``unit``, on an axis with this label."""

    unit: float
    label: str

    def of(self, errors: Array) -> Array:
        return _visible(errors / self.unit)

    def at_most(self, error: float) -> str:
        return f"{self.label} is at most {error / self.unit:.2g}"


def validation_plots(
    validation: Validation, system: BilinearSystem, unit: FrequencyUnit, allowed: float | None
) -> dict[str, Callable[[], bytes]]:
    """The functions that draw PNG images, by file name.

    Args:
        validation: What was found.
        system: Gives the names.
        unit: Of the axes of frequency.
        allowed: With an absolute tolerance, the error over a range that just meets it.
    """
    figures: dict[str, Callable[[], Figure]] = {}
    errors = validation.errors
    if errors is not None and validation.G1_norms is not None:
        figures["G1.png"] = partial(_first_level, errors, *validation.G1_norms, unit)
        if errors.G2 is not None and len(errors.omegas) > 1:
            figures["G2.png"] = partial(_second_level, errors.omegas / unit.size, errors.G2, unit)
    if validation.cycle:
        figures["time.png"] = partial(_load_cycle, validation.cycle, system.delivered_ports)

    found = validation.over_range
    if found:
        measure = _Measure(1.0, "error / full scale")
        if allowed:
            measure = _Measure(allowed, "error / tolerance")
        inputs = [_label(port) for port in system.channels]
        outputs = [_label(port) for port in system.output_ports]
        if found.gaps is not None:
            outputs += ["a state of the field"] * (len(found.gaps) - system.p)
        figures["range.png"] = partial(_over_range, found, inputs, unit, measure)
        if found.steps:
            figures["switching.png"] = partial(_steps, found.steps, outputs, measure)
        if found.worst:
            figures["worst.png"] = partial(_worst, found.worst, found.box, inputs, outputs, measure)
    return {name: partial(_drawn, figure) for name, figure in figures.items()}


def _drawn(figure: Callable[[], Figure]) -> bytes:
    return png(figure())


def _label(port: Port) -> str:
    """A user's text is not a formula, and Matplotlib hides a label that starts with _."""
    text = str(port).replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


def png(figure: Figure) -> bytes:
    for axes in figure.axes:
        _simplify_ticks(axes.xaxis)
        _simplify_ticks(axes.yaxis)
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def _simplify_ticks(axis: Any) -> None:
    """Matplotlib spends most of a picture's time on the small ticks of logarithmic axes, and on
    typesetting their powers. An axis of several decades needs neither.
    """
    if axis.get_scale() != "log":
        return
    low, high = sorted(axis.get_view_interval())
    if high > _SEVERAL_DECADES * low:
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter("{x:g}")


def _panels() -> tuple[Figure, Any, Any]:
    figure = Figure((10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.grid(alpha=0.3)
    right.grid(alpha=0.3)
    return figure, left, right


def _first_level(errors: Errors, full: Array, reduced: Array, unit: FrequencyUnit) -> Figure:
    figure, left, right = _panels()
    omegas = errors.omegas / unit.size
    frequency = f"frequency ({unit.value})"
    for half, suffix in ((omegas > 0, ""), (omegas < 0, " at −ω")):
        if half.any():
            x = np.abs(omegas[half])
            left.loglog(x, np.maximum(full[half], 1e-300), label="full" + suffix)
            left.loglog(x, np.maximum(reduced[half], 1e-300), "--", label="reduced" + suffix)
            right.loglog(x, _visible(errors.G1[half]))
    left.set(xlabel=frequency, ylabel=r"$\|G_1(i\omega)\|_2$", title="First transfer function")
    right.set(xlabel=frequency, title=f"Relative error, at most {errors.G1.max():.1e}")
    left.legend()
    return figure


def _second_level(omegas: Array, errors: Array, unit: FrequencyUnit) -> Figure:
    """The error map; a complex model shows its worst over the signs of ω_1 and ω_2."""
    if omegas[0] < 0:
        q = len(omegas) // 2
        errors = np.maximum(errors[q:], errors[:q][::-1])
        omegas, errors = omegas[q:], np.maximum(errors[:, q:], errors[:, :q][:, ::-1])
    figure = Figure((5.6, 4.5), layout="constrained")
    axes = figure.subplots()
    mesh = axes.pcolormesh(omegas, omegas, _visible(errors).T, norm=LogNorm(), shading="gouraud")
    axes.set(xscale="log", yscale="log")
    axes.set(xlabel=f"first frequency ({unit.value})", ylabel=f"second frequency ({unit.value})")
    axes.set_title(f"Relative error of $G_2$, at most {errors.max():.1e}")
    figure.colorbar(mesh)
    return figure


def _load_cycle(cycle: LoadCycle, ports: Sequence[Port]) -> Figure:
    """A row for each output, since their units may differ: both responses, and their difference."""
    shown = cycle.worst_outputs(_MOST_OUTPUTS)
    figure = Figure((10, 1.2 + 2 * len(shown)), layout="constrained")
    rows = figure.subplots(len(shown), 2, sharex=True, squeeze=False)
    for i, (left, right) in zip(shown, rows, strict=True):
        left.plot(cycle.t, cycle.full[:, i].real, label="full")
        left.plot(cycle.t, cycle.reduced[:, i].real, "k--", linewidth=0.8, label="reduced")
        left.set_ylabel(_label(ports[i]))
        right.plot(cycle.t, (cycle.reduced[:, i] - cycle.full[:, i]).real, "k")
        right.set_ylabel(_label(ports[i]._replace(name="error")))
        right.set_title(f"Reduced minus full: at most {cycle.errors[i]:.2g}", fontsize="medium")
    for axes in rows.flat:
        axes.grid(alpha=0.3)
    for axes in rows[-1]:
        axes.set_xlabel("time (s)")
    rows[0, 0].set_title("Both models under this input", fontsize="medium")
    rows[0, 0].legend(fontsize="small")
    return figure


def _over_range(
    found: RangeErrors, names: Sequence[str], unit: FrequencyUnit, measure: _Measure
) -> Figure:
    """The errors against the rate, and against each input that varies."""
    varying = np.flatnonzero(found.box.varying)[:_MOST_INPUTS]
    columns = min(len(varying) + 1, 3)
    rows = -(-(len(varying) + 1) // columns)
    figure = Figure((3.6 * columns, 2.8 * rows + 0.4), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
    points = found.frozen_points
    series = [("sine", np.abs(points.omegas), points.inputs, found.frozen, "o")]
    if found.steps is not None:
        times = found.steps.schedule.edges[1:]
        inputs = np.repeat([corner.u for corner in found.steps.corners], len(times), axis=0)
        rates = np.tile(1 / times, len(found.steps.corners))
        series.insert(0, ("step", rates, inputs, found.steps.errors.max(axis=2).ravel(), "."))
    for label, rates, inputs, errors, marker in series:
        for axes, x in zip(panels, [rates / unit.size, *inputs.T[varying]], strict=False):
            axes.semilogy(x, measure.of(errors), marker, markersize=4, alpha=0.6, label=label)
    panels[0].set(xscale="log", xlabel=f"frequency ({unit.value})", ylabel=measure.label)
    panels[0].set_ylim(np.array([1e-5, 3]) * measure.of(np.array(found.largest)))
    panels[0].legend(fontsize="small")
    for axes, j in zip(panels[1:], varying, strict=False):
        wide = found.box.high[j] > 100 * found.box.low[j] > 0
        axes.set(xlabel=names[j], xscale="log" if wide else "linear")
    for axes in panels[len(varying) + 1 :]:
        axes.remove()
    figure.suptitle("Where in the ranges the errors of sines and steps lie")
    return figure


def _steps(steps: StepErrors, outputs: Sequence[str], measure: _Measure) -> Figure:
    """At the corner with the largest error."""
    errors = steps.errors.max(axis=2)
    worst = int(np.argmax(errors.max(axis=1)))
    corner = steps.corners[worst]
    times = steps.schedule.edges[1:]
    figure = Figure((10, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    _outputs(top, outputs, times, corner.full, corner.reduced)
    bottom.loglog(times, measure.of(errors[worst]), "k")
    title = f"A step, from its first instant to rest: {measure.at_most(errors.max())}"
    top.set(ylabel="outputs", title=title)
    bottom.set(xlabel="time after the step (s)", ylabel=measure.label)
    _finish(top, bottom)
    return figure


def _worst(
    worst: Worst, box: InputRange, names: Sequence[str], outputs: Sequence[str], measure: _Measure
) -> Figure:
    """The input switches ever faster towards its end, so the time that is left is the axis."""
    (schedule, u), full, reduced, _ = worst.replay
    shown = slice(worst.segment + 1)
    i = worst.output
    left = np.cumsum(schedule.lengths[shown][::-1])[::-1]  # from the start of each segment
    figure = Figure((10, 6), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(1, 2, 1))
    _inputs_in_lanes(top, left, u[shown], box, names)
    _outputs(middle, outputs[i : i + 1], left, full[shown, [i]], reduced[shown, [i]])
    bottom.plot(left, measure.of(worst.errors[shown, i]), "k")
    top.set_title(f"The worst input found: {measure.at_most(worst.error)}")
    middle.set(ylabel="output")
    bottom.set(xscale="log", xlabel="time before the end (s)", ylabel=measure.label)
    bottom.invert_xaxis()
    _finish(top, middle, bottom)
    return figure


def _inputs_in_lanes(axes: Any, t: Array, u: Array, box: InputRange, names: Sequence[str]) -> None:
    """Each input that varies moves between the ends of its range in a lane of its own."""
    shown = np.flatnonzero(box.varying)[:_MOST_INPUTS]
    for lane, j in enumerate(shown):
        share = (u[:, j] - box.low[j]) / (box.high[j] - box.low[j])
        axes.step(t, _LANE_HEIGHT * (share - 0.5) - lane, where="post")
    labels = [f"{names[j]}, {box.low[j]:g} to {box.high[j]:g}" for j in shown]
    axes.set_yticks(-np.arange(len(shown)), labels, fontsize="small")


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
