"""MATLAB files: versions 4 to 7 through SciPy, and 7.3, which is HDF5."""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.io.formats import notes
from tbmor.io.formats.hdf5 import attribute, open_file
from tbmor.io.formats.text import read_bytes, reading
from tbmor.io.formats.unread import Unread, worth_sharing
from tbmor.systems.matrices import Sparse, check_indices

Variables = dict[str, Any]  # arrays, sparse matrices, lists for cells, and None for the rest
_LARGEST, _HEADER = 2**31, 256  # bytes: of a variable in version 5, and of its tags at most
_DEEPEST = 8  # structs within structs; HDF5 links can also form a loop


def read(path: Path) -> Variables:
    """The variables of a file of version 4 to 7. A struct's fields are named ``struct.field``."""
    stream = io.BytesIO(read_bytes(path)) if path.suffix.lower() == ".gz" else path.open("rb")
    with reading(path), stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            content = scipy.io.loadmat(stream)
        except MemoryError:
            raise
        except Exception as error:  # SciPy reports damage by many kinds of exception
            raise InputError(f"{path} is a damaged MATLAB file: {error}") from None
    named = ((name, value) for name, value in content.items() if not name.startswith("__"))
    return {key: leaf for name, value in named for key, leaf in _flatten(name, value)}


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if name == notes.STRUCT and isinstance(value, np.ndarray) and value.dtype.names:
        yield name, {field: _plain(value.flat[0][field]) for field in value.dtype.names}
    elif isinstance(value, scipy.io.matlab.MatlabFunction | scipy.io.matlab.MatlabOpaque):
        yield name, None
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value.flat[0][field])
    else:
        yield name, _value(name, value)


def _plain(value: Any) -> Any:
    """Numbers as they are, and a cell array of text as a list."""
    return ["".join(map(str, np.ravel(x))) for x in value.flat] if value.dtype == object else value


def _value(name: str, value: Any) -> Any:
    if sp.issparse(value):
        check_indices(value, name)
        return value
    if not isinstance(value, np.ndarray) or value.dtype.names:
        return None
    if value.dtype == object:
        return _cell([_value(name, item) for item in value.ravel(order="F")])
    return value if value.dtype.kind in "biufc" else None


def _cell(items: list[Any]) -> Any:
    """A 1 × 1 cell stands for what it holds."""
    return items[0] if len(items) == 1 else items


def read_hdf5(path: Path, lazily: bool = False) -> Variables:
    """The variables of a version 7.3 file. ``lazily`` leaves large matrices unread."""
    with _opened(path) as file:
        return dict(_members(file, "", 0, lazily))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with reading(path), open_file(path) as file:
        try:
            yield file
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, IndexError, OverflowError, RuntimeError) as error:
            raise InputError(f"{path} is a damaged MATLAB v7.3 file: {error}") from None


def _members(group: Any, prefix: str, depth: int, lazily: bool) -> Iterator[tuple[str, Any]]:
    for name, node in group.items():
        if name.startswith("#"):
            continue
        if attribute(node, "MATLAB_class") == "function_handle":
            yield prefix + name, None
        elif (
            isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs and depth < _DEEPEST
        ):
            yield from _members(node, f"{prefix}{name}.", depth + 1, lazily)
        else:
            yield prefix + name, _node(node, prefix + name, depth, lazily)


def _node(node: Any, name: str, depth: int, lazily: bool) -> Any:
    kind = attribute(node, "MATLAB_class")
    if isinstance(node, h5py.Group):
        return _sparse(node, name, lazily) if "MATLAB_sparse" in node.attrs else None
    if attribute(node, "MATLAB_empty"):
        return [] if kind == "cell" else np.zeros((0, 0))
    if h5py.check_ref_dtype(node.dtype):
        references = node[()].ravel() if depth < _DEEPEST else ()
        return _cell(
            [_node(node.file[reference], name, depth + 1, lazily) for reference in references]
        )
    numeric = kind in ("double", "single", "logical") or "int" in str(kind)
    return _numbers(node).T if numeric else None


def _numbers(dataset: Any, part: slice | tuple[()] = ()) -> Any:
    if dataset.nbytes > 2000 * dataset.id.get_storage_size() + 10**6:
        raise InputError(f"{dataset.name} claims an absurd size, {dataset.shape}, for its file")
    values = dataset[part]
    return values["real"].astype(float) + 1j * values["imag"] if values.dtype.names else values


def _sparse(group: Any, name: str, lazily: bool) -> Any:
    """A matrix without nonzeros has neither ``data`` nor ``ir``."""
    if lazily and all(key in group and group[key].ndim == 1 for key in ("jc", "ir", "data")):
        n, count = int(attribute(group, "MATLAB_sparse")), int(group["jc"][-1])
        if worth_sharing(n, len(group["jc"]) - 1, count) and group["jc"][0] == 0:
            path = Path(group.file.filename)
            return Unread.of(path, n, count, partial(_columns, path, group.name, name)).T
    starts = _numbers(group["jc"]).ravel().astype(np.int64)
    data = _numbers(group["data"]).ravel() if "data" in group else np.zeros(0)
    rows = _numbers(group["ir"]).ravel().astype(np.int64) if "ir" in group else np.zeros(0, int)
    shape = (int(attribute(group, "MATLAB_sparse")), len(starts) - 1)
    matrix = sp.csc_matrix((data, rows, starts), shape=shape)
    check_indices(matrix, name)
    return matrix


def _columns(path: Path, location: str, name: str, wanted: range) -> Sparse:
    """Some columns of a square sparse matrix, as rows."""
    with _opened(path) as file:
        group = file[location]
        starts = _numbers(group["jc"], slice(wanted.start, wanted.stop + 1)).astype(np.int64)
        data, rows = (_numbers(group[key], slice(starts[0], starts[-1])) for key in ("data", "ir"))
        shape = (len(wanted), len(group["jc"]) - 1)
        matrix = sp.csr_matrix((data, rows.astype(np.int64), starts - starts[0]), shape)
    check_indices(matrix, name)
    return matrix


def encode(variables: Mapping[str, Any], about: Mapping[str, Any] | None = None) -> bytes:
    """A version 5 file. Lists become cell arrays, and the notes ``about`` the model a struct."""
    content: dict[str, Any] = dict(variables)
    for name, value in variables.items():
        if isinstance(value, list):
            content[name] = np.empty((1, len(value)), object)
            for j, item in enumerate(value):
                content[name][0, j] = item
        if _stored_bytes(value) >= _LARGEST:
            raise InputError(f"{name} has over 2 GB, which MATLAB cannot load; convert to .h5")
    if about:
        content[notes.STRUCT] = {
            key: np.array(value, object if key.endswith(("names", "units", "texts")) else float)
            for key, value in about.items()
        }
    stream = io.BytesIO()
    scipy.io.savemat(stream, content)
    return stream.getvalue()


def _stored_bytes(value: Any) -> int:
    if isinstance(value, list):
        return sum(map(_stored_bytes, value))
    if sp.issparse(value):
        return value.nnz * (value.dtype.itemsize + 4) + 4 * value.shape[1] + _HEADER
    return value.nbytes + _HEADER
