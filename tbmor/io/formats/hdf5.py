"""tbmor's own model file. docs/file-formats.md defines it."""

import io
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp

from tbmor import limits
from tbmor.errors import InputError
from tbmor.io.formats.notes import notes_of, with_notes
from tbmor.io.formats.text import reading
from tbmor.systems.coefficients import coefficient_of
from tbmor.systems.functions import MatrixFunction, Term
from tbmor.systems.matrices import Deferred, Sparse, Stored, check_indices, widen
from tbmor.systems.relaxation import relaxation_times
from tbmor.systems.system import BilinearSystem

FORMAT = "tbmor-model"
# A file has the lowest version that holds all of its model, since an earlier reader would silently
# drop what a later version adds: the initial state in the second, laws in the third, and results,
# ports and Prony terms in the fourth.
VERSIONS = (1, 2, 3, 4)
_SLAB = 1 << 22  # entries read at a time where a rank wants only some columns


def open_file(path: Path) -> Any:
    # No lock: cluster file systems often have none, and a model is never changed in place.
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # this process has it open already, and HDF5 wants one setting


def attribute(node: Any, name: str, default: Any = None) -> Any:
    """An attribute as a Python value, however its writer stored strings and scalars."""
    value = node.attrs.get(name, default)
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def is_model(path: Path) -> bool:
    with reading(path), open_file(path) as file:
        return attribute(file, "format") == FORMAT


def read(path: Path) -> BilinearSystem:
    """The system, with matrices that are read when, and as far as, a rank needs them."""
    with reading(path), open_file(path) as file:
        try:
            return _system(path, file)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise InputError(f"{path} is not a well-formed tbmor model: {error}") from None


def _system(path: Path, file: Any) -> BilinearSystem:
    if (version := attribute(file, "version")) not in VERSIONS:
        raise InputError(
            f"its format version is {version}, and this tbmor reads up to version {VERSIONS[-1]}"
        )
    if strays := [name for name in file if name[0] in "Nn" and name != "N"]:
        raise InputError(
            f"/{strays[0]} is not part of the format; bilinear terms go in /N/<input>/"
        )

    def function(name: str) -> list[Term]:
        return [_term(path, file[name][key]) for key in _numbered(file, name)]

    K, B, C = function("K"), function("B"), function("C")
    linear = BilinearSystem(K, B, C)
    stored = sum(_stored(file["K"][key]) for key in _numbered(file, "K"))
    limits.check_size("K", linear.n, stored)
    N: list[list[Term]] = [[] for _ in range(linear.m)]
    for key in _numbered(file, "N"):
        if int(key) >= linear.m:
            raise InputError(f"/N/{key} has no input: there are {linear.m}, counted from 0")
        N[int(key)] += function(f"N/{key}")
    plain = {name: _plain(file[name]) for name in ("D", "x0", "v0") if name in file}
    system = BilinearSystem(K, B, C, N, example=attribute(file, "example"), **plain)
    return with_notes(system, file.attrs)


def _plain(dataset: Any) -> Any:
    if dataset.size > max(_stored(dataset), _SLAB):
        raise InputError(f"{dataset.name} claims an absurd size, {dataset.shape}, for its file")
    return dataset[()]


def _numbered(file: Any, name: str) -> list[str]:
    group = file.get(name, {})
    if isinstance(group, h5py.Dataset) or not all(key.isdecimal() for key in group):
        raise InputError(f"/{name} must be a group whose members are named 0, 1, ...")
    return sorted(group, key=int)


def _stored(node: Any) -> int:
    """How many entries the file can really hold for a term, whatever its header says."""
    data = node if isinstance(node, h5py.Dataset) else node["data"]
    return min(data.size, 2000 * data.id.get_storage_size())


def _term(path: Path, node: Any) -> Term:
    sparse = isinstance(node, h5py.Group)
    shape = tuple(int(length) for length in (node.attrs["shape"] if sparse else node.shape))
    if len(shape) != 2:
        raise InputError(f"{node.name} must be a matrix, but has the shape {shape}")
    if (node["data"] if sparse else node).dtype.kind not in "biufc":
        raise InputError(f"{node.name} must hold numbers")
    if sparse:
        data, indices, indptr = node["data"], node["indices"], node["indptr"]
        integers = indices.dtype.kind in "iu" and indptr.dtype.kind in "iu"
        if indptr.shape != (shape[0] + 1,) or indices.shape != data.shape or not integers:
            raise InputError(f"the CSR arrays of {node.name} do not fit its size {shape}")
        if indptr[0] != 0 or (indptr[-1],) != data.shape or _stored(node) < data.size:
            raise InputError(f"the indptr of {node.name} must run from 0 to its number of entries")
        limits.check_nonzeros(node.name, data.size)
    scale = complex(attribute(node, "scale", 1))
    power, delay = float(attribute(node, "power", 0)), float(attribute(node, "delay", 0))
    relaxation = float(attribute(node, "relaxation")) if "relaxation" in node.attrs else None
    coefficient = coefficient_of(scale if scale.imag else scale.real, power, delay, relaxation)
    location = node.name

    def block(rows: range, columns: range) -> Stored:
        with reading(path), open_file(path) as file:
            if sparse:
                return _csr_block(file[location], rows, columns, shape[1])
            return widen(file[location][rows.start : rows.stop, columns.start : columns.stop])

    return Term(
        Deferred((shape[0], shape[1]), block), coefficient, str(attribute(node, "name", ""))
    )


def _csr_block(group: Any, rows: range, columns: range, width: int) -> Sparse:
    indptr = group["indptr"][rows.start : rows.stop + 1].astype(np.int64)
    name = f"{group.file.filename}: {group.name}"
    if (np.diff(indptr) < 0).any() or indptr[0] < 0 or indptr[-1] > group["data"].size:
        raise InputError(f"{name} has an indptr out of range")
    step = len(rows) if len(columns) == width else _SLAB * len(rows) // (np.ptp(indptr) + 1)
    slabs = [sp.csr_matrix((0, len(columns)))]
    for first in range(0, len(rows), max(step, 1)):
        bounds = indptr[first : first + max(step, 1) + 1]
        data, indices = (group[key][bounds[0] : bounds[-1]] for key in ("data", "indices"))
        slab = sp.csr_matrix((widen(data), indices, bounds - bounds[0]), (len(bounds) - 1, width))
        check_indices(slab, name)
        slabs.append(slab if len(columns) == width else slab[:, columns.start : columns.stop])
    return slabs[1] if len(slabs) == 2 else sp.vstack(slabs, format="csr")


def encode(system: BilinearSystem) -> bytes:
    """The file's content, for a system in memory."""
    content = io.BytesIO()
    # Only a file that tracks their order can hold attributes of over 64 kB, such as many names.
    with h5py.File(content, "w", track_order=not system.results.trivial) as file:
        file.attrs.update(format=FORMAT, version=_version(system))
        file.update(system.initial)
        file.attrs.update(notes_of(system))
        if system.example:
            file.attrs["example"] = system.example
        functions = {"K": system.K, "B": system.B, "C": system.C}
        for name, F in (functions | {f"N/{j}": N_j for j, N_j in enumerate(system.N)}).items():
            _write_function(file.create_group(name), F)
        if system.D is not None:
            file["D"] = system.D
    return content.getvalue()


def _version(system: BilinearSystem) -> int:
    if not system.results.trivial or relaxation_times(system):
        return 4
    if system.laws:
        return 3
    return 2 if system.initial else 1


def _write_function(group: Any, F: MatrixFunction) -> None:
    for i, t in enumerate(F):
        if sp.issparse(t.matrix):
            node = group.create_group(str(i))
            node.attrs["shape"] = t.matrix.shape
            for key in ("data", "indices", "indptr"):
                node[key] = getattr(t.matrix, key)
        else:
            node = group.create_dataset(str(i), data=t.matrix)
        node.attrs.update(t.numbers())
        if t.name:
            node.attrs["name"] = t.name
