"""What the automatic method does for structures over a band: derivatives, and coupled domains."""

import numpy as np
import pytest
import reference
import scipy.linalg as la
import scipy.sparse as sp

import tbmor
from tbmor.automatic.tuning import PlanTuning, Tuning
from tbmor.engines import open_engine
from tbmor.engines.planning import Demand
from tbmor.interpolation.derivatives import Derivatives, solve_derivatives

EVERY_MODEL_IS_LARGE = Tuning(plan=PlanTuning(dear_states=0))


def chain(n):
    """The stiffness of a string whose modes lie at about 1, 2, 3, … rad/s."""
    return ((n + 1) / np.pi) ** 2 * sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), "csr")


def string(n=150):
    """With a damper at one place, so that its damping is not proportional."""
    places = np.eye(n)
    damping = 0.02 * sp.identity(n) + sp.diags(2.0 * places[n // 7])
    ports = {"B": places[:, [n // 5]], "Cp": places[[n // 3, -n // 4]]}
    return tbmor.second_order(M=sp.identity(n), D=damping, K=chain(n), **ports)


def shell_and_air(n=40):
    """In displacements and pressures. Two shells close a duct, and are stable with it."""
    shells = sp.block_diag([1.7 * chain(n), 2.9 * chain(n)])
    coupling = np.zeros((2 * n, n))
    coupling[n // 2, 5] = coupling[n + n // 3, -9] = 20.0
    M = sp.bmat([[sp.identity(2 * n), None], [0.4 * coupling.T, sp.identity(n)]])
    K = sp.bmat([[shells, -coupling], [None, chain(n)]])
    places = np.eye(3 * n)
    return tbmor.second_order(
        M=M, D=0.01 * sp.identity(3 * n), K=K, B=places[:, [17]], Cp=places[[n + 9, -20]]
    )


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("structure", reference.STRUCTURES[:2])
def test_the_columns_of_a_chain_span_its_derivatives_and_no_more(structure, real, comm):
    system = reference.structured(structure, n=60, m=1, p=1, real=real)

    def columns(group):
        own = solve_derivatives(group, 0.7 + 0j, Derivatives(right=4, left=2))
        return np.vstack(group.team.allgather(own))

    with open_engine(system, comm) as engine:
        basis = la.orth(engine.solo(columns, Demand(1, rows_per_rank=1)))

    def lacking(x, order):
        derivative = reference.derivative(x, 0.7, order, radius=0.3)
        return la.norm(derivative - basis @ (basis.conj().T @ derivative)) / la.norm(derivative)

    def state(s):
        return la.solve(system.K(s), system.B(s))

    def adjoint_state(s):
        return la.solve(system.K(np.conj(s)).conj().T, system.C(np.conj(s)).conj().T)

    assert max(lacking(state, order) for order in range(5)) < 1e-9
    assert max(lacking(adjoint_state, order) for order in range(3)) < 1e-9
    assert lacking(state, 5) > 1e-7 and lacking(adjoint_state, 3) > 1e-7


@pytest.mark.parametrize(("top", "most"), [(5, 3), (25, 100)], ids=["few modes", "many modes"])
def test_derivatives_save_factorisations_and_the_axis_follows_if_they_fall_short(top, most, comm):
    system = string()
    result = tbmor.reduce_with_report(
        system, band=(0.2, top), tuning=EVERY_MODEL_IS_LARGE, comm=comm
    )
    assert result.estimate.reached
    assert result.estimate.history[-1]["factorisations"] <= most
    assert reference.band_error(system, result.rom, np.linspace(0.2, top, 100)) <= 1e-3


def test_a_viscoelastic_structure_stays_symmetric():
    elastic = string(60)
    prony = tbmor.term(chain(60), scale=0.3, relaxation=0.5)
    system = elastic.replace(K=[*elastic.K, prony])
    result = tbmor.reduce_with_report(system, band=(0.2, 3), tolerance=1e-2)
    assert result.estimate.reached
    for term in result.rom.K:
        assert np.allclose(term.matrix, term.matrix.T, rtol=0, atol=1e-12 * la.norm(term.matrix))


def test_a_shell_with_air_stays_stable(comm):
    system = shell_and_air()
    result = tbmor.reduce_with_report(system, band=(0.5, 6), comm=comm)
    rom = result.rom
    assert result.estimate.reached and rom.n < 50
    assert reference.band_error(system, rom, np.linspace(0.5, 6, 300)) <= 1e-3
    K, D, M = rom.K(0), rom.K(0, 1), rom.K(0, 2) / 2
    companion = np.block([[0 * K, np.eye(rom.n)], [-la.solve(M, K), -la.solve(M, D)]])
    assert la.eigvals(companion).real.max() < 0
