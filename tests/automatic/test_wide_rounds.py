"""What the automatic method does with many ranks: wide rounds, shared searches, spare ranks."""

import h5py
import numpy as np
import pytest
import reference
from support import ROOT, WELL_CONDITIONED, cli, model_gap, python, report

import tbmor

BAND = (1e-2, 1e3)
ON_TWO = "import tbmor.automatic.sizes as p, tbmor.__main__ as m; p._DENSE_RANKS = 2; m.main()"


@pytest.mark.parametrize(("batch", "tolerance"), [(16, 1e-2), (12, 1e-8)])
def test_a_wide_batch_holds_the_tolerance(batch, tolerance):
    system = tbmor.example("cooled-plate", 225)
    result = tbmor.reduce_with_report(system, band=(1e-2, 1e2), tolerance=tolerance, batch=batch)
    assert result.estimate.reached and result.settings.batch == batch
    assert reference.band_error(system, result.rom, np.geomspace(1e-2, 1e2, 157)) <= tolerance


def test_a_wide_batch_holds_the_tolerance_over_a_range():
    system = tbmor.example("cooled-plate", 144)
    result = tbmor.reduce_with_report(system, band=BAND, input_range=(0, 100), batch=12)
    assert result.estimate.reached
    assert reference.worst_error(system, result.rom, (0, 100), np.pi / BAND[1]) <= 1e-3


def test_spare_ranks_hand_over_their_rows_and_are_named(here):
    cli(f"run {WELL_CONDITIONED} --output alone")
    cli("convert --example heated-rod --size 80 rod.mat")
    words = ["run", "--model", "rod.mat", *WELL_CONDITIONED.split()[4:], "--save-bases"]
    python("-c", ON_TWO, *words, ranks=3)
    assert (report()["ranks"], report()["groups"]) == (3, 2)
    assert model_gap("tbmor-output/rom.h5", tbmor.load("alone/rom.h5")) < 1e-9
    with h5py.File("tbmor-output/bases.h5") as file:
        assert np.linalg.norm(file["V"][:], axis=1).all()


def test_a_refusal_is_one_message_beside_spare_ranks(here):
    words = ["run", *WELL_CONDITIONED.split(), "--input-range", "0:1,0:1"]
    result = python("-c", ON_TWO, *words, ranks=3, status=2, timeout=60)
    assert result.stderr.count("tbmor: ") == 1 and "Traceback" not in result.stderr


def test_the_dry_run_and_the_summary_say_how_many_ranks_serve(here):
    said = cli("run --example cooled-plate --size 40000 --dry-run", ranks=1).stdout
    assert "up to about 18 can be used well" in said
    recipe = "run --example heated-rod --size 80 --method mtx --points 1"
    assert "most were idle; about 1 would" in cli(recipe, ranks=3).stdout
    assert "idle" not in cli(recipe, ranks=2).stdout


def test_the_benchmarks_clock_counts_the_slowest_rank_once():
    script = f"""if True:
        import sys, time, tbmor.__main__ as command
        from tbmor.engines import team_of
        from mpi4py import MPI
        team = team_of(MPI.COMM_WORLD)
        now = [0.0]
        time.process_time = lambda: now[0]
        def work(seconds):
            now[0] += seconds
        def main():
            team.map(work, [1, 5, 2])
            team.first(lambda: work(3))
            sys.exit(0)
        command.main = main
        exec(open({str(ROOT / "scripts/benchmarks/critical_path.py")!r}).read())
    """
    assert python("-c", script, ranks=3).stdout.split()[-1] == "8.00"
