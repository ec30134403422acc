"""The thermal impedances of a full and a reduced model, and their gap."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from tbmor.analysis.plots.validation import png
from tbmor.analysis.thermal.impedance import Impedance

_DEPTH = 1e-4  # of the largest impedance: the lowest that is shown
_MOST_IN_A_LEGEND = 12


def impedance_plot(impedances: Sequence[Impedance]) -> bytes:
    figure = Figure((11, 4.4), layout="constrained")
    curves, gaps = figure.subplots(1, 2)
    for k, (source, output, t, full, reduced) in enumerate(impedances):
        name = f" {source} to {output}".replace("$", r"\$") if k < _MOST_IN_A_LEGEND else None
        (line,) = curves.loglog(t, abs(full), label=name)
        curves.loglog(t, abs(reduced), "o", color=line.get_color(), markersize=3, markevery=0.03)
        gaps.semilogx(t, reduced - full, color=line.get_color())
    largest = max(abs(impedance.full).max() for impedance in impedances) or 1.0
    curves.set_ylim(max(curves.get_ylim()[0], _DEPTH * largest), 2 * largest)
    curves.set_title("Thermal impedance: full (lines) and reduced (dots)", fontsize="medium")
    curves.set_ylabel("$Z_{th}$ [K/W]")
    curves.legend(fontsize="small")
    gaps.set_title("Reduced minus full", fontsize="medium")
    gaps.set_ylabel("K/W")
    for axes in (curves, gaps):
        axes.set_xlabel("time after the step [s]")
        axes.grid(alpha=0.3)
    return png(figure)
