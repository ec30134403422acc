"""Checkpoints: signals, the wall time, SIGKILL, damage, foreign runs and full disks."""

import os
import random
import signal
import time
from pathlib import Path

import pytest
from support import WELL_CONDITIONED, cli, family, finish, kill, model_gap, refusal, report, start

import tbmor

pytestmark = pytest.mark.usefixtures("here")
KILLS = int(os.environ.get("TBMOR_KILLS", 1))
SMALL = "run --example mass-spring --size 80 --method stt --band 0.1 1 --points 5"
SLOW = "run --example cooled-plate --size 22500 --method stt --band 1 1e5 --points 16 --levels 1"
AUTO = f"run {WELL_CONDITIONED}"
ROM = Path("tbmor-output/rom.h5")


def saved():
    """The records of the saved points. Those of a run's choices have no columns beside them."""
    records = sorted(Path("tbmor-output").glob("checkpoints/*/*.json"))
    return [x for x in records if any(x.parent.glob(f"{x.stem}.rows-*.npy"))]


def started(command, ranks):
    """A run that has saved a point."""
    process, deadline = start("-m", "tbmor", *command.split(), ranks=ranks), time.monotonic() + 60
    while not saved():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    return process


@pytest.mark.parametrize(
    ("first", "second"),
    [("2", "3"), ("2 --ranks-per-solve 2", "1"), ("1", "3 --ranks-per-solve 3")],
)
def test_a_run_resumes_on_other_ranks(first, second):
    cli(SMALL, "--output", "whole")
    assert "wall time" in refusal(f"{SMALL} --wall-time 0 {first[1:]}", ranks=first[0], status=75)
    count = len(saved())
    assert 0 < count < 5 and not ROM.exists()
    cli(f"{SMALL} {second[1:]}", ranks=second[0])
    assert report()["solver"]["factorisations"] == 5 - count
    assert model_gap(ROM, "whole/rom.h5") < 1e-8
    assert sorted(os.listdir("tbmor-output")) == ["report.json", "rom.h5"]


def test_auto_resumes_without_repeating_a_factorisation():
    cli(AUTO, "--output", "whole", ranks=2)
    for ranks in (3, 3, 2):
        refusal(AUTO, "--wall-time", 0, ranks=ranks, status=75)
    cli(AUTO, ranks=1)
    solver, whole = report()["solver"], report("whole")
    assert (
        solver["from_checkpoints"]
        == 8
        == whole["solver"]["factorisations"] - solver["factorisations"]
    )
    assert report()["order"] == whole["order"] and model_gap(ROM, "whole/rom.h5") < 1e-9


@pytest.mark.parametrize("receiver", ["mpiexec", "one rank"])
def test_sigusr1_stops_every_rank_at_a_checkpoint(receiver):
    process = started(SLOW, 2)
    os.kill(process.pid if receiver == "mpiexec" else family(process.pid)[-1], signal.SIGUSR1)
    result = finish(process)
    assert result.returncode == 75 and result.stderr.count("stopped on SIGUSR1") == 1
    assert saved() and not ROM.exists()


def test_two_runs_cannot_share_a_folder():
    process = started(SLOW, 1)
    for pid in family(process.pid):
        os.kill(pid, signal.SIGSTOP)
    try:
        assert "another run" in refusal(SMALL)
    finally:
        kill(process)


def kill_in_the_work(job, generator):
    """Kill a run at a random moment after its first checkpoint, and count the saved points."""
    process = started(job, 2)
    wanted = len(saved()) + generator.randrange(3)
    while len(saved()) < wanted and process.poll() is None:
        time.sleep(0.002)
    time.sleep(generator.uniform(0, 0.02))
    kill(process)
    assert process.returncode != 0
    assert saved() and not ROM.exists(), "the run had ended before it was killed"
    return len(saved())


def test_sigkill_at_random_moments():
    cli(SLOW, "--output", "whole", ranks=2)
    generator = random.Random(0)
    for _ in range(KILLS):
        count = kill_in_the_work(SLOW, generator)
        cli(SLOW, ranks=generator.choice([1, 2, 3]))
        solver = report()["solver"]
        assert solver["from_checkpoints"] == count < 16
        assert solver["factorisations"] == 16 - count
        assert model_gap(ROM, "whole/rom.h5") < 1e-8
        ROM.unlink()


def test_sigkill_during_a_range_run_with_iterative_solves():
    job = "run --example cooled-plate --size 900 --input-range 0:20 --tolerance 1e-2"
    job += " --solver iterative"
    full = tbmor.example("cooled-plate", 900)
    generator = random.Random(1)
    for _ in range(KILLS):
        kill_in_the_work(job, generator)
        cli(job, ranks=generator.choice([1, 2, 3]))
        assert report()["solver"]["from_checkpoints"] > 0
        found = tbmor.validate(full, tbmor.load(ROM), band=(1e-2, 1e3), grid=4, input_range=(0, 20))
        assert found.err_range < 1e-2
        ROM.unlink()


def test_more_ranks_sample_more_widely_and_the_setting_repeats_that():
    job = f"{AUTO} --tolerance 3e-4"  # with this batch, that needs no descent
    refusal(job, "--wall-time", 0, ranks=8, status=75)
    assert "--batch 8 repeats" in cli(job, "--verbose", ranks=2).stdout
    assert report()["settings"]["batch"] == report()["solver"]["from_checkpoints"] == 8
    cli(job, "--batch", 8, "--output", "alone")
    assert report()["order"] == report("alone")["order"] and model_gap(ROM, "alone/rom.h5") < 1e-9


@pytest.mark.parametrize("change", ["--seed 1", "--size 81"])
def test_checkpoints_of_other_settings_or_another_model_are_not_used(change):
    refusal(SMALL, "--wall-time", 0, status=75)
    assert "another model or other settings" in cli(f"{SMALL} {change}").stdout
    assert report()["solver"]["from_checkpoints"] == 0 and not saved()


def test_damaged_checkpoints_are_computed_again():
    cli(SMALL, "--output", "whole")
    refusal(SMALL, "--wall-time", 0, ranks=4, status=75)
    parts = sorted(saved()[0].parent.glob("*.npy"))
    data = parts[0].read_bytes()
    parts[0].write_bytes(data[:200] + bytes([data[200] ^ 1]) + data[201:])
    parts[1].write_bytes(data[:300])
    saved()[2].write_text('{"content": 5}')
    assert cli(SMALL, ranks=2).stdout.count("is damaged") == 3
    assert report()["solver"]["from_checkpoints"] == 1 and model_gap(ROM, "whole/rom.h5") < 1e-8


@pytest.mark.parametrize(
    ("file", "kept"), [("checkpoints/*/.point-3.rows-0-80.npy.draft", 3), (".report.json.draft", 5)]
)
def test_a_full_disk_keeps_older_results_and_checkpoints(file, kept):
    cli(SMALL, "--seed", 5)
    before = ROM.read_bytes()
    refusal(SMALL, "--wall-time", 0, status=75)
    draft = saved()[0].parent / Path(file).name if "*" in file else ROM.with_name(file)
    draft.symlink_to("/dev/full")
    assert "No space left on device" in refusal(SMALL, ranks=2, status=1)
    assert ROM.read_bytes() == before and len(saved()) >= kept
    cli(SMALL)
    assert report()["solver"]["from_checkpoints"] >= kept


def test_the_python_api_takes_checkpoints_too():
    system, options = tbmor.example("mass-spring", 40), {"method": "sft", "points": 2}
    rom = tbmor.reduce(system, **options, checkpoints="saved")
    assert model_gap(rom, tbmor.reduce(system, **options)) == 0 and not Path("saved").exists()
