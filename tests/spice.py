"""Running a circuit in ngspice."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest


def run(netlist, timeout=120):
    """The vectors of the netlist's one analysis, by lower-case names such as ``time``, ``v(die)``.

    It runs in the working folder, and gets its title and its ``.end`` here.
    """
    if not shutil.which("ngspice"):
        pytest.skip("needs ngspice")
    Path("bench.cir").write_text(f"A test bench\n{netlist}\n.end\n")
    Path("bench.raw").unlink(missing_ok=True)
    words = ["ngspice", "-n", "-b", "-r", "bench.raw", "bench.cir"]
    done = subprocess.run(words, capture_output=True, text=True, errors="replace", timeout=timeout)
    log = done.stdout + done.stderr
    assert not done.returncode and "error" not in log.lower() and "aborted" not in log, log
    header, _, data = Path("bench.raw").read_bytes().partition(b"Binary:\n")
    names = [line.split()[1] for line in header.decode().split("\nVariables:\n")[1].splitlines()]
    values = np.frombuffer(data, complex if b"Flags: complex" in header else float)
    return dict(zip(names, values.reshape(-1, len(names)).T, strict=True))
