"""Imports point one way, and only one folder knows PETSc and MPI."""

import ast
import re

from support import ROOT, python


def heights():
    """Of each part in the manual's table, counted from its last row."""
    page = (ROOT / "docs/architecture.md").read_text()
    table = page[page.index("| Part of") :].split("\n\n")[0]
    first_cells = [row.split("|")[1] for row in table.splitlines()[2:]]
    found = {"__main__": len(first_cells), "__init__": len(first_cells)}
    for height, cell in enumerate(reversed(first_cells)):
        found |= dict.fromkeys(re.findall(r"`(\w+)", cell), height)
    return found


def imports():
    for path in (ROOT / "tbmor").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.relative_to(ROOT / "tbmor"), (prefix + alias.name).split(".")


def test_imports_point_one_way():
    height = heights()
    for path, name in imports():
        if name[0] == "tbmor" and len(name) > 1:
            assert height[name[1]] <= height[path.parts[0].removesuffix(".py")], (path, name)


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
