"""The choice between a real and a complex PETSc that are installed side by side."""

import pytest
from support import ROOT, python

PROGRAM = """
import os, runpy, sys
os.environ.pop("PETSC_DIR", None)
{}
sys.path[:0] = ["gnu-real/lib/python3"]
runpy.run_path("{}")["prefer_complex"]()
import petsc4py, slepc4py
print(petsc4py.KIND, slepc4py.KIND)
"""


@pytest.mark.parametrize(
    ("line", "missing", "kind"),
    [("", "", "complex"), ("os.environ['PETSC_DIR'] = 'x'", "", "real"), ("", "slepc4py", "real")],
)
def test_both_twins_are_taken_unless_the_user_has_chosen(here, line, missing, kind):
    for build in ("real", "complex"):
        for package in {"petsc4py", "slepc4py"} - {missing * (build == "complex")}:
            (folder := here / f"gnu-{build}/lib/python3" / package).mkdir(parents=True)
            (folder / "__init__.py").write_text(f"KIND = {build!r}")
    program = PROGRAM.format(line, ROOT / "tbmor/engines/petsc/builds.py")
    assert python("-c", program).stdout.split() == [kind, kind]
