"""A part with its regions in colours, from above and from below."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from tbmor.analysis.plots.fields import paint, view_of
from tbmor.analysis.plots.validation import png
from tbmor.systems.mesh import Colouring, Mesh

_UNNAMED = (0.88, 0.88, 0.88)
_MOST_IN_A_LEGEND = 16
_LONGEST_NAME = 48
_EDGE_WIDTH = 4.0  # of a plane part's outer edges, in points


def regions_plot(mesh: Mesh, colourings: Sequence[Colouring]) -> bytes:
    """A PNG with a row for each colouring."""
    views = {"from above": False, "from below": True} if mesh.dimension == 3 else {"": False}
    figure = Figure((4.5 * len(views) + 3.5, 3.4 * len(colourings)), layout="constrained")
    rows = figure.subplots(len(colourings), len(views), squeeze=False)
    palette: Any = colormaps["tab20"]
    distinct = np.array([palette(k)[:3] for k in (*range(0, 14, 2), 16, 18, *range(1, 14, 2))])
    for panels, (title, names, corners, regions) in zip(rows, colourings, strict=True):
        colours = np.vstack([np.resize(distinct, (len(names), 3)), _UNNAMED])
        is_edge = (corners[:, 1] == corners[:, 2]) & (corners[:, 2] == corners[:, 3])
        widths = np.where(is_edge & (regions >= 0), _EDGE_WIDTH, 0.3)
        for axes, (where, from_below) in zip(panels, views.items(), strict=True):
            paint(axes, view_of(mesh, corners, from_below=from_below), colours[regions], widths)
            axes.set_title(f"{title} {where}", fontsize="medium")
        shown = [name[:_LONGEST_NAME].replace("$", r"\$") for name in names[:_MOST_IN_A_LEGEND]]
        if shown:
            keys = [Patch(color=colour) for colour in colours[: len(shown)]]
            labels = [f" {name}" for name in shown]  # Matplotlib hides one that starts with "_"
            panels[-1].legend(keys, labels, loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8)
    return png(figure)
