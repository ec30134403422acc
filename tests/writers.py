"""Writers for the formats that tbmor only reads."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse as sp


def write_petsc(path, matrices, scalar=">f8", integer=">i4"):
    data = b""
    for A in map(sp.csr_matrix, matrices):
        data += (
            np.r_[1211216, A.shape, A.nnz, np.diff(A.indptr), A.indices].astype(integer).tobytes()
        )
        data += A.data.astype(scalar).tobytes()
    Path(path).write_bytes(gzip.compress(data) if str(path).endswith(".gz") else data)


def write_v73(path, variables):
    def numbers(x):
        return np.rec.fromarrays([x.real, x.imag], names="real,imag") if np.iscomplexobj(x) else x

    def write(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                write(node, field, item)
        elif isinstance(value, list):
            store = group.file.require_group("#refs#")
            references = [[write(store, f"r{len(store)}", item).ref] for item in value]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif sp.issparse(value):
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype("u8")
            if value.nnz:
                node["data"], node["ir"] = numbers(value.data), value.indices.astype("u8")
        else:
            node = group.create_dataset(name, data=numbers(value.T))
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
