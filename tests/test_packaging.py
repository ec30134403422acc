"""A wheel, and an install from git, each do the main job outside the checkout."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ENVIRONMENT, MPIEXEC, ROOT, model_gap, report

JOB = ["run", "--example", "mass-spring", "--size", "50", "--method", "stt", "--points", "3"]
JOB += ["--band", "0.1", "1"]


def run(*command, **options):
    result = subprocess.run(
        list(map(str, command)),
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=600,
        **options,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds a repository of the working tree's sources, a wheel of it, and a bare environment."""
    folder = tmp_path_factory.mktemp("packaging")
    shutil.copytree(
        ROOT / "tbmor", folder / "source/tbmor", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder / "source")
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Sources"]):
        run("git", *words, cwd=folder / "source")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", folder, folder / "source")
    run(sys.executable, "-m", "venv", folder / "bare")
    return folder


@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_an_installed_tbmor(kind, folder, here):
    source = next(folder.glob("*.whl")) if kind == "wheel" else f"git+file://{folder}/source"
    bare = folder / "bare/bin"
    run(bare / "pip", "uninstall", "--yes", "tbmor")
    run(bare / "pip", "install", "--only-binary", "numpy,scipy,h5py,matplotlib", source)
    assert "4py" not in run(bare / "pip", "list")
    assert "serial engine" in run(bare / "tbmor", *JOB, "--output", "serial")

    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", "site", source)
    installed = ["env", f"PYTHONPATH={here / 'site'}"]
    assert str(here) in run(*installed, sys.executable, "-c", "import tbmor; print(tbmor)")
    run(*installed, MPIEXEC, "-n", 2, sys.executable, "-m", "tbmor", *JOB, "--output", "parallel")
    assert report("parallel")["engine"] == "petsc"
    assert model_gap("serial/rom.h5", "parallel/rom.h5") < 1e-8

    assert Path("site/tbmor/io/fmu/c/unit.c").is_file()
    run(bare / "tbmor", "simulate", "parallel/rom.h5", "--end", 1)
    assert len(Path("response.csv").read_text().splitlines()) == 102
