"""The automatic method over a band, against dense solves that share no code with it."""

import warnings

import hard_models
import numpy as np
import pytest
import reference
import scipy.linalg as la
import scipy.sparse as sp
from support import DATA, gap, needs_data

import tbmor
from tbmor.analysis.growing_basis import GrowingBasis
from tbmor.automatic.band.gradient import gradient
from tbmor.automatic.band.misfit import Reference
from tbmor.automatic.band.objective import common_error, mean_of_levels
from tbmor.automatic.band.scales import BandScales
from tbmor.automatic.band.tuning import BandTuning, DescentTuning, GridTuning
from tbmor.automatic.measure import Candidate, Projection
from tbmor.automatic.orders import lowest
from tbmor.automatic.points import Points, Sampled
from tbmor.automatic.projections import project
from tbmor.automatic.tuning import Tuning
from tbmor.engines import open_engine, team_of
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
NO_DESCENT = DescentTuning(flops=0)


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
    assert la.eigvals(x["A"] + 3 * x["E"], x["E"]).real.max() > 0


def test_an_unstable_model_of_a_stable_one_is_not_reached(comm):
    """The phase of (s² + 0.2 s + 1) / (s + 1)³ rises at ω = 1. Two states need poles in the right
    half-plane to match that.
    """
    A = [[0, 1, 0], [0, 0, 1], [-1, -3, -3]]
    system = tbmor.first_order(A=A, B=np.eye(3, 1, -2), C=[[1, 0.2, 1]])
    options = {"band": (1, 1.005), "tolerance": 1e-2, "comm": comm}

    def growth(rom):
        return la.eigvals(-rom.K(0), rom.K(0, 1)).real.max()

    result = tbmor.reduce_with_report(system, **options)
    assert result.estimate.reached and growth(result.rom) < 0

    with warnings.catch_warnings(record=True):
        result = tbmor.reduce_with_report(system, order=2, **options)
    assert true_error(system, result) <= 1e-2 and growth(result.rom) > 0
    assert result.estimate.reached is False
    assert any("no such pole was found" in message for message in result.warnings)


@pytest.mark.parametrize(("band", "tolerance"), [((300, 303), 1e-4), ((300, 3000), 1e-8)])
def test_real_points_are_not_trusted_where_they_cannot_see_the_band(band, tolerance):
    system = tbmor.example("cooled-plate", 400).replace(N=None)
    tuning = Tuning(band=BandTuning(descent=NO_DESCENT))
    result = tbmor.reduce_with_report(system, band=band, tolerance=tolerance, tuning=tuning)
    assert result.estimate.reached and true_error(system, result, 4) <= tolerance


@pytest.mark.parametrize("band", [(1, 1 + 1e-12), (1, 1.001), (1e-7, 1e9)])
@pytest.mark.parametrize("seed", [0, 1])
def test_any_band_and_seed_give_a_model(band, seed):
    """A grid of four frequencies is soon used up, and then no point is left to choose."""
    system = tbmor.example("cooled-plate", 25).replace(N=None)
    grid = GridTuning(per_decade=0, fewest=4, most=16, bend=np.inf)
    for tuning in (BandTuning(grid=grid, descent=NO_DESCENT), BandTuning(descent=NO_DESCENT)):
        with warnings.catch_warnings(record=True):
            result = tbmor.reduce_with_report(
                system, band=band, seed=seed, tuning=Tuning(band=tuning)
            )
        assert result.rom.n > 0
    assert result.estimate.reached and true_error(system, result, 31) <= 1e-3


def test_the_descent_improves_on_its_start():
    system = hard_models.convection(6)
    options = {"band": (0.1, 10), "order": 6, "two_sided": False}
    errors = []
    for descent in (NO_DESCENT, DescentTuning(most_evaluations=20)):
        tuning = Tuning(band=BandTuning(descent=descent))
        errors.append(
            true_error(system, tbmor.reduce_with_report(system, tuning=tuning, **options))
        )
    assert errors[1] < 0.8 * errors[0]


@pytest.mark.parametrize("start", [20, 300, 600])
@pytest.mark.parametrize("broken", [range(0), range(200, 500), range(200, 999), range(128, 129)])
def test_truncations_that_break_down_do_not_hide_the_lowest_order(broken, start):
    def family(order):
        error = 1e6 if order in broken else (150 / order) ** 3 * 1e-4
        return Candidate(Projection(np.zeros((0, order))), None, np.array([error]))

    assert 150 <= lowest(family, range(1, 601), start, 1e-4, 1.1).order <= 166


@pytest.mark.parametrize("real", [True, False])
def test_the_basis_grows_and_shrinks_with_its_projection(real, comm):
    system, generator = reference.general_system(n=30, real=real), np.random.default_rng(0)
    with open_engine(system, comm) as engine:
        basis, rows = GrowingBasis(engine.space, 2), engine.space.rows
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
        basis.keep_only(la.orth(U.conj().T @ np.hstack([columns, last[:, :1]])))
        U, model = np.vstack(engine.team.allgather(basis.U)), basis.model()
    assert gap(U.conj().T @ U, np.eye(6)) < 1e-13
    assert gap(U @ (U.conj().T @ columns), columns) < 1e-13
    assert gap(model.N[1](2j), U.conj().T @ system.N[1](2j) @ U) < 1e-12
    assert gap(model.C(2j), system.C(2j) @ U) < 1e-12
    assert gap(model.B(2j), U.conj().T @ system.B(2j)) < 1e-12


@pytest.mark.parametrize("objective", [common_error, mean_of_levels])
@pytest.mark.parametrize("real", [True, False])
def test_the_gradient_against_differences(real, objective, comm):
    system = reference.general_system(n=12, real=real)
    sampled = Sampled(system, Points(1j * np.geomspace(0.5, 4, 9)))
    paired = np.array([0, 8])  # fewer than three ranks
    exact = Reference(sampled, BandScales(sampled, tolerance=1e-3), paired, team_of(comm))
    parts = np.random.default_rng(0).standard_normal((4, 12, 4, 2))
    V, W, dV, dW = parts @ ([1, 0] if real else [1, 1j])

    def value(h):
        return objective(exact.misfit(project(system, W + h * dW, V + h * dV)).frobenius).value

    misfit = exact.misfit(project(system, W, V), keep_factors=True)
    in_V, in_W = gradient(misfit, objective(misfit.frobenius).sensitivities, V, W)
    slope = (np.vdot(in_V, dV) + np.vdot(in_W, dW)).real
    assert slope == pytest.approx((value(1e-6) - value(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("real", [True, False])
def test_the_ranks_shares_of_a_misfit_make_the_whole(real, comm):
    system = reference.general_system(n=12, real=real)
    rom = project(system, np.eye(12, 5), np.eye(12, 5))
    s = np.array([0.5j, 4j])  # so a third rank has no frequency
    sampled = Sampled(system, Points(s))
    exact = Reference(sampled, BandScales(sampled, None), np.arange(2), team_of(comm))
    found = exact.team.max(exact.misfit(rom).in_users_units((0.5, 4)))

    def error(*points):
        G, small = (reference.G(x, points) for x in (system, rom))
        return np.linalg.norm(small - G, 2) / np.linalg.norm(G, 2)

    expected = max(map(error, s)), max(error(a, b) for a in s for b in s)
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("x0", "options"),
    [(np.linspace(0, 1, 30), {"band": (0.1, 100)}), (None, {"input_range": (0, 1)})],
)
def test_a_model_with_ports_keeps_one_side_and_the_uniform_temperature(x0, options, comm):
    """A rod whose capacities differ so much that it is scaled, with a film to T_air at its end."""
    conduction = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (30, 30)).toarray()
    conduction[0, 0] = -1
    system = tbmor.first_order(
        E=np.diag(np.geomspace(1e-6, 1, 30)),
        A=np.outer(*[np.geomspace(1e-3, 1, 30)] * 2) * conduction,
        B=np.eye(30)[:, [20, 29]],
        C=np.eye(30)[[29]],
    )
    system = system.replace(inputs=["P", "T_air"], outputs=["T"], x0=x0)
    system = tbmor.with_results(system, {"Q": "T - T_air"}, ports={"T_air": "Q"})
    tuning = Tuning(band=BandTuning(descent=NO_DESCENT))
    result = tbmor.reduce_with_report(system, tolerance=1e-2, tuning=tuning, comm=comm, **options)
    V = np.vstack(comm.allgather(result.V)) if comm else result.V
    assert result.estimate.reached and result.W is result.V and result.rom.n < 20
    assert gap(V @ la.lstsq(V, np.ones(30))[0], np.ones(30)) < 1e-9
    with pytest.raises(tbmor.InputError, match="one side"):
        tbmor.reduce(system, two_sided=True, comm=comm, **options)
