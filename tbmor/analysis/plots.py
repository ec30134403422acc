"""Plots of a validation and of the automatic method's history."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tbmor.analysis.simulation import Trajectory, output_error
from tbmor.analysis.validation import Validation
from tbmor.systems.matrices import Array

_SMALLEST = 1e-17
_FREQUENCY = "frequency ω (rad/s)"
_MOST_OUTPUTS = 8


def validation_plots(validation: Validation) -> dict[str, bytes]:
    """PNG images by file name."""
    figures = {"G1.png": _first_level(validation)}
    if validation.errors.G2 is not None and len(validation.errors.omegas) > 1:
        figures["G2.png"] = _second_level(validation.errors.omegas, validation.errors.G2)
    if validation.responses:
        figures["time.png"] = _time_response(*validation.responses)
    return {name: png(figure) for name, figure in figures.items()}


def history_plot(history: Sequence[Mapping[str, Any]], tolerance: float | None) -> bytes:
    """The errors of the automatic method's two models, against the factorisations spent."""
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    for key, label in (
        ("intermediate_error", "intermediate model, at unseen frequencies"),
        ("err_G1", "reduced model, estimate for $G_1$"),
        ("err_G2", "reduced model, estimate for $G_2$"),
    ):
        if rounds := [entry for entry in history if entry.get(key) is not None]:
            errors = _visible(np.array([entry[key] for entry in rounds]))
            axes.semilogy([entry["factorisations"] for entry in rounds], errors, "o-", label=label)
    if tolerance:
        axes.axhline(tolerance, color="k", linestyle=":", label="tolerance")
    axes.set(xlabel="large factorisations", ylabel="largest relative error")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
    return png(figure)


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()


def _panels() -> tuple[Figure, Any, Any]:
    figure = Figure((10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.grid(alpha=0.3)
    right.grid(alpha=0.3)
    return figure, left, right


def _first_level(validation: Validation) -> Figure:
    figure, left, right = _panels()
    omegas, (full, reduced) = validation.errors.omegas, validation.G1_norms
    for half, suffix in ((omegas > 0, ""), (omegas < 0, " at −ω")):
        if half.any():
            x = np.abs(omegas[half])
            left.loglog(x, np.maximum(full[half], 1e-300), label="full" + suffix)
            left.loglog(x, np.maximum(reduced[half], 1e-300), "--", label="reduced" + suffix)
            right.loglog(x, _visible(validation.errors.G1[half]))
    left.set(xlabel=_FREQUENCY, ylabel=r"$\|G_1(i\omega)\|_2$", title="First transfer function")
    right.set(xlabel=_FREQUENCY, title=f"Relative error, at most {validation.err_G1:.1e}")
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


def _time_response(full: Trajectory, reduced: Trajectory) -> Figure:
    figure, left, right = _panels()
    for i in range(min(full.y.shape[1], _MOST_OUTPUTS)):
        left.plot(full.t, full.y[:, i].real, label=f"$y_{i + 1}$")
        left.plot(full.t, reduced.y[:, i].real, "k--", linewidth=0.8)
    left.lines[-1].set_label("reduced")
    left.set(xlabel="time t", title="Outputs")
    left.legend(ncols=3, fontsize="small")
    errors = output_error(full, reduced)
    right.semilogy(full.t[1:], _visible(errors[1:]))
    right.set(xlabel="time t", title=f"Relative error, at most {errors.max():.1e}")
    return figure


def _visible(errors: Array) -> Array:
    return np.clip(errors, _SMALLEST, 1 / _SMALLEST)
