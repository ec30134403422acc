import warnings

import hard_models
import numpy as np
import pytest
import reference
import scipy.linalg as la
import scipy.sparse as sp
from support import DATA, cli, gap, needs_data, report

import tbmor
from tbmor.automatic.goals.band.misfit import Reference
from tbmor.automatic.goals.band.target import BandTarget
from tbmor.automatic.goals.band.weights import Weights
from tbmor.automatic.sampling.intermediate import Intermediate
from tbmor.automatic.sampling.sampled import Grid, Sampled
from tbmor.automatic.search import stabilising
from tbmor.automatic.search.orders import balanced_order
from tbmor.automatic.search.target import Helpers
from tbmor.engines import open_engine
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


def target_of(system, omegas, real):
    sampled = Sampled(system, Grid(omegas))
    return BandTarget(Reference(sampled, Weights(sampled, tolerance=1e-3), real))


def true_error(system, result, grid=157):
    found = tbmor.validate(system, result.rom, band=result.settings.band, grid=grid)
    return max(found.err_G1, found.err_G2 or 0)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
@pytest.mark.parametrize("name", MODELS)
def test_a_reported_success_is_true(name, tolerance):
    system, band = MODELS[name]()
    result = tbmor.reduce_with_report(system, band=band, tolerance=tolerance)
    assert result.estimate.reached and result.stability.stable is not False
    assert true_error(system, result) <= 3 * tolerance
    assert result.rom.real == system.real and result.rom.structure == system.structure
    assert not {w.points[0].imag for w in result.walks} & set(result.estimate.unseen_frequencies)
    assert gap(result.W.conj().T @ (system.in_memory().K(1j) @ result.V), result.rom.K(1j)) < 1e-9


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
    assert true_error(system, result, 1500) <= 3 * tolerance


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
def test_the_intermediate_basis_grows_and_shrinks_with_its_projection(real, comm):
    system, generator = reference.general_system(n=30, real=real), np.random.default_rng(0)
    with open_engine(system, comm) as engine:
        intermediate, rows = Intermediate(engine.space, 2), engine.space.rows
        columns = generator.standard_normal((30, 5)) / 10
        for batch in (
            columns,
            columns[:, ::-1] + 1e-9 * np.eye(30, 5),
            generator.random((30, 4)) / 6,
        ):
            intermediate.room_for(batch.shape[1])[:] = batch[rows.start : rows.stop]
            intermediate.absorb(batch.shape[1])
        assert intermediate.size == 14
        intermediate.compress(intermediate.leading(9))
        U, model = np.vstack(engine.team.allgather(intermediate.U)), intermediate.model()
    assert (
        gap(U.conj().T @ U, np.eye(9)) < 1e-13 and gap(U @ (U.conj().T @ columns), columns) < 1e-7
    )
    assert gap(model.N[1](2j), U.conj().T @ system.N[1](2j) @ U) < 1e-12
    assert (
        gap(model.C(2j), system.C(2j) @ U) < 1e-12
        and gap(model.B(2j), U.conj().T @ system.B(2j)) < 1e-12
    )


@pytest.mark.parametrize("level", [False, True])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shares", [1, 2, 3, 9])
def test_the_gradient_against_differences(real, level, shares, monkeypatch):
    system, generator = reference.general_system(n=12, real=real), np.random.default_rng(0)
    monkeypatch.setattr("tbmor.automatic.goals.band.misfit._G2_ENTRIES", 0)
    monkeypatch.setattr("tbmor.automatic.goals.band.misfit._FEWEST_PAIRS", 4)
    target = target_of(system, np.geomspace(0.5, 4, 9), real)
    V, W, dV, dW = generator.standard_normal((4, 12, 4, 2)) @ ([1, 0] if real else [1, 1j])

    def value(h):
        return target.value(target.candidate(V + h * dV, W + h * dW), level)

    helpers = Helpers(shares, lambda jobs: [job[0](target, *job[1:]) for job in jobs])
    at_start, gV, gW = target.slope(level, helpers, V, W)
    assert at_start == pytest.approx(value(0), rel=1e-12)
    slope = (np.vdot(gV, dV) + np.vdot(gW, dW)).real
    assert slope == pytest.approx((value(1e-6) - value(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("broken", [range(0), range(200, 500), range(200, 999), range(128, 129)])
def test_truncations_that_break_down_do_not_hide_the_lowest_order(broken):
    def error(order):
        return 1e6 if order in broken else (150 / order) ** 3 * 1e-4

    target = target_of(reference.general_system(n=12, real=True), np.array([1.0]), True)
    assert 150 <= balanced_order(target, 600, 1e-4, error) <= 168


def test_the_lyapunov_projection_is_stable_where_the_plain_one_is_not():
    system = tbmor.first_order(
        E=np.eye(3),
        A=np.triu(np.full((3, 3), 9.0), 1) - np.eye(3),
        B=np.ones((3, 1)),
        C=np.ones((1, 3)),
    )
    target, V = target_of(system, np.array([1.0]), True), la.orth(np.ones((3, 1)))
    assert target.candidate(V).unstable
    assert not stabilising.in_lyapunov_norm(target, V).unstable


def test_with_little_memory_the_basis_stays_small_and_the_estimate_true(monkeypatch):
    monkeypatch.setattr("tbmor.automatic.goals.goal._FREE_SIZES", (0, 0))
    system = tbmor.example("cooled-plate", 2500)
    options = {"order": 30, "band": (0.1, 100)}
    roomy = tbmor.reduce_with_report(system, **options)
    short = tbmor.reduce_with_report(system, **options, resources=tbmor.Resources(memory=8.4e6))
    sizes = [max(x["intermediate_order"] for x in y.estimate.history) for y in (short, roomy)]
    assert sizes[0] <= 60 < sizes[1]
    assert tbmor.validate(system, short.rom, band=(0.1, 100)).err_G2 < 1.2 * short.estimate.err_G2
