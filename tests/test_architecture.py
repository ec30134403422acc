"""Imports point one way, and only one folder knows PETSc and MPI."""

import ast

from support import ROOT, python

import tbmor

LAYERS = [
    {"errors", "limits", "spelling"},
    {"systems"},
    {"options"},
    {"engines"},
    {"interpolation", "examples"},
    {"analysis", "io", "settings"},
    {"promise"},
    {"automatic"},
    {"reduction"},
    {"cli", "__main__", "__init__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports():
    for path in (ROOT / "tbmor").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.relative_to(ROOT / "tbmor"), (prefix + alias.name).split(".")


def test_imports_point_one_way():
    for path, name in imports():
        if name[0] == "tbmor" and len(name) > 1:
            assert HEIGHT[name[1]] <= HEIGHT[path.parts[0].removesuffix(".py")], (path, name)


def test_only_the_petsc_engine_imports_petsc_or_mpi():
    users = {path.parent.as_posix() for path, name in imports() if name[0].endswith("4py")}
    assert users == {"engines/petsc"}


def test_serial_work_starts_neither_mpi_nor_petsc():
    script = """if True:
        import sys, tbmor
        tbmor.reduce(tbmor.example("mass-spring", 9), points=1)
        print([name for name in sys.modules if "4py" in name])
    """
    assert python("-c", script).stdout == "[]\n"


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs/python.md").read_text()
    assert all(getattr(tbmor, name).__doc__ and name in manual for name in tbmor.__all__)
