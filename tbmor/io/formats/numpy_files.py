"""NumPy's .npy and .npz files, and SciPy's sparse .npz. Nothing is ever unpickled."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.io.formats.text import reading
from tbmor.systems.matrices import check_indices


def read(path: Path) -> dict[str, Any]:
    """The arrays of an archive by name; a lone matrix has the name ``""``."""
    with reading(path):
        try:
            content = np.load(path, allow_pickle=False)
            if isinstance(content, np.ndarray):
                return {"": _numeric(content)}
            with content:
                if not {"format", "shape", "data"} <= set(content.files):
                    return {name: _numeric(content[name]) for name in content.files}
            matrix = sp.load_npz(path)
            if matrix.format == "bsr":
                matrix.check_format()
        except MemoryError:
            raise
        except Exception as error:  # zipfile, zlib and NumPy report damage in many ways
            if "pickle" in str(error):
                raise InputError(
                    f"{path} holds pickled objects, which are never loaded; save dense arrays "
                    "with numpy.savez, or each sparse matrix with scipy.sparse.save_npz in a folder"
                ) from None
            raise InputError(f"{path} is a damaged NumPy file: {error}") from None
    check_indices(matrix, str(path))
    return {"": matrix if matrix.format in ("csr", "csc") else matrix.tocoo()}


def _numeric(array: Any) -> Any:
    return array if isinstance(array, np.ndarray) and array.dtype.kind in "biufc" else None
