"""Planning a job from one process, and whether its run then does what was planned."""

import re

import pytest
from support import ROOT, WELL_CONDITIONED, cli, in_process, report

import tbmor
from tbmor.automatic.sizes import working_ranks
from tbmor.cli.dry_run import preparing
from tbmor.cli.jobfile import read_job
from tbmor.engines import pace
from tbmor.engines.machine import Allocation
from tbmor.engines.petsc.rows import Census, census_of
from tbmor.engines.team import Team
from tbmor.settings import Settings

GB = 1e9


def rows_of(text):
    return dict(re.findall(r"^([a-z ]+): +(.*)$", text, re.MULTILINE))


def directives_of(text):
    return dict(re.findall(r"^#SBATCH --([a-z-]+)=(.*)$", text, re.MULTILINE))


def bytes_in(text):
    number, unit = re.match(r"([\d.]+) ?([MG])", text).groups()
    return float(number) * {"M": 1e6, "G": 1e9}[unit]


def test_the_run_works_on_the_ranks_and_within_the_memory_that_were_planned(here):
    job = f"run {WELL_CONDITIONED} --memory 650MB"
    planned = rows_of(cli(job, "--dry-run", "--ranks", 3).stdout)
    assert not list(here.iterdir())
    said = cli(job, ranks=3).stdout
    assert planned["ranks"].startswith("2 of 3 work") and "2 of the 3 ranks work" in said
    assert planned["groups"] == f"{report()['groups']} of {report()['ranks_per_solve']} rank(s)"
    assert f"about {report()['useful_ranks']} can be used" in planned["ranks"]
    assert 0.5 < bytes_in(planned["estimated memory"]) / report()["peak_bytes_sum"] < 2


def test_the_script_asks_for_memory_in_which_the_same_plan_holds():
    job = "run --example cooled-plate --size 10000 --dry-run --ranks 64 --nodes 4"
    said = cli(job).stdout
    asked = directives_of(said)
    assert (asked["nodes"], asked["ntasks-per-node"]) == ("4", "16")
    assert re.fullmatch(r"\d\d:\d\d:00", asked["time"]) and asked["signal"].startswith("USR1@")
    planned = rows_of(said)
    assert planned["ranks"] == "16 of 64 work; up to about 16 can be used well"
    granted = rows_of(cli(job, "--memory", asked["mem"] + "iB").stdout)
    assert "advice" not in granted
    assert all(granted[name] == planned[name] for name in ("ranks", "groups", "factorisations"))


def test_without_a_tolerance_no_machine_changes_the_points():
    job = "run --example cooled-plate --size 22500 --order 40 --dry-run --ranks"
    machines = ["1 --memory 330MB", "24"]
    planned = [rows_of(cli(f"{job} {machine}").stdout) for machine in machines]
    assert planned[0]["groups"] != planned[1]["groups"]
    assert all(rows["factorisations"].startswith("11, and then 6 at a") for rows in planned)


def test_fewer_ranks_work_before_the_surrogate_shrinks():
    system = tbmor.example("cooled-plate", 320_000)

    def ranks(offered, nodes, node_bytes, real=True):
        allocation = Allocation(offered, nodes, node_bytes)
        return working_ranks(Settings(order=112), system, Census(1_600_000, real), allocation)

    assert ranks(24, 1, 100 * GB) == 24
    assert ranks(640, 10, 100 * GB) == ranks(64, 1, 100 * GB) < 64
    assert 1 == ranks(64, 1, 1.3 * GB) < ranks(64, 1, 6 * GB) < ranks(64, 2, 6 * GB)
    assert ranks(64, 1, 6 * GB, real=False) < ranks(64, 1, 6 * GB)


def test_one_complex_matrix_makes_a_model_complex_before_it_is_laid_out():
    system = tbmor.example("cooled-plate", 100)
    assert census_of(system, Team()).real
    turned = system.in_memory().map(lambda label, t: t.matrix * (1j if label == "C" else 1))
    assert not census_of(turned, Team()).real


@pytest.mark.parametrize("script", sorted((ROOT / "jobs").glob("*.sbatch")), ids=lambda x: x.stem)
def test_all_ranks_of_a_shipped_job_work_within_its_memory(script):
    asked = directives_of(script.read_text())
    job = read_job(script.with_suffix(".toml"))
    system = tbmor.example(job["model"]["example"], job["model"]["size"])
    nodes = int(asked["nodes"])
    ranks = int(asked.get("ntasks") or nodes * int(asked["ntasks-per-node"]))
    node_bytes = 64 * GB if asked["mem"] == "0" else bytes_in(asked["mem"])
    allocation = Allocation(ranks, nodes, node_bytes)
    census = census_of(system, Team())
    assert working_ranks(Settings(**job["reduction"]), system, census, allocation) == ranks


def test_a_point_that_would_take_long_is_not_tried(comm, monkeypatch):
    """The serial engine has no analysis to go by, so it has to try."""
    monkeypatch.setattr(pace, "_LONGEST_TRIAL", 0.0)
    with tbmor.engines.open_engine(tbmor.example("cooled-plate", 900), comm) as engine:
        found = pace.measure_pace(engine, 1.0, loads=4)
        assert found.point > 0
        assert found.tried == (comm is None) == bool(engine.tally().factorisations)


def test_the_rates_of_a_large_model_are_left_to_the_run(here, monkeypatch):
    job = "run --example cooled-plate --size 400 --input-range=0:10 --dry-run"
    assert "left to the run" not in in_process(job)
    monkeypatch.setattr(preparing, "_STUDIED_NONZEROS", 0)
    monkeypatch.setattr(tbmor.promise, "rates_down_to_rest", None)
    said = in_process(job)
    assert "left to the run" in said and "estimated time" in rows_of(said)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--ranks 4", "are for --dry-run"),
        ("--dry-run --nodes 2", "--nodes needs --ranks"),
        ("--dry-run --ranks 0", "from 1 to"),
        ("--dry-run --ranks 2 --nodes 3", "from 1 to"),
        ("--dry-run --ranks 10 --nodes 4", "try --ranks 8"),
        ("--dry-run --ranks 4", "needs the PETSc engine"),
    ],
)
def test_an_allocation_that_cannot_be_planned_for_is_refused(flags, words):
    assert words in in_process(f"run --example heated-rod --size 50 {flags}", status=2)
