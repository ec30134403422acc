import re
import warnings

import hard_models
import numpy as np
import pytest
import reference
import scipy.linalg as la
import scipy.sparse as sp
from support import DATA, cli, gap, needs_data, python, refusal, report

import tbmor
from tbmor.automatic.band.gradient import gradient, objective
from tbmor.automatic.band.misfit import Reference
from tbmor.automatic.band.weights import Weights
from tbmor.automatic.basis import Basis
from tbmor.automatic.measure import Candidate, Projection
from tbmor.automatic.orders import lowest
from tbmor.automatic.points import Points, Sampled
from tbmor.automatic.tuning import PlanTuning, Tuning
from tbmor.engines import open_engine, team_of
from tbmor.engines.engine import Engine
from tbmor.examples import scenario_of

STEEL = DATA / "steel-profile" / "ODE_unit_matrices_5177.mat"
MODELS = {
    "convection": lambda: (hard_models.convection(16), (1e-2, 1e2)),
    "string": lambda: (hard_models.string(60), (1, 30)),
    "string, first order": lambda: (hard_models.in_first_order(hard_models.string(60)), (1, 30)),
    "complex": lambda: (reference.structured("first-order", n=50, real=False), (0.1, 30)),
    "general": lambda: (reference.general_system(n=30, real=True), (0.3, 3)),
    "block": lambda: (tbmor.example("cooled-block", 343), (1e-2, 1e3)),
}


def true_error(system, result, grid=157):
    omegas = np.geomspace(*result.settings.band, grid)
    return reference.band_error(
        system, result.rom, omegas if system.real else np.r_[-omegas, omegas]
    )


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
@pytest.mark.parametrize("name", MODELS)
def test_a_reported_success_is_true(name, tolerance):
    system, band = MODELS[name]()
    result = tbmor.reduce_with_report(system, band=band, tolerance=tolerance)
    assert result.estimate.reached and result.stability.stable is not False
    assert true_error(system, result) <= tolerance
    assert result.rom.real == system.real and result.rom.structure == system.structure
    assert gap(result.W.conj().T @ (system.in_memory().K(1j) @ result.V), result.rom.K(1j)) < 1e-9


def test_the_dense_check_can_fail():
    system, band = MODELS["convection"]()
    assert true_error(system, tbmor.reduce_with_report(system, band=band, order=12)) > 1e-2


@pytest.mark.parametrize(
    ("name", "order", "floors"),
    [
        ("mass-spring", 24, (1e-9, 1e-8, 1e-5)),
        ("heated-rod", 36, (1e-4, 8e-4, 1e-4)),
        pytest.param(STEEL, 112, (1e-4, 1.2e-2, 1e-4), marks=needs_data, id="steel"),
    ],
)
def test_the_errors_at_the_papers_orders(name, order, floors):
    system = tbmor.load(name) if name == STEEL else tbmor.example(name)
    result, scenario = tbmor.reduce_with_report(system, order=order), scenario_of(system)
    step = max(scenario.step, scenario.end / 1000)
    found = tbmor.validate(
        system, result.rom, band=scenario.band, grid=97, u=scenario.u, end=scenario.end, step=step
    )
    assert result.rom.n == order and result.stability.stable and result.W is result.V
    assert np.less_equal([found.err_G1, found.err_G2, found.err_sim], floors).all()


@needs_data
@pytest.mark.filterwarnings("ignore::tbmor.ReductionWarning")
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_the_lightly_damped_building(tolerance):
    system = tbmor.load(DATA / "user-files" / "published" / "building.mat")
    result = tbmor.reduce_with_report(system, band=(0.1, 1000), tolerance=tolerance)
    assert result.estimate.reached and result.stability.stable
    assert true_error(system, result, 1500) <= tolerance


def test_an_order_limit_gives_the_best_model_and_status_3(here):
    result = cli(
        "run --example mass-spring --size 100 --tolerance 1e-8 --order 6", status=3, ranks=2
    )
    estimate = report()["estimate"]
    assert "order limit" in result.stderr and "NOT reached" in result.stdout
    assert estimate["reached"] is False and tbmor.load("tbmor-output/rom.h5").n == 6
    cli("validate --grid 200 --no-simulation", ranks=2)
    assert report(name="validation.json")["err_G2"] == pytest.approx(estimate["err_G2"], rel=0.3)
    assert (here / "tbmor-output/history.png").read_bytes().startswith(b"\x89PNG")


def test_a_tolerance_below_rounding_ends():
    with pytest.warns(tbmor.ReductionWarning, match="out of reach because of rounding"):
        result = tbmor.reduce_with_report(tbmor.example("mass-spring", 60), tolerance=1e-17)
    assert result.estimate.err_G1 < 1e-9


def test_zeros_and_underflow_do_not_derail_the_error():
    n = 400  # the response at the far end of a chain underflows, and G2 is zero by structure
    A = sp.block_diag([sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)), [[-1.0]]])
    system = tbmor.first_order(
        A=A, B=np.eye(n + 1, 1), C=np.eye(1, n + 1, n - 1), N=[sp.diags(np.eye(n + 1)[n])]
    )
    assert tbmor.transfer_function(system, 1e3j)[0, 0] == 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = tbmor.reduce_with_report(system, band=(1e-6, 1e3), tolerance=1e-2)
    assert result.estimate.reached and result.rom.n < 80
    assert gap(*(tbmor.transfer_function(x, 1e-4j) for x in (result.rom, system))) < 1e-2


def test_an_unstable_model_is_not_handed_over_silently():
    x = reference.matrices(n=20)
    with pytest.warns(tbmor.ReductionWarning, match="unstable"):
        result = tbmor.reduce_with_report(
            tbmor.first_order(**x | {"A": x["A"] + 3 * x["E"]}), band=(0.1, 10), tolerance=1e-5
        )
    assert result.estimate.reached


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


@pytest.mark.parametrize("real", [True, False])
def test_the_basis_grows_and_shrinks_with_its_projection(real, comm):
    system, generator = reference.general_system(n=30, real=real), np.random.default_rng(0)
    with open_engine(system, comm) as engine:
        basis, rows = Basis(engine.space, 2), engine.space.rows
        columns, last = generator.standard_normal((30, 5)) / 10, generator.random((30, 4)) / 6
        seen = []

        def first_column(model, coordinates, _):
            seen.append(model.K(2j) @ coordinates)
            return la.orth(coordinates[10:, :1])

        nearly = columns[:, ::-1] + 1e-9 * np.eye(30, 5)
        for batch, select in ((columns, None), (nearly, None), (last, first_column)):
            basis.room_for(batch.shape[1])[:] = batch[rows.start : rows.stop]
            basis.absorb(batch.shape[1], select)
        U = np.vstack(engine.team.allgather(basis.U))
        assert basis.size == 11 and gap(U @ (U.conj().T @ last[:, 0]), last[:, 0]) < 1e-13
        assert gap(seen[0][:10], U[:, :10].conj().T @ system.K(2j) @ last) < 1e-12
        basis.compress(la.orth(U.conj().T @ np.hstack([columns, last[:, :1]])))
        U, model = np.vstack(engine.team.allgather(basis.U)), basis.model()
    assert gap(U.conj().T @ U, np.eye(6)) < 1e-13
    assert gap(U @ (U.conj().T @ columns), columns) < 1e-13
    assert gap(model.N[1](2j), U.conj().T @ system.N[1](2j) @ U) < 1e-12
    assert gap(model.C(2j), system.C(2j) @ U) < 1e-12
    assert gap(model.B(2j), U.conj().T @ system.B(2j)) < 1e-12


@pytest.mark.parametrize("level", [False, True])
@pytest.mark.parametrize("real", [True, False])
def test_the_gradient_against_differences(real, level, comm, monkeypatch):
    system, generator = reference.general_system(n=12, real=real), np.random.default_rng(0)
    monkeypatch.setattr("tbmor.automatic.band.misfit._G2_ENTRIES", 0)
    monkeypatch.setattr("tbmor.automatic.band.misfit._FEWEST_PAIRS", 2)  # fewer than three ranks
    sampled = Sampled(system, Points(1j * np.geomspace(0.5, 4, 9)))
    target = Reference(sampled, Weights(sampled, tolerance=1e-3), real, team_of(comm))
    V, W, dV, dW = generator.standard_normal((4, 12, 4, 2)) @ ([1, 0] if real else [1, 1j])

    def value(h):
        misfit = target.misfit(target.project(V + h * dV, W + h * dW))
        return objective(misfit.frobenius, level=level)[0]

    misfit = target.misfit(target.project(V, W), keep=True)
    gV, gW = gradient(target, V, W, misfit, objective(misfit.frobenius, level=level)[1])
    slope = (np.vdot(gV, dV) + np.vdot(gW, dW)).real
    assert slope == pytest.approx((value(1e-6) - value(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("start", [20, 300, 600])
@pytest.mark.parametrize("broken", [range(0), range(200, 500), range(200, 999), range(128, 129)])
def test_truncations_that_break_down_do_not_hide_the_lowest_order(broken, start):
    def family(order):
        error = 1e6 if order in broken else (150 / order) ** 3 * 1e-4
        return Candidate(Projection(np.zeros((0, order))), None, np.array([error]))

    assert 150 <= lowest(family, range(1, 601), start, 1e-4, 1.1).order <= 166


def test_with_little_memory_the_surrogate_stays_small_and_the_estimate_true(monkeypatch):
    system, options = tbmor.example("cooled-plate", 900), {"tolerance": 1e-4, "band": (0.01, 1e3)}
    roomy = tbmor.reduce_with_report(system, **options)
    monkeypatch.setattr(Engine, "free_bytes", lambda _: 1.6e7)
    short = tbmor.reduce_with_report(system, tuning=Tuning(PlanTuning(overhead_bytes=0)), **options)
    sizes = [max(x["intermediate_order"] for x in y.estimate.history) for y in (short, roomy)]
    assert sizes[0] < sizes[1]
    assert short.estimate.reached and true_error(system, short, 31) <= 1e-4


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
        import time, tbmor.__main__ as m, tbmor.cli.console as c, tbmor.interpolation.projection as r
        c._LONGEST_SILENCE, work = 0.2, r.collect_columns
        r.collect_columns = lambda *x: time.sleep(1) or work(*x)
        m.main()
    """
    text = python("-c", script, "run", "--example", "mass-spring", "--points", 1).stdout
    assert "solves: still at work" in text
