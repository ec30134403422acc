"""A field, or a rebuilt one beside its error, on the surface of its mesh."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from tbmor.analysis.plots.validation import png
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import Mesh, corners_of
from tbmor.systems.notation import with_unit

_AZIMUTH = np.radians(-55)  # from which a solid is seen
_ELEVATION = np.radians(28)
_SHADE = 0.35  # of its brightness: what a facet loses when it is seen edge on


class View(NamedTuple):
    """Polygons on the page.

    Attributes:
        outlines: Polygons by corners by the page's two axes.
        order: In which to draw them: from back to front.
        light: The brightness of each.
    """

    outlines: Array
    order: Array
    light: Array


def field_plot(reduced: Array, gap: Array, mesh: Mesh | None, unit: str = "") -> bytes:
    """The rebuilt field at the instant of its largest error. ``unit`` is that of the error."""
    reduced = np.nan_to_num(reduced.real)
    gap = np.nan_to_num(abs(gap))
    first = f"The reduced field: at most {reduced.max():.5g}, at node {reduced.argmax()}"
    largest = with_unit(f"{gap.max():.2g}", unit)
    second = f"Its error under the worst input found: at most {largest}"
    return _side_by_side({first: reduced, second: gap}, mesh)


def hot_spot_plot(field: Array, t: float, mesh: Mesh | None) -> bytes:
    field = np.nan_to_num(field.real)
    title = f"At t = {t:g}: at most {field.max():.5g}, at node {field.argmax()}"
    return _side_by_side({title: field}, mesh)


def _side_by_side(fields: dict[str, Array], mesh: Mesh | None) -> bytes:
    figure = Figure((5.5 * len(fields), 4.6), layout="constrained")
    panels = figure.subplots(1, len(fields), squeeze=False)[0]
    corners = _visible_polygons(mesh) if mesh and mesh.dimension > 1 else None
    for axes, title, colours in zip(panels, fields, ("turbo", "viridis"), strict=False):
        values = fields[title]
        axes.set_title(title, fontsize="medium")
        if mesh is None or corners is None:
            _draw_curve(axes, values, mesh)
            continue
        scale = ScalarMappable(Normalize(values.min(), values.max()), colours)
        paint(axes, view_of(mesh, corners), scale.to_rgba(values[corners].mean(axis=1))[:, :3])
        figure.colorbar(scale, ax=axes, shrink=0.8)
    return png(figure)


def _draw_curve(axes: Any, values: Array, mesh: Mesh | None) -> None:
    x = mesh.points[:, np.ptp(mesh.points, axis=0).argmax()] if mesh else np.arange(len(values))
    axes.plot(np.sort(x), values[np.argsort(x)])
    axes.set_xlabel("position" if mesh else "state")


def _visible_polygons(mesh: Mesh) -> Array:
    """Four corners for each outer facet of a solid, or for each cell of a plane."""
    if mesh.dimension == 3:
        blocks = mesh.surface()
    else:
        blocks = [corners_of(kind, cells) for kind, cells in mesh.cells.items()]
    return np.vstack([x[:, np.arange(4).clip(max=x.shape[1] - 1)] for x in blocks])


def view_of(mesh: Mesh, corners: Array, *, from_below: bool = False) -> View:
    """The polygons with these corners: a solid's at an angle, and a plane's from the front."""
    if mesh.dimension < 3:
        axes = np.sort(np.argsort(np.ptp(mesh.points, axis=0), kind="stable")[1:])
        return View(mesh.points[:, axes][corners], np.arange(len(corners)), np.ones(len(corners)))
    azimuth = _AZIMUTH + np.pi if from_below else _AZIMUTH
    elevation = -_ELEVATION if from_below else _ELEVATION
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    to_the_eye = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
    seen = mesh.points[corners] @ np.array([right, np.cross(to_the_eye, right), to_the_eye]).T
    normals = np.cross(seen[:, 2] - seen[:, 0], seen[:, 3] - seen[:, 1])
    facing = abs(normals[:, 2]) / np.linalg.norm(normals, axis=1).clip(np.finfo(float).tiny)
    return View(seen[:, :, :2], np.argsort(seen[:, :, 2].mean(axis=1)), 1 - _SHADE * (1 - facing))


def paint(axes: Any, view: View, colours: Array, widths: Array | float = 0.3) -> None:
    """Fill the polygons with a row of red, green and blue each, and outlines of these widths."""
    shaded = (colours * view.light[:, None])[view.order]
    widths = np.broadcast_to(widths, len(view.order))[view.order]
    outlines = view.outlines[view.order]
    axes.add_collection(
        PolyCollection(outlines, facecolors=shaded, edgecolors=shaded, linewidths=widths)
    )
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()
