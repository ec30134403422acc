"""Meshes with their named sets: decks and Gmsh's files by our readers, all else by meshio."""

import contextlib
import html
import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements import deck, gmsh
from tbmor.io.formats.finite_elements.named_mesh import Block, Group, Holds, NamedMesh, named_mesh
from tbmor.io.formats.text import read_text, reading
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import SHAPES, Mesh

ElementSet = tuple[str, str, Block]  # a name, a number, and some of the set's elements

_MOST_TAGS = 256  # values of an integer cell datum; one with more is no set of regions
_CELL_VARIABLES = {"tetrahedra": "tetra", "hexahedra": "hexahedron", "triangles": "triangle"}
_HEAVY_DATA = re.compile(r'Format="HDF"[^>]*>\s*([^<:]+):/')
_NASTRAN_SUFFIXES = (".bdf", ".nas", ".fem")
_NASTRAN_SOLID = re.compile(r"^[ \t]*C(TETRA|HEXA|PENTA|PYRA)", re.IGNORECASE | re.MULTILINE)
_NASTRAN_UNREAD = re.compile(
    r"^[ \t]*(INCLUDE|GRDSET|BEGIN +SUPER|CTRIAX6?|CTRAX[36]|CQUADX|=)",
    re.IGNORECASE | re.MULTILINE,
)


def read(path: Path) -> NamedMesh:
    """A mesh to write fields on: as :func:`read_as_written`, with no cell inside out."""
    named = read_as_written(path)
    return named._replace(mesh=named.mesh.oriented())


def read_as_written(path: Path) -> NamedMesh:
    """The cells of the highest dimension, and the sets. The file's suffix tells its format."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix == ".inp":
        return deck.read(path)
    if suffix == ".msh":
        return _read_gmsh(gmsh.GmshFile(path))
    source = _read_nastran(path) if suffix in _NASTRAN_SUFFIXES else _read_by_meshio(path)
    return named_mesh(path, source.points, _blocks(source), _sets(source), _node_groups(source))


def _read_gmsh(file: gmsh.GmshFile) -> NamedMesh:
    if file.version == "4.1":
        return gmsh.read(file)
    if not file.version.startswith("2"):
        raise InputError(f"{file.path} has Gmsh's format {file.version}; save it as 4.1 or 2.2")
    source = _read_by_meshio(file.path, "gmsh")
    names = file.group_names()
    blocks = _blocks(source)
    sets = (
        (*gmsh.group_label(names, block.dimension, tag), _subset(block, tags == tag))
        for block, tags in zip(blocks, source.cell_data.get("gmsh:physical", ()), strict=False)
        for tag in np.unique(tags[tags != 0]).tolist()
    )
    return named_mesh(file.path, source.points, blocks, sets)


def _read_nastran(path: Path) -> Any:
    """By meshio, unless that would pass over something that shapes the part."""
    text = read_text(path)
    advice = "export the mesh as one file, in global coordinates and with short fields"
    unread = _NASTRAN_UNREAD.search(text)
    if unread:
        raise InputError(f"{path} has the entry {unread[1]}, which is not read; {advice}")
    if "\nENDDATA" not in text:
        raise InputError(f"{path} is cut short: it has no ENDDATA")
    source = _read_by_meshio(path)
    if np.any(source.point_data.get("nastran:ref", 0)):
        raise InputError(f"{path} has nodes in a coordinate system of their own; {advice}")
    solids = sum(len(block.data) for block in source.cells if block.dim == 3)
    if solids != len(_NASTRAN_SOLID.findall(text)):
        raise InputError(f"{path} has solid elements in a form that is not read; {advice}")
    return source


def _read_by_meshio(path: Path, file_format: str | None = None) -> Any:
    try:
        import meshio
    except ImportError:
        raise InputError('a mesh needs meshio; in the clone, run pip install ".[heat]"') from None
    for file in (path, *_heavy_data(path)):
        with reading(file):  # which reports a missing file, and keeps commands from replacing it
            file.open("rb").close()
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            source = meshio.read(path, file_format)
    except MemoryError:
        raise
    except KeyError as error:
        raise InputError(
            f"meshio cannot read {path}: the file lacks {error}, or meshio does not know that"
        ) from None
    except (Exception, SystemExit) as error:  # meshio reports damage in many ways, and may exit
        cause = printed.getvalue() if isinstance(error, SystemExit) else str(error)
        cause = " ".join(cause.split()) or type(error).__name__
        raise InputError(f"meshio cannot read {path}: {cause}") from None
    complaint = " ".join(printed.getvalue().split())
    if re.search("cannot handle|skipping|unsupported", complaint, re.IGNORECASE):
        raise InputError(f"meshio cannot read all of {path}: {complaint}")
    return source


def _heavy_data(path: Path) -> set[Path]:
    """The HDF5 files that hold the numbers of an XDMF mesh."""
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        return set()
    return {path.parent / html.unescape(name) for name in _HEAVY_DATA.findall(read_text(path))}


def _blocks(source: Any) -> list[Block]:
    return [Block(block.type, block.dim, np.asarray(block.data, int)) for block in source.cells]


def _subset(block: Block, members: Array) -> Block:
    return block._replace(nodes=block.nodes[members])


def _node_groups(source: Any) -> list[Group]:
    """Sets of nodes, and MED's families of nodes, each of which may be in several groups."""
    sets = list(source.point_sets.items())
    for family, names in getattr(source, "point_tags", {}).items():
        members = np.flatnonzero(source.point_data.get("point_tags") == family)
        sets += [(name, members) for name in names]
    return [Group(name, Holds.NODES, np.asarray(nodes, int)[:, None]) for name, nodes in sets]


def _sets(source: Any) -> Iterator[ElementSet]:
    for k, block in enumerate(_blocks(source)):
        for name, members in source.cell_sets.items():
            if not name.startswith("gmsh:") and k < len(members) and members[k] is not None:
                yield name, "", _subset(block, np.asarray(members[k], int))
        for label, data in source.cell_data.items():
            if k < len(data) and np.size(data[k]) == len(block.nodes):
                yield from _sets_in_datum(source, label, block, np.ravel(data[k]))


def _sets_in_datum(source: Any, label: str, block: Block, values: Array) -> Iterator[ElementSet]:
    """The sets that a value for each cell stands for."""
    if label.startswith("skfem:s:"):
        yield label.removeprefix("skfem:s:"), "", _subset(block, values != 0)
    elif label.startswith("skfem:b:"):
        for facets in _marked_facets(block, values.astype(int)):
            yield label.removeprefix("skfem:b:"), "", facets
    elif label == "cell_tags" and hasattr(source, "cell_tags") and source.cell_tags:
        for family, names in source.cell_tags.items():
            yield from ((name, "", _subset(block, values == family)) for name in names)
    elif label != "gmsh:geometrical" and values.dtype.kind in "iu":
        tags = np.unique(values).tolist()
        names = {tuple(x): name for name, x in source.field_data.items() if np.shape(x) == (2,)}
        for tag in tags if len(tags) <= _MOST_TAGS else ():
            name = names.get((tag, block.dimension)) if label == "gmsh:physical" else None
            yield name or f"{label}={tag}", str(tag), _subset(block, values == tag)


def _marked_facets(block: Block, bits: Array) -> Iterator[Block]:
    """scikit-fem saves a boundary as a bit for each of a cell's facets, in its own order."""
    from tbmor.io.heat.elements import scikit_fem_facets  # scikit-fem is optional

    for k, corners in enumerate(scikit_fem_facets(block.kind)):
        kind = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}[len(corners)]
        yield Block(kind, block.dimension - 1, block.nodes[bits >> k & 1 == 1][:, corners])


def among(variables: Mapping[str, Any]) -> Mesh | None:
    """The mesh among the variables of a model's file, if it has one.

    That is ``points`` with ``tetrahedra``, ``hexahedra`` or ``triangles``, which count from 1.
    """
    points = variables.get("points")
    if not isinstance(points, np.ndarray) or points.shape[1:] not in ((2,), (3,)):
        return None
    for name, kind in _CELL_VARIABLES.items():
        cells = variables.get(name)
        if not isinstance(cells, np.ndarray) or cells.shape[1:] != (len(SHAPES[kind].corners),):
            continue
        if cells.size and np.isrealobj(cells) and 1 <= cells.min() <= cells.max() <= len(points):
            whole = np.pad(points.real.astype(float), ((0, 0), (0, 3 - points.shape[1])))
            return Mesh(whole, {kind: cells.astype(np.int32) - 1}).oriented()
    return None
