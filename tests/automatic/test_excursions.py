"""The warning that an output which is fed back leaves its range."""

import warnings

import numpy as np
import pytest

import tbmor


def warnings_for(range_of_T):
    """A fast die on a slow plate, in rises above the ambient. T stays between 0 and 101.11."""
    die = tbmor.first_order(
        E=np.diag([1e-3, 100]),
        A=[[-1, 1], [1, -101]],
        B=[[1], [0]],
        C=[[1, 0]],
        inputs=["heat"],
        outputs=["T"],
    )
    die = tbmor.with_laws(die, {"heat": "P * (1 + 0.00001 * T)"})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tbmor.reduce(die, band=(0.01, 1000), input_range={"P": (0, 100), "T": range_of_T})
    return [str(warning.message) for warning in caught]


def test_the_overshoot_of_a_long_step_is_no_excursion():
    assert warnings_for((-0.01, 101.12)) == []


@pytest.mark.parametrize("range_of_T", [(-0.01, 101.0), (0.1, 101.12)])
def test_a_slight_excursion_is_reported(range_of_T):
    (message,) = warnings_for(range_of_T)
    assert "the output T is" in message and "outside its range" in message
