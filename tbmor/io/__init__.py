"""Files: models in many formats, input tables, checkpoints and results."""

import ctypes
import importlib
import os
import sys


def _load_h5py_apart() -> None:
    """DOLFINx makes its HDF5 global, and h5py's wheel would then call a mixture of two versions."""
    if hasattr(os, "RTLD_DEEPBIND") and hasattr(ctypes.CDLL(None), "H5open"):
        flags = sys.getdlopenflags()
        sys.setdlopenflags(flags & ~os.RTLD_GLOBAL | os.RTLD_DEEPBIND)
        try:
            importlib.import_module("h5py")
        finally:
            sys.setdlopenflags(flags)


_load_h5py_apart()
