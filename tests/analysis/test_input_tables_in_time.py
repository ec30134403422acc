"""Inputs that are given as tables are followed wherever they change."""

import numpy as np
import pytest
from support import in_process

import tbmor

STARTS = np.array([129.0, 507.0, 878.0, 2301.3])
WIDTH = 0.1
HEIGHT = 100.0
TIME_CONSTANT = 1000.0
END = 3600.0
LAG = tbmor.first_order(A=[[-1 / TIME_CONSTANT]], B=[[1.0]], C=[[1.0]])


def pulses():
    """Rows (t, u). Two rows at one time are a jump."""
    rows = [(0, 0)]
    for t in STARTS:
        rows += [(t, 0), (t, HEIGHT), (t + WIDTH, HEIGHT), (t + WIDTH, 0)]
    return np.array([*rows, (END, 0)])


def at_the_end():
    of_one_pulse = HEIGHT * TIME_CONSTANT * np.expm1(WIDTH / TIME_CONSTANT)
    return of_one_pulse * np.exp((STARTS - END) / TIME_CONSTANT).sum()


def test_default_steps_do_not_pass_over_short_pulses(here):
    tbmor.save(LAG, "lag.h5")
    np.savetxt("pulses.csv", pulses(), delimiter=",", header="t,u1", comments="")
    in_process("simulate lag.h5 --input pulses.csv --output y.csv")
    last = np.loadtxt("y.csv", delimiter=",", skiprows=1)[-1]
    assert last[0] == END and last[-1] == pytest.approx(at_the_end(), rel=1e-5)


def test_nor_do_they_in_an_array():
    times, u = pulses().T
    times = times + 1e-9 * np.arange(len(times))  # so that they increase
    response = tbmor.simulate(LAG, u[:, None], times=times)
    assert response.y[-1, 0] == pytest.approx(at_the_end(), rel=1e-5)


def test_an_array_without_scenarios_is_refused():
    with pytest.raises(tbmor.InputError, match="no scenario"):
        tbmor.simulate(LAG, np.zeros((0, 3, 1)), times=[0, 1, 2])
