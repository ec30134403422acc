"""Dampers, springs, gyroscopic terms and Prony terms, and the built-in structure."""

import h5py
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
import spice
from beams import PRONY, cantilever, prony_step, viscoelastic
from scipy.sparse.linalg import spsolve
from support import gap

import tbmor
from tbmor.systems.matrices import Deferred
from tbmor.systems.relaxation import own_states, with_internal_states

M, K, B, C = cantilever(3)
G = np.eye(6, k=2) - np.eye(6, k=-2)
S = 40j


def response(stiffness):
    return C @ la.solve(S**2 * M + K + stiffness, B)


def held(system, **values):
    return tbmor.transfer_function(tbmor.fix(system, values), S)


def test_dampers_springs_and_a_gyroscopic_term_need_no_column_in_B():
    system = tbmor.second_order(M=M, K=K, B=B, Cp=C, G=G, inputs=["F"])
    system = tbmor.with_damper(system, "c", (0, 4))
    system = tbmor.with_spring(system, "100 * k^2", 2)
    assert [x.name for x in system.inputs] == ["F", "speed", "c", "k"]
    unit = np.eye(6)
    stroke = unit[0] - unit[4]
    added = 0.01 * S * G + 3 * S * np.outer(stroke, stroke) + 400 * np.diag(unit[2])
    assert gap(held(system, speed=0.01, c=3, k=2), response(added)) < 1e-10


@pytest.mark.parametrize("form", [np.ravel, np.transpose, sp.csr_matrix, lambda v: v @ v.T])
def test_a_column_or_a_matrix_places_a_damper(form):
    v = np.arange(6.0)[:, None]
    system = tbmor.with_damper(tbmor.second_order(M=M, K=K, B=B, Cp=C), "c", form(v))
    assert gap(held(system, c=0.2), response(0.2 * S * v @ v.T)) < 1e-10


@pytest.mark.parametrize(
    ("place", "cause"),
    [(6, "not among"), ((1, 1), "same unknown"), ((1, 2, 3), "between two"), ([1, 2], "is 2x1")],
)
def test_a_bad_place_is_refused(place, cause):
    with pytest.raises(tbmor.InputError, match=f"the damper c: .*{cause}"):
        tbmor.with_damper(tbmor.second_order(M=M, K=K, B=B, Cp=C), "c", place)
    with pytest.raises(tbmor.InputError, match="needs a second-order model"):
        tbmor.with_spring(tbmor.first_order(A=-K, B=B, C=C), "k", 0)


def test_a_variable_G_is_gyroscopic_unless_it_has_another_use(here):
    plain = {"M": M, "K": K, "B": B, "C": C}
    np.savez("rotor.npz", G=G, **plain)
    np.savez("named.npz", coriolis=G, **plain)
    for system in (tbmor.load("rotor.npz"), tbmor.load("named.npz", map={"G": "coriolis"})):
        assert gap(held(system, speed=0.01), response(0.01 * S * G)) < 1e-10
    assert tbmor.load("rotor.npz", map={"Nv1": "-G"}).m == 1
    for others, cause in (({"G": K}, "not used"), ({"G": G, "D": M + 7 * G}, "holds it already")):
        np.savez("other.npz", **plain, **others)
        with pytest.warns(tbmor.ReductionWarning, match=cause):
            assert tbmor.load("other.npz").m == 1


def test_a_prony_term_has_its_value_and_derivatives():
    coefficient = tbmor.term(K, scale=3, power=1, relaxation=0.2).coefficient
    circle = 0.5 * np.exp(2j * np.pi * np.arange(32) / 32)
    values = 3 * (S + circle) ** 2 * 0.2 / (1 + 0.2 * (S + circle))
    for order, factorial in enumerate([1, 1, 2, 6]):
        assert coefficient(S, order) == pytest.approx(factorial * np.mean(values / circle**order))
    with pytest.raises(tbmor.InputError, match="positive time"):
        tbmor.term(K, relaxation=0)


@pytest.mark.parametrize("power", [1, 2])
def test_internal_states_keep_the_transfer_functions(power, comm):
    def deferred(matrix):
        return Deferred(matrix.shape, lambda rows, columns: matrix[np.ix_(rows, columns)])

    system = tbmor.BilinearSystem(
        [tbmor.term(M, power=power), tbmor.term(K), tbmor.term(deferred(K), relaxation=0.02)],
        deferred(B),
        [tbmor.term(C), tbmor.term(sp.csr_matrix(C), relaxation=0.5)],
        [tbmor.term(G, relaxation=0.02)],
    )
    wider = with_internal_states(system)
    assert wider.n == 18 and wider.structure == ("first-order", "second-order")[power - 1]
    for points in ([S], [S, 3 + 2j]):
        expected = tbmor.transfer_function(system, points)
        assert gap(tbmor.transfer_function(wider, points, comm=comm), expected) < 1e-8
    wider = wider.in_memory()
    states = own_states(system, la.solve(wider.K(S), wider.B(S).toarray()).T)
    assert gap(states.T, la.solve(system.K(S), B)) < 1e-8


def test_prony_terms_are_simulated_with_the_models_own_states(comm):
    system, times = viscoelastic(3), np.linspace(0, 0.1, 6)
    found = tbmor.simulate(system, 1.0, times=times, step=5e-4, states=True, comm=comm)
    assert gap(found.y[:, 0], prony_step(3, times)) < 1e-3
    assert gap(found.x @ C.T, found.y) < 1e-12
    slope = tbmor.misfit(system, np.ones(1), times, 0 * times, step=5e-4).gradient
    assert slope == pytest.approx(np.sum(found.y**2))  # since the response is linear in the force
    ss = tbmor.to_scipy(system)
    linearised = ss.C @ la.solve(S * np.eye(len(ss.A)) - ss.A, ss.B)
    assert gap(linearised, tbmor.transfer_function(system, S)) < 1e-8


def test_prony_terms_go_through_the_model_file_into_a_circuit(here):
    tbmor.save(viscoelastic(2), "beam.h5")
    assert h5py.File("beam.h5").attrs["version"] == 4
    loaded = tbmor.load("beam.h5")
    assert [t.coefficient.time for t in loaded.K.terms[3:]] == list(PRONY)
    tbmor.save(loaded, "beam.cir")
    found = spice.run(".include beam.cir\nX1 F tip beam\nVF F 0 1\n.tran 1e-4 0.5 uic")
    assert gap(found["v(tip)"][::50], prony_step(2, found["time"][::50])) < 1e-3


def test_the_column_has_the_stiffness_and_the_mass_of_a_beam(comm):
    """Linear elements are somewhat too stiff in bending."""
    system = tbmor.example("damped-column", 1500)
    assert abs(system.n / 1500 - 1) < 0.1
    inertias = 0.12 * 0.08 * np.array([0.12, 0.08]) ** 2 / 12
    compliances = np.diag(tbmor.transfer_function(system, 0, comm=comm)[:2, :2]).real
    assert (abs(compliances * 3 * 210e9 * inertias - 0.94) < 0.06).all()
    # In the shape of a tip load, the beam has 33/140 of its mass, and moves by 0.633 at the damper.
    whole = system.in_memory()
    load = whole.B(0).toarray()[:, 1].real
    shape = spsolve(whole.K(0), load).real
    shape /= (load @ shape + compliances[1]) / 2  # of two opposite edges, so without the twist
    assert shape @ whole.K(0, 2) @ shape / 2 == pytest.approx(33 / 140 * 7850 * 0.12 * 0.08, 0.02)
    assert shape @ whole.N[3](0, 1) @ shape == pytest.approx(-(0.633**2), 0.05)


def test_any_block_of_the_column_is_that_of_the_whole():
    stiffness = tbmor.example("damped-column", 300).K.terms[-1].matrix
    whole = stiffness.block(*map(range, stiffness.shape))
    for rows in (range(1), range(17, 140), range(200, stiffness.shape[0]), range(5, 5)):
        part = stiffness.block(rows, range(10, 230)).toarray()
        assert np.allclose(part, whole[rows.start : rows.stop, 10:230].toarray(), atol=1e-3)
