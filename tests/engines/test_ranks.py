"""The PETSc engine under a real mpiexec."""

import json

import h5py
import numpy as np
import pytest
import reference
import scipy.sparse as sp
from support import ROOT, build, cli, gap, has_builds, model_gap, python, refusal, report

import tbmor
from tbmor.engines.planning import Layout

RECIPE = "run --model model.h5 --method stt --band 0.5 8 --points 3 --two-sided"
BLOCK = "run --example cooled-block --size 27000 --method stt --points 2 --no-checkpoints"


@pytest.mark.parametrize("ranks", [1, *(pytest.param(x, marks=pytest.mark.alone) for x in (2, 3))])
def test_every_collective_test_passes_on_the_petsc_engine(ranks):
    """Two ranks take the complex build, where Debian's are at hand, and the others the default."""
    env = {"TBMOR_TEST_ON_MPI": "1"} | (build("complex") if ranks == 2 and has_builds() else {})
    words = ["-m", "mpi4py", "-m", "pytest", "-qx", "-m", "collective", "-p", "no:cacheprovider"]
    result = python(*words, ranks=ranks, env=env, cwd=ROOT, timeout=600)
    assert result.stdout.count(" passed") == ranks


@pytest.mark.parametrize(("ranks", "shared"), [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3), (4, 2)])
def test_the_result_does_not_depend_on_the_ranks(ranks, shared, here):
    system = reference.general_system(real=ranks % 2 == 0, own=False)
    tbmor.save(system, "model.h5")
    cli(RECIPE, "--ranks-per-solve", shared, "--save-bases", ranks=ranks)
    expected = tbmor.reduce(system, method="stt", band=(0.5, 8), points=3, two_sided=True)
    assert model_gap("tbmor-output/rom.h5", expected) < 1e-8
    content = report()
    assert content["ranks_per_solve"] == shared
    assert content["solver"]["analyses"] == content["groups"]
    assert content["solver"]["factorisations"] == (3 if system.real else 6)
    with h5py.File("tbmor-output/bases.h5") as file:
        V, W = file["V"][()], file["W"][()]
    assert gap(W.conj().T @ system.K(1j) @ V, tbmor.load("tbmor-output/rom.h5").K(1j)) < 1e-12


@pytest.mark.parametrize(("ranks", "shared", "real"), [(1, 1, True), (3, 1, False), (3, 3, True)])
def test_a_recipe_gives_the_same_model_on_both_builds(ranks, shared, real, here):
    tbmor.save(reference.general_system(real=real, own=False), "model.h5")
    cli(RECIPE, "--output", "complex", env=build("complex"))
    cli(RECIPE, "--ranks-per-solve", shared, ranks=ranks, env=build("real"))
    assert report()["versions"]["petsc_scalars"] == "float64"
    assert model_gap("tbmor-output/rom.h5", "complex/rom.h5") < 1e-8


@pytest.mark.parametrize("shared", [1, 4])
def test_ranks_without_a_point_or_a_row(shared, here):
    system = reference.structured("time-delay", n=3)
    tbmor.save(system, "model.mat")
    cli(
        "run --model model.mat --method mtx --band 1 1 --points 1 --ranks-per-solve",
        shared,
        ranks=4,
    )
    assert model_gap("tbmor-output/rom.h5", system) < 1e-8


def test_groups_grow_when_the_analysis_finds_that_a_factorisation_does_not_fit(here):
    options = {"ranks": 2, "env": build("complex")}
    cli(BLOCK, "--output", "roomy", **options)
    assert report("roomy")["ranks_per_solve"] == 1
    held = report("roomy")["phases"]["model"]["peak_bytes_sum"]
    result = cli(BLOCK, "--memory", f"{held / 1e6 + 260:.0f}MB", **options)
    assert "forming larger solver groups" in result.stdout and report()["ranks_per_solve"] == 2
    assert model_gap("tbmor-output/rom.h5", "roomy/rom.h5") < 1e-8
    assert "--out-of-core" in refusal(
        BLOCK, "--memory", f"{held / 1e6 + 30:.0f}MB", **options, status=1
    )


def test_the_largest_group_counts_its_matrix_and_its_solves_against_the_memory(here):
    options = {"ranks": 2, "env": build("real")}
    cli("run --example cooled-plate --size 90000 --method stt --points 1", **options)
    validate = "validate --grid 1 --no-simulation --poles 0 --ranks-per-solve 2"
    cli(validate, **options)
    record = here / "tbmor-output/validation.json"
    roomy = json.loads(record.read_text())
    peak = roomy["peak_bytes_sum"] / 1e6
    cli(validate, "--memory", f"{peak:.0f}MB", **options)
    assert json.loads(record.read_text())["err_G2"] == pytest.approx(roomy["err_G2"], rel=1e-6)
    # The factors alone would fit into this.
    message = refusal(validate, "--memory", f"{0.72 * peak:.0f}MB", **options, status=1)
    assert "--out-of-core" in message and "complex build" in message


def test_out_of_core_gives_the_same_model_and_leaves_no_files(here):
    plate = "run --example cooled-plate --size 2500 --method stt --points 2"
    cli(plate, "--output", "in-core", ranks=2)
    result = cli(
        plate, "--out-of-core", "scratch", "-mat_mumps_icntl_4", 2, "-mat_mumps_icntl_3", 6, ranks=2
    )
    assert "OOC" in result.stdout
    assert model_gap("tbmor-output/rom.h5", "in-core/rom.h5") < 1e-8
    assert not list((here / "scratch").iterdir())


def test_a_workspace_error_is_retried(here):
    n = 1500  # a zero diagonal delays pivots, which the analysis cannot foresee
    A = sp.random(n, n, 3 / n, random_state=0) + sp.eye(n, k=1) + sp.eye(n, k=1 - n)
    A = sp.triu(A + A.T, 1)
    system = tbmor.first_order(A=A + A.T, B=np.ones((n, 1)), C=np.ones((1, n)))
    tbmor.save(system, "model.h5")
    cli(
        "run --model model.h5 --method stt --band 1e-6 1e-6 --points 1",
        *["-mat_mumps_icntl_14", "0", "-mat_mumps_cntl_1", "0.5"],
        ranks=1,
    )
    assert report()["solver"]["analyses"] > 1 and report()["conditions"]["lost"] == 0


def test_each_rank_reads_only_its_rows_and_other_formats_are_read_once(here):
    for name in ("model.h5", "model.mat"):
        tbmor.save(tbmor.example("heated-rod", 90), name)
    script = """if True:
        import h5py, scipy.io, tbmor
        from mpi4py import MPI
        comm, seen = MPI.COMM_WORLD, {"entries": 0, "loads": 0}
        get, loadmat = h5py.Dataset.__getitem__, scipy.io.loadmat
        def counted_get(self, key):
            values = get(self, key)
            seen["entries"] += values.size * (self.name == "/K/0/data")
            return values
        def counted_loadmat(stream):
            seen["loads"] += 1
            return loadmat(stream)
        h5py.Dataset.__getitem__, scipy.io.loadmat = counted_get, counted_loadmat
        for name in ("model.h5", "model.mat"):
            system = tbmor.load(name, comm=comm)
            tbmor.reduce(system, method="stt", band=(1, 9), points=3, comm=comm)
        assert seen == {"entries": 30, "loads": comm.rank == 0}, seen
    """
    python("-m", "mpi4py", "-c", script, ranks=3)


def test_ranks_that_leave_their_memory_to_the_solving_ones(comm, monkeypatch):
    if comm is None or comm.size < 3:
        pytest.skip("runs under mpiexec, on three ranks")
    system, options = tbmor.example("cooled-plate", 100), {"order": 8, "input_range": (0, 9)}
    monkeypatch.setattr(
        "tbmor.engines.petsc.engine.make_plan",
        lambda demand, **_: Layout(min(demand.tasks, 2), 1, 0, 0, 1e9, 1e9, spacing=2),
    )
    spaced = tbmor.reduce(system, comm=comm, batch=6, **options)
    assert model_gap(spaced, tbmor.reduce(system, batch=6, **options)) < 1e-5
