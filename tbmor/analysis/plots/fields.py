"""A field, or a rebuilt one beside its error, on the surface of its mesh."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from tbmor.analysis.plots.validation import png
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import SHAPES, Mesh

_VIEW = np.radians([-55, 28])  # the azimuth and the elevation from which a solid is seen
_SHADE = 0.35  # of its brightness: what a facet loses when it is seen edge on


def field_plot(reduced: Array, gap: Array, mesh: Mesh | None) -> bytes:
    reduced, gap = (np.nan_to_num(x) for x in (reduced.real, abs(gap)))
    first = f"The reduced field: at most {reduced.max():.5g}, at node {reduced.argmax()}"
    second = f"Its error under the worst input found: at most {gap.max():.2g}"
    return _side_by_side({first: reduced, second: gap}, mesh)


def hot_spot_plot(field: Array, t: float, mesh: Mesh | None) -> bytes:
    field = np.nan_to_num(field.real)
    title = f"At t = {t:g}: at most {field.max():.5g}, at node {field.argmax()}"
    return _side_by_side({title: field}, mesh)


def _side_by_side(fields: dict[str, Array], mesh: Mesh | None) -> bytes:
    figure = Figure((5.5 * len(fields), 4.6), layout="constrained")
    shapes = _polygons(mesh) if mesh and mesh.dimension > 1 else None
    panels = figure.subplots(1, len(fields), squeeze=False)[0]
    for axes, (title, values), colours in zip(
        panels, fields.items(), ("turbo", "viridis"), strict=False
    ):
        axes.set_title(title, fontsize="medium")
        if shapes:
            figure.colorbar(_paint(axes, values, colours, *shapes), ax=axes, shrink=0.8)
            continue
        x = mesh.points[:, np.ptp(mesh.points, axis=0).argmax()] if mesh else np.arange(len(values))
        axes.plot(np.sort(x), values[np.argsort(x)])
        axes.set_xlabel("position" if mesh else "state")
    return png(figure)


def _polygons(mesh: Mesh) -> tuple[Array, Array, Array]:
    """Rows of four nodes from back to front, the nodes on the page, and each row's light."""
    blocks = [x[:, : len(SHAPES[name].corners)] for name, x in mesh.cells.items()]
    blocks = mesh.surface() if mesh.dimension == 3 else blocks
    nodes = np.vstack([x[:, np.arange(4).clip(max=x.shape[1] - 1)] for x in blocks])
    if mesh.dimension == 2:
        axes = np.sort(np.argsort(np.ptp(mesh.points, axis=0))[1:])
        return nodes, mesh.points[:, axes], np.ones(len(nodes))
    (ca, ce), (sa, se) = np.cos(_VIEW), np.sin(_VIEW)
    seen = (
        mesh.points @ np.array([[-sa, ca, 0], [-se * ca, -se * sa, ce], [ce * ca, ce * sa, se]]).T
    )
    nodes = nodes[np.argsort(seen[nodes, 2].mean(axis=1))]
    normals = np.cross(*(seen[nodes[:, k]] - seen[nodes[:, 0]] for k in (1, 2)))
    facing = abs(normals[:, 2]) / np.linalg.norm(normals, axis=1).clip(1e-300)
    return nodes, seen[:, :2], 1 - _SHADE * (1 - facing)


def _paint(axes: Any, values: Array, colours: str, nodes: Array, page: Array, light: Array) -> Any:
    scale = ScalarMappable(Normalize(values.min(), values.max()), colours)
    faces = scale.to_rgba(values[nodes].mean(axis=1))[:, :3] * light[:, None]
    axes.add_collection(
        PolyCollection(page[nodes], facecolors=faces, edgecolors=faces, linewidths=0.3)
    )
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()
    return scale
