"""Choosing between a real and a complex build of PETSc that are installed side by side.

A real build holds K(s) at a complex point as a matrix of twice the size, which takes twice the
time and memory. One process cannot load both, so the choice falls before PETSc is imported.
"""

import importlib.util
import os
import sys
from pathlib import Path


def prefer_complex() -> None:
    """Lead the imports to Debian's complex twins of its real builds, unless the user has chosen."""
    if "PETSC_DIR" in os.environ or "petsc4py" in sys.modules:
        return
    twins = []
    for package in ("petsc4py", "slepc4py"):
        spec = importlib.util.find_spec(package)
        folder = str(Path(spec.origin).resolve().parents[1]) if spec and spec.origin else ""
        twins.append(folder.replace("-real/lib/", "-complex/lib/"))
        if twins[-1] == folder or not Path(twins[-1], package).is_dir():
            return
    sys.path[:0] = twins
