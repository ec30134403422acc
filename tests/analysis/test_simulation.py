"""The integrator's order, on problems whose solutions are known."""

import numpy as np
import pytest
import reference
import scipy.linalg as la
from scipy.integrate import solve_ivp

import tbmor
from tbmor.analysis.integration import spread
from tbmor.analysis.simulation.trajectories import respond
from tbmor.engines import open_engine, recycling
from tbmor.examples import heated_rod, mass_spring

ONE = [[1.0]]


@pytest.fixture(params=[0, 100], ids=["spread", "dense"])
def comm(comm, request, monkeypatch):
    """Every test runs on both kinds of equations."""
    monkeypatch.setattr(spread, "DENSE_STATES", request.param)
    return comm


def observed_orders(system, u, exact, end, comm, counts=(20, 40, 80)):
    errors = []
    for steps in counts:
        response = tbmor.simulate(system, u, end=end, step=end / steps, comm=comm)
        errors.append(np.abs(response.y - np.reshape(exact(response.t), (steps + 1, -1))).max())
    return -np.diff(np.log2(errors))


def test_first_order(comm):
    """x' = u x + u with u = cos t has x = exp(sin t) − 1."""
    system = tbmor.first_order(A=[[0.0]], N=[ONE], B=ONE, C=ONE, D=[[2.0]])
    orders = observed_orders(
        system, np.cos, lambda t: np.exp(np.sin(t)) - 1 + 2 * np.cos(t), 3, comm
    )
    assert orders == pytest.approx(2, abs=0.15)


def test_second_order(comm):
    """x'' + 3x' + 4x = u (x/2 − x'/2) + u with u = 2 is x'' + 4x' + 3x = 2."""
    half = np.array([[0.5]])
    system = tbmor.second_order(
        M=ONE, D=[[3.0]], K=[[4.0]], Np=[half], Nv=[-half], B=ONE, Cp=[[1.0], [0]], Cv=[[0.0], [1]]
    )

    def exact(t):
        return np.column_stack(
            [2 / 3 - np.exp(-t) + np.exp(-3 * t) / 3, np.exp(-t) - np.exp(-3 * t)]
        )

    assert observed_orders(system, 2, exact, 2, comm) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("tau", [1.0, 1.1 - 1e-3 * np.pi], ids=["on the grid", "off it"])
def test_time_delay(tau, comm):
    """x' = −u x + x(t − τ) + u with u = 1, by the method of steps."""
    system = tbmor.time_delay(A=[[0.0]], Ad=np.array(ONE), delays=tau, N=[[[-1.0]]], B=ONE, C=ONE)

    def exact(t):
        late = np.maximum(t - tau, 0)
        return 1 - np.exp(-t) + 1 - (1 + late) * np.exp(-late)

    assert observed_orders(
        system, 1, exact, 2, comm, 10 * 2 ** np.arange(6)
    ).mean() == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("real", [True, False])
def test_an_unsymmetric_system_against_scipy(real, comm):
    x = reference.matrices(n=7, real=real)

    def u(t):
        return np.array([np.sin(3 * t), 1 - t])

    def slope(t, state):
        A = x["A"] + sum(w * N for w, N in zip(u(t), x["N"], strict=True))
        return np.linalg.solve(x["E"], A @ state + x["B"] @ u(t))

    solution = solve_ivp(
        slope, (0, 1), np.zeros(7, complex), rtol=1e-11, atol=1e-13, dense_output=True
    ).sol
    orders = observed_orders(tbmor.first_order(**x), u, lambda t: (x["C"] @ solution(t)).T, 1, comm)
    assert orders == pytest.approx(2, abs=0.2)


def test_stiff_and_algebraic_states_settle_in_one_step(comm):
    system = tbmor.first_order(E=np.diag([1e-9, 0]), A=-np.eye(2), B=np.ones((2, 1)), C=np.eye(2))
    assert tbmor.simulate(system, end=1, step=0.5, comm=comm).y[1:] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(("u", "count"), [([1, 2], 1), (lambda t: [1, t > 0.51], 2)])
def test_constant_inputs_reuse_one_factorisation(u, count, comm):
    with open_engine(reference.structured("second-order"), comm) as engine:
        respond(engine, u, np.linspace(0, 1, 11))
        assert engine.tally().factorisations == count


def test_varying_inputs_need_few_factorisations_and_give_the_same_response(comm):
    system, times = tbmor.example("cooled-plate", 484), np.linspace(0, 0.3, 31)

    def u(t):
        return 50 + 40 * np.sin(np.arange(5, 25, 5) * t)

    with open_engine(system, comm, resources=tbmor.Resources(ranks_per_solve=3)) as engine:
        y = respond(engine, u, times).y
        assert engine.tally().factorisations < 12
    full = system.in_memory().map(lambda _, t: t.matrix.toarray())
    assert abs(y - tbmor.simulate(full, u, end=0.3, step=0.01).y).max() < 1e-8


def test_a_stiff_model_keeps_the_results_of_direct_solves(monkeypatch):
    system, responses = tbmor.example("heated-rod", 3000), []
    for trifle in (0, np.inf):
        monkeypatch.setattr(recycling, "_TRIFLE", trifle)
        responses.append(tbmor.simulate(system, heated_rod.SCENARIO.u, end=1.5, step=0.01).y[1:])
    assert abs(responses[0] / responses[1] - 1).max() < 1e-7


def test_short_steps_of_a_second_order_model_do_not_add_up_the_solvers_errors(monkeypatch):
    monkeypatch.setattr(recycling, "_TRIFLE", 0)
    system = tbmor.example("mass-spring", 120)
    full = system.in_memory().map(lambda _, t: t.matrix.toarray())
    y, exact = (
        tbmor.simulate(x, mass_spring.SCENARIO.u, end=8, step=0.01).y for x in (system, full)
    )
    assert abs(y - exact).max() < 1e-7 * abs(exact).max()


def test_without_a_step_a_fast_oscillation_under_a_slow_one_is_resolved():
    A = la.block_diag([[-0.03, 2], [-2, -0.03]], [[-0.4, 31], [-31, -0.4]])
    b, c = np.array([0, 0.01, 0, 31]), np.array([1.0, 0, 1, 0])
    system = tbmor.first_order(A=A, B=b[:, None], C=c[None])
    response = tbmor.simulate(system, end=150)
    exact = [c @ la.solve(A, (la.expm(A * t) - np.eye(4)) @ b) for t in response.t]
    assert len(response.t) == 1001 and abs(response.y[:, 0] - exact).max() < 1e-4
    assert abs(tbmor.simulate(system, end=150, step=0.15).y[:, 0] - exact).max() > 0.1


@pytest.mark.parametrize("jump", [0.5, 0.50013, 0.5008])
def test_without_a_step_a_jump_is_found_wherever_it_lies(jump):
    system = tbmor.first_order(E=np.diag([1e-3, 0]), A=-np.eye(2), B=np.ones((2, 1)), C=np.eye(2))
    response = tbmor.simulate(system, lambda t: t >= jump, end=1)
    exact = 1 - np.exp(-1e3 * (response.t - jump).clip(0))
    assert abs(response.y[:, 0] - exact).max() < 2e-4 and response.y[-1, 1] == pytest.approx(1)


def test_without_a_step_delays_keep_the_accuracy():
    system = tbmor.time_delay(A=[[-1.0]], Ad=np.array(ONE), delays=1.1, B=ONE, C=ONE)
    response = tbmor.simulate(system, end=2)
    late = np.maximum(response.t - 1.1, 0)
    assert (
        abs(response.y[:, 0] - (2 - np.exp(-response.t) - (1 + late) * np.exp(-late))).max() < 1e-6
    )


def test_a_blow_up_ends_in_nan_and_not_in_an_error(comm):
    y = tbmor.simulate(tbmor.first_order(A=[[5.0]], B=ONE, C=ONE), end=100, step=0.25, comm=comm).y
    assert y[4, 0] > 20 and np.isnan(y[-1, 0])


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        ("general", {}, "cannot be simulated"),
        ("time-delay", {"step": 0.6}, "longer than the shortest delay"),
        ("first-order", {"u": [1, 2, 3]}, "must be 2 finite numbers"),
        ("first-order", {"step": 1e-12}, "the limit is"),
    ],
)
def test_what_cannot_be_simulated_is_refused(structure, options, message):
    with pytest.raises(tbmor.InputError, match=message):
        tbmor.simulate(reference.structured(structure), end=1, **options)
