"""Ways in which a validation could call a wrong model right."""

import numpy as np
import pytest

import tbmor
from tbmor.analysis.thermal.modelling_error import ModellingError
from tbmor.analysis.validation import over_range
from tbmor.analysis.validation.comparison import Claim, Effort, UsersInput, validate_on
from tbmor.analysis.validation.load_cycle import LoadCycle
from tbmor.engines.serial import SerialEngine
from tbmor.settings import Settings
from tbmor.systems.ports import Validity
from tbmor.systems.ranges import Parameter

BAND = (0.1, 10.0)
TIMES = np.linspace(0, 20, 41)


def lag(gain=1.0):
    return tbmor.first_order(A=[[-1.0]], B=[[1.0]], C=[[gain]], inputs=["P"], outputs=["T"])


def validated(system, rom, settings, *, modelling=None, u=None, sweeps=0):
    error = modelling and ModellingError(modelling, 0.0, "a cause", "A remedy.")
    claim = Claim(BAND, box=settings.box(system), tolerance=settings.target, modelling_error=error)
    users = None if u is None else UsersInput(u, TIMES, controlled=False)
    with SerialEngine(system) as engine:
        return validate_on(engine, rom, claim, Effort(2, sweeps, small_signal=False), users)


@pytest.mark.parametrize("sweeps", [0, None])
def test_a_modelling_error_beyond_the_tolerance_fails_an_exact_model(sweeps):
    settings = Settings(input_range=(0, 100), absolute_tolerance=1)
    found = validated(lag(), lag(), settings, modelling=(15.0,), sweeps=sweeps)
    assert found.promised_error / found.tolerance == pytest.approx(15)
    assert found.within_tolerance is False


def test_the_modelling_error_is_added_to_that_of_a_result_and_of_a_load_cycle():
    system, rom = (tbmor.with_results(lag(x), {"twice": "2 * T"}) for x in (1.0, 1.002))
    settings = Settings(input_range=(0, 100), absolute_tolerance=1)
    found = validated(system, rom, settings, modelling=(0.0, 0.7), u=50.0)
    assert found.promised_error / found.tolerance == pytest.approx(0.4 + 0.7, rel=0.01)
    assert found.cycle.share / found.tolerance == pytest.approx(0.2 + 0.7, rel=0.01)
    worst = found.over_range.worst
    assert worst.full_scales[worst.output] == pytest.approx(100, rel=0.01)


def test_a_load_cycle_has_the_full_scale_of_its_own_parameters():
    def cooled(gain):
        system = tbmor.first_order(A=[[-1.0]], B=[[1.0, 0]], C=[[gain]], N=[None, [[-1.0]]])
        return system.replace(parameters=[Parameter("h", 0.0, 9.0)])

    settings = Settings(input_range=(0, 1), tolerance=0.01)
    found = validated(cooled(1.0), cooled(1.02), settings, u=[0.5, 4.0])
    assert found.cycle.share == pytest.approx(0.01, rel=0.05)  # half the range, at 2%


def test_only_the_full_model_can_say_that_a_fed_back_output_leaves_its_range():
    def heated(gain):
        system = tbmor.first_order(
            A=[[-1.0]], B=[[1.0, 1.0]], C=[[gain]], inputs=["P", "Q"], outputs=["T"]
        )
        return tbmor.with_laws(system, {"Q": "0.01 * T^2"})

    settings = Settings(input_range={"P": (0, 1), "T": (0, 1.5)}, tolerance=0.01)
    validity = Validity(BAND, settings.box(heated(1.0)).pairs, instant=True)
    wrong = heated(2.0).replace(validity=validity)
    found = validated(heated(1.0), wrong, settings, u=1.0)
    assert not found.cycle.objections and found.cycle.share > 0.5

    found = validated(heated(2.0), heated(1.0).replace(validity=validity), settings, u=1.0)
    assert "the output T" in found.cycle.objections[0] and found.cycle.share is None


def test_a_response_that_is_not_finite_is_no_agreement():
    t = np.arange(3.0)
    full = np.array([[1, np.nan, np.nan], [2, 1, np.nan], [3, 2, np.nan]])
    reduced = np.nan_to_num(full)
    cycle = LoadCycle(t, full, reduced, lost=t < 0)
    assert cycle.errors.tolist() == [0, 0, np.inf] and cycle.skipped.sum() == 1

    blown_up = np.array([[1], [2], [np.nan]])
    assert LoadCycle(t, blown_up, reduced[:, :1], lost=t > 1).errors.tolist() == [np.inf]


def test_an_unwatched_state_counts_against_the_full_scale_of_its_own_parameters(monkeypatch):
    """The second state is off by up to 1e-4, and the full scale is 1 / (1 + leak)."""
    monkeypatch.setattr(over_range, "states_to_watch", lambda *_: np.array([0]))
    monkeypatch.setattr(over_range, "_SUSPECTS", 16)
    lags = tbmor.first_order(A=-np.eye(3), B=[[1.0], [1.0], [1e-4]], C=np.eye(1, 3))
    system = tbmor.with_parameter(lags, "leak", (0, 99), K=np.diag([1.0, 1.0, 0.0]))
    V = np.eye(3)
    V[1, 2] = 1.0
    found = tbmor.validate(
        system, system, input_range=[(0, 1)], band=(0.1, 10), basis=V, grid=4, small_signal=False
    )
    assert found.err_field == pytest.approx(1e-4, rel=0.01)
    assert 0.5e-2 < found.promised_error <= 1.001e-2  # no signal aims at that state
