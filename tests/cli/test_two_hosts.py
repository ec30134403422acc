"""Ranks on two hosts, which are namespaces with a network between them."""

import shutil
import subprocess
import sys

import pytest
from support import ENVIRONMENT, MPIEXEC, ROOT, WELL_CONDITIONED, cli, model_gap, report

HOSTS = ROOT / "scripts/two-hosts"
JOB = f"run {WELL_CONDITIONED}"
RUN = f"{MPIEXEC} -H one:2,two:1 -n 3 {sys.executable} -m tbmor {JOB}"


def on_two_hosts(command):
    words = ["timeout", "-k", "5", "100", HOSTS, "sh", "-c", command]
    return subprocess.run(
        words, env=ENVIRONMENT, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )


@pytest.fixture(autouse=True)
def hosts(here):
    if "OpenRTE" not in subprocess.getoutput(f"{MPIEXEC} --version") or not shutil.which("ip"):
        pytest.skip("needs Open MPI 4 and iproute2")
    if (trial := on_two_hosts("true")).returncode:
        pytest.skip(f"namespaces cannot be made here: {trial.stderr.strip()}")


def test_the_model_is_that_of_one_host():
    result = on_two_hosts(RUN)
    assert result.returncode == 0, result.stderr
    cli(JOB, "--output", "alone")
    assert report()["ranks"] == 3 and model_gap("tbmor-output/rom.h5", "alone/rom.h5") < 1e-9


def test_a_folder_that_the_second_host_cannot_see(here):
    (here / "local").mkdir()
    result = on_two_hosts(f"{HOSTS} --on two mount -t tmpfs none local && {RUN} --output local/out")
    assert result.returncode == 2 and "cannot be seen from the host two" in result.stderr
    assert "frequencies" not in result.stdout
