"""The frequencies and damping ratios of both models over the range: a rotor's Campbell diagram."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from tbmor.analysis.plots.validation import png
from tbmor.analysis.validation.modes import Sweep, damping_ratios
from tbmor.systems.notation import FrequencyUnit, listed

# The units that a speed may have, in rad/s. One without a unit is in rad/s, as for a matrix G.
_SPEED_UNITS = {"": 1.0, "rad/s": 1.0, "rpm": np.pi / 30, "Hz": 2 * np.pi, "rev/s": 2 * np.pi}


def modes_plot(sweeps: Sequence[Sweep], unit: FrequencyUnit) -> bytes:
    """A row of two panels for each sweep."""
    figure = Figure((11, 0.4 + 4 * len(sweeps)), layout="constrained")
    figure.suptitle("Modes of the reduced model (dots) and of the full model (circles)")
    rows = figure.subplots(len(sweeps), 2, squeeze=False)
    for sweep, (frequencies, ratios) in zip(sweeps, rows, strict=True):
        _draw_modes(sweep, frequencies, ratios, unit)
        if sweep.is_speed and sweep.inputs[0].unit in _SPEED_UNITS:
            _draw_speed(sweep, frequencies, unit)
        frequencies.set_ylabel(f"natural frequency [{unit.value}]")
        ratios.set_ylabel("damping ratio [%]")
        for axes in (frequencies, ratios):
            axes.set_xlabel(_label(sweep), parse_math=False)
            axes.grid(alpha=0.3)
    return png(figure)


def _draw_modes(sweep: Sweep, frequencies: Any, ratios: Any, unit: FrequencyUnit) -> None:
    """A dot's colour follows its frequency, so that a mode can be found in both panels."""
    dots = {"s": 9, "c": abs(sweep.reduced.poles), "cmap": "turbo", "norm": Normalize(0)}
    circles = {"s": 70, "facecolors": "none", "edgecolors": "black", "linewidths": 0.8}
    for (places, poles), style in ((sweep.reduced, dots), (sweep.full, circles)):
        frequencies.scatter(places, abs(poles) / unit.size, **style)
        ratios.scatter(places, 100 * damping_ratios(poles), **style)
    frequencies.set_ylim(0, frequencies.get_ylim()[1])


def _draw_speed(sweep: Sweep, frequencies: Any, unit: FrequencyUnit) -> None:
    """Where this line meets a mode, an unbalance drives it: that is a critical speed."""
    speeds = np.unique(sweep.reduced.places)
    omegas = abs(speeds) * _SPEED_UNITS[sweep.inputs[0].unit]
    frequencies.plot(speeds, omegas / unit.size, "k--", lw=0.8, label="once a revolution")
    frequencies.legend(fontsize="small")


def _label(sweep: Sweep) -> str:
    if len(sweep.inputs) == 1:
        return str(sweep.inputs[0])
    return f"share of the ranges of {listed([port.name for port in sweep.inputs])}"
