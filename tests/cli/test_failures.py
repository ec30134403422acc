"""Bad input ends every rank quickly with one message: on three ranks, under a memory cap."""

import resource
from pathlib import Path

import h5py
import numpy as np
import pytest
import reference
import scipy.io
import scipy.sparse as sp
from support import python, refusal, start

import tbmor

pytestmark = pytest.mark.usefixtures("here")
X = {name: reference.matrices()[name] for name in "EABC"}
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)


def mat(**changes):
    scipy.io.savemat("model", X | changes, appendmat=False)


def market(**texts):
    tbmor.save(tbmor.first_order(**X), "model")
    Path("model/E.mtx").unlink()
    for name, text in texts.items():
        Path(f"model/{name}.mtx").write_text(BANNER + text)


def hdf5(damage):
    tbmor.save(tbmor.example("heated-rod", 30), "model.h5")
    with h5py.File(Path("model.h5").rename("model"), "r+") as file:
        damage(file)


def unallocated(file, n=10**9):
    for name, shape in (("K", (n, n)), ("B", (n, 5)), ("C", (2, n))):
        del file[name]
        file.create_dataset(f"{name}/0", shape, float, chunks=(1, 1))


def stray_index():
    A = sp.csc_matrix(X["A"])
    A.indices[-1] = 10**6
    A.has_sorted_indices = True
    mat(A=A)


HUGE = 10**9
CASES = {
    "missing": (lambda: None, "", "model does not exist"),
    "empty": (lambda: Path("model").touch(), "", "is empty"),
    "sizes": (lambda: mat(C=np.ones((2, 7))), "", "C is 2x7 but must be 2x12"),
    "nan": (lambda: mat(A=np.diag(np.r_[np.ones(11), np.nan])), "", "A contains a NaN"),
    "nan on the last rank": (
        lambda: hdf5(lambda f: f["K/1/data"].__setitem__(-1, np.nan)),
        "",
        "A contains a NaN",
    ),
    "index on the last rank": (
        lambda: hdf5(lambda f: f["K/1/indices"].__setitem__(-1, 30)),
        "",
        "out of range",
    ),
    "matlab index": (stray_index, "", "out of range"),
    "market index": (lambda: market(A="12 12 1\n13 1 1"), "", "out of range"),
    "market size": (
        lambda: market(A=f"{HUGE} {HUGE} 1\n1 1 1", B=f"{HUGE} 1 1\n1 1 1", C=f"1 {HUGE} 1\n1 1 1"),
        "",
        "absurd size",
    ),
    "one market size": (lambda: market(A=f"{HUGE} {HUGE} 1\n1 1 1"), "", "mismatched sizes"),
    "hdf5 size": (lambda: hdf5(unallocated), "", "absurd size"),
    "nonzeros": (
        lambda: Path("model").write_bytes(np.array([1211216, 9**6, 9**6, 2**32], ">i8").tobytes()),
        "",
        "PETSc's 32-bit integers",
    ),
    "singular": (
        lambda: mat(E=np.eye(12), A=np.kron(np.eye(6), [[0, 4], [-4, 0]])),
        "--method stt --band 1 4 --points 2",
        "singular at the point s = 4i",
    ),
    "columns": (mat, "--method mtx --levels 30", "--levels"),
    "flag": (mat, "--oder 3", "'--order'"),
    "output": (mat, "--output model/out", "cannot write to the output folder"),
}


@pytest.mark.parametrize("name", CASES)
def test_bad_input(name):
    prepare, flags, words = CASES[name]
    prepare()
    assert words in refusal(f"run --model model {flags}", ranks=3, preexec_fn=capped)
    assert not Path("tbmor-output/rom.h5").exists()


def test_an_example_too_large_for_the_memory():
    assert "--size" in refusal("run --example cooled-block --size 1e9", ranks=3, preexec_fn=capped)


def with_hook(code):
    """The environment in which every Python process first runs ``code``."""
    Path("hook").mkdir()
    Path("hook/sitecustomize.py").write_text(code)
    return {"PYTHONPATH": str(Path("hook").resolve())}


@pytest.mark.parametrize("missing", ["petsc4py", "mpi4py"])
def test_several_ranks_without_the_stack_are_refused(missing):
    env = with_hook(f"import sys; sys.modules[{missing!r}] = None")
    assert "scripts/setup" in refusal("run", ranks=2, status=1, env=env)


def test_a_petsc_without_mumps_is_refused():
    """No packaged PETSc lacks MUMPS, so the real one is made to deny having it."""
    env = with_hook(
        "from mpi4py import MPI\nfrom petsc4py import PETSc\n"
        "PETSc.Sys = type('Sys', (PETSc.Sys,), {'hasExternalPackage': lambda name: False})"
    )
    assert "without MUMPS" in refusal("run", ranks=2, status=1, env=env)


def test_an_unexpected_exception_on_one_rank_ends_the_job():
    script = """if True:
        from mpi4py import MPI
        from tbmor.__main__ import main
        from tbmor.interpolation import bases
        if MPI.COMM_WORLD.rank == 1:
            bases.orthonormalise = lambda *_: 1 / 0
        main()
    """
    job = ["run", "--size", 50, "--method", "stt", "--points", 3]
    result = python("-c", script, *job, ranks=3, status=1, timeout=60)
    assert "ZeroDivisionError" in result.stderr and "rank 1" in result.stderr


@pytest.mark.parametrize("lines", [0, 1])
def test_a_reader_that_leaves_is_no_failure(lines):
    """After the first line PETSc has started, with its own handlers of signals."""
    process = start("-m", "tbmor", "info", "mass-spring")
    for _ in range(lines):
        process.stdout.readline()
    process.stdout.close()
    assert process.stderr.read() == "" and process.wait(60) == 0
