"""ANSYS's assembled ``.full`` file, through ansys-mapdl-reader."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from tbmor.errors import InputError
from tbmor.io.formats.finite_elements import labelled
from tbmor.io.formats.finite_elements.labelled import Labelled

_HEADER = 103  # words of four bytes, of the header that all of ANSYS's files have
_ADVICE = "export its matrices with HBMAT"


def recognises(head: bytes) -> bool:
    """That header has 100 words, and the first is the kind of file."""
    return head[:4] == (100).to_bytes(4, "little") and head[8:12] == (4).to_bytes(4, "little")


def read(path: Path) -> dict[str, Labelled]:
    try:
        from ansys.mapdl.reader.full import FullFile
    except ImportError:
        raise labelled.missing_extra(path, "ansys-mapdl-reader", "ansys") from None
    if path.stat().st_size < 4 * 3 * _HEADER:
        raise InputError(f"{path} is cut short within its header")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about a matrix that is absent
            return _matrices(path, FullFile(path))
    except (MemoryError, InputError):
        raise
    except NotImplementedError as error:
        raise InputError(f"{path}: {str(error).lower()}; {_ADVICE}") from None
    except Exception as error:  # the reader reports damage by many kinds of exception
        raise InputError(f"{path} is a damaged .full file: {error}") from None


def _matrices(path: Path, file: Any) -> dict[str, Labelled]:
    header = file._header
    size = path.stat().st_size
    if size < 4 * header["ptrEND"]:  # the reader would crash
        raise InputError(f"{path} is cut short: {size:,} of {4 * header['ptrEND']:,} bytes")
    if header["ncefull"] or header["distKey"]:
        raise InputError(f"{path} has constraint equations, or is one part of several; {_ADVICE}")
    directions = file.read_record(_HEADER + file.read_record(_HEADER, True)[1])
    rows, K, M = file.load_km()
    # The reader numbers each node's directions from the first, so take the true ones from the file.
    own = file.read_record(header["ptrDOF"] + file.read_record(header["ptrDOF"], True)[1])
    named = abs(own) if np.isin(abs(own), directions).all() else directions[abs(own) - 1]
    labels = labelled.labels_of(path, rows[:, 0], named)
    fixed = labels[own < 0]
    matrices = {"K": (K, labelled.STIFFNESS), "M": (M, labelled.MASS)}
    if header["ntermDl"]:  # the reader passes over it, though it is stored as the mass is
        header.update(ptrMAS=header["ptrDMP"], ntermMl=header["ntermDl"], ntermMh=header["ntermDh"])
        matrices["damping"] = (file.load_km()[2], labelled.DAMPING)
    found = {
        name: Labelled(path, labelled.mirrored(matrix), labels, kind, fixed=fixed)
        for name, (matrix, kind) in matrices.items()
        if matrix is not None
    }
    load = file.load_vector if header["ptrRHS"] else 0
    if np.any(load):
        found["load"] = Labelled(path, sp.csr_matrix(load).T, labels, labelled.LOAD, square=False)
    return found
