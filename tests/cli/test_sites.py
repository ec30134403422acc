"""What a cluster's SLURM, file systems and PETSc options bring."""

import os
import re
import shutil
import signal
import socket
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import cli, finish, model_gap, python, refusal, report, start

import tbmor
from tbmor.cli import arguments, run, slurm
from tbmor.cli.console import Console
from tbmor.cli.session import Session
from tbmor.engines import open_engine, team_of
from tbmor.engines.team import Team
from tbmor.io.formats import matlab
from tbmor.io.runs import lock
from tbmor.options import values

pytestmark = pytest.mark.usefixtures("here")
SMALL = "run --example mass-spring --size 80 --method stt --points 5"
BLOCK = "run --example cooled-block --size 8000 --method stt --band 0.01 100 --points 2"


@pytest.mark.parametrize(
    ("text", "hours"), [("1-12", 36), ("2-00:30", 48.5), ("0-01:30:00", 1.5), ("90:00", 1.5)]
)
def test_slurms_spellings_of_a_time(text, hours):
    assert values.duration(text) == 3600 * hours


def test_the_jobs_end_stops_a_run_without_a_signal(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 1000))
    assert 890 < slurm.seconds_left() <= 900
    script = "from tbmor import __main__ as m; from tbmor.cli import slurm as s\n"
    script += "s.seconds_left = lambda: 0; m.main()"
    assert finish(start("-c", script, *SMALL.split())).returncode == 75


def test_the_memory_that_slurm_grants_is_planned_for():
    for env in (
        {"SLURM_MEM_PER_NODE": "600"},
        {"SLURM_MEM_PER_CPU": "300", "SLURM_CPUS_ON_NODE": "2"},
    ):
        text = cli(SMALL, "--dry-run", ranks=2, env=env).stdout
        assert 300 < int(re.search(r"(\d+) MB for each rank", text)[1]) < 330


def test_a_lopsided_placement_is_named():
    assert "from 1 to 61 ranks" in slurm.lopsided(["a"] * 61 + ["b", "c", "d"])
    assert not slurm.lopsided(["a", "a", "b"])


def test_an_interactive_shell_is_one_rank_and_srun_without_mpi_is_told_its_flag():
    step = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    assert "5,000 states" in cli("info heated-rod", env=step | {"SLURM_PTY_PORT": "1"}).stdout
    assert "--mpi=pmix" in refusal("info heated-rod", env=step, status=1)


def test_a_rank_that_cannot_see_a_file_is_found_before_the_work(here):
    """The second rank starts in another folder, as on a node with a disk of its own."""
    (here / "other").mkdir()
    tbmor.save(tbmor.example("mass-spring", 9), "model.h5")
    for flags, what in (("", "output folder"), ("--no-checkpoints", "the model model.h5")):
        job = ["-m", "tbmor", "run", "--model", "model.h5", *flags.split()]
        second = [":", "-n", 1, "-wdir", here / "other", sys.executable, *job]
        result = finish(start(*job, *second, ranks=1))
        assert result.returncode == 2 and what in result.stderr
        assert (
            f"host {socket.gethostname()}" in result.stderr and "frequencies" not in result.stdout
        )


def test_low_rank_factors_precondition():
    cli(BLOCK, "--output", "exact")
    for accuracy in (1e-4, 0.3):
        cli(BLOCK, "-mat_mumps_icntl_35", 2, "-mat_mumps_cntl_7", accuracy)
        assert model_gap("tbmor-output/rom.h5", "exact/rom.h5") < 1e-8
        assert accuracy > 0.1 or report()["solver"]["analyses"] == 1


def test_a_block_solve_goes_in_chunks(comm, monkeypatch):
    if comm is None:
        pytest.skip("runs under mpiexec")
    monkeypatch.setattr("tbmor.engines.petsc.solver._MOST_COLUMNS", 3)
    system = tbmor.example("heated-rod", 40)
    G, small = (tbmor.transfer_function(system, [1j, 2], comm=x) for x in (comm, None))
    assert pytest.approx(small, rel=1e-9) == G


def test_options_that_nothing_used_are_named():
    options = "-tolerance 1e-8 -mat_mumps_icnt_14 50 -mat_mumps_icntl_14 50 -log_view"
    warnings = cli(f"{SMALL} {options}", ranks=2).stderr.splitlines()
    assert warnings == [
        "warning: nothing used the option -tolerance; ours is --tolerance",
        "warning: nothing used the option -mat_mumps_icnt_14",
    ]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_out_of_core_files_do_not_outlive_a_run(number):
    job = "run --example cooled-plate --size 10000 --method stt --points 12 --out-of-core scratch"
    process = start("-m", "tbmor", *job.split())
    while not list(Path().glob("scratch/*/*mumps*")):
        assert process.poll() is None
        time.sleep(0.01)
    os.kill(process.pid, number)
    finish(process)
    if number == signal.SIGKILL:
        cli(job)
    assert not os.listdir("scratch")


def test_an_out_of_core_folder_with_too_long_a_name():
    assert "shorter" in refusal(SMALL, "--out-of-core", "/".join(["x" * 91] * 3))


def test_a_file_that_the_caller_has_open():
    tbmor.save(tbmor.example("mass-spring", 9), "model.h5")
    with h5py.File("model.h5"):
        assert tbmor.load("model.h5").n == 9


def test_a_variable_that_matlab_cannot_load():
    with pytest.raises(tbmor.InputError, match="over 2 GB"):
        matlab.encode({"A": np.broadcast_to(0.0, (2**14, 2**14))})


def test_a_lock_that_is_local_to_its_node(here, monkeypatch):
    path, mounts = here / ".lock", here / "mounts"
    monkeypatch.setattr(lock, "_MOUNTS", mounts)
    for options, job, refused in (
        ("flock", "8", False),
        ("localflock", "8", True),
        ("localflock", "7", False),
    ):
        mounts.write_text(f"root / ext4 rw 0 0\nservers:/fs {here} lustre rw,{options} 0 0\n")
        monkeypatch.setenv("SLURM_JOB_ID", job)
        path.write_text("node17 7")
        with pytest.raises(tbmor.InputError, match="node17") if refused else nullcontext():
            lock.Lock(path).release()
        assert path.exists() is refused


def test_a_folder_is_synced_before_the_checkpoints_go(here, monkeypatch):
    events, fsync, rmtree = [], os.fsync, shutil.rmtree
    monkeypatch.setattr(
        os, "fsync", lambda x: events.append(os.readlink(f"/proc/self/fd/{x}")) or fsync(x)
    )
    monkeypatch.setattr(
        shutil, "rmtree", lambda *x, **y: events.append("removal") or rmtree(*x, **y)
    )
    assert (
        run.run(
            arguments.parse(f"{SMALL} --engine serial".split()), Session(Team(), Console(False))
        )
        == 0
    )
    assert events[-2:] == [str(here / "tbmor-output"), "removal"]


def test_the_validation_survives_a_death_in_the_search_for_poles():
    cli(SMALL)
    script = "import os, tbmor.analysis.validation.comparison as v, tbmor.__main__ as m\n"
    script += "v.nearest_poles = lambda *_: os._exit(9); m.main()"
    python("-c", script, "validate", "--grid", 5, "--no-simulation", status=9)
    assert report(name="validation.json")["err_G1"] > 0 and Path("tbmor-output/G1.png").exists()


def test_the_search_for_poles_takes_the_users_settings_and_symmetry():
    cli("run --example cooled-plate --size 400 --method stt --points 2")
    flags = "--out-of-core scratch -mat_mumps_icntl_4 2 -mat_mumps_icntl_3 6 -st_ksp_view"
    text = cli(f"validate --grid 2 --no-simulation {flags}").stdout
    search = text.partition("frequencies: 2/2")[2]
    assert "type: cholesky" in search and "Entering" in search and "OOC" in search


def test_too_little_memory_in_a_solve_is_retried_with_larger_groups():
    script = """if True:
        import mpi4py.MPI  # which loads the MPI that a wheel's PETSc needs
        import tbmor.__main__ as m
        from tbmor.engines.petsc.mumps import MumpsSolver
        solve = MumpsSolver._solve

        class Short:
            def __init__(self, factors): self.factors = factors
            def __getattr__(self, name): return getattr(self.factors, name)
            def getMumpsInfog(self, i): return -13 if i == 1 else self.factors.getMumpsInfog(i)

        def failing(self, *arguments):
            if self.team.size == 1:
                self._factors = Short(self._factors)
            solve(self, *arguments)

        MumpsSolver._solve = failing
        m.main()
    """
    assert "larger solver groups" in python("-c", script, *SMALL.split(), ranks=2).stdout
    assert report()["ranks_per_solve"] == 2 and report()["conditions"]["lost"] == 0


def test_what_is_too_large_for_one_message_is_gathered_in_several(comm, monkeypatch):
    if comm is None:
        pytest.skip("runs under mpiexec")
    monkeypatch.setattr("tbmor.engines.petsc.team._LARGEST", 1000)
    parts = team_of(comm).allgather(np.arange(400 * comm.rank))
    assert [x.tolist() for x in parts] == [list(range(400 * rank)) for rank in range(comm.size)]


def test_a_parallel_ordering_is_tried_and_need_not_exist(comm, monkeypatch):
    if comm is None:
        pytest.skip("runs under mpiexec")
    monkeypatch.setattr("tbmor.engines.petsc.mumps._ORDERED_IN_PARALLEL", (2, 0))
    system, shared = tbmor.example("cooled-plate", 400), tbmor.Resources(comm.size)
    rom = tbmor.reduce(system, method="stt", points=2, comm=comm, resources=shared)
    assert model_gap(rom, tbmor.reduce(system, method="stt", points=2)) < 1e-8


def test_the_users_ordering_overrules_the_parallel_one():
    script = """if True:
        import mpi4py.MPI, petsc4py, sys
        petsc4py.init(sys.argv)
        import tbmor, tbmor.engines.petsc.mumps as mumps
        mumps._ORDERED_IN_PARALLEL = (1, 0)
        system = tbmor.example("cooled-block", 300)
        tbmor.transfer_function(system, 1.0, comm=mpi4py.MPI.COMM_WORLD)
    """
    options = ["-mat_mumps_icntl_7", 6, "-mat_mumps_icntl_4", 2, "-mat_mumps_icntl_3", 6]
    said = python("-c", script, *options).stdout
    assert said.count("JOB, N, NNZ =   1") == 1  # one analysis, and none in parallel before it
    assert re.search(r"Ordering option effectively used\s+=\s+6", said)


def test_a_machine_without_the_modules_and_files_of_unix():
    """As on Windows. psutil is loaded first, since its Linux part needs them."""
    script = """if True:
        import os, signal, sys, psutil
        sys.modules.update(resource=None, fcntl=None, mpi4py=None, petsc4py=None)
        del signal.SIGUSR1, signal.SIGPIPE, signal.siginterrupt, os.sysconf
        import tbmor, tbmor.__main__, tbmor.engines.memory as memory
        [getattr(tbmor, name) for name in tbmor.__all__]
        memory._text = lambda path: ""
        assert memory.resident() > 1e6 and memory.available() > 1e6
        tbmor.__main__.main()
    """
    python("-c", script, *SMALL.split())
    assert report()["engine"] == "serial" and report()["peak_bytes_sum"] > 1e6


@pytest.mark.parametrize(
    ("name", "s", "cheap"),
    [("cooled-plate", 2 + 0j, True), ("cooled-plate", 2j, False), ("cooled-block", 2 + 0j, False)],
)
def test_only_thin_real_factors_take_the_cheap_ordering(name, s, cheap, comm):
    if comm is None:
        pytest.skip("runs under mpiexec")
    from tbmor.engines.petsc.matrix import COMPLEX

    with open_engine(tbmor.example(name, 33_000), comm) as engine:
        solver = engine.space.solver(engine.system.K.terms)
        solver.forecast([t.weight(s) for t in engine.system.K])
        assert (solver._settings().get("icntl_7") == 2) is (cheap and not COMPLEX)
