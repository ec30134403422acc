"""Running the command line as a user does, under a real mpiexec and with a time-out."""

import importlib.util
import io
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import numpy as np
import pytest

import tbmor
from tbmor.cli.console import Console
from tbmor.cli.main import execute
from tbmor.cli.session import Session
from tbmor.engines.team import Team

ROOT = Path(__file__).resolve().parents[1]
# No channel reaches its floor and the result needs no descent, so nothing magnifies rounding.
WELL_CONDITIONED = "--example heated-rod --size 80 --band 0.01 10 --tolerance 1e-3"
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the published models are not shipped")

_OWN_MPIEXEC = Path(sys.executable).with_name("mpiexec")
MPIEXEC = str(_OWN_MPIEXEC) if _OWN_MPIEXEC.exists() else shutil.which("mpiexec")
ENVIRONMENT = os.environ | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",  # or each start spends 0.2 s on looking for a fast network
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "OMPI_MCA_orte_execute_quiet": "1",
}


def _folders_of_build(kind):
    return [sorted(Path(f"/usr/lib/{name}dir").glob(f"*/*-{kind}")) for name in ("petsc", "slepc")]


def has_builds():
    """Whether this Python can choose between Debian's real and complex PETSc and SLEPc."""
    own = importlib.util.find_spec("petsc4py")
    is_debians = own is not None and own.origin.startswith("/usr/lib/petsc")
    return is_debians and all(_folders_of_build("real") + _folders_of_build("complex"))


def build(kind):
    """The environment that chooses Debian's real or complex PETSc and SLEPc, or a skip."""
    if not has_builds():
        pytest.skip("needs Debian's real and complex builds side by side")
    petsc, slepc = _folders_of_build(kind)
    return {"PETSC_DIR": str(petsc[-1]), "SLEPC_DIR": str(slepc[-1])}


def start(*words, ranks=None, env=None, **options):
    """Start Python with these arguments."""
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, words)],
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def family(pid):
    """A process and its descendants."""
    children = []
    for task in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += task.read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


def kill(process):
    for pid in reversed(family(process.pid)):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.communicate()


def finish(process, timeout=120):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        pytest.fail(f"no end within {timeout} s: {process.args}")
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def python(*words, status=0, timeout=120, **options):
    result = finish(start(*words, **options), timeout)
    assert result.returncode == status, result.stdout + result.stderr
    return result


def cli(*words, **options):
    """Run ``tbmor``. A first argument with spaces is split."""
    return python("-m", "tbmor", *words[0].split(), *words[1:], **options)


def in_process(*words, status=0):
    """Run ``tbmor`` on the serial engine without a new process, and return all that it says."""
    said = io.StringIO()
    with redirect_stdout(said), redirect_stderr(said):
        found = execute([*words[0].split(), *map(str, words[1:])], Session(Team(), Console(True)))
    assert found in np.atleast_1d(status), said.getvalue()
    return said.getvalue()


def refusal(*words, status=2, **options):
    """The one message with which a command fails."""
    result = cli(*words, status=status, timeout=60, **options)
    messages = [line for line in result.stderr.splitlines() if line.startswith("tbmor: ")]
    assert len(messages) == 1 and "Traceback" not in result.stderr, result.stderr
    return messages[0]


def report(folder="tbmor-output", name="report.json"):
    return json.loads((Path(folder) / name).read_text())


def gap(a, b):
    return np.linalg.norm(np.asarray(a) - b) / np.linalg.norm(b)


def model_gap(a, b, points=(0.7j, 0.1 + 3j)):
    """The larger relative difference of G1 and G2 between two systems or files."""
    a, b = (x if isinstance(x, tbmor.BilinearSystem) else tbmor.load(x) for x in (a, b))
    levels = (1,) if b.linear and a.linear else (1, 2)
    values = ([tbmor.transfer_function(x, points[:k]) for x in (a, b)] for k in levels)
    return max(gap(*pair) for pair in values)
