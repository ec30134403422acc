"""What commits 68d1d8c and 86a0dfb wrote, in tests/released, keeps opening."""

import shutil
from pathlib import Path

import pytest
from support import ROOT, cli, model_gap, report

import tbmor

# The release's fingerprint of the chain below. The rod's would not do: its matrices hold sines,
# whose last bits depend on the processor.
CHAIN = "8654fd35d0ba8ed2cf7cd89cbe966d9a4e367e0d0b900a1d8edf9aaac4672648"


def test_files_of_the_first_release_still_open(here):
    released = ROOT / "tests/released"
    for name in ("rom.h5", "report.json"):
        Path(name).write_bytes((released / name).read_bytes())
    cli("validate . --grid 7 --end 2")
    before, now = report(released, "validation.json"), report(".", "validation.json")
    for key in ("err_G1", "err_G2", "err_sim"):
        assert now[key] == pytest.approx(before[key], rel=1e-7)
    cli("run --example heated-rod --size 30 --order 6")
    assert report(released).keys() <= report().keys() and before.keys() <= now.keys()
    assert report(released)["estimate"].keys() <= report()["estimate"].keys()


def test_checkpoints_of_the_first_release_are_not_misread(here):
    shutil.copytree(ROOT / "tests/released/checkpoints", "tbmor-output/checkpoints")
    job = "run --example mass-spring --size 12 --method stt --points 3"
    cli(job)
    cli(job, "--output", "fresh")
    assert model_gap("tbmor-output/rom.h5", "fresh/rom.h5") < 1e-10
    assert report()["fingerprint"] == CHAIN


def test_a_run_over_a_range_from_the_second_release_still_opens(here):
    released = ROOT / "tests/released/86a0dfb"
    shutil.copytree(released, "tbmor-output")
    cli("validate --grid 5 --sweeps 1 --small-signal", status=3)  # it misses its tolerance slightly
    before, now = report(released, "validation.json"), report(name="validation.json")
    assert before.keys() <= now.keys() and now["err_G1"] == pytest.approx(before["err_G1"], 1e-3)
    rom = tbmor.load("tbmor-output/rom.h5")
    assert rom.x0 is not None and rom.validity.tolerance == 1e-3 and now["err_range"] < 1e-2
    job = "run --example cooled-plate --size 16 --map x0=1 --input-range=0:20 --band 0.1 100"
    cli(job)  # beside that release's checkpoints
    cli(job, "--output", "fresh")
    assert model_gap("tbmor-output/rom.h5", "fresh/rom.h5") < 1e-10
    assert report(released).keys() <= report().keys()
    assert report(released)["estimate"].keys() <= report()["estimate"].keys()
