"""Models in kelvin, with laws, absolute tolerances and fields, against SciPy's integrator."""

import warnings

import numpy as np
import pytest
import thermal

import tbmor
from tbmor.analysis.field import Field
from tbmor.engines import team_of
from tbmor.engines.team import share

K, BAND, TIMES = 11, (1e-3, 2), np.linspace(0, 600, 241)


def test_an_absolute_tolerance_holds_and_kelvin_costs_no_order():
    system, orders = thermal.part(thermal.PRODUCTS, K), []
    rise = thermal.part(thermal.PRODUCTS, K, None), {"T_air": np.array([270, 320]) - thermal.START}
    for model, ranges in (rise, (system, {})):
        options = {"input_range": thermal.RANGES | ranges, "absolute_tolerance": [0.01, 0.003]}
        result = tbmor.reduce_with_report(model, band=BAND, **options)
        orders.append(result.rom.n)
    assert result.estimate.reached and result.estimate.tolerance is None
    assert abs(orders[0] - orders[1]) <= 2 and result.estimate.err_absolute <= 0.01
    exact = thermal.outputs(K, thermal.states(K, thermal.cycle, TIMES, feedback=False))
    errors = abs(tbmor.simulate(result.rom, thermal.cycle, times=TIMES).y - exact).max(axis=0)
    assert (errors <= [0.01, 0.003]).all() and errors.max() > 1e-5


def test_both_tolerances_hold_together():
    system, options = thermal.part(thermal.PRODUCTS), {"input_range": thermal.RANGES, "band": BAND}
    for relative, absolute in ((1e-2, 0.003), (3e-5, 5.0)):
        found = tbmor.reduce_with_report(
            system, tolerance=relative, absolute_tolerance=absolute, **options
        )
        assert found.estimate.err_range <= relative and found.estimate.err_absolute <= absolute
        assert found.rom.n > 6


def test_the_closed_loop_is_within_the_tolerance():
    system, ranges = (
        thermal.part(thermal.FEEDBACK, K),
        thermal.RANGES | {"chip": (260, 335), "lid": (260, 380)},
    )
    with pytest.warns(tbmor.ReductionWarning, match="output chip is .* outside its range 260 to"):
        rom = tbmor.reduce(system, band=BAND, input_range=ranges, absolute_tolerance=0.01)
    exact = thermal.outputs(K, thermal.states(K, thermal.cycle, TIMES, feedback=True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert abs(tbmor.simulate(rom, thermal.cycle, times=TIMES).y - exact).max() <= 0.01
    with pytest.warns(tbmor.ReductionWarning, match=r"the output chip is 33\d.* at t = "):
        tbmor.simulate(rom, [1, 320, 40], end=2000, step=5)


def test_a_field_is_within_the_tolerance_at_every_state(comm):
    system = thermal.part(thermal.PRODUCTS, K)
    options = {"band": BAND, "input_range": thermal.RANGES, "absolute_tolerance": 0.05}
    exact, errors = thermal.states(K, thermal.cycle, TIMES, feedback=False), []
    for field in (True, False) if comm is None else (True,):
        result = tbmor.reduce_with_report(system, field=field, comm=comm, **options)
        x = tbmor.simulate(result.rom, thermal.cycle, times=TIMES, states=True).x
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rebuilt = tbmor.field(result, x)
        rebuilt = np.hstack(comm.allgather(rebuilt)) if comm else rebuilt
        errors.append(abs(rebuilt - exact).max())
        assert result.estimate.reached and len(caught) == (not field)
        if comm is None:
            checks = {"band": BAND, "grid": 4, "input_range": thermal.RANGES, "sweeps": 1}
            found = tbmor.validate(system, result.rom, basis=result.V, **checks).err_field
            assert found >= 0.9 * errors[-1] and (found <= 0.05) == field
    assert errors[0] <= 0.05 and all(x > 0.05 for x in errors[1:])


def test_the_ranks_find_a_fields_mean_square_and_its_worst_state(comm):
    team, generator, n = team_of(comm), np.random.default_rng(0), 40_000
    U, X = (generator.standard_normal((*x, 2)) @ [1, 1j] for x in ((n, 5), (7, 5)))
    units, rows = 10 ** generator.uniform(-1, 1, n), share(n, team.rank, team.size)
    field, whole = Field(team, rows, U[rows], units[rows]), abs(X @ U.T * units)
    sizes = np.linalg.norm(field.mean_square() @ X.T, axis=0)
    assert sizes**2 == pytest.approx((whole**2).mean(axis=1), rel=1e-12)
    assert field.largest(X) == pytest.approx(whole.max(axis=0)[rows], rel=1e-12)
    assert field.mean(units[rows]) == pytest.approx(units.mean(), rel=1e-12)
    states, largest = field.worst(X, 4)
    assert states[0] == whole.max(axis=0).argmax() and largest == pytest.approx(whole.max())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"absolute_tolerance": 0.1}, "needs the inputs' sizes"),
        ({"field": True}, "give `input_range`"),
        ({"absolute_tolerance": [1, 2, 3], "input_range": (0, 1)}, "3 entries, but .* 2 outputs"),
        ({"absolute_tolerance": -1}, "positive numbers"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(tbmor.InputError, match=cause):
        tbmor.reduce(thermal.part({}), **options)
