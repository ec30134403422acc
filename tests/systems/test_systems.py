import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import gap

import tbmor
from tbmor.systems.coefficients import Monomial


@given(st.sampled_from([0, 1, 2, 0.5, -1.5]), st.sampled_from([0, 0.7]), st.integers(0, 4))
def test_derivatives_of_a_monomial(power, delay, order):
    expected = reference.derivative(
        lambda s: 2j * s**power * np.exp(-delay * s), 1 + 2j, order, 0.3, 32
    )
    assert Monomial(2j, power, delay)(1 + 2j, order) == pytest.approx(expected, abs=1e-9)


def test_a_coefficient_that_is_not_finite_names_the_point():
    with pytest.raises(tbmor.InputError, match="not finite at s = 0"):
        tbmor.term(np.eye(2), power=0.5).weight(0j, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B": np.ones((11, 2))}, "B is 11x2 but must be 12x2"),
        ({"N": [np.eye(12)]}, "N has 1 entries"),
        ({"D": np.ones((2, 2))}, "feedthrough D is 2x2"),
        ({"A": np.full((12, 12), np.nan)}, "A contains a NaN"),
        ({"C": "text"}, "C must hold numbers"),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(tbmor.InputError, match=message):
        tbmor.first_order(**reference.matrices() | change)


def test_small_integers_are_widened_before_any_arithmetic():
    A, B = np.array([[200]], np.uint8), np.array([[True]])
    system = tbmor.first_order(A=A, B=B, C=np.float32([[0.5]]))
    assert tbmor.transfer_function(system, 0)[0, 0] == -0.5 / 200


def test_the_mass_spring_chain_has_the_published_norms(comm):
    system = tbmor.example("mass-spring")
    norms = [
        np.linalg.norm(tbmor.transfer_function(system, s, comm=comm), 2) for s in (1j, [1j, 2j])
    ]
    assert norms == pytest.approx([5.9091021196e-04, 2.2617647480e-06], rel=1e-9)


def test_the_rod_is_what_the_manual_says(comm):
    n, i = 23, np.arange(23)
    Ad = np.diag(2 * np.sin((i + 1) * np.pi / (n + 1)))
    A = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) * ((n + 1) / np.pi) ** 2 - Ad
    B, C = np.eye(5)[i * 5 // n], np.eye(2)[i * 2 // n].T
    C /= np.linalg.norm(C, axis=1, keepdims=True)
    expected = tbmor.time_delay(A=A, Ad=Ad, delays=1, B=B, C=C, N=[np.diag(b) for b in B.T])
    found = tbmor.transfer_function(tbmor.example("heated-rod", n), [1j, 2j], comm=comm)
    assert gap(found, reference.G(expected, [1j, 2j])) < 1e-11


@pytest.mark.parametrize(("name", "sides"), [("cooled-plate", 4), ("cooled-block", 6)])
def test_strong_sprays_bring_a_body_to_their_temperature(name, sides, comm):
    system = tbmor.example(name, 64)
    assert (system.n, system.m) == (64, sides)
    y = tbmor.simulate(system, 1e7, end=5, step=0.25, comm=comm).y
    assert y[-1] == pytest.approx(1, abs=1e-4)
