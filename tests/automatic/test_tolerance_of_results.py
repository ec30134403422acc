"""The tolerance covers results, also where they are small differences of large outputs."""

import warnings

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import tbmor
from tbmor.automatic.ranged import results

CELLS = 60
RANGES = {"P": (0, 1), "T_air": (0, 100)}
GRADIENT = {"Q": "60 * (near - far)"}


def bar():
    """Heated at one end, and so weakly cooled at the other that its cells differ very little."""
    K = CELLS * sp.diags([-1.0, 2, -1], [-1, 0, 1], (CELLS, CELLS), "lil")
    K[0, 0] = CELLS
    K[-1, -1] = CELLS + 0.05
    unit = np.eye(CELLS)
    return tbmor.first_order(
        E=sp.identity(CELLS) / CELLS,
        A=-K,
        B=unit[:, [0, -1]] * [1, 0.05],
        C=unit[[20, 21]],
        inputs=list(RANGES),
        outputs=["near", "far"],
    )


def worst_error(rom):
    """Of Q under any input, which is the total variation of its steps' errors; and its peak."""
    times = np.r_[0, np.geomspace(1e-6, 1e3, 400)]

    def steps(system):
        poles, V = la.eig(-la.solve(system.K(0, 1).real, system.K(0).real))
        at_rest = la.solve(V, la.solve(system.K(0).real, system.B(0).real)) * [1, 100]
        return ([60, -60] @ system.C(0) @ V * -np.expm1(np.outer(times, poles)) @ at_rest).real

    def largest(responses):
        changes = np.diff(responses, axis=0)
        return max(changes.clip(0).sum(), -changes.clip(max=0).sum())

    full = steps(bar().map(lambda _, t: sp.csr_matrix(t.matrix).toarray()))
    return largest(steps(rom) - full), largest(full)


def test_a_small_difference_is_within_the_tolerance_and_validate_sees_if_it_is_not():
    system = tbmor.with_results(bar(), GRADIENT)
    rom = tbmor.reduce(system, input_range=RANGES)
    error, full_scale = worst_error(rom)
    assert error < 1e-3 * full_scale and rom.n < 20
    assert tbmor.validate(system, rom, input_range=RANGES, grid=5).promised_error < 1e-3

    unaware = tbmor.with_results(tbmor.reduce(bar(), input_range=RANGES), GRADIENT)
    error, full_scale = worst_error(unaware)
    assert error > 3e-3 * full_scale and unaware.validity.error is None
    assert tbmor.validate(system, unaware, input_range=RANGES, grid=5).promised_error > 2e-3


def test_an_absolute_tolerance_has_an_entry_for_each_output_that_is_shown_and_each_result(comm):
    system = tbmor.with_results(bar(), GRADIENT, hidden=["far"])
    result = tbmor.reduce_with_report(
        system, input_range=RANGES, absolute_tolerance=[1, 0.002], comm=comm
    )
    assert result.estimate.reached and worst_error(result.rom)[0] < 0.002
    with pytest.raises(tbmor.InputError, match="3 entries, but the model has 2"):
        tbmor.reduce(system, input_range=RANGES, absolute_tolerance=[1, 1, 1])


def test_a_linear_result_needs_no_range():
    rom = tbmor.reduce(tbmor.with_results(bar(), GRADIENT))
    error, full_scale = worst_error(rom)
    assert error < 1e-3 * full_scale and rom.n < 30


def test_a_result_that_is_not_linear_needs_a_range():
    with pytest.raises(tbmor.InputError, match="no range for P, T_air"):
        tbmor.reduce(tbmor.with_results(bar(), {"hottest": "max(near, far)"}))


def heaters(count):
    """A rod with cold ends, and so many heaters that random signals never turn them all on."""
    K = CELLS * sp.diags([-1.0, 2, -1], [-1, 0, 1], (CELLS, CELLS))
    unit = np.eye(CELLS)
    places = np.linspace(2, CELLS - 3, count).astype(int)
    return tbmor.first_order(
        E=sp.identity(CELLS) / CELLS, A=-K, B=unit[:, places], C=unit[[28]], outputs=["T"]
    )


def test_a_steep_result_is_within_the_tolerance_where_random_signals_do_not_go():
    system = tbmor.with_results(heaters(30), {"rate": "exp(10 * (T - 3.5))"})
    result = tbmor.reduce_with_report(system, input_range=(0, 1), absolute_tolerance=[1, 0.01])
    times = np.linspace(0, 1, 201)
    exact, reduced = (
        tbmor.simulate(model, np.ones(30), times=times, step=0.005).y[:, 1]
        for model in (system, result.rom)
    )
    assert result.estimate.reached and exact.max() > 100
    assert abs(reduced - exact).max() <= 0.01


def test_a_verdict_bounds_the_results_even_if_their_scales_were_never_set(monkeypatch):
    """That happens after a round whose surrogate has no finite response."""
    monkeypatch.setattr(results, "scales_for_results", lambda context, earlier, asked: asked)
    system = tbmor.with_results(bar(), GRADIENT)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tbmor.ReductionWarning)
        result = tbmor.reduce_with_report(system, input_range=RANGES)
    error, full_scale = worst_error(result.rom)
    assert error < 1e-3 * full_scale or not result.estimate.reached


@pytest.mark.parametrize(
    "formula", ["sqrt(near)", "sqrt(abs(near - 37))", "P / (near - T_air)", "log(-1 - near)"]
)
def test_a_singular_result_that_misses_the_tolerance_is_not_reached(formula):
    system = tbmor.with_results(bar(), {"R": formula})
    with pytest.warns(tbmor.ReductionWarning, match="missed by the result R, whose formula"):
        result = tbmor.reduce_with_report(system, input_range=RANGES)
    assert result.estimate.reached is False and result.rom.validity.error is None


def test_a_result_that_only_seems_singular_is_reached_with_a_caveat():
    system = tbmor.with_results(bar(), {"size": "sqrt(near^2 + far^2)"})
    estimate = tbmor.reduce_with_report(system, input_range=RANGES).estimate
    assert estimate.reached and "the result size" in estimate.caveats[0]


def test_validate_fails_a_result_that_is_never_defined_and_counts_where_one_is_not():
    formulas = {"never": "log(-1 - near)", "partly": "log(near - 50)"}
    system = tbmor.with_results(bar(), formulas)
    rom = tbmor.with_results(tbmor.reduce(bar(), input_range=RANGES), formulas)
    found = tbmor.validate(system, rom, input_range=RANGES, grid=5)
    errors = found.over_range.results
    assert found.promised_error == np.inf and np.isfinite(errors.gaps[1])
    assert 0 < errors.undefined[1] < errors.undefined[0] == errors.instants
