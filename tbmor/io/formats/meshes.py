"""Meshes with their named sets, in any format that meshio reads."""

import contextlib
import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.io.formats.text import reading
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import SHAPES, Mesh

_TAGS = 256  # values of an integer cell datum; one with more is no set of regions
_CELL_VARIABLES = {"tetrahedra": "tetra", "hexahedra": "hexahedron", "triangles": "triangle"}

# A name, and a set: the corners of its cells or facets, or single nodes, in blocks
Sets = dict[str, list[Array]]


def read(path: Path) -> tuple[Mesh, Sets]:
    """The cells of the highest dimension, without the nodes that none of them has."""
    source = _read(path)
    blocks = [x for x in source.cells if len(x.data)]
    top = max((x.dim for x in blocks), default=0)
    if not blocks:
        raise InputError(f"{path} has no cells")
    if strange := [x.type for x in blocks if x.dim == top and x.type not in SHAPES]:
        raise InputError(f"{path} has cells of the type {strange[0]}")
    kinds = dict.fromkeys(x.type for x in blocks if x.dim == top)
    cells = {kind: np.vstack([x.data for x in blocks if x.type == kind]) for kind in kinds}
    used = np.zeros(len(source.points), bool)
    for nodes in cells.values():
        if nodes.min() < 0 or nodes.max() >= len(used):
            raise InputError(f"{path} has cells with nodes that it lacks")
        used[nodes] = True
    numbers = np.where(used, np.cumsum(used, dtype=np.int32) - 1, -1)
    points = np.pad(source.points[used].astype(float), ((0, 0), (0, 3 - source.points.shape[1])))
    if not np.isfinite(points).all():
        raise InputError(f"{path} has a coordinate that is not finite")
    mesh, sets = Mesh(points, {kind: numbers[x] for kind, x in cells.items()}), Sets()
    for name, corners in _sets(source):
        inside = (corners := numbers[corners]).min(axis=1, initial=0) >= 0
        sets.setdefault(name, []).extend([corners[inside]] * bool(inside.any()))
    return _without_repeats(mesh), {name: parts for name, parts in sets.items() if parts}


def _without_repeats(mesh: Mesh) -> Mesh:
    """Gmsh's second format writes a cell once for each group that it is in."""
    firsts = {k: np.unique(mesh.keys(x), return_index=True)[1] for k, x in mesh.cells.items()}
    return mesh._replace(cells={k: x[np.sort(firsts[k])] for k, x in mesh.cells.items()})


def _read(path: Path) -> Any:
    try:
        import meshio
    except ImportError:
        raise InputError('a mesh needs meshio; in the clone, run pip install ".[heat]"') from None
    with reading(path), path.open("rb"):
        chatter = io.StringIO()
    try:
        with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter):
            return meshio.read(path)
    except MemoryError:
        raise
    except (Exception, SystemExit) as error:  # meshio reports damage in many ways, and may exit
        cause = " ".join(
            (chatter.getvalue() if isinstance(error, SystemExit) else str(error)).split()
        )
        raise InputError(f"meshio cannot read {path}: {cause or type(error).__name__}") from None


def _sets(source: Any) -> Iterator[tuple[str, Array]]:
    for name, nodes in source.point_sets.items():
        if name not in source.cell_sets:
            yield name, np.asarray(nodes, int)[:, None]
    names = {tuple(x): name for name, x in source.field_data.items() if np.shape(x) == (2,)}
    for k, block in enumerate(source.cells):
        corners = (
            block.data[:, : len(SHAPES[block.type].corners)] if block.type in SHAPES else block.data
        )
        for name, members in source.cell_sets.items():
            if not name.startswith("gmsh:") and k < len(members) and members[k] is not None:
                yield name, corners[np.asarray(members[k], int)]
        for label, data in source.cell_data.items():
            values = np.squeeze(data[k]).reshape(-1) if np.size(data[k]) == len(corners) else None
            if values is None or label == "gmsh:geometrical":
                continue
            if label.startswith("skfem:s:"):
                yield label[8:], corners[values != 0]
            elif label.startswith("skfem:b:"):
                yield from ((label[8:], x) for x in _marked_facets(block, values.astype(int)))
            elif values.dtype.kind in "iu" and len(tags := np.unique(values)) <= _TAGS:
                for tag in tags.tolist():
                    own = [names.get((tag, block.dim))] if label == "gmsh:physical" else []
                    own += getattr(source, "cell_tags", {}).get(tag, [])
                    for name in filter(None, own) if any(own) else [f"{label}={tag}"]:
                        yield name, corners[values == tag]


def _marked_facets(block: Any, bits: Array) -> Iterator[Array]:
    """scikit-fem saves a boundary as a bit for each of a cell's facets, in its own order."""
    from tbmor.io.heat.elements import element_of

    element, order = element_of(block.type)
    for k, facet in enumerate(element.refdom.facets):
        yield block.data[bits >> k & 1 == 1][:, order[facet]]


def among(variables: Mapping[str, Any]) -> Mesh | None:
    """From ``points`` and ``tetrahedra``, ``hexahedra`` or ``triangles``, which count from 1."""
    points = variables.get("points")
    for name, kind in _CELL_VARIABLES.items():
        cells, width = variables.get(name), len(SHAPES[kind].corners)
        if (
            isinstance(points, np.ndarray)
            and isinstance(cells, np.ndarray)
            and cells.ndim == points.ndim == 2
        ):
            fits = cells.shape[1] == width and cells.size and points.shape[1] in (2, 3)
            if fits and np.isrealobj(cells) and 1 <= cells.min() <= cells.max() <= len(points):
                whole = np.pad(points.real.astype(float), ((0, 0), (0, 3 - points.shape[1])))
                return Mesh(whole, {kind: cells.astype(np.int32) - 1})
    return None
