"""The automatic method's history."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_SMALLEST = 1e-17
_LARGEST = 1e17  # also stands for an error that is not a number
_LABELS = {
    "intermediate_error": "surrogate, at unseen samples",
    "err_G1": "reduced model, estimate for G1",
    "err_G2": "reduced model, estimate for G2",
    "err_range": "reduced model, estimate over the range",
}


def history_plot(history: Sequence[Mapping[str, Any]], tolerance: float | None) -> bytes:
    """The errors of the automatic method's two models, against the factorisations spent, as PNG.

    It has fixed margins and plain labels: Matplotlib's automatic layout and its typesetting of
    powers would double the time.
    """
    from matplotlib.figure import Figure  # slow to load, and only rank 0 needs it

    figure = Figure((6.6, 4.4))
    axes = figure.add_axes((0.13, 0.12, 0.84, 0.84))
    for key, label in _LABELS.items():
        rounds = [entry for entry in history if entry.get(key) is not None]
        if rounds:
            errors = np.nan_to_num([entry[key] for entry in rounds], nan=_LARGEST)
            spent = [entry["factorisations"] for entry in rounds]
            axes.plot(spent, errors.clip(_SMALLEST, _LARGEST), "o-", label=label)
    if tolerance:
        axes.axhline(tolerance, color="black", label="tolerance")
    axes.set(xlabel="large factorisations", ylabel="largest relative error", yscale="log")
    axes.set_xlim(left=0)
    low, high = np.log10(axes.get_ylim())
    axes.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()
