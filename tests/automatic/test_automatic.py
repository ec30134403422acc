import re

import hard_models
import numpy as np
import pytest
import reference
from support import cli, python, refusal, report

import tbmor
from tbmor.automatic.measure import Projection
from tbmor.automatic.ranged import compression, families
from tbmor.automatic.tuning import PlanTuning, Tuning
from tbmor.engines.engine import Engine


def true_error(system, result, grid=157):
    omegas = np.geomspace(*result.settings.band, grid)
    return reference.band_error(
        system, result.rom, omegas if system.real else np.r_[-omegas, omegas]
    )


def test_an_order_limit_gives_the_best_model_and_status_3(here):
    result = cli(
        "run --example mass-spring --size 100 --tolerance 1e-8 --order 6", status=3, ranks=2
    )
    estimate = report()["estimate"]
    assert "order limit" in result.stderr and "NOT reached" in result.stdout
    assert estimate["reached"] is False and tbmor.load("tbmor-output/rom.h5").n == 6
    cli("validate --grid 200 --no-simulation --poles 0", ranks=2, status=3)
    assert report(name="validation.json")["err_G2"] == pytest.approx(estimate["err_G2"], rel=0.3)
    assert (here / "tbmor-output/history.png").read_bytes().startswith(b"\x89PNG")


def test_the_accuracy_does_not_depend_on_the_ranks(here):
    errors = []
    for ranks, shared in ((1, 1), (2, 1), (3, 1), (2, 2)):
        cli(
            "run --example cooled-plate --size 400 --order 14 --ranks-per-solve",
            shared,
            ranks=ranks,
        )
        errors.append(report()["estimate"]["err_G2"])
        assert report()["groups"] == ranks // shared
    assert max(errors) < 1.2 * min(errors)


@pytest.mark.parametrize(
    ("name", "slowest", "fastest"), [("cooled-plate", 3, 1e3), ("mass-spring", 0.14, 0.31)]
)
def test_an_estimated_band_spans_the_poles(name, slowest, fastest):
    system = tbmor.example(name, 144)
    system.example = None
    low, high = tbmor.reduce_with_report(system, method="stt", points=2).settings.band
    assert slowest / 100 < low < slowest and fastest < high < 100 * fastest


def test_with_little_memory_the_surrogate_stays_small_and_the_estimate_true(monkeypatch):
    system, options = tbmor.example("cooled-plate", 900), {"tolerance": 1e-4, "band": (0.01, 1e3)}
    roomy = tbmor.reduce_with_report(system, **options)
    monkeypatch.setattr(Engine, "free_bytes", lambda _: 1.6e7)
    short = tbmor.reduce_with_report(system, tuning=Tuning(PlanTuning(overhead_bytes=0)), **options)
    sizes = [max(x["intermediate_order"] for x in y.estimate.history) for y in (short, roomy)]
    assert sizes[0] < sizes[1]
    assert short.estimate.reached and true_error(system, short, 31) <= 1e-4


def test_a_surrogate_that_memory_has_cut_says_what_that_cost(monkeypatch):
    system = tbmor.example("cooled-plate", 400)
    options = {"order": 20, "band": (0.01, 1e3), "tuning": Tuning(PlanTuning(overhead_bytes=0))}
    roomy = tbmor.reduce_with_report(system, **options)
    assert roomy.estimate.err_memory is None
    monkeypatch.setattr(Engine, "free_bytes", lambda _: 7e6)
    with pytest.warns(tbmor.ReductionWarning, match=r"adds about .* give the job about \d+ MB"):
        short = tbmor.reduce_with_report(system, **options)
    assert 0 < short.estimate.err_memory < true_error(system, short, 31)
    assert true_error(system, short, 31) < 2 * true_error(system, roomy, 31)
    assert (
        short.estimate.history[-1]["factorisations"] <= roomy.estimate.history[-1]["factorisations"]
    )


def test_a_cut_that_loses_more_than_the_tolerance_fails_the_verdict(monkeypatch):
    system = tbmor.example("cooled-plate", 400)
    options = {"input_range": (0, 50), "band": (0.01, 1e3), "tolerance": 1e-5}
    tuning = Tuning(PlanTuning(overhead_bytes=0, usual_order=20))
    monkeypatch.setattr(Engine, "free_bytes", lambda _: 5.6e7)
    with pytest.warns(tbmor.ReductionWarning, match="memory"):
        estimate = tbmor.reduce_with_report(system, tuning=tuning, **options).estimate
    assert estimate.reached is False and estimate.err_memory > 1e-5


def test_a_family_that_has_broken_down_does_not_end_the_search(monkeypatch):
    """Any family is exact at the order of the whole surrogate."""

    def broken(ingredients):
        n = ingredients.model.n
        return Projection(*np.random.default_rng(0).standard_normal((2, n, n)))

    monkeypatch.setattr(compression, "families_for", lambda *_: [broken, families.orthogonal])
    system = tbmor.example("cooled-plate", 144)
    result = tbmor.reduce_with_report(system, input_range=(0, 5), band=(0.1, 10), tolerance=1e-2)
    assert result.estimate.reached and result.W is result.V
    assert result.rom.n < result.estimate.history[-1]["intermediate_order"]


def test_a_job_that_cannot_fit_is_refused_before_any_solve_with_what_would(here):
    job = "run --example cooled-plate --size 2500 --order 500 --memory 250MB"
    order = re.search(r"needs at least .* --order (\d+) or less", refusal(job))[1]
    assert not list(here.glob("*/checkpoints/*/sample*"))
    assert (
        "estimated memory"
        in cli(job.replace("500 --memory", f"{order} --memory"), "--dry-run").stdout
    )


@pytest.mark.parametrize("options", [{}, {"input_range": (0, 20)}])
def test_ports_that_add_nothing_add_no_states_to_the_surrogate(options):
    """Each further port is a mixture of the first four, and a trace of something else."""
    plate, generator = tbmor.example("cooled-plate", 400).in_memory(), np.random.default_rng(0)
    B, C = plate.B(0).real.toarray(), plate.C(0).real.toarray()
    B, Ct = (x @ generator.random((4, 30)) + 1e-9 * generator.random((400, 30)) for x in (B, C.T))
    system = tbmor.first_order(A=-plate.K(0).real, B=B, C=Ct.T)
    result = tbmor.reduce_with_report(system, band=(0.1, 100), tolerance=1e-3, **options)
    assert result.estimate.reached and result.estimate.history[0]["intermediate_order"] < 60
    if options:
        assert reference.switching_error(system, result.rom, (0, 20), 0.05) <= 1e-3
    else:
        assert true_error(system, result, 31) <= 1e-3


@pytest.mark.parametrize("options", [{}, {"input_range": (0, 5)}])
@pytest.mark.parametrize("two_sided", [False, True])
def test_the_sides_and_the_first_points_are_obeyed(two_sided, options):
    system, options = hard_models.convection(10), options | {"two_sided": two_sided, "points": 9}
    result = tbmor.reduce_with_report(system, band=(0.1, 10), tolerance=1e-2, **options)
    assert result.estimate.reached and (result.W is not result.V) is two_sided
    assert result.estimate.history[0]["factorisations"] == 9 + 6 and not result.warnings


def test_the_dry_run_prints_the_plan_that_the_run_follows(here):
    job = "run --example cooled-plate --size 400 --tolerance 1e-2"
    assert re.search("points: +real", cli(job, "--dry-run").stdout)
    cli(job)
    assert all(s > 0 for s in report()["estimate"]["unseen_frequencies"])
    assert "imaginary axis" in cli("run --example mass-spring --size 20 --dry-run").stdout


def test_a_long_step_is_not_silent(here):
    script = """if True:
        import time, tbmor.__main__ as m, tbmor.cli.console as c
        import tbmor.interpolation.projection as r
        c._LONGEST_SILENCE, work = 0.2, r.collect_columns
        r.collect_columns = lambda *x: time.sleep(1) or work(*x)
        m.main()
    """
    recipe = "--example", "mass-spring", "--method", "mtx", "--points", 1
    text = python("-c", script, "run", *recipe).stdout
    assert "solves: still at work" in text
