"""Rebuilding a run's field from ``bases.h5``, a few rows at a time, and writing it over time."""

import cmath
import os
import warnings
import xml.etree.ElementTree as ET
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol

import h5py
import numpy as np
from numpy.typing import ArrayLike

from tbmor.errors import InputError, ReductionWarning
from tbmor.hints import FilePath
from tbmor.io.formats import hdf5
from tbmor.io.formats.hdf5 import attribute, open_file
from tbmor.io.formats.text import reading
from tbmor.io.runs.atomic import Content
from tbmor.io.runs.bases import signature
from tbmor.io.runs.results import BASES, ROM
from tbmor.systems.matrices import Array
from tbmor.systems.mesh import SHAPES, Mesh

NOT_FOR_A_FIELD = (
    "this basis was made for the outputs, so a field from it can be far off; run again with --field"
)
_ENTRIES = 2**23  # of the basis or of the fields, that are in memory at a time
_WIDEST_BASIS = 600  # columns, as the automatic method's largest order has them
_VTK_SUFFIXES = (".vtkhdf", ".hdf")
_XDMF_SUFFIXES = (".xdmf", ".xmf")
_ON_A_MESH = (*_VTK_SUFFIXES, *_XDMF_SUFFIXES)
_PLAIN = (".h5", ".hdf5")
PICTURE = ".png"
# XDMF's number for each of VTK's cells, whose nodes are in the same order
_XDMF = {
    3: 2,
    5: 4,
    9: 5,
    10: 6,
    14: 7,
    13: 8,
    12: 9,
    21: 34,
    28: 35,
    22: 36,
    23: 37,
    24: 38,
    25: 48,
    26: 40,
    29: 50,
}

Fields = Callable[[slice], Array]  # some states, with a row for each time


class _Place(NamedTuple):
    """Where one time's field goes."""

    dataset: Any
    row: tuple[int, ...] = ()
    first: int = 0


class SavedBasis:
    """V in a run's folder."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / BASES
        if not self._path.is_file():
            raise InputError(f"{folder} holds no {BASES}, which rebuilds a field; run with --field")
        with reading(self._path), open_file(self._path) as file:
            if getattr(file.get("V"), "ndim", 0) != 2:
                raise InputError(f"{self._path} is damaged: it has no matrix V")
            self.n, self.order = file["V"].shape
            self.for_a_field = bool(attribute(file, "field"))
            self._signature = attribute(file, "signature")

    def belongs_to(self, model_signature: complex) -> bool:
        """Whether this is the basis of the reduced model that has the given signature."""
        own = self._signature
        if own is None:  # version 0.1 stored none
            own = signature(hdf5.read(self._path.with_name(ROM)).in_memory())
        return cmath.isclose(own, model_signature, rel_tol=1e-9)

    def __call__(self, rows: range | Array) -> Array:
        with reading(self._path), open_file(self._path) as file:
            return file["V"][slice(rows.start, rows.stop) if isinstance(rows, range) else rows]

    def mesh(self) -> Mesh | None:
        with reading(self._path), open_file(self._path) as file:
            parts = {name: x[()] for name, x in file.get("mesh", {}).items()}
        return Mesh(parts.pop("points"), parts) if parts else None

    def fields(self, x: Array) -> Fields:
        if x.shape[-1:] != (self.order,):
            raise InputError(
                f"the states have the shape {x.shape}, but {self._path} has {self.order} columns"
            )
        return lambda part: x @ self(range(self.n)[part]).T

    def field(self, x: Array) -> Array:
        return np.concatenate([*map(self.fields(x), _parts(self.n, self.order))], axis=-1)


class ReductionWithBasis(Protocol):
    """The result of :func:`reduce_with_report`."""

    @property
    def V(self) -> Array: ...

    @property
    def settings(self) -> Any: ...


def field(run: FilePath | ReductionWithBasis, x: ArrayLike) -> Array:
    """Rebuild the full model's states, such as all temperatures of a mesh, from reduced ones.

    Args:
        run: The output folder of ``tbmor run``, or the result of :func:`reduce_with_report`. In
            parallel, the latter gives each rank its own states.
        x: The reduced states, with a row for each time.

    Returns:
        The full model's states in its own units, with a row for each time.

    Warns:
        ReductionWarning: If the model was made for its outputs alone, and not for its field.

    Example:
        >>> A = np.diag([-1.0, -2.0, -3.0])
        >>> system = tbmor.first_order(A=A, B=np.ones((3, 1)), C=np.ones((1, 3)))
        >>> result = tbmor.reduce_with_report(system, input_range=(0, 1), field=True)
        >>> response = tbmor.simulate(result.rom, 1.0, times=[0, 20], states=True)
        >>> tbmor.field(result, response.x)[-1].round(2)
        array([1.  , 0.5 , 0.33])
    """
    x = np.asarray(x)
    if isinstance(run, str | os.PathLike):
        basis = SavedBasis(Path(run))
        made, states = basis.for_a_field, basis.field(x)
    else:
        made, states = run.settings.field, x @ run.V.T
    if not made:
        warnings.warn(NOT_FOR_A_FIELD, ReductionWarning, stacklevel=2)
    return states


def _parts(n: int, width: int) -> Iterator[slice]:
    size = max(_ENTRIES // width, 1)
    return (slice(first, min(first + size, n)) for first in range(0, n, size))


def series_path(path: Path, on_a_mesh: bool) -> Path:
    """The file that a series is written to: without a mesh it is plain HDF5."""
    if (suffix := path.suffix.lower()) not in (*_ON_A_MESH, *_PLAIN, PICTURE):
        raise InputError(f"cannot write a field as {path}: name a .vtkhdf, .xdmf, .h5 or .png file")
    return path.with_suffix(".h5") if suffix in _ON_A_MESH and not on_a_mesh else path


def series_files(path: Path, on_a_mesh: bool) -> list[Path]:
    """All files that a series called ``path`` is written to: XDMF keeps its data in a second one.

    One that has another name than ``path`` may only replace an earlier series.
    """
    files = [series_path(path, on_a_mesh)]
    if files[0].suffix.lower() in _XDMF_SUFFIXES:
        files.append(_heavy_data(path))
    for file in files:
        if file != path and os.path.lexists(file) and not _holds_a_series(file):
            reason = "XDMF keeps its data" if on_a_mesh else "a field without a mesh is written"
            raise InputError(
                f"--field {path} would overwrite {file}, where {reason}; choose another name"
            )
    return files


def _heavy_data(xdmf: Path) -> Path:
    return xdmf.with_name(xdmf.name + ".h5")


def _holds_a_series(path: Path) -> bool:
    try:
        with open_file(path) as file:
            return set(file) in ({"t", "x"}, {"t", "points", "cells", "steps"})
    except OSError:
        return False


def hot_spots(fields: Fields, n: int, count: int) -> tuple[Array, Array]:
    """The largest value at each of ``count`` times, by modulus if complex, and its state."""
    largest = np.full(count, -np.inf)
    where = np.zeros(count, int)
    for part in _parts(n, count + _WIDEST_BASIS):
        values = fields(part)
        sizes = abs(values) if values.dtype.kind == "c" else values
        higher = ~(sizes.max(axis=1) <= largest)
        largest[higher] = sizes.max(axis=1)[higher]
        where[higher] = part.start + sizes.argmax(axis=1)[higher]
    return largest, where


def encode_series(
    path: Path, fields: Fields, n: int, times: Array, mesh: Mesh | None
) -> dict[Path, Content]:
    """The file or files that hold the fields of n states at the ``times``, in the format that
    the suffix of ``path`` names. The fields are computed part by part while they are written.
    """
    suffix = path.suffix.lower()
    dtype = fields(slice(0, 1)).dtype
    if suffix in _PLAIN:
        mesh = None
    elif dtype.kind == "c":
        raise InputError("ParaView cannot show a complex field; name a .h5 file")
    nodes = len(mesh.points) if mesh else n

    def content(stream: BinaryIO) -> None:
        with h5py.File(stream, "w") as file:
            file["t"] = times
            if mesh is None:
                data = file.create_dataset("x", (len(times), n), dtype)
                places = [_Place(data, (k,)) for k in range(len(times))]
            elif suffix in _VTK_SUFFIXES:
                places = _vtk_layout(file, mesh, times)
            else:
                places = _xdmf_layout(file, mesh, times)
            for part in _parts(nodes, len(times) + _WIDEST_BASIS):
                for place, row in zip(places, fields(part), strict=True):
                    first = place.first + part.start
                    place.dataset[(*place.row, slice(first, first + len(row)))] = row

    if mesh and suffix in _XDMF_SUFFIXES:
        heavy = _heavy_data(path)
        return {path: _xdmf(heavy.name, mesh, times), heavy: content}
    return {path: content}


def _vtk_layout(file: Any, mesh: Mesh, times: Array) -> list[_Place]:
    """VTKHDF 2.0: one unstructured grid, and its point data one time after another."""
    root, blocks, count = file.create_group("VTKHDF"), mesh.cells.values(), len(times)
    root.attrs["Version"], root.attrs["Type"] = (2, 0), np.bytes_("UnstructuredGrid")
    sizes = np.repeat([x.shape[1] for x in blocks], list(map(len, blocks)))
    root["NumberOfPoints"], root["NumberOfCells"] = [len(mesh.points)], [len(sizes)]
    root["NumberOfConnectivityIds"], root["Points"] = [sizes.sum()], mesh.points
    root["Connectivity"] = np.concatenate([x.ravel() for x in blocks], dtype=np.int64)
    root["Offsets"] = np.r_[0, np.cumsum(sizes)]
    root["Types"] = np.repeat(
        np.array([SHAPES[x].vtk for x in mesh.cells], "u1"), list(map(len, blocks))
    )
    steps = root.create_group("Steps")
    steps.attrs["NSteps"], steps["Values"], steps["NumberOfParts"] = (
        count,
        times,
        np.ones(count, int),
    )
    for name in ("PartOffsets", "PointOffsets", "CellOffsets", "ConnectivityIdOffsets"):
        steps[name] = np.zeros((count, 1) if name[0] == "C" else count, int)
    steps["PointDataOffsets/x"] = np.arange(count) * len(mesh.points)
    data = root.create_dataset("PointData/x", (count * len(mesh.points),), float)
    return [_Place(data, (), k * len(mesh.points)) for k in range(count)]


def _topology(mesh: Mesh) -> Array:
    """XDMF's mixed one: each cell's number, for a line the count of its nodes, and its nodes."""
    heads = {name: [_XDMF[SHAPES[name].vtk], *[2] * (name == "line")] for name in mesh.cells}
    rows = (np.hstack([np.tile(heads[name], (len(x), 1)), x]) for name, x in mesh.cells.items())
    return np.concatenate([x.ravel() for x in rows], dtype=np.int64)


def _xdmf_layout(file: Any, mesh: Mesh, times: Array) -> list[_Place]:
    file["points"], file["cells"] = mesh.points, _topology(mesh)
    return [
        _Place(file.create_dataset(f"steps/{k}", len(mesh.points), float))
        for k in range(len(times))
    ]


def _xdmf(heavy: str, mesh: Mesh, times: Array) -> bytes:
    def item(parent: ET.Element, name: str, *shape: int, kind: str = "Float") -> None:
        attributes = {"Format": "HDF", "NumberType": kind, "Precision": "8"}
        size = " ".join(map(str, shape))
        ET.SubElement(parent, "DataItem", attributes, Dimensions=size).text = f"{heavy}:/{name}"

    root, n, length = ET.Element("Xdmf", Version="3.0"), len(mesh.points), len(_topology(mesh))
    series = ET.SubElement(
        ET.SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal"
    )
    for k, t in enumerate(times.tolist()):
        grid, count = ET.SubElement(series, "Grid"), sum(map(len, mesh.cells.values()))
        ET.SubElement(grid, "Time", Value=repr(t))
        item(ET.SubElement(grid, "Geometry", GeometryType="XYZ"), "points", n, 3)
        topology = ET.SubElement(
            grid, "Topology", TopologyType="Mixed", NumberOfElements=str(count)
        )
        item(topology, "cells", length, kind="Int")
        item(
            ET.SubElement(grid, "Attribute", Name="x", AttributeType="Scalar", Center="Node"),
            f"steps/{k}",
            n,
        )
    ET.indent(root)
    return ET.tostring(root, "UTF-8", xml_declaration=True)
